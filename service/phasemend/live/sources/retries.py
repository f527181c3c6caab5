"""When one source or push tries again.

| After | First wait | Longest wait, unless `retry_max_s` is set |
|---|---|---|
| a refusal, such as a wrong password | ten times `retry_min_s` | ten times `RETRY_MAX_S` |
| any other failure of a mountpoint that has worked | `retry_min_s` | `OUTAGE_RETRY_MAX_S` |
| "no such mountpoint", of one that has not | ten times `retry_min_s` | `RETRY_MAX_S` |
| any other failure | `retry_min_s` | `RETRY_MAX_S` |

Each attempt also waits for its turn at the caster's `Pacer`.
"""

import math
import time

from phasemend.live.config.connection import DialOptions
from phasemend.live.process.backoff import SUSTAINED_S, Backoff
from phasemend.live.sources.failures import NoReply, Refused, Silent, Unavailable
from phasemend.live.sources.pacer import Pacer

RETRY_MAX_S = 60
OUTAGE_RETRY_MAX_S = 8  # 12 s at most with the jitter, so a station is back within 15 s of its return
REFUSAL_FACTOR = 10
# Where more stations are away than the pace allows for, those that left last are likeliest to be back.
_YIELD_PER_OUTAGE_S, _YIELD_MAX_S = 0.1, 600


class Retries:
    def __init__(self, options: DialOptions, pacer: Pacer, worked_at: float = -math.inf) -> None:
        """`worked_at` is when data last passed, by `time.monotonic()`."""
        self._options, self._pacer, self._worked_at = options, pacer, worked_at
        self._backoffs: dict[tuple[float, float], Backoff] = {}
        self._failed, self._began_at = False, time.monotonic()

    async def turn(self) -> None:
        """Wait until the caster may be asked."""
        outage_s = time.monotonic() - self._worked_at if self._failed else 0
        await self._pacer.turn(
            self._options.connects_per_s, min(_YIELD_PER_OUTAGE_S * outage_s, _YIELD_MAX_S)
        )
        self._began_at = time.monotonic()

    def working(self) -> None:
        """Data passes."""
        self._failed = False
        self._pacer.succeeded()

    def silent(self, since: float) -> None:
        """No data passes, which slows all attempts at this caster until one succeeds."""
        self._pacer.failed(since)

    def delay_s(self, error: Exception, worked_s: float | None) -> float:
        """The wait after a connection that passed data for `worked_s`, or with None passed none."""
        now = time.monotonic()
        if worked_s is None:
            self._failed = True
            if not isinstance(error, Silent):  # which was told as it began
                self._pacer.failed(self._began_at)
        else:
            self._worked_at = now
            if worked_s >= SUSTAINED_S:
                self._backoffs.clear()
        first_s, longest_s, spent_s = self._options.retry_min_s, self._options.retry_max_s, 0.0
        has_worked = math.isfinite(self._worked_at)
        outage = isinstance(error, Unavailable) or (has_worked and isinstance(error, NoReply))
        if isinstance(error, Refused) and not outage:
            limits = REFUSAL_FACTOR * first_s, REFUSAL_FACTOR * (longest_s or RETRY_MAX_S)
        elif has_worked:
            limits = first_s, longest_s or OUTAGE_RETRY_MAX_S
            spent_s = now - self._began_at if worked_s is None else 0  # an attempt that timed out has waited
        else:
            limits = (
                first_s * (REFUSAL_FACTOR if isinstance(error, Unavailable) else 1),
                longest_s or RETRY_MAX_S,
            )
        return max(self._backoffs.setdefault(limits, Backoff(*limits)).delay_s() - spent_s, 0)
