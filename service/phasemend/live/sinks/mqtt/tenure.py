"""What a run can prove about being the only one that serves its stations. No I/O.

The election in `claims.py` needs the broker, but pushes and the caster port go on without it. So two runs can
serve at once, and a reader can move between them. This says when that can be ruled out.
Times are `time.monotonic()` values.
"""

import logging
import math
import time
from collections.abc import Mapping

from phasemend.live.sinks.mqtt.presence import GRACE_S

log = logging.getLogger(__name__)

NOTICE_S = 60  # a connection can be dead for this long before we notice that its reader has left
RIVAL_S = 86_400  # a run that was replaced and has not been heard of for this long is taken to be dead


class Tenure:
    def __init__(self, *, contested: bool) -> None:
        """Without `contested`, the operator has said that there is no second copy."""
        self.woke_at: float | None = None
        """When this process came out of a pause, until it has proof of what happened meanwhile."""
        self.rivals: dict[str, float] = {}
        """The instances that were replaced without a goodbye and may still serve, with the Unix time."""
        self.contested = contested
        self._lease_until = self._shared_until = -math.inf
        self._running_at = math.inf

    def may_send(self, now: float) -> bool:
        """False after a pause in which a standby could have taken over. Ask several times a second."""
        if now - self._running_at > GRACE_S and self.contested:
            self.woke_at = now
        self._running_at = now
        return self.woke_at is None

    def renew(self, sent_at: float, *, sees_others: bool) -> None:
        """The broker has answered what we sent then, so no standby takes over until `GRACE_S` later."""
        if sees_others:
            self._lease_until = max(self._lease_until, sent_at + GRACE_S)
        if self.woke_at is not None and sent_at >= self.woke_at:
            self.woke_at = None

    def shared(self, now: float) -> None:
        """Until now, another run may have been serving too."""
        self._shared_until = now

    def replaced(self, rivals: Mapping[str, float]) -> None:
        recent = {name: at for name, at in rivals.items() if time.time() - at < RIVAL_S}
        for instance in recent.keys() - self.rivals.keys():
            log.warning(
                "%s was replaced without a goodbye, and may still be serving; until it is heard again, "
                "pushes and caster clients that reconnect get a flag on every phase",
                instance,
            )
        self.rivals |= recent

    def heard(self, instance: str, now: float) -> None:
        """It can reach the broker, so it knows that it was replaced."""
        if self.rivals.pop(instance, None):
            self.shared(now)

    def sole_since(self, now: float) -> float:
        """A reader that left us at or after this time has been served by no other run since.

        It is infinite while another run may be serving, as then that holds for no reader.
        """
        if not self.contested:
            return -math.inf
        for instance in [name for name, at in self.rivals.items() if time.time() - at > RIVAL_S]:
            self.heard(instance, now)
        return math.inf if self.rivals or now > self._lease_until else self._shared_until + NOTICE_S
