"""A cheap receiver on the move. With no second receiver, the other satellites are the witnesses."""

from collections import Counter
from functools import cache

import numpy as np

from tests.validation import real
from tests.validation.displacement import Repairs, step_left

RECORDING = "odd/moving-cold-start.rtcm3"
ANNOUNCED, SILENT = ("announced", "gap10", "blackout"), ("paper", "mimic")


def _check(source, given, got, ephemerides, row, column):
    before = np.flatnonzero(got.present[:row, column])[-1]
    names = np.array([signal.satellite for signal in source.signals])
    if names[column] not in ephemerides:
        return None
    held = np.isfinite(source.phase[[before, row]] + source.code[before]).all(axis=0)
    held &= ~given.restart[before + 1 : row + 1].any(axis=0)
    held &= (source.half[[before, row]] == 0).all(axis=0) | (names == names[column])
    held &= np.isin(names, list(ephemerides)) & (np.arange(len(names)) != column)
    change_m = source.phase[row] - source.phase[before]
    change_m[column] = got.phase[row, column] - got.phase[before, column]
    used, times_s = [*np.flatnonzero(held), column], real.SATURDAY_S + source.time_ms[[before, row]] / 1000
    return step_left(ephemerides, names[used], times_s, source.code[before, used], change_m[used])


@cache
def repairs():
    raw = real.stream(RECORDING)
    source, ephemerides = real.tables(raw), real.ephemerides(raw)
    given, got = real.reading(source, raw), real.reading(source, real.clean(raw))
    places = np.argwhere(got.present & ~got.restart & (given.restart | (np.abs(got.step) > 0.2)))
    checks = [_check(source, given, got, ephemerides, row, column) for row, column in places]
    return Repairs.of(given.restart.sum(), checks, source.wavelength[places[:, 1]])


def injected(scenarios):
    """The referee's verdicts on slips injected into the recording."""
    raw, verdicts = real.stream(RECORDING), Counter()
    for scenario in scenarios:
        verdicts.update(real.verdicts(raw, real.disturb(raw, scenario)))
    return verdicts
