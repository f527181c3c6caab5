"""Forecasts that are made only to be compared with what comes. Their errors fill the tables of `variances`.

The first probe is the shortest, and also updates the trends. The others are looked at whenever it ends.
"""

import math

from phasemend.engine import lom
from phasemend.engine.forecast import dynamics, slip_rates, trend, variances
from phasemend.engine.forecast.constants import (
    LEAST_SHARE,
    LEAST_STEP_SHARE,
    MIN_SAMPLES,
    NO_IONOSPHERE_M2,
    RECENT_GAIN,
    SINGLE_BAND_S,
    SUSPECT_W2,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, bands, has
from phasemend.engine.state import (
    IONOSPHERE,
    IONOSPHERE_STATES,
    LAGS,
    LAGS_S,
    LEVEL,
    MAX_SIGNALS,
    MULTIPATH,
    RANGE,
    RANGE_STATES,
    RATE,
    Probe,
    Receiver,
    Track,
    Variance,
)
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector


@kernel
def _learn(
    receiver: Receiver, track: Track, table: Vector[Variance], kind: int, column: int, w2: float, share: float
) -> None:
    variances.learn(table[column], w2, share)
    if column:
        variances.share_out(receiver, track, kind, column, w2, share)
    if column > 1 and kind != MULTIPATH and not variances.is_steered(track):
        slip_rates.count_probe(receiver, kind, w2)


@kernel
def learn(receiver: Receiver, track: Track, p: Problem, phases: int, fit: lom.Fit, column: int) -> None:
    """Share the errors of one forecast among the tables. `fit` is the adjustment of these phases."""
    for k in range(p.count):
        if has(phases, k):
            error_m, variance = lom.residual(fit, p.phase[k], p.phase_weight[k], -p.mu[k])
            w2, share = error_m**2 / variance, variance * p.phase_weight[k]
            _learn(receiver, track, track.signals[k].multipath, MULTIPATH, column, w2, share)
    w2, share = fit.range_score**2 / fit.range_weight, p.range_noise * fit.range_weight
    _learn(receiver, track, track.range_error, RANGE, column, w2, share)
    if not track.single_band_mu:
        w2 = fit.ionosphere_score**2 / fit.ionosphere_weight
        share = p.ionosphere_noise * fit.ionosphere_weight
        _learn(receiver, track, track.ionosphere_error, IONOSPHERE, column, w2, share)


@kernel
def _settle(receiver: Receiver, track: Track, phases: int, column: int) -> None:
    seconds = variances.lag_s(track, column)
    share = LEAST_SHARE if column else LEAST_STEP_SHARE
    variances.settle(
        receiver, track, track.range_error, RANGE, column, share * variances.first(RANGE, seconds)
    )
    if not track.single_band_mu:
        variances.settle(
            receiver,
            track,
            track.ionosphere_error,
            IONOSPHERE,
            column,
            share * variances.first(IONOSPHERE, seconds),
        )
    floor = share * variances.first(MULTIPATH, seconds)
    for k in range(track.count):
        if has(phases, k):
            variances.settle(receiver, track, track.signals[k].multipath, MULTIPATH, column, floor)


@kernel
def _set_up(receiver: Receiver, track: Track, probe: Probe, p: Problem, seconds: float, q: Problem) -> None:
    """Make `q` the problem of a probe, with the measured parts of its variances."""
    at = variances.place(track, seconds)
    q.count, q.ri = p.count, 0.0
    q.range_noise = variances.variance(receiver, track, track.range_error, RANGE, at)
    q.ionosphere_noise = variances.variance(receiver, track, track.ionosphere_error, IONOSPHERE, at)
    for k in range(p.count):
        if has(probe.phases, k):
            signal = track.signals[k]
            q.mu[k] = signal.mu
            q.phase[k] = probe.errors_m[k] - probe.range[LEVEL] + signal.mu * probe.ionosphere[LEVEL]
            q.phase_weight[k] = 1 / (
                variances.variance(receiver, track, signal.multipath, MULTIPATH, at) * signal.fade
            )


@kernel
def _start(receiver: Receiver, track: Track, phases: int, index: int) -> None:
    probe, seconds = track.probes[index], LAGS_S[index + 1]
    probe.started_s, probe.phases, probe.datum_variance = receiver.now_s, phases, 0.0
    for k in range(MAX_SIGNALS):
        probe.errors_m[k] = 0.0
    for n in range(RANGE_STATES):
        probe.range[n] = 0.0
    for n in range(IONOSPHERE_STATES):
        probe.ionosphere[n] = 0.0
    if index:
        seconds = math.ceil(seconds / max(track.interval_s, 1.0) - 0.01) * max(track.interval_s, 1.0)
        probe.range_variance = dynamics.range_variance(track, 0.0, seconds)
        probe.ionosphere_variance = trend.change_variance(track.ionosphere_covariance, 0.0, seconds)


@kernel
def start(receiver: Receiver, track: Track, phases: int) -> None:
    """Begin every probe again."""
    for index in range(LAGS - 1):
        _start(receiver, track, phases, index)


@kernel
def _follow(track: Track, sign: float) -> None:
    """Called on either side of an update, this leaves its corrections in the longer probes."""
    for index in range(1, LAGS - 1):
        probe = track.probes[index]
        for n in range(RATE, RANGE_STATES):
            probe.range[n] += sign * track.range[n]
        probe.ionosphere[RATE] += sign * track.ionosphere[RATE]


@kernel
def _choose_bands(receiver: Receiver, track: Track, p: Problem, phases: int) -> None:
    """One band cannot tell the two trends apart, so there the range's follows both."""
    c = track.ionosphere_covariance
    if bands(p, phases) > 1:
        track.range_covariance[RATE, RATE] += track.single_band_mu**2 * c[RATE, RATE]
        track.ionosphere_seen_s, track.single_band_mu = receiver.now_s, 0.0
    elif receiver.now_s - track.ionosphere_seen_s > max(SINGLE_BAND_S, MIN_SAMPLES * track.interval_s):
        for k in range(p.count):
            if has(phases, k):
                track.single_band_mu = p.mu[k]


@kernel
def _predict_trends(receiver: Receiver, track: Track, h: float, q: Problem) -> None:
    """The time update. The levels' variances become those of `q`."""
    ionosphere_walk = variances.rate_walk(receiver, track, track.ionosphere_error, IONOSPHERE)
    ionosphere_walk += dynamics.ionosphere_walk(receiver, track)
    c, (order, density) = track.range_covariance, dynamics.bending(track)
    walk = variances.rate_walk(receiver, track, track.range_error, RANGE)
    walk += track.single_band_mu**2 * ionosphere_walk
    trend.predict(track.range, c, h)
    trend.add_walk(c, order, density, h)
    trend.add_walk(c, RATE, walk, h)
    q.rr = c[LEVEL, LEVEL] + max(q.range_noise - walk * h**3 / 3, 0.0) + track.probes[0].datum_variance

    c, walk = track.ionosphere_covariance, ionosphere_walk
    if track.single_band_mu and c[RATE, RATE] > dynamics.ionosphere_rate_variance(receiver):
        walk = 0.0
    trend.predict(track.ionosphere, c, h)
    trend.add_walk(c, RATE, walk, h)
    q.ii = c[LEVEL, LEVEL] + max(q.ionosphere_noise - walk * h**3 / 3, 0.0)


@kernel
def _doubt_rate(track: Track, kind: int, c: Matrix[float], score: float, weight: float, h: float) -> None:
    """Errors that keep their sign are a wrong rate, whichever table they were put in. Let it change."""
    track.drifts[kind] = variances.drift(track.drifts[kind], score, weight)
    w2 = variances.drift_w2(track.drifts[kind])
    if w2 > SUSPECT_W2 and weight > 0:
        c[RATE, RATE] += RECENT_GAIN * (1 - SUSPECT_W2 / w2) * track.drifts[kind] ** 2 / (weight * h * h)


@kernel
def _update_trends(receiver: Receiver, track: Track, p: Problem, phases: int, h: float, q: Problem) -> None:
    """End the first probe. After a gap it is long enough to measure one of the tables' longer lags."""
    _choose_bands(receiver, track, p, phases)
    _set_up(receiver, track, track.probes[0], p, h, q)
    _predict_trends(receiver, track, h, q)
    ii, q.ii = q.ii, NO_IONOSPHERE_M2 if track.single_band_mu else q.ii
    fit = lom.adjust(q, phases, 0, 0.0)
    _follow(track, 1.0)
    trend.correct(track.range, track.range_covariance, fit.r, q.rr, fit.rr)
    trend.correct(
        track.ionosphere, track.ionosphere_covariance, fit.i, ii, ii if track.single_band_mu else fit.ii
    )
    _follow(track, -1.0)
    dynamics.note_rate(track, h)
    if phases and track.age > RANGE_STATES:
        _doubt_rate(track, RANGE, track.range_covariance, fit.range_score, fit.range_weight, h)
        if not track.single_band_mu:
            c = track.ionosphere_covariance
            _doubt_rate(track, IONOSPHERE, c, fit.ionosphere_score, fit.ionosphere_weight, h)
    at = variances.place(track, h)
    column = at.above if at.share > 0.5 else at.below
    if phases and column and p.test_variance < UNKNOWN_RANGE_M2:
        learn(receiver, track, q, phases, fit, column)
        _settle(receiver, track, phases, column)
    _settle(receiver, track, phases, 0)


@kernel
def _end_longer(
    receiver: Receiver, track: Track, p: Problem, continuing: int, index: int, q: Problem
) -> None:
    probe, column = track.probes[index], index + 1
    seconds, phases = receiver.now_s - probe.started_s, probe.phases & continuing
    late = seconds / max(LAGS_S[column], track.interval_s)
    if late < 0.99 and probe.phases:
        return
    if phases and variances.measures(track, column):
        _set_up(receiver, track, probe, p, seconds, q)
        grown = late**3 if seconds > LAGS_S[column] + track.interval_s else 1.0
        q.rr = q.range_noise + grown * probe.range_variance + probe.datum_variance
        q.ii = (
            NO_IONOSPHERE_M2
            if track.single_band_mu
            else q.ionosphere_noise + grown * probe.ionosphere_variance
        )
        learn(receiver, track, q, phases, lom.adjust(q, phases, 0, 0.0), column)
        _settle(receiver, track, phases, column)
    _start(receiver, track, p.phases, index)


@kernel
def update(receiver: Receiver, track: Track, p: Problem, q: Problem) -> None:
    """Call this once the first probe holds this epoch's errors. `q` is scratch."""
    first, continuing = track.probes[0], p.held | p.fixed
    h = receiver.now_s - first.started_s
    first.phases &= continuing | ~p.phases
    first.datum_variance += p.motion_variance + track.lost_m**2
    young = p.rr > SUSPECT_W2 * p.range_noise and track.age <= 2 * RANGE_STATES
    if h < 0.99 * LAGS_S[1] and not young and first.phases & continuing:
        return
    for index in range(1, LAGS - 1):
        probe = track.probes[index]
        probe.phases &= first.phases
        probe.datum_variance += first.datum_variance
        trend.advance(probe.range, h)
        trend.advance(probe.ionosphere, h)
        for k in range(p.count):
            probe.errors_m[k] += first.errors_m[k]
    _update_trends(receiver, track, p, first.phases & continuing, h, q)
    for index in range(1, LAGS - 1):
        _end_longer(receiver, track, p, continuing, index, q)
    referenced = 0
    for k in range(p.count):
        referenced |= (track.signals[k].carried_variance < math.inf) << k
    _start(receiver, track, referenced, 0)
