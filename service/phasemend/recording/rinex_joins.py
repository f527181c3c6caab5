"""Where the RINEX output of one `clean` meets that of the next. `joins.py` has the rule."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from phasemend.engine import Engine
from phasemend.gnss.epoch import FLAGGED, Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.gnss.signals import C
from phasemend.recording.carried import CarriedState, Span
from phasemend.recording.joins import Joins, holding_back
from phasemend.rinex.header import site_of
from phasemend.rinex.reader import Passage, TextEpoch

MAX_TAIL_EPOCHS = 3000


class RinexItem(NamedTuple):
    """An epoch or the lines between two, with the file and the marker that it was read under."""

    content: TextEpoch | Passage
    path: str
    marker: str


class RinexJoins(Joins):
    """The state holds the engine."""

    def __init__(
        self, engine: Engine, state: CarriedState | None, max_gap_s: float, warn: Callable[[str], None]
    ) -> None:
        super().__init__(state, max_gap_s, warn)
        self._engine = engine
        self._after_ns = -1  # epochs up to this time were in the call before
        self._restarted: set[tuple[int, int]] = set()

    def admit(self, epoch: Epoch, marker: str, position_m: Xyz | None) -> bool:
        """Before an epoch is cleaned. False if the call before has had it."""
        state = self._state
        if state and state.span and not self._first and self._after_ns < 0:
            self._take_up(state, Span.of("rinex", site_of(marker), position_m, epoch, epoch))
        if epoch.time_ns <= self._after_ns and not self._first:
            self._warn("left out the epochs that the call before had cleaned")
            return False
        if state and state.distrusted:
            self._flag_first_phases(epoch)
        return True

    def with_ending(
        self, items: Iterator[RinexItem], more_is_ready: Callable[[], bool]
    ) -> Iterator[RinexItem]:
        """The same cleaned items, with each correction ended at its last phase unless it is carried on."""

        def can_leave(held: deque[RinexItem]) -> bool:
            return self._last is not None and len(held) > _tail_epochs(self._last, self._max_gap_s)

        def at_end(held: deque[RinexItem]) -> None:
            _end_corrections([item.content for item in held if isinstance(item.content, Epoch)])

        return items if self._carries_on else holding_back(items, can_leave, more_is_ready, at_end)

    def end(self, marker: str, position_m: Xyz | None) -> None:
        """After the last item."""
        if self._carries_on:
            self._carry_on("rinex", site_of(marker), position_m, self._engine.export_state())
        else:
            self._warn_if_corrections_run()

    def _take_up(self, state: CarriedState, beginning: Span) -> None:
        if state.fits(beginning, self._max_gap_s) and state.span:
            try:
                self._engine.restore_state(state.arrays)
                self._after_ns = state.span.last_ns
            except (KeyError, ValueError, TypeError, IndexError):
                state.distrust("it is damaged")

    def _flag_first_phases(self, epoch: Epoch) -> None:
        rows = epoch.observations
        has_phase = np.isfinite(rows["phase_m"])
        signals = rows[["satellite", "signal"]][has_phase].tolist()
        rows["lost_lock"][has_phase] |= np.array([signal not in self._restarted for signal in signals], bool)
        self._restarted.update(signals)


def _tail_epochs(epoch: Epoch, max_gap_s: float) -> int:
    """How many to hold back: a signal that has been away for longer does not return with its correction."""
    return min(2 + round(1e9 * max_gap_s / (epoch.interval_ns or 1)), MAX_TAIL_EPOCHS)


def _end_corrections(epochs: list[Epoch]) -> None:
    later: set[tuple[int, int]] = set()
    for epoch in reversed(epochs):
        rows = epoch.observations
        signals = rows[["satellite", "signal"]].tolist()
        for i in np.flatnonzero(np.isfinite(rows["phase_m"])).tolist():
            row = rows[i]
            if signals[i] not in later and row["correction_cycles"]:
                row["phase_m"] += row["correction_cycles"] * C / row["frequency_hz"]
                row["correction_cycles"] = row["slip_cycles"] = 0
                row["lost_lock"], row["outcome"] = True, FLAGGED
            later.add(signals[i])
