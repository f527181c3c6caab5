"""Which other runs are connected to the broker, by their online topics. No I/O."""

import math
from typing import Any

import orjson

from phasemend.gnss.events import SCHEMA_VERSION

GRACE_S = 2.0  # after a run has left: it may be reconnecting, and would keep its ambiguities
ROLL_CALL_S = 3.0  # for a run to answer a newcomer, if another of the same instance has overwritten its topic
# A broker gives a silent client 1.5 keep-alives and then sends its will. This is for a will that was lost.
_KEEPALIVES, _MARGIN_S = 1.5, 5.0
MAX_KEEPALIVE_S = 600


def json_object(payload: bytes) -> dict[str, Any]:
    """Anyone may publish anything on a shared broker."""
    try:
        document = orjson.loads(payload)
    except orjson.JSONDecodeError:
        return {}
    return document if isinstance(document, dict) else {}


class Presence:
    """Times are `time.monotonic()` values."""

    def __init__(self, run: str, instance: str, keepalive_s: int) -> None:
        self.run, self.instance, self.keepalive_s = run, instance, keepalive_s
        self._gone_at: dict[str, float] = {}
        self._online: set[str] = set()
        self._roll_call_ends_at = math.inf

    def payload(self, online: bool) -> bytes:
        head = {"schema": SCHEMA_VERSION, "type": "online", "instance": self.instance, "online": online}
        return orjson.dumps(head | {"run": self.run, "keepalive_s": self.keepalive_s})

    def forget(self) -> None:
        self._gone_at, self._online, self._roll_call_ends_at = {}, set(), math.inf

    def announced(self, now: float) -> None:
        """The others have been told of this run."""
        self._roll_call_ends_at = now + ROLL_CALL_S

    def heard(self, document: dict[str, Any], retained: bool, now: float) -> bool:
        """Another run's online topic. True if this run should repeat its own."""
        run, keepalive_s = str(document.get("run")), document.get("keepalive_s")
        if not document.get("online"):
            self._online.discard(run)
            self._gone_at[run] = now if retained else now + GRACE_S
            return document.get("instance") == self.instance
        known = run in self._online
        if not known and now > self._roll_call_ends_at:
            self._gone_at = {other: at for other, at in self._gone_at.items() if at > now}
            self._online &= self._gone_at.keys()
        self._online.add(run)
        keepalive_s = min(keepalive_s, MAX_KEEPALIVE_S) if isinstance(keepalive_s, int) else self.keepalive_s
        self._gone_at[run] = now + _KEEPALIVES * keepalive_s + _MARGIN_S
        return not known

    def alive(self, run: str, now: float) -> bool:
        return now < self._gone_at.get(run, self._roll_call_ends_at)
