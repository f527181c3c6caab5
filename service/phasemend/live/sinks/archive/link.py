"""The way from the service to the archive's writer. It never waits, and holds a bounded amount."""

import asyncio
import socket
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from phasemend.errors import PhasemendError
from phasemend.live.process import children, supervisor
from phasemend.live.process.pipe import Pipe
from phasemend.live.sinks.archive.journal import EntryKind
from phasemend.live.sinks.archive.messages import Append, Batch, Message, Stop, WriterReport
from phasemend.live.sinks.archive.options import ArchiveOptions

MAX_BACKLOG_BYTES = 48 << 20  # on their way to the disk: about 15 s of 500 stations
BATCH_BYTES = 128 << 10
BATCH_S = 0.2
SLOW_S = 10
_MESSAGE_BYTES = 64


class _Sent(NamedTuple):
    batch: Batch
    size: int
    at: float


class WriterLink:
    """The writer has a process of its own, which is started again if it ends.

    Each message is kept until the writer has offered it to the disk, so a writer that dies loses none.
    """

    def __init__(
        self,
        options: ArchiveOptions,
        sweeps: bool,
        on_report: Callable[[WriterReport], None],
        on_restart: Callable[[], None],
    ) -> None:
        self.last: WriterReport | None = None
        self.failure: str | None = None
        self._options, self._sweeps = options, sweeps
        self._on_report, self._on_restart = on_report, on_restart
        self._queue: list[Message] = []
        self._sent: deque[_Sent] = deque()
        self._backlog = self._number = 0
        self._pipe: Pipe | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._stopping = False
        self._task = self._start()

    @property
    def full(self) -> bool:
        return self._backlog > MAX_BACKLOG_BYTES

    @property
    def crowded(self) -> bool:
        """A recording should wait."""
        return self._backlog > MAX_BACKLOG_BYTES // 4 or bool(self.last and self.last.behind)

    @property
    def finished(self) -> bool:
        return bool(self.last and self.last.finished)

    @property
    def problem(self) -> str | None:
        slow = self.full or (self.last and self._sent and time.monotonic() - self._sent[0].at > SLOW_S)
        return self.failure or ("the disk is too slow" if slow else None)

    def send(self, message: Message) -> None:
        self._queue.append(message)
        self._backlog += _size(message)
        if self._pipe and self._timer is None:  # so that all the stations' epochs of this moment go out first
            self._timer = asyncio.get_running_loop().call_later(BATCH_S, self._flush)

    def discard(self, station: str) -> int:
        """Drop the station's entries that have not left yet. Returns how many were epochs."""
        dropped = [m for m in self._queue if m.station == station and isinstance(m, Append)]
        self._queue = [m for m in self._queue if m.station != station or not isinstance(m, Append)]
        self._backlog -= sum(map(_size, dropped))
        return sum(message.kind == EntryKind.EPOCH for message in dropped)

    def unwritten_epochs(self) -> Counter[str]:
        """By station."""
        messages = (*(message for sent in self._sent for message in sent.batch.messages), *self._queue)
        return Counter(m.station for m in messages if isinstance(m, Append) and m.kind == EntryKind.EPOCH)

    async def stop(self, timeout_s: float, *, patient: bool) -> None:
        """If `patient`, wait past the timeout for as long as the writer works."""
        self._stopping = True
        self.send(Stop())
        try:
            while (
                not (await asyncio.wait([self._task], timeout=timeout_s))[0] and patient and not self.problem
            ):
                pass
        finally:
            self._task.cancel()
        await asyncio.wait([self._task])

    def _start(self) -> asyncio.Task[None]:
        return supervisor.keep_running("the archive", self._run)

    def _flush(self) -> None:
        """One batch at each turn of the loop."""
        self._timer = None
        if self._pipe and self._queue:
            self._pipe.send(self._next_batch())
            if self._queue:
                self._timer = asyncio.get_running_loop().call_later(0, self._flush)

    async def _run(self) -> None:
        try:
            await self._talk()
            self.failure = None if self.finished else "the archive's process has ended"
        except OSError as error:
            self.failure = f"the archive's process cannot be started: {error.strerror}"
        if self.failure:
            self._queue[:0] = [message for sent in self._sent for message in sent.batch.messages]
            self._sent.clear()
            self._queue = [message for message in self._queue if not isinstance(message, Stop)]
            self.last = None
            self._on_restart()
            if self._stopping:
                self.send(Stop())
            raise PhasemendError(self.failure)

    async def _talk(self) -> None:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                process = await children.spawn(f"{__package__}.process", theirs)
            try:
                self._pipe = pipe = await Pipe.open(ours.dup())
                pipe.send((self._options, self._sweeps))
                if self._timer is None:
                    self._flush()
                async for report in pipe:
                    self._hear(report)
            finally:
                if self._pipe:
                    self._pipe.close()
                self._pipe = None
                with suppress(OSError):
                    ours.shutdown(socket.SHUT_RDWR)
                with suppress(TimeoutError):  # a process that is stuck on the disk does not even die
                    await asyncio.wait_for(children.stop(process, 1), 2)

    def _next_batch(self) -> Batch:
        count = size = 0
        while count < len(self._queue) and size < BATCH_BYTES:
            size += _size(self._queue[count])
            count += 1
        self._number += 1
        batch = Batch(self._number, self._queue[:count])
        self._sent.append(_Sent(batch, size, time.monotonic()))
        del self._queue[:count]
        return batch

    def _hear(self, report: WriterReport) -> None:
        while self._sent and self._sent[0].batch.number <= report.written:
            self._backlog -= self._sent.popleft().size
        self.last, self.failure = report, None
        self._on_report(report)


def _size(message: Message) -> int:
    return _MESSAGE_BYTES + (len(message.data) if isinstance(message, Append) else 0)
