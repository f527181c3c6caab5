"""Sharing the event loop among the connections of one process.

Left alone, the loop serves every readable socket before it does anything else. After an outage, or under
overload, that takes seconds, in which the broker's acknowledgements go unread and deadlines expire.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from time import monotonic

READ_BYTES = 16 << 10  # a station's turn: about ten epochs, so that its backlog cannot starve the others
ROUND_S = 0.005  # of work on stations, in one pass of the loop


class ReadScheduler:
    def __init__(self) -> None:
        self.buffer = memoryview(bytearray(READ_BYTES))
        """For every connection's reads; each is copied out before the next."""
        self._waiting: deque[Callable[[], None]] = deque()
        self._round_ends_at: float | None = None

    def offer(self, job: Callable[[], None], now: float) -> None:
        """Run the job at once if this round has time left, and otherwise after those already waiting."""
        if self._round_ends_at is None:
            self._begin_round()
        if self._waiting or now > (self._round_ends_at or now):
            self._waiting.append(job)
        else:
            job()

    def _begin_round(self) -> float:
        self._round_ends_at = monotonic() + ROUND_S
        asyncio.get_running_loop().call_soon(self._next_round)
        return self._round_ends_at

    def _next_round(self) -> None:
        self._round_ends_at = None
        if self._waiting:
            ends_at = self._begin_round()
            while self._waiting and monotonic() < ends_at:
                self._waiting.popleft()()
