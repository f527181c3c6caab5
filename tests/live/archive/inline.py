"""The archive with no process, thread or timer: its writer works whenever an outlet is tended."""

import time
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from unittest.mock import patch

from phasemend.live.sinks.archive import sink
from phasemend.live.sinks.archive.link import WriterLink
from phasemend.live.sinks.archive.messages import Stop
from phasemend.live.sinks.archive.outlet import TEND_S, ArchiveOutlet
from phasemend.live.sinks.archive.writer import ArchiveWriter


@contextmanager
def inline_archive():
    """For the sinks that are made, and the outlets that are opened, within it."""
    with patch.multiple(sink, WriterLink=InlineLink, ArchiveOutlet=InlineOutlet):
        yield


class InlineLink(WriterLink):
    def _start(self):
        self._writer = ArchiveWriter(self._options, self._sweeps, AtOnce(), AtOnce())

    def work(self, now):
        while self._queue:
            self._writer.take(self._next_batch())
        self._hear(self._writer.work(now))

    async def stop(self, timeout_s, *, patient):
        self.send(Stop())
        for waited_s in range(round(timeout_s)):
            if not self.finished:
                self.work(time.monotonic() + waited_s)


class InlineOutlet(ArchiveOutlet):
    def tend(self, now):
        due_at = super().tend(now)
        if self.closing:
            return due_at
        self._work(now)
        return now + TEND_S

    def _close(self, closing):
        super()._close(closing)
        self._work(time.monotonic())

    def _work(self, now):
        self._link.work(now)
        self._review(self._origin.name, self.problem)


class AtOnce(Executor):
    def submit(self, job, /, *arguments, **options):
        future = Future()
        try:
            future.set_result(job(*arguments, **options))
        except Exception as error:
            future.set_exception(error)
        return future
