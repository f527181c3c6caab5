"""Small numerical tools that several methods share."""

import math

from phasemend.engine.state import RunningMean
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector


@kernel
def add_sample(running: RunningMean, value: float, mean_window: int, variance_window: int) -> None:
    """Update a running mean and variance, which forget like a Hatch filter once their windows are full."""
    running.count += 1
    error = value - running.mean
    running.mean += error / min(running.count, mean_window)
    running.variance += (error * error - running.variance) / min(running.count, variance_window)


@kernel
def first_sample(running: RunningMean, value: float, sigma: float) -> None:
    """Start afresh from one value and an assumed σ."""
    running.mean, running.variance, running.count = value, sigma * sigma, 1


@kernel
def median(values: Vector[float], count: int) -> float:
    """The upper median of the first `count` values, with NaN ranked last.

    Candidates are ranked by counting, which needs no branch that the processor could guess wrong.
    """
    low, high = -math.inf, math.inf
    for i in range(count):
        value = values[i]
        if low <= value <= high:
            below = level = 0
            for j in range(count):
                below, level = below + (values[j] < value), level + (values[j] == value)
            if below > count // 2:
                high = value
            elif below + level <= count // 2:
                low = value
            else:
                return value
    return math.nan


@kernel
def polynomial_at_zero(
    moments: Vector[float], sums: Vector[float], degree: int, normal: Matrix[float]
) -> float:
    """The value at t = 0 of a least-squares polynomial, from Σwtⁿ and Σwtⁿy. `normal` is scratch."""
    for i in range(degree + 1):
        normal[i, degree + 1] = sums[i]
        for j in range(i + 1):
            normal[i, j] = moments[i + j]
    for last in range(degree, 0, -1):  # eliminate the highest power until only the constant is left
        inverse = 1 / normal[last, last]
        for i in range(last):
            factor = normal[last, i] * inverse
            normal[i, degree + 1] -= factor * normal[last, degree + 1]
            for j in range(i + 1):
                normal[i, j] -= factor * normal[last, j]
    return normal[0, degree + 1] / normal[0, 0]
