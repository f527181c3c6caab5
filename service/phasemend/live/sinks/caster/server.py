"""An NTRIP caster, versions 1 and 2, that serves streams and takes no uploads."""

import asyncio
import logging
import math
import re
import socket
import ssl
import time
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from hmac import compare_digest
from typing import Self, cast
from urllib.parse import unquote

from phasemend.live.config.address import LOOPBACK, Endpoint, bound_to, explain, listen
from phasemend.live.process import supervisor
from phasemend.live.process.turns import cancel
from phasemend.live.sinks.caster.listing import record
from phasemend.live.sinks.caster.readers import AbsentClients, Identity
from phasemend.live.sinks.continuity import Arcs, Reader
from phasemend.live.sinks.flagging import flag_rtcm
from phasemend.live.sinks.stream_end import GOODBYE_S, end_stream, ending_of
from phasemend.live.sources.ntrip import chunked, quoted
from phasemend.rtcm import Description

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 8 << 10
REQUEST_TIMEOUT_S = 10
MAX_BACKLOG_BYTES = 256 << 10  # per client, here and again in the kernel: minutes of a 1 Hz stream
ANY_LOOPBACK_PORT = Endpoint(LOOPBACK, 0)

_ORIGIN = re.compile(r"^[a-z]+://[^/]*", re.IGNORECASE)  # a client that is set up for a proxy names it


@dataclass(frozen=True, slots=True)
class Access:
    """A login, and shell patterns for the mountpoints that it may read."""

    user: str
    password: str = field(repr=False)
    mountpoints: tuple[str, ...] = ("*",)


@dataclass(slots=True)
class _Mount:
    record: bytes
    clients: set["_Client"] = field(default_factory=set)
    standby: bool = False
    sole_since: float = math.inf  # as of its last epoch; see `Origin.sole_since`


class Caster:
    """Use as an async context manager: `add` mountpoints, then `send` bytes to whoever is listening."""

    def __init__(
        self,
        endpoint: Endpoint = ANY_LOOPBACK_PORT,
        *,
        credentials: tuple[str, str] | None = None,
        logins: Iterable[Access] = (),
        max_clients: int = 1000,
        logged: bool = False,
    ) -> None:
        self.endpoint = endpoint  # with the real port, once entered
        self.tls: ssl.SSLContext | None = None
        self.max_clients, self.logged = max_clients, logged
        self.dropped_clients = self.refusals = 0
        self.starting = False
        """The mountpoints are not known yet."""
        self.absent = AbsentClients()
        self.mounts: dict[str, _Mount] = {}
        self.connections: set[_Client] = set()
        self.admit(*logins, *([Access(*credentials)] if credentials else ()))
        self._greetings: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._listener = listen(self.endpoint, "the NTRIP caster")
        self._listener.setblocking(False)
        self.endpoint = bound_to(self._listener)
        self._accepting = supervisor.keep_running("the caster port", self._accept)
        return self

    async def __aexit__(self, *_: object) -> None:
        await cancel([self._accepting, *self._greetings])
        self._listener.close()
        for client in list(self.connections):
            client.close()
        deadline = time.monotonic() + GOODBYE_S
        while any(client.reader for client in self.connections) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        for client in [client for client in self.connections if client.reader]:
            client.abort()
        await asyncio.sleep(0)  # let the transports close

    async def _accept(self) -> None:
        """By hand, because the loop's own server neither counts nor reports a TLS handshake that fails."""
        while True:
            try:
                sock, address = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError as error:
                log.warning("the caster cannot accept a client: %s", explain(error))
                await asyncio.sleep(0.1)
                continue
            peer = Endpoint(*address[:2])
            if self.tls and len(self._greetings) >= self.max_clients:
                self.refuse(peer, "too many handshakes are open")
                sock.close()
            else:
                self._greetings.add(task := supervisor.start("greeting a client", self._greet(sock, peer)))
                task.add_done_callback(self._greetings.discard)

    async def _greet(self, sock: socket.socket, peer: Endpoint) -> None:
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_BACKLOG_BYTES // 2)  # Linux doubles it
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self.new_client(peer),
                sock,
                ssl=self.tls,
                ssl_handshake_timeout=REQUEST_TIMEOUT_S if self.tls else None,
            )
        except OSError as error:
            sock.close()
            if not isinstance(error, ConnectionResetError):  # as a port probe ends
                self.refuse(peer, f"no TLS handshake ({getattr(error, 'reason', None) or explain(error)})")

    def new_client(self, peer: Endpoint) -> asyncio.Protocol:
        return _Client(self, peer)

    def url(self, mountpoint: str = "") -> str:
        return f"{'ntrips' if self.tls else 'ntrip'}://{self.endpoint}/{mountpoint}"

    def add(self, mountpoint: str) -> None:
        if mountpoint not in self.mounts:
            self.mounts[mountpoint] = _Mount(b"")
            self.describe(mountpoint, Description(), 0)

    def describe(self, mountpoint: str, told: Description, bits_per_s: int) -> None:
        """Say in the source table what a mountpoint carries."""
        if mount := self.mounts.get(mountpoint):
            mount.record = record(mountpoint, told, bits_per_s, protected=bool(self._logins))

    def remove(self, mountpoint: str) -> None:
        for client in list(self.mounts.pop(mountpoint).clients):
            client.close()

    def stand_by(self, mountpoint: str, standby: bool) -> None:
        """While another copy serves a mountpoint, its clients are turned away, so that they move on."""
        if mount := self.mounts.get(mountpoint):
            mount.standby = standby
            for client in list(mount.clients) if standby else ():
                client.abort()

    def listeners(self, mountpoint: str) -> int:
        return len(self.mounts[mountpoint].clients)

    def send(self, mountpoint: str, data: bytes, arcs: Arcs | None = None, sole_since: float = 0.0) -> None:
        """Never waits: a client that falls behind is dropped. With `arcs`, each gets the flags it missed."""
        if mount := self.mounts.get(mountpoint):
            mount.sole_since = sole_since
            for client in tuple(mount.clients) if data else ():
                client.send(data, arcs, sole_since)

    def source_table(self) -> bytes:
        records = (mount.record for _, mount in sorted(self.mounts.items()) if not mount.standby)
        return b"".join(records) + b"ENDSOURCETABLE\r\n"

    def admit(self, *logins: Access) -> None:
        """Only these from now on; with none, everyone."""
        self._logins = [
            (b64encode(f"{login.user}:{login.password}".encode(errors="surrogateescape")), login)
            for login in logins
        ]

    def logins_for(self, authorization: str) -> list[Access]:
        """Those that an Authorization header proves. Without any logins, everyone has one."""
        if not self._logins:
            return [Access("anonymous", "")]
        scheme, _, token = authorization.partition(" ")
        given = token.strip().encode("latin-1") if scheme.lower() == "basic" else b""
        return [login for expected, login in self._logins if compare_digest(given, expected)]

    def refuse(self, peer: Endpoint, why: str) -> None:
        """Count and log. Without the port, a client that keeps trying makes one line."""
        self.refusals += 1
        if self.logged:
            log.warning("the caster refused %s: %s", peer.host, why)


