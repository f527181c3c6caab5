"""Broadcast range, troposphere and direction per satellite, as polynomials that are refitted every 90 s.

The codes decide whether an orbit may be used, so a wrong position or a bad ephemeris only costs its help.
"""

import math

import numpy as np

from phasemend.engine.problem import Problem, Work
from phasemend.engine.state import RANGE_STATES, OrbitFit, Receiver, Track
from phasemend.engine.statistics import median
from phasemend.gnss.ephemeris import Ephemeris
from phasemend.gnss.geodesy import geodetic
from phasemend.gnss.orbits import age_s, max_age_s, sight
from phasemend.gnss.signals import C
from phasemend.gnss.troposphere import slant_delay_m
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector

REFIT_S = 90.0
MAX_OFFSET_M = 50.0  # an antenna that has moved further gets a new fit
MAX_MISCLOSURE_M = 300.0  # room for a storm's ionosphere and the biases between systems
MAX_DIRECTION_MISCLOSURE_M = 50_000.0  # still good for elevations to 0.5°
DOUBTFUL_MISCLOSURE_M = 40.0  # their median, beyond which a fix from the codes is better than the position
CLOCK_SATELLITES = 9  # are enough for the time tag
MIN_FIXING = 6  # satellites, for such a fix
MIN_AGREEING = 0.7  # share of the satellites, or the position is taken to be wrong
MAX_HEIGHT_M = 20_000.0

_FROM_NODES = np.linalg.inv(np.vander(np.linspace(0, 1, RANGE_STATES), increasing=True))


@kernel
def elevation_deg(orbit: OrbitFit, now_s: float) -> float:
    """NaN if unknown."""
    degrees = orbit.elevation_deg[0] + orbit.elevation_deg[1] * (now_s - orbit.fitted_s)
    return 90.0 if degrees > 90 else degrees


@kernel
def azimuth_deg(orbit: OrbitFit, now_s: float) -> float:
    """NaN if unknown."""
    degrees = orbit.azimuth_deg[0] + orbit.azimuth_deg[1] * (now_s - orbit.fitted_s)
    return degrees - 360 if degrees >= 360 else degrees + 360 if degrees < 0 else degrees


@kernel
def range_m(orbit: OrbitFit, now_s: float) -> float:
    """The subtracted range, seen from where it was fitted."""
    t, c = now_s - orbit.fitted_s, orbit.range_m
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))


@kernel
def direction(orbit: OrbitFit, axis: int, now_s: float) -> float:
    """The east, north or up part of the unit vector to the satellite."""
    return orbit.direction[0, axis] + orbit.direction[1, axis] * (now_s - orbit.fitted_s)


@kernel
def derivative(coefficients: Vector[float], order: int, t: float) -> float:
    """Of a range polynomial, at time t."""
    total = 0.0
    for n in range(RANGE_STATES - 1, order - 1, -1):
        term = coefficients[n]
        for i in range(order):
            term *= n - i
        total = total * t + term
    return total


@kernel
def _nearest(kept: Vector[Ephemeris], time_s: float) -> int:
    """The index of the ephemeris to use, or −1."""
    best, best_age_s = -1, math.inf
    for i in range(len(kept)):
        if kept[i].present:
            age = abs(age_s(kept[i], time_s))
            if age < min(best_age_s, max_age_s(kept[i].satellite)):
                best, best_age_s = i, age
    return best


@kernel
def _first_code_m(p: Problem) -> float:
    for k in range(p.count):
        if p.row[k] >= 0 and not math.isnan(p.code_m[k]):
            return p.code_m[k]
    return math.nan


@kernel
def is_due(
    receiver: Receiver, tracks: Vector[Track], table: Matrix[Ephemeris], time_s: float, work: Work
) -> bool:
    """Whether to fit now. `time_s` is the GPS time of week."""
    offset_m = receiver.motion.offset_m
    moved = offset_m[0] ** 2 + offset_m[1] ** 2 + offset_m[2] ** 2 > MAX_OFFSET_M**2
    if moved or receiver.now_s - receiver.fitted_s >= REFIT_S:
        return True
    for t in range(receiver.used):
        if (
            not tracks[t].orbit.tried
            and _nearest(table[tracks[t].satellite], time_s) >= 0
            and _first_code_m(work.problems[t]) > 0
        ):
            return True
    return False


