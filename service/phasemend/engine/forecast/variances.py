"""The error model: the measured variance of a forecast, against its lag.

There is a table for each satellite's range, for its ionosphere, and for each signal's multipath and noise.
Between its lags a table is a straight line on logarithmic axes, as an Allan variance is read.
"""

import math
from typing import NamedTuple

from phasemend.engine.state import LAGS, LAGS_S, Receiver, Track, Variance
from phasemend.gnss.jit import kernel
from phasemend.gnss.jit.records import Vector
from phasemend.gnss.signals import PER_SYSTEM, SBAS

RANGE, IONOSPHERE, MULTIPATH = range(3)

# Before anything is known of a station: σ in m after 1 s, and the power of the lag by which σ grows.
FIRST_RANGE_M, FIRST_RANGE_POWER = 0.004, 0.5
FIRST_IONOSPHERE_M, FIRST_IONOSPHERE_POWER = 0.0004, 0.8
FIRST_MULTIPATH_M, FIRST_MULTIPATH_POWER = 0.004, 0.1
SBAS_FACTOR = 100.0  # on the variances: its carrier is steered from the ground through a transponder
NEWCOMER_FACTOR = 8.0  # on the station's usual variances: a satellite is at its worst as it rises
FIRST_WEIGHT, FIRST_LONG_WEIGHT, FIRST_COMMON_WEIGHT = 1.0, 1.0, 4.0  # samples
USUAL_GAIN = 0.03

# The least σ, in the same form. Data can look better than it is, when smoothed or for a while.
LEAST_RANGE_M, LEAST_RANGE_POWER = 0.0007, 0.5
LEAST_IONOSPHERE_M, LEAST_IONOSPHERE_POWER = 0.0002, 0.6
LEAST_MULTIPATH_M, LEAST_MULTIPATH_POWER = 0.0004, 0.15
MAX_VARIANCE = 1e4

# How the variances grow, as powers of the lag: at least, on top where unmeasured, and beyond the last lag.
LEAST_GROWTH, UNMEASURED_GROWTH = 0.3, 1.0
RANGE_GROWTH, IONOSPHERE_GROWTH, MULTIPATH_GROWTH = 2.0, 3.0, 1.0

# A variance remembers this long, but at least and at most so many samples.
MEMORY_S, MIN_MEMORY, MAX_MEMORY = 900.0, 12.0, 60.0
MAX_W2 = 16.0  # so that no single sample teaches too much
# When the mean of the last few w² leaves these bounds, things have changed, and the memory is cut short.
POWER_GAIN, QUIET_POWER, LOUD_POWER, SHORT_MEMORY = 0.2, 0.15, 3.5, 6.0
LOUD_IONOSPHERE_SHARE = 0.5

# The factors that satellites share: samples remembered, the pull towards 1 per sample, and their limits.
COMMON_MEMORY, COMMON_FADING, MAX_COMMON_W2, MAX_COMMON_FACTOR = 300.0, 0.0007, 6.0, 100.0


class Place(NamedTuple):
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
def place(track: Track, seconds: float) -> Place:
    """Find a lag in the tables."""
    below = 0
    if seconds <= 1.01 * track.interval_s:
        return Place(0, 0, 0.0, 1.0)
    for above in range(1, LAGS):
        if measures(track, above):
            low_s = lag_s(track, below)
            if seconds < 0.99 * LAGS_S[above]:
                return Place(below, above, math.log(seconds / low_s) / math.log(LAGS_S[above] / low_s), 1.0)
            if seconds < 1.01 * LAGS_S[above]:
                return Place(above, above, 0.0, 1.0)
            below = above
    return Place(below, below, 0.0, seconds / lag_s(track, below))


@kernel
def _group(track: Track, kind: int) -> int:
    """The satellites whose tables share their factors: those of one system for the range, else all.

    One satellite gives a sample of a long lag only every few minutes. The station gives dozens.
    """
    system = track.satellite // PER_SYSTEM
    return system if kind == RANGE or system == SBAS else 0


@kernel
def _entry(table: Vector[Variance], factors: Vector[Variance], column: int) -> float:
    return float(table[column].variance * (factors[column].variance if column else 1.0))


@kernel
def _next(
    track: Track,
    table: Vector[Variance],
    factors: Vector[Variance],
    kind: int,
    below: int,
    above: int,
    low: float,
) -> float:
    """An entry, given the one before. The less it has been measured, the more it must exceed that."""
    low_s = lag_s(track, below)
    if kind != MULTIPATH and low_s >= LAGS_S[1]:
        low *= math.pow(LAGS_S[above] / low_s, LEAST_GROWTH + UNMEASURED_GROWTH / table[above].weight)
    return max(low, _entry(table, factors, above))


