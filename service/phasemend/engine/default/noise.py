"""The noise model: what varies how much in one step, given the variances that `learning.py` keeps."""

import math

from phasemend.engine.state import ACCELERATION, IONOSPHERE, IONOSPHERE_RATE, RANGE, RANGE_STATES, RATE
from phasemend.gnss.jit import Array, Record, kernel

MULTIPATH_TIME_S = 10.0  # in which a phase's bias walks as far as its white noise
MIN_MULTIPATH_WALK = 0.0003**2  # m²/s
FADE_DB, MAX_FADE_DB = 2.0, 20.0  # a deeper drop of C/N0 than the first raises the phase's variance alike
CODE_MEMORY_S = 30.0  # of a code's bias
CODE_CORRELATION = 1.5  # on the variance, for codes that err together

FIFTH_DERIVATIVE_NOISE = 3e-21  # m²/s⁹: what a quartic leaves of a medium orbit's range
ACCELERATION_TIME_S = 300.0
MAX_IONOSPHERE_RATE_VARIANCE = 0.005**2  # where one band cannot observe it

# What a broadcast orbit leaves: a position that is 300 m off, and a zenith delay that is 0.1 m off.
ORBIT_ACCELERATION_M_S2, ORBIT_JERK_M_S3 = 2e-5, 1.5e-9
ZENITH_ERROR_M, ELEVATION_RATE_RAD_S = 0.1, 1.2e-4
JERK_MEMORY_S = 400.0

# Noise learned from single steps is too hopeful over a gap. The variances are doubled after this many
# missed epochs, sooner with one band, and some satellite clocks are quiet for minutes and then jump.
DOUBLING_EPOCHS, DOUBLING_EPOCHS_ONE_BAND = 100.0, 30.0
UNSEEN_CLOCK_WALK = 0.002**2  # m²/s


@kernel
def _troposphere_error(track: Record) -> tuple[float, float]:
    """The error of the slant delay, and the time in which it changes by its own size."""
    sine = math.radians(min(max(track.orbit.elevation_deg[0], 0.0), 45.0)) + 0.02
    return ZENITH_ERROR_M / sine, sine / ELEVATION_RATE_RAD_S


@kernel
def orbit_acceleration_variance(track: Record) -> float:
    """Of the range that is left when an orbit is first subtracted."""
    error_m, time_s = _troposphere_error(track)
    return ORBIT_ACCELERATION_M_S2**2 + (2 * error_m / time_s**2) ** 2


@kernel
def add_wander(c: Array, level: int, level_noise: float, rate_noise: float, h: float) -> None:
    """Add h seconds of random walk in a state and in its rate, the next state, to a covariance."""
    c[level, level] += level_noise * h + rate_noise * h**3 / 3
    c[level, level + 1] += rate_noise * h * h / 2
    c[level + 1, level] += rate_noise * h * h / 2
    c[level + 1, level + 1] += rate_noise * h


@kernel
def add_process_noise(track: Record, h: float) -> None:
    """For a step of h seconds."""
    c, ionosphere = track.covariance, track.ionosphere_noise
    add_wander(c, RANGE, track.range_noise.level, track.range_noise.rate, h)
    unobserved = track.single_band and c[IONOSPHERE_RATE, IONOSPHERE_RATE] > MAX_IONOSPHERE_RATE_VARIANCE
    add_wander(c, IONOSPHERE, ionosphere.level, 0.0 if unobserved else ionosphere.rate, h)
    if track.orbit.subtracted:
        error_m, time_s = _troposphere_error(track)
        jerk_variance = ORBIT_JERK_M_S3**2 + (6 * error_m / time_s**3) ** 2
        add_wander(c, RATE, 0.0, jerk_variance * JERK_MEMORY_S, h)
    else:
        add_wander(c, RANGE_STATES - 2, 0.0, FIFTH_DERIVATIVE_NOISE, h)
    # A rate that keeps going wrong may be a wrong acceleration, which must then be free to change too.
    c[ACCELERATION, ACCELERATION] += track.range_noise.rate * h / ACCELERATION_TIME_S**2


@kernel
def prediction_covariance(receiver: Record, track: Record) -> tuple[float, float, float]:
    """Of range and ionosphere, as the tests use it: the filter's own, widened after a gap."""
    c, missed_s = track.covariance, max(receiver.now_s - track.updated_s - track.interval_s, 0.0)
    doubling_s = (track.interval_s or receiver.step_s) * (
        DOUBLING_EPOCHS_ONE_BAND if track.single_band else DOUBLING_EPOCHS
    )
    caution = 1 + (missed_s / doubling_s) ** 2
    rr = caution * c[RANGE, RANGE] + UNSEEN_CLOCK_WALK * missed_s
    return rr, caution * c[RANGE, IONOSPHERE], caution * c[IONOSPHERE, IONOSPHERE]


@kernel
def phase_variances(receiver: Record, track: Record, signal: Record, cn0_dbhz: float) -> tuple[float, float]:
    """White noise, which is more in a fade, and how far multipath has moved the bias since it was seen."""
    walk = max(signal.phase_variance / max(MULTIPATH_TIME_S, track.interval_s), MIN_MULTIPATH_WALK)
    fade_db = signal.cn0_dbhz - cn0_dbhz - FADE_DB
    white = signal.phase_variance * (math.pow(10.0, min(fade_db, MAX_FADE_DB) / 10) if fade_db > 0 else 1.0)
    return white, signal.bias_variance + walk * (receiver.now_s - signal.seen_s)


@kernel
def code_variance(receiver: Record, track: Record, signal: Record) -> float:
    """Scatter about the recent mean, with that mean's own error, which grows over a gap."""
    missed_s = max(receiver.now_s - signal.code_seen_s - track.interval_s, 0.0)
    variance: float = signal.code_variance * (1 + 1 / signal.code_age + missed_s / CODE_MEMORY_S)
    return CODE_CORRELATION * variance
