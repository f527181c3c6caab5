"""The broker that runs when none is configured: amqtt, in a child process, on loopback."""

import asyncio
import logging
import math
import os
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from phasemend.live.config.address import LOOPBACK, Endpoint, Url, bound_to, listen
from phasemend.live.process import children

log = logging.getLogger(__name__)

USUAL_PORT = 1883
SUITS_STATIONS = 50
_RESTART_S = 1
_LINGER_S = 20  # at most, for the last messages to reach their subscribers
_IDLE_CHECK_S, _IDLE_CPU_S = 0.25, 0.005


@asynccontextmanager
async def embedded_broker(port: int | None) -> AsyncIterator[Url]:
    """The socket is bound here and handed down, so clients can connect at once and across restarts."""
    endpoint = Endpoint(LOOPBACK, USUAL_PORT if port is None else port)
    with listen(endpoint, "the embedded broker", or_any_port=port is None) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        process = await children.spawn(__name__, listener)

        async def keep_running() -> None:
            nonlocal process
            while True:
                log.error("the embedded broker ended with status %d; restarting it", await process.wait())
                await asyncio.sleep(_RESTART_S)
                process = await children.spawn(__name__, listener)

        keeper = asyncio.create_task(keep_running())
        try:
            yield Url("mqtt", bound_to(listener), "")
        finally:
            keeper.cancel()
            await asyncio.wait([keeper])
            await children.stop(process, _LINGER_S + 1)


async def _serve(listener: socket.socket) -> None:
    from amqtt.broker import Broker

    class InheritingBroker(Broker):  # type: ignore[misc]
        async def _create_server_instance(self, listener_name: str, *_: object) -> asyncio.Server:
            connected = partial(self.stream_connected, listener_name=listener_name)
            return await asyncio.start_server(connected, sock=listener)

    broker = InheritingBroker(
        {
            "listeners": {"default": {"type": "tcp", "bind": str(bound_to(listener))}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    await children.parent_gone()
    # amqtt acknowledges long before it forwards, and only its idling shows that it has caught up.
    deadline, cpu_s = time.monotonic() + _LINGER_S, -math.inf
    while time.process_time() - cpu_s > _IDLE_CPU_S and time.monotonic() < deadline:
        cpu_s = time.process_time()
        await asyncio.sleep(_IDLE_CHECK_S)
    os._exit(0)  # nothing is stored, and amqtt's own shutdown waits for its clients


def main() -> None:
    logging.disable()  # amqtt reports every client that leaves as an error
    asyncio.run(_serve(children.inherited_socket()))