@kernel
def variance(receiver: Receiver, track: Track, table: Vector[Variance], kind: int, at: Place) -> float:
    """Read a table."""
    low, below = float(table[0].variance), 0
    if at.above == 0 and at.beyond == 1:
        return low
    factors = receiver.common_errors[_group(track, kind), kind]
    for column in range(1, at.below + 1):
        if measures(track, column):
            low, below = _next(track, table, factors, kind, below, column, low), column
    if at.beyond > 1:
        return low * math.pow(at.beyond, (RANGE_GROWTH, IONOSPHERE_GROWTH, MULTIPATH_GROWTH)[kind])
    if at.share > 0:
        return low * math.pow(_next(track, table, factors, kind, below, at.above, low) / low, at.share)
    return low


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
def least(kind: int, seconds: float) -> float:
    """The floor of a variance."""
    sigma_m = (LEAST_RANGE_M, LEAST_IONOSPHERE_M, LEAST_MULTIPATH_M)[kind]
    power = (LEAST_RANGE_POWER, LEAST_IONOSPHERE_POWER, LEAST_MULTIPATH_POWER)[kind]
    return sigma_m**2 * (math.pow(seconds, 2 * power) if seconds > 1 else 1.0)


@kernel
def start(receiver: Receiver, track: Track, table: Vector[Variance], kind: int) -> None:
    """Fill a new table from the station's other satellites of that system."""
    system = track.satellite // PER_SYSTEM
    sigma_m = (FIRST_RANGE_M, FIRST_IONOSPHERE_M, FIRST_MULTIPATH_M)[kind]
    power = (FIRST_RANGE_POWER, FIRST_IONOSPHERE_POWER, FIRST_MULTIPATH_POWER)[kind]
    for column in range(LAGS):
        first = sigma_m**2 * math.pow(max(lag_s(track, column), 1.0), 2 * power)
        usual = NEWCOMER_FACTOR * receiver.usual_errors[system, kind][column]
        error = table[column]
        error.variance = usual or first * (SBAS_FACTOR if system == SBAS else 1.0)
        error.weight, error.power = FIRST_LONG_WEIGHT if column else FIRST_WEIGHT, 1.0


@kernel
def forget_ranges(receiver: Receiver, tracks: Vector[Track]) -> None:
    """Begin every range's trend and table again."""
    for system in range(len(receiver.usual_errors)):
        for column in range(LAGS):
            factor = receiver.common_errors[system, RANGE][column]
            factor.variance, factor.weight = 1.0, FIRST_COMMON_WEIGHT
            receiver.usual_errors[system, RANGE][column] = 0.0
    receiver.rate_variances[0] = 0.0
    for t in range(receiver.used):
        tracks[t].age = tracks[t].range_error[0].variance = 0


@kernel
def samples(seconds: float) -> float:
    """How many a variance remembers at this lag."""
    return min(max(MEMORY_S / seconds, MIN_MEMORY), MAX_MEMORY)


@kernel
def _power(error: Variance, w2: float) -> float:
    """The mean of the last few w², with this one."""
    return float(error.power + POWER_GAIN * (min(w2, MAX_W2) - error.power))


@kernel
def fair_share(error: Variance, kind: int, w2: float, share: float) -> float:
    """A quiet ionosphere has next to no share in a step, and would leave a storm to the multipath tables."""
    loud = kind == IONOSPHERE and _power(error, w2) > LOUD_POWER
    return max(share, LOUD_IONOSPHERE_SHARE) if loud else share


@kernel
def learn(error: Variance, w2: float, share: float, memory: float) -> None:
    """One step of Fisher scoring on the logarithm of a variance, which remembers so many samples.

    `w2` is the w-test in the variance's own direction, and `share` its part of that test's variance.
    The fixed point is that of Helmert's variance-component estimation.
    """
    if not (w2 >= 0 and share > 0):
        return
    w2, share, error.power = min(w2, MAX_W2), min(share, 1.0), _power(error, w2)
    fading = 1 - 1 / memory
    if not QUIET_POWER < error.power < LOUD_POWER:
        memory, fading = SHORT_MEMORY, 1 - 1 / SHORT_MEMORY
    error.weight = max(min(error.weight, memory) * fading + share * share, 1 + share)
    error.variance = min(error.variance * (1 + share * (w2 - 1) / error.weight), MAX_VARIANCE)


@kernel
def share_out(receiver: Receiver, track: Track, kind: int, column: int, w2: float, share: float) -> None:
    """Let the other satellites learn from a sample too. The factor fades, as each learns for itself."""
    factor = receiver.common_errors[_group(track, kind), kind][column]
    if w2 >= 0 and share > 0:
        w2, share = min(w2, MAX_COMMON_W2), min(share, 1.0)
        factor.weight = min(factor.weight + share * share, COMMON_MEMORY)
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
