"""The noise of every phase, code, range and ionosphere, learned from the innovations.

Each variance is steered until the w-test in its own direction has unit variance (the fixed point of
Helmert's variance-component estimation). All start large and have floors.
"""

import math

from phasemend.engine import lom
from phasemend.engine.problem import UNKNOWN_RANGE_M2, bands, has
from phasemend.engine.state import IONOSPHERE, IONOSPHERE_RATE, RANGE, RANGE_STATES, RATE
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import PER_SYSTEM, SBAS

FIRST_PHASE_VARIANCE, MAX_PHASE_VARIANCE = 0.004**2, 0.05**2
FIRST_CODE_VARIANCE, MAX_CODE_VARIANCE = 0.7**2, 30.0**2
FIRST_RANGE_LEVEL, FIRST_RANGE_RATE = 0.007**2, 1e-10
FIRST_IONOSPHERE_LEVEL, FIRST_IONOSPHERE_RATE = 0.002**2, 1e-4**2
MAX_WANDER = 1.0
MAX_IONOSPHERE_RATE_VARIANCE = 0.005**2

SETTLING_EPOCHS = 4  # until then the filter's own uncertainty hides the noise
MAX_CODE_OUTLIERS = 3  # in a row; then the code has a new bias
UNREST_GAIN, MAX_UNREST = 0.25, 30.0
POWER_GAIN, QUIET_POWER, LOUD_POWER = 0.15, 0.2, 5.0
FADE_DB, CN0_GAIN = 2.0, 0.05  # a deeper drop of C/N0 raises the phase's variance in proportion
SBAS_FACTOR = 25.0  # on the first variances: its carrier is steered from the ground through a transponder

# What a broadcast orbit leaves: a position that is 300 m off, and a zenith delay that is 0.1 m off.
ORBIT_ACCELERATION_M_S2, ORBIT_JERK_M_S3 = 2e-5, 1.5e-9
ZENITH_ERROR_M, ELEVATION_RATE_RAD_S = 0.1, 1.2e-4
JERK_MEMORY_S = 400.0


@kernel
def start(track: Record, p: Record) -> None:
    """Give first values to a new track, and to its new signals."""
    factor = SBAS_FACTOR if track.satellite // PER_SYSTEM == SBAS else 1.0
    if track.range_noise.level == 0:
        track.range_noise.level, track.range_noise.rate = factor * FIRST_RANGE_LEVEL, factor * FIRST_RANGE_RATE
        track.ionosphere_noise.level = factor * FIRST_IONOSPHERE_LEVEL
        track.ionosphere_noise.rate = FIRST_IONOSPHERE_RATE
        track.range_noise.power = track.ionosphere_noise.power = 1.0
    for k in range(p.count):
        signal = track.signals[k]
        if signal.phase_variance == 0:
            signal.phase_variance, signal.phase_power = factor * FIRST_PHASE_VARIANCE, 1.0
            signal.code_variance = FIRST_CODE_VARIANCE


@kernel
def _troposphere_time_s(track: Record) -> tuple[float, float]:
    """The error of the slant delay, and the time in which it changes by its own size."""
    sine = math.radians(min(max(track.orbit.elevation_deg[0], 0.0), 45.0)) + 0.02
    return ZENITH_ERROR_M / sine, sine / ELEVATION_RATE_RAD_S


@kernel
def orbit_acceleration_variance(track: Record) -> float:
    """Of the range that is left when an orbit is first subtracted."""
    error_m, time_s = _troposphere_time_s(track)
    return ORBIT_ACCELERATION_M_S2**2 + (2 * error_m / time_s**2) ** 2


@kernel
def _add_wander(c: Array, level: int, level_noise: float, rate_noise: float, h: float) -> None:
    c[level, level] += level_noise * h + rate_noise * h**3 / 3
    c[level, level + 1] += rate_noise * h * h / 2
    c[level + 1, level] += rate_noise * h * h / 2
    c[level + 1, level + 1] += rate_noise * h