class _Client(asyncio.Protocol):
    def __init__(self, caster: Caster, peer: Endpoint) -> None:
        self._caster, self._peer = caster, peer
        self._request: bytes | None = b""  # None once answered; what follows is GGA, of no use here
        self._version = 1
        self._mount: _Mount | None = None
        self._who = ""
        self._sent_bytes = self._backlog_bytes = 0
        self._identity: Identity
        self.reader: Reader | None = None  # from its first epoch on
        self._closing = self._aborted = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(REQUEST_TIMEOUT_S, self._transport.abort)
        if len(self._caster.connections) >= self._caster.max_clients:
            self._refuse("503 Service Unavailable", f"max_clients is {self._caster.max_clients}")
        else:
            self._caster.connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._caster.connections.discard(self)
        if self.reader:
            unsent_bytes = self._backlog_bytes + MAX_BACKLOG_BYTES
            backed_up = self._backlog_bytes > 0
            ending = ending_of(exc, we_ended=self._closing, aborted=self._aborted, backed_up=backed_up)
            self.reader.leave(time.monotonic(), self._sent_bytes, unsent_bytes, ending)
            self._caster.absent.add(self._identity, self.reader)
        if self._mount:
            self._mount.clients.discard(self)
            self._log(f"left after {self._sent_bytes:,} bytes")

    def _log(self, what: str) -> None:
        if self._caster.logged:
            log.info("caster client %s %s", self._who, what, extra={"always": True})

    def data_received(self, data: bytes) -> None:
        if self._request is None:
            return
        self._request += data
        head, ended, _ = self._request.replace(b"\r\n", b"\n").partition(b"\n\n")
        if self._request.startswith(b"\x16\x03"):
            self._refuse("400 Bad Request", "it speaks TLS, and the port has no cert_file")
        elif len(head) > MAX_REQUEST_BYTES:
            self._refuse("431 Request Header Fields Too Large", "its request is too long")
        elif ended:
            self._serve(*head.decode("latin-1").split("\n"))

    def _serve(self, request_line: str, *lines: str) -> None:
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        self._version = 2 if "ntrip/2" in headers.get("ntrip-version", "").lower() else 1
        method, target, *_ = [*request_line.split(), "", ""]
        name = unquote(_ORIGIN.sub("", target).partition("?")[0].strip("/"))
        mount = self._caster.mounts.get(name)
        if method != "GET":  # the line is not logged: that of SOURCE holds a password
            self._refuse("405 Method Not Allowed", "only GET is served", "Allow: GET")
        elif self._caster.starting:
            self._refuse("503 Service Unavailable", "the service is starting", "Retry-After: 5")
        elif mount is None:
            self._list(name)
        elif not (logins := self._caster.logins_for(headers.get("authorization", ""))):
            why = f"{'a wrong' if 'authorization' in headers else 'no'} login for {name}"
            self._refuse("401 Unauthorized", why, 'WWW-Authenticate: Basic realm="phasemend"')
        elif not any(fnmatchcase(name, pattern) for login in logins for pattern in login.mountpoints):
            self._refuse("403 Forbidden", f"{logins[0].user} may not read {name}")
        elif mount.standby:
            self._refuse("503 Service Unavailable", f"this copy stands by for {name}")
        else:
            self._timer.cancel()
            self._identity = (name, self._peer.host, logins[0].user, headers.get("user-agent", "")[:200])
            self._request, self._mount, self._who = None, mount, f"{logins[0].user} at {self._peer} on {name}"
            mount.clients.add(self)
            self._log(f"connected by NTRIP {self._version}")
            stream = ("Content-Type: gnss/data", "Cache-Control: no-store", "Transfer-Encoding: chunked")
            self._transport.write(
                self._head("200 OK", *stream) if self._version == 2 else b"ICY 200 OK\r\n\r\n"
            )

    def _list(self, asked_for: str) -> None:
        """NTRIP 1 answers an unknown mountpoint with the table too."""
        if asked_for:
            self._caster.refuse(self._peer, f"there is no mountpoint {quoted(asked_for.rpartition('@')[2])}")
        if asked_for and self._version == 2:
            self._answer("404 Not Found")
        else:
            kind = "gnss/sourcetable" if self._version == 2 else "text/plain"
            self._answer("200 OK", f"Content-Type: {kind}", body=self._caster.source_table())

    def _refuse(self, status: str, why: str, *headers: str) -> None:
        self._caster.refuse(self._peer, why)
        self._answer(status, *headers)

    def _head(self, status: str, *headers: str) -> bytes:
        if self._version == 2:
            lines = [f"HTTP/1.1 {status}", "Ntrip-Version: Ntrip/2.0"]
        else:
            lines = [f"{'SOURCETABLE' if status == '200 OK' else 'HTTP/1.0'} {status}"]
        return "\r\n".join(
            [*lines, "Server: NTRIP phasemend", "Connection: close", *headers, "", ""]
        ).encode()

    def _answer(self, status: str, *headers: str, body: bytes = b"") -> None:
        self._request = None
        self._transport.write(self._head(status, *headers, f"Content-Length: {len(body)}") + body)
        self._transport.close()

    def send(self, data: bytes, arcs: Arcs | None, sole_since: float) -> None:
        if self._closing or self._transport.is_closing():
            return
        self._backlog_bytes = self._transport.get_write_buffer_size()
        if self._backlog_bytes > MAX_BACKLOG_BYTES:
            self._caster.dropped_clients += 1
            log.warning("dropped the slow caster client %s", self._who)
            self.abort()
            return
        self._sent_bytes += len(data)
        if arcs:
            self.reader = self.reader or self._caster.absent.take(self._identity, sole_since)
            if missed := self.reader.missed(arcs, self._sent_bytes):
                data = flag_rtcm(data, missed, arcs)
        self._transport.write(chunked(data) if self._version == 2 else data)

    def close(self) -> None:
        """End the stream. A client that answers by closing has read all of it."""
        if self._closing or self._transport.is_closing():
            return
        self._closing = True
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(REQUEST_TIMEOUT_S, self.abort)
        in_chunks = self._mount is not None and self._version == 2
        end_stream(self._transport, in_chunks=in_chunks, await_answer=self.reader is not None)

    def abort(self) -> None:
        self._aborted = True
        self._transport.abort()
