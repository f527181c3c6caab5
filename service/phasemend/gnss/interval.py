"""The usual step of a series of times, which a hole or two does not change."""

import numpy as np

from phasemend.gnss.time import NS_PER_MS
from phasemend.jit import Array, Record, kernel

GRAIN_MS = 10  # steps this near each other are the same, since time tags may follow the receiver's clock
MOST_VOTES = 4  # so five equal steps in a row always make a new interval

INTERVAL = np.dtype(
    [
        ("usual_ms", "i4"),  # 0 before the first step
        ("rival_ms", "i4"),  # the last step that was not the usual one
        ("votes", "u1"),
        ("rival_votes", "u1"),
    ],
    align=True,
)
_LONGEST_MS = 2**31 - 1


@kernel
def note_step(interval: Record, step_ms: int) -> None:
    """A step becomes the usual one when it has come more often in a row than the usual one has votes."""
    if not GRAIN_MS // 2 <= step_ms <= _LONGEST_MS:
        return
    if interval.votes and 2 * abs(step_ms - interval.usual_ms) <= GRAIN_MS:
        interval.usual_ms, interval.votes = step_ms, min(interval.votes + 1, MOST_VOTES)
        interval.rival_votes = 0
        return
    again = 2 * abs(step_ms - interval.rival_ms) <= GRAIN_MS
    interval.rival_ms, interval.rival_votes = step_ms, interval.rival_votes + 1 if again else 1
    if interval.rival_votes > interval.votes:
        interval.usual_ms, interval.votes = step_ms, min(interval.rival_votes, MOST_VOTES)
        interval.rival_votes = 0


@kernel
def rounded_ns(interval: Record) -> int:
    """The usual step as `Epoch.interval_ns` gives it."""
    interval_ns: int = (int(interval.usual_ms) + GRAIN_MS // 2) // GRAIN_MS * GRAIN_MS * NS_PER_MS
    return interval_ns


@kernel
def interval_after(intervals: Array, step_ms: int) -> int:
    """Both of the above, for Python to call with a one-element array."""
    note_step(intervals[0], step_ms)
    return rounded_ns(intervals[0])
