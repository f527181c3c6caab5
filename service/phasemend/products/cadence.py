"""A clock that only runs forward, made from a station's time tags, and the epochs that the station missed."""

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.time import DAY_S, NS, whole_weeks_ns

LONGEST_OUTAGE_S = 7 * DAY_S  # a larger step, or one backwards, begins another series


class Cadence:
    """The interval is the one that each epoch brings from its station."""

    __slots__ = ("interval_s", "now_s", "number", "time_ns", "week_known")

    def __init__(self) -> None:
        self.time_ns = 0
        self.week_known = True
        self.now_s = 0.0
        self.number = 0
        """Epochs received so far."""
        self.interval_s = 0.0

    def advance(self, epoch: Epoch) -> int:
        """Return the number of epochs missed before this one, or −1 if it begins a series."""
        step_ns = epoch.time_ns - self.time_ns
        if not (epoch.week_known and self.week_known):
            step_ns -= whole_weeks_ns(step_ns)
        self.time_ns, self.week_known = epoch.time_ns, epoch.week_known
        step_s = step_ns / NS
        if self.number and step_ns == 0:  # the rest of the same epoch
            return 0
        self.number += 1
        self.interval_s = epoch.interval_ns / NS or self.interval_s
        if self.number == 1 or not 0 < step_s <= LONGEST_OUTAGE_S:
            self.now_s += 1.0
            return -1
        self.now_s += step_s
        return max(round(step_s / self.interval_s) - 1, 0) if self.interval_s else 0
