"""The client's side of NTRIP 1 and 2, without sockets: requests, replies, chunks and the GGA sentence."""

import re
import time
from base64 import b64encode
from functools import reduce
from operator import xor
from urllib.parse import quote

from phasemend import secrecy
from phasemend.live.config.address import Endpoint, Url
from phasemend.live.sources.failures import (
    NotUnderstood,
    ProxyRefused,
    Refused,
    StreamError,
    Unavailable,
    WrongLogin,
)

MAX_HEADER_BYTES = 16 << 10
MAX_CHUNK_LINE_BYTES = 256
MAX_CHUNK_BYTES = 8 << 10  # that we send. Ginan refuses one of over 10,000

_STATUS = re.compile(rb"HTTP/[0-9](?:\.[0-9])? +([0-9]{3})(?: (.*))?")
_CHUNK_SIZE = re.compile(rb"[ \t]*([0-9A-Fa-f]{1,8})[ \t]*(?:;.*)?")
_AGENT = "NTRIP phasemend"
_CASTER = "the caster"
_ICY = b"ICY 200 OK"
_TABLE_LINES = (b"STR;", b"CAS;", b"NET;", b"ENDSOURCETABLE")
_NO_MOUNTPOINT = "the mountpoint is not available (unknown, or its station is offline)"
_LAST_CHUNK = "the caster ended the stream"
_BAD_LOGIN = "wrong or missing user or password"
_INTERIM = re.compile(rb"\AHTTP/1\.[01] 100.*?\n\r?\n", re.DOTALL)


def quoted(text: str) -> str:
    """A peer's words, fit for a message."""
    return ascii(secrecy.scrub(text)[:80])


def _login(header: str, credentials: tuple[str, str] | None) -> list[str]:
    if not credentials:
        return []
    return [f"{header}: Basic {b64encode(':'.join(credentials).encode(errors='surrogateescape')).decode()}"]


def _proxy_login(proxy: Url | None) -> list[str]:
    if not proxy or not proxy.user:
        return []
    secrecy.remember(proxy.user, proxy.password or "")
    return _login("Proxy-Authorization", (proxy.user, proxy.password or ""))


def _head(*lines: str) -> bytes:
    return "\r\n".join([*lines, "", ""]).encode(errors="surrogateescape")


def request(
    url: Url, credentials: tuple[str, str] | None, version: int, gga: bytes = b"", relay: Url | None = None
) -> bytes:
    """Casters select on these headers: some want an agent that starts with NTRIP, others the version.

    Some answer only once they have the `gga`. A `relay` is a proxy that is asked in the caster's place.
    """
    path = f"{f'http://{url.endpoint}' if relay else ''}/{quote(url.path, safe='/!$&()*+,;=:@')}"
    lines = [f"GET {path} HTTP/1.{version - 1}", f"Host: {url.endpoint}", f"User-Agent: {_AGENT}"]
    if version == 2:
        lines += ["Ntrip-Version: Ntrip/2.0", "Connection: close"]
        lines += [f"Ntrip-GGA: {gga.decode().strip()}"] if gga else []
    head = _head(*lines, *_login("Authorization", credentials), *_proxy_login(relay))
    return head + gga if version == 1 else head


def upload_request(url: Url, credentials: tuple[str, str] | None, version: int) -> bytes:
    """Version 1 has no user, and is worded as RTKLIB words it."""
    if version == 1:
        password = credentials[1] if credentials else ""
        return _head(f"SOURCE {password} {url.path}", f"Source-Agent: {_AGENT}", "STR: ")
    return _head(
        f"POST /{url.path} HTTP/1.1",
        f"Host: {url.endpoint}",
        "Ntrip-Version: Ntrip/2.0",
        f"User-Agent: {_AGENT}",
        *_login("Authorization", credentials),
        "Content-Type: gnss/data",
        "Connection: close",
        "Transfer-Encoding: chunked",
    )


def tunnel_request(target: Endpoint, proxy: Url) -> bytes:
    return _head(
        f"CONNECT {target} HTTP/1.1", f"Host: {target}", f"User-Agent: {_AGENT}", *_proxy_login(proxy)
    )


def chunked(data: bytes) -> bytes:
    """`data`, which is not empty, in HTTP chunks."""
    if len(data) <= MAX_CHUNK_BYTES:
        return b"%x\r\n%b\r\n" % (len(data), data)
    return b"".join(chunked(data[at : at + MAX_CHUNK_BYTES]) for at in range(0, len(data), MAX_CHUNK_BYTES))


