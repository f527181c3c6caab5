"""A caster's list of mountpoints: fetching it, reading it and choosing from it."""

import asyncio
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

from phasemend.live.config.address import Url, explain
from phasemend.live.config.connection import ConnectionOptions
from phasemend.live.process.turns import in_turns
from phasemend.live.sources.dial import open_connection
from phasemend.live.sources.failures import StreamError
from phasemend.live.sources.ntrip import Reply, request
from phasemend.live.sources.routes import Route, Routes

MAX_TABLE_BYTES = 8 << 20  # some 40,000 mountpoints
TABLE_TIMEOUTS = 6  # the whole table may take this many reply timeouts
LINGER_S = 1  # for more of a table that has reached its `Content-Length`, which some casters get wrong

_STREAM_LINE = re.compile(rb"(?<![^\r\n])STR;([^\r\n]*)")
_ANY_RECORD = re.compile(rb"^(?:STR|CAS|NET);", re.MULTILINE)


class Mountpoint(NamedTuple):
    """The first fields of an STR record, as text."""

    name: str
    identifier: str
    format: str
    messages: str
    carrier: str
    systems: str
    network: str
    country: str
    latitude: str
    longitude: str

    @property
    def may_be_rtcm3(self) -> bool:
        return not self.format or bool(re.match(r"RTCM[ _v-]*(3|$)", self.format, re.IGNORECASE))


def _records(body: bytes) -> Iterator[Mountpoint]:
    size = len(Mountpoint._fields)
    for line in _STREAM_LINE.finditer(body):
        fields = line[1].decode(errors="replace").split(";") + [""] * size
        if (mountpoint := Mountpoint(*(text.strip() for text in fields[:size]))).name:
            yield mountpoint


def matches(name: str, match: Iterable[str], exclude: Iterable[str] = ()) -> bool:
    """By shell patterns."""
    return any(fnmatchcase(name, p) for p in match) and not any(fnmatchcase(name, p) for p in exclude)


async def fetch_table(url: Url, options: ConnectionOptions, routes: Routes | None = None) -> list[Mountpoint]:
    """The whole table, or an error: taking half of one would drop the other half's stations."""
    try:
        body = await (routes or Routes(url, options)).connect(partial(_download, url, options))
    except StreamError as error:
        raise type(error)(f"no source table from {url}: {error}") from None
    return [mountpoint async for mountpoint in in_turns(_records(body))]


async def _download(url: Url, options: ConnectionOptions, route: Route) -> bytes:
    reader, reply = asyncio.StreamReader(), Reply(want_table=True, relayed=bool(route.relay))
    transport = await open_connection(url, route, options, asyncio.StreamReaderProtocol(reader))
    try:
        transport.write(request(url, options.credentials(url), options.ntrip_version, relay=route.relay))
        async with asyncio.timeout(TABLE_TIMEOUTS * options.reply_timeout_s):
            return await _read_body(reader, reply, options.reply_timeout_s)
    except OSError as error:
        raise StreamError(explain(error)) from None
    finally:
        transport.abort()


async def _read_body(reader: asyncio.StreamReader, reply: Reply, timeout_s: float) -> bytes:
    body, end = bytearray(), b"ENDSOURCETABLE"
    while not reply.ended:
        try:
            async with asyncio.timeout(min(LINGER_S, timeout_s) if reply.complete else timeout_s):
                data = await reader.read(1 << 16)
        except OSError:
            if not reply.complete:
                raise
            break
        if not data:
            break
        searched = max(len(body) - len(end), 0)
        body += reply.feed(data)
        if body.startswith(end) or body.find(b"\n" + end, searched) >= 0:
            return bytes(body)
        if len(body) > MAX_TABLE_BYTES:
            raise StreamError(f"it exceeds {MAX_TABLE_BYTES >> 20} MiB")
    if not reply.complete:
        raise StreamError("the reply ended without ENDSOURCETABLE")
    if not _ANY_RECORD.search(body):
        raise StreamError("the reply is not a source table")
    return bytes(body)
