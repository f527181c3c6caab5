"""ROTI, the rate of TEC index (Pi et al., 1997), with relative slant TEC and pierce points.

ROT is a step's change of slant TEC per minute. ROTI is the standard deviation of ROT over five minutes.
"""

import math
from typing import Annotated, Any

import numpy as np

from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.gnss.geodesy import geodetic
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.gnss.time import time_fields
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Int32, Struct, Vector, dtype_of
from phasemend.products.phase_steps import MAX_SATELLITES, SAMPLE_S, PhaseSteps, SatelliteStep
from phasemend.products.tracks import NONE

WINDOW_STEPS = 10
FEWEST_STEPS = 5  # for a ROTI
SHELL_HEIGHT_M, EARTH_RADIUS_M = 350e3, 6371e3

# A station's ROTI is the upper quartile of its satellites', since a disturbance often covers only a part of
# the sky. Multipath raises the ROTI of the low satellites, so they are left out.
STATION_FROM_DEG = 20.0
FEWEST_SATELLITES = 3
DISTURBED_TECU_MIN = 1.0
LEVELS = ((5.0, "severe"), (3.0, "strong"), (DISTURBED_TECU_MIN, "moderate"), (0.0, "quiet"))

_SPANS_S = (SAMPLE_S / 2, SAMPLE_S * 1.5)  # ROT over much more or less than 30 s has another scatter


class _TecRates(Struct):
    """One satellite's ROT over the last window, and its relative TEC."""

    tecu_min: Annotated[Vector[Float32], WINDOW_STEPS]
    tec_tecu: Float32
    missing_steps: Int32


_RATES = dtype_of(_TecRates)


class RotiRow(Struct):
    """One satellite in one window. Its TEC and direction are those of its last sample. NaN is unknown."""

    satellite: Int16
    upper_signal: Int16
    lower_signal: Int16
    steps: Int16
    roti_tecu_min: float
    relative_tec_tecu: float
    missing_steps: int  # in the relative TEC, which does not change over them
    elevation_deg: float
    azimuth_deg: float
    pierce_latitude_deg: float
    pierce_longitude_deg: float


ROW = dtype_of(RotiRow)


def level(roti_tecu_min: float | None) -> str | None:
    """The class of a ROTI, with Kartverket's limits."""
    return None if roti_tecu_min is None else next(name for low, name in LEVELS if roti_tecu_min >= low)


@kernel
def _add(satellites: Vector[SatelliteStep], rates: Vector[_TecRates], place: int, per_minute: float) -> None:
    for slot in range(len(satellites)):
        state, own = satellites[slot], rates[slot]
        if state.risen:
            own.tec_tecu, own.missing_steps = 0.0, -1  # the first sample has no step to miss
            for i in range(WINDOW_STEPS):
                own.tecu_min[i] = math.nan
        own.tecu_min[place] = state.tec_step_tecu * per_minute
        if math.isfinite(state.tec_step_tecu):
            own.tec_tecu += state.tec_step_tecu
        elif state.sampled:
            own.missing_steps += 1


@kernel
def _rounded(value: float, per_unit: float) -> float:
    return float(np.rint(value * per_unit) / per_unit)


@kernel
def _pierce(row: RotiRow, latitude: float, longitude: float) -> None:
    """Where the line of sight crosses a thin shell. In this form it holds beyond the poles too."""
    elevation, azimuth = math.radians(row.elevation_deg), math.radians(row.azimuth_deg)
    angle = math.acos(EARTH_RADIUS_M / (EARTH_RADIUS_M + SHELL_HEIGHT_M) * math.cos(elevation)) - elevation
    up, level = math.cos(angle), math.sin(angle)
    north, east = level * math.cos(azimuth), level * math.sin(azimuth)
    sine, cosine = math.sin(latitude), math.cos(latitude)
    longitude += math.atan2(east, up * cosine - north * sine)
    row.pierce_latitude_deg = _rounded(math.degrees(math.asin(up * sine + north * cosine)), 100)
    row.pierce_longitude_deg = _rounded((math.degrees(longitude) + 180) % 360 - 180, 100)


