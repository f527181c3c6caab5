"""The broker that runs when none is configured: amqtt, in a child process, on loopback."""

import asyncio
import logging
import os
import socket
from contextlib import AsyncExitStack
from typing import Self

from phasemend.errors import PhasemendError
from phasemend.live.config.address import LOOPBACK, Endpoint, Url, bound_to, listen
from phasemend.live.process import children, supervisor
from phasemend.live.process.pipe import Pipe
from phasemend.live.process.turns import cancel
from phasemend.live.sinks.base import Figure

log = logging.getLogger(__name__)

USUAL_PORT = 1883
SUITS_STATIONS = 50
LINGER_S = 20  # at most, for the last messages to reach their subscribers
# A subscriber is dropped once it has been this far behind for this long: some 30 s of 50 stations.
# The time lets a session that returns take its whole queue.
BEHIND_BYTES, BEHIND_S = 32 << 20, 5
_PROGRAM = "phasemend.live.sinks.mqtt.amqtt_broker"


class EmbeddedBroker:
    """The socket is bound here and handed down, so clients can connect at once and across restarts."""

    url: Url
    _process: asyncio.subprocess.Process

    def __init__(self, port: int | None) -> None:
        self._port, self._ended = port, False
        self._dropped_subscribers = self._dropped_messages = 0

    async def __aenter__(self) -> Self:
        endpoint = Endpoint(LOOPBACK, USUAL_PORT if self._port is None else self._port)
        async with AsyncExitStack() as stack:
            self._listener = stack.enter_context(
                listen(endpoint, "the embedded broker", or_any_port=self._port is None)
            )
            self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.url = Url("mqtt", bound_to(self._listener), "")
            await self._spawn()
            self._stack = stack.pop_all()
        self._task = supervisor.keep_running("the embedded broker", self._run)
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            await cancel([self._task])
            await children.stop(self._process, LINGER_S + 1)
            self._pipe.close()

    def figures(self) -> list[Figure]:
        return [
            Figure(
                "embedded_broker_dropped_subscribers_total",
                "Subscribers that fell too far behind",
                self._dropped_subscribers,
            ),
            Figure(
                "embedded_broker_dropped_messages_total",
                "Messages dropped from the full queue of a persistent session",
                self._dropped_messages,
            ),
        ]

    async def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        self._pipe = await Pipe.open(ours)
        with theirs:
            self._process = await children.spawn(_PROGRAM, self._listener, theirs, _marker_folder())

    async def _run(self) -> None:
        if self._ended:
            await self._spawn()
            self._ended = False
        async for kind, name in self._pipe:
            if kind == "subscriber":
                self._dropped_subscribers += 1
                log.warning(
                    "the embedded broker dropped the subscriber at %s, which was over %d MiB behind for %d s",
                    name,
                    BEHIND_BYTES >> 20,
                    BEHIND_S,
                )
            elif kind == "message":
                self._dropped_messages += 1
                log.warning(
                    "the embedded broker's queue for the session %r is full; the oldest messages are dropped",
                    name,
                )
            else:
                log.warning("the embedded broker keeps no persistent sessions; they need amqtt %s", name)
        self._pipe.close()
        self._ended = True
        raise PhasemendError(f"it ended with status {await self._process.wait()}")


def _marker_folder() -> str:
    """One for all of a user's embedded brokers, so that a run without a `state_dir` leaves its mark too."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    root = os.environ.get("NUMBA_CACHE_DIR") or f"{cache}/phasemend"
    return os.devnull if root.startswith("~") else f"{root}/owners"