def gga_sentence(position: tuple[float, float, float], unix_s: float) -> bytes:
    """The position report that virtual and nearest-station mountpoints wait for."""

    def angle(degrees: float, width: int, signs: str) -> str:
        whole, minutes = divmod(round(abs(degrees) * 60e5), 6_000_000)
        return f"{whole:0{width}}{minutes / 1e5:08.5f},{signs[degrees < 0]}"

    latitude_deg, longitude_deg, height_m = position
    body = (
        f"GPGGA,{time.strftime('%H%M%S', time.gmtime(unix_s))}.00,{angle(latitude_deg, 2, 'NS')},"
        f"{angle(longitude_deg, 3, 'EW')},1,12,1.0,{height_m:.3f},M,0.000,M,,"
    )
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


class Dechunker:
    """Removes HTTP chunk framing from bytes split anywhere."""

    __slots__ = ("_line", "_remaining", "ended")

    def __init__(self) -> None:
        self.ended: str | None = None  # why nothing more will come
        self._line = b""
        self._remaining = 0

    def feed(self, data: bytes) -> bytes:
        if not (self._remaining or self._line or self.ended):
            at = data.find(b"\n") + 1
            size = len(data) - at - 2
            if size > 0 and data[:at].lower() == b"%x\r\n" % size and data[-2:] == b"\r\n":  # one whole chunk
                return data[at:-2]
        parts, at = [], 0
        while at < len(data) and not self.ended:
            if self._remaining:
                part = data[at : at + self._remaining]
                parts.append(part)
                self._remaining -= len(part)
                at += len(part)
                continue
            end = data.find(b"\n", at)
            line = self._line + (data[at:] if end < 0 else data[at:end])
            if len(line) > MAX_CHUNK_LINE_BYTES:
                self.ended = "the caster sent a malformed chunk size"
            elif end < 0:
                self._line = line
                break
            else:
                self._line, at = b"", end + 1
                self._size(line.rstrip(b"\r"))
        return b"".join(parts)

    def _size(self, line: bytes) -> None:
        if match := _CHUNK_SIZE.fullmatch(line):
            self._remaining = int(match[1], 16)
            if not self._remaining:
                self.ended = _LAST_CHUNK
        elif line:  # an empty one closes the chunk before
            self.ended = "the caster sent a malformed chunk size"


class Reply:
    """Takes a caster's bytes, split anywhere, and returns the body. Raises `StreamError` otherwise."""

    def __init__(self, *, want_table: bool = False, relayed: bool = False) -> None:
        """A reply that is `relayed` may be the proxy's own."""
        self.accepted = False
        self._want_table, self._relayed = want_table, relayed
        self._pending = self._body_start = b""
        self._header_bytes = self._body_bytes = 0
        self._headers: dict[bytes, bytes] | None = None  # None until the status line has come
        self._dechunker: Dechunker | None = None

    @property
    def ended(self) -> str | None:
        return self._dechunker.ended if self._dechunker else None

    @property
    def complete(self) -> bool:
        """The body has reached the end that its `Content-Length` or its last chunk gives it."""
        if self._dechunker:
            return self.ended == _LAST_CHUNK
        length = (self._headers or {}).get(b"content-length", b"")
        return length.isdigit() and len(length) < 12 and self._body_bytes >= int(length)

    def feed(self, data: bytes) -> bytes:
        if not self.accepted:
            data = self._read_head(self._pending + data)
        if self._dechunker:
            data = self._dechunker.feed(data)
        else:
            self._body_bytes += len(data)
        if len(self._body_start) < 4:  # text/plain is used for tables and for streams
            self._body_start += data[: 4 - len(self._body_start)]
            if self._body_start in _TABLE_LINES:
                self._accept_table()
        return data

    def _read_head(self, data: bytes) -> bytes:
        self._pending = b""
        while not self.accepted:
            if self._headers is None and data.startswith(_ICY):
                # Data, an empty line or headers may follow. The frame scanner skips text, so wait for none.
                self.accepted = True
                return data[len(_ICY) :]
            if self._headers is None and data.startswith(b"\xd3"):
                raise Refused("this port sends RTCM without an NTRIP reply; use tcp://")
            line, newline, rest = data.partition(b"\n")
            if self._header_bytes + len(line) > MAX_HEADER_BYTES:
                raise StreamError(f"the reply's headers exceed {MAX_HEADER_BYTES >> 10} KiB")
            if not newline:
                self._pending = data
                return b""
            self._header_bytes += len(line) + 1
            if self._headers is not None and line.startswith(_TABLE_LINES):  # no empty line came before it
                self._accept_table()
                return data
            self._read_line(line.strip())
            data = rest
        return data

    def _read_line(self, line: bytes) -> None:
        if self._headers is None:
            if line:
                self._read_status(line)
        elif line:
            name, _, value = line.lower().partition(b":")
            self._headers[name.strip()] = value.strip()
        else:
            if self._headers.get(b"content-type", b"").startswith((b"gnss/sourcetable", b"text/html")):
                self._accept_table()
            if b"chunked" in self._headers.get(b"transfer-encoding", b""):
                self._dechunker = Dechunker()
            self.accepted = True

    def _accept_table(self) -> None:
        if not self._want_table:
            raise Unavailable(_NO_MOUNTPOINT)
        self.accepted = True

    def _read_status(self, line: bytes) -> None:
        shown, code = quoted(line.decode("latin-1")), _code(line)
        if line.startswith(b"SOURCETABLE 200"):
            if not self._want_table:
                raise Unavailable(_NO_MOUNTPOINT)
            self._headers = {}
        elif code == 200:
            self._headers = {}
        elif code is None and b"bad password" in line.lower():
            raise WrongLogin(f"{_BAD_LOGIN} ({shown})")
        elif code == 404:
            raise Unavailable(
                f"{'there is no source table' if self._want_table else _NO_MOUNTPOINT} ({shown})"
            )
        elif code is None:
            raise Refused(f"the reply is not NTRIP ({shown})")
        else:
            raise _http_error(code, shown, "the proxy or the caster" if self._relayed else _CASTER)


