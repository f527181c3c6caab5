"""Where each satellite is and what became of its phases over the last hour, in a fixed 17 kB.

Time is cut into columns, and one byte of marks says what happened to a satellite in a column. Columns
start one second wide, so that a young station shows detail, and double in width as they fill up. At the
widest, the oldest column is dropped instead.
"""

import math

import numpy as np

from phasemend.gnss import epoch as outcomes
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import SATELLITE_NAMES, SATELLITES
from phasemend.gnss.time import NS, WEEK_NS

COLUMNS = 120
WIDEST_COLUMN_NS = 32 * NS
ROWS = 96  # satellites remembered; the one unseen for longest makes room
TRAIL_POINTS = 8
TRAIL_STEP_NS = COLUMNS * WIDEST_COLUMN_NS // TRAIL_POINTS
LATE_NS = 5 * NS  # an epoch further back than this belongs to another series

# The marks. They are part of the JSON, and assets/arcs.js reads them.
SEEN, CHECKED, REPAIRED, FLAGGED, STARTED, OUTLIER = 1, 2, 4, 8, 16, 32

_STATE = np.dtype(
    [
        ("row_of", "u1", (SATELLITES,)),  # row + 1, or 0
        ("satellite", "i2", (ROWS,)),
        ("seen_at", "i8", (ROWS,)),  # the count of the last epoch that had it; 0 for a free row
        ("signals", "u1", (ROWS,)),
        ("cn0_dbhz", "f4", (ROWS,)),  # of the strongest signal
        ("sky_deg", "f4", (ROWS, 2)),  # azimuth and elevation
        ("trail", "i2", (TRAIL_POINTS, ROWS, 2)),  # earlier `sky_deg` in tenths, oldest first
        ("marks", "u1", (COLUMNS, ROWS)),
    ],
    align=True,
)
_NO_POINT = -1000


@kernel
def _take_row(state: Record, satellite: int) -> int:
    row = 0
    for other in range(ROWS):
        if state["seen_at"][other] < state["seen_at"][row]:
            row = other
    if state["seen_at"][row]:
        state["row_of"][state["satellite"][row]] = 0
    state["row_of"][satellite] = row + 1
    state["satellite"][row] = satellite
    state["seen_at"][row] = 0
    for column in range(COLUMNS):
        state["marks"][column, row] = 0
    for point in range(TRAIL_POINTS):
        state["trail"][point, row, 1] = _NO_POINT
    return row


@kernel
def _mark(states: Array, observations: Array, column: int, count: int) -> tuple[int, int]:
    """Add epoch number `count`. Returns how many satellites it has, and how many checked signals."""
    state = states[0]
    satellites = checked = 0
    for observation in observations:
        satellite = observation["satellite"]
        if not 0 <= satellite < SATELLITES:
            continue
        row = state["row_of"][satellite] - 1
        if row < 0:
            row = _take_row(state, satellite)
        if state["seen_at"][row] != count:
            satellites += 1
            state["seen_at"][row] = count
            state["signals"][row] = 0
            state["cn0_dbhz"][row] = state["sky_deg"][row, 1] = math.nan
        state["signals"][row] += 1
        if observation["cn0_dbhz"] > state["cn0_dbhz"][row] or math.isnan(state["cn0_dbhz"][row]):
            state["cn0_dbhz"][row] = observation["cn0_dbhz"]
        if math.isfinite(observation["elevation_deg"] + observation["azimuth_deg"]):
            state["sky_deg"][row, 0] = observation["azimuth_deg"]
            state["sky_deg"][row, 1] = observation["elevation_deg"]
            if state["trail"][TRAIL_POINTS - 1, row, 1] == _NO_POINT:
                state["trail"][TRAIL_POINTS - 1, row, 0] = observation["azimuth_deg"] * 10
                state["trail"][TRAIL_POINTS - 1, row, 1] = observation["elevation_deg"] * 10

        marks = SEEN | OUTLIER if observation["code_outlier"] else SEEN
        outcome = observation["outcome"]
        if outcome != outcomes.UNCHECKED:
            checked += 1
            marks |= CHECKED
            if outcome == outcomes.REPAIRED:
                marks |= REPAIRED
            elif outcome == outcomes.FLAGGED:
                marks |= FLAGGED
            elif outcome == outcomes.STARTED:
                marks |= STARTED
        state["marks"][column, row] |= marks
    return satellites, checked


class Timeline:
    """One station's satellites over time. Times are counted from the start of the first column."""

    __slots__ = ("_count", "_now_ns", "_state", "_time_ns", "_trail_age_ns", "_width_ns", "interval_ns")

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._state = np.zeros(1, _STATE)
        self._count = self._time_ns = self._now_ns = self._trail_age_ns = 0
        self._width_ns = NS
        self.interval_ns = 0
        """The shortest step between epochs, or 0 before the second."""

    def add(self, time_ns: int, observations: Array) -> tuple[int, int]:
        """Mark one epoch. Returns how many satellites it has, and how many checked signals."""
        if self._count:
            # Modulo a week, because the time leaps by whole weeks when the stream reveals the date.
            step_ns = (time_ns - self._time_ns + WEEK_NS // 2) % WEEK_NS - WEEK_NS // 2
            if not -LATE_NS <= step_ns < COLUMNS * WIDEST_COLUMN_NS:
                self._clear()
            elif step_ns > 0:
                self._advance(step_ns)
            else:
                time_ns -= step_ns
        self._time_ns = time_ns
        self._count += 1
        return _mark(self._state, observations, self._now_ns // self._width_ns, self._count)

    def _advance(self, step_ns: int) -> None:
        self._now_ns += step_ns
        if step_ns < self.interval_ns or not self.interval_ns:
            self.interval_ns = step_ns
        # A column narrower than the interval would show gaps that the stream does not have.
        while self._width_ns < WIDEST_COLUMN_NS and (
            self._now_ns >= COLUMNS * self._width_ns or self._width_ns < self.interval_ns
        ):
            marks = self._state["marks"][0]
            marks[: COLUMNS // 2] = marks[::2] | marks[1::2]
            marks[COLUMNS // 2 :] = 0
            self._width_ns *= 2
        if (excess := self._now_ns // self._width_ns - COLUMNS + 1) > 0:
            _drop_oldest(self._state["marks"][0], excess, 0)
            self._now_ns -= excess * self._width_ns
        self._trail_age_ns += step_ns
        if self._trail_age_ns >= TRAIL_STEP_NS:
            points, self._trail_age_ns = divmod(self._trail_age_ns, TRAIL_STEP_NS)
            _drop_oldest(self._state["trail"][0], points, _NO_POINT)

    def to_dict(self) -> dict[str, object]:
        """The JSON form, with the satellites in the order of their systems and numbers."""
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
        return {"column_s": self._width_ns // NS, "span_s": self._now_ns / NS, "satellites": satellites}


def _drop_oldest(array: Array, count: int, blank: int) -> None:
    array[:-count] = array[count:]
    array[-count:] = blank
