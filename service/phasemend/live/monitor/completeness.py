"""How unbroken a stream is: the epochs that should have come, and its outages."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Event
from phasemend.gnss.interval import GRAIN_MS
from phasemend.gnss.time import NS, NS_PER_MS, from_unix, whole_weeks_ns

# An outage is a break of over this long, or of over so many intervals if that is longer.
OUTAGE_S = 10.0
OUTAGE_INTERVALS = 3
_SLOWEST_INTERVAL_S = 30  # assumed until a stream has shown its own

_GRAIN_NS = GRAIN_MS * NS_PER_MS
LATE_NS = 5 * NS  # an epoch further back than this belongs to another series
_LEAP_S = 3600  # as does one that is so much further ahead than the time that has passed

_WINDOW_S, _WINDOW_STEPS = 3600, 12  # of the completeness


@dataclass(frozen=True, slots=True)
class Outage(Event):
    """Its time is that of the last epoch before a start, and of the first epoch after an end."""

    type: ClassVar[str] = "outage"
    state: Literal["started", "ended"]
    problem: str | None = None
    """At the start, the source's last error, if it has one."""
    duration_s: float | None = None
    missed_epochs: int | None = None
    """At the end. 0 if the epochs were only held up; None if the interval is not yet known."""

    def to_dict(self, station: str) -> dict[str, object]:
        payload = Event.to_dict(self, station)
        payload["id"] = f"{payload['id']}:{self.state}"  # one epoch can end an outage and start the next
        return payload


def step_ns(from_ns: int, to_ns: int) -> int:
    """Modulo a week, because the time leaps by whole weeks when a stream reveals the date."""
    return to_ns - from_ns - whole_weeks_ns(to_ns - from_ns)


class Completeness:
    """Holes are measured in the data's own time, and a silence that still lasts by this machine's clock.

    Arguments named `silent_s` are the time since the last epoch arrived, or since the station was added.
    """

    __slots__ = (
        "_earlier",
        "_earlier_at",
        "_ended_s",
        "_foreseen",
        "_missed",
        "_outage_s",
        "_outages",
        "_steady",
        "interval_ns",
        "limit_s",
        "received",
        "time_ns",
        "week_known",
    )

    def __init__(self) -> None:
        self.time_ns, self.week_known = 0, False
        """Of the last epoch; 0 before the first."""
        self.interval_ns = 0
        """The station's, as the last epoch gave it."""
        self.limit_s: float = OUTAGE_INTERVALS * _SLOWEST_INTERVAL_S
        """A longer break is an outage."""
        self._steady = False  # a second step has borne the interval out
        self.received = self._missed = self._foreseen = self._outages = 0
        self._ended_s = self._outage_s = 0.0  # of the outages that are over, and of the present one
        self._earlier = deque([(0, 0)], maxlen=_WINDOW_STEPS)  # received and expected
        self._earlier_at = time.monotonic()

    @property
    def in_outage(self) -> bool:
        return self._outage_s > 0

    @property
    def expected(self) -> int:
        """Never falls. Epochs that were overdue in an outage are not expected again if they come late."""
        return max(self.received + self._missed, self._foreseen)

    def add(self, epoch: Epoch, silent_s: float) -> tuple[Outage, ...] | None:
        """Count an epoch, and return the events that it causes. None for one whose time has had its epoch."""
        events: tuple[Outage, ...] = ()
        time_ns, week_known = epoch.time_ns, epoch.week_known
        step = time_ns - self.time_ns
        if step != self.interval_ns or self._outage_s or not self._steady:
            step = (step_ns(self.time_ns, time_ns) + _GRAIN_NS // 2) // _GRAIN_NS * _GRAIN_NS
            if self.time_ns and -LATE_NS <= step <= 0:
                return None
            same_series = self.time_ns and 0 < step / NS < silent_s + _LEAP_S
            events = self._bridge(step / NS if same_series else silent_s, silent_s, time_ns, week_known)
            self._steady |= 0 < step == self.interval_ns
        if epoch.interval_ns not in (self.interval_ns, 0):
            self.interval_ns = epoch.interval_ns
            self.limit_s = max(OUTAGE_S, OUTAGE_INTERVALS * epoch.interval_ns / NS)
        self.time_ns, self.week_known = time_ns, week_known
        self.received += 1
        return events

    def _bridge(self, hole_s: float, silent_s: float, time_ns: int, week_known: bool) -> tuple[Outage, ...]:
        missed = None
        if self._steady:
            missed = max(round(hole_s * NS / self.interval_ns) - 1, 0)
            self._missed += missed
        if not self.in_outage and hole_s <= self.limit_s:
            return ()
        started = () if self.in_outage else (self._start(silent_s, None),)
        duration_s = round(max(hole_s, silent_s), 3)
        self._ended_s, self._outage_s = self._ended_s + duration_s, 0.0
        return *started, Outage(time_ns, week_known, "ended", None, duration_s, missed)

    def _start(self, silent_s: float, problem: str | None) -> Outage:
        self._outages += 1
        if self.time_ns:
            return Outage(self.time_ns, self.week_known, "started", problem)
        return Outage(from_unix(time.time() - silent_s) // NS * NS, True, "started", problem)

    def wait(self, silent_s: float, problem: str | None) -> Outage | None:
        """Note a silence that has passed `limit_s`. Returns the event, the first time."""
        started = None if self.in_outage else self._start(silent_s, problem)
        self._outage_s = silent_s
        if self._steady:
            overdue = int(silent_s * NS / self.interval_ns) - 1  # the latest may still be on its way
            self._foreseen = max(self._foreseen, self.received + self._missed + overdue)
        return started

    def leave(self) -> None:
        """Another copy watches the stream for now, so the break until the next epoch is none."""
        self.time_ns, self._ended_s, self._outage_s = 0, self._ended_s + self._outage_s, 0.0

    def to_dict(self, now: float) -> dict[str, Any]:
        """Its keys of the `status` payload. Being asked regularly is what moves the window on."""
        expected = self.expected
        passed, rest_s = divmod(now - self._earlier_at, _WINDOW_S / _WINDOW_STEPS)
        received_before, expected_before = self._earlier[0]
        if passed > 0:
            self._earlier.extend([(self.received, expected)] * min(int(passed), _WINDOW_STEPS))
            self._earlier_at = now - rest_s
        completeness = None
        if expected > expected_before:
            completeness = round(min((self.received - received_before) / (expected - expected_before), 1), 5)
        return {
            "interval_s": self.interval_ns / NS or None,
            "received_epochs": self.received,
            "expected_epochs": expected,
            "completeness": completeness,
            "in_outage": self.in_outage,
            "outages": self._outages,
            "outage_s": round(self._ended_s + self._outage_s, 3),
        }
