"""Keep each forecast unbroken when its orbit is refitted, changes, arrives or is lost."""

from phasemend.engine import orbit
from phasemend.engine.forecast import dynamics, prediction, trend
from phasemend.engine.forecast.constants import (
    FIRST_RATE_M_S,
    FIRST_SIGMAS,
    JUMP_W2,
    MAX_ORBITLESS_WEIGHT,
    MIN_ORBIT_WEIGHT,
    ORBIT_ACCELERATION_M_S2,
)
from phasemend.engine.problem import Problem, Work
from phasemend.engine.state import ACCELERATION, IONOSPHERE, LAGS, RANGE, RANGE_STATES, RATE, Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.ephemeris import Ephemeris
from phasemend.gnss.geodesy import local
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector


@kernel
def _add(track: Track, polynomial: Vector[float], at_s: float) -> None:
    """Add a polynomial, given by its derivatives at `at_s`, to the range's trend from then on."""
    started_s = track.probes[0].started_s
    trend.advance(polynomial, started_s - at_s)
    track.origin_m += trend.change(polynomial, track.updated_s - started_s, at_s - started_s)
    for n in range(RATE, RANGE_STATES):
        track.range[n] += polynomial[n]


@kernel
def _hand_over(receiver: Receiver, track: Track, p: Problem, at_s: float, subtract: bool, work: Work) -> None:
    """Move the difference between the old polynomial and the new into the trend."""
    old, c, difference = track.orbit, track.range_covariance, work.polynomial
    had_orbit, has_orbit = old.subtracted, p.orbit_usable and subtract
    for n in range(RATE, RANGE_STATES):
        difference[n] = 0.0
        if n == RATE or had_orbit != has_orbit:
            new = orbit.derivative(p.range_m, n, 0.0) if has_orbit else 0.0
            difference[n] = orbit.derivative(old.range_m, n, at_s - old.fitted_s) - new
        if had_orbit and not has_orbit and n > ACCELERATION:
            c[n, n] += FIRST_SIGMAS[n] ** 2
    for axis in range(3):
        difference[RATE] -= old.direction[1, axis] * receiver.motion.offset_m[axis]
    _add(track, difference, at_s)
    track.origin_m -= prediction.geometry_m(receiver, track, at_s)
    orbit.adopt(old, p, at_s, subtract)
    track.origin_m += orbit.range_m(old, at_s)
    if had_orbit and has_orbit and receiver.position_changed:
        c[ACCELERATION, ACCELERATION] += 100 * dynamics.orbit_acceleration_variance(track)


@kernel
def _share_the_clock(receiver: Receiver, tracks: Vector[Track], work: Work) -> bool:
    """Give the satellites with an orbit the lead in the clock. False if they are too few to take it.

    The others bend the clock with their own trends, which a range that is tied to an orbit cannot follow.
    """
    tied = free = subtracted = 0.0
    for t in range(receiver.used):
        track, usable = tracks[t], work.problems[t].orbit_usable
        variance = 1.0 * track.range_error[0].variance + track.signals[0].multipath[0].variance
        weight = 1 / variance if variance else 1.0
        tied, free = tied + weight * usable, free + weight * (not usable)
        subtracted = max(subtracted, track.orbit.subtracted)
    needed = MIN_ORBIT_WEIGHT / 2 if subtracted else MIN_ORBIT_WEIGHT
    subtract = tied > 0 and (receiver.motion.variance > 0 or tied >= needed * (tied + free))
    receiver.orbitless_weight = min(MAX_ORBITLESS_WEIGHT * tied / free, 1.0) if subtract else 1.0
    return subtract


@kernel
def _derivative(track: Track, order: int, at_s: float, scratch: Vector[float]) -> float:
    for n in range(RANGE_STATES):
        scratch[n] = track.range[n]
    trend.advance(scratch, at_s - track.probes[0].started_s)
    return scratch[order]


@kernel
def _claim(track: Track, t: int, systems: int, at_s: float, work: Work) -> float:
    """To be the datum: 2 with an orbit from before, 1 with a new one, 0 without, and −1 if it has none."""
    recent = track.age > 0 and track.updated_s > at_s - max(orbit.REFIT_S, 2 * track.interval_s)
    return work.values[t] if recent and systems >> track.satellite // PER_SYSTEM & 1 else -1.0


