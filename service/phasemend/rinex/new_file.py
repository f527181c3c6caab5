"""A new RINEX 3 observation file: what its header must say of its epochs, and their text."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

import numpy as np

from phasemend.gnss.signals import (
    GLONASS,
    GLONASS_STEP_HZ,
    PER_SYSTEM,
    SATELLITE_NAMES,
    SATELLITES,
    SIGNAL_NAMES,
    SIGNALS,
    SYSTEMS,
    carrier_hz,
)
from phasemend.gnss.time import NS, to_calendar
from phasemend.jit import Array
from phasemend.rinex.epoch_line import HEADER_RECORDS, NEW_SITE
from phasemend.rinex.epoch_text import CompactText, PlainText
from phasemend.rinex.header import FIRST_LABEL, LAST_LABEL, record
from phasemend.rinex.layout import ABSENT, KINDS
from phasemend.rinex.rows import ROW, EpochTable, fill_table, note_types
from phasemend.rinex.site import Heading, Site
from phasemend.rinex.skeleton import GLONASS_BIASES
from phasemend.version import VERSION

CHANNELS_LABEL, TYPES_LABEL = "GLONASS SLOT / FRQ #", "SYS / # / OBS TYPES"
_TYPES_PER_LINE, _CHANNELS_PER_LINE = 13, 8


class NotedEpoch(NamedTuple):
    """An epoch that waits to be written."""

    time_ns: int
    setup: int  # as `NewFile.note` returned it
    rows: bytes


class _Setup(NamedTuple):
    """A station's equipment for a stretch of the file."""

    visit: int  # counts the changes of site
    site: Site


class NewFile:
    """The header lists every signal and fixes the columns, so `note` all epochs before asking for `text`."""

    def __init__(self) -> None:
        self.phases_left_out = 0
        """GLONASS phases that `text` could not give in cycles, because their channel is not known."""
        self._setups = [_Setup(0, Site())]
        self._setup_used = False
        self._seen = np.zeros((len(SYSTEMS), SIGNALS, len(KINDS)), np.bool_)
        self._frequency_hz = np.full((SATELLITES, 10), math.nan)

    @property
    def site(self) -> Site:
        """What is known of the present one."""
        return self._setups[-1].site

    def describe(self, site: Site) -> None:
        """What was not known serves for the earlier epochs too. A change of equipment holds from the next."""
        visit, known = self._setups[-1]
        if site.contradicts(known):
            self._begin(_Setup(visit, site.completed(known)))
        else:
            self._setups[-1] = _Setup(visit, known.completed(site))

    def leave_site(self) -> None:
        """The next epoch is of another."""
        self._begin(_Setup(self._setups[-1].visit + 1, Site()))

    def return_to(self, setup: int) -> None:
        """The next epoch is of the same site as one that `note` gave this number."""
        if (visit := self._setups[setup].visit) != self._setups[-1].visit:
            self._begin(_Setup(visit, self.site))

    def _begin(self, setup: _Setup) -> None:
        self._setups[len(self._setups) - (not self._setup_used) :] = [setup]
        self._setup_used = False

    def note(self, rows: bytes) -> int:
        """Take an epoch of `ROW`s. Returns the number of the equipment that it was observed with."""
        note_types(np.frombuffer(rows, ROW), self._seen, self._frequency_hz)
        self._setup_used = True
        return len(self._setups) - 1

    def _settle_channels(self, known: Mapping[int, int]) -> dict[int, int]:
        """A GLONASS channel that was learned late serves for the earlier epochs too."""
        channels, first = dict(known), GLONASS * PER_SYSTEM
        for band, step_hz in GLONASS_STEP_HZ.items():
            offsets_hz = self._frequency_hz[first : first + PER_SYSTEM, band] - carrier_hz(GLONASS, band, 0)
            for slot in np.flatnonzero(~np.isnan(offsets_hz)).tolist():
                channels[first + slot] = round(offsets_hz.item(slot) / step_hz)
        for satellite, channel in channels.items():
            for band in GLONASS_STEP_HZ:
                self._frequency_hz[satellite, band] = carrier_hz(GLONASS, band, channel)
        return channels

    def text(
        self,
        epochs: Iterable[NotedEpoch],
        heading: Heading,
        written: Array,
        *,
        span_ns: tuple[int, int],
        interval_s: float | None,
        channels: Mapping[int, int],
        compact: bool = False,
    ) -> Iterator[bytes]:
        """The whole file. Parts that came separately under one time tag are put together.

        `written` is as in `fill_table`. `channels` serves for GLONASS satellites whose rows tell none.
        """
        channels = self._settle_channels(channels)
        counted = self._seen.reshape(len(SYSTEMS), -1).cumsum(1).reshape(self._seen.shape)
        columns = np.where(self._seen, counted - 1, ABSENT)
        widths = self._seen.sum((1, 2)).tolist()
        table, form = EpochTable.blank(max(widths)), (CompactText if compact else PlainText)(widths)
        in_force = None
        for (time_ns, number), parts in groupby(epochs, lambda epoch: epoch[:2]):
            setup = self._setups[number]
            if in_force is None:
                yield form.header(self._header(heading, setup.site, span_ns, interval_s, channels))
            elif setup is not in_force:
                yield form.event(_change_records(time_ns, heading, in_force, setup))
            in_force = setup
            rows = np.frombuffer(b"".join(part.rows for part in parts), ROW)
            satellites, left_out = fill_table(rows, columns, self._frequency_hz, written, table)
            self.phases_left_out += left_out
            if satellites:
                yield form.epoch(_epoch_line(time_ns, 0, satellites), table)

    def _header(
        self,
        heading: Heading,
        site: Site,
        span_ns: tuple[int, int],
        interval_s: float | None,
        channels: Mapping[int, int],
    ) -> bytes:
        types = {
            letter: [KINDS[kind] + SIGNAL_NAMES[signal] for signal, kind in np.argwhere(seen).tolist()]
            for letter, seen in zip(SYSTEMS, self._seen, strict=True)
        }
        station = heading.records(site)
        biases = _lines({GLONASS_BIASES: station.pop(GLONASS_BIASES)})
        lines = [
            *first_records("OBSERVATION DATA"),
            *(record(text, "COMMENT") for text in heading.comments),
            *_lines(station),
            *type_records(types),
            record("DBHZ", "SIGNAL STRENGTH UNIT"),
            *([record(f"{interval_s:10.3f}", "INTERVAL")] if interval_s else []),
        ]
        for time_ns, label in zip(span_ns, ("TIME OF FIRST OBS", "TIME OF LAST OBS"), strict=True):
            *whole, seconds = _calendar(time_ns)
            lines.append(record("".join(f"{part:6}" for part in whole) + f"{seconds:13.7f}     GPS", label))
        for letter, names in types.items():
            lines += [record(f"{letter} {name}", "SYS / PHASE SHIFT") for name in names if name[0] == "L"]
        slots = [f"{SATELLITE_NAMES[satellite]}{k:3}" for satellite, k in sorted(channels.items())]
        for at in range(0, len(slots) or 1, _CHANNELS_PER_LINE):
            words = [f"{'' if at else len(slots):>3}", *slots[at : at + _CHANNELS_PER_LINE]]
            lines.append(record(" ".join(words), CHANNELS_LABEL))
        return b"\n".join([*lines, *biases, record("", LAST_LABEL), b""])


