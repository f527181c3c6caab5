"""Learn the noise of every phase, code, range and ionosphere from the innovations.

Each variance is steered until the w-test in its own direction has unit variance, which is the fixed
point of Helmert's variance-component estimation. All start large and have floors.
"""

import math

from phasemend.engine import lom
from phasemend.engine.default.noise import CODE_MEMORY_S
from phasemend.engine.problem import UNKNOWN_RANGE_M2, bands, has
from phasemend.gnss.jit import Record, kernel
from phasemend.gnss.signals import PER_SYSTEM, SBAS

# (first value, floor, ceiling). Levels are in m²/s and rates in m²/s³.
PHASE_VARIANCE = (0.004**2, 0.0005**2, 0.05**2)
CODE_VARIANCE = (0.7**2, 0.1**2, 30.0**2)  # smoothed codes look better than they are
RANGE_LEVEL, RANGE_RATE = (0.007**2, 0.0005**2, 1.0), (1e-5**2, 1e-6**2, 1.0)
IONOSPHERE_LEVEL, IONOSPHERE_RATE = (0.002**2, 0.0002**2, 1.0), (1e-4**2, 2e-5**2, 1.0)
SBAS_FACTOR = 25.0  # on the first values: its carrier is steered from the ground through a transponder

# The variances remember this long, but at least and at most so many epochs.
MEMORY_S, MIN_MEMORY_EPOCHS, MAX_MEMORY_EPOCHS = 1200.0, 40.0, 100.0
MAX_W2 = 25.0  # so that no single epoch teaches too much
SETTLING_EPOCHS = 4  # until then the filter's own uncertainty hides the noise

# "Power" is the mean of the last few w². Outside these bounds the variance is far off and moves faster.
POWER_GAIN, QUIET_POWER, LOUD_POWER = 0.15, 0.2, 5.0
QUIET_GAIN, LOUD_GAIN = 0.12, 0.05
# "Drift" is the mean of the last few w. Multipath gives it some, which is no reason to distrust a rate.
DRIFT_GAIN, USUAL_DRIFT2 = 0.08, 1.5
ADRIFT_DRIFT, ADRIFT_POWER, ADRIFT_FACTOR = 5.0, 7.0, 4.0
UNREST_GAIN, MAX_UNREST = 0.25, 30.0
CN0_GAIN = 0.05

MIN_CODE_MEMORY_EPOCHS = 5
MAX_CODE_OUTLIERS = 3  # in a row; then the code has a new bias

Bounds = tuple[float, float, float]


@kernel
def start(track: Record) -> None:
    """Give first values to a new track, and to its new signals."""
    factor = SBAS_FACTOR if track.satellite // PER_SYSTEM == SBAS else 1.0
    if track.range_noise.level == 0:
        track.range_noise.level, track.range_noise.rate = factor * RANGE_LEVEL[0], factor * RANGE_RATE[0]
        track.ionosphere_noise.level = factor * IONOSPHERE_LEVEL[0]
        track.ionosphere_noise.rate = IONOSPHERE_RATE[0]
        track.range_noise.power = track.ionosphere_noise.power = 1.0
    for k in range(track.count):
        signal = track.signals[k]
        if signal.phase_variance == 0:
            signal.phase_variance, signal.phase_power = factor * PHASE_VARIANCE[0], 1.0
            signal.code_variance = CODE_VARIANCE[0]


@kernel
def _gain(track: Record, samples: int, power: float) -> float:
    gain: float = 1 / min(samples + 3, MAX_MEMORY_EPOCHS, max(MEMORY_S / track.interval_s, MIN_MEMORY_EPOCHS))
    return gain if QUIET_POWER < power < LOUD_POWER else max(gain, QUIET_GAIN if power < 1 else LOUD_GAIN)


@kernel
def _steer(variance: float, w2: float, gain: float, bounds: Bounds) -> float:
    return min(max(variance * (1 + gain * (min(w2, MAX_W2) - 1)), bounds[1]), bounds[2])


