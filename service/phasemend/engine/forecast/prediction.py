"""Forecast a satellite's observations from its last epoch, and carry them on to this one.

Over the τ seconds since that epoch, each phase and code changes by

    Δphase_k = Δρ − μ_k·ΔI + m_k        Δcode_k = Δρ + μ_k·ΔI + e_k

Δρ is the orbit's change, the receiver's clock and motion, and the range's trend; ΔI is the other trend.
Their errors, and the multipath m_k, have the variances that `variances` has measured at the lag τ.
"""

import math

from phasemend.engine import lom, orbit, phase_states, problem
from phasemend.engine.forecast import dynamics, line_of_sight, probes, trend, variances
from phasemend.engine.forecast.variances import IONOSPHERE, MULTIPATH, RANGE
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, has
from phasemend.engine.state import LAGS_S, RATE, Receiver, Signal, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.jit import kernel

FADE_DB, MAX_FADE_DB = 1.0, 20.0  # a deeper drop of C/N0 than the first raises a phase's variance alike
CN0_GAIN = 0.03

FIRST_CODE_M, LEAST_CODE_M = 0.7, 0.1  # σ; smoothed codes look better than they are
CODE_MEMORY_S, MIN_CODE_MEMORY_EPOCHS = 30.0, 5  # of a code's running mean
CODE_CORRELATION = 1.5  # on the variance, for codes that err together
MAX_CODE_AGEING = 4.0  # variances that multipath adds over a gap, one per `CODE_MEMORY_S`
MAX_CODE_OUTLIERS = 3  # in a row; then the code has a new bias

MIN_DEGREES, MAX_DEGREES = 6.0, 30.0  # of freedom, in the tails of the errors
STEP_DRIFT_GAIN, USUAL_STEP_DRIFT = 0.25, 1.3  # for the mean of the range's last few w
RANGE_STEP_W2 = 25.0
# The trends begin again after so many epochs that they cannot explain, or when their mean w is this far off.
MAX_MISSES, MAX_DRIFT = 3, 2.0


@kernel
def geometry_m(receiver: Receiver, track: Track, at_s: float) -> float:
    """The orbit's range from where the antenna is now."""
    value = orbit.range_m(track.orbit, at_s)
    for axis in range(3):
        value -= orbit.direction(track.orbit, axis, at_s) * receiver.motion.offset_m[axis]
    return value


@kernel
def _fade(signal: Signal, cn0_dbhz: float) -> float:
    fade_db = signal.cn0_dbhz - cn0_dbhz - FADE_DB
    return math.exp(min(fade_db, MAX_FADE_DB) * (math.log(10) / 10)) if fade_db > 0 else 1.0


@kernel
def _forecast(receiver: Receiver, track: Track, p: Problem, at: variances.Place) -> None:
    started_s = track.probes[0].started_s
    from_s, to_s = track.updated_s - started_s, receiver.now_s - started_s
    p.range_change_m = trend.change(track.range, from_s, to_s)
    p.ionosphere_change_m = trend.change(track.ionosphere, from_s, to_s)
    p.range_noise = variances.variance(receiver, track, track.range_error, RANGE, at)
    p.ionosphere_noise = variances.variance(receiver, track, track.ionosphere_error, IONOSPHERE, at)
    p.ii = p.ionosphere_noise + trend.change_variance(track.ionosphere_covariance, from_s, to_s)
    p.rr = p.range_noise + dynamics.range_variance(track, from_s, to_s) + track.lost_m**2
    if abs(track.step_drift) > USUAL_STEP_DRIFT:  # as in a manoeuvre: the trend has not caught up yet
        p.rr += track.range_error[0].variance * (track.step_drift * (to_s - from_s) / track.interval_s) ** 2
    p.ri = track.single_band_mu * p.ii
    p.rr += track.single_band_mu * p.ri


@kernel
def _range_change_m(receiver: Receiver, track: Track, p: Problem) -> float:
    change_m = geometry_m(receiver, track, receiver.now_s) - track.origin_m + receiver.clock_m
    return change_m + float(p.range_change_m)


