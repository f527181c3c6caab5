"""A period's journals as one Compact RINEX file, and as the raw bytes."""

import json
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from isal import igzip

from phasemend.jit import Array
from phasemend.live.sinks.archive.journal import (
    MIGRATED_PREFIX,
    PUBLISHED_JOURNAL,
    READ_BYTES,
    EntryKind,
    read_entries,
)
from phasemend.live.sinks.archive.readback import READ_BACK
from phasemend.rinex.new_file import NewFile, NotedEpoch
from phasemend.rinex.rows import ROW, UNKNOWN, arc_table
from phasemend.rinex.site import Heading, Site

GZIP_LEVEL = 2  # of ISA-L: it takes an eighth of the time of zlib's level 4, for files 1 to 5 % larger
_EPOCHS_PER_WRITE = 32


class WrittenArcs(NamedTuple):
    """What the archive's readers have had of a station."""

    last_ns: int
    arc_id: Array  # of each signal's last phase up to then


class _Place(NamedTuple):
    """Where an entry's data lies."""

    journal: Path
    at: int
    size: int


class ObservationPeriod:
    """The epochs are written in order of time. Of two with the same time, the one that came first counts."""

    def __init__(self, journals: list[Path]) -> None:
        self.file = NewFile()
        self.profile = ""
        self.interval_s: float | None = None
        self.damaged_entries = 0
        self.displaced_epochs = 0
        """Those whose time had come before in the same run, as when a receiver sets its clock back."""
        self._epochs: dict[int, tuple[int, list[_Place]]] = {}  # by time: the setup, and the parts
        self._raw: list[_Place] = []
        for journal in journals:
            self._read(journal)

    @property
    def epochs(self) -> int:
        return len(self._epochs)

    @property
    def raw_bytes(self) -> int:
        return sum(place.size for place in self._raw)

    @property
    def has_news(self) -> bool:
        """Whether it holds anything that was not read back from its published files."""
        places = (*self._raw, *(parts[0] for _, parts in self._epochs.values()))
        return any(place.journal.name != PUBLISHED_JOURNAL for place in places)

    def _read(self, journal: Path) -> None:
        last_ns = None
        for at, (kind, time_ns, data) in read_entries(journal):
            place = _Place(journal, at, len(data))
            if kind == EntryKind.EPOCH:
                if time_ns not in self._epochs:
                    self._epochs[time_ns] = (self.file.note(data), [place])
                elif self._epochs[time_ns][1][0].journal != journal:  # another run or copy had it first
                    self.file.return_to(self._epochs[time_ns][0])
                    continue
                elif time_ns == last_ns:
                    self.file.note(data)
                    self._epochs[time_ns][1].append(place)
                else:
                    self.displaced_epochs += 1
                    last_ns = None
                    continue
                last_ns = time_ns
            elif kind == EntryKind.RAW:
                self._raw.append(place)
            elif kind == EntryKind.NEW_SITE:
                self.file.leave_site()
            elif kind == EntryKind.DESCRIPTION:
                described = json.loads(data)
                self.file.describe(Site(**described["site"]))
                self.interval_s = described["interval_s"] or self.interval_s
                self.profile = described["profile"] or self.profile
            self.damaged_entries += kind == EntryKind.DAMAGED

    def write_raw(self, target: IO[bytes]) -> None:
        target.writelines(_data_at(self._raw))

    def write_rinex(self, target: IO[bytes], heading: Heading, before: WrittenArcs) -> WrittenArcs:
        """As one gzip member. `before` is what the file before it left; returns what this one leaves."""
        times = sorted(self._epochs)
        old = [time_ns for time_ns in times if _has_its_flags(self._epochs[time_ns][1][0].journal)]
        # Published epochs keep their flags. They pass the memory on only if it was made from just them.
        resumed = bool(old) and old[-1] == before.last_ns == times[len(old) - 1]
        if resumed or (not old and before.last_ns < times[0]):
            written = before.arc_id.copy()
        else:
            written = arc_table(READ_BACK if old else UNKNOWN)

        def epochs() -> Iterator[NotedEpoch]:
            parts = [(time_ns, place) for time_ns in times for place in self._epochs[time_ns][1]]
            for (time_ns, _), data in zip(parts, _data_at([place for _, place in parts]), strict=True):
                if resumed and time_ns <= before.last_ns:
                    rows = np.frombuffer(data, ROW).copy()
                    rows["arc_id"] = before.arc_id[rows["satellite"], rows["signal"]]
                    data = rows.tobytes()
                yield NotedEpoch(time_ns, self._epochs[time_ns][0], data)

        text = self.file.text(
            epochs(),
            heading,
            written,
            span_ns=(times[0], times[-1]),
            interval_s=self.interval_s,
            channels={},
            compact=True,
        )
        with igzip.GzipFile("", "wb", GZIP_LEVEL, target, mtime=0) as member:
            while batch := b"".join(islice(text, _EPOCHS_PER_WRITE)):
                member.write(batch)
        return WrittenArcs(times[-1], written)


def _has_its_flags(journal: Path) -> bool:
    return journal.name == PUBLISHED_JOURNAL or journal.name.startswith(MIGRATED_PREFIX)


def _data_at(places: list[_Place]) -> Iterator[bytes]:
    for journal, some in groupby(places, lambda place: place.journal):
        with journal.open("rb", READ_BYTES) as file:
            for _, at, size in some:
                file.seek(at)
                yield file.read(size)
