"""Where each satellite is and what became of its phases over the last hour, in a fixed 17 kB.

Time is cut into columns, and one byte of marks says what happened to a satellite in a column. Columns
start one second wide, so that a young station shows detail, and double in width as they fill up. At the
widest, the oldest column is dropped instead.
"""

import math
from typing import Annotated

import numpy as np

from phasemend.gnss import epoch as outcomes
from phasemend.gnss.epoch import Epoch, Observation
from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SATELLITES
from phasemend.gnss.time import NS, time_fields
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Matrix, Struct, UInt8, Vector, dtype_of
from phasemend.live.monitor.completeness import LATE_NS, step_ns

COLUMNS = 120
WIDEST_COLUMN_NS = 32 * NS
ROWS = 96  # satellites remembered; the one unseen for longest makes room
TRAIL_POINTS = 8
TRAIL_STEP_NS = COLUMNS * WIDEST_COLUMN_NS // TRAIL_POINTS
STEADY_NS = 10 * NS  # while nothing happens, the sky is brought up to date only so often

# The marks. They are part of the JSON, and assets/arcs.js reads them.
SEEN, CHECKED, REPAIRED, FLAGGED, STARTED, OUTLIER = 1, 2, 4, 8, 16, 32


class _MarkTable(Struct):
    """The rows of the satellites in view, and their marks."""

    row_of: Annotated[Vector[UInt8], SATELLITES]  # row + 1, or 0
    satellite: Annotated[Vector[Int16], ROWS]
    seen_at: Annotated[Vector[int], ROWS]  # the count of the last epoch that had it; 0 for a free row
    signals: Annotated[Vector[UInt8], ROWS]
    cn0_dbhz: Annotated[Vector[Float32], ROWS]  # of the strongest signal
    sky_deg: Annotated[Matrix[Float32], ROWS, 2]  # azimuth and elevation
    trail: Annotated[
        Matrix[Vector[Int16]], TRAIL_POINTS, ROWS, 2
    ]  # earlier `sky_deg` in tenths, oldest first
    latest: Annotated[Vector[UInt8], ROWS]  # the marks of the last epoch alone
    marks: Annotated[Matrix[UInt8], COLUMNS, ROWS]


_STATE = dtype_of(_MarkTable)
_NO_POINT = -1000


@kernel
def _take_row(state: _MarkTable, satellite: int) -> int:
    row = 0
    for other in range(ROWS):
        if state.seen_at[other] < state.seen_at[row]:
            row = other
    if state.seen_at[row]:
        state.row_of[state.satellite[row]] = 0
    state.row_of[satellite] = row + 1
    state.satellite[row] = satellite
    state.seen_at[row] = state.latest[row] = 0
    for column in range(COLUMNS):
        state.marks[column, row] = 0
    for point in range(TRAIL_POINTS):
        state.trail[point, row][1] = _NO_POINT
    return row


@kernel
def _mark(
    states: Vector[_MarkTable], observations: Vector[Observation], column: int, count: int
) -> tuple[int, int, int]:
    """Add epoch number `count`. Returns how many satellites and checked signals it has, and its systems."""
    state = states[0]
    satellites = checked = systems = 0
    for row in range(ROWS):
        if state.seen_at[row] != count:
            state.latest[row] = 0
    for observation in observations:
        satellite = observation.satellite
        if not 0 <= satellite < SATELLITES:
            continue
        row = state.row_of[satellite] - 1
        if row < 0:
            row = _take_row(state, satellite)
        if state.seen_at[row] != count:
            satellites += 1
            systems |= 1 << satellite // PER_SYSTEM
            state.seen_at[row] = count
            state.signals[row] = 0
            state.cn0_dbhz[row] = state.sky_deg[row, 1] = math.nan
        state.signals[row] += 1
        if observation.cn0_dbhz > state.cn0_dbhz[row] or math.isnan(state.cn0_dbhz[row]):
            state.cn0_dbhz[row] = observation.cn0_dbhz
        if math.isfinite(observation.elevation_deg + observation.azimuth_deg):
            state.sky_deg[row, 0] = observation.azimuth_deg
            state.sky_deg[row, 1] = observation.elevation_deg
            if state.trail[TRAIL_POINTS - 1, row][1] == _NO_POINT:
                state.trail[TRAIL_POINTS - 1, row][0] = int(observation.azimuth_deg * 10)
                state.trail[TRAIL_POINTS - 1, row][1] = int(observation.elevation_deg * 10)

        marks = SEEN | OUTLIER if observation.code_outlier else SEEN
        outcome = observation.outcome
        if outcome != outcomes.UNCHECKED:
            checked += 1
            marks |= CHECKED
            if outcome == outcomes.REPAIRED:
                marks |= REPAIRED
            elif outcome == outcomes.FLAGGED:
                marks |= FLAGGED
            elif outcome == outcomes.STARTED:
                marks |= STARTED
        state.latest[row] |= marks
        state.marks[column, row] |= marks
    return satellites, checked, systems


@kernel
def _repeat(states: Vector[_MarkTable], first: int, last: int) -> None:
    """Give these columns the marks of the last epoch."""
    state = states[0]
    for column in range(first, last + 1):
        for row in range(ROWS):
            state.marks[column, row] |= state.latest[row]