@kernel
def _describe(
    satellites: Vector[SatelliteStep],
    rates: Vector[_TecRates],
    numbers: Array,
    last: int,
    place: tuple[float, float],
    rows: Vector[RotiRow],
) -> int:
    """Fill `rows`, in order of satellite, for the window that ends at sample `last`. Returns their count."""
    count = 0
    for slot in range(len(satellites)):
        state, own = satellites[slot], rates[slot]
        if state.satellite == NONE:
            continue
        steps, total, squares = 0, 0.0, 0.0
        for i in range(WINDOW_STEPS):
            rate = float(own.tecu_min[i])
            if 0 <= last - numbers[i] < WINDOW_STEPS and math.isfinite(rate):
                steps, total, squares = steps + 1, total + rate, squares + rate * rate
        if not (state.sampled or steps >= FEWEST_STEPS):
            continue
        at, count = count, count + 1
        while at and rows[at - 1].satellite > state.satellite:
            rows[at], at = rows[at - 1], at - 1
        row = rows[at]
        row.satellite, row.steps = state.satellite, steps
        row.upper_signal, row.lower_signal = state.signals[0], state.signals[1]
        variance = max(squares / steps - (total / steps) ** 2, 0.0) if steps >= FEWEST_STEPS else math.nan
        row.roti_tecu_min = _rounded(math.sqrt(variance), 1000)
        row.relative_tec_tecu, row.missing_steps = _rounded(own.tec_tecu, 1000), own.missing_steps
        row.elevation_deg = _rounded(state.elevation_deg, 100)
        row.azimuth_deg = _rounded(state.azimuth_deg, 100)
        _pierce(row, place[0], place[1])
    return count


def station_roti(rows: Array) -> float | None:
    """One figure for a window's rows, in TECU/min. Without elevations it takes every satellite."""
    pairs = zip(rows["roti_tecu_min"].tolist(), rows["elevation_deg"].tolist(), strict=True)
    values: list[float] = sorted(
        roti for roti, elevation in pairs if roti >= 0 and not elevation < STATION_FROM_DEG
    )
    return values[(3 * len(values) - 1) // 4] if len(values) >= FEWEST_SATELLITES else None


def named(rows: Array) -> list[dict[str, Any]]:
    """The JSON form of rows, in which NaN stands for null."""
    return [
        {
            "satellite": SATELLITE_NAMES[satellite],
            "signals": (SIGNAL_NAMES[upper], SIGNAL_NAMES[lower]),
            "roti_tecu_min": roti,
            "steps": steps,
            "relative_tec_tecu": tec,
            "missing_steps": missing,
            "elevation_deg": elevation,
            "azimuth_deg": azimuth,
            "pierce_latitude_deg": pierce[0],
            "pierce_longitude_deg": pierce[1],
        }
        for satellite, upper, lower, steps, roti, tec, missing, elevation, azimuth, *pierce in rows.tolist()
    ]


class Ionosphere:
    """The last five minutes of one station's ROT."""

    def __init__(self, steps: PhaseSteps) -> None:
        self._steps = steps
        self._rates = np.zeros(MAX_SATELLITES, _RATES)
        self._numbers = np.zeros(WINDOW_STEPS, np.int64)  # of the samples in `_rates`

    def add(self) -> None:
        """Take the latest steps."""
        steps, place = self._steps, self._steps.number % WINDOW_STEPS
        self._numbers[place] = steps.number
        usable = _SPANS_S[0] <= steps.span_s <= _SPANS_S[1]
        _add(steps.satellites, self._rates, place, 60 / steps.span_s if usable else math.nan)

    def rows(self, last: int | None = None) -> Array:
        """The window that ends at the latest sample, or at sample `last` if those up to it are missing."""
        steps, rows = self._steps, np.empty(MAX_SATELLITES, ROW)
        place = geodetic(*steps.origin_m)[:2] if steps.origin_m else (math.nan, math.nan)
        last = steps.number if last is None else last
        return rows[: _describe(steps.satellites, self._rates, self._numbers, last, place, rows)]

    def payload(self, station: str, rows: Array, roti: float | None) -> dict[str, Any]:
        """The `ionosphere` topic's, from the latest rows and their `station_roti`."""
        return {
            "schema": SCHEMA_VERSION,
            "type": "ionosphere",
            "station": station,
            **time_fields(self._steps.time_ns, self._steps.week_known),
            "roti_tecu_min": roti,
            "level": level(roti),
            "satellites": named(rows),
        }