@kernel
def set_up(receiver: Receiver, track: Track, p: Problem, tuning: Tuning) -> None:
    """Fill the problem with what the observations leave of their forecasts."""
    seconds = receiver.now_s - track.updated_s
    if seconds > tuning.max_gap_s or not 0 < track.range_covariance[RATE, RATE] < math.inf:
        track.age = 0
    if track.age and track.range_error[0].variance == 0:  # not before the second epoch tells the step
        variances.start(receiver, track, track.range_error, RANGE)
        variances.start(receiver, track, track.ionosphere_error, IONOSPHERE)
    unknown = carried = 0
    for k in range(p.count):
        signal = track.signals[k]
        unknown |= (track.age == 0 or signal.carried_variance == math.inf or signal.fade == 0) << k
        carried += has(p.held | p.floating, k) and signal.carried_variance > 0
        p.fade[k] = _fade(signal, p.cn0_dbhz[k]) if has(p.phases, k) else 1.0
    phase_states.flag(p, p.floating & unknown, problem.GAP)
    phase_states.leave_unchecked(p, p.held & unknown)
    if track.age == 0:
        return
    at = variances.place(track, seconds)
    _forecast(receiver, track, p, at)
    p.degrees = min(variances.samples(seconds), MAX_DEGREES, track.samples + MIN_DEGREES)
    range_m = _range_change_m(receiver, track, p)
    for k in range(p.count):
        signal = track.signals[k]
        if signal.multipath[0].variance == 0:
            variances.start(receiver, track, signal.multipath, MULTIPATH)
        if p.row[k] < 0:
            continue
        delay_m = p.mu[k] * p.ionosphere_change_m
        if has(p.held | p.floating, k):
            p.phase[k] = p.phase_m[k] - signal.phase_m - range_m + delay_m
            own = variances.place(track, receiver.now_s - signal.seen_s) if signal.carried_variance else at
            variance = (
                variances.variance(receiver, track, signal.multipath, MULTIPATH, own)
                * (p.fade[k] + signal.fade)
                / 2
            )
            # Carried phases err together, and n times each variance bounds any correlation among n.
            p.phase_weight[k] = 1 / (variance + carried * signal.carried_variance)
        p.code[k] = p.code_m[k] - signal.code_m - range_m - delay_m - receiver.code_clock_m
        if signal.code_age > 0 and not math.isnan(p.code[k]) and not signal.untuned:
            missed_s = max(receiver.now_s - signal.code_seen_s - track.interval_s, 0.0)
            factor = 1 + 1 / signal.code_age + min(missed_s / CODE_MEMORY_S, MAX_CODE_AGEING)
            p.codes |= 1 << k
            p.code_weight[k] = 1 / (CODE_CORRELATION * factor * signal.code_error.variance)


@kernel
def _learn_step(receiver: Receiver, track: Track, p: Problem, fit: lom.Fit) -> None:
    """From the phases that went on. One that keeps leaving its forecast may be nothing but noisy."""
    phases, seconds = p.held | p.fixed, receiver.now_s - track.updated_s
    for k in range(p.count):
        signal = track.signals[k]
        if signal.carried_variance:
            phases &= ~(1 << k)
        elif has(p.suspected & p.flagged, k) and phases:
            error_m = p.phase[k] - fit.r + p.mu[k] * fit.i
            error_m -= round(error_m / p.wavelength_m[k]) * p.wavelength_m[k]
            variance = 1 / p.phase_weight[k] + fit.rr - 2 * p.mu[k] * fit.ri + p.mu[k] ** 2 * fit.ii
            variances.learn(
                signal.multipath[0],
                error_m**2 / variance,
                1 / (variance * p.phase_weight[k]),
                variances.samples(seconds),
            )
    if not phases and track.misses:
        phases = p.suspected
    if not phases or seconds > 1.5 * track.interval_s:
        return
    if phases != p.held | p.fixed:
        fit = lom.adjust(p, phases, 0, p.test_variance)
    if p.repair_variance >= UNKNOWN_RANGE_M2 and p.motion_variance:
        p.range_noise = 0.0
    w = fit.range_score / math.sqrt(fit.range_weight)
    if p.range_noise and math.isfinite(w):
        track.step_drift += STEP_DRIFT_GAIN * (min(max(w, -probes.MAX_W), probes.MAX_W) - track.step_drift)
    if track.line_of_sight.at_s == receiver.now_s and p.held | p.fixed:
        line_of_sight.correct(receiver, track, fit)
    probes.learn(receiver, track, p, phases, fit, 0)
    track.samples = min(track.samples + 1, 2**30)
    for k in range(p.count):
        if has(phases, k):
            track.signals[k].samples = min(track.signals[k].samples + 1, 2**30)


