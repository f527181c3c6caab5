"""The embedded broker's own process: amqtt, with a limit for each subscriber and the markers kept on disk."""

import asyncio
import logging
import math
import os
import socket
import sys
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any
from weakref import WeakSet

import orjson
from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

from phasemend.files.atomic import write_atomically
from phasemend.live.process import children
from phasemend.live.process.pipe import Pipe
from phasemend.live.sinks.mqtt import amqtt_sessions
from phasemend.live.sinks.mqtt.broker import BEHIND_BYTES, BEHIND_S, LINGER_S

SESSION_EXPIRY_S = 86_400
MARKER_DAYS = 2  # longer than any `state_max_age_s`
_IDLE_CHECK_S, _IDLE_CPU_S = 0.25, 0.005
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    "session_expiry_interval": SESSION_EXPIRY_S,
}


class _LimitedWriter(StreamWriterAdapter):  # type: ignore[misc]
    """Never makes amqtt wait, which would hold a task for each message. So the backlog is in one buffer."""

    def __init__(self, writer: asyncio.StreamWriter, service: Pipe) -> None:
        super().__init__(writer)
        self.transport, self._service = writer.transport, service
        self._within_limit_at = time.monotonic()

    def write(self, data: bytes) -> None:
        if self.transport.is_closing():
            return
        if self.transport.get_write_buffer_size() <= BEHIND_BYTES:
            self._within_limit_at = time.monotonic()
        elif time.monotonic() - self._within_limit_at > BEHIND_S:
            self._service.send(("subscriber", "{}:{}".format(*self.get_peer_info())))
            self.transport.abort()
            return
        self.transport.write(data)

    async def drain(self) -> None:
        pass

    async def close(self) -> None:
        self.transport.close()
        asyncio.get_running_loop().call_later(BEHIND_S, self._give_up)

    def _give_up(self) -> None:
        if self.transport.get_write_buffer_size():
            self.transport.abort()


class _Broker(amqtt_sessions.SessionBroker if amqtt_sessions.supported() else Broker):  # type: ignore[misc]
    def __init__(self, markers: Path, service: Pipe) -> None:
        super().__init__(_CONFIG)
        self._markers, self._service = markers, service
        self._writers: WeakSet[_LimitedWriter] = WeakSet()

    @property
    def unsent_bytes(self) -> int:
        return sum(writer.transport.get_write_buffer_size() for writer in self._writers)

    async def serve_client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(limited := _LimitedWriter(writer, self._service))
        await self.external_connected(StreamReaderAdapter(reader), limited, "default")

    def session_overflowed(self, client_id: str) -> None:
        self._service.send(("message", client_id))

    async def retain_message(self, session: Any, topic: str, data: bytes, qos: int | None = None) -> None:
        await super().retain_message(session, topic, data, qos)
        if topic.split("/")[-2:-1] == ["_owner"]:
            path = self._markers / sha256(topic.encode()).hexdigest()[:32]
            with suppress(OSError, ValueError, TypeError):  # a marker that is missing costs only saved state
                path.unlink(missing_ok=True)
                path.parent.mkdir(parents=True, exist_ok=True)
                # Whoever reads it has a broker of its own, and is not to stand by.
                with write_atomically(path) as file:
                    file.write(orjson.dumps([topic, orjson.loads(data) | {"publishing": False}]))

    async def recall_markers(self) -> None:
        with suppress(OSError):
            for path in self._markers.iterdir():
                with suppress(OSError, ValueError, TypeError):
                    if time.time() - path.stat().st_mtime > MARKER_DAYS * 86_400:
                        path.unlink()
                    else:
                        topic, marker = orjson.loads(path.read_bytes())
                        await super().retain_message(None, topic, orjson.dumps(marker), 0)


async def _serve(listener: socket.socket, link: socket.socket, markers: Path) -> None:
    broker = _Broker(markers, service := await Pipe.open(link))
    if not amqtt_sessions.supported():
        service.send(("release", amqtt_sessions.TESTED_RELEASE))
    await broker.start()
    await broker.recall_markers()
    await asyncio.start_server(broker.serve_client, sock=listener)
    await children.parent_gone()
    # amqtt acknowledges long before it forwards, and only its idling shows that it has caught up.
    deadline, cpu_s, unsent_bytes = time.monotonic() + LINGER_S, -math.inf, 0
    while time.monotonic() < deadline:
        if time.process_time() - cpu_s < _IDLE_CPU_S and broker.unsent_bytes == unsent_bytes:
            break
        cpu_s, unsent_bytes = time.process_time(), broker.unsent_bytes
        await asyncio.sleep(_IDLE_CHECK_S)
    os._exit(0)  # amqtt's own shutdown waits for its clients


def main() -> None:
    logging.disable()  # amqtt reports every client that leaves as an error
    asyncio.run(
        _serve(children.inherited_socket(), socket.socket(fileno=int(sys.argv[2])), Path(sys.argv[3]))
    )