class SatelliteMarks:
    """One station's satellites over time. Times are counted from the start of the first column."""

    __slots__ = (
        "_count",
        "_marked_ns",
        "_now_ns",
        "_pattern",
        "_signals",
        "_state",
        "_trail_age_ns",
        "_week_known",
        "_width_ns",
        "checked",
        "satellites",
        "systems",
        "time_ns",
    )

    def __init__(self) -> None:
        self.time_ns = self._marked_ns = self.satellites = self.checked = self._signals = 0
        """Of the last epoch that had observations."""
        self.systems = 0
        """A bit for each that has been seen."""
        self._week_known = False
        self._clear()

    def _clear(self) -> None:
        self._state = np.zeros(1, _STATE)
        self._count = self._now_ns = self._trail_age_ns = 0
        self._width_ns = NS
        self._pattern = b""  # of the last epoch that was marked, at `_marked_ns`

    def add(self, epoch: Epoch, interval_ns: int) -> None:
        """Mark one cleaned epoch. `interval_ns` is the stream's, or 0."""
        rows, time_ns = epoch.observations, epoch.time_ns
        pattern = rows["satellite"].tobytes() + rows["outcome"].tobytes() + rows["code_outlier"].tobytes()
        steady = pattern == self._pattern and 0 < time_ns - self.time_ns <= interval_ns
        if steady and time_ns - self._marked_ns < STEADY_NS:  # as most epochs are
            self.time_ns = time_ns
            return
        if not pattern:
            return
        self._mark_steady()
        if self._count:
            step = step_ns(self.time_ns, time_ns)
            if -LATE_NS <= step <= 0:  # a straggler adds to the last epoch
                self.systems |= _mark(self._state, rows, self._now_ns // self._width_ns, self._count)[2]
                return
            if 0 < step < COLUMNS * WIDEST_COLUMN_NS:
                self._advance(step, interval_ns)
            else:
                self._clear()
        self._count += 1
        column = self._now_ns // self._width_ns
        self.satellites, self.checked, systems = _mark(self._state, rows, column, self._count)
        self.systems |= systems
        self.time_ns = self._marked_ns = time_ns
        self._pattern, self._week_known, self._signals = pattern, epoch.week_known, len(rows)

    def _mark_steady(self) -> None:
        """Give the epochs since the last that was marked the same marks."""
        if steady_ns := self.time_ns - self._marked_ns:
            self._advance(steady_ns, 0)
            first, last = (self._now_ns - steady_ns) // self._width_ns, self._now_ns // self._width_ns
            _repeat(self._state, max(first, 0), last)
            self._marked_ns = self.time_ns

    def _advance(self, step: int, interval_ns: int) -> None:
        self._now_ns += step
        # A column narrower than the interval would show gaps that the stream does not have.
        while self._width_ns < WIDEST_COLUMN_NS and (
            self._now_ns >= COLUMNS * self._width_ns or self._width_ns < interval_ns
        ):
            marks = self._state["marks"][0]
            marks[: COLUMNS // 2] = marks[::2] | marks[1::2]
            marks[COLUMNS // 2 :] = 0
            self._width_ns *= 2
        if (excess := self._now_ns // self._width_ns - COLUMNS + 1) > 0:
            _drop_oldest(self._state["marks"][0], excess, 0)
            self._now_ns -= excess * self._width_ns
        self._trail_age_ns += step
        if self._trail_age_ns >= TRAIL_STEP_NS:
            points, self._trail_age_ns = divmod(self._trail_age_ns, TRAIL_STEP_NS)
            _drop_oldest(self._state["trail"][0], points, _NO_POINT)

    def to_dict(self) -> dict[str, object]:
        """The JSON form, with the satellites in the order of their systems and numbers."""
        self._mark_steady()
        state = self._state[0]
        marks = state["marks"][: self._now_ns // self._width_ns + 1]
        rows = sorted(np.flatnonzero(marks.any(axis=0)).tolist(), key=state["satellite"].__getitem__)
        satellites = []
        for row in rows:
            azimuth_deg, elevation_deg = state["sky_deg"][row].tolist()
            placed = not math.isnan(elevation_deg)
            cn0_dbhz = float(state["cn0_dbhz"][row])
            satellites.append(
                {
                    "satellite": SATELLITE_NAMES[state["satellite"][row]],
                    "tracked": bool(state["seen_at"][row] == self._count),
                    "signals": int(state["signals"][row]),
                    "cn0_dbhz": round(cn0_dbhz, 1) if math.isfinite(cn0_dbhz) else None,
                    "azimuth_deg": round(azimuth_deg, 1) if placed else None,
                    "elevation_deg": round(elevation_deg, 1) if placed else None,
                    "trail_deg": [
                        [a / 10, e / 10] for a, e in state["trail"][:, row].tolist() if e != _NO_POINT
                    ],
                    "marks": marks[:, row].tolist(),
                }
            )
        return {
            "last_epoch": time_fields(self.time_ns, self._week_known) if self._count else None,
            "signal_count": self._signals,
            "checked_count": self.checked,
            "column_s": self._width_ns // NS,
            "span_s": self._now_ns / NS,
            "satellites": satellites,
        }


def _drop_oldest(array: Array, count: int, blank: int) -> None:
    array[:-count] = array[count:]
    array[-count:] = blank
