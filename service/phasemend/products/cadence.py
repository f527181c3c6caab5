"""A station's sampling interval, learned from its time tags, and the epochs that it missed."""

from phasemend.gnss.time import DAY_S, NS, WEEK_NS

STEADY_STEPS = 3  # equal steps in a row that make a new interval
LONGEST_OUTAGE_S = 7 * DAY_S  # a larger step, or one backwards, begins another series
_TOLERANCE = 0.1  # of the interval: tags may carry the receiver's clock


class Cadence:
    """Turns time tags into a clock that only runs forward."""

    __slots__ = ("_last_step_s", "_repeats", "interval_s", "now_s", "number", "time_ns", "week_known")

    def __init__(self) -> None:
        self.time_ns = 0
        self.week_known = True
        self.now_s = 0.0
        self.number = 0
        """Epochs received so far."""
        self.interval_s = 0.0
        self._last_step_s = 0.0
        self._repeats = 0

    def advance(self, time_ns: int, week_known: bool) -> int:
        """Return the number of epochs missed before this one, or −1 if it begins a series."""
        step_ns = time_ns - self.time_ns
        if not (week_known and self.week_known):
            step_ns = (step_ns + WEEK_NS // 2) % WEEK_NS - WEEK_NS // 2
        self.time_ns, self.week_known = time_ns, week_known
        step_s = step_ns / NS
        if self.number and step_ns == 0:  # the rest of the same epoch
            return 0
        self.number += 1
        if self.number == 1 or not 0 < step_s <= LONGEST_OUTAGE_S:
            self.now_s += 1.0
            return -1
        self.now_s += step_s
        if abs(step_s - self.interval_s) <= _TOLERANCE * self.interval_s:
            self._repeats = 0
            return 0
        steady = abs(step_s - self._last_step_s) <= _TOLERANCE * step_s
        self._repeats = self._repeats + 1 if steady else 1
        self._last_step_s = step_s
        if self._repeats >= STEADY_STEPS or not self.interval_s:
            self.interval_s = round(step_s, 2) or step_s
        return max(round(step_s / self.interval_s) - 1, 0)
