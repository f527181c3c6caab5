"""Observation files of RINEX 2, 3 and 4, read epoch by epoch as one series."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.events import StationChange
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import GLONASS, GLONASS_STEP_HZ, PER_BAND, PER_SYSTEM
from phasemend.gnss.time import NS, from_calendar
from phasemend.rinex import fields
from phasemend.rinex.channels import ChannelFinder
from phasemend.rinex.header import FIRST_LABEL, Header, read_header
from phasemend.rinex.layout import ABSENT, STRENGTH, build_layout
from phasemend.rinex.lines import Lines, ended, malformed

SAME_SITE_M = 100.0  # the headers of consecutive files often hold slightly different positions
MIN_BEST_CN0_DBHZ = 35.0  # if no signal of an epoch is this strong, RINEX 2 strengths are not in dB-Hz

_POWER_FAILURE, _START_MOVING, _NEW_SITE, _HEADER_RECORDS, _EXTERNAL_EVENT, _SLIP_RECORDS = range(1, 7)
_TIME = rb"( [ \d]\d)( [ \d]\d)( [ \d]\d)( [ \d]\d)([ \d]{3})\.([ \d]{7})"
_FLAG_AND_COUNT = rb"  ([ 0-6])([ \d]{2}\d|\s*$)"
_RINEX2_EPOCH = re.compile(rb"(?:( [ \d]\d)" + _TIME + rb"| {26})" + _FLAG_AND_COUNT)
_RINEX3_EPOCH = re.compile(rb">(?:( \d{4})" + _TIME + rb"| {28})" + _FLAG_AND_COUNT)
_FAULTS = {
    fields.BAD_SATELLITE: "expected a satellite",
    fields.REPEATED_SATELLITE: "a satellite appears twice in this epoch",
    fields.BAD_VALUE: "not a number in its columns",
    fields.EXTRA_VALUE: "more values than the header has types",
}


class Passage(NamedTuple):
    """Lines that hold no observations."""

    lines: list[bytes]
    header: Header | None = None  # set if they are a whole header
    new_site: bool = False


@dataclass(slots=True)
class TextEpoch(Epoch):
    """An epoch with the text that it was read from."""

    text: bytes = b""
    places: Array = field(default_factory=lambda: np.zeros(0, fields.PLACE))


class ObservationReader:
    """Reads consecutive files. An epoch after a break in the series carries a `StationChange`."""

    def __init__(self, channels: Mapping[int, int], warn: Callable[[str], None]) -> None:
        """`channels` serves for the GLONASS satellites that no header lists."""
        self.header = Header(3.0)
        self.position_m: tuple[float, float, float] | None = None
        self._channels = dict(channels)
        self._finder = ChannelFinder()
        self._warn = warn
        self._blank_codes: set[tuple[int, int]] = set()
        self._foreign_strengths = False
        self._last: TextEpoch | None = None
        self._change: tuple[Literal["station_id", "position", "time"], str] | None = None
        self._first_ns = 0  # of the unbroken series
        self._listed = np.zeros(999, np.int64)
        self._rows: Array
        self._places: Array
        self._lay_out()

    def read(self, chunks: Iterable[bytes]) -> Iterator[TextEpoch | Passage]:
        """Everything in one file, in order, but for blank lines and epochs that the series has had."""
        lines = Lines(chunks)
        in_data = overlapping = whole = False
        repeats = 0
        while line := lines.next():
            found = (_RINEX2_EPOCH if self.header.version < 3 else _RINEX3_EPOCH).match(line)
            if line.isspace():
                continue
            if not in_data or (not found and FIRST_LABEL.encode() in line):  # files joined with `cat`
                number, header_lines = lines.number, read_header(line, lines)
                self._adopt(Header.parse(header_lines, number), self.header.marker)
                in_data = overlapping = True
                yield Passage(header_lines, self.header, new_site=self._change is not None)
            elif not found:
                if not ended(line):
                    break
                raise malformed(lines.number, "expected an epoch line", line)
            elif (item := self._read_record(found, lines)) is None:
                break
            elif isinstance(item, Passage):
                yield item
            elif self._is_repeat(item.time_ns, overlapping):
                repeats += 1
            else:
                overlapping = False
                yield self._join(item)
        else:
            whole = not lines.cut_short
        if repeats:
            self._warn(f"left out {repeats} repeated epoch{'s' * (repeats > 1)}")
        if not whole:
            self._warn(f"cut short at line {lines.number}; the whole epochs before that were read")

    def _read_record(self, found: re.Match[bytes], lines: Lines) -> TextEpoch | Passage | None:
        """What an epoch line announces, or None if the file ends inside it."""
        number, line = lines.number, found.string
        try:
            flag, count = int(found[8].strip() or 0), int(found[9].strip() or 0)
            time_ns = self.header.to_gps_ns(_tag_ns(found)) if flag <= _POWER_FAILURE else 0
        except (ValueError, TypeError):
            raise malformed(number, "not a valid date and time", line) from None
        following = count
        if self.header.version < 3 and not _START_MOVING <= flag <= _EXTERNAL_EVENT:
            following *= math.ceil(len(self.header.types["G"]) / fields.RINEX2_VALUES_PER_LINE)
            following += max(count - 1, 0) // fields.RINEX2_SATELLITES_PER_LINE
        record = [line, *lines.take(following)]
        if len(record) <= following:
            return None
        if flag > _POWER_FAILURE:
            if flag < _EXTERNAL_EVENT:
                self._take_event(flag, record[1:], number + 1)
            return Passage(record)
        if not ended(record[-1]) and (not following or self._looks_cut(record[-1])):
            return None
        epoch = self._parse(time_ns, b"".join(record), count, number)
        if self._last is None and self.header.version < 3 and self._learn_habits(epoch.observations):
            epoch = self._parse(time_ns, epoch.text, count, number)
        if np.isnan(epoch.observations["frequency_hz"]).any():
            self._find_channels(epoch)
        if flag == _POWER_FAILURE:
            epoch.observations["lost_lock"] = epoch.places["phase"] != ABSENT
        return epoch

    def _parse(self, time_ns: int, text: bytes, satellites: int, number: int) -> TextEpoch:
        room = satellites * self._layout.signals.shape[1]
        if room > len(self._rows):
            self._rows, self._places = blank_observations(room), np.zeros(room, fields.PLACE)
        count, at = fields.read_epoch(
            np.frombuffer(text, np.uint8),
            self.header.version < 3,
            self._layout,
            self._cells,
            self._listed[:satellites],
            self._rows,
            self._places,
        )
        if count < 0:
            before = len((text[:at] + b".").splitlines()) - 1
            shown = text[at : at + fields.FIELD] if count == fields.BAD_VALUE else text[at:]
            raise malformed(number + before, _FAULTS[count], (shown.splitlines() or [b""])[0])
        return TextEpoch(time_ns, _copy(self._rows, count), text=text, places=_copy(self._places, count))

    def _looks_cut(self, line: bytes) -> bool:
        """Judge a last line that has no line end: an editor leaves those too."""
        name = 0 if self.header.version < 3 else 3
        if len(line) < name or 0 < (len(line) - name) % fields.FIELD < fields.NUMBER:
            return True
        before = self._last.text.splitlines()[-1].rstrip() if self._last else b""
        return before[:name] == line[:name] and len(line) < len(before) - 2

    def _learn_habits(self, rows: Array) -> bool:
        """What RINEX 2 headers do not tell: which codes are filled, and the unit of the strengths."""
        systems, has_code = rows["satellite"] // PER_SYSTEM, np.isfinite(rows["code_m"])
        for system, signal in {*zip(systems.tolist(), rows["signal"].tolist(), strict=True)}:
            in_band = has_code & (systems == system) & (rows["signal"] // PER_BAND == signal // PER_BAND)
            if in_band.any() and signal not in rows["signal"][in_band]:
                self._blank_codes.add((system, signal))
        strengths = rows["cn0_dbhz"][np.isfinite(rows["cn0_dbhz"])]
        if len(strengths):
            self._foreign_strengths = not MIN_BEST_CN0_DBHZ <= strengths.max() <= fields.MAX_CN0_DBHZ
        self._lay_out()
        return bool(self._blank_codes or self._foreign_strengths)

    def _find_channels(self, epoch: TextEpoch) -> None:
        rows, known = epoch.observations, len(self._channels)
        wanted = (
            np.isnan(rows["frequency_hz"]) & ~np.isnan(rows["code_m"]) & (epoch.places["phase"] != ABSENT)
        )
        columns = (
            rows["satellite"],
            rows["signal"],
            rows["code_m"],
            epoch.places["phase"],
            epoch.places["phase_scale"],
        )
        for satellite, signal, code_m, at, scale in zip(*(c[wanted].tolist() for c in columns), strict=True):
            if satellite // PER_SYSTEM == GLONASS and signal // PER_BAND in GLONASS_STEP_HZ:
                cycles = float(epoch.text[at : at + fields.NUMBER]) / scale
                if (channel := self._finder.add(satellite, signal, code_m, cycles)) is not None:
                    self._channels[satellite] = channel
        if len(self._channels) > known:
            self._lay_out()

    def _lay_out(self) -> None:
        self._layout = build_layout(self.header, self._channels, self._blank_codes)
        if self._foreign_strengths and self.header.version < 3:
            self._layout.columns[:, :, STRENGTH] = ABSENT
        self._cells = np.zeros(self._layout.scales.shape[1], fields.CELL)
        self._rows, self._places = blank_observations(0), np.zeros(0, fields.PLACE)

    def _take_event(self, flag: int, records: list[bytes], number: int) -> None:
        marker = self.header.marker
        if flag != _HEADER_RECORDS:
            self.position_m = self.header.position_m = None
        if flag == _START_MOVING:
            self._change = ("position", "the antenna starts to move")
        self.header.update(records, number)
        if flag == _NEW_SITE:
            self._change = ("station_id", f"new site {self.header.marker}".strip())
        if any(b"COMMENT" not in line[55:] for line in records):
            self._adopt(self.header, marker)

    def _adopt(self, header: Header, marker_before: str) -> None:
        self.header = header
        self._channels |= header.channels
        self._lay_out()
        old, new = self.position_m, header.position_m
        # Long and short names of one site share their first four letters.
        if marker_before and header.marker and marker_before[:4].upper() != header.marker[:4].upper():
            self._change = ("station_id", f"marker {marker_before} became {header.marker}")
        elif old and new and math.dist(old, new) > SAME_SITE_M:
            self._change = ("position", f"the position moved by {math.dist(old, new):.0f} m")
        if self._change or not old:
            self.position_m = new

    def _is_repeat(self, time_ns: int, overlapping: bool) -> bool:
        if self._last is None or self._change:
            return False
        return time_ns == self._last.time_ns or (
            overlapping and self._first_ns <= time_ns < self._last.time_ns
        )

    def _join(self, epoch: TextEpoch) -> TextEpoch:
        if self._last and not self._change and epoch.time_ns < self._last.time_ns:
            self._change = ("time", f"time went back by {(self._last.time_ns - epoch.time_ns) / NS:g} s")
        if self._last and self._change:
            epoch.events = (StationChange(epoch.time_ns, True, *self._change),)
        if self._change or not self._last:
            self._first_ns = epoch.time_ns
        self._last, self._change = epoch, None
        return epoch


def _copy(array: Array, count: int) -> Array:
    """NumPy copies structured arrays field by field; this is many times quicker."""
    return np.frombuffer(bytearray(array.view(np.uint8)[: count * array.itemsize]), array.dtype)


@lru_cache(maxsize=4)
def _day_ns(year: bytes, month: bytes, day: bytes) -> int:
    return from_calendar(date(full_year(int(year)), int(month), int(day)))


def full_year(year: int) -> int:
    """RINEX 2 years run from 80 to 79."""
    return year if year >= 100 else year + (1900 if year >= 80 else 2000)


def _tag_ns(found: re.Match[bytes]) -> int:
    hour, minute, second = int(found[4]), int(found[5]), int(found[6].strip() or 0)
    if hour > 24 or minute > 60 or second > 60:  # writers that round do reach these
        raise ValueError
    fraction_ns = int(found[7].replace(b" ", b"0")) * 100
    return _day_ns(found[1], found[2], found[3]) + (hour * 3600 + minute * 60 + second) * NS + fraction_ns
