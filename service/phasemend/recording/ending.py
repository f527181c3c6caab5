"""Ending each correction where the input ends, so that the next file is safe whoever cleans it.

Only we know of a correction, and a file ends for good. So a corrected signal's last phase goes out as it was
received, with a flag. To know which phase is the last, the end of the input is held back.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.epoch import FLAGGED, Epoch
from phasemend.gnss.signals import C

TAIL_BYTES = 1 << 20  # of RTCM: over five minutes of a full stream at 1 Hz
MAX_TAIL_EPOCHS = 3000  # of RINEX

_Item = TypeVar("_Item")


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


def bytes_can_leave(chunks: deque[bytes]) -> bool:
    return sum(map(len, chunks)) - len(chunks[0]) >= TAIL_BYTES


def tail_epochs(epoch: Epoch, max_gap_s: float) -> int:
    """How many to hold back: a signal that has been away for longer does not return with its correction."""
    return min(2 + round(1e9 * max_gap_s / (epoch.interval_ns or 1)), MAX_TAIL_EPOCHS)


def end_corrections(epochs: list[Epoch]) -> None:
    """In the last cleaned epochs of a RINEX file."""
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
