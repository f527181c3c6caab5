"""The client's side of NTRIP 1 and 2, without sockets: the request, the reply and the GGA sentence."""

import re
import time
from base64 import b64encode
from functools import reduce
from operator import xor
from urllib.parse import quote

from phasemend.errors import PhasemendError
from phasemend.live.config.address import Url

MAX_HEADER_BYTES = 16 << 10
MAX_CHUNK_LINE_BYTES = 256

_STATUS = re.compile(rb"HTTP/[0-9](?:\.[0-9])? +([0-9]{3})(?: (.*))?")
_CHUNK_SIZE = re.compile(rb"[ \t]*([0-9A-Fa-f]{1,8})[ \t]*(?:;.*)?")
_ICY = b"ICY 200 OK"
_TABLE_LINES = (b"STR;", b"CAS;", b"NET;", b"ENDSOURCETABLE")
_NO_MOUNTPOINT = "the mountpoint is not available (unknown, or its station is offline)"
_BAD_LOGIN = "wrong or missing user or password"


class StreamError(PhasemendError):
    """The connection is of no more use."""


class Refused(StreamError):
    """The caster understood and said no. Asking again soon would only earn a ban."""


def request(url: Url, credentials: tuple[str, str] | None, version: int) -> bytes:
    """Casters select on these headers: some want an agent that starts with NTRIP, others the version."""
    lines = [
        f"GET /{quote(url.path, safe='/!$&()*+,;=:@')} HTTP/1.{version - 1}",
        f"Host: {url.endpoint}",
        "User-Agent: NTRIP phasemend",
    ]
    if version == 2:
        lines += ["Ntrip-Version: Ntrip/2.0", "Connection: close"]
    if credentials:
        token = b64encode(":".join(credentials).encode(errors="surrogateescape")).decode()
        lines.append(f"Authorization: Basic {token}")
    return "\r\n".join([*lines, "", ""]).encode()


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

    def __init__(self) -> None:
        self.ended: str | None = None  # why nothing more will come
        self._line = b""
        self._remaining = 0

    def feed(self, data: bytes) -> bytes:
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
                self.ended = "the caster ended the stream"
        elif line:  # an empty one closes the chunk before
            self.ended = "the caster sent a malformed chunk size"


class Reply:
    """Takes a caster's bytes, split anywhere, and returns the body. Raises `StreamError` otherwise."""

    def __init__(self, *, want_table: bool = False) -> None:
        self.accepted = False
        self._want_table = want_table
        self._pending = self._body_start = b""
        self._header_bytes = 0
        self._headers: dict[bytes, bytes] | None = None  # None until the status line has come
        self._dechunker: Dechunker | None = None

    @property
    def ended(self) -> str | None:
        return self._dechunker.ended if self._dechunker else None

    def feed(self, data: bytes) -> bytes:
        if not self.accepted:
            data = self._read_head(self._pending + data)
        if self._dechunker:
            data = self._dechunker.feed(data)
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
            raise Refused(_NO_MOUNTPOINT)
        self.accepted = True

    def _read_status(self, line: bytes) -> None:
        shown = ascii(line[:80].decode("latin-1"))
        match = _STATUS.fullmatch(line)
        code = int(match[1]) if match else None
        if line.startswith(b"SOURCETABLE 200"):
            self._accept_table()
        elif code == 200:
            self._headers = {}
        elif code == 401 or (code is None and b"bad password" in line.lower()):
            raise Refused(f"{_BAD_LOGIN} ({shown})")
        elif code == 403:
            raise Refused(f"access is forbidden to this user or address ({shown})")
        elif code == 404:
            raise Refused(f"{'there is no source table' if self._want_table else _NO_MOUNTPOINT} ({shown})")
        elif code is None:
            raise Refused(f"the reply is not NTRIP ({shown})")
        else:
            raise (StreamError if code >= 500 else Refused)(f"the caster answered {shown}")