@kernel
def _carrying_variance(receiver: Receiver, track: Track, p: Problem, k: int) -> float:
    """For a phase that is away: the multipath of its best carrier, and the ionosphere between them."""
    signal, least = track.signals[k], math.inf
    if not p.held | p.fixed:
        step = p.rr + p.test_variance - 2 * signal.mu * p.ri + signal.mu**2 * p.ii
        return (math.sqrt(signal.carried_variance) + math.sqrt(step)) ** 2
    if signal.carried_variance and receiver.now_s - track.probes[0].started_s < 0.99 * LAGS_S[1]:
        return float(signal.carried_variance)  # it holds until the trends' next update
    seconds = receiver.now_s - signal.seen_s + max(LAGS_S[1] - track.interval_s, 0.0)
    at = variances.place(track, seconds)
    ii = variances.variance(receiver, track, track.ionosphere_error, IONOSPHERE, at)
    ii += trend.change_variance(track.ionosphere_covariance, 0.0, seconds)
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
    if signal.code_outliers >= MAX_CODE_OUTLIERS or receiver.now_s - signal.code_seen_s > tuning.max_gap_s:
        signal.code_age = signal.code_outliers = 0
    if signal.code_age:
        variances.learn(error, error_m**2 / error.variance, 1.0, variances.samples(track.interval_s))
        error.variance = max(error.variance, LEAST_CODE_M**2)
    if not signal.code_outliers:
        if signal.code_age < MIN_CODE_MEMORY_EPOCHS or signal.code_age * track.interval_s < CODE_MEMORY_S:
            signal.code_age += 1
        signal.code_m = (
            signal.code_m + error_m / signal.code_age
            if signal.code_age > 1
            else p.code_m[k] - receiver.code_clock_m
        )
        signal.code_seen_s = receiver.now_s


@kernel
def update(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, q: Problem) -> None:
    """Once all is decided: learn from this epoch, and make it the one that the next is forecast from."""
    continuing, range_m, ionosphere_m, r, i = p.held | p.fixed, 0.0, 0.0, 0.0, 0.0
    track.misses = 0 if continuing else track.misses + (p.suspected != 0)
    if track.age:
        fit = lom.adjust(p, continuing, 0, p.test_variance)
        _learn_step(receiver, track, p, fit)
        if fit.range_score**2 > RANGE_STEP_W2 * fit.range_weight > 0:  # a step is no news of the trend
            step_m2 = (fit.range_score / fit.range_weight) ** 2
            p.motion_variance += step_m2
            fit = lom.adjust(p, continuing, 0, p.test_variance + step_m2)
        r, i = fit.r, fit.i
        range_m, ionosphere_m = _range_change_m(receiver, track, p) + r, p.ionosphere_change_m + i
    restart = (
        track.age == 0
        or track.misses >= MAX_MISSES
        or abs(track.drifts[RANGE]) > MAX_DRIFT
        or not math.isfinite(range_m)
    )
    # What made every phase jump may have moved those that are away too.
    stepped = not continuing and (p.suspected != 0 or p.reason == problem.COMMON_JUMP)
    for k in range(p.count):
        signal = track.signals[k]
        track.probes[0].errors_m[k] += p.phase[k] if has(continuing, k) else r - signal.mu * i
        if has(p.phases, k):
            signal.phase_m, signal.carried_variance, signal.fade = p.phase_m[k], 0.0, p.fade[k]
            signal.last_cn0_dbhz = p.cn0_dbhz[k]
            if p.cn0_dbhz[k] > 0:
                signal.cn0_dbhz += (CN0_GAIN if signal.cn0_dbhz else 1.0) * (p.cn0_dbhz[k] - signal.cn0_dbhz)
        elif restart or stepped or not receiver.now_s - signal.seen_s <= tuning.max_gap_s:
            signal.carried_variance = math.inf
        else:
            signal.phase_m += range_m - signal.mu * ionosphere_m
            signal.carried_variance = _carrying_variance(receiver, track, p, k)
        signal.code_m += range_m + signal.mu * ionosphere_m
        signal.code_age *= continuing != 0 and track.age != 0
        if p.row[k] >= 0 and not math.isnan(p.code_m[k]):
            _follow_code(receiver, track, p, k, tuning)
    if restart:
        dynamics.start(receiver, track, track.age == 0)
        probes.start(receiver, track, p.phases)
        track.age, track.misses, track.step_drift, track.drifts[RANGE] = 1, 0, 0.0, 0.0
    else:
        probes.update(receiver, track, p, q)
        track.age = min(track.age + (continuing != 0), 2**30)
    track.updated_s, track.lost_m = receiver.now_s, 0.0
    track.origin_m = geometry_m(receiver, track, receiver.now_s) + receiver.clock_m
