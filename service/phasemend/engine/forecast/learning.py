"""Once an epoch is decided: learn from a satellite's errors, and make it the start of the next forecast.

A step that was flagged may have been noise, and unless it is learned the flags never end. But a slip that is
learned as noise hides the next one. So a flagged step teaches nothing if the codes show it to be a slip, and
no lesson lifts a variance above its ceiling.
"""

import math

from phasemend.engine import lom, problem
from phasemend.engine.forecast import dynamics, line_of_sight, prediction, probes, trend, variances
from phasemend.engine.forecast.constants import (
    FIRST_CODE_M,
    JUMP_W2,
    LEAST_CODE_M,
    MEAN_MEMORY_S,
    MISFIT_W2,
    OUTLIER_W2,
    RUN_EPOCHS,
    SHORT_MEMORY,
    SUSPECT_W2,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, bands, has
from phasemend.engine.state import IONOSPHERE, LAGS_S, MULTIPATH, RANGE, Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel


@kernel
def _copy_errors(p: Problem, q: Problem) -> None:
    q.count, q.rr, q.ri, q.ii = p.count, p.rr, p.ri, p.ii
    for k in range(p.count):
        q.mu[k], q.phase[k], q.phase_weight[k] = p.mu[k], p.phase[k], p.phase_weight[k]
        q.code[k], q.code_weight[k] = p.code[k], p.code_weight[k]


@kernel
def _codes_show_slip(track: Track, p: Problem, q: Problem) -> bool:
    """Whether no range, no ionosphere and no multipath explain the suspected phases together with the codes.

    With two bands this is the test of the Melbourne-Wübbena combination.
    """
    _copy_errors(p, q)
    q.ii = UNKNOWN_RANGE_M2 if bands(p, p.suspected) > 1 else p.ii
    for k in range(p.count):
        q.phase_weight[k] = 1 / variances.multipath_ceiling(track, k)
    codes = p.codes | p.outliers
    with_phases = lom.adjust(q, p.suspected, codes, UNKNOWN_RANGE_M2)
    return with_phases.lom - lom.adjust(q, 0, codes, UNKNOWN_RANGE_M2).lom > MISFIT_W2


@kernel
def _learn_as_ionosphere(track: Track, p: Problem, q: Problem) -> bool:
    """If the ionosphere alone explains the suspected phases, raise its variance to fit the step."""
    if bands(p, p.suspected) < 2 or track.single_band_mu:
        return False
    _copy_errors(p, q)
    q.ii = UNKNOWN_RANGE_M2
    fit, error = lom.adjust(q, p.suspected, 0, p.test_variance), track.ionosphere_error[0]
    if not fit.lom < MISFIT_W2:
        return False
    variances.learn(error, fit.i**2 / (p.ii + fit.ii), 1.0)
    error.variance = max(error.variance, fit.i**2 / SUSPECT_W2)
    return True


@kernel
def _is_unexplained(receiver: Receiver, track: Track, p: Problem, q: Problem) -> bool:
    """Whether every phase was flagged for a step that is neither a proven slip nor the ionosphere's."""
    if p.held | p.fixed or not p.suspected:
        return False
    if variances.is_steered(track):  # its carriers wander from the codes and from each other
        return True
    if _codes_show_slip(track, p, q):
        return False
    return prediction.is_gap(receiver, track) or not _learn_as_ionosphere(track, p, q)


@kernel
def _learn_fractions(track: Track, p: Problem, fit: lom.Fit) -> None:
    """A phase that was flagged beside others that ran on may be noisy. Whole cycles say nothing of that."""
    for k in range(p.count):
        if has(p.suspected & p.flagged, k) and not track.signals[k].carried_variance:
            error_m = p.phase[k] - fit.r + p.mu[k] * fit.i
            error_m -= round(error_m / p.wavelength_m[k]) * p.wavelength_m[k]
            variance = 1 / p.phase_weight[k] + fit.rr - 2 * p.mu[k] * fit.ri + p.mu[k] ** 2 * fit.ii
            variances.learn(
                track.signals[k].multipath[0], error_m**2 / variance, 1 / (variance * p.phase_weight[k])
            )


@kernel
def _learn_step(receiver: Receiver, track: Track, p: Problem, phases: int, fit: lom.Fit) -> None:
    """Share the errors of these phases in one usual step among the tables."""
    for k in range(p.count):
        if track.signals[k].carried_variance:
            phases &= ~(1 << k)
    if not phases or prediction.is_gap(receiver, track):
        return
    if phases != p.held | p.fixed:
        fit = lom.adjust(p, phases, 0, p.test_variance)
    if p.repair_variance >= UNKNOWN_RANGE_M2 and p.motion_variance:
        p.range_noise = 0.0
    if p.range_noise:
        track.step_drift = variances.drift(track.step_drift, fit.range_score, fit.range_weight)
    if track.line_of_sight.at_s == receiver.now_s and p.held | p.fixed:
        line_of_sight.correct(receiver, track, fit)
    probes.learn(receiver, track, p, phases, fit, 0)
    track.samples = min(track.samples + 1, 2**30)
    for k in range(p.count):
        if has(phases, k):
            track.signals[k].samples = min(track.signals[k].samples + 1, 2**30)


@kernel
def _learn(receiver: Receiver, track: Track, p: Problem, q: Problem) -> lom.Fit:
    """Learn the variances. Returns the errors of the range and the ionosphere by the phases that ran on."""
    continuing, unexplained = p.held | p.fixed, _is_unexplained(receiver, track, p, q)
    track.misses = 0 if continuing else track.misses + unexplained
    fit = lom.adjust(p, continuing, 0, p.test_variance)
    if continuing and p.flagged:
        _learn_fractions(track, p, fit)
    _learn_step(receiver, track, p, p.suspected if unexplained else continuing, fit)
    if fit.range_score**2 > OUTLIER_W2 * fit.range_weight > 0:  # a step is no news of the trend
        step_m2 = (fit.range_score / fit.range_weight) ** 2
        p.motion_variance += step_m2
        fit = lom.adjust(p, continuing, 0, p.test_variance + step_m2)
    return fit


@kernel
def _carrying_variance(receiver: Receiver, track: Track, p: Problem, k: int) -> float:
    """For a phase that is away: the multipath of its best carrier, and the ionosphere between them."""
    signal, least = track.signals[k], math.inf
    if not p.held | p.fixed:
        step = p.rr + p.test_variance - 2 * signal.mu * p.ri + signal.mu**2 * p.ii
        return (math.sqrt(1.0 * signal.carried_variance) + math.sqrt(step)) ** 2
    if signal.carried_variance and receiver.now_s - track.probes[0].started_s < 0.99 * LAGS_S[1]:
        return float(signal.carried_variance)  # it holds until the trends' next update
    seconds = receiver.now_s - signal.seen_s + max(LAGS_S[1] - track.interval_s, 0.0)
    at = variances.place(track, seconds)
    ii = variances.variance(receiver, track, track.ionosphere_error, IONOSPHERE, at)
    ii += trend.change_variance(track.ionosphere_covariance, 0.0, seconds)
    ii += dynamics.turning_variance(track, seconds)
    for j in range(p.count):
        if has(p.held | p.fixed, j):
            multipath = variances.variance(receiver, track, track.signals[j].multipath, MULTIPATH, at)
            least = min(least, multipath + (signal.mu - p.mu[j]) ** 2 * ii)
    return max(least, float(signal.carried_variance))


@kernel
def _follow_code(receiver: Receiver, track: Track, p: Problem, k: int, tuning: Tuning) -> None:
    """Move a code's running mean towards this epoch's value, and learn its scatter."""
    signal, error_m = track.signals[k], p.code_m[k] - receiver.code_clock_m - track.signals[k].code_m
    error = signal.code_error
    if error.variance == 0:
        error.variance, error.weight, error.power = FIRST_CODE_M**2, 2.0, 1.0
    signal.code_outliers = signal.code_outliers + 1 if has(p.outliers, k) else 0
    if signal.code_outliers >= RUN_EPOCHS or receiver.now_s - signal.code_seen_s > tuning.max_gap_s:
        signal.code_age = signal.code_outliers = 0
    if signal.code_age:
        variances.learn(error, error_m**2 / error.variance, 1.0)
        error.variance = max(error.variance, LEAST_CODE_M**2)
    if not signal.code_outliers:
        if signal.code_age < SHORT_MEMORY or signal.code_age * track.interval_s < MEAN_MEMORY_S:
            signal.code_age += 1
        signal.code_m = (
            signal.code_m + error_m / signal.code_age
            if signal.code_age > 1
            else p.code_m[k] - receiver.code_clock_m
        )
        signal.code_seen_s = receiver.now_s


@kernel
def _carry_signals(
    receiver: Receiver, track: Track, p: Problem, range_m: float, ionosphere_m: float, broken: bool
) -> None:
    """Move every phase and every code's mean to this epoch. A phase that is away goes with the others."""
    cn0_gain = track.interval_s / (track.interval_s + MEAN_MEMORY_S)
    for k in range(p.count):
        signal = track.signals[k]
        if has(p.phases, k):
            signal.phase_m, signal.carried_variance, signal.fade = p.phase_m[k], 0.0, p.fade[k]
            signal.last_cn0_dbhz = p.cn0_dbhz[k]
            if p.cn0_dbhz[k] > 0:
                signal.cn0_dbhz += (cn0_gain if signal.cn0_dbhz else 1.0) * (p.cn0_dbhz[k] - signal.cn0_dbhz)
        elif broken:
            signal.carried_variance = math.inf
        elif signal.carried_variance < math.inf:
            signal.phase_m += range_m - signal.mu * ionosphere_m
            signal.carried_variance = _carrying_variance(receiver, track, p, k)
        signal.code_m += range_m + signal.mu * ionosphere_m
        signal.code_age *= p.held | p.fixed != 0 and track.age != 0


@kernel
def update(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, q: Problem) -> None:
    """Call this for each satellite that has a phase. `q` is scratch."""
    continuing, range_m, ionosphere_m, r, i = p.held | p.fixed, 0.0, 0.0, 0.0, 0.0
    if track.age:
        fit = _learn(receiver, track, p, q)
        r, i = fit.r, fit.i
        range_m, ionosphere_m = prediction.range_change_m(receiver, track, p) + r, p.ionosphere_change_m + i
    lost = track.misses >= RUN_EPOCHS or variances.drift_w2(track.drifts[RANGE]) > JUMP_W2
    restart = track.age == 0 or lost or not math.isfinite(range_m)
    # What made every phase jump may have moved those that are away too.
    stepped = not continuing and (p.suspected != 0 or p.reason == problem.COMMON_JUMP)
    _carry_signals(receiver, track, p, range_m, ionosphere_m, restart or stepped)
    for k in range(p.count):
        signal = track.signals[k]
        track.probes[0].errors_m[k] += p.phase[k] if has(continuing, k) else r - signal.mu * i
        if not (has(p.phases, k) or receiver.now_s - signal.seen_s <= tuning.max_gap_s):
            signal.carried_variance = math.inf
        if p.row[k] >= 0 and not math.isnan(p.code_m[k]):
            _follow_code(receiver, track, p, k, tuning)
    if restart:
        dynamics.start(receiver, track, track.age == 0)
        probes.start(receiver, track, p.phases)
        track.age, track.misses, track.step_drift, track.drifts[RANGE] = 1, 0, 0.0, 0.0
    else:
        probes.update(receiver, track, p, q)
        track.age = min(track.age + (continuing != 0), 2**30)
    variances.keep_under_ceilings(receiver, track)
    track.updated_s, track.lost_m = receiver.now_s, 0.0
    track.origin_m = prediction.geometry_m(receiver, track, receiver.now_s) + receiver.clock_m