@kernel
def follow_code(
    receiver: Record, track: Record, signal: Record, error_m: float, outlier: bool, max_gap_s: float
) -> None:
    """Move a code's bias towards this epoch's value, and learn its scatter."""
    signal.code_outliers = signal.code_outliers + 1 if outlier else 0
    if signal.code_outliers >= MAX_CODE_OUTLIERS or receiver.now_s - signal.code_seen_s > max_gap_s:
        signal.code_age = signal.code_outliers = 0
    if signal.code_age:
        w2, gain = error_m**2 / signal.code_variance, _gain(track, signal.code_samples, 1.0)
        signal.code_variance = _steer(signal.code_variance, w2, gain, CODE_VARIANCE)
        signal.code_samples = min(signal.code_samples + 1, 2**30)
    if not signal.code_outliers:
        if signal.code_age < MIN_CODE_MEMORY_EPOCHS or signal.code_age * track.interval_s < CODE_MEMORY_S:
            signal.code_age += 1
        signal.code_bias_m += error_m / signal.code_age
        signal.code_seen_s = receiver.now_s


@kernel
def _learn_wander(track: Record, wander: Record, w: float, samples: int, level: Bounds, rate: Bounds) -> None:
    """The size of the innovations sets the level's noise, and their tendency to keep a sign the rate's."""
    if not math.isfinite(w):
        return
    w = math.copysign(min(abs(w), math.sqrt(MAX_W2)), w)
    wander.power += POWER_GAIN * (w * w - wander.power)
    wander.drift += DRIFT_GAIN * (w * math.sqrt(2 / DRIFT_GAIN - 1) - wander.drift)  # unit variance if white
    gain = _gain(track, samples, wander.power)
    wander.level = _steer(wander.level, w * w, gain, level)
    wander.rate = _steer(wander.rate, wander.drift**2 / USUAL_DRIFT2, gain, rate)


@kernel
def _learn_phase(track: Record, p: Record, k: int, fit: lom.Fit, adjusted: bool) -> None:
    signal, mu = track.signals[k], p.mu[k]
    if adjusted:
        w2 = lom.w_squared(fit, p.phase[k], p.phase_weight[k], -mu)
    else:
        variance = 1 / p.phase_weight[k] + fit.rr - 2 * mu * fit.ri + mu * mu * fit.ii
        w2 = (p.phase[k] - fit.r + mu * fit.i) ** 2 / variance
    signal.phase_power += POWER_GAIN * (min(w2, MAX_W2) - signal.phase_power)
    gain = _gain(track, signal.samples, signal.phase_power)
    signal.phase_variance = _steer(signal.phase_variance, w2, gain, PHASE_VARIANCE)
    signal.samples = min(signal.samples + 1, 2**30)
    if p.cn0_dbhz[k] > 0:
        signal.cn0_dbhz += (CN0_GAIN if signal.cn0_dbhz else 1.0) * (p.cn0_dbhz[k] - signal.cn0_dbhz)


@kernel
def learn(receiver: Record, track: Record, p: Record, clock_variance: float) -> None:
    """From the phases that continue, and from the suspected ones, which may be nothing but noise."""
    phases, settled = p.held | p.proved or p.suspected, track.age >= SETTLING_EPOCHS
    if (
        not phases
        or not (settled or p.suspected)
        or receiver.now_s - track.updated_s > 1.5 * track.interval_s
    ):
        return
    fit = lom.adjust(p, phases, 0, clock_variance)
    if not math.isfinite(fit.lom):
        return
    track.unrest += UNREST_GAIN * (min(fit.lom / max(fit.dof, 1), MAX_UNREST) - track.unrest)
    track.single_band = bands(p, phases) < 2
    for k in range(p.count if fit.dof else 0):
        if has(phases | p.suspected, k):
            _learn_phase(track, p, k, fit, has(phases, k))
    range_predicted = receiver.motion_variance == 0 and clock_variance < UNKNOWN_RANGE_M2
    if range_predicted and settled:
        w = fit.range_score / math.sqrt(fit.range_weight)
        _learn_wander(track, track.range_noise, w, track.samples, RANGE_LEVEL, RANGE_RATE)
    if range_predicted or not track.single_band:
        w = fit.ionosphere_score / math.sqrt(fit.ionosphere_weight)
        _learn_wander(track, track.ionosphere_noise, w, track.samples, IONOSPHERE_LEVEL, IONOSPHERE_RATE)
        track.samples = min(track.samples + 1, 2**30)


@kernel
def range_distrust(track: Record) -> float:
    """The multiple of its own variance to add to a range that has lately left its predictions."""
    wander = track.range_noise
    adrift = abs(wander.drift) > ADRIFT_DRIFT or wander.power > ADRIFT_POWER
    distrust: float = ADRIFT_FACTOR * max(wander.drift**2, wander.power) if adrift else 0.0
    return distrust