@kernel
def add_process_noise(receiver: Record, track: Record, tuning: Record) -> None:
    """For one step."""
    c, h = track.covariance, receiver.step_s
    _add_wander(c, RANGE, track.range_noise.level, track.range_noise.rate, h)
    unobserved = track.single_band and c[IONOSPHERE_RATE, IONOSPHERE_RATE] > MAX_IONOSPHERE_RATE_VARIANCE
    _add_wander(
        c, IONOSPHERE, track.ionosphere_noise.level, 0.0 if unobserved else track.ionosphere_noise.rate, h
    )
    if track.orbit.subtracted:
        error_m, time_s = _troposphere_time_s(track)
        jerk_variance = ORBIT_JERK_M_S3**2 + (6 * error_m / time_s**3) ** 2
        _add_wander(c, RATE, 0.0, jerk_variance * JERK_MEMORY_S, h)
    else:
        _add_wander(c, RANGE_STATES - 2, 0.0, tuning.k[7], h)


@kernel
def add_motion(track: Record, p: Record, variance: float, step_s: float) -> None:
    """The antenna may have been displaced by this much, or have gained the speed to be."""
    _add_wander(track.covariance, RANGE, variance / step_s, 3 * variance / step_s**3, step_s)
    p.rr += 2 * variance


@kernel
def phase_variances(receiver: Record, signal: Record, cn0_dbhz: float, tuning: Record) -> tuple[float, float]:
    """White noise, which is more in a fade, and how far multipath has moved the bias since it was seen."""
    walk = max(signal.phase_variance / max(tuning.k[1], receiver.interval_s), tuning.k[2])
    fade_db = signal.cn0_dbhz - cn0_dbhz - FADE_DB
    white = signal.phase_variance * (math.pow(10.0, min(fade_db, 20.0) / 10) if fade_db > 0 else 1.0)
    return white, signal.bias_variance + walk * (receiver.now_s - signal.seen_s)


@kernel
def code_variance(receiver: Record, signal: Record, tuning: Record) -> float:
    """Scatter about the recent mean. It grows over a gap, and allows for codes that err together."""
    away_s = max(receiver.now_s - signal.code_seen_s - receiver.interval_s, 0.0)
    variance: float = tuning.k[12] * signal.code_variance * (1 + 1 / signal.code_age + away_s / tuning.k[19])
    return variance


@kernel
def _gain(samples: int, power: float, tuning: Record) -> float:
    """Large at first, and whenever the last few w² show that the variance is far off."""
    gain: float = 1 / min(samples + 3, tuning.k[8])
    return gain if QUIET_POWER < power < LOUD_POWER else max(gain, tuning.k[21] if power < 1 else tuning.k[22])


@kernel
def _steer(variance: float, w2: float, gain: float, low: float, high: float, tuning: Record) -> float:
    steered: float = min(max(variance * (1 + gain * (min(w2, tuning.k[9]) - 1)), low), high)
    return steered


@kernel
def follow_code(receiver: Record, signal: Record, error_m: float, outlier: bool, tuning: Record) -> None:
    """Move a code's bias towards this epoch's value, and learn its scatter."""
    signal.code_outliers = signal.code_outliers + 1 if outlier else 0
    if signal.code_outliers >= MAX_CODE_OUTLIERS or receiver.now_s - signal.code_seen_s > tuning.max_gap_s:
        signal.code_age = signal.code_outliers = 0
    if signal.code_age:
        w2, gain = error_m**2 / signal.code_variance, _gain(signal.code_samples, 1.0, tuning)
        signal.code_variance = _steer(signal.code_variance, w2, gain, tuning.k[11], MAX_CODE_VARIANCE, tuning)
        signal.code_samples = min(signal.code_samples + 1, 2**30)
    if not signal.code_outliers:
        signal.code_age = min(
            signal.code_age + 1, max(round(tuning.k[19] / max(receiver.interval_s, 0.01)), 5)
        )
        signal.code_bias_m += error_m / signal.code_age
        signal.code_seen_s = receiver.now_s


