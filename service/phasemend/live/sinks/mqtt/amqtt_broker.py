"""The embedded broker's own process: amqtt, with its sessions mended and the markers kept on disk."""

import asyncio
import logging
import math
import os
import socket
import sys
import time
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import orjson
from amqtt.broker import Broker

from phasemend.live.process import children
from phasemend.live.sinks.mqtt.broker import LINGER_S

SESSION_MESSAGES = 10_000  # that wait for a subscriber; the oldest are dropped
SESSION_EXPIRY_S = 86_400
MARKER_DAYS = 2  # longer than any `state_max_age_s`
_IDLE_CHECK_S, _IDLE_CPU_S = 0.25, 0.005


class _Broker(Broker):  # type: ignore[misc]
    def __init__(self, listener: socket.socket, markers: Path) -> None:
        super().__init__(
            {
                "listeners": {"default": {"type": "tcp", "bind": "{}:{}".format(*listener.getsockname())}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
                "session_expiry_interval": SESSION_EXPIRY_S,
            }
        )
        self._listener, self._markers = listener, markers
        self._published_qos: dict[str, int] = {}

    async def _create_server_instance(self, listener_name: str, *_: object) -> asyncio.Server:
        await self._recall_markers()
        connected = partial(self.stream_connected, listener_name=listener_name)
        return await asyncio.start_server(connected, sock=self._listener)

    async def _authenticate(self, session: Any, _: object) -> bool:
        """amqtt's plug-in would mark the session as anonymous, and nothing is queued for those."""
        return True

    async def _handle_message_delivery(self, session: Any, handler: Any, delivery: Any) -> bool:
        if message := delivery.result():
            self._published_qos[message.topic] = message.qos
        return bool(await super()._handle_message_delivery(session, handler, delivery))

    async def _retain_broadcast_message(self, broadcast: dict[str, Any], qos: int, session: Any) -> None:
        """amqtt would queue without a limit, and QoS 0 too."""
        if self._published_qos.get(broadcast["topic"], 1):
            if session.retained_messages.qsize() >= SESSION_MESSAGES:
                session.retained_messages.get_nowait()
            await super()._retain_broadcast_message(broadcast, qos, session)

    async def _publish_session_retained_messages(self, session: Any) -> None:
        """amqtt would set the retain flag, which some clients take for stale news."""
        handler, queue = self._get_handler(session), session.retained_messages
        while not queue.empty():
            message = queue.get_nowait()
            sending = handler.mqtt_publish(message.topic, message.data, message.qos, retain=False)
            self._tasks_queue.append(asyncio.ensure_future(sending))

    async def _publish_retained_messages_for_subscription(self, wish: tuple[str, int], session: Any) -> None:
        """amqtt would greet each client with the retained messages of everybody's subscriptions.

        At QoS 1 it would also wait for their acknowledgement, and so miss that the client has left.
        """
        if any(other.client_id == session.client_id for other, _ in self._subscriptions.get(wish[0], ())):
            await super()._publish_retained_messages_for_subscription((wish[0], 0), session)

    async def retain_message(self, session: Any, topic: str, data: bytes, qos: int | None = None) -> None:
        await super().retain_message(session, topic, data, qos)
        if topic.split("/")[-2:-1] == ["_owner"]:
            path = self._markers / sha256(topic.encode()).hexdigest()[:32]
            with suppress(OSError, ValueError, TypeError):  # a marker that is missing costs only saved state
                path.unlink(missing_ok=True)
                path.parent.mkdir(parents=True, exist_ok=True)
                # Whoever reads it has a broker of its own, and is not to stand by.
                path.write_bytes(orjson.dumps([topic, orjson.loads(data) | {"publishing": False}]))

    async def _recall_markers(self) -> None:
        with suppress(OSError):
            for path in self._markers.iterdir():
                with suppress(OSError, ValueError, TypeError):
                    if time.time() - path.stat().st_mtime > MARKER_DAYS * 86_400:
                        path.unlink()
                    else:
                        topic, marker = orjson.loads(path.read_bytes())
                        await super().retain_message(None, topic, orjson.dumps(marker), 0)


async def _serve(listener: socket.socket, markers: Path) -> None:
    broker = _Broker(listener, markers)
    await broker.start()
    await children.parent_gone()
    # amqtt acknowledges long before it forwards, and only its idling shows that it has caught up.
    deadline, cpu_s = time.monotonic() + LINGER_S, -math.inf
    while time.process_time() - cpu_s > _IDLE_CPU_S and time.monotonic() < deadline:
        cpu_s = time.process_time()
        await asyncio.sleep(_IDLE_CHECK_S)
    os._exit(0)  # amqtt's own shutdown waits for its clients


def main() -> None:
    logging.disable()  # amqtt reports every client that leaves as an error
    asyncio.run(_serve(children.inherited_socket(), Path(sys.argv[2])))