@kernel
def _fit(receiver: Receiver, ephemeris: Ephemeris, start_s: float, span_s: float, p: Problem) -> None:
    x, y, z = receiver.position_m[0], receiver.position_m[1], receiver.position_m[2]
    latitude, _, height_m = geodetic(x, y, z)
    step_s, first_m = span_s / (RANGE_STATES - 1), 0.0
    for n in range(RANGE_STATES):
        p.range_m[n] = 0.0
    for node in range(RANGE_STATES):
        value_m, elevation, azimuth = sight(ephemeris, start_s + node * step_s, x, y, z)
        value_m += slant_delay_m(latitude, height_m, elevation)
        if node == 0:
            first_m, p.range_m[0] = value_m, value_m
            p.elevation_deg[0], p.azimuth_deg[0] = math.degrees(elevation), math.degrees(azimuth)
        elif node == RANGE_STATES - 1:
            p.elevation_deg[1] = (math.degrees(elevation) - p.elevation_deg[0]) / span_s
            p.azimuth_deg[1] = ((math.degrees(azimuth) - p.azimuth_deg[0] + 180) % 360 - 180) / span_s
        if node == 0 or node == RANGE_STATES - 1:
            unit, level = p.direction[min(node, 1)], math.cos(elevation)
            unit[0], unit[1], unit[2] = (
                level * math.sin(azimuth),
                level * math.cos(azimuth),
                math.sin(elevation),
            )
        for n in range(1, RANGE_STATES):
            p.range_m[n] += _FROM_NODES[n, node] * (value_m - first_m) / span_s**n
    for axis in range(3):
        p.direction[1, axis] = (p.direction[1, axis] - p.direction[0, axis]) / span_s


@kernel
def _clock_m(
    receiver: Receiver, tracks: Vector[Track], table: Matrix[Ephemeris], time_s: float, work: Work
) -> tuple[float, int]:
    """What the time tag is off by, and how many satellites have both a code and an ephemeris."""
    x, y, z = receiver.position_m[0], receiver.position_m[1], receiver.position_m[2]
    count = 0
    for t in range(receiver.used):
        kept, code_m = table[tracks[t].satellite], _first_code_m(work.problems[t])
        i = _nearest(kept, time_s)
        if i >= 0 and code_m > 0:
            if count < CLOCK_SATELLITES:
                work.sorted[count] = code_m + receiver.code_jumps_m - sight(kept[i], time_s, x, y, z)[0]
            tracks[t].orbit.tried = True
            count += 1
    on_earth = abs(geodetic(x, y, z)[2]) < MAX_HEIGHT_M
    return median(work.sorted, min(count, CLOCK_SATELLITES)) if on_earth else math.nan, count


@kernel
def _check(receiver: Receiver, tracks: Vector[Track], count: int, work: Work) -> None:
    """Hold each fit against the others. `work.sorted` has the `count` misclosures."""
    clock_m, agreeing, near = median(work.sorted, count), 0, 0
    for i in range(count):
        work.sorted[i] = abs(work.sorted[i] - clock_m)
        agreeing += work.sorted[i] < MAX_MISCLOSURE_M
        near += work.sorted[i] < MAX_DIRECTION_MISCLOSURE_M
    receiver.position_doubted &= not median(work.sorted, count) < DOUBTFUL_MISCLOSURE_M
    for t in range(receiver.used):
        p = work.problems[t]
        off_m = abs(p.misclosure_m - clock_m)
        if math.isnan(off_m):  # a satellite that is away keeps its verdict
            off_m = 0.0 if tracks[t].orbit.usable else MAX_MISCLOSURE_M
        p.orbit_usable &= off_m < MAX_MISCLOSURE_M and agreeing >= max(3, MIN_AGREEING * count)
        if not (off_m < MAX_DIRECTION_MISCLOSURE_M and near >= max(2, count / 2)):
            p.elevation_deg[0] = p.azimuth_deg[0] = math.nan


@kernel
def fit_all(
    receiver: Receiver,
    tracks: Vector[Track],
    table: Matrix[Ephemeris],
    time_s: float,
    back_s: float,
    work: Work,
) -> None:
    """Fit every satellite into its problem, from `back_s` ago until the next fit."""
    clock_m, count = _clock_m(receiver, tracks, table, time_s, work)
    receiver.fitted_s, receiver.position_doubted, count = receiver.now_s, count >= MIN_FIXING, 0
    for t in range(receiver.used):
        p, kept = work.problems[t], table[tracks[t].satellite]
        p.misclosure_m, p.orbit_usable, p.elevation_deg[0], p.azimuth_deg[0] = (
            math.nan,
            False,
            math.nan,
            math.nan,
        )
        i = _nearest(kept, time_s)
        if i >= 0 and math.isfinite(clock_m):
            _fit(receiver, kept[i], time_s - clock_m / C - back_s, back_s + REFIT_S, p)
            p.orbit_usable = kept[i].healthy and math.isfinite(p.range_m[RANGE_STATES - 1])
            p.misclosure_m = _first_code_m(p) - derivative(p.range_m, 0, back_s)
        if math.isfinite(p.misclosure_m):
            work.sorted[count] = p.misclosure_m
            count += 1
    _check(receiver, tracks, count, work)


@kernel
def adopt(orbit: OrbitFit, p: Problem, fitted_s: float, subtract: bool) -> None:
    """Take over a fit."""
    orbit.fitted_s, orbit.usable, orbit.subtracted = fitted_s, p.orbit_usable, p.orbit_usable and subtract
    orbit.directed = math.isfinite(p.elevation_deg[0])
    for n in range(RANGE_STATES):
        orbit.range_m[n] = p.range_m[n] if orbit.subtracted else 0.0
    for n in range(2):
        orbit.elevation_deg[n], orbit.azimuth_deg[n] = p.elevation_deg[n], p.azimuth_deg[n]
        for axis in range(3):
            orbit.direction[n, axis] = p.direction[n, axis] if orbit.directed else 0.0
