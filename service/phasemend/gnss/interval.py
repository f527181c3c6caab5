"""The usual step of a series of times, which a hole or two does not change."""

from phasemend.gnss.time import NS_PER_MS
from phasemend.jit import kernel
from phasemend.jit.records import Int32, Struct, UInt8, Vector, dtype_of

GRAIN_MS = 10  # steps this near each other are the same, since time tags may follow the receiver's clock
MOST_VOTES = 4  # so five equal steps in a row always make a new interval


class Interval(Struct):
    """The usual step so far, and the one that may replace it."""

    usual_ms: Int32  # 0 before the first step
    rival_ms: Int32  # the last step that was not the usual one
    votes: UInt8
    rival_votes: UInt8


INTERVAL = dtype_of(Interval)
_LONGEST_MS = 2**31 - 1


@kernel
def note_step(interval: Interval, step_ms: int) -> None:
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
def rounded_ns(interval: Interval) -> int:
    """The usual step as `Epoch.interval_ns` gives it."""
    return (int(interval.usual_ms) + GRAIN_MS // 2) // GRAIN_MS * GRAIN_MS * NS_PER_MS


@kernel
def interval_after(intervals: Vector[Interval], step_ms: int) -> int:
    """Both of the above, for Python to call with a one-element array."""
    note_step(intervals[0], step_ms)
    return rounded_ns(intervals[0])
