"""Broadcast range, troposphere and direction per satellite, as polynomials that are refitted every minute.

The codes decide whether an orbit may be used, so a wrong position or a bad ephemeris only costs its help.
"""

import math

import numpy as np

from phasemend.engine.state import RANGE_STATES
from phasemend.engine.statistics import median
from phasemend.gnss.geodesy import geodetic
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.orbits import age_s, max_age_s, sight
from phasemend.gnss.signals import C
from phasemend.gnss.troposphere import slant_delay_m

REFIT_S = 60.0
RETRY_S = 10.0  # while a satellite waits for its first fit
MAX_MISCLOSURE_M = 300.0  # room for a storm's ionosphere and the biases between systems
MAX_DIRECTION_MISCLOSURE_M = 50_000.0  # still good for elevations to 0.5°
MIN_AGREEING = 0.7  # share of the satellites, or the position is taken to be wrong
MAX_HEIGHT_M = 20_000.0

_FROM_NODES = np.linalg.inv(np.vander(np.linspace(0, 1, RANGE_STATES), increasing=True))


@kernel
def elevation_deg(orbit: Record, now_s: float) -> float:
    """NaN if unknown."""
    degrees: float = orbit.elevation_deg[0] + orbit.elevation_deg[1] * (now_s - orbit.fitted_s)
    return 90.0 if degrees > 90 else degrees


@kernel
def azimuth_deg(orbit: Record, now_s: float) -> float:
    """NaN if unknown."""
    degrees: float = orbit.azimuth_deg[0] + orbit.azimuth_deg[1] * (now_s - orbit.fitted_s)
    return degrees - 360 if degrees >= 360 else degrees + 360 if degrees < 0 else degrees


@kernel
def range_m(orbit: Record, now_s: float) -> float:
    """The subtracted range; zero when it was fitted."""
    t, c = now_s - orbit.fitted_s, orbit.range_m
    value: float = t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))
    return value


@kernel
def derivative(coefficients: Array, order: int, t: float) -> float:
    """Of a range polynomial, at time t."""
    total = 0.0
    for n in range(RANGE_STATES - 1, order - 1, -1):
        term = coefficients[n]
        for i in range(order):
            term *= n - i
        total = total * t + term
    return total


@kernel
def _nearest(kept: Array, time_s: float) -> int:
    """The index of the ephemeris to use, or −1."""
    best, best_age_s = -1, math.inf
    for i in range(len(kept)):
        if kept[i].present:
            age = abs(age_s(kept[i], time_s))
            if age < min(best_age_s, max_age_s(kept[i].satellite)):
                best, best_age_s = i, age
    return best


@kernel
def _first_code_m(p: Record) -> float:
    for k in range(p.count):
        if p.row[k] >= 0 and not math.isnan(p.code_m[k]):
            code_m: float = p.code_m[k]
            return code_m
    return math.nan


@kernel
def is_due(receiver: Record, tracks: Array, table: Array, time_s: float, work: Record) -> bool:
    """Whether to fit now. `time_s` is the GPS time of week."""
    waited_s = receiver.now_s - receiver.fitted_s
    if waited_s >= REFIT_S or waited_s < RETRY_S or math.isnan(receiver.position_m[0]):
        due: bool = waited_s >= REFIT_S
        return due
    for t in range(receiver.used):
        unknown = math.isnan(tracks[t].orbit.elevation_deg[0]) and not tracks[t].orbit.rejected
        if (
            unknown
            and _first_code_m(work.problems[t]) > 0
            and _nearest(table[tracks[t].satellite], time_s) >= 0
        ):
            return True
    return False


@kernel
def _fit(receiver: Record, ephemeris: Record, time_s: float, span_s: float, p: Record) -> None:
    x, y, z = receiver.position_m[0], receiver.position_m[1], receiver.position_m[2]
    latitude, _, height_m = geodetic(x, y, z)
    if not abs(height_m) < MAX_HEIGHT_M:
        return
    code_m = _first_code_m(p) + receiver.code_jumps_m
    time_s -= (code_m - sight(ephemeris, time_s, x, y, z)[0]) / C  # the tag carries the receiver's clock
    step_s, first_m = span_s / (RANGE_STATES - 1), 0.0
    for n in range(RANGE_STATES):
        p.range_m[n] = 0.0
    for node in range(RANGE_STATES):
        value_m, elevation, azimuth = sight(ephemeris, time_s + node * step_s, x, y, z)
        value_m += slant_delay_m(latitude, height_m, elevation)
        elevation, azimuth = math.degrees(elevation), math.degrees(azimuth)
        if node == 0:
            first_m, p.elevation_deg[0], p.azimuth_deg[0] = value_m, elevation, azimuth
        elif node == 1:
            p.elevation_deg[1] = (elevation - p.elevation_deg[0]) / step_s
            p.azimuth_deg[1] = ((azimuth - p.azimuth_deg[0] + 180) % 360 - 180) / step_s
        for n in range(1, RANGE_STATES):
            p.range_m[n] += _FROM_NODES[n, node] * (value_m - first_m) / span_s**n
    p.misclosure_m, p.orbit_usable = code_m - first_m, ephemeris.healthy


@kernel
def fit_all(
    receiver: Record, tracks: Array, table: Array, time_s: float, tuning: Record, work: Record
) -> None:
    """Fit every satellite that has a code into its problem, and check each against the others.

    The polynomial reaches past the next fit by the longest gap, so it serves a satellite that is away.
    """
    receiver.fitted_s, count = receiver.now_s, 0
    for t in range(receiver.used):
        p, kept = work.problems[t], table[tracks[t].satellite]
        p.misclosure_m, p.orbit_usable, p.has_code = math.nan, False, _first_code_m(p) > 0
        i = _nearest(kept, time_s)
        if p.has_code and i >= 0 and not math.isnan(receiver.position_m[0]):
            _fit(receiver, kept[i], time_s, 1.5 * REFIT_S + tuning.max_gap_s, p)
        if math.isfinite(p.misclosure_m):
            work.sorted[count] = p.misclosure_m
            count += 1
    clock_m, agreeing, near = median(work.sorted, count), 0, 0
    for t in range(receiver.used):
        p = work.problems[t]
        p.misclosure_m = abs(p.misclosure_m - clock_m)
        agreeing += p.misclosure_m < MAX_MISCLOSURE_M
        near += p.misclosure_m < MAX_DIRECTION_MISCLOSURE_M
    for t in range(receiver.used):
        p = work.problems[t]
        p.orbit_usable &= p.misclosure_m < MAX_MISCLOSURE_M and agreeing >= max(3, MIN_AGREEING * count)
        if not (p.misclosure_m < MAX_DIRECTION_MISCLOSURE_M and near >= max(2, count / 2)):
            p.elevation_deg[0] = p.azimuth_deg[0] = math.nan


@kernel
def adopt(orbit: Record, p: Record, now_s: float) -> None:
    """Take over a fit. A satellite that is away keeps its last."""
    if p.has_code:
        orbit.fitted_s, orbit.subtracted = now_s, p.orbit_usable
        orbit.rejected = p.misclosure_m >= MAX_DIRECTION_MISCLOSURE_M
        for n in range(RANGE_STATES):
            orbit.range_m[n] = p.range_m[n] if p.orbit_usable else 0.0
        for n in range(2):
            orbit.elevation_deg[n], orbit.azimuth_deg[n] = p.elevation_deg[n], p.azimuth_deg[n]
