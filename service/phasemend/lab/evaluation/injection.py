"""Which signals an engine is shown, and which of them slip at each epoch."""

from typing import NamedTuple

import numpy as np

from phasemend.gnss.signals import BAND_ORDER, PER_BAND, PER_SYSTEM, SATELLITES, SIGNALS, C
from phasemend.jit import Array
from phasemend.lab.evaluation.design import BANDS, MOST_BANDS, Design
from phasemend.products.tracks import RANK

KEYS = SATELLITES * SIGNALS  # tables by key are sparse: only the pages in use take memory
NO_PLACE = MOST_BANDS


class TrackedRows(NamedTuple):
    """One epoch's rows, with what is known of each."""

    rows: Array
    keys: Array
    held: Array  # epochs before this one with unbroken code, phase and lock; 0 unless this one has them too
    place: Array  # of its band among those of its satellite, in the order of slip vectors
    first: Array  # it is its band's preferred signal

    def only(self, chosen: Array) -> "TrackedRows":
        return TrackedRows(*(column[chosen] for column in self))


class Tracking:
    """Follows the recording as it is, before any slip."""

    def __init__(self) -> None:
        self._last = np.zeros(KEYS, np.int64)
        self._held = np.zeros(KEYS, np.int64)
        self._known = np.zeros((SATELLITES, SIGNALS), bool)
        self._place = np.full((SATELLITES, SIGNALS), NO_PLACE, np.int8)
        self._first = np.zeros((SATELLITES, SIGNALS), bool)
        self._number = 1

    def forget(self) -> None:
        """Another receiver may have other signals."""
        self._known[:] = self._first[:] = False
        self._place[:] = NO_PLACE

    def view(self, rows: Array, *, unbroken: bool) -> TrackedRows:
        """Take the next epoch. `unbroken` says that none was missed before it."""
        self._number += 1 if unbroken else 2
        rows = rows[rows["signal"] >= 0]
        keys = rows["satellite"].astype(np.intp) * SIGNALS + rows["signal"]
        good = np.isfinite(rows["code_m"] + rows["phase_m"] + rows["frequency_hz"]) & ~rows["half_cycle"]
        runs_on = good & ~rows["lost_lock"] & (self._last[keys] == self._number - 1)
        self._held[keys] = held = (self._held[keys] + 1) * runs_on
        self._last[keys[good]] = self._number
        new = keys[good & ~self._known.ravel()[keys]]
        if len(new):
            self._known.ravel()[new] = True
            for satellite in np.unique(new // SIGNALS).tolist():
                self._order(satellite)
        return TrackedRows(rows, keys, held, self._place.ravel()[keys], self._first.ravel()[keys])

    def _order(self, satellite: int) -> None:
        system, signals = satellite // PER_SYSTEM, np.flatnonzero(self._known[satellite])
        bands = [own for band in BAND_ORDER[system] if len(own := signals[signals // PER_BAND == band])]
        self._first[satellite] = False
        for place, own in enumerate(bands):
            self._place[satellite, own] = place
            self._first[satellite, own[np.argmin(RANK[system, own])]] = True


class Schedule:
    """When each satellite is due for a slip."""

    def __init__(self, design: Design) -> None:
        self._period_s = design.period_s
        phases = np.random.default_rng(design.seed).random(SATELLITES)
        self._lead = np.zeros(SATELLITES) if design.together else phases
        self._turn = np.zeros(SATELLITES)

    def due(self, elapsed_s: float) -> Array:
        """Per satellite, whether its turn has come since the last call."""
        turn = np.floor(elapsed_s / self._period_s + self._lead + 1e-9)
        due, self._turn = turn != self._turn, turn
        return np.asarray(due)


class Disturbance(NamedTuple):
    """One epoch for the runs of one choice of bands. Run 0 is undisturbed; the rest have a vector each."""

    rows: Array  # (runs, signals)
    keys: Array
    steady: Array
    cycles: Array  # (runs, signals), injected at this epoch


class Injector:
    """Adds the slips, which stay in the phase for good, as real ones do."""

    def __init__(self, bands: str, design: Design) -> None:
        self._kept, self._needed = BANDS[bands]
        self._settle = design.settle_epochs
        self._vectors = np.zeros((1 + len(design.vectors), NO_PLACE + 1), np.int64)
        for run, vector in enumerate(design.vectors, 1):
            self._vectors[run, : len(vector)] = vector
        self._total = np.zeros((KEYS, len(self._vectors)), np.int64)

    def disturb(self, view: TrackedRows, due: Array) -> Disturbance:
        if self._kept is not None:
            view = view.only(view.first & (view.place < self._kept))
        satellites, steady = view.rows["satellite"], view.held >= self._settle
        slips = steady & due[satellites]
        if slips.any():
            bands = np.zeros((SATELLITES, NO_PLACE + 1), bool)
            bands[satellites[slips], view.place[slips]] = True
            slips &= bands[satellites].sum(axis=1) >= self._needed
        cycles = self._vectors[:, view.place] * slips
        self._total[view.keys] += cycles.T
        total = self._total[view.keys].T
        rows = np.tile(view.rows, (len(cycles), 1))
        rows["phase_m"] += np.where(total != 0, total * C / view.rows["frequency_hz"], 0)
        return Disturbance(rows, view.keys, steady, cycles)
