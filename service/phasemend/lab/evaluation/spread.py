"""The spread of time-differenced MW and EMW, as in the ACS paper's figures 2 to 6."""

from typing import Any

import numpy as np

from phasemend.gnss.combinations import melbourne_wubbena, wide_lane_m
from phasemend.gnss.signals import METRES_PER_MS, PER_SYSTEM, SATELLITES, SYSTEMS
from phasemend.jit import Array
from phasemend.lab.evaluation.injection import TrackedRows

STEP_CYCLES = {"mw": 0.02, "emw": 0.002}
BINS_A_SIDE = 100
EXTRA_WIDE_M = 2.0  # a longer wavelength makes a pair EMW
_PAIRS = np.array([(0, 1), (0, 2), (1, 2)])


class Spread:
    """Of each satellite's first three bands, EMW is the closest pair and MW the closest of the rest."""

    def __init__(self) -> None:
        self._previous = np.full((SATELLITES, len(_PAIRS)), np.nan)
        self._histograms = {
            name: np.zeros((len(SYSTEMS), 2 * BINS_A_SIDE + 1), np.int64) for name in STEP_CYCLES
        }
        # Per system: values, those within half a cycle, and the squares of those in the histogram.
        self._sums = {name: np.zeros((len(SYSTEMS), 3)) for name in STEP_CYCLES}
        self._keys = np.zeros((SATELLITES, 3), np.intp)

    def add(self, view: TrackedRows) -> None:
        view = view.only(view.first & (view.place < 3))
        satellites, index = np.unique(view.rows["satellite"], return_inverse=True)
        table = np.full((4, len(satellites), 3), np.nan)
        runs_on = (view.held > 0) & (self._keys[view.rows["satellite"], view.place] == view.keys)
        self._keys[view.rows["satellite"], view.place] = view.keys
        table[:, index, view.place] = [
            *(view.rows[name] for name in ("phase_m", "code_m", "frequency_hz")),
            np.where(runs_on, 0, np.nan),
        ]
        (l1, p1, f1, held1), (l2, p2, f2, held2) = table[:, :, _PAIRS[:, 0]], table[:, :, _PAIRS[:, 1]]
        values_m, wavelength_m = melbourne_wubbena(l1, l2, p1, p2, f1, f2), np.abs(wide_lane_m(f1, f2))
        change_m = values_m - self._previous[satellites] + held1 + held2
        self._previous[satellites] = values_m
        cycles = (change_m - METRES_PER_MS * np.rint(change_m / METRES_PER_MS)) / wavelength_m
        for name, fits in (("mw", wavelength_m < EXTRA_WIDE_M), ("emw", wavelength_m >= EXTRA_WIDE_M)):
            pair = np.argmax(np.where(fits, wavelength_m, 0), axis=1)
            chosen = np.where(fits, cycles, np.nan)[np.arange(len(satellites)), pair]
            found = np.isfinite(chosen)
            self._count(name, satellites[found] // PER_SYSTEM, chosen[found])

    def _count(self, name: str, systems: Array, cycles: Array) -> None:
        bins = np.rint(cycles / STEP_CYCLES[name])
        shown = np.abs(bins) <= BINS_A_SIDE
        np.add.at(self._histograms[name], (systems[shown], bins[shown].astype(int) + BINS_A_SIDE), 1)
        terms = np.column_stack([np.ones(len(cycles)), np.abs(cycles) <= 0.5, cycles**2 * shown])
        np.add.at(self._sums[name], systems, terms)

    def to_dict(self) -> dict[str, Any]:
        """The JSON form. Real slips would swamp an RMS, so it covers only what the histogram does."""
        systems: dict[str, Any] = {}
        for system, letter in enumerate(SYSTEMS):
            for name, step in STEP_CYCLES.items():
                (count, within, squares), histogram = self._sums[name][system], self._histograms[name][system]
                if histogram.any():
                    systems.setdefault(letter, {})[name] = {
                        "count": int(count),
                        "within_half_cycle": round(float(within / count), 6),
                        "rms_cycles": round(float(np.sqrt(squares / histogram.sum())), 4),
                        "bin_cycles": step,
                        "histogram": histogram.tolist(),
                    }
        return systems
