"""A recording, or standard input, as a source."""

import asyncio
import os
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from stat import S_ISREG

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.live.config.address import explain
from phasemend.live.sources.connection import MAX_NOISE_BYTES
from phasemend.live.sources.feed import Feed
from phasemend.rtcm import frames

READ_BYTES = 4 << 10  # at a pace, since the epochs of one read may wait in memory
HURRIED_BYTES = 32 << 10
MAX_PAUSE_S = 60  # a longer hole in a recording is skipped


async def _chunks(
    path: str, size: int, room: Callable[[], Awaitable[None]]
) -> AsyncGenerator[tuple[bytes, bool], None]:
    """The bytes, and whether they come from a regular file. A pipe or a serial port sets its own pace.

    They come an epoch at a time, so that raw bytes and the station's description do not run ahead of it.
    """
    descriptor = os.dup(0) if path == "-" else os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    try:
        regular = S_ISREG(os.fstat(descriptor).st_mode)
        while True:
            if regular:
                await room()
            else:
                loop.add_reader(descriptor, readable.set)
                try:
                    await readable.wait()
                finally:
                    loop.remove_reader(descriptor)
                    readable.clear()
            if not (data := os.read(descriptor, size)):
                return
            bursts = frames.bursts(data)
            if regular and len(bursts) > 1:  # the last may be unfinished, so it is read again
                os.lseek(descriptor, -len(bursts.pop()), os.SEEK_CUR)
            for burst in bursts:
                yield burst, regular
            await asyncio.sleep(0)
    finally:
        os.close(descriptor)


class _Pace:
    """Holds each epoch back until its own time has come."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._last_ns: int | None = None
        self._due_at = 0.0

    async def wait(self, epoch: Epoch) -> None:
        if not epoch.time_ns:
            return
        if self._last_ns is None:
            self._due_at = time.monotonic()
        elif (step_s := (epoch.time_ns - self._last_ns) % WEEK_NS / NS) <= MAX_PAUSE_S:
            self._due_at += step_s / self._speed
        self._last_ns = epoch.time_ns
        await asyncio.sleep(self._due_at - time.monotonic())


async def replay(feed: Feed, room: Callable[[], Awaitable[None]]) -> None:
    """Play the file once. Unlike a caster it can wait, so it does while the sinks have no `room`."""
    path, speed = feed.config.source.path, feed.config.replay_speed
    pace = _Pace(speed)
    problem, noise_bytes, size = None, 0, 0
    try:
        async with aclosing(_chunks(path, READ_BYTES if speed else HURRIED_BYTES, room)) as chunks:
            async for data, regular in chunks:
                now, size = time.monotonic(), size + len(data)
                feed.holding_back = regular
                epochs = feed.decode(data, now)
                noise_bytes = 0 if feed.frame_at == now else noise_bytes + len(data)
                if not noise_bytes and feed.state != "streaming":
                    feed.set_state("streaming")
                if noise_bytes > MAX_NOISE_BYTES and feed.state != "streaming":
                    break
                for epoch in epochs:
                    if regular and speed:
                        await pace.wait(epoch)
                    feed.deliver(epoch, time.monotonic())
    except OSError as error:
        problem = f"{path}: {explain(error)}"
    feed.drain()
    if feed.frame_at < 0 and not problem:
        problem = f"{path} is not RTCM 3: no valid frame in {size:,} bytes" if size else f"{path} is empty"
    if problem:
        feed.log.error("%s", problem)
    feed.set_state("finished", problem)
