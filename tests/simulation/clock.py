"""An event loop on a virtual clock, whose tasks belong to processes that can be paused and killed."""

import asyncio
import contextvars
import heapq
import sys
import time
from contextlib import contextmanager

import pytest

_PROCESS = contextvars.ContextVar("process", default=None)


class Process:
    """All that is started inside `call`, and all that that starts, is its work."""

    def __init__(self):
        self.paused = self.killed = False
        self.waiting = []
        self._context = contextvars.Context()
        self._context.run(_PROCESS.set, self)

    @staticmethod
    def current():
        return _PROCESS.get()

    def call(self, function, *arguments, after_s=0.0):
        asyncio.get_running_loop().call_later(after_s, function, *arguments, context=self._context.copy())

    def start(self, coroutine):
        return asyncio.get_running_loop().create_task(coroutine, context=self._context.copy())

    def resume(self):
        self.paused, waiting, self.waiting = False, self.waiting, []
        asyncio.get_running_loop()._ready.extend(waiting)


class _Timer(asyncio.TimerHandle):
    """Timers of the same instant run in the order in which they were set, as bytes on a wire must."""

    __slots__ = ("number",)

    def __lt__(self, other):
        return (self._when, self.number) < (other._when, other.number)


class VirtualLoop(asyncio.BaseEventLoop):
    """Time passes only while nothing is ready to run. It has no sockets: `connect` stands in for them."""

    def __init__(self):
        super().__init__()
        self.now, self._timers = 1000.0, 0
        self.connect = None

    def time(self):
        return self.now

    def call_at(self, when, callback, *arguments, context=None):
        timer = _Timer(when, callback, arguments, self, context)
        timer.number = self._timers = self._timers + 1
        heapq.heappush(self._scheduled, timer)
        return timer

    def _run_once(self):
        if not self._ready:
            self.now = max(self.now, self._scheduled[0].when()) + 1e-9
        while self._scheduled and self._scheduled[0].when() <= self.now:
            self._ready.append(heapq.heappop(self._scheduled))
        for _ in range(len(self._ready)):
            handle = self._ready.popleft()
            if handle._cancelled:
                continue
            process = handle._context.get(_PROCESS)
            if process and (process.paused or process.killed):
                process.waiting.append(handle)
            else:
                handle._run()

    def _write_to_self(self):
        pass

    async def create_connection(self, factory, host, port, **_):
        return await self.connect(factory(), host, port)

    async def sock_accept(self, _):
        await self.create_future()


@contextmanager
def virtual_time(unix_s):
    """Gives the loop, whose clock the `time` module then tells. It begins at this wall-clock time."""
    loop, real = VirtualLoop(), time.monotonic
    ahead_s = unix_s - loop.now
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("phasemend.live") and getattr(module, "monotonic", None) is real:
                patch.setattr(module, "monotonic", loop.time)
        patch.setattr(time, "monotonic", loop.time)
        patch.setattr(time, "perf_counter", loop.time)
        patch.setattr(time, "time", lambda: loop.now + ahead_s)
        try:
            yield loop
        finally:
            loop.close()
