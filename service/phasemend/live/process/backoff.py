"""The waits between attempts at something that keeps failing."""

import random

SUSTAINED_S = 30  # an attempt must work this long before its back-off starts afresh


class Backoff:
    """Doubling delays, each stretched by up to half, so that stations that fail together return apart."""

    def __init__(self, min_s: float, max_s: float) -> None:
        self._min_s, self._max_s = min_s, max(min_s, max_s)
        self._next_s = min_s

    def delay_s(self, *, worked_s: float = 0.0) -> float:
        if worked_s >= SUSTAINED_S:
            self._next_s = self._min_s
        delay_s, self._next_s = self._next_s, min(2 * self._next_s, self._max_s)
        return delay_s * random.uniform(1, 1.5)
