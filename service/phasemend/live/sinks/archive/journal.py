"""A journal: what one writer has received for one station and period, as entries with checksums."""

import json
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from isal.isal_zlib import crc32

from phasemend.rinex.site import Site

SUFFIX = ".journal2"  # the format's number
PUBLISHED_JOURNAL = f"0{SUFFIX}"  # holds what was read back from the period's published files
MIGRATED_PREFIX = "00-"  # of those that hold what format 1 left unfinished

_HEAD = struct.Struct("<BqI")  # kind, time, length
_CRC_BYTES = 4
_FIRST_SERIAL = 1_000_000  # so that names sort as numbers do
_MAX_ENTRY_BYTES = 16 << 20
READ_BYTES = 128 << 10  # at a time


class EntryKind(IntEnum):
    EPOCH = 1  # `ROW`s
    DESCRIPTION = 4  # JSON: `site`, `interval_s` and `profile`, from here on
    NEW_SITE = 5
    RAW = 6  # bytes as they came
    EPHEMERIS = 8  # an RTCM frame
    NAVIGATION_RECORD = 9  # RINEX text
    DAMAGED = 255  # never written: stands for an entry that fails its checksum


SITE_KINDS = (EntryKind.DESCRIPTION, EntryKind.NEW_SITE)


class Entry(NamedTuple):
    kind: int
    time_ns: int = 0
    data: bytes = b""


def packed(entries: Iterable[tuple[int, int, bytes]]) -> Iterator[bytes]:
    """The pieces of a journal that holds these."""
    for kind, time_ns, data in entries:
        yield (head := _HEAD.pack(kind, time_ns, len(data)))
        yield data
        yield _checksum(head, data)


def _checksum(head: bytes, data: bytes) -> bytes:
    return int.to_bytes(crc32(data, crc32(head)), _CRC_BYTES)


def description_entry(site: Site, interval_s: float | None, profile: str) -> Entry:
    described = {"site": site._asdict(), "interval_s": interval_s, "profile": profile}
    return Entry(EntryKind.DESCRIPTION, 0, json.dumps(described).encode())


def read_entries(path: Path) -> Iterator[tuple[int, Entry]]:
    """Each entry, and the place of its data in the file. A run of damaged bytes comes as one `DAMAGED`."""
    with path.open("rb", READ_BYTES) as file:
        at, intact = 0, True
        while head := file.read(_HEAD.size):
            kind, time_ns, size = _HEAD.unpack(head.ljust(_HEAD.size))
            data = file.read(min(size, _MAX_ENTRY_BYTES))
            was_intact = intact
            if intact := file.read(_CRC_BYTES) == _checksum(head, data):
                yield at + _HEAD.size, Entry(kind, time_ns, data)
            elif was_intact:
                yield at, Entry(EntryKind.DAMAGED)
            at += _HEAD.size + len(data) + _CRC_BYTES


def append(path: Path, data: bytes) -> None:
    """All or nothing. Raises `FileNotFoundError` if the journal is not there, or was moved meanwhile."""
    file, done = os.open(path, os.O_WRONLY | os.O_APPEND), 0
    try:
        while done < len(data):
            done += os.write(file, data[done:])
    except OSError:
        with suppress(OSError):
            os.ftruncate(file, os.fstat(file).st_size - done)
        raise
    finally:
        os.close(file)
    path.stat()


def journals(period_folder: Path) -> list[Path]:
    """Oldest first."""
    return sorted(period_folder.glob(f"*{SUFFIX}"))


def next_journal(period_folder: Path) -> Path:
    """Its name is a serial number, and a token in case another writer takes the same number."""
    serial = max((int(path.stem.partition("-")[0]) for path in journals(period_folder)), default=0) + 1
    return period_folder / f"{max(serial, _FIRST_SERIAL)}-{os.urandom(4).hex()}{SUFFIX}"
