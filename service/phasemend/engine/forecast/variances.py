"""The error model: the measured variance of a forecast, against its lag.

There is a table for each satellite's range, for its ionosphere, and for each signal's multipath and noise.
Between its lags a table is a straight line on logarithmic axes, as an Allan variance is read.
"""

import math
from typing import NamedTuple

from phasemend.engine.forecast.constants import (
    BLIND_CYCLES,
    COMMON_FADING,
    FIRST_IONOSPHERE_M,
    FIRST_MULTIPATH_M,
    FIRST_RANGE_M,
    GAP_POWER_SHARE,
    GAP_STEADY_SHARE,
    IONOSPHERE_POWER,
    MAX_COMMON_FACTOR,
    MEMORY,
    MISFIT_W2,
    MULTIPATH_POWER,
    NEWCOMER_FACTOR,
    OUTLIER_W2,
    QUIET_POWER,
    RANGE_POWER,
    RECENT_GAIN,
    SBAS_FACTOR,
    SHORT_MEMORY,
    STATION_MEMORY,
    SUSPECT_W2,
    USUAL_GAIN,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2
from phasemend.engine.state import LAGS, LAGS_S, MULTIPATH, RANGE, Receiver, Track, Variance
from phasemend.gnss.signals import PER_SYSTEM, SBAS
from phasemend.jit import kernel
from phasemend.jit.records import Vector


class LagPosition(NamedTuple):
    """Where a lag lies in the tables of one track."""

    below: int
    above: int
    share: float  # of the way between them
    beyond: float  # the lag over the last one, if it is longer


@kernel
def measures(track: Track, column: int) -> bool:
    """Whether a column is in use: the first takes the place of those no longer than the track's step."""
    return column == 0 or LAGS_S[column] > 1.5 * track.interval_s


@kernel
def lag_s(track: Track, column: int) -> float:
    """The lag that a column stands for."""
    return LAGS_S[column] if column else track.interval_s


@kernel
def place(track: Track, seconds: float) -> LagPosition:
    """Find a lag in the tables."""
    below = 0
    if seconds <= 1.01 * track.interval_s:
        return LagPosition(0, 0, 0.0, 1.0)
    for above in range(1, LAGS):
        if measures(track, above):
            low_s = lag_s(track, below)
            if seconds < 0.99 * LAGS_S[above]:
                return LagPosition(
                    below, above, math.log(seconds / low_s) / math.log(LAGS_S[above] / low_s), 1.0
                )
            if seconds < 1.01 * LAGS_S[above]:
                return LagPosition(above, above, 0.0, 1.0)
            below = above
    return LagPosition(below, below, 0.0, seconds / lag_s(track, below))


@kernel
def _group(track: Track, kind: int) -> int:
    """The satellites whose tables share their factors: those of one system for the range, else all.

    One satellite gives a sample of a long lag only every few minutes. The station gives dozens.
    """
    system = track.satellite // PER_SYSTEM
    return system if kind == RANGE or system == SBAS else 0


@kernel
def _entry(table: Vector[Variance], factors: Vector[Variance], column: int) -> float:
    return table[column].variance * (factors[column].variance if column else 1.0)


@kernel
def variance(receiver: Receiver, track: Track, table: Vector[Variance], kind: int, at: LagPosition) -> float:
    """Read a table. It never falls with the lag, and past its end it grows as a rate's random walk does."""
    factors = receiver.common_errors[_group(track, kind), kind]
    low = _entry(table, factors, 0)
    for column in range(1, at.below + 1):
        if measures(track, column):
            low = max(low, _entry(table, factors, column))
    if at.share > 0:
        return low * math.pow(max(_entry(table, factors, at.above) / low, 1.0), at.share)
    return low * (at.beyond if kind == MULTIPATH else at.beyond**3)


@kernel
def gap_factor(table: Vector[Variance], at: LagPosition) -> float:
    """The tables follow slowly at long lags. The last few errors say how far they are behind."""
    power = (1 - at.share) * table[at.below].power + at.share * table[at.above].power
    return GAP_STEADY_SHARE + GAP_POWER_SHARE * power


@kernel
def rate_walk(receiver: Receiver, track: Track, table: Vector[Variance], kind: int) -> float:
    """The random walk of a rate, in m²/s³, that explains how much faster than the lag a table grows."""
    density, below, factors = 0.0, 0, receiver.common_errors[_group(track, kind), kind]
    for above in range(1, LAGS):
        if measures(track, above):
            linear = _entry(table, factors, below) * LAGS_S[above] / lag_s(track, below)
            if above >= LAGS - 2:  # at shorter lags a rate is lost in the noise
                density += 3 * max(_entry(table, factors, above) - linear, 0.0) / LAGS_S[above] ** 3 / 2
            below = above
    return density


@kernel
def is_steered(track: Track) -> bool:
    """An SBAS carrier is made on the ground, and passes through a transponder."""
    return track.satellite // PER_SYSTEM == SBAS


@kernel
def first(kind: int, seconds: float) -> float:
    """The variance that is assumed before anything is known of a station."""
    sigma_m = (FIRST_RANGE_M, FIRST_IONOSPHERE_M, FIRST_MULTIPATH_M)[kind]
    power = (RANGE_POWER, IONOSPHERE_POWER, MULTIPATH_POWER)[kind]
    return sigma_m**2 * (math.pow(seconds, 2 * power) if seconds > 1 else 1.0)


@kernel
def multipath_ceiling(track: Track, k: int) -> float:
    """A phase that changes by more than this has slipped, however weak it is."""
    return (BLIND_CYCLES * track.signals[k].wavelength_m) ** 2 * (SBAS_FACTOR if is_steered(track) else 1.0)


@kernel
def keep_under_ceilings(receiver: Receiver, track: Track) -> None:
    """What an orbit forecasts well for a system's other satellites, it forecasts for this one too."""
    for k in range(track.count):
        error = track.signals[k].multipath[0]
        error.variance = min(error.variance, multipath_ceiling(track, k))
    usual = receiver.usual_errors[track.satellite // PER_SYSTEM, RANGE][0]
    if usual and track.orbit.subtracted and not (track.single_band_mu or receiver.motion.variance):
        ceiling = max(OUTLIER_W2 * usual, multipath_ceiling(track, 0))
        track.range_error[0].variance = min(track.range_error[0].variance, ceiling)


@kernel
def start(receiver: Receiver, track: Track, table: Vector[Variance], kind: int) -> None:
    """Fill a new table from the station's other satellites of that system."""
    usual = receiver.usual_errors[track.satellite // PER_SYSTEM, kind]
    for column in range(LAGS):
        assumed = first(kind, lag_s(track, column)) * (SBAS_FACTOR if is_steered(track) else 1.0)
        error = table[column]
        error.variance, error.weight, error.power = NEWCOMER_FACTOR * usual[column] or assumed, 1.0, 1.0


@kernel
def forget_ranges(receiver: Receiver, tracks: Vector[Track]) -> None:
    """Begin every range's trend and table again."""
    for system in range(len(receiver.usual_errors)):
        for column in range(LAGS):
            factor = receiver.common_errors[system, RANGE][column]
            factor.variance, factor.weight = 1.0, SHORT_MEMORY
            receiver.usual_errors[system, RANGE][column] = 0.0
    receiver.rate_variances[0] = 0.0
    for t in range(receiver.used):
        tracks[t].age = tracks[t].range_error[0].variance = 0


@kernel
def drift(mean_w: float, score: float, weight: float) -> float:
    """The mean of the last few w, with this one. It shows errors that keep their sign."""
    w, limit = score / math.sqrt(weight), math.sqrt(OUTLIER_W2)
    return mean_w + RECENT_GAIN * (min(max(w, -limit), limit) - mean_w) if math.isfinite(w) else mean_w


@kernel
def drift_w2(mean_w: float) -> float:
    """The square of such a mean, over its variance."""
    return mean_w**2 * (2 - RECENT_GAIN) / RECENT_GAIN


@kernel
def learn(error: Variance, w2: float, share: float) -> None:
    """One step of Fisher scoring on the logarithm of a variance.

    `w2` is the w-test in the variance's own direction, and `share` its part of that test's variance.
    The fixed point is that of Helmert's variance-component estimation.
    """
    if not (w2 >= 0 and share > 0):
        return
    w2, share = min(w2, OUTLIER_W2), min(share, 1.0)
    error.power += RECENT_GAIN * (w2 - error.power)
    memory = MEMORY if QUIET_POWER < error.power < SUSPECT_W2 else SHORT_MEMORY
    error.weight = max(min(error.weight, memory) * (1 - 1 / memory) + share * share, 1 + share)
    error.variance = min(error.variance * (1 + share * (w2 - 1) / error.weight), UNKNOWN_RANGE_M2)


@kernel
def share_out(receiver: Receiver, track: Track, kind: int, column: int, w2: float, share: float) -> None:
    """Let the other satellites learn from a sample too. The factor fades, as each learns for itself."""
    factor = receiver.common_errors[_group(track, kind), kind][column]
    if w2 >= 0 and share > 0:
        w2, share = min(w2, MISFIT_W2), min(share, 1.0)
        factor.weight = min(factor.weight + share * share, STATION_MEMORY)
        factor.variance *= 1 + share * (w2 - 1) / factor.weight
        factor.variance *= 1 + COMMON_FADING * (1 - factor.variance) / (1 + factor.variance)
        factor.variance = min(max(factor.variance, 1 / MAX_COMMON_FACTOR), MAX_COMMON_FACTOR)


@kernel
def settle(
    receiver: Receiver, track: Track, table: Vector[Variance], kind: int, column: int, floor: float
) -> None:
    """Keep a measured variance above its floor, and move the station's usual one towards it."""
    error, usual = table[column], receiver.usual_errors[track.satellite // PER_SYSTEM, kind]
    factor = receiver.common_errors[_group(track, kind), kind][column].variance if column else 1.0
    error.variance = max(error.variance, floor / factor)
    if kind == MULTIPATH and column:  # what grows faster than a random walk is a wrong trend
        ceiling = table[0].variance * lag_s(track, column) / track.interval_s
        error.variance = min(error.variance, ceiling / factor)
    if usual[column] == 0:
        usual[column] = error.variance
    usual[column] *= 1 + USUAL_GAIN if error.variance > usual[column] else 1 / (1 + USUAL_GAIN)  # a median
