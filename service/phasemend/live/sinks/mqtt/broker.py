"""The broker that runs when none is configured: amqtt, in a child process, on loopback."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from phasemend.errors import PhasemendError
from phasemend.live.config.address import LOOPBACK, Endpoint, Url, bound_to, listen
from phasemend.live.process import children, supervisor
from phasemend.live.process.turns import cancel

USUAL_PORT = 1883
SUITS_STATIONS = 50
LINGER_S = 20  # at most, for the last messages to reach their subscribers
_PROGRAM = "phasemend.live.sinks.mqtt.amqtt_broker"


@asynccontextmanager
async def embedded_broker(port: int | None) -> AsyncIterator[Url]:
    """The socket is bound here and handed down, so clients can connect at once and across restarts."""
    endpoint = Endpoint(LOOPBACK, USUAL_PORT if port is None else port)
    with listen(endpoint, "the embedded broker", or_any_port=port is None) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        process = await children.spawn(_PROGRAM, listener, _marker_folder())

        async def run() -> None:
            nonlocal process
            if process.returncode is not None:
                process = await children.spawn(_PROGRAM, listener, _marker_folder())
            raise PhasemendError(f"it ended with status {await process.wait()}")

        running = supervisor.keep_running("the embedded broker", run)
        try:
            yield Url("mqtt", bound_to(listener), "")
        finally:
            await cancel([running])
            await children.stop(process, LINGER_S + 1)


def _marker_folder() -> str:
    """One for all of a user's embedded brokers, so that a run without a `state_dir` leaves its mark too."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    root = os.environ.get("NUMBA_CACHE_DIR") or f"{cache}/phasemend"
    return os.devnull if root.startswith("~") else f"{root}/owners"