def _code(status_line: bytes) -> int | None:
    match = _STATUS.fullmatch(status_line)
    return int(match[1]) if match else None


def _http_error(code: int, shown: str, peer: str = _CASTER) -> StreamError:
    if code == 401:
        return WrongLogin(f"{_BAD_LOGIN} ({shown})")
    if code == 407:
        return ProxyRefused(f"wrong or missing login for the proxy ({shown})")
    if code == 403 and peer == _CASTER:
        return Refused(f"access is forbidden to this user or address ({shown})")
    if code == 403:
        return ProxyRefused(f"{peer} forbids it; see the proxy's rules for this host and port ({shown})")
    return (StreamError if code >= 500 else Refused)(f"{peer} answered {shown}")


def check_tunnel(head: bytes) -> None:
    """Raise unless a proxy has granted `tunnel_request`."""
    line = head.partition(b"\n")[0].strip()
    shown, code = quoted(line.decode("latin-1")), _code(line) or 0
    if code == 403:
        raise ProxyRefused(f"it allows no tunnel to that host or port ({shown})")
    if code in (401, 407):
        raise ProxyRefused(f"wrong or missing login for the proxy ({shown})")
    if code // 100 != 2:
        raise (StreamError if code >= 500 else ProxyRefused)(f"it answered {shown}")


def upload_reply(head: bytes) -> bool | None:
    """Whether a caster that answers so takes chunks, or None until that is known. Raises if it refuses."""
    if len(head) > MAX_HEADER_BYTES:
        raise StreamError(f"the reply's headers exceed {MAX_HEADER_BYTES >> 10} KiB")
    line, newline, _ = _INTERIM.sub(b"", head).lstrip().partition(b"\n")
    if line.startswith(_ICY) or line.strip() == b"OK":
        return False
    if not newline or (code := _code(line.strip())) == 100:
        return None
    if code == 200:
        return True
    shown = quoted(line.strip().decode("latin-1"))
    if code == 409 or re.search(rb"(?i)taken|already|in use", line):  # perhaps by our own last connection
        raise StreamError(f"the mountpoint is in use, or unknown ({shown})")
    if code == 404:
        raise Refused(f"the caster has no such mountpoint ({shown})")
    if code is None and b"password" in line.lower():
        raise NotUnderstood(f"{_BAD_LOGIN} ({shown})")  # which is also what NTRIP 1 says to a POST
    if code in (None, 400, 405, 501, 505) or (code == 401 and line.startswith(b"HTTP/1.0")):
        raise NotUnderstood(f"{_BAD_LOGIN if code == 401 else 'the caster takes no such upload'} ({shown})")
    raise _http_error(code or 0, shown)
