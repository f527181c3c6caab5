"""A worker process: one `Fleet`, whose methods the main process calls through a pipe."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable
from contextlib import nullcontext

import uvloop

from phasemend.errors import PhasemendError
from phasemend.live.fleet import Fleet
from phasemend.live.monitor.logs import configure_logging
from phasemend.live.process import children, supervisor
from phasemend.live.process.pipe import Pipe
from phasemend.live.process.turns import cancel

log = logging.getLogger(__name__)


class _RemoteHub:
    """Passes calls on to a sink's hub in the main process."""

    def __init__(self, pipe: Pipe, key: str) -> None:
        self._pipe, self._key = pipe, key

    def __getattr__(self, method: str) -> Callable[..., None]:
        def call(*arguments: object) -> None:
            self._pipe.send(("hub", (self._key, method, arguments)))

        setattr(self, method, call)
        return call


async def _work() -> None:
    pipe = await Pipe.open(children.inherited_socket())
    config, broker, worker = await anext(pipe)
    configure_logging(config.log)
    try:
        fleet = Fleet(config, broker, {key: _RemoteHub(pipe, key) for key in config.outputs}, worker)
    except PhasemendError as error:
        pipe.send(("fail", (str(error),)))
        await children.parent_gone()
        return
    assigning = asyncio.Lock()

    async def answer(number: int, method: str, arguments: tuple[object, ...]) -> None:
        try:
            async with assigning if method in ("assign", "stop") else nullcontext():
                result = (
                    supervisor.failures()
                    if method == "task_failures"
                    else await getattr(fleet, method)(*arguments)
                )
        except Exception:
            log.exception("worker %d failed", worker.number)
            pipe.close()
        else:
            pipe.send(("answer", (number, result)))

    calls: set[asyncio.Task[None]] = set()
    async for call in pipe:
        calls.add(task := supervisor.start("answering the main process", answer(*call)))
        task.add_done_callback(calls.discard)
    await cancel(calls)


def main() -> None:
    # systemd signals every process of a service. The main one stops us, in order.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    uvloop.new_event_loop().run_until_complete(_work())
    os._exit(0)  # stopped already, or orphaned: then nothing may be saved, as a new service may be running
