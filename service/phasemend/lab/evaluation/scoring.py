"""Judge cleaned epochs as a user would: by the phases and the lock flags, not by the engine's own word.

A recording has slips of its own, so the truth at each epoch is the injected slip plus whatever the
undisturbed run removed there.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from phasemend.gnss.epoch import UNCHECKED, Epoch
from phasemend.gnss.events import ClockJump, Slip
from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES, SYSTEMS, C
from phasemend.gnss.time import time_fields
from phasemend.jit import Array
from phasemend.lab.evaluation.design import Design
from phasemend.lab.evaluation.injection import KEYS, Disturbance

TOLERANCE_CYCLES = 0.1
ELEVATION_STEP_DEG = 5
MOST_CASES = 200  # listed per configuration; all are counted


def verdict(injected: Array, removed: Array, restarted: Array, real: Array, doubted: Array) -> str:
    """A slip's fate, by its worst signal. `real` and `doubted`: the undisturbed run's repairs and flags."""
    jumped = ~restarted & (np.abs(removed - injected - real) > TOLERANCE_CYCLES)
    if not jumped.any():
        return "flagged" if restarted.any() else "correct"
    if (np.abs(removed - real)[~restarted] <= TOLERANCE_CYCLES).all():
        return "missed"
    return "unjudged" if doubted[jumped].all() else "wrong"


def figures(verdicts: Counter[str]) -> dict[str, int]:
    """The paper's rows. Slips that could not be judged, or lay under the engine's mask, stand apart."""
    repaired = verdicts["correct"] + verdicts["wrong"]
    detected = repaired + verdicts["flagged"]
    return {"injected": detected + verdicts["missed"], "detected": detected, "repaired": repaired} | {
        key: verdicts[key] for key in ("correct", "wrong", "flagged", "missed", "unjudged", "unchecked")
    }


def _rounded(value: float | None, digits: int) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


class Score:
    """The tally of one configuration."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._corrections = np.zeros((KEYS, 1 + len(design.vectors)))
        self._verdicts: Counter[tuple[int, int, str]] = Counter()  # by system, run and verdict
        self._by_elevation: dict[int, Counter[str]] = {}
        self._success_rates: dict[int, tuple[float, int]] = {}
        self._undisturbed: Counter[str] = Counter()
        self._stray = 0
        self._cases: list[dict[str, Any]] = []
        self._unlisted = 0

    def add(self, given: Disturbance, cleaned: Array, epochs: Sequence[Epoch]) -> None:
        """`cleaned` holds the observations of `epochs`, one line per run."""
        corrections = (given.rows["phase_m"] - cleaned["phase_m"]) * cleaned["frequency_hz"][0] / C
        present = np.isfinite(corrections)
        before = self._corrections[given.keys].T
        corrections = np.where(present, corrections, before)
        self._corrections[given.keys] = corrections.T
        restarted = cleaned["lost_lock"] | ~present
        removed = np.where(restarted, 0, corrections - before)
        satellites = cleaned["satellite"][0]
        self._count_alarms(satellites, given.steady, removed[0], restarted[0], epochs[0])

        stray = (np.abs(removed - removed[0]) > TOLERANCE_CYCLES) & ~restarted & ~restarted[0]
        for run in np.flatnonzero(given.cycles.any(axis=1)).tolist():
            for satellite in np.unique(satellites[given.cycles[run] != 0]).tolist():
                own = np.flatnonzero((satellites == satellite) & given.steady)
                stray[run, own] = False
                fate = verdict(
                    given.cycles[run, own],
                    removed[run, own],
                    restarted[run, own],
                    removed[0, own],
                    restarted[0, own],
                )
                if (cleaned["outcome"][run, own] == UNCHECKED).all():
                    fate = "unchecked"
                self._count(fate, run, epochs[run], own[0])
                if fate in ("wrong", "missed", "unjudged"):
                    self._list(fate, run, epochs[run], own, given.cycles, removed, restarted)
        for run in np.flatnonzero(stray.any(axis=1)).tolist():
            for satellite in np.unique(satellites[stray[run]]).tolist():
                self._stray += 1
                own = np.flatnonzero((satellites == satellite) & present[run])
                self._list("stray", run, epochs[run], own, given.cycles, removed, restarted)

    def _count_alarms(
        self, satellites: Array, steady: Array, removed: Array, restarted: Array, epoch: Epoch
    ) -> None:
        counts = self._undisturbed
        counts["satellite_epochs"] += len(set(satellites[steady].tolist()))
        flagged = set(satellites[steady & restarted].tolist())
        alarms = flagged.union(satellites[steady & (np.abs(removed) > TOLERANCE_CYCLES)].tolist())
        counts["alarms"] += len(alarms)
        counts["flagged"] += len(flagged)
        if any(isinstance(event, ClockJump) for event in epoch.events):
            counts["clock_jumps"] += 1
            counts["alarms_at_clock_jumps"] += len(alarms)

    @staticmethod
    def _event(epoch: Epoch, row: int) -> Slip | None:
        name = SATELLITE_NAMES[epoch.observations["satellite"][row]]
        return next((e for e in epoch.events if isinstance(e, Slip) and e.satellite == name), None)

    def _count(self, fate: str, run: int, epoch: Epoch, row: int) -> None:
        elevation_deg, lowest_deg = epoch.observations["elevation_deg"][row], self._design.min_elevation_deg
        if lowest_deg is None or elevation_deg >= lowest_deg:
            self._verdicts[int(epoch.observations["satellite"][row]) // PER_SYSTEM, run, fate] += 1
        if math.isfinite(elevation_deg):
            step = int(min(max(elevation_deg, 0), 89) // ELEVATION_STEP_DEG) * ELEVATION_STEP_DEG
            self._by_elevation.setdefault(step, Counter())[fate] += 1
            event = self._event(epoch, row)
            if event and event.success_rate is not None:
                total, count = self._success_rates.get(step, (0.0, 0))
                self._success_rates[step] = total + event.success_rate, count + 1

    def _list(
        self, fate: str, run: int, epoch: Epoch, own: Array, cycles: Array, removed: Array, restarted: Array
    ) -> None:
        if len(self._cases) == MOST_CASES:
            self._unlisted += 1
            return

        def repairs(run: int) -> list[int | None]:
            return [None if restarted[run, i] else round(removed[run, i]) for i in own]

        rows, event = epoch.observations[own], self._event(epoch, own[0])
        self._cases.append(
            {
                "verdict": fate,
                **time_fields(epoch.time_ns, epoch.week_known),
                "satellite": SATELLITE_NAMES[rows["satellite"][0]],
                "elevation_deg": _rounded(rows["elevation_deg"][0], 1),
                "vector": list(self._design.vectors[run - 1]),
                "signals": [SIGNAL_NAMES[signal] for signal in rows["signal"]],
                "injected": cycles[run, own].tolist(),
                "removed": repairs(run),
                "removed_undisturbed": repairs(0),
                "reason": event and event.reason,
                "ratio": _rounded(event.ratio if event else None, 2),
                "success_rate": _rounded(event.success_rate if event else None, 6),
            }
        )

    def _figures(self, system: int | None = None, run: int | None = None) -> dict[str, int]:
        verdicts: Counter[str] = Counter()
        for (its_system, its_run, fate), count in self._verdicts.items():
            if system in (None, its_system) and run in (None, its_run):
                verdicts[fate] += count
        return figures(verdicts)

    def _with_vectors(self, system: int | None) -> dict[str, Any]:
        vectors = enumerate(self._design.vectors, 1)
        return self._figures(system) | {
            "vectors": [{"vector": list(vector)} | self._figures(system, run) for run, vector in vectors]
        }

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        rates = {step: round(total / count, 6) for step, (total, count) in self._success_rates.items()}
        keys = ("satellite_epochs", "alarms", "flagged", "clock_jumps", "alarms_at_clock_jumps")
        return {
            "total": self._with_vectors(None),
            "systems": {
                SYSTEMS[s]: self._with_vectors(s) for s in sorted({key[0] for key in self._verdicts})
            },
            "elevations": [
                {"from_deg": step, "to_deg": step + ELEVATION_STEP_DEG, "mean_success_rate": rates.get(step)}
                | figures(verdicts)
                for step, verdicts in sorted(self._by_elevation.items())
            ],
            "stray": self._stray,
            "undisturbed": {key: self._undisturbed[key] for key in keys},
            "cases": self._cases,
            "cases_not_listed": self._unlisted,
        }
