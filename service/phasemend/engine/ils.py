"""Integer least squares by LAMBDA (Teunissen 1995), with the shrinking search of Chang, Yang and Zhou 2005.

Fill `count`, `floats` and `covariance` of a `Search`, call `decorrelate`, and then `search`,
`bootstrap` or `success_rate`.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np

from phasemend.engine.state import MAX_SIGNALS
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Struct, Vector

MAX_NODES = 2000  # bounds the cost of one search; a decorrelated problem needs a few dozen
MAX_SWAPS = 1000
MAX_CYCLES = 1e12  # beyond this a double no longer holds the fraction

_Column: TypeAlias = Annotated[Vector[float], MAX_SIGNALS]
_Square: TypeAlias = Annotated[Matrix[float], MAX_SIGNALS, MAX_SIGNALS]


class Search(Struct):
    """One integer problem, and the space in which it is solved."""

    count: int
    floats: _Column  # cycles
    covariance: _Square  # only the lower triangle is read; it is overwritten
    best: Annotated[Matrix[float], 2, MAX_SIGNALS]  # whole numbers
    cost: Annotated[Vector[float], 2]  # their squared distances from the floats
    lower: _Square  # after decorrelation, covariance = lowerᵀ·diag(variance)·lower
    variance: _Column
    back: _Square  # takes decorrelated integers back to the signals
    reduced: _Column  # the fractions, decorrelated
    trial: _Column
    conditional: _Column
    stride: _Column
    partial: _Column


@kernel
def _factor(s: Search) -> bool:
    q = s.covariance
    for i in range(s.count - 1, -1, -1):
        if not (q[i, i] > 0 and abs(s.floats[i]) < MAX_CYCLES):
            return False
        s.variance[i], s.reduced[i] = q[i, i], s.floats[i] - np.rint(s.floats[i])
        for j in range(s.count):
            s.lower[i, j] = q[i, j] / q[i, i] if j <= i else 0.0
            s.back[i, j] = i == j
        for j in range(i):
            for k in range(j + 1):
                q[j, k] -= s.lower[i, j] * q[i, k]
    return True


@kernel
def _gauss_transform(s: Search, i: int, j: int) -> None:
    """Subtract the whole multiple of ambiguity i from ambiguity j that correlates them least."""
    multiple = np.rint(s.lower[i, j])
    if multiple:
        s.reduced[j] -= multiple * s.reduced[i]
        for k in range(s.count):
            s.lower[k, j] -= multiple * s.lower[k, i]
            s.back[k, i] += multiple * s.back[k, j]


@kernel
def _swap(s: Search, j: int, swapped_variance: float) -> None:
    link = s.lower[j + 1, j]
    keep, new_link = s.variance[j] / swapped_variance, s.variance[j + 1] * link / swapped_variance
    s.variance[j], s.variance[j + 1] = keep * s.variance[j + 1], swapped_variance
    for k in range(j):
        upper, under = s.lower[j, k], s.lower[j + 1, k]
        s.lower[j, k], s.lower[j + 1, k] = under - link * upper, keep * upper + new_link * under
    s.lower[j + 1, j] = new_link
    for k in range(j + 2, s.count):
        s.lower[k, j], s.lower[k, j + 1] = s.lower[k, j + 1], s.lower[k, j]
    for k in range(s.count):
        s.back[k, j], s.back[k, j + 1] = s.back[k, j + 1], s.back[k, j]
    s.reduced[j], s.reduced[j + 1] = s.reduced[j + 1], s.reduced[j]


@kernel
def decorrelate(s: Search) -> bool:
    """Make the conditional variances as even as an integer transformation can. False if Q is unusable."""
    if not _factor(s):
        return False
    j, swaps = s.count - 2, 0
    while j >= 0 and swaps < MAX_SWAPS:
        for i in range(j + 1, s.count):
            _gauss_transform(s, i, j)
        swapped_variance = s.variance[j] + s.lower[j + 1, j] ** 2 * s.variance[j + 1]
        if swapped_variance < 0.999 * s.variance[j + 1]:
            _swap(s, j, swapped_variance)
            j, swaps = min(j + 1, s.count - 2), swaps + 1
        else:
            j -= 1
    return True


@kernel
def success_rate(s: Search) -> float:
    """Of bootstrapping, ∏(2Φ(1/2σ) − 1), which is a lower bound for integer least squares."""
    rate = 1.0
    for i in range(s.count):
        rate *= math.erf(1 / math.sqrt(8 * s.variance[i]))
    return rate


@kernel
def candidates(s: Search, cost: float) -> float:
    """Roughly how many vectors lie within this cost."""
    count = 1.0
    for i in range(s.count):
        count *= max(math.sqrt(cost * s.variance[i]), 1.0)
    return count


@kernel
def sidestep(s: Search, level: int) -> None:
    """Zigzag outwards from the nearest integer."""
    s.trial[level] += s.stride[level]
    s.stride[level] = -s.stride[level] - math.copysign(1.0, s.stride[level])


@kernel
def descend(s: Search, level: int, divisions: int) -> None:
    """Condition one ambiguity on those above it, and start from its nearest integer."""
    value = divisions * s.reduced[level]
    for i in range(level + 1, s.count):
        value -= s.lower[i, level] * (s.conditional[i] - s.trial[i])
    s.conditional[level], s.trial[level] = value, np.rint(value)
    s.stride[level] = 1.0 if value >= s.trial[level] else -1.0


@kernel
def keep(s: Search, rank: int, cost: float, divisions: int) -> None:
    """Take the trial vector back to the signals, into `best`."""
    s.cost[rank] = cost
    for i in range(s.count):
        total = 0.0
        for j in range(s.count):
            total += s.back[i, j] * s.trial[j]
        s.best[rank, i] = np.rint(s.floats[i]) + total / divisions


@kernel
def search(s: Search, divisions: int, limit: float) -> bool:
    """Find the two best vectors of whole cycles, or of half cycles if `divisions` is 2.

    A cost that comes back as `limit` means that nothing was nearer. False if `MAX_NODES` did not suffice.
    """
    top = s.count - 1
    level, s.partial[top], s.cost[0], s.cost[1] = top, 0.0, limit, limit
    descend(s, level, divisions)
    for _ in range(MAX_NODES):
        cost = (
            s.partial[level] + ((s.conditional[level] - s.trial[level]) / divisions) ** 2 / s.variance[level]
        )
        if cost >= s.cost[1]:
            if level == top:
                return True
            level += 1
        elif level > 0:
            level -= 1
            s.partial[level] = cost
            descend(s, level, divisions)
            continue
        elif cost < s.cost[0]:
            s.cost[1] = s.cost[0]
            for i in range(s.count):
                s.best[1, i] = s.best[0, i]
            keep(s, 0, cost, divisions)
        else:
            keep(s, 1, cost, divisions)
        sidestep(s, level)
    return False


@kernel
def bootstrap(s: Search) -> None:
    """Round the decorrelated ambiguities one by one, each given those before it, into `best[0]`."""
    for level in range(s.count - 1, -1, -1):
        descend(s, level, 1)
    keep(s, 0, math.nan, 1)
