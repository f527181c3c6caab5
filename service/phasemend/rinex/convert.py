"""Epochs from any source, written as a new RINEX 3 file."""

import math
import pickle
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import IO, NamedTuple

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import OBSERVATION, Epoch
from phasemend.gnss.events import StationChange
from phasemend.gnss.jit import Array, kernel
from phasemend.gnss.signals import (
    GLONASS,
    GLONASS_STEP_HZ,
    PER_BAND,
    PER_SYSTEM,
    SATELLITE_NAMES,
    SATELLITES,
    SIGNAL_NAMES,
    SIGNALS,
    SYSTEMS,
    C,
    carrier_hz,
)
from phasemend.gnss.time import NS, WEEK_NS, to_calendar
from phasemend.rinex.fields import FIELD, HALF_CYCLE, LOST_LOCK, NUMBER, put_thousandths
from phasemend.rinex.header import FIRST_LABEL, LAST_LABEL, record
from phasemend.rinex.layout import ABSENT, KINDS, PHASE

_TYPES_PER_LINE, _CHANNELS_PER_LINE = 13, 8
_NAMES = np.array([list(name.encode()) for name in SATELLITE_NAMES], np.uint8)
_BLANK, _ZERO, _LF = b" 0\n"


class Site(NamedTuple):
    """What a stream has told about its station."""

    position_m: tuple[float, float, float] | None = None
    receiver: str | None = None


