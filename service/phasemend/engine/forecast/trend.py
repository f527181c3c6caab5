"""A Kalman filter for a polynomial that is observed through its changes.

`x` holds a level and its derivatives, and `c` their covariance. The level is zero, and exact, at the last
update. Each satellite has one such trend for its range and one for its ionospheric delay.
"""

import numpy as np

from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector

_RECIPROCALS = 1 / np.arange(1.0, 10.0)


@kernel
def _terms(t: float) -> tuple[float, float, float, float, float]:
    return 1.0, t, t * t * 0.5, t * t * t * (1 / 6), t * t * t * t * (1 / 24)


@kernel
def advance(x: Vector[float], h: float) -> None:
    """x ← F·x for a step of h seconds."""
    terms = _terms(h)
    for i in range(len(x)):
        for j in range(i + 1, len(x)):
            x[i] += terms[j - i] * x[j]


@kernel
def change(x: Vector[float], from_s: float, to_s: float) -> float:
    """The forecast change between two times, counted from the last update."""
    before, after, total = _terms(from_s), _terms(to_s), 0.0
    for n in range(1, len(x)):
        total += (after[n] - before[n]) * x[n]
    return total


@kernel
def change_variance(c: Matrix[float], from_s: float, to_s: float) -> float:
    """What the uncertainty of the derivatives gives that forecast."""
    before, after, total = _terms(from_s), _terms(to_s), 0.0
    for i in range(1, len(c)):
        for j in range(1, len(c)):
            total += (after[i] - before[i]) * c[i, j] * (after[j] - before[j])
    return max(total, 0.0)


@kernel
def walk_variance(order: int, density: float, h: float) -> float:
    """Of the level, after h seconds of random walk in the derivative of this order."""
    return density * h * _terms(h)[order] ** 2 / (2 * order + 1)


@kernel
def add_walk(c: Matrix[float], order: int, density: float, h: float) -> None:
    """Add h seconds of random walk in one derivative."""
    terms = _terms(h)
    for i in range(order + 1):
        for j in range(order + 1):
            c[i, j] += density * h * terms[order - i] * terms[order - j] * _RECIPROCALS[2 * order - i - j]


@kernel
def predict(x: Vector[float], c: Matrix[float], h: float) -> None:
    """x ← F·x and c ← F·c·Fᵀ."""
    advance(x, h)
    terms = _terms(h)
    for i in range(len(x)):
        for j in range(i + 1, len(x)):
            for k in range(len(x)):
                c[i, k] += terms[j - i] * c[j, k]
    for i in range(len(x)):
        advance(c[i], h)


@kernel
def correct(x: Vector[float], c: Matrix[float], error: float, prior: float, posterior: float) -> None:
    """Condition the derivatives on the level, whose estimated `error` took its variance to `posterior`."""
    shrink = (prior - posterior) / (prior * prior)
    for i in range(1, len(x)):
        x[i] += c[i, 0] * error / prior
        for j in range(1, i + 1):
            c[i, j] = c[j, i] = c[i, j] - shrink * c[i, 0] * c[j, 0]
    x[0] = 0.0
    reset(c, 0, 0.0)


@kernel
def reset(c: Matrix[float], state: int, variance: float) -> None:
    """Give a state a new variance and no correlation."""
    for i in range(len(c)):
        c[state, i] = c[i, state] = 0.0
    c[state, state] = variance
