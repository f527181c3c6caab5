"""A caster's list of mountpoints: fetching it, reading it and choosing from it."""

import asyncio
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from phasemend.errors import PhasemendError
from phasemend.live.config.address import explain
from phasemend.live.config.keys import SourceTable
from phasemend.live.sources.dial import dial, relay_for
from phasemend.live.sources.ntrip import Reply, StreamError, request

MAX_TABLE_BYTES = 8 << 20  # some 40,000 mountpoints
TABLE_TIMEOUTS = 6  # the whole table may take this many reply timeouts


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


def parse_table(body: bytes) -> list[Mountpoint]:
    size = len(Mountpoint._fields)
    records = (
        line.decode(errors="replace").split(";")[1:] for line in body.splitlines() if line[:4] == b"STR;"
    )
    table = (Mountpoint(*(text.strip() for text in (record + [""] * size)[:size])) for record in records)
    return [mountpoint for mountpoint in table if mountpoint.name]


def matching(
    table: Iterable[Mountpoint], match: Iterable[str], exclude: Iterable[str] = ()
) -> list[Mountpoint]:
    return [
        mountpoint
        for mountpoint in table
        if any(fnmatchcase(mountpoint.name, pattern) for pattern in match)
        and not any(fnmatchcase(mountpoint.name, pattern) for pattern in exclude)
    ]


async def fetch_table(config: SourceTable) -> list[Mountpoint]:
    """The whole table, or an error: taking half of one would drop the other half's stations."""
    url = config.table_url
    reader = asyncio.StreamReader()
    try:
        transport = await dial(url, config, asyncio.StreamReaderProtocol(reader))
        try:
            transport.write(
                request(url, config.credentials(url), config.ntrip_version, relay=relay_for(url, config))
            )
            async with asyncio.timeout(TABLE_TIMEOUTS * config.reply_timeout_s):
                return parse_table(await _read_body(reader, config.reply_timeout_s))
        finally:
            transport.abort()
    except (StreamError, OSError) as error:
        raise PhasemendError(f"no source table from {url}: {explain(error)}") from None


async def _read_body(reader: asyncio.StreamReader, timeout_s: float) -> bytes:
    reply, body = Reply(want_table=True), bytearray()
    end = b"ENDSOURCETABLE"
    while not reply.ended:
        async with asyncio.timeout(timeout_s):  # in Python 3.11, wait_for can swallow the caller's deadline
            data = await reader.read(1 << 16)
        if not data:
            break
        searched = max(len(body) - len(end), 0)
        body += reply.feed(data)
        if body.startswith(end) or body.find(b"\n" + end, searched) >= 0:
            return bytes(body)
        if len(body) > MAX_TABLE_BYTES:
            raise StreamError(f"it exceeds {MAX_TABLE_BYTES >> 20} MiB")
    raise StreamError("the reply ended without ENDSOURCETABLE")
