"""Long jobs on the event loop, in turns short enough not to hold up an epoch."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

TURN_S = 0.001
SHARE = 0.25  # of the others' time, if that is more: an overloaded service must still answer a scrape

_T = TypeVar("_T")


async def in_turns(items: Iterable[_T]) -> AsyncIterator[_T]:
    """The items, letting the loop run whenever the caller has spent a turn on them."""
    yield_at = time.perf_counter() + TURN_S
    for item in items:
        yield item
        if (left_at := time.perf_counter()) > yield_at:
            await asyncio.sleep(0)
            now = time.perf_counter()
            yield_at = now + max(TURN_S, SHARE * (now - left_at))


async def in_background(job: Callable[[], _T]) -> _T:
    """Run a blocking job in a thread that, unlike the loop's own, does not delay the process's exit."""
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


async def cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    """Cancel, and wait until they have ended. Repeated, as `wait_for` can swallow one in Python 3.11."""
    pending = list(tasks)
    while pending := [task for task in pending if task.cancel()]:
        await asyncio.wait(pending, timeout=0.5)


async def wait(event: asyncio.Event, seconds: float) -> None:
    """For the event, but no longer than this."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
