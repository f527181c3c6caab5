"""A journal: what has come for one station and period, as checked records that a crash can only cut short."""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

SUFFIX = ".journal1"  # the format's number

_HEAD = struct.Struct("<BqI")  # kind, time, length
_CRC_BYTES = 4


class Kind(IntEnum):
    OPENING = 0  # JSON: the station, its period and how it is cleaned. The time is the period's start
    EPOCH = 1  # `ROW`s
    THINNED = 2  # the flagged `ROW`s of an epoch that the sampling leaves out
    GAP = 3  # something was lost here, and perhaps a flag with it
    SITE = 4  # JSON of a `Site`
    NEW_SITE = 5
    RAW = 6  # bytes as they came
    FRESH = 7  # a run that knows nothing of the arcs before it, and so does not flag all that have restarted


class Entry(NamedTuple):
    kind: int
    time_ns: int = 0
    data: bytes = b""

    def packed(self) -> bytes:
        body = _HEAD.pack(self.kind, self.time_ns, len(self.data)) + self.data
        return body + zlib.crc32(body).to_bytes(_CRC_BYTES)


def read_entries(path: Path) -> Iterator[Entry]:
    """A damaged or unfinished entry ends the journal as a gap."""
    data, at = path.read_bytes(), 0
    while at + _HEAD.size <= len(data):
        kind, time_ns, size = _HEAD.unpack_from(data, at)
        end = at + _HEAD.size + size
        if data[end : end + _CRC_BYTES] != zlib.crc32(data[at:end]).to_bytes(_CRC_BYTES):
            break
        yield Entry(kind, time_ns, data[at + _HEAD.size : end])
        at = end + _CRC_BYTES
    if at < len(data):
        yield Entry(Kind.GAP)


def journals(folder: Path) -> list[Path]:
    """Oldest first. A name is a serial number, and a token that no other journal has had."""
    return sorted(folder.glob(f"*{SUFFIX}"))


def serial_of(path: Path) -> int:
    return int(path.name.partition("-")[0])
