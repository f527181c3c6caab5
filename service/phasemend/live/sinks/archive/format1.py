"""What archive format 1 left on disk: its published files, and its unfinished work as journals of today.

A published file has a gzip comment that marks it. Unfinished work is a `START-SPAN.period` folder, with
Hatanaka-compressed epochs that `state.json` describes, and `.journal1` files with the epochs after those.
Flags that had yet to be written were kept in `owed1` and as entries of their own.
"""

import gzip
import json
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields

from phasemend.files.atomic import write_atomically
from phasemend.gnss.time import from_calendar
from phasemend.jit import Array
from phasemend.live.sinks.archive.folders import open_folder, station_of
from phasemend.live.sinks.archive.journal import (
    MIGRATED_PREFIX,
    SUFFIX,
    Entry,
    EntryKind,
    description_entry,
    packed,
    read_entries,
)
from phasemend.live.sinks.archive.names import OBSERVATIONS, Period, folder_of
from phasemend.live.sinks.archive.readback import READ_BACK, observation_entries
from phasemend.rinex.compact import split_lines
from phasemend.rinex.epoch_text import CompactText
from phasemend.rinex.header import LAST_LABEL, record
from phasemend.rinex.new_file import CHANNELS_LABEL, first_records, type_records
from phasemend.rinex.rows import ROW, arc_table
from phasemend.rinex.site import Site
from phasemend.rinex.unpack import CHUNK_BYTES, Chunks, read_chunks, unpack

_MARK = b'\x1f\x8b\x08\x10\0\0\0\0\0\xff{"phasemend": 1, "contents": '
_NAME = re.compile(r"(\w{9})_S_(\d{11})_\d\d[MHD]_\d\d[ZSMHU]_MO\.crx\.gz")
_ROW = np.dtype(
    [
        *((name, "<f8") for name in ("frequency_hz", "code_m", "phase_m", "rate_m_s")),
        *(("cn0_dbhz", "<f4"), ("satellite", "<i2"), ("signal", "<i2")),
        *(("lost_lock", "?"), ("half_cycle", "?")),
    ]
)
_OPENING, _THINNED, _GAP, _FRESH = 0, 2, 3, 7  # the kinds of entry that only it had
_OWED = "owed1"


def published_files(folder: Path, period: Period, pattern: str) -> list[Path]:
    """The period's RINEX file, if it published one. Its raw files have no mark, so none is known as ours."""
    place = folder.parents[1] / folder_of(pattern, station_of(folder), period.start_ns)
    rates = (mark.name.removeprefix("rate-") for mark in folder.glob("rate-*"))
    return [p for rate in rates if _is_marked(p := place / f"{period.stem(folder.name)}_{rate}_MO.crx.gz")]


def files_older_than(before_unix_s: float, root: Path, folders: list[Path], pattern: str) -> Iterator[Path]:
    """Marked files of these stations that lie where the archive puts them. A copy elsewhere is not ours."""
    stations = {folder.name: station_of(folder) for folder in folders}
    for place, _, names in os.walk(root):
        for found in filter(None, map(_NAME.fullmatch, names)):
            with suppress(KeyError, ValueError, FileNotFoundError):  # another station's, no date, or gone
                path = Path(place, found[0])
                if path.lstat().st_mtime < before_unix_s and _is_marked(path):
                    start_ns = from_calendar(datetime.strptime(found[2], "%Y%j%H%M"))
                    if path.parent == root / folder_of(pattern, stations[found[1]], start_ns):
                        yield path