@kernel
def _learn_wander(
    wander: Record, score: float, weight: float, samples: int, min_level: float, min_rate: float, tuning: Record
) -> None:
    """The size of the innovations sets the level's noise, and their tendency to keep a sign the rate's."""
    if not weight > 0:
        return
    limit = math.sqrt(tuning.k[9])
    w, g = min(max(score / math.sqrt(weight), -limit), limit), tuning.k[10]
    wander.power += POWER_GAIN * (w * w - wander.power)
    wander.drift += g * (w * math.sqrt((2 - g) / g) - wander.drift)  # scaled to unit variance
    gain = _gain(samples, wander.power, tuning)
    wander.level = _steer(wander.level, w * w, gain, min_level, MAX_WANDER, tuning)
    wander.rate = _steer(wander.rate, wander.drift**2, gain, min_rate, MAX_WANDER, tuning)


@kernel
def _learn_phase(signal: Record, p: Record, k: int, fit: lom.Fit, adjusted: bool, tuning: Record) -> None:
    mu = p.mu[k]
    if adjusted:
        w2 = lom.w_squared(fit, p.phase[k], p.phase_weight[k], -mu)
    else:
        variance = 1 / p.phase_weight[k] + fit.rr - 2 * mu * fit.ri + mu * mu * fit.ii
        w2 = (p.phase[k] - fit.r + mu * fit.i) ** 2 / variance
    signal.phase_power += POWER_GAIN * (min(w2, tuning.k[9]) - signal.phase_power)
    gain = _gain(signal.samples, signal.phase_power, tuning)
    signal.phase_variance = _steer(signal.phase_variance, w2, gain, tuning.k[0], MAX_PHASE_VARIANCE, tuning)
    signal.samples = min(signal.samples + 1, 2**30)
    if p.cn0_dbhz[k] > 0:
        signal.cn0_dbhz += (CN0_GAIN if signal.cn0_dbhz else 1.0) * (p.cn0_dbhz[k] - signal.cn0_dbhz)


@kernel
def learn(receiver: Record, track: Record, p: Record, range_variance: float, tuning: Record) -> None:
    """`range_variance` is that of the receiver's clock.

    Phases that were flagged with no word from the receiver count too, as they may be nothing but noise.
    """
    phases = p.held | p.proved or p.suspected
    if not phases or receiver.now_s - track.updated_s > 1.5 * receiver.interval_s:
        return
    fit = lom.adjust(p, phases, 0, range_variance)
    if track.age < SETTLING_EPOCHS and not p.suspected:
        return
    track.unrest += UNREST_GAIN * (min(fit.lom / max(fit.dof, 1), MAX_UNREST) - track.unrest)
    track.single_band = bands(p, phases) < 2
    for k in range(p.count if fit.dof else 0):
        if has(phases | p.suspected, k):
            _learn_phase(track.signals[k], p, k, fit, has(phases, k), tuning)
    range_predicted = receiver.motion_variance == 0 and range_variance < UNKNOWN_RANGE_M2
    if range_predicted and track.age >= SETTLING_EPOCHS:
        _learn_wander(track.range_noise, fit.range_score, fit.range_weight, track.samples, tuning.k[3], tuning.k[5], tuning)
    if range_predicted or not track.single_band:
        _learn_wander(track.ionosphere_noise, fit.ionosphere_score, fit.ionosphere_weight, track.samples, tuning.k[4], tuning.k[6], tuning)
        track.samples = min(track.samples + 1, 2**30)


@kernel
def range_is_adrift(track: Record, tuning: Record) -> bool:
    """Whether the range has lately left its predictions, as in a manoeuvre."""
    adrift: bool = abs(track.range_noise.drift) > tuning.k[23] or track.range_noise.power > tuning.k[24]
    return adrift
