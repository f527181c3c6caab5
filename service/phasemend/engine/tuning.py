"""`Settings` as the record that kernels read, with the critical values that follow from them."""

import math
from dataclasses import asdict
from functools import lru_cache
from typing import Annotated

import numpy as np

from phasemend.engine.critical_ratios import CRITICAL_RATIOS, FAILURE_GRID
from phasemend.engine.problem import BY_COMBINATION, BY_LOM
from phasemend.engine.state import MAX_SIGNALS
from phasemend.jit import Array
from phasemend.jit.records import Matrix, Struct, Vector, dtype_of
from phasemend.settings import ESTIMATORS, Settings

ILS, BOOTSTRAP, ROUND = range(len(ESTIMATORS))
PAPER_MASK_DEG = 5.0
NO_MASK_DEG = -90.0
FAILURE_RATE, PAPER_FAILURE_RATE = 0.001, 0.01

_NOMINATING = {"qc": BY_LOM, "lc": BY_COMBINATION, "both": BY_LOM | BY_COMBINATION}
_MAX_DOF = 2 * MAX_SIGNALS


class Tuning(Struct):
    """The numbers of `Settings` that kernels read, under the same names, and what follows from the rest."""

    mask_deg: float
    max_gap_s: float
    failure_rate: float
    min_epochs: int
    min_margin: float
    phase_sigma_m: float
    elevation_power: int
    code_phase_ratio: float
    ionosphere_sigma_m: float
    lc_gap_s: float
    mw_sigmas: float
    mw_min_cycles: float
    mw_max_cycles: float
    mw_window: int
    gf_window: int
    gf_threshold_m: float
    sf_degree: int
    sf_window: int
    sf_sigmas: float
    sf_gap_s: float
    difference_sigmas: float
    estimator: int
    nominating: int  # the detectors that start a search, as in `problem.py`
    chi_square: Annotated[Vector[float], _MAX_DOF + 1]  # by degrees of freedom
    critical_ratios: Annotated[Matrix[float], MAX_SIGNALS, len(FAILURE_GRID)]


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
    paper, values = settings.profile == "paper", asdict(settings)
    if settings.mask_deg is None:
        values["mask_deg"] = PAPER_MASK_DEG if paper else NO_MASK_DEG
    values["failure_rate"] = settings.failure_rate or (PAPER_FAILURE_RATE if paper else FAILURE_RATE)
    values["estimator"] = ESTIMATORS.index(settings.estimator)
    values["nominating"] = _NOMINATING[settings.detection or ("qc" if paper else "both")]
    values["chi_square"] = [chi_square_critical(settings.lom_alpha, dof) for dof in range(_MAX_DOF + 1)]
    values["critical_ratios"] = CRITICAL_RATIOS[values["failure_rate"] if paper else PAPER_FAILURE_RATE]
    return np.array([tuple(values[name] for name in Tuning.__annotations__)], dtype_of(Tuning))
