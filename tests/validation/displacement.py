"""Where a moving antenna went, by the satellites that held lock. A rightly mended phase must agree."""

from dataclasses import dataclass

import numpy as np

from phasemend.gnss.orbits import age_s
from phasemend.lab.simulator.sky import look

MIN_WITNESSES = 9  # satellites that agree, for four unknowns; held phases can slip too
AGREEMENT_M = 0.02
STEP_CYCLES = 0.5  # the fit itself is no better than a quarter of a cycle

_CODE_SCALE_M = 20.0
_LINEAR_M = 100.0  # over which a range is linear to a fraction of a millimetre


def ranges_m(records, time_s, position_m):
    return look(records, np.array([time_s]), position_m)[0, 0]


def _linearised(records, time_s, observed_m, position_m):
    here_m = ranges_m(records, time_s, position_m)
    slopes = [ranges_m(records, time_s, position_m + step) - here_m for step in np.eye(3)]
    return np.transpose([*slopes, np.ones(len(records))]), observed_m - here_m


def _fit(records, time_s, observed_m, position_m, scale_m):
    """Position and clock, by weights that a few outliers cannot pull: soft L1, then Cauchy."""
    for _ in range(10):
        design, left_m = _linearised(records, time_s, observed_m, position_m)
        x = np.linalg.lstsq(design, left_m)[0]
        if np.linalg.norm(x[:3]) < _LINEAR_M:
            break
        position_m = position_m + x[:3]
    for power in (0.5, 1):
        for _ in range(40):
            weighted = design.T / (1 + ((left_m - design @ x) / scale_m) ** 2) ** power
            x = np.linalg.solve(weighted @ design, weighted @ left_m)
    return position_m + x[:3], x[3]


def nearest(ephemerides, names, time_s):
    best = {name: min(ephemerides[name], key=lambda r: abs(age_s(r, time_s))) for name in set(names)}
    return np.array([best[name] for name in names])


def step_left(ephemerides, names, times_s, code_m, change_m):
    """How far the last phase's change misses that fitted to the others, in metres, and the antenna's speed.

    None without enough witnesses. The step is NaN if that satellite's unbroken band does not fit either,
    as when it is seen by reflection.
    """
    witnesses, (then_s, now_s) = names[:-1], times_s
    if len(set(witnesses)) < MIN_WITNESSES:
        return None
    records = nearest(ephemerides, names, now_s)
    was_m, _ = _fit(records[:-1], then_s, code_m[:-1], np.zeros(3), _CODE_SCALE_M)
    carried_m = ranges_m(records, then_s, was_m) + change_m
    is_m, clock_m = _fit(records[:-1], now_s, carried_m[:-1], was_m, AGREEMENT_M)
    misfit_m = np.abs(carried_m - ranges_m(records, now_s, is_m) - clock_m)
    if len(set(witnesses[misfit_m[:-1] < AGREEMENT_M])) < MIN_WITNESSES:
        return None
    if (misfit_m[:-1][witnesses == names[-1]] > 2 * AGREEMENT_M).any():
        return np.nan, 0.0
    return misfit_m[-1], np.linalg.norm(is_m - was_m) / (now_s - then_s)


@dataclass
class Repairs:
    """Of a receiver's real restarts and slips. Counts are of signals."""

    restarts: int
    count: int
    steps: np.ndarray
    """Cycles left in the output, for each repair that could be judged."""
    speed_m_s: float
    """The highest at those repairs."""

    @classmethod
    def of(cls, restarts, checks, wavelengths_m):
        steps_m, speeds = np.reshape([check or (np.nan, 0) for check in checks], (-1, 2)).T
        steps = steps_m / wavelengths_m
        return cls(int(restarts), len(checks), steps[np.isfinite(steps)], speeds.max(initial=0))
