"""The service as a process: its signals and its exit status."""

import asyncio
import logging
import signal
from collections.abc import Callable

from phasemend.errors import PhasemendError
from phasemend.live.config.keys import Config
from phasemend.live.process import supervisor
from phasemend.live.process.turns import cancel, in_background
from phasemend.live.service import Service

log = logging.getLogger(__name__)


async def serve(config: Config, load_again: Callable[[], Config]) -> int:
    """Run until SIGTERM or SIGINT, or until every recording has ended. SIGHUP reloads."""
    loop, service = asyncio.get_running_loop(), Service(config)
    hung_up, task = asyncio.Event(), asyncio.current_task()
    stopping = False

    def stop() -> None:
        nonlocal stopping
        if task and not stopping:  # a second signal must not cut the saving short
            stopping = True
            log.info("stopping")
            task.cancel()

    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    try:
        async with service:
            reloading = supervisor.start("reloading on SIGHUP", _reload_on(hung_up, service, load_again))
            try:
                await service.finished()
            finally:
                stopping = True
                await cancel([reloading])
    except asyncio.CancelledError:
        return 0
    return 0 if service.succeeded else 1


async def _reload_on(hung_up: asyncio.Event, service: Service, load_again: Callable[[], Config]) -> None:
    while True:
        await hung_up.wait()
        hung_up.clear()
        try:
            await service.reload(await in_background(load_again))
            log.info("reloaded the configuration", extra={"always": True})
        except Exception as error:
            service.reload_succeeded = False
            log.error(
                "the new configuration is refused, and the old one runs on: %s",
                str(error),
                exc_info=not isinstance(error, PhasemendError),
                extra={"always": True},
            )
