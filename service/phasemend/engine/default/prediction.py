"""A Kalman filter per satellite for range and ionosphere, with a scalar filter for each signal's biases.

Only changes matter, so the levels of range and ionosphere are arbitrary: the biases hold the rest.
"""

import math

from phasemend.engine import orbit
from phasemend.engine.default import learning, noise
from phasemend.engine.problem import bands, has
from phasemend.engine.state import (
    ACCELERATION,
    IONOSPHERE,
    IONOSPHERE_RATE,
    RANGE,
    RANGE_STATES,
    RATE,
    STATES,
)
from phasemend.gnss.jit import Array, Record, kernel

# What is known of any satellite before it is seen: σ of the range's derivatives, in m/sⁿ.
FIRST_SIGMAS = (0.0, 1000.0, 0.2, 1e-4, 1e-7)
FIRST_IONOSPHERE_RATE_M_S = 0.005
MAX_LEVEL_VARIANCE = 0.05**2  # with one band the ionosphere's level drifts off, and the codes with it


@kernel
def decouple(covariance: Array, state: int, variance: float) -> None:
    """Give a state a new variance and no correlation."""
    for i in range(STATES):
        covariance[state, i] = covariance[i, state] = 0.0
    covariance[state, state] = variance


@kernel
def start(track: Record) -> None:
    """Begin the filter again. No phase from before can be compared with it."""
    for n in range(RANGE_STATES):
        track.x[n] = 0.0
        decouple(
            track.covariance, n, FIRST_SIGMAS[n] ** 2 if n <= RATE or not track.orbit.subtracted else 0.0
        )
    if track.orbit.subtracted:
        track.covariance[ACCELERATION, ACCELERATION] = noise.orbit_acceleration_variance(track)
    track.x[IONOSPHERE] = track.x[IONOSPHERE_RATE] = 0.0
    decouple(track.covariance, IONOSPHERE, 0.0)
    decouple(track.covariance, IONOSPHERE_RATE, FIRST_IONOSPHERE_RATE_M_S**2)
    track.age, track.strikes, track.unrest = 1, 0, 1.0
    for k in range(track.count):
        track.signals[k].bias_variance = math.inf


@kernel
def _advance(v: Array, h: float) -> None:
    """v ← F·v for a step of h seconds."""
    h2, h3, h4 = h * h / 2, h * h * h / 6, h * h * h * h / 24
    v[0] += h * v[1] + h2 * v[2] + h3 * v[3] + h4 * v[4]
    v[1] += h * v[2] + h2 * v[3] + h3 * v[4]
    v[2] += h * v[3] + h2 * v[4]
    v[3] += h * v[4]
    v[IONOSPHERE] += h * v[IONOSPHERE_RATE]


@kernel
def predict(track: Record, h: float) -> None:
    """Carry the filter h seconds on, whether the satellite is seen or not."""
    c = track.covariance
    h2, h3, h4 = h * h / 2, h * h * h / 6, h * h * h * h / 24
    _advance(track.x, h)
    for j in range(STATES):
        c[0, j] += h * c[1, j] + h2 * c[2, j] + h3 * c[3, j] + h4 * c[4, j]
        c[1, j] += h * c[2, j] + h2 * c[3, j] + h3 * c[4, j]
        c[2, j] += h * c[3, j] + h2 * c[4, j]
        c[3, j] += h * c[4, j]
        c[IONOSPHERE, j] += h * c[IONOSPHERE_RATE, j]
    for i in range(STATES):
        _advance(c[i], h)
    noise.add_process_noise(track, h)


@kernel
def range_m(receiver: Record, track: Record) -> float:
    """The predicted range with the receiver's clock."""
    value: float = track.x[RANGE] + orbit.range_m(track.orbit, receiver.now_s) + receiver.clock_m
    return value


@kernel
def set_up(receiver: Record, track: Record, p: Record) -> None:
    """Fill the problem with what the observations leave of their predictions."""
    predicted_m = range_m(receiver, track)
    p.rr, p.ri, p.ii = noise.prediction_covariance(receiver, track)
    for k in range(p.count):
        if p.row[k] < 0:
            continue
        signal, delay_m = track.signals[k], p.mu[k] * track.x[IONOSPHERE]
        if has(p.held | p.doubted, k):
            p.phase[k] = p.phase_m[k] - predicted_m + delay_m - signal.phase_bias_m
            passing, lasting = noise.phase_variances(receiver, track, signal, p.cn0_dbhz[k])
            p.phase_weight[k] = 1 / (passing + lasting)
            p.lasting[k] = lasting * p.phase_weight[k]
        p.code[k] = p.code_m[k] - predicted_m - delay_m - receiver.code_clock_m - signal.code_bias_m
        if signal.code_age > 0 and not math.isnan(p.code[k]):
            p.codes |= 1 << k
            p.code_weight[k] = 1 / noise.code_variance(receiver, track, signal)