def first_records(file_type: str) -> list[bytes]:
    """The version, and who made the file."""
    return [
        record(f"{'3.05':>9}{'':11}{file_type:20}M", FIRST_LABEL),
        record(f"{f'phasemend {VERSION}':40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", "PGM / RUN BY / DATE"),
    ]


def type_records(types: Mapping[str, Sequence[str]]) -> Iterator[bytes]:
    """`types` is by system, in the order of the columns."""
    for letter, names in types.items():
        for at in range(0, len(names), _TYPES_PER_LINE):
            start = "" if at else f"{letter}{len(names):5}"
            yield record(" ".join([f"{start:6}", *names[at : at + _TYPES_PER_LINE]]), TYPES_LABEL)


def _change_records(time_ns: int, heading: Heading, old: _Setup, new: _Setup) -> bytes:
    """A new site gets all its records, and a change of equipment those that differ."""
    before, records = heading.records(old.site), heading.records(new.site)
    if moved := old.visit != new.visit:
        records.pop("COMMENT", None)
    lines = _lines({label: texts for label, texts in records.items() if moved or texts != before[label]})
    start = _epoch_line(time_ns, NEW_SITE if moved else HEADER_RECORDS, len(lines))
    return b"\n".join([start, *lines, b""]) if lines else b""


def _lines(records: Mapping[str, Sequence[str]]) -> list[bytes]:
    return [record(text, label) for label, texts in records.items() for text in texts]


def _calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    moment = to_calendar(time_ns)
    return moment.year, moment.month, moment.day, moment.hour, moment.minute, time_ns % (60 * NS) / NS


def _epoch_line(time_ns: int, flag: int, count: int) -> bytes:
    return b"> %4d %02d %02d %02d %02d %010.7f  %d%3d" % (*_calendar(time_ns), flag, count)