@kernel
def _pin(receiver: Receiver, tracks: Vector[Track], systems: int, at_s: float, work: Work) -> None:
    """A polynomial common to all ranges cannot be told from the clock, so give it to the clock.

    The datum is the mean over the satellites with the best claim to zero.
    """
    top, polynomial = 0.0, work.polynomial
    for t in range(receiver.used):
        top = max(top, _claim(tracks[t], t, systems, at_s, work))
    for n in range(RATE, ACCELERATION + 1 if top == 2 else RANGE_STATES):
        total = weights = 0.0
        spread = (0.0, FIRST_RATE_M_S, ORBIT_ACCELERATION_M_S2, 0.0, 0.0)[n]  # so that no one satellite leads
        for t in range(receiver.used):
            if _claim(tracks[t], t, systems, at_s, work) == top:
                weight = 1 / (tracks[t].range_covariance[n, n] + spread**2)
                total, weights = (
                    total + weight * _derivative(tracks[t], n, at_s, polynomial),
                    weights + weight,
                )
        common = total / weights if 0 < weights < 1e300 else 0.0
        for t in range(receiver.used):
            for m in range(RANGE_STATES):
                polynomial[m] = (
                    -common if m == n and systems >> tracks[t].satellite // PER_SYSTEM & 1 else 0.0
                )
            _add(tracks[t], polynomial, at_s)


@kernel
def _pin_each_clock(receiver: Receiver, tracks: Vector[Track], at_s: float, work: Work) -> None:
    """Systems that are sent at different epochs have a clock each."""
    done = 0
    for group in receiver.clock_groups:
        if group & ~done:
            systems = 0
            for other in receiver.clock_groups:
                systems |= other if other & group else 0
            _pin(receiver, tracks, systems & ~done, at_s, work)
            done |= systems


@kernel
def _tie(receiver: Receiver, track: Track) -> None:
    """Leave the higher derivatives to an orbit that has just arrived."""
    c, rate_variance = track.range_covariance, dynamics.orbit_rate_variance(receiver, track)
    for n in range(ACCELERATION, RANGE_STATES):
        track.range[n] = 0.0
        trend.reset(c, n, 0.0)
    c[ACCELERATION, ACCELERATION] = dynamics.orbit_acceleration_variance(track)
    if (
        receiver.motion.variance or track.range[RATE] ** 2 > JUMP_W2 * rate_variance
    ):  # it has taken in a motion
        c[RATE, RATE] = FIRST_SIGMAS[RATE] ** 2
    kept = rate_variance / (rate_variance + c[RATE, RATE])
    track.range[RATE] *= kept
    c[RATE, RATE] *= kept
    for index in range(1, LAGS - 1):
        track.probes[index].phases = 0


@kernel
def _note_rates(receiver: Receiver, tracks: Vector[Track]) -> None:
    """The satellites' mean square rates say what to expect of a new one."""
    ranges = ionospheres = with_orbit = with_bands = 0.0
    for t in range(receiver.used):
        track = tracks[t]
        if receiver.now_s - track.updated_s > max(orbit.REFIT_S, 2 * track.interval_s):
            continue
        if track.age > RANGE_STATES and track.orbit.subtracted:
            ranges, with_orbit = ranges + track.range[RATE] ** 2, with_orbit + 1
        if track.age > RANGE_STATES and not track.single_band_mu:
            ionospheres, with_bands = ionospheres + track.ionosphere[RATE] ** 2, with_bands + 1
    receiver.rate_variances[RANGE] = ranges / with_orbit if with_orbit else 0.0
    receiver.rate_variances[IONOSPHERE] = ionospheres / with_bands if with_bands else 0.0


@kernel
def _move_position(receiver: Receiver) -> None:
    x, y, z = receiver.position_m[0], receiver.position_m[1], receiver.position_m[2]
    offset_m = receiver.motion.offset_m
    for axis in range(0 if receiver.position_changed else 3):
        east, north, up = local(x, y, z, 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
        receiver.position_m[axis] += east * offset_m[0] + north * offset_m[1] + up * offset_m[2]


@kernel
def refit(
    receiver: Receiver,
    tracks: Vector[Track],
    table: Matrix[Ephemeris],
    time_s: float,
    tuning: Tuning,
    work: Work,
) -> None:
    """Fit the orbits anew, from the epoch before this one and from where the antenna was then."""
    back_s = receiver.step_s if receiver.step_s <= tuning.max_gap_s else 0.0
    at_s = receiver.now_s - back_s
    _move_position(receiver)
    orbit.fit_all(receiver, tracks, table, time_s, back_s, work)
    subtract = _share_the_clock(receiver, tracks, work)
    for t in range(receiver.used):
        track = tracks[t]
        had_orbit = track.orbit.subtracted
        _hand_over(receiver, track, work.problems[t], at_s, subtract, work)
        work.values[t] = track.orbit.subtracted * (1 + had_orbit) * (track.age > 0)
    receiver.position_changed = False
    for axis in range(3):
        receiver.motion.offset_m[axis] = 0.0
    _pin_each_clock(receiver, tracks, at_s, work)
    for t in range(receiver.used):
        if work.values[t] == 1:
            _tie(receiver, tracks[t])
    _note_rates(receiver, tracks)
