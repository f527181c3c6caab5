"""What is known of a satellite's two trends before they are measured: where they start and how they bend."""

import math

from phasemend.engine.forecast import trend
from phasemend.engine.state import ACCELERATION, IONOSPHERE_STATES, RANGE_STATES, RATE, Receiver, Track
from phasemend.gnss.jit import kernel

# Without an orbit: σ of the range's derivatives, in m/sⁿ, and what a quartic leaves of a medium orbit.
FIRST_SIGMAS = (0.0, 1000.0, 0.2, 1e-4, 1e-7)
FIFTH_DERIVATIVE_WALK = 1e-21  # m²/s⁹

# What a broadcast orbit leaves, with a position that is some tens of metres off and a zenith delay that is.
ORBIT_RATE_M_S, ORBIT_ACCELERATION_M_S2, ORBIT_JERK_M_S3 = 0.004, 7e-7, 2e-10
ZENITH_ERROR_M, ELEVATION_RATE_RAD_S = 0.06, 1.2e-4
JERK_MEMORY_S = 400.0
STRAIGHT_S = 6.0  # no range bends measurably sooner

IONOSPHERE_RATE_M_S = 0.003
OTHERS_FACTOR = 4.0  # on the variance of the other satellites' rates, for a new one
UNKNOWN_RATE_M_S = 0.03  # before any other satellite's rate is known


@kernel
def _troposphere_error(track: Track) -> tuple[float, float]:
    """The error of the slant delay, and the time in which it changes by its own size."""
    sine = math.radians(min(max(track.orbit.elevation_deg[0], 0.0), 45.0)) + 0.02
    return ZENITH_ERROR_M / sine, sine / ELEVATION_RATE_RAD_S


@kernel
def orbit_rate_variance(receiver: Receiver, track: Track) -> float:
    """Of the range that an orbit leaves."""
    error_m, time_s = _troposphere_error(track)
    others = OTHERS_FACTOR * receiver.rate_variances[0] or UNKNOWN_RATE_M_S**2
    return ORBIT_RATE_M_S**2 + others + (error_m / time_s) ** 2


@kernel
def orbit_acceleration_variance(track: Track) -> float:
    """Of the range that an orbit leaves."""
    error_m, time_s = _troposphere_error(track)
    return ORBIT_ACCELERATION_M_S2**2 + (2 * error_m / time_s**2) ** 2


@kernel
def ionosphere_rate_variance(receiver: Receiver) -> float:
    """Where it has not been observed."""
    return IONOSPHERE_RATE_M_S**2 + OTHERS_FACTOR * receiver.rate_variances[1]


@kernel
def bending(track: Track) -> tuple[int, float]:
    """The highest derivative of the range's trend, and the density of its random walk."""
    if not track.orbit.subtracted:
        return RANGE_STATES - 1, FIFTH_DERIVATIVE_WALK
    error_m, time_s = _troposphere_error(track)
    return ACCELERATION, (ORBIT_JERK_M_S3**2 + (6 * error_m / time_s**3) ** 2) * JERK_MEMORY_S


@kernel
def range_variance(track: Track, from_s: float, to_s: float) -> float:
    """Of the range's change between two times, counted from the trend's last update, before any noise."""
    bent = trend.walk_variance(*bending(track), to_s) if to_s > STRAIGHT_S else 0.0
    return trend.change_variance(track.range_covariance, from_s, to_s) + bent


@kernel
def start(receiver: Receiver, track: Track, with_orbit: bool) -> None:
    """Begin both trends again. `with_orbit` says that the orbit can be trusted for the first rate."""
    c = track.range_covariance
    for n in range(RANGE_STATES):
        track.range[n] = 0.0
        trend.reset(c, n, FIRST_SIGMAS[n] ** 2 if n <= RATE or not track.orbit.subtracted else 0.0)
    if track.orbit.subtracted:
        c[ACCELERATION, ACCELERATION] = orbit_acceleration_variance(track)
        if with_orbit:
            c[RATE, RATE] = orbit_rate_variance(receiver, track)
    for n in range(IONOSPHERE_STATES):
        track.ionosphere[n] = 0.0
        trend.reset(track.ionosphere_covariance, n, ionosphere_rate_variance(receiver) if n else 0.0)
    track.ionosphere_seen_s, track.single_band_mu = -math.inf, 0.0
