"""The pace of all attempts at one caster."""

import asyncio
import math
import time
from heapq import heappop, heappush
from itertools import count

FAILING_CONNECTS_PER_S = 5
_CATCH_UP_S = 0.15  # turns missed for longer are lost, which bounds a burst
_TIMER_STEP_S = 0.001


class Pacer:
    """Spaces the attempts at one caster, because a ban hits all its streams.

    Attempts follow each other quickly while they bring data, and slowly from a failure to the next success.
    """

    def __init__(self, share: float = 1.0) -> None:
        self._failing = False
        self._share = share  # of the pace, where several workers call on the same caster
        self._waiting: list[tuple[float, int, asyncio.Future[None], float]] = []  # a heap
        self._arrivals = count()
        self._running = False
        self._last_at, self._succeeded_at = 0.0, -math.inf

    def succeeded(self) -> None:
        self._failing, self._succeeded_at = False, time.monotonic()

    def failed(self, since: float) -> None:
        """A failure that began before the last success is old news."""
        self._failing |= since >= self._succeeded_at

    async def turn(self, connects_per_s: float, yield_s: float = 0) -> None:
        """First come, first served, but those who come within the next `yield_s` go first."""
        future = asyncio.get_running_loop().create_future()
        heappush(self._waiting, (time.monotonic() + yield_s, next(self._arrivals), future, connects_per_s))
        if not self._running:
            self._running = True
            self._last_at = max(self._last_at, time.monotonic() - self._interval_s(connects_per_s))
            self._admit()
        await future

    def _interval_s(self, connects_per_s: float) -> float:
        return 1 / (
            self._share * (min(connects_per_s, FAILING_CONNECTS_PER_S) if self._failing else connects_per_s)
        )

    def _admit(self) -> None:
        """All whose turn has come. One per timer would starve the last stations on a busy loop."""
        now = time.monotonic()
        while self._waiting:
            *_, future, connects_per_s = self._waiting[0]
            due_at = self._last_at + self._interval_s(connects_per_s)
            if not future.cancelled():
                if due_at > now:
                    asyncio.get_running_loop().call_later(max(due_at - now, _TIMER_STEP_S), self._admit)
                    return
                self._last_at = max(due_at, now - _CATCH_UP_S)
                future.set_result(None)
            heappop(self._waiting)
        self._running = False
