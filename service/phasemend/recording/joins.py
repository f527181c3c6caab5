"""How the output of one `clean` joins that of the next: by carrying its corrections on, or by ending them.

With a state, the corrections go into it. Without one they must end, since only we know of them and a file
ends for good: a corrected signal's last phase goes out as it was received, with a flag. To know which phase
is the last, the end of the input is held back. `rtcm_joins.py` and `rinex_joins.py` do this for each format.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.jit import Array
from phasemend.recording.carried import CarriedState, Span

PROBED_EPOCHS = 3  # an RTCM input is taken to begin at the last of so many, as it may start within an epoch

_Item = TypeVar("_Item")


class Joins:
    """For one pass over a recording."""

    def __init__(self, state: CarriedState | None, max_gap_s: float, warn: Callable[[str], None]) -> None:
        self._state, self._max_gap_s, self._warn = state, max_gap_s, warn
        self._carries_on = state is not None and not state.foreign
        self._epochs = 0
        self._first: Epoch | None = None  # one that the probe of a second call on this input would not pass
        self._last: Epoch | None = None

    def note(self, epoch: Epoch) -> None:
        """Take each cleaned epoch."""
        if len(epoch.observations):
            self._epochs, self._last = self._epochs + 1, epoch
            if self._epochs <= 2 * PROBED_EPOCHS:
                self._first = epoch

    def _carry_on(self, form: str, station: str, position_m: Xyz | None, arrays: dict[str, Array]) -> None:
        assert self._state
        self._state.arrays = arrays
        if self._first and self._last:
            self._state.span = Span.of(form, station, position_m, self._first, self._last)

    def _warn_if_corrections_run(self) -> None:
        rows = self._last.observations if self._last else None
        if rows is not None and rows["correction_cycles"][np.isfinite(rows["phase_m"])].any():
            self._warn("the input ended after a pause, with corrections running; use --state if more follows")


def holding_back(
    items: Iterable[_Item],
    can_leave: Callable[[deque[_Item]], bool],
    more_is_ready: Callable[[], bool],
    at_end: Callable[[deque[_Item]], None],
) -> Iterator[_Item]:
    """The items, with the last of them shown to `at_end` first. None is held while a pipe is waited for."""
    held: deque[_Item] = deque()
    try:
        for item in items:
            held.append(item)
            while held and (can_leave(held) or not more_is_ready()):
                yield held.popleft()
    except PhasemendError:  # as for an archive that is cut short, whose start is still of use
        at_end(held)
        yield from held
        raise
    at_end(held)
    yield from held
