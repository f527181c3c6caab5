"""Observation files of RINEX 2, 3 and 4, read epoch by epoch as one series."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from phasemend.gnss.events import StationChange
from phasemend.gnss.interval import INTERVAL, interval_after
from phasemend.gnss.time import NS, NS_PER_MS
from phasemend.rinex.channels import ChannelCheck, FoundChannels
from phasemend.rinex.damage import LineWarnings, repeated_epochs
from phasemend.rinex.epoch_line import (
    EXTERNAL_EVENT,
    NEW_SITE,
    POWER_FAILURE,
    START_MOVING,
    EpochLine,
    parse_epoch_line,
)
from phasemend.rinex.epochs import EpochParser, TextEpoch
from phasemend.rinex.header import (
    FIRST_LABEL,
    SAME_SITE_M,
    Header,
    HeaderCutError,
    first_record,
    read_header,
    site_of,
)
from phasemend.rinex.irregular import STRAY, begins_record, gather, leave_out, lines_announced, unglued
from phasemend.rinex.lines import Lines, ended, line_end

__all__ = ["ObservationReader", "Passage", "TextEpoch"]

STRAY_INTERVALS = 1.5  # a longer step must be borne out by the next epoch
_REMEMBERED_EPOCHS = 1 << 16
_MAX_EVENT_LINES = 999


class Passage(NamedTuple):
    """Lines that hold no observations."""

    lines: list[bytes]
    header: Header | None = None  # set if they are a whole header
    new_site: bool = False


class ObservationReader:
    """Reads consecutive files. An epoch after a break in the series carries a `StationChange`."""

    def __init__(
        self, channels: Mapping[int, int], warn: Callable[[str], None], found: FoundChannels | None = None
    ) -> None:
        """`channels` serves for GLONASS satellites that no header lists. `ChannelCheck` fills `found`."""
        self.header = Header(3.0)
        self.position_m: tuple[float, float, float] | None = None
        self.channels = ChannelCheck(channels, warn, {} if found is None else found)
        self._warn = warn
        self._parser = EpochParser(self.header, self.channels)
        self._last: TextEpoch | None = None
        self._change: tuple[Literal["station_id", "position", "time"], str] | None = None
        self._first_ns = 0  # of the unbroken series
        self._overlapping = self._roving = False
        self._interval = np.zeros(1, INTERVAL)
        self._seen = memoryview(bytearray(8 * _REMEMBERED_EPOCHS)).cast("q")

    def read(self, chunks: Iterable[bytes]) -> Iterator[TextEpoch | Passage]:
        """Everything in one file, in order, but for unreadable lines and epochs that the series has had."""
        lines, notes = Lines(chunks), LineWarnings(self._warn)
        repeats = repeated_epochs()
        first_repeat, latest_ns = 0, -1
        yield self._header(first_record(lines, notes), lines, notes)
        while line := lines.next_filled():
            number, start = lines.number, parse_epoch_line(line, self.header.version < 3)
            if start is None or start.flag > POWER_FAILURE:
                if passage := self._other(start, line, lines, notes):
                    lines.pass_over(len(passage.lines))
                    yield passage
                continue
            before = repeats.wasted
            epoch = self._parser.read(start, line, lines, notes, repeats)
            if epoch and self._is_repeat(epoch):
                repeats.useful += epoch.time_ns > latest_ns  # a file may overlap the one before by any length
                repeats.waste()
            elif epoch and self._is_stray(epoch, lines):
                notes.lost(
                    number, "left out an epoch whose time does not fit those before and after it", line
                )
                lines.pass_over(1)
                continue
            elif epoch:
                repeats.useful += 1
                if self._last and not self._change and epoch.time_ns < self._last.time_ns:
                    notes.lost(number, "time goes back, so all arcs restart", line)
                    self._change = (
                        "time",
                        f"time went back by {(self._last.time_ns - epoch.time_ns) / NS:g} s",
                    )
                yield self._join(epoch)
            latest_ns = max(latest_ns, epoch.time_ns) if epoch else latest_ns
            first_repeat = first_repeat or number * (repeats.wasted > before)
        notes.finish()
        if count := repeats.wasted:
            self._warn(f"left out {count} repeated epoch{'s' * (count > 1)}, from line {first_repeat} on")
        if lines.cut_short:
            self._warn(lines.ending("epochs"))

    def _header(self, line: bytes, lines: Lines, notes: LineWarnings) -> Passage:
        number, records = lines.number, read_header(line, lines, notes)
        self._adopt(Header.parse(records, number, notes), self.header.marker)
        self._overlapping = True
        self._roving &= self._change is None
        kept = [record for record in records if not record.isspace()]
        return Passage(kept, self.header, new_site=self._change is not None)

    def _other(
        self, start: EpochLine | None, line: bytes, lines: Lines, notes: LineWarnings
    ) -> Passage | None:
        """What begins with a line that begins no observations."""
        number = lines.number
        if start:
            return self._event(start, line, lines, notes)
        line = unglued(line, lines)
        if FIRST_LABEL.encode() in line:  # files joined with `cat`
            try:
                return self._header(line, lines, notes)
            except HeaderCutError:
                lines.cut_short = True
        elif ended(line):
            body = gather(lines, self.header.version < 3)
            leave_out([(number, line), *body], notes)
            lines.pass_over(1 + len(body))
        else:
            lines.cut_short = True
        return None

    def _event(self, start: EpochLine, line: bytes, lines: Lines, notes: LineWarnings) -> Passage | None:
        number, rinex2, wanted = lines.number, self.header.version < 3, lines_announced(start, self.header)
        records: list[bytes] = []
        while (record := lines.next()) and (len(records) < wanted or start.is_event):
            labelled = record[60:63].strip(b" #/").isalpha() and FIRST_LABEL.encode() not in record
            if not labelled and (len(records) >= wanted or begins_record(record, rinex2)):
                if len(records) >= wanted or FIRST_LABEL.encode() not in record:
                    break
            elif len(records) >= max(wanted, _MAX_EVENT_LINES):
                break
            records.append(record)
        lines.give_back([record] if record else [])
        if len(records) < wanted and not record:
            lines.cut_short = True
            return None
        if len(records) != wanted or not start.standard:
            if not start.is_event:
                notes.lost(number, STRAY, line)
                return None
            notes.mended(number, "read an event whose line has the wrong form or count", line)
            line = b"%s%3d%s" % (start.head, len(records), line_end(line))
        if start.flag < EXTERNAL_EVENT:
            self._take_event(start.flag, records, number + 1, notes)
        return Passage([line, *records])

    def _take_event(self, flag: int, records: list[bytes], number: int, notes: LineWarnings) -> None:
        """A rover marks each walk with flag 2 and each stop with flag 3, and holds its locks throughout."""
        marker, stopping = self.header.marker, flag == NEW_SITE and self._roving
        self._roving = flag == START_MOVING or (self._roving and not stopping)
        if flag == NEW_SITE:
            self.header.position_m = None
        if flag == NEW_SITE and not stopping:
            self.position_m = None
        self.header.update(records, number, notes)
        if stopping:
            self.position_m, marker = self.header.position_m or self.position_m, ""
        elif flag == NEW_SITE:
            self._change = ("station_id", f"new site {self.header.marker}".strip())
        if any(b"COMMENT" not in line[55:] for line in records):
            self._adopt(self.header, marker)

    def _adopt(self, header: Header, marker_before: str) -> None:
        if header is self.header or header != self.header:
            self.header = header
            self.channels.state(header.channels)
            self._parser.lay_out(header)
        old, new = self.position_m, header.position_m
        if marker_before and header.marker and site_of(marker_before) != site_of(header.marker):
            self._change = ("station_id", f"marker {marker_before} became {header.marker}")
        elif old and new and math.dist(old, new) > SAME_SITE_M:
            self._change = ("position", f"the position moved by {math.dist(old, new):.0f} m")
        if self._change or not old:
            self.position_m = new

    def _is_repeat(self, epoch: TextEpoch) -> bool:
        """Files overlap, and a logger may write a stretch again. Other data for an earlier time is new."""
        digest = zlib.crc32(epoch.text)
        slot, mark = digest % _REMEMBERED_EPOCHS, epoch.time_ns ^ digest
        self._overlapping |= self._seen[slot] == mark
        self._seen[slot] = mark
        if self._last is None or self._change:
            return False
        return epoch.time_ns == self._last.time_ns or (
            self._overlapping and self._first_ns <= epoch.time_ns < self._last.time_ns
        )

    def _is_stray(self, epoch: TextEpoch, lines: Lines) -> bool:
        """Whether its time leaps, and the next epoch carries on from the one before."""
        last = self._last
        if not last or self._change or 0 < epoch.time_ns - last.time_ns <= STRAY_INTERVALS * last.interval_ns:
            return False
        following = parse_epoch_line(lines.peek(), self.header.version < 3)
        if not last.interval_ns or not following or following.tag_ns is None:
            return False
        next_ns = self.header.to_gps_ns(following.tag_ns)
        return last.time_ns < next_ns and not last.time_ns < epoch.time_ns < next_ns

    def _join(self, epoch: TextEpoch) -> TextEpoch:
        if self._last and self._change:
            epoch.events = (StationChange(epoch.time_ns, True, *self._change),)
        step_ms = (epoch.time_ns - self._last.time_ns) // NS_PER_MS if self._last else 0
        epoch.interval_ns = interval_after(self._interval, step_ms)
        if self._change or not self._last:
            self._first_ns = epoch.time_ns
        self._last, self._change, self._overlapping = epoch, None, False
        return epoch
