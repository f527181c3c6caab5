"""An NTRIP caster, versions 1 and 2, for software that does not speak MQTT."""

import asyncio
import logging
import math
import socket
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from hmac import compare_digest
from typing import Annotated, Any, Self, cast
from urllib.parse import unquote

from pydantic import Field, model_validator

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import FLATTENING
from phasemend.live.config.address import LOOPBACK, Endpoint, bound_to, listen
from phasemend.live.config.keys import StationConfig
from phasemend.live.config.table import Listen, Login
from phasemend.live.sinks.base import Figure, Flag, Hub, Origin, Outlet, Sink

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 8 << 10
REQUEST_TIMEOUT_S = 10
MAX_BACKLOG_BYTES = 256 << 10  # per client, here and again in the kernel: minutes of a 1 Hz stream
_ANY_LOOPBACK_PORT = Endpoint(LOOPBACK, 0)


class CasterConfig(Login):
    listen: Listen | None = None
    max_clients: Annotated[int, Field(ge=1)] = 1000

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if (self.user is None) != (self.password is None):
            raise ValueError("user and password go together")
        return self


@dataclass(slots=True)
class _Mount:
    latitude_deg: float = 0.0
    longitude_deg: float = 0.0
    clients: set["_Client"] = field(default_factory=set)


class Caster:
    """Use as an async context manager: `add` mountpoints, then `send` bytes to whoever is listening."""

    def __init__(
        self,
        endpoint: Endpoint = _ANY_LOOPBACK_PORT,
        *,
        credentials: tuple[str, str] | None = None,
        max_clients: int = 1000,
    ) -> None:
        self.endpoint = endpoint  # with the real port, once entered
        self.credentials = credentials
        self.max_clients = max_clients
        self.dropped_clients = 0
        self.mounts: dict[str, _Mount] = {}
        self.connections: set[_Client] = set()

    async def __aenter__(self) -> Self:
        listener = listen(self.endpoint, "the NTRIP caster")
        self.endpoint = bound_to(listener)
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: _Client(self), sock=listener, backlog=4096)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for client in list(self.connections):
            client.close()
        await asyncio.sleep(0)  # let the transports close

    def url(self, mountpoint: str = "") -> str:
        return f"ntrip://{self.endpoint}/{mountpoint}"

    def add(self, mountpoint: str) -> None:
        self.mounts.setdefault(mountpoint, _Mount())

    def place(self, mountpoint: str, latitude_deg: float, longitude_deg: float) -> None:
        """Say in the source table where a mountpoint is."""
        if mount := self.mounts.get(mountpoint):
            mount.latitude_deg, mount.longitude_deg = latitude_deg, longitude_deg

    def remove(self, mountpoint: str) -> None:
        for client in list(self.mounts.pop(mountpoint).clients):
            client.close()

    def listeners(self, mountpoint: str) -> int:
        return len(self.mounts[mountpoint].clients)

    def send(self, mountpoint: str, data: bytes) -> None:
        """Never waits. A client that falls behind is dropped: skipping bytes could hide a flag from it."""
        mount = self.mounts.get(mountpoint)
        if mount and data:
            for client in tuple(mount.clients):
                client.send(data)

    def source_table(self) -> bytes:
        access = "B" if self.credentials else "N"
        records = [
            f"STR;{name};{name};RTCM 3.3;;2;GNSS;phasemend;;{mount.latitude_deg:.2f};"
            f"{mount.longitude_deg:.2f};0;0;phasemend;none;{access};N;0;\r\n"
            for name, mount in sorted(self.mounts.items())
        ]
        return "".join([*records, "ENDSOURCETABLE\r\n"]).encode()

    def admits(self, authorization: str) -> bool:
        if not self.credentials:
            return True
        scheme, _, token = authorization.partition(" ")
        expected = b64encode(":".join(self.credentials).encode(errors="surrogateescape"))
        return scheme.lower() == "basic" and compare_digest(token.strip().encode("latin-1"), expected)


