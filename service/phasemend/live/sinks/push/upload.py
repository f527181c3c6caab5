"""One attempt to upload: the request of an NTRIP server, the caster's answer, and the bytes after it."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from phasemend.live.config.address import explain
from phasemend.live.sinks.continuity import Ending
from phasemend.live.sinks.stream_end import GOODBYE_S, end_stream, ending_of
from phasemend.live.sources.failures import NoReply, StreamError
from phasemend.live.sources.ntrip import chunked, upload_reply

BUFFER_BYTES = 32 << 10  # here, and twice that in the kernel. The rest waits as epochs, which can be dropped
UNSENT_BYTES = 3 * BUFFER_BYTES


class Upload(asyncio.Protocol):
    """`changed` is called when it is accepted, has room again, or ends."""

    def __init__(self, request: bytes, send_timeout_s: float, changed: Callable[[], None]) -> None:
        self.accepted = self.full = False
        self.stalled = False  # it ended because the caster took nothing more
        self.error: StreamError | None = None
        self.closed = False  # by us, with everything written
        self.ending: Ending = "stalled"  # unless the caster ends the connection
        self.sent_bytes = 0
        self._request, self._send_timeout_s, self._changed = request, send_timeout_s, changed
        self._head, self._chunked, self._closing = b"", False, False
        self._stall: asyncio.TimerHandle | None = None

    @property
    def ready(self) -> bool:
        return self.accepted and not (
            self.full or self.error or self._closing or self._transport.is_closing()
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(BUFFER_BYTES)
        sock = transport.get_extra_info("socket")
        with suppress(OSError, AttributeError):  # only Linux has the last, which notices a dead link
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(1000 * self._send_timeout_s))
        self._transport.write(self._request)

    def data_received(self, data: bytes) -> None:
        if self.accepted or self.error:
            return
        self._head += data
        try:
            in_chunks = upload_reply(self._head)
        except StreamError as error:
            self.end(error)
            return
        if in_chunks is not None:
            self.accepted, self._chunked = True, in_chunks and self._request.startswith(b"POST")
            self._changed()

    def pause_writing(self) -> None:
        self.full = True
        self._stall = asyncio.get_running_loop().call_later(self._send_timeout_s, self._time_out)

    def _time_out(self) -> None:
        self.stalled = True
        self.end(StreamError(f"the caster took nothing for {self._send_timeout_s:g} s"))

    def resume_writing(self) -> None:
        self.full = False
        if self._stall:
            self._stall.cancel()
        self._changed()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ending = ending_of(exc, we_ended=self._closing, aborted=bool(self.error), backed_up=self.full)
        self.closed |= self.ending == "read all"
        if self.accepted and isinstance(exc, TimeoutError):
            self._time_out()
        elif self.accepted:
            self.end(StreamError(f"the connection was lost: {explain(exc)}" if exc else "the caster hung up"))
        else:
            self.data_received(b"\r\n\r\n")  # a refusal may lack its line's end
            self.end(NoReply("the caster closed the connection without a reply"))

    def send(self, data: bytes) -> None:
        self.sent_bytes += len(data)
        self._transport.write(chunked(data) if self._chunked else data)

    def close(self) -> None:
        """End the stream once all is written."""
        self._closing = True
        end_stream(self._transport, in_chunks=self._chunked)
        asyncio.get_running_loop().call_later(GOODBYE_S, self._wait_no_longer)

    def _wait_no_longer(self) -> None:
        if self.error:
            return
        if self._transport.get_write_buffer_size():
            asyncio.get_running_loop().call_later(GOODBYE_S, self._wait_no_longer)
        else:
            self.closed = True
            self.end(StreamError("closed"))

    def end(self, error: StreamError) -> None:
        self.error = self.error or error
        if self._stall:
            self._stall.cancel()
        self._transport.abort()
        self._changed()