@kernel
def _note_types(rows: Array, seen: Array, frequency_hz: Array) -> None:
    for i in range(len(rows)):
        row = rows[i]
        if row["signal"] >= 0:
            kinds = seen[row["satellite"] // PER_SYSTEM, row["signal"]]
            for kind, value in enumerate(
                (row["code_m"], row["phase_m"], row["rate_m_s"], np.float64(row["cn0_dbhz"]))
            ):
                kinds[kind] |= not math.isnan(value)
            if not math.isnan(row["frequency_hz"]):
                frequency_hz[row["satellite"], row["signal"] // PER_BAND] = row["frequency_hz"]


@kernel
def _format(rows: Array, columns: Array, frequency_hz: Array, grid: Array, text: Array) -> tuple[int, int]:
    """The satellites' lines, trimmed. `grid` has a line per satellite. Returns the bytes and the lines."""
    grid[:, 0] = 0
    for i in range(len(rows)):
        row = rows[i]
        satellite, signal = row["satellite"], row["signal"]
        if signal < 0 or (math.isnan(row["code_m"]) and math.isnan(row["phase_m"])):
            continue
        line = grid[satellite]
        if not line[0]:
            line[:] = _BLANK
            for k in range(3):
                line[k] = _NAMES[satellite, k]
        per_metre = frequency_hz[satellite, signal // PER_BAND] / C
        values = (
            row["code_m"],
            row["phase_m"] * per_metre,
            -row["rate_m_s"] * per_metre,
            np.float64(row["cn0_dbhz"]),
        )
        for kind, value in enumerate(values):
            at = 3 + FIELD * columns[satellite // PER_SYSTEM, signal, kind]
            if at < 0 or not math.isfinite(value) or line[at + NUMBER - 1] != _BLANK:
                continue
            lli = LOST_LOCK * row["lost_lock"] + HALF_CYCLE * row["half_cycle"]
            if put_thousandths(line, at, round(value * 1000)) and kind == PHASE and lli:
                line[at + NUMBER] = _ZERO + lli
    length = lines = 0
    for satellite in range(len(grid)):
        line = grid[satellite]
        if line[0]:
            end = len(line)
            while line[end - 1] == _BLANK:
                end -= 1
            for k in range(end):
                text[length + k] = line[k]
            text[length + end] = _LF
            length, lines = length + end + 1, lines + 1
    return length, lines


class Converter:
    """The header must list every signal and the date, so epochs wait in a scratch file until `finish`."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self.signals = 0
        """The observations of known signals that were added."""
        self._scratch = scratch
        self._count = 0
        self._seen = np.zeros((len(SYSTEMS), SIGNALS, len(KINDS)), np.bool_)
        self._frequency_hz = np.full((SATELLITES, 10), math.nan)
        self._sites = [Site()]
        self._first: tuple[int, bool] | None = None
        self._last = (0, False)
        self._weeks_ns: int | None = None  # to add to times whose week was not known yet

    def add(self, epoch: Epoch, site: Site) -> None:
        """Take a cleaned epoch."""
        if any(isinstance(e, StationChange) and e.what in ("station_id", "position") for e in epoch.events):
            self._sites.append(Site())
        if not len(epoch.observations):
            return
        self._sites[-1] = Site._make(old or new for old, new in zip(self._sites[-1], site, strict=True))
        if epoch.week_known and self._weeks_ns is None:
            self._weeks_ns = round((epoch.time_ns - self._last[0]) / WEEK_NS) * WEEK_NS
        self._last = (epoch.time_ns, epoch.week_known)
        self._first = self._first or self._last
        _note_types(epoch.observations, self._seen, self._frequency_hz)
        pickle.dump((self._last, len(self._sites) - 1, epoch.observations.tobytes()), self._scratch)
        self._count += 1
        self.signals += int(np.count_nonzero(epoch.observations["signal"] >= 0))

    def finish(
        self, file: IO[bytes], marker: str, channels: Mapping[int, int], comments: Sequence[str]
    ) -> None:
        """Write the file. A GLONASS channel that was learned late serves for the earlier epochs too."""
        if not self._seen.any():
            raise PhasemendError("there are no MSM4-7 observations to write as RINEX")
        if self._weeks_ns is None:
            raise PhasemendError("RINEX needs the date, and this stream does not tell it; give --date")
        channels = self._channels(channels)
        columns = np.where(
            self._seen, self._seen.reshape(len(SYSTEMS), -1).cumsum(1).reshape(self._seen.shape) - 1, ABSENT
        )
        file.write(b"\n".join([*self._header(marker, channels, comments), b""]))
        grid = np.zeros((SATELLITES, 3 + FIELD * (columns.max() + 1)), np.uint8)
        text = np.zeros(grid.size + SATELLITES, np.uint8)
        present_site = 0
        for time_ns, site, data in self._replay():
            if site != present_site:
                records = _site_records(marker, self._sites[site])
                file.write(b"\n".join([_epoch_line(time_ns, 3, len(records)), *records, b""]))
                present_site = site
            length, lines = _format(np.frombuffer(data, OBSERVATION), columns, self._frequency_hz, grid, text)
            if lines:
                file.write(_epoch_line(time_ns, 0, lines) + b"\n" + text[:length].tobytes())

    def _channels(self, known: Mapping[int, int]) -> dict[int, int]:
        channels = dict(known)
        for satellite in range(GLONASS * PER_SYSTEM, (GLONASS + 1) * PER_SYSTEM):
            for band, step_hz in GLONASS_STEP_HZ.items():
                if not math.isnan(frequency_hz := self._frequency_hz[satellite, band]):
                    channels[satellite] = round((frequency_hz - carrier_hz(GLONASS, band, 0)) / step_hz)
            for band in GLONASS_STEP_HZ:
                self._frequency_hz[satellite, band] = carrier_hz(GLONASS, band, channels.get(satellite))
        return channels

    def _dated_ns(self, time_ns: int, week_known: bool) -> int:
        return time_ns if week_known else time_ns + (self._weeks_ns or 0)

    def _replay(self) -> Iterator[tuple[int, int, bytes]]:
        """The epochs again. Parts that came separately under one time tag are put together."""
        self._scratch.seek(0)
        key, rows = (0, 0), b""
        for _ in range(self._count):
            time, site, data = pickle.load(self._scratch)
            if rows and key != (self._dated_ns(*time), site):
                yield *key, rows
                rows = b""
            key, rows = (self._dated_ns(*time), site), rows + data
        yield *key, rows

    def _header(self, marker: str, channels: Mapping[int, int], comments: Sequence[str]) -> Iterator[bytes]:
        program = f"phasemend {version('phasemend')}"
        yield record(f"{'3.05':>9}{'':11}{'OBSERVATION DATA':20}M", FIRST_LABEL)
        yield record(f"{program[:20]:40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", "PGM / RUN BY / DATE")
        yield from (record(text, "COMMENT") for text in comments)
        yield from _site_records(marker, self._sites[0])
        yield record("", "OBSERVER / AGENCY")
        yield record("", "ANT # / TYPE")
        yield record(f"{0:14.4f}" * 3, "ANTENNA: DELTA H/E/N")
        types = [
            [KINDS[kind] + SIGNAL_NAMES[signal] for signal, kind in np.argwhere(seen)] for seen in self._seen
        ]
        for letter, names in zip(SYSTEMS, types, strict=True):
            for at in range(0, len(names), _TYPES_PER_LINE):
                start = "" if at else f"{letter}{len(names):5}"
                yield record(
                    " ".join([f"{start:6}", *names[at : at + _TYPES_PER_LINE]]), "SYS / # / OBS TYPES"
                )
        yield record("DBHZ", "SIGNAL STRENGTH UNIT")
        for time, label in ((self._first or self._last, "FIRST"), (self._last, "LAST")):
            *whole, seconds = _calendar(self._dated_ns(*time))
            yield record(
                "".join(f"{part:6}" for part in whole) + f"{seconds:13.7f}     GPS", f"TIME OF {label} OBS"
            )
        for letter, names in zip(SYSTEMS, types, strict=True):
            yield from (record(f"{letter} {name}", "SYS / PHASE SHIFT") for name in names if name[0] == "L")
        slots = [f"{SATELLITE_NAMES[satellite]}{k:3}" for satellite, k in sorted(channels.items())]
        for at in range(0, len(slots) or 1, _CHANNELS_PER_LINE):
            start = "" if at else str(len(slots))
            yield record(
                " ".join([f"{start:>3}", *slots[at : at + _CHANNELS_PER_LINE]]), "GLONASS SLOT / FRQ #"
            )
        yield record("", "GLONASS COD/PHS/BIS")
        yield record("", LAST_LABEL)


def _site_records(marker: str, site: Site) -> list[bytes]:
    return [
        record(marker, "MARKER NAME"),
        record(f"{'':20}{(site.receiver or '')[:20]}", "REC # / TYPE / VERS"),
        record("".join(f"{part:14.4f}" for part in site.position_m or (0, 0, 0)), "APPROX POSITION XYZ"),
    ]


def _calendar(time_ns: int) -> tuple[int, int, int, int, int, float]:
    moment = to_calendar(time_ns)
    return moment.year, moment.month, moment.day, moment.hour, moment.minute, time_ns % (60 * NS) / NS


def _epoch_line(time_ns: int, flag: int, count: int) -> bytes:
    return b"> %4d %02d %02d %02d %02d %010.7f  %d%3d" % (*_calendar(time_ns), flag, count)
