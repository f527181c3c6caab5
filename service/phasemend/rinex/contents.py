"""A new RINEX 3 file: what its header must say of its epochs, and their text."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import numpy as np

from phasemend.gnss.signals import (
    GLONASS,
    GLONASS_STEP_HZ,
    PER_SYSTEM,
    SATELLITE_INDEX,
    SATELLITE_NAMES,
    SATELLITES,
    SIGNAL_INDEX,
    SIGNAL_NAMES,
    SIGNALS,
    SYSTEMS,
    carrier_hz,
)
from phasemend.gnss.time import NS, NS_PER_MS, to_calendar
from phasemend.rinex.fields import FIELD
from phasemend.rinex.header import FIRST_LABEL, LAST_LABEL, record
from phasemend.rinex.layout import ABSENT, KINDS
from phasemend.rinex.rows import ROW, format_lines, note_types
from phasemend.rinex.site import GLONASS_BIASES, Site, Skeleton, site_records
from phasemend.version import VERSION

_TYPES_PER_LINE, _CHANNELS_PER_LINE = 13, 8
_STEP_MS = 10  # intervals are rounded to this, for receivers whose time tags follow their clock
_MOST_STEPS = 100


class Stored(NamedTuple):
    """An epoch that waits to be written."""

    time_ns: int
    site: int  # its place in `Contents.sites`
    rows: bytes


class Contents:
    """`note` every epoch before asking for its `text`. Later ones may add types, which moves the columns."""

    def __init__(self) -> None:
        self.sites = [Site()]
        self.first_ns = self.last_ns = 0
        self._site_written = 0
        self._steps_ms: Counter[int] = Counter()
        self._channels: dict[int, int] = {}
        self._seen = np.zeros((len(SYSTEMS), SIGNALS, len(KINDS)), np.bool_)
        self._frequency_hz = np.full((SATELLITES, 10), math.nan)

    def describe(self, site: Site) -> None:
        """Fill in what is not known yet of the present site."""
        self.sites[-1] = Site._make(old or new for old, new in zip(self.sites[-1], site, strict=True))

    def leave_site(self) -> None:
        """The next epoch is of another."""
        self.sites = [*self.sites, Site()] if self.last_ns else [Site()]

    def note(self, time_ns: int, rows: bytes) -> Stored:
        """Take an epoch of `ROW`s."""
        step_ms = round((time_ns - self.last_ns) / (_STEP_MS * NS_PER_MS)) * _STEP_MS
        if self.last_ns and step_ms > 0 and (step_ms in self._steps_ms or len(self._steps_ms) < _MOST_STEPS):
            self._steps_ms[step_ms] += 1
        self.first_ns, self.last_ns = self.first_ns or time_ns, time_ns
        note_types(np.frombuffer(rows, ROW), self._seen, self._frequency_hz)
        return Stored(time_ns, len(self.sites) - 1, rows)

    @property
    def interval_s(self) -> float | None:
        """The commonest step."""
        return self._steps_ms.most_common(1)[0][0] / 1000 if self._steps_ms else None

    @property
    def types(self) -> dict[str, list[str]]:
        """By system, in the order of the columns."""
        return {
            letter: [KINDS[kind] + SIGNAL_NAMES[signal] for signal, kind in np.argwhere(seen).tolist()]
            for letter, seen in zip(SYSTEMS, self._seen, strict=True)
            if seen.any()
        }

    def settle_channels(self, known: Mapping[int, int]) -> None:
        """Call before `text`. A GLONASS channel that was learned late serves for the earlier epochs too."""
        self._channels = {**known, **self._channels}
        first = GLONASS * PER_SYSTEM
        for band, step_hz in GLONASS_STEP_HZ.items():
            channels = (
                self._frequency_hz[first : first + PER_SYSTEM, band] - carrier_hz(GLONASS, band, 0)
            ) / step_hz
            self._channels |= {
                first + i: round(k) for i, k in enumerate(channels.tolist()) if not math.isnan(k)
            }
        for satellite, channel in self._channels.items():
            for band in GLONASS_STEP_HZ:
                self._frequency_hz[satellite, band] = carrier_hz(GLONASS, band, channel)

    def text(self, epochs: Iterable[Stored], marker: str) -> Iterator[bytes]:
        """Parts that came separately under one time tag are put together."""
        counted = self._seen.reshape(len(SYSTEMS), -1).cumsum(1).reshape(self._seen.shape)
        columns = np.where(self._seen, counted - 1, ABSENT)
        grid = np.zeros((SATELLITES, 3 + FIELD * (columns.max() + 1)), np.uint8)
        text = np.zeros(grid.size + SATELLITES, np.uint8)
        for time_ns, site, rows in _joined(epochs):
            if site != self._site_written:
                records, self._site_written = site_records(marker, self.sites[site], {}), site
                yield b"\n".join([_epoch_line(time_ns, 3, len(records)), *records, b""])
            length, lines = format_lines(np.frombuffer(rows, ROW), columns, self._frequency_hz, grid, text)
            if lines:
                yield _epoch_line(time_ns, 0, lines) + b"\n" + text[:length].tobytes()

    def header(
        self, marker: str, comments: Sequence[str], skeleton: Skeleton, interval_s: float | None = None
    ) -> bytes:
        """`marker` serves if the skeleton names none."""
        types, interval_s = self.types, interval_s or self.interval_s
        lines = [
            _VERSION,
            record(
                f"{f'phasemend {VERSION}':40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", "PGM / RUN BY / DATE"
            ),
            *(record(text, "COMMENT") for text in comments),
            *site_records(marker, self.sites[0], skeleton),
            *_type_records(types),
            record("DBHZ", "SIGNAL STRENGTH UNIT"),
            *([record(f"{interval_s:10.3f}", "INTERVAL")] if interval_s else []),
        ]
        for time_ns, label in ((self.first_ns, "TIME OF FIRST OBS"), (self.last_ns, "TIME OF LAST OBS")):
            *whole, seconds = _calendar(time_ns)
            lines.append(record("".join(f"{part:6}" for part in whole) + f"{seconds:13.7f}     GPS", label))
        for letter, names in types.items():
            lines += [record(f"{letter} {name}", "SYS / PHASE SHIFT") for name in names if name[0] == "L"]
        slots = [f"{SATELLITE_NAMES[satellite]}{k:3}" for satellite, k in sorted(self._channels.items())]
        for at in range(0, len(slots) or 1, _CHANNELS_PER_LINE):
            words = [f"{'' if at else len(slots):>3}", *slots[at : at + _CHANNELS_PER_LINE]]
            lines.append(record(" ".join(words), "GLONASS SLOT / FRQ #"))
        lines.append(record(skeleton.get(GLONASS_BIASES, [""])[0], GLONASS_BIASES))
        return b"\n".join([*lines, record("", LAST_LABEL), b""])

    def to_dict(self) -> dict[str, Any]:
        """As JSON, for a file that goes on later. Call after `settle_channels`."""
        return {
            "types": self.types,
            "channels": {SATELLITE_NAMES[satellite]: k for satellite, k in self._channels.items()},
            "sites": [site._asdict() for site in (self.sites[0], *self.sites[1:][-1:])],
            "site_is_written": self._site_written == len(self.sites) - 1,
            "span_ns": [self.first_ns, self.last_ns],
            "steps_ms": list(self._steps_ms.items()),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The reverse of `to_dict`."""
        contents = cls()
        for letter, names in stored["types"].items():
            for name in names:
                contents._seen[SYSTEMS.index(letter), SIGNAL_INDEX[name[1:]], KINDS.index(name[0])] = True
        contents._channels = {SATELLITE_INDEX[name]: k for name, k in stored["channels"].items()}
        contents.sites = [Site(**site) for site in stored["sites"]]
        contents._site_written = len(contents.sites) - 1 if stored["site_is_written"] else -1
        contents.first_ns, contents.last_ns = stored["span_ns"]
        contents._steps_ms.update(dict(stored["steps_ms"]))
        return contents