def _is_marked(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def unfinished_work(folder: Path) -> list[Path]:
    """In the order in which `migrate` must take it."""
    return [*sorted(folder.glob("[0-9]*.period")), *sorted(folder.glob("[0-9]*.journal1"))]


class Migration:
    """Turns a station's unfinished work into journals. Until `clear`, it can be done again."""

    def __init__(self, folder: Path, work: list[Path]) -> None:
        self._folder, self._work = folder, work
        self._taken: set[str] = set()  # journals that a period already holds
        self._arc_id: Array | None = None  # made up: a signal's value changes where a flag is owed

    def convert(self, path: Path) -> None:
        if path.is_dir():
            if (path / "state.json").exists():  # if not, it held nothing or was published
                state = json.loads((path / "state.json").read_bytes())
                self._taken.add(state["journal"])
                self._save(path, state["opening"], _period_entries(path, state))
        elif path.name not in self._taken:
            if self._arc_id is None:
                self._arc_id = arc_table(READ_BACK) - self._owed_before(path.name)
            entries = [entry for _, entry in read_entries(path)]
            if entries and entries[0].kind == _OPENING:
                opening = json.loads(entries[0].data)
                self._save(path, opening, _journal_entries(entries, opening, self._arc_id))
            else:
                self._arc_id -= 1

    def clear(self) -> None:
        for path in reversed(self._work):  # a period tells which journal it holds, so it goes last
            if path.is_dir():
                (path / "state.json").unlink(missing_ok=True)
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        (self._folder / _OWED).unlink(missing_ok=True)

    def _owed_before(self, journal: str) -> Array | int:
        """The file holds the flags from before and after the journal that it names."""
        try:
            name, _, data = (self._folder / _OWED).read_bytes().partition(b"\n")
            both = np.unpackbits(np.frombuffer(zlib.decompress(data), np.uint8))
            return np.asarray(both.reshape(2, *arc_table(0).shape)[int(name != journal.encode())])
        except FileNotFoundError:
            return 0
        except (zlib.error, ValueError):
            return 1

    def _save(self, source: Path, opening: dict[str, Any], entries: Iterable[Entry]) -> None:
        folder = open_folder(self._folder, Period(opening["start_ns"], opening["period"], OBSERVATIONS))
        folder.mkdir(exist_ok=True)
        path = folder / f"{MIGRATED_PREFIX}{int(source.is_file())}-{source.stem}{SUFFIX}"
        if not path.exists():
            with write_atomically(path, draft=folder / "draft", durable=True) as file:
                file.writelines(packed(entries))


def _period_entries(folder: Path, state: dict[str, Any]) -> Iterator[Entry]:
    contents, opening = state["contents"], state["opening"]
    steps_ms = dict(contents["steps_ms"])
    interval_s = opening["sampling_s"] or max(steps_ms, key=steps_ms.__getitem__, default=0) / 1000 or None
    yield description_entry(Site(**contents["sites"][0]), interval_s, opening["profile"])
    if state["body_bytes"]:
        header = [
            *first_records("OBSERVATION DATA"),
            *type_records(contents["types"]),
            *(record(f"    {name}{k:3}", CHANNELS_LABEL) for name, k in contents["channels"].items()),
            record("", LAST_LABEL),
        ]

        def whole() -> Chunks:
            yield gzip.compress(CompactText([0]).header(b"\n".join([*header, b""])))
            yield from _counted(folder / state["body"], state["body_bytes"])

        with closing(unpack(whole())[1]) as chunks:
            yield from observation_entries(split_lines(chunks))
    if not contents["site_is_written"]:
        yield Entry(EntryKind.NEW_SITE)
    yield description_entry(Site(**contents["sites"][-1]), interval_s, opening["profile"])
    if state["raw_bytes"]:
        yield from (Entry(EntryKind.RAW, 0, data) for data in _counted(folder / "raw", state["raw_bytes"]))


def _counted(path: Path, size: int) -> Iterator[bytes]:
    """What follows the first `size` bytes was written by a step that a crash interrupted."""
    if path.stat().st_size < size:
        raise ValueError(f"{path.name} is shorter than it was")
    with closing(read_chunks(path.open("rb", buffering=0))) as chunks:
        for at, chunk in zip(range(0, size, CHUNK_BYTES), chunks, strict=False):
            yield chunk[: size - at]


def _journal_entries(entries: list[Entry], opening: dict[str, Any], arc_id: Array) -> list[Entry]:
    times = sorted({entry.time_ns for entry in entries if entry.kind == EntryKind.EPOCH})
    interval_s = opening["sampling_s"] or (round(np.diff(times).min().item() / 1e9, 2) if times[1:] else None)
    converted = [description_entry(Site(), interval_s, opening["profile"])]
    for kind, time_ns, data in entries:
        if kind in (EntryKind.EPOCH, _THINNED):
            rows = require_fields(np.frombuffer(data, _ROW), ROW)
            flagged = rows[rows["lost_lock"]]
            arc_id[flagged["satellite"], flagged["signal"]] -= 1
            rows["arc_id"] = arc_id[rows["satellite"], rows["signal"]]
            converted += [Entry(kind, time_ns, rows.tobytes())] * (kind == EntryKind.EPOCH)
        elif kind in (_GAP, _FRESH, EntryKind.DAMAGED):
            arc_id -= 1
        elif kind == EntryKind.DESCRIPTION:
            converted.append(description_entry(Site(**json.loads(data)), interval_s, opening["profile"]))
        elif kind in (EntryKind.NEW_SITE, EntryKind.RAW):
            converted.append(Entry(kind, time_ns, data))
    return converted
