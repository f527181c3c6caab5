"""When to try again: each connection's own back-off, and the pace of all attempts at one caster."""

import asyncio
import random
import time

SUSTAINED_S = 30  # a connection must work this long before its back-off starts afresh
REFUSAL_FACTOR = 10  # after a refusal, both ends of the back-off are this much longer
FAILING_CONNECTS_PER_S = 5


class Backoff:
    """Doubling delays, each stretched by up to half, so that stations that fail together return apart."""

    def __init__(self, min_s: float, max_s: float) -> None:
        self._min_s, self._max_s = min_s, max(min_s, max_s)
        self._next_s = min_s

    def delay_s(self, *, worked_s: float = 0.0, refused: bool = False) -> float:
        if worked_s >= SUSTAINED_S:
            self._next_s = self._min_s
        delay_s, self._next_s = self._next_s, min(2 * self._next_s, self._max_s)
        return delay_s * random.uniform(1, 1.5) * (REFUSAL_FACTOR if refused else 1)


class Pacer:
    """Spaces the attempts at one caster, first come first served, because a ban hits all its streams.

    Attempts follow each other quickly while they bring data, and slowly from a failure to the next success.
    """

    def __init__(self, share: float = 1.0) -> None:
        self.failing = False
        self._share = share  # of the pace, where several workers call on the same caster
        self._lock = asyncio.Lock()
        self._last_at = -float("inf")

    async def turn(self, connects_per_s: float) -> None:
        async with self._lock:
            rate = min(connects_per_s, FAILING_CONNECTS_PER_S) if self.failing else connects_per_s
            interval_s = 1 / (rate * self._share)
            await asyncio.sleep(self._last_at + interval_s - time.monotonic())
            # Timers run late. Counting from when this turn was due keeps the rate; the floor bars a burst.
            self._last_at = max(self._last_at + interval_s, time.monotonic() - min(interval_s / 2, 0.01))
