"""The fixed-failure-rate ratio test (Verhagen and Teunissen 2013).

The best integers are accepted if (second cost)/(best cost) reaches a critical value, chosen so that the
wrong ones pass at no more than a set rate. `python -m tests.engine.ratio_table` simulates these tables.
"""

import math

import numpy as np

from phasemend.jit import kernel
from phasemend.jit.records import Matrix

# Columns: the failure rate that Q implies. Rows: one to eight ambiguities.
FAILURE_GRID = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)

CRITICAL_RATIOS = {
    0.01: np.array([
        (1.0, 1.0, 1.0, 1.06, 1.67, 3.81, 13.4, 63.8, 226.0, 1660.0),
        (1.0, 1.0, 1.0, 1.05, 1.46, 3.12, 6.77, 13.1, 22.3, 43.3),
        (1.0, 1.0, 1.0, 1.08, 1.41, 2.5, 4.68, 6.4, 9.18, 12.6),
        (1.0, 1.0, 1.0, 1.02, 1.35, 2.13, 3.46, 4.52, 5.27, 6.22),
        (1.0, 1.0, 1.0, 1.01, 1.32, 1.98, 2.93, 3.46, 3.94, 4.38),
        (1.0, 1.0, 1.0, 1.01, 1.29, 1.88, 2.51, 2.85, 3.03, 3.29),
        (1.0, 1.0, 1.0, 1.02, 1.25, 1.67, 2.18, 2.48, 2.65, 2.83),
        (1.0, 1.0, 1.0, 1.0, 1.23, 1.64, 2.03, 2.17, 2.3, 2.41),
    ]),
    0.001: np.array([
        (1.04, 1.33, 2.36, 4.2, 6.52, 35.8, 524.0, 12200.0, 36000.0, 293000.0),
        (1.04, 1.33, 1.83, 2.95, 4.61, 13.9, 53.7, 179.0, 218.0, 440.0),
        (1.07, 1.23, 1.93, 2.78, 4.18, 8.73, 21.7, 29.7, 54.8, 72.3),
        (1.13, 1.37, 1.66, 2.35, 3.6, 6.2, 11.5, 16.5, 17.4, 24.9),
        (1.0, 1.25, 1.56, 2.36, 3.06, 5.04, 7.51, 9.27, 10.1, 11.8),
        (1.12, 1.14, 1.59, 1.91, 2.59, 4.18, 5.36, 7.28, 7.28, 7.61),
        (1.04, 1.22, 1.6, 1.93, 2.45, 3.32, 4.66, 4.98, 5.44, 5.44),
        (1.05, 1.18, 1.45, 1.83, 2.24, 3.06, 3.66, 4.38, 4.41, 4.55),
    ]),
}  # fmt: skip


@kernel
def critical_ratio(table: Matrix[float], count: int, failure_rate: float) -> float:
    """Interpolated. Past the last column the model is too weak for any repair."""
    if failure_rate <= FAILURE_GRID[0]:
        return 1.0
    for column in range(1, len(FAILURE_GRID)):
        low, high = FAILURE_GRID[column - 1], FAILURE_GRID[column]
        if failure_rate <= high:
            share = (failure_rate - low) / (high - low)
            return (1 - share) * table[count - 1, column - 1] + share * table[count - 1, column]
    return math.inf