@kernel
def _split_multipath(track: Record, p: Record, phases: int) -> float:
    """Share out the lasting part of the phases' errors, and return the share that passes.

    What looks like range or ionosphere becomes process noise of the filter, and only the rest goes to
    the biases. If both took up the same error, they would chase each other into oscillation.
    """
    n_rr = n_ri = n_ii = b_r = b_i = lasting = 0.0
    for k in range(p.count):
        if has(phases, k):
            w, mu = p.phase_weight[k], p.mu[k]
            n_rr, n_ri, n_ii, lasting = (
                n_rr + w,
                n_ri - w * mu,
                n_ii + w * mu * mu,
                lasting + w * p.lasting[k],
            )
            b_r, b_i = b_r + w * p.phase[k], b_i - w * mu * p.phase[k]
    lasting /= n_rr
    inverse = 1 / (n_rr * n_ii - n_ri * n_ri)
    rr, ri, ii, c = n_ii * inverse, -n_ri * inverse, n_rr * inverse, track.covariance
    if bands(p, phases) < 2:
        rr, ri, ii = 1 / n_rr, 0.0, 0.0
    c[RANGE, RANGE] += lasting * rr
    c[RANGE, IONOSPHERE] += lasting * ri
    c[IONOSPHERE, RANGE] += lasting * ri
    c[IONOSPHERE, IONOSPHERE] += lasting * ii
    for k in range(p.count):
        if has(phases, k):
            signal = track.signals[k]
            rest_m = p.phase[k] - (rr * b_r + ri * b_i) + p.mu[k] * (ri * b_r + ii * b_i)
            signal.phase_bias_m += math.sqrt(p.lasting[k]) * rest_m
    return 1 - lasting


@kernel
def _correct(track: Record, p: Record, phases: int, gain: Array) -> None:
    """The measurement update, one phase at a time. The codes add nothing to it and are left out."""
    c, x, passing = track.covariance, track.x, _split_multipath(track, p, phases)
    range_before, ionosphere_before = x[RANGE], x[IONOSPHERE]
    for k in range(p.count):
        if not has(phases, k):
            continue
        mu = p.mu[k]
        for i in range(STATES):
            gain[i] = c[RANGE, i] - mu * c[IONOSPHERE, i]
        inverse = 1 / (gain[RANGE] - mu * gain[IONOSPHERE] + passing / p.phase_weight[k])
        error_m = p.phase[k] - (x[RANGE] - range_before) + mu * (x[IONOSPHERE] - ionosphere_before)
        for i in range(STATES):
            share = gain[i] * inverse
            x[i] += share * error_m
            for j in range(STATES):
                c[i, j] -= share * gain[j]
    for i in range(STATES):  # rounding must not pile up into an asymmetry
        for j in range(i):
            c[i, j] = c[j, i]


@kernel
def _rebase(track: Record, p: Record) -> None:
    """Declare the present levels exact. Their error moves into the biases of the signals that are away."""
    c = track.covariance
    for k in range(p.count):
        signal = track.signals[k]
        if not has(p.phases, k):
            level = (
                c[RANGE, RANGE]
                - 2 * signal.mu * c[RANGE, IONOSPHERE]
                + signal.mu**2 * c[IONOSPHERE, IONOSPHERE]
            )
            signal.bias_variance = (math.sqrt(signal.bias_variance) + math.sqrt(max(level, 0.0))) ** 2
    decouple(c, RANGE, 0.0)
    decouple(c, IONOSPHERE, 0.0)


@kernel
def update(receiver: Record, track: Record, p: Record, tuning: Record, work: Record) -> None:
    """Take in the phases that continue, and give the others new biases."""
    continuing = p.held | p.proved
    if continuing:
        _correct(track, p, continuing, work.values)
        track.age = min(track.age + 1, 2**30)
    rebased = continuing != p.phases or track.covariance[IONOSPHERE, IONOSPHERE] > MAX_LEVEL_VARIANCE
    for k in range(p.count):  # a phase is back, with a bias that has had time to move
        rebased |= has(continuing, k) and receiver.now_s - track.signals[k].seen_s > 1.5 * track.interval_s
    if rebased:
        _rebase(track, p)
    predicted_m, track.updated_s = range_m(receiver, track), receiver.now_s
    for k in range(p.count):
        signal = track.signals[k]
        delay_m = signal.mu * track.x[IONOSPHERE]
        if has(p.phases, k):
            if rebased:
                signal.phase_bias_m = p.phase_m[k] - predicted_m + delay_m
            signal.bias_variance = signal.phase_variance if rebased else 0.0
        if not continuing:
            signal.code_age = 0
        if p.row[k] >= 0 and not math.isnan(p.code_m[k]):
            error_m = p.code_m[k] - predicted_m - delay_m - receiver.code_clock_m - signal.code_bias_m
            learning.follow_code(receiver, track, signal, error_m, has(p.outliers, k), tuning.max_gap_s)
