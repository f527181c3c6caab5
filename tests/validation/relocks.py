"""Real lock restarts of the NetR9, judged by the PolaRx5 that stood 70 m away.

Between the two receivers, satellite clocks and the atmosphere cancel. With the geometry and the
receivers' clock difference removed too, a signal's difference is constant unless its phase steps.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from phasemend.gnss.orbits import age_s, sight
from tests.validation import real

STEP_CYCLES = 0.3  # a wrong repair leaves half a cycle at least
_SETTLING = 5  # epochs on each side; weak signals are noisy just before they are lost
_SHORT_GAP = 5  # epochs in which the ionosphere hardly changes, so that another band may witness


@dataclass
class Relocks:
    restarts: int
    bridged: int
    steps: np.ndarray
    """Cycles left in the output, for each bridged restart that the PolaRx5 covers."""
    raw_steps: np.ndarray
    """The same restarts before cleaning."""


@cache
def _geometry():
    """Per satellite, the NetR9's range less the PolaRx5's at each of the NetR9's epochs."""
    times_s = real.SATURDAY_S + real.tables(real.stream(real.NETR9)).time_ms / 1000
    positions = [real.position_m(name) for name in (real.NETR9, real.POLARX5)]
    known = real.ephemerides(real.stream(real.NETR9), real.stream(real.POLARX5))
    nearest = {name: min(own, key=lambda r: abs(age_s(r, times_s.mean()))) for name, own in known.items()}
    return {
        satellite: np.array([sight(r, t, *positions[0])[0] - sight(r, t, *positions[1])[0] for t in times_s])
        for satellite, r in nearest.items()
    }


@cache
def _witnesses():
    """Per (satellite, band), each PolaRx5 signal's phase carried to the NetR9's place, and its arc number."""
    times_ms, other = real.tables(real.stream(real.NETR9)).time_ms, real.tables(real.stream(real.POLARX5))
    arcs = np.cumsum(real.reading(other, real.stream(real.POLARX5)).restart | (other.half == 1), axis=0)
    rows = np.searchsorted(other.time_ms, times_ms).clip(max=len(other.time_ms) - 1)
    usable = (other.time_ms[rows] == times_ms)[:, None] & (other.half[rows] == 0)
    phase, found = np.where(usable, other.phase[rows], np.nan), {}
    for column, signal in enumerate(other.signals):
        if signal.satellite in _geometry():
            carried = phase[:, column] + _geometry()[signal.satellite]
            found.setdefault((signal.satellite, signal.band), []).append((carried, arcs[rows, column]))
    return found


def _clock_m(source, given):
    """The difference of the receivers' clocks, from the median change of all unbroken signals."""
    changes = [
        np.where(
            given.restart[1:, column] | (np.diff(arc) > 0), np.nan, np.diff(source.phase[:, column] - phase)
        )
        for column, signal in enumerate(source.signals)
        for phase, arc in _witnesses().get((signal.satellite, signal.band), [])
    ]
    changes = np.ma.masked_invalid(changes)
    # A sum of medians would wander, so the median only picks out the changes to average.
    changes[np.abs(changes - np.ma.median(changes, axis=0)).filled(1) > 0.02] = np.ma.masked
    return np.concatenate([[0], np.cumsum(changes.mean(axis=0).filled(0))])


def _step_m(phase_m, breaks, row, witnesses):
    """The step at `row` against the first witness that holds lock across it; NaN if none does."""
    seen = np.flatnonzero(np.isfinite(phase_m))
    arc = np.cumsum(breaks)
    before = seen[(seen < row) & (arc[seen] == arc[row] - 1)][-_SETTLING:]
    after = seen[(seen >= row) & (arc[seen] == arc[row])][:_SETTLING]
    for other_m, other_arc in witnesses:
        difference = np.where(other_arc == other_arc[row], phase_m - other_m, np.nan)
        if np.isfinite(difference[[before[-1], row]]).all():
            return np.nanmedian(difference[after]) - np.nanmedian(difference[before])
    return np.nan


def measure(bands=None, orbits=True):
    raw = real.stream(real.NETR9, bands)
    source = real.tables(raw)
    given, got = real.reading(source, raw), real.reading(source, real.clean(raw, orbits))
    clock_m, steps = _clock_m(source, given), []
    bridged = given.restart & got.present & ~got.restart
    for row, column in np.argwhere(bridged):
        signal = source.signals[column]
        bands = [signal.band]
        if given.present[max(row - _SHORT_GAP, 0) : row, column].any():
            bands += range(5)
        witnesses = [witness for band in bands for witness in _witnesses().get((signal.satellite, band), [])]
        breaks = given.restart[:, column] | got.restart[:, column]
        steps.append(
            [
                _step_m(side.phase[:, column] - clock_m, breaks, row, witnesses) / source.wavelength[column]
                for side in (got, given)
            ]
        )
    steps = np.array([pair for pair in steps if np.isfinite(pair[0])]).reshape(-1, 2)
    return Relocks(int(given.restart.sum()), int(bridged.sum()), *np.abs(steps.T))
