"""Forecast a satellite's observations from its last epoch.

Over the τ seconds since that epoch, each phase and code changes by

    Δphase_k = Δρ − μ_k·ΔI + m_k        Δcode_k = Δρ + μ_k·ΔI + e_k

Δρ is the orbit's change, the receiver's clock and motion, and the range's trend; ΔI is the other trend.
Their errors, and the multipath m_k, have the variances that `variances` has measured at the lag τ.
"""

import math

from phasemend.engine import orbit, phase_states, problem
from phasemend.engine.forecast import dynamics, trend, variances
from phasemend.engine.forecast.constants import (
    CODE_CORRELATION,
    CORRELATED_FACTOR,
    MEAN_MEMORY_S,
    MEMORY,
    OUTLIER_W2,
    SHORT_MEMORY,
)
from phasemend.engine.problem import Problem, has
from phasemend.engine.state import (
    IONOSPHERE,
    MULTIPATH,
    RANGE,
    RATE,
    Receiver,
    Signal,
    Track,
)
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel


@kernel
def geometry_m(receiver: Receiver, track: Track, at_s: float) -> float:
    """The orbit's range from where the antenna is now."""
    value = orbit.range_m(track.orbit, at_s)
    for axis in range(3):
        value -= orbit.direction(track.orbit, axis, at_s) * receiver.motion.offset_m[axis]
    return value


@kernel
def is_gap(receiver: Receiver, track: Track) -> bool:
    """Whether the satellite has missed an epoch."""
    return receiver.now_s - track.updated_s > 1.5 * track.interval_s


@kernel
def _fade(signal: Signal, cn0_dbhz: float) -> float:
    """A phase's variance is inverse to the signal's power."""
    fade_db = signal.cn0_dbhz - cn0_dbhz
    return math.exp(fade_db * (math.log(10) / 10)) if fade_db > 0 and cn0_dbhz > 0 else 1.0


@kernel
def _forecast(receiver: Receiver, track: Track, p: Problem, at: variances.LagPosition) -> None:
    """The changes of the two trends, and the covariance of their errors."""
    started_s = track.probes[0].started_s
    from_s, to_s = track.updated_s - started_s, receiver.now_s - started_s
    p.range_change_m = trend.change(track.range, from_s, to_s)
    p.ionosphere_change_m = trend.change(track.ionosphere, from_s, to_s)
    p.range_noise = variances.variance(receiver, track, track.range_error, RANGE, at)
    p.ionosphere_noise = variances.variance(receiver, track, track.ionosphere_error, IONOSPHERE, at)
    p.ii = p.ionosphere_noise + trend.change_variance(track.ionosphere_covariance, from_s, to_s)
    p.rr = p.range_noise + dynamics.range_variance(track, from_s, to_s)
    if is_gap(receiver, track):
        p.rr *= variances.gap_factor(track.range_error, at)
        p.ii *= variances.gap_factor(track.ionosphere_error, at)
        p.ii += dynamics.turning_variance(track, to_s - from_s)
    p.rr += track.lost_m**2
    if variances.drift_w2(track.step_drift) > OUTLIER_W2:  # as in a manoeuvre: the trend has not caught up
        p.rr += track.range_error[0].variance * (track.step_drift * (to_s - from_s) / track.interval_s) ** 2
    p.ri = track.single_band_mu * p.ii
    p.rr += track.single_band_mu * p.ri


@kernel
def range_change_m(receiver: Receiver, track: Track, p: Problem) -> float:
    """The forecast of the whole range: orbit, motion, the receiver's clock and the trend."""
    change_m = geometry_m(receiver, track, receiver.now_s) - track.origin_m + receiver.clock_m
    return change_m + p.range_change_m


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
    p.degrees = min(track.samples + SHORT_MEMORY, MEMORY)
    range_m = range_change_m(receiver, track, p)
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
            variance = min(variance, variances.multipath_ceiling(track, k))
            # Carried phases err together, and n times each variance bounds any correlation among n.
            p.phase_weight[k] = 1 / (variance + carried * signal.carried_variance)
        p.code[k] = p.code_m[k] - signal.code_m - range_m - delay_m - receiver.code_clock_m
        if signal.code_age > 0 and not math.isnan(p.code[k]) and not signal.untuned:
            missed_s = max(receiver.now_s - signal.code_seen_s - track.interval_s, 0.0)
            factor = 1 + 1 / signal.code_age + min(missed_s / MEAN_MEMORY_S, CORRELATED_FACTOR)
            p.codes |= 1 << k
            p.code_weight[k] = 1 / (CODE_CORRELATION * factor * signal.code_error.variance)
