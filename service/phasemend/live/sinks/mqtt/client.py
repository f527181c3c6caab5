"""aiomqtt's client, with a way to publish from a callback.

`await publish()` costs a timer, two changes to the poller and three turns of the event loop per message.
On a busy loop that lets readers outrun the publisher. So epochs at QoS 0 go straight into paho's queue of
bytes, which takes private parts of both libraries. With 1,500 stations, the whole service takes 50 % more CPU
for each epoch through aiomqtt's `publish`, and 30 % more through paho's, which writes each message alone.
The hooks for a connection's end buy no speed. Each says which hang or false log line it prevents.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiomqtt

_BATCH_BYTES = 64 << 10
_POLL_S, _PACKETS_PER_POLL = 0.25, 10
_USUAL_HEAD = struct.Struct(">BBBH")


def publish_header(topic: str, size: int) -> bytes:
    """What precedes a payload at QoS 0 (MQTT 3.1.1, 2.2.3 and 3.3)."""
    name = topic.encode()
    remaining = 2 + len(name) + size
    if 0x80 <= remaining < 0x4000:  # as nearly every epoch
        return _USUAL_HEAD.pack(0x30, remaining & 0x7F | 0x80, remaining >> 7, len(name)) + name
    head = [0x30]
    while remaining > 0x7F:
        head.append(remaining & 0x7F | 0x80)
        remaining >>= 7
    return bytes((*head, remaining, len(name) >> 8, len(name) & 0xFF)) + name


class MqttClient(aiomqtt.Client):
    on_writable: Callable[[], None]
    """Called when the socket has taken everything again."""
    on_acknowledged: Callable[[], None]
    """Called for each message that `send` gave QoS 1, in order. It must not send."""
    on_message: Callable[[str, bytes, bool], None]
    """Called with the topic, the payload, and whether it was retained."""

    _writing = _blocked = False
    _watched: int | None = None  # the descriptor, while we wait for room in it

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._batch: list[bytes] = []
        self._batch_bytes = 0
        self._unacknowledged: set[int] = set()

    @property
    def writable(self) -> bool:
        """The socket took everything at the last attempt. If not, paho would queue without a limit."""
        return not self._blocked and self._client.is_connected()

    def send(self, topic: str, payload: bytes, qos: int) -> None:
        """What is sent in one turn of the loop leaves in one write, at its end."""
        if not self._batch:
            self._loop.call_soon(self._flush)
        if qos:
            self._writing = True
            self._unacknowledged.add(self._client.publish(topic, payload, qos).mid)
            self._writing = False
            self._batch.append(b"")
        else:
            self._batch += (publish_header(topic, len(payload)), payload)
        self._batch_bytes += len(payload)
        if self._batch_bytes > _BATCH_BYTES:
            self._flush()

    def _flush(self) -> None:
        packets, self._batch, self._batch_bytes = b"".join(self._batch), [], 0
        if self._client.socket():
            self._writing = True
            if packets:
                self._client._packet_queue(0, packets, 0, 0)  # of no kind, so that paho only writes it
            was_blocked = self._blocked
            self._write()
            if was_blocked and not self._blocked:
                self.on_writable()

    def retain(self, topic: str, payload: bytes) -> None:
        """At QoS 1, because Mosquitto answers a QoS 0 message that its rules forbid by closing."""
        if self._batch:
            self._flush()
        self._client.publish(topic, payload, qos=1, retain=True)

    def abort(self) -> None:
        """Let go of a broker that does not answer. paho sees the end of the stream and closes."""
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(sock, socket.SHUT_RDWR)

    def _write(self) -> None:
        self._writing = True
        try:
            self._client.loop_write()
        finally:
            self._writing = False
        self._blocked = self._client.want_write()
        if self._blocked:
            self._watch()

    def _watch(self) -> None:
        if self._watched is None and (sock := self._client.socket()):
            self._watched = sock.fileno()
            self._loop.add_writer(self._watched, self._resume)

    def _resume(self) -> None:
        self._write()
        if self.writable:
            self.on_writable()

    async def _misc_loop(self) -> None:
        """uvloop stops watching a socket that was reset, perhaps before paho has read up to the error."""
        while self._client.loop_misc() == 0:
            await asyncio.sleep(_POLL_S)
            for _ in range(_PACKETS_PER_POLL):
                if self._client.socket():
                    self._client.loop_read()

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        if mid in self._unacknowledged:
            self._unacknowledged.remove(mid)
            self.on_acknowledged()
        else:
            super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        # Not from here: paho holds a lock that a failed write would wait for.
        self._loop.call_soon(self.on_message, message.topic, message.payload, bool(message.retain))

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._closed)

    def _closed(self) -> None:
        # A proxy before a dead broker accepts and closes. aiomqtt would sit out its whole timeout.
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("the connection was closed"))
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # or asyncio logs it, with a traceback, as never retrieved

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._writing:
            return
        try:
            asyncio.get_running_loop()
        except RuntimeError:  # paho connects in a thread
            self._loop.call_soon_threadsafe(self._watch)
        else:
            self._watch()

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._watched is not None:
            self._loop.remove_writer(self._watched)
            self._watched = None