_VERSION = record(f"{'3.05':>9}{'':11}{'OBSERVATION DATA':20}M", FIRST_LABEL)


def bare_header(types: Mapping[str, Sequence[str]]) -> bytes:
    """Just enough for Hatanaka compression."""
    return b"\n".join([_VERSION, *_type_records(types), record("", LAST_LABEL), b""])


def widened(
    lines: Iterable[bytes], old: Mapping[str, Sequence[str]], new: Mapping[str, Sequence[str]]
) -> Iterator[bytes]:
    """The lines of epochs, with blank columns for the types that were added."""
    added = {
        letter.encode(): [3 + FIELD * k for k, name in enumerate(new[letter]) if name not in names]
        for letter, names in old.items()
    }
    records = 0
    for line in lines:
        if records:
            records -= 1
        elif line.startswith(b">"):
            records = 0 if line[31:32] == b"0" else int(line[32:35])
        else:
            for at in added[line[:1]]:
                if at < len(line) - 1:
                    line = line[:at] + b" " * FIELD + line[at:]
        yield line


def _joined(epochs: Iterable[Stored]) -> Iterator[Stored]:
    held = None
    for epoch in epochs:
        if held and held[:2] == epoch[:2]:
            epoch = epoch._replace(rows=held.rows + epoch.rows)
        elif held:
            yield held
        held = epoch
    if held:
        yield held


def _type_records(types: Mapping[str, Sequence[str]]) -> Iterator[bytes]:
    for letter, names in types.items():
        for at in range(0, len(names), _TYPES_PER_LINE):
            start = "" if at else f"{letter}{len(names):5}"
            yield record(" ".join([f"{start:6}", *names[at : at + _TYPES_PER_LINE]]), "SYS / # / OBS TYPES")


def _calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    moment = to_calendar(time_ns)
    return moment.year, moment.month, moment.day, moment.hour, moment.minute, time_ns % (60 * NS) / NS


def _epoch_line(time_ns: int, flag: int, count: int) -> bytes:
    return b"> %4d %02d %02d %02d %02d %010.7f  %d%3d" % (*_calendar(time_ns), flag, count)
