"""`Settings` as the record that kernels read, with the critical values that follow from them."""

import math
from dataclasses import asdict, fields
from functools import lru_cache

import numpy as np

from phasemend.engine.critical_ratios import CRITICAL_RATIOS
from phasemend.engine.problem import BY_COMBINATION, BY_LOM
from phasemend.engine.state import MAX_SIGNALS
from phasemend.gnss.jit import Array
from phasemend.settings import ESTIMATORS, Settings

ILS, BOOTSTRAP, ROUND = range(len(ESTIMATORS))
PAPER_MASK_DEG = 5.0
NO_MASK_DEG = -90.0

_NOMINATING = {"qc": BY_LOM, "lc": BY_COMBINATION, "both": BY_LOM | BY_COMBINATION}
_MAX_DOF = 2 * MAX_SIGNALS
_NUMBERS = [(f.name, "i8" if f.type is int else "f8") for f in fields(Settings) if "range" in f.metadata]
TUNING = np.dtype(
    [
        *_NUMBERS,
        ("failure_rate", "f8"),
        ("estimator", "i8"),
        ("nominating", "i8"),  # the detectors that start a search, as in `problem.py`
        ("chi_square", "f8", _MAX_DOF + 1),  # by degrees of freedom
        ("critical_ratios", "f8", CRITICAL_RATIOS[0.01].shape),
    ]
)


def chi_square_tail(value: float, dof: int) -> float:
    """P(χ² > value), by the finite series that holds for whole degrees of freedom."""
    half = value / 2
    terms = (half ** (n / 2 - 1) / math.gamma(n / 2) for n in range(dof, 1, -2))
    return math.exp(-half) * sum(terms) + (math.erfc(math.sqrt(half)) if dof % 2 else 0.0)


def chi_square_critical(alpha: float, dof: int) -> float:
    """The value that χ² exceeds with probability α. With no redundancy nothing can be rejected."""
    low, high = 0.0, 200.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if chi_square_tail(middle, dof) > alpha else (low, middle)
    return high if dof else math.inf


@lru_cache(maxsize=64)
def tuning_for(settings: Settings) -> Array:
    """A one-element array, shared by all stations with these settings."""
    paper, values, tuning = settings.profile == "paper", asdict(settings), np.zeros(1, TUNING)
    if settings.mask_deg is None:
        values["mask_deg"] = PAPER_MASK_DEG if paper else NO_MASK_DEG
    for name, _ in _NUMBERS:
        tuning[name] = values[name]
    tuning["failure_rate"] = settings.failure_rate
    tuning["estimator"] = ESTIMATORS.index(settings.estimator)
    tuning["nominating"] = _NOMINATING[settings.detection or ("qc" if paper else "both")]
    tuning["chi_square"] = [chi_square_critical(settings.lom_alpha, dof) for dof in range(_MAX_DOF + 1)]
    tuning["critical_ratios"] = CRITICAL_RATIOS[settings.failure_rate]
    return tuning
