"""What is known of a satellite's two trends before they are measured: where they start and how they bend."""

import math

from phasemend.engine.forecast import trend
from phasemend.engine.forecast.constants import (
    BENDING_S,
    CORRELATED_FACTOR,
    FIFTH_DERIVATIVE_WALK,
    FIRST_RATE_M_S,
    FIRST_SIGMAS,
    IONOSPHERE_TIME_S,
    ORBIT_ACCELERATION_M_S2,
    SKY_RATE_RAD_S,
    TURNING_S,
    UNKNOWN_RATE_M_S,
    UNMEASURED_S,
    ZENITH_ERROR_M,
)
from phasemend.engine.state import (
    ACCELERATION,
    IONOSPHERE,
    IONOSPHERE_STATES,
    LAGS_S,
    RANGE,
    RANGE_STATES,
    RATE,
    Receiver,
    Track,
)
from phasemend.jit import kernel


@kernel
def _troposphere_error(track: Track) -> tuple[float, float]:
    """The error of the slant delay, and the time in which it changes by its own size."""
    sine = math.radians(min(max(track.orbit.elevation_deg[0], 0.0), 45.0)) + 0.02
    return ZENITH_ERROR_M / sine, sine / SKY_RATE_RAD_S


@kernel
def orbit_rate_variance(receiver: Receiver, track: Track) -> float:
    """Of the range that an orbit leaves."""
    error_m, time_s = _troposphere_error(track)
    others = CORRELATED_FACTOR * receiver.rate_variances[RANGE] or UNKNOWN_RATE_M_S**2
    return FIRST_RATE_M_S**2 + others + (error_m / time_s) ** 2


@kernel
def orbit_acceleration_variance(track: Track) -> float:
    """Of the range that an orbit leaves."""
    error_m, time_s = _troposphere_error(track)
    return ORBIT_ACCELERATION_M_S2**2 + (2 * error_m / time_s**2) ** 2


@kernel
def ionosphere_rate_variance(receiver: Receiver) -> float:
    """Where it has not been observed."""
    return FIRST_RATE_M_S**2 + CORRELATED_FACTOR * receiver.rate_variances[IONOSPHERE]


@kernel
def ionosphere_walk(receiver: Receiver, track: Track) -> float:
    """The least random walk of the ionosphere's rate, in m²/s³.

    A travelling disturbance turns the rate within minutes, and the tables take longer than that to show it.
    The rates of this satellite and of the others warn of it, and so does a prior while the track is young.
    """
    unmeasured = UNMEASURED_S / (UNMEASURED_S + track.samples * track.interval_s)
    rates = track.ionosphere[RATE] ** 2 + receiver.rate_variances[IONOSPHERE] + unmeasured * FIRST_RATE_M_S**2
    return rates / IONOSPHERE_TIME_S


@kernel
def turning_variance(track: Track, seconds: float) -> float:
    """Of the ionosphere over a gap. A rate that has lately changed is likely to change by as much again."""
    return ((track.ionosphere[RATE] - track.past_rate_m_s) * seconds) ** 2


@kernel
def note_rate(track: Track, h: float) -> None:
    """Follow the ionosphere's past rate. A young track's first estimates are poor, and are soon forgotten."""
    gain = h / (h + min(track.age * track.interval_s / 3, TURNING_S))
    track.past_rate_m_s += gain * (track.ionosphere[RATE] - track.past_rate_m_s)


@kernel
def bending(track: Track) -> tuple[int, float]:
    """The highest derivative of the range's trend, and the density of its random walk."""
    if not track.orbit.subtracted:
        return RANGE_STATES - 1, FIFTH_DERIVATIVE_WALK
    error_m, time_s = _troposphere_error(track)
    return ACCELERATION, (6 * error_m / time_s**3) ** 2 * BENDING_S


@kernel
def range_variance(track: Track, from_s: float, to_s: float) -> float:
    """Of the range's change between two times, counted from the trend's last update, before any noise."""
    bent = trend.walk_variance(*bending(track), to_s) if to_s > 1.5 * LAGS_S[1] else 0.0  # it takes time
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
    track.ionosphere_seen_s, track.single_band_mu, track.past_rate_m_s = -math.inf, 0.0, 0.0
