"""The antenna's displacement since the last epoch, from the same votes as the clock.

    vote_s = clock − e_s · displacement        e_s: the unit vector to satellite s

At rest the displacement is held at zero. Where it cannot be estimated, every range is widened.
"""

import math

from phasemend.engine import orbit, problem
from phasemend.engine.forecast import line_of_sight
from phasemend.engine.forecast.consensus import Consensus
from phasemend.engine.forecast.constants import (
    ANNOUNCED_M,
    AT_REST_M,
    AT_REST_S,
    BLUNT_VOTE_M,
    CORRELATED_FACTOR,
    GATE_M,
    MAX_RESIDUAL_M,
    MIN_AGREEING,
    MIN_SAMPLES,
    MIN_VOTES,
    MISFIT_W2,
    OUTLIER_W2,
    RECENT_GAIN,
    RUN_EPOCHS,
    STARTING_CHI2,
    SUSPECT_W2,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2, UNKNOWNS, Problem, Work, shift
from phasemend.engine.state import Receiver, Track
from phasemend.jit import kernel
from phasemend.jit.records import Vector


@kernel
def variance_shown(votes: Consensus) -> float:
    """What must be allowed for if these votes scatter more than noise would; otherwise zero."""
    scattered = votes.voters >= MIN_VOTES and votes.deviation_sigmas**2 > MISFIT_W2
    return MISFIT_W2 * votes.deviation_m**2 if scattered else 0.0


@kernel
def _solve(count: int, work: Work) -> None:
    """Least squares over the votes with a finite variance, by Gauss-Jordan elimination in place."""
    n, a = work.solution, work.design
    for i in range(UNKNOWNS):
        for j in range(UNKNOWNS + 1):
            n[i, j] = 1e-8 * (i == j)
    for t in range(count):
        weight = 1 / work.variances[t]
        for i in range(UNKNOWNS if weight else 0):
            n[i, UNKNOWNS] += weight * a[t, i] * work.values[t]
            for j in range(UNKNOWNS):
                n[i, j] += weight * a[t, i] * a[t, j]
    for i in range(UNKNOWNS):
        inverse, n[i, i] = 1 / n[i, i], 1.0
        for j in range(UNKNOWNS + 1):
            n[i, j] *= inverse
        for k in range(UNKNOWNS):
            if k != i:
                factor, n[k, i] = n[k, i], 0.0
                for j in range(UNKNOWNS + 1):
                    n[k, j] -= factor * n[i, j]


@kernel
def _along(t: int, work: Work) -> tuple[float, float]:
    """The solution's part in one range, and its variance."""
    value = variance = 0.0
    for i in range(UNKNOWNS):
        value += work.design[t, i] * work.solution[i, UNKNOWNS]
        for j in range(UNKNOWNS):
            variance += work.design[t, i] * work.solution[i, j] * work.design[t, j]
    return value, variance


@kernel
def _snoop(count: int, voters: int, work: Work) -> tuple[int, float]:
    """Baarda's data snooping. Returns the votes that remain, or 0 if too few, and their χ²."""
    left = voters
    while left >= max(UNKNOWNS + MIN_VOTES - 1, MIN_AGREEING * voters):
        _solve(count, work)
        worst, worst_w2, chi2 = 0, 0.0, 0.0
        for t in range(count):
            if work.variances[t] < math.inf:
                value, variance = _along(t, work)
                square = (work.values[t] - value) ** 2
                w2, chi2 = (
                    square / max(work.variances[t] - variance, 1e-12),
                    chi2 + square / work.variances[t],
                )
                if not w2 <= worst_w2:
                    worst, worst_w2 = t, w2
        if worst_w2 <= OUTLIER_W2:
            return left, chi2
        work.variances[worst], left = math.inf, left - 1
    return 0, 0.0


@kernel
def _at_rest_chi2(count: int, work: Work) -> float:
    weights = total = squares = 0.0
    for t in range(count):
        weight, value = 1 / work.variances[t], work.values[t]
        weights, total, squares = weights + weight, total + weight * value, squares + weight * value * value
    return squares - total * total / weights


@kernel
def _mean_variance(count: int, work: Work) -> float:
    """The harmonic mean, over the votes that remain."""
    weights = votes = 0.0
    for t in range(count):
        weights, votes = weights + 1 / work.variances[t], votes + (work.variances[t] < math.inf)
    return votes / weights


@kernel
def _gather(receiver: Receiver, tracks: Vector[Track], clock_m: float, work: Work) -> tuple[int, float]:
    """Set out the votes that have a direction. Returns their number and their mean w² at rest."""
    voters, power = 0, 0.0
    for t in range(receiver.used):
        p = work.problems[t]
        work.values[t], work.variances[t] = p.vote_m - clock_m, math.inf
        if tracks[t].orbit.subtracted and p.vote_variance < math.inf:
            work.variances[t], voters = p.vote_variance, voters + 1
            power += min(work.values[t] ** 2 / p.vote_variance, OUTLIER_W2)
    return voters, power / max(voters, 1)


@kernel
def _estimate(receiver: Receiver, tracks: Vector[Track], clock: Consensus, work: Work) -> tuple[int, float]:
    """Returns the votes that agree on a displacement, or 0, and the factor on their variances."""
    state, n = receiver.motion, work.solution
    voters, power = _gather(receiver, tracks, clock.value_m, work)
    if not (state.estimated or power > SUSPECT_W2):
        return 0, 1.0
    for t in range(receiver.used):
        work.design[t, 3] = 1.0
        for axis in range(3):
            known = orbit.direction(tracks[t].orbit, axis, receiver.now_s)
            work.design[t, axis] = (
                -known if tracks[t].orbit.directed else -tracks[t].line_of_sight.direction[axis]
            )
    agreeing, chi2 = _snoop(receiver.used, voters, work)
    if not agreeing:
        return 0, 1.0
    spare, variance = agreeing - UNKNOWNS, _mean_variance(receiver.used, work)
    factor = max(chi2 / spare, 1.0)
    # Variances that were learned in motion, before there were orbits, are far wider than the residuals.
    spoilt = spare >= MIN_VOTES and chi2 / spare * variance < MAX_RESIDUAL_M**2 < variance / CORRELATED_FACTOR
    gain = (_at_rest_chi2(receiver.used, work) - chi2) / (chi2 / spare if spoilt else factor)
    if not state.estimated:
        large = n[0, UNKNOWNS] ** 2 + n[1, UNKNOWNS] ** 2 + n[2, UNKNOWNS] ** 2 > (GATE_M / 2) ** 2
        if not (gain > STARTING_CHI2 and large and (spoilt or factor * variance < BLUNT_VOTE_M**2)):
            return 0, 1.0
        state.relearn = spoilt or state.unfollowed >= RUN_EPOCHS
    if gain > OUTLIER_W2:
        state.estimated, state.moved_s = True, receiver.now_s
    return agreeing, factor


@kernel
def _announce(receiver: Receiver, work: Work) -> None:
    state = receiver.motion
    moved_m = state.displacement_m
    resting = receiver.now_s - state.moved_s >= max(AT_REST_S, 2 * receiver.interval_s)
    if resting and state.announced:
        work.motion, state.announced = problem.STOPPED_MOVING, False
    elif (
        not (resting or state.announced)
        and moved_m[0] ** 2 + moved_m[1] ** 2 + moved_m[2] ** 2 > ANNOUNCED_M**2
    ):
        work.motion, state.announced = problem.STARTED_MOVING, True
    for axis in range(3):
        work.displacement_m[axis] = moved_m[axis]
        moved_m[axis] *= not resting
    state.estimated = not resting


@kernel
def _follow(receiver: Receiver, track: Track, p: Problem, t: int, factor: float, work: Work) -> None:
    """Take the solution out of one range."""
    value_m, variance = _along(t, work)
    shift(p, value_m)
    p.motion_variance = factor * variance
    if not track.orbit.directed:
        p.motion_variance += line_of_sight.predict(receiver, track)
        track.origin_m -= value_m - work.solution[3, UNKNOWNS]


@kernel
def take_out(receiver: Receiver, tracks: Vector[Track], clock: Consensus, work: Work) -> bool:
    """Allow for motion in every problem. True if it was estimated, and with it the clock."""
    state = receiver.motion
    agreeing, factor = _estimate(receiver, tracks, clock, work)
    shown = 0.0 if agreeing else variance_shown(clock)
    for axis in range(3 if agreeing else 0):
        state.step_m[axis] = step_m = work.solution[axis, UNKNOWNS]
        state.offset_m[axis] += step_m
        state.displacement_m[axis] += step_m
        shown += step_m**2
    if shown and state.estimated and not agreeing:
        state.moved_s = receiver.now_s
    variance = max(shown, (1 - RECENT_GAIN) * state.variance)
    state.variance = variance if variance > AT_REST_M**2 else 0.0
    state.unfollowed = 0 if agreeing or not state.variance else state.unfollowed + 1
    if agreeing:
        receiver.clock_m += clock.value_m + work.solution[3, UNKNOWNS]
    for t in range(receiver.used if agreeing or state.variance else 0):
        p = work.problems[t]
        p.motion_variance, p.repair_variance = state.variance, UNKNOWN_RANGE_M2
        if agreeing:
            _follow(receiver, tracks[t], p, t, factor, work)
            shift(p, clock.value_m)
            known = tracks[t].orbit.directed or tracks[t].line_of_sight.samples >= MIN_SAMPLES
            if known and agreeing >= UNKNOWNS + MIN_VOTES:
                p.repair_variance = p.motion_variance
        p.test_variance = p.motion_variance
    if state.estimated:
        _announce(receiver, work)
    return agreeing > 0
