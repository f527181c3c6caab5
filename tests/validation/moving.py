"""A cheap receiver on the move. With no second receiver, the other satellites are the witnesses.

Across each repair, the antenna's displacement and the clock are fitted to the raw phases that held
lock. A phase that was rightly mended fits that displacement too.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from phasemend.gnss.orbits import age_s, sight
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.lab.simulator.sky import look
from phasemend.rtcm.messages import parse
from tests.validation import real

RECORDING = "odd/moving-cold-start.rtcm3"
_SATURDAY_S = 6 * 86_400  # the referee counts this recording's times back from the next midnight
STEP_CYCLES = 0.5  # the fit itself is no better than a quarter of a cycle here
_MIN_WITNESSES = 9  # satellites that agree, for four unknowns; this receiver's held phases often slip too
_AGREEMENT_M = 0.02


@dataclass
class Moving:
    restarts: int
    repairs: int
    steps: np.ndarray
    """Cycles left in the output, for each repair that had enough witnesses."""
    astray: int
    """Repairs that cannot be judged, because that satellite's unbroken band does not fit the others."""
    speed_m_s: float
    """The highest at those repairs."""
    injected: Counter
    """The referee's verdicts on slips injected with a lock restart, after a gap, and after a blackout."""
    silent: Counter
    """And on slips injected silently."""


def _ranges(records, time_s, position_m):
    return look(records, np.array([time_s]), position_m)[0, 0]


def _fit(records, time_s, observed_m, start_m, scale_m):
    """Position and clock by a fit that a few outliers cannot pull."""

    def residuals(x):
        return observed_m - _ranges(records, time_s, start_m + x[:3]) - x[3]

    def slopes(x):
        return np.transpose([residuals(x + step) - residuals(x) for step in np.eye(4)])

    x = np.zeros(4)
    for _ in range(5):
        x -= np.linalg.lstsq(slopes(x), residuals(x))[0]
    for loss in ("soft_l1", "cauchy"):
        x = least_squares(residuals, x, slopes, loss=loss, f_scale=scale_m).x
    return start_m + x[:3], x[3]


def _check(source, given, got, ephemerides, row, column):
    """The step left at that cell in cycles, and the antenna's speed. None without enough witnesses.

    The step is NaN if the satellite's unbroken band does not fit either, as when it is seen by reflection.
    """
    before = np.flatnonzero(got.present[:row, column])[-1]
    then_s, now_s = _SATURDAY_S + source.time_ms[[before, row]] / 1000
    names = np.array([signal.satellite for signal in source.signals])
    held = np.isfinite(source.phase[[before, row]] + source.code[before]).all(axis=0)
    held &= ~given.restart[before + 1 : row + 1].any(axis=0)
    held &= (source.half[[before, row]] == 0).all(axis=0) | (names == names[column])
    held &= np.isin(names, list(ephemerides)) & (np.arange(len(names)) != column)
    if len(set(names[held])) < _MIN_WITNESSES or names[column] not in ephemerides:
        return None
    *records, own = (
        min(ephemerides[name], key=lambda r: abs(age_s(r, now_s))) for name in (*names[held], names[column])
    )
    records = np.array(records)
    was_m, _ = _fit(records, then_s, source.code[before, held], np.zeros(3), 20.0)
    carried_m = _ranges(records, then_s, was_m) + np.diff(source.phase[[before, row]][:, held], axis=0)[0]
    is_m, clock_m = _fit(records, now_s, carried_m, was_m, _AGREEMENT_M)
    misfit_m = np.abs(carried_m - _ranges(records, now_s, is_m) - clock_m)
    if len(set(names[held][misfit_m < _AGREEMENT_M])) < _MIN_WITNESSES:
        return None
    if (misfit_m[names[held] == names[column]] > 2 * _AGREEMENT_M).any():
        return np.nan, 0.0
    expected_m = sight(own, now_s, *is_m)[0] - sight(own, then_s, *was_m)[0] + clock_m
    step_m = got.phase[row, column] - got.phase[before, column] - expected_m
    return abs(step_m) / source.wavelength[column], np.linalg.norm(is_m - was_m) / (now_s - then_s)


def _injected(source, undisturbed, scenarios):
    trials, verdicts = real.referee("trials"), Counter()
    for scenario in scenarios:
        trial = trials.disturb(source, scenario, 1, 1)
        given, got = (real.reading(source, raw) for raw in (trial.stream, real.clean(trial.stream)))
        verdicts.update(trials.judge(trial, given, got, undisturbed))
    return verdicts


def measure():
    raw, ephemerides = real.stream(RECORDING), {}
    for orbit in filter(None, (parse(frame) for n, frame in real.frames(raw) if n in real.EPHEMERIDES)):
        ephemerides.setdefault(SATELLITE_NAMES[orbit.record["satellite"]], []).append(orbit.record)
    source = real.tables(raw)
    given, got = real.reading(source, raw), real.reading(source, real.clean(raw))
    repairs = np.argwhere(got.present & ~got.restart & (given.restart | (np.abs(got.step) > 0.2)))
    checks = [_check(source, given, got, ephemerides, row, column) for row, column in repairs]
    steps, speeds = np.reshape([check for check in checks if check], (-1, 2)).T
    return Moving(
        int(given.restart.sum()),
        len(repairs),
        steps[np.isfinite(steps)],
        int(np.isnan(steps).sum()),
        speeds.max(initial=0),
        _injected(source, got, ("announced", "gap10", "blackout")),
        _injected(source, got, ("paper", "mimic")),
    )