class _Client(asyncio.Protocol):
    def __init__(self, caster: Caster) -> None:
        self._caster = caster
        self._request: bytes | None = b""  # None once answered; what follows is GGA, of no use here
        self._version = 1
        self._mount: _Mount | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(REQUEST_TIMEOUT_S, self._transport.abort)
        if len(self._caster.connections) >= self._caster.max_clients:
            log.warning("the caster is turning clients away: max_clients is %d", self._caster.max_clients)
            self._answer("503 Service Unavailable")
            return
        self._caster.connections.add(self)
        sock = transport.get_extra_info("socket")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_BACKLOG_BYTES // 2)  # Linux doubles it
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._caster.connections.discard(self)
        if self._mount:
            self._mount.clients.discard(self)

    def data_received(self, data: bytes) -> None:
        if self._request is None:
            return
        self._request += data
        head, ended, _ = self._request.replace(b"\r\n", b"\n").partition(b"\n\n")
        if len(head) > MAX_REQUEST_BYTES:
            self._answer("431 Request Header Fields Too Large")
        elif ended:
            self._serve(*head.decode("latin-1").split("\n"))

    def _serve(self, request_line: str, *lines: str) -> None:
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        self._version = 2 if "ntrip/2" in headers.get("ntrip-version", "").lower() else 1
        method, target, *_ = [*request_line.split(), "", ""]
        name = unquote(target.partition("?")[0].strip("/"))
        mount = self._caster.mounts.get(name)
        if method != "GET":
            self._answer("405 Method Not Allowed", "Allow: GET")
        elif mount is None and name and self._version == 2:
            self._answer("404 Not Found")
        elif mount is None:
            kind = "gnss/sourcetable" if self._version == 2 else "text/plain"
            self._answer("200 OK", f"Content-Type: {kind}", body=self._caster.source_table())
        elif not self._caster.admits(headers.get("authorization", "")):
            self._answer("401 Unauthorized", 'WWW-Authenticate: Basic realm="phasemend"')
        else:
            self._timer.cancel()
            self._request, self._mount = None, mount
            mount.clients.add(self)
            stream = ("Content-Type: gnss/data", "Cache-Control: no-store", "Transfer-Encoding: chunked")
            self._transport.write(
                self._head("200 OK", *stream) if self._version == 2 else b"ICY 200 OK\r\n\r\n"
            )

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

    def send(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > MAX_BACKLOG_BYTES:
            self._caster.dropped_clients += 1
            log.warning(
                "dropped a slow caster client at %s", (self._transport.get_extra_info("peername") or "?")[0]
            )
            self._transport.abort()
        else:
            self._transport.write(b"%x\r\n%b\r\n" % (len(data), data) if self._version == 2 else data)

    def close(self) -> None:
        if self._mount and self._version == 2 and not self._transport.is_closing():
            self._transport.write(b"0\r\n\r\n")
        if self._transport.get_write_buffer_size():
            self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(REQUEST_TIMEOUT_S, self._transport.abort)
        self._transport.close()


class CasterHub(Hub):
    """The port, which all workers share."""

    def __init__(self, options: CasterConfig) -> None:
        self._on = options.listen is not None
        self.caster = Caster(
            options.listen or _ANY_LOOPBACK_PORT,
            credentials=options.credentials(),
            max_clients=options.max_clients,
        )
        self.send, self.place = self.caster.send, self.caster.place

    async def __aenter__(self) -> Self:
        if self._on:
            await self.caster.__aenter__()
            log.info("NTRIP caster at %s", self.caster.url())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._on:
            await self.caster.__aexit__()

    def assign(self, stations: Sequence[StationConfig]) -> None:
        names = {station.name for station in stations} if self._on else set()
        for name in self.caster.mounts.keys() - names:
            self.caster.remove(name)
        for name in names:
            self.caster.add(name)

    def figures(self) -> Iterable[Figure]:
        caster = self.caster
        yield Figure("caster_clients", "Connections to the caster port", len(caster.connections))
        yield Figure("caster_dropped_clients_total", "Clients that read too slowly", caster.dropped_clients)


class _Mountpoint(Outlet):
    def __init__(self, name: str, hub: CasterHub) -> None:
        self._name, self._hub = name, hub

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        self._hub.send(self._name, epoch.rtcm)

    def report(self, status: Mapping[str, Any]) -> None:
        if status["position_m"]:
            x, y, z = status["position_m"]
            latitude = math.atan2(z, math.hypot(x, y) * (1 - FLATTENING) ** 2)  # exact on the ellipsoid
            self._hub.place(self._name, math.degrees(latitude), math.degrees(math.atan2(y, x)))


class CasterSink(Sink[CasterConfig]):
    key, table, shorthand = "caster", CasterConfig, "listen"
    flags = (Flag("--caster", "listen", "HOST:PORT", "also serve the cleaned streams by NTRIP"),)

    @classmethod
    def describe(cls, options: CasterConfig) -> Iterable[str]:
        if options.listen:
            yield f"{options.listen}, {'with' if options.user else 'without'} a password"

    @classmethod
    def make_hub(cls, options: CasterConfig) -> Hub:
        return CasterHub(options)

    def open(self, origin: Origin) -> Outlet | None:
        return _Mountpoint(origin.name, self.hub) if self.options.listen else None


SINK = CasterSink
