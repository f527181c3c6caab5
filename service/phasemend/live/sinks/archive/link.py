"""The service's end of the way to the archive's process. It never waits, and holds a bounded amount."""

import asyncio
import logging
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from phasemend.live.process import children
from phasemend.live.process.pipe import Pipe
from phasemend.live.sinks.archive.messages import STOP, Batch, Item, Report
from phasemend.live.sinks.archive.options import ArchiveOptions

log = logging.getLogger(__name__)

MAX_BACKLOG_BYTES = 48 << 20  # on their way to the disk: about 20 s of 500 stations
BATCH_BYTES = 128 << 10
BATCH_S = 0.2
SLOW_S = 10
RESTART_S = 2
_ITEM_BYTES = 64


class Link:
    """Starts the process. If that ends, the queue is dropped, `on_loss` is called, and it starts again."""

    def __init__(
        self,
        options: ArchiveOptions,
        sweeps: bool,
        on_report: Callable[[Report], None],
        on_loss: Callable[[], None],
    ) -> None:
        self.last: Report | None = None
        self._start, self._on_report, self._on_loss = (options, sweeps), on_report, on_loss
        self._items: list[Item] = []
        self._backlog = self._number = 0
        self._sent: deque[tuple[int, int, float]] = (
            deque()
        )  # number, size and time of each batch not yet written
        self._pipe: Pipe | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._failure: str | None = None
        self._stopping = False
        self._task = asyncio.create_task(self._run())

    @property
    def full(self) -> bool:
        return self._backlog > MAX_BACKLOG_BYTES

    @property
    def crowded(self) -> bool:
        """A recording should wait."""
        return self._backlog > MAX_BACKLOG_BYTES // 4 or bool(self.last and self.last.behind)

    @property
    def sound(self) -> bool:
        """All that was sent is in the journals, or they know that it is not."""
        return self.last is not None and not (self._backlog or self.last.unsound)

    @property
    def problem(self) -> str | None:
        slow = self.full or (self.last and self._sent and time.monotonic() - self._sent[0][2] > SLOW_S)
        return self._failure or ("the disk is too slow" if slow else None)

    def send(self, item: Item) -> None:
        self._items.append(item)
        self._backlog += len(item[3]) + _ITEM_BYTES
        if self._timer is None:  # so that all the stations' epochs of this moment go out first
            self._timer = asyncio.get_running_loop().call_later(BATCH_S, self._flush)

    async def stop(self, timeout_s: float) -> None:
        self._stopping = True
        self.send(("", STOP, 0, b""))
        with suppress(TimeoutError):
            await asyncio.wait_for(self._task, timeout_s)

    def _flush(self) -> None:
        """One batch at each turn of the loop."""
        self._timer = None
        if not self._pipe or not self._items:
            return
        count = size = 0
        while count < len(self._items) and size < BATCH_BYTES:
            size += len(self._items[count][3]) + _ITEM_BYTES
            count += 1
        self._number += 1
        self._pipe.send(Batch(self._number, self._items[:count]))
        self._sent.append((self._number, size, time.monotonic()))
        del self._items[:count]
        if self._items:
            self._timer = asyncio.get_running_loop().call_later(0, self._flush)

    async def _run(self) -> None:
        while True:
            try:
                await self._run_once()
                why = "the archive's process has ended"
            except OSError as error:
                why = f"the archive's process cannot be started: {error.strerror}"
            if self.last and self.last.finished:
                return
            if why != self._failure:
                log.error("%s", why)
            self._failure, self.last, self._items, self._backlog = why, None, [], 0
            self._sent.clear()
            self._on_loss()
            if self._stopping:
                return
            await asyncio.sleep(RESTART_S)

    async def _run_once(self) -> None:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                process = await children.spawn(f"{__package__}.keeper", theirs)
            try:
                self._pipe = pipe = await Pipe.open(ours.dup())
                pipe.send(self._start)
                if self._timer is None:
                    self._flush()
                async for report in pipe:
                    while self._sent and self._sent[0][0] <= report.written:
                        self._backlog -= self._sent.popleft()[1]
                    self.last, self._failure = report, None
                    self._on_report(report)
            finally:
                if self._pipe:
                    self._pipe.close()
                self._pipe = None
                with suppress(OSError):
                    ours.shutdown(socket.SHUT_RDWR)
                with suppress(TimeoutError):  # a process that is stuck on the disk does not even die
                    await asyncio.wait_for(children.stop(process, 1), 2)
