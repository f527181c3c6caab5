"""Background tasks whose failure is never silent.

Every task that nobody awaits is started here. An exception that ends it is logged and counted. The task is
then either started again (`keep_running`), or it stays dead and fails /healthz (`start`).
A `PhasemendError` is a failure that was foreseen, such as the end of a child process, and gets no traceback.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from phasemend.errors import PhasemendError
from phasemend.live.process.backoff import Backoff

log = logging.getLogger(__name__)

RESTART_MIN_S, RESTART_MAX_S = 0.5, 30.0

_Result = TypeVar("_Result")


@dataclass
class TaskFailures:
    count: int = 0
    dead: set[str] = field(default_factory=set)
    """The names of the tasks that were not started again."""


_failures: WeakKeyDictionary[asyncio.AbstractEventLoop, TaskFailures] = WeakKeyDictionary()


def failures() -> TaskFailures:
    """Those of the running event loop."""
    return _failures.setdefault(asyncio.get_running_loop(), TaskFailures())


def start(
    name: str, job: Coroutine[Any, Any, _Result], *, station: str | None = None
) -> asyncio.Task[_Result]:
    """Run a job once. `name` completes "... failed" in the log."""

    def ended(task: asyncio.Task[_Result]) -> None:
        if not task.cancelled() and (error := task.exception()):
            _report(name, station, error, "it is not started again, so /healthz fails")
            failures().dead.add(name)

    task = asyncio.create_task(job, name=name)
    task.add_done_callback(ended)
    return task


def keep_running(
    name: str, job: Callable[[], Awaitable[object]], *, station: str | None = None
) -> asyncio.Task[None]:
    """As `start`, but after each exception `job` is called again, with a back-off, until it returns."""

    async def run() -> None:
        backoff = Backoff(RESTART_MIN_S, RESTART_MAX_S)
        while True:
            began_at = time.monotonic()
            try:
                await job()
                return
            except Exception as error:
                _report(name, station, error, "restarting it")
                if (task := asyncio.current_task()) and task.cancelling():  # it failed while it was stopping
                    return
            await asyncio.sleep(backoff.delay_s(worked_s=time.monotonic() - began_at))

    return start(name, run(), station=station)


def _report(name: str, station: str | None, error: BaseException, outcome: str) -> None:
    failures().count += 1
    if isinstance(error, PhasemendError):
        log.error("%s failed: %s; %s", name, str(error), outcome, extra={"station": station})
    else:
        log.error("%s failed unexpectedly; %s", name, outcome, exc_info=error, extra={"station": station})
