"""A stream's epochs, written as one new RINEX 3 file."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import IO

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import EquipmentChange, StationChange
from phasemend.gnss.time import NS, whole_weeks_ns
from phasemend.rinex.new_file import NewFile, NotedEpoch
from phasemend.rinex.rows import NO_PHASE, ROW, RowEncoder, arc_table
from phasemend.rinex.site import Heading, Site

DESCRIBED_EVERY_NS = 10 * NS  # of data; asking a stream for its description costs more than an epoch


def station_changes(epoch: Epoch) -> tuple[bool, bool]:
    """Whether anything about the station changes at this epoch, and whether that makes it another site."""
    changes = [event.what for event in epoch.events if isinstance(event, StationChange)]
    moved = "station_id" in changes or "position" in changes
    return moved or any(isinstance(event, EquipmentChange) for event in epoch.events), moved


def left_out_warning(signals: int) -> str:
    why = "MSM1-3, legacy messages, second copies, unknown signals or stray time tags"
    return f"{signals:,} signal observations are not in the RINEX output ({why})"


def unknown_channel_warning(phases: int) -> str:
    return f"{phases:,} GLONASS phases are not in the RINEX output, because their channel is not known"


class Converter:
    """The header must list every signal and the date, so epochs wait in a scratch file until `finish`."""

    def __init__(self, scratch: IO[bytes], description: Callable[[], object]) -> None:
        """`description` gives what the stream has told so far, with the attributes of a `Site`."""
        self.signals = 0
        """The observations of known signals that were added."""
        self._scratch, self._description = scratch, description
        self._file, self._encode = NewFile(), RowEncoder()
        self._count = self._described_ns = self._interval_ns = 0
        self._dated = False
        self._shifts_ns = [0]  # the weeks to add: none to dated epochs, then to each run of undated ones
        self._ends: list[tuple[int, int]] = []  # the first and the last time, with the place of its shift

    def add(self, epoch: Epoch) -> None:
        """Take a cleaned epoch."""
        changed, moved = station_changes(epoch)
        if moved:
            self._file.leave_site()
        if changed:
            self._described_ns = 0
        if not (rows := self._encode(epoch.observations)):
            return
        if not self._file.site.position_m or abs(epoch.time_ns - self._described_ns) >= DESCRIBED_EVERY_NS:
            self._file.describe(Site.of(self._description()))
            self._described_ns = epoch.time_ns
        last_ns, run = self._ends[-1] if self._ends else (0, 0)
        if epoch.week_known and run:
            self._shifts_ns[run], run = whole_weeks_ns(epoch.time_ns - last_ns), 0
        elif not epoch.week_known and not run:
            run, self._shifts_ns = len(self._shifts_ns), [*self._shifts_ns, 0]
        self._dated |= epoch.week_known
        self._interval_ns = epoch.interval_ns or self._interval_ns
        self._ends[1:] = [(epoch.time_ns, run)] * (1 if self._ends else 2)
        pickle.dump((epoch.time_ns, run, self._file.note(rows), rows), self._scratch)
        self._count += 1
        self.signals += len(rows) // ROW.itemsize

    def finish(self, file: IO[bytes], heading: Heading, channels: Mapping[int, int]) -> list[str]:
        """Write the file. Returns warnings."""
        if not self._count:
            raise PhasemendError("there are no MSM4-7 observations to write as RINEX")
        if not self._dated:
            raise PhasemendError("RINEX needs the date, and this stream does not tell it; give --date")
        self._file.describe(Site.of(self._description()))
        first_ns, last_ns = (time_ns + self._shifts_ns[run] for time_ns, run in self._ends)
        file.writelines(
            self._file.text(
                self._replay(),
                heading,
                arc_table(NO_PHASE),
                span_ns=(first_ns, last_ns),
                interval_s=self._interval_ns / NS,
                channels=channels,
            )
        )
        warnings = heading.disagreements(self._file.site)
        if self._file.phases_left_out:
            warnings.append(unknown_channel_warning(self._file.phases_left_out))
        return warnings

    def _replay(self) -> Iterator[NotedEpoch]:
        self._scratch.seek(0)
        for _ in range(self._count):
            time_ns, run, setup, rows = pickle.load(self._scratch)
            yield NotedEpoch(time_ns + self._shifts_ns[run], setup, rows)
