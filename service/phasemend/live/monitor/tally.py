"""Plain counters on the epochs' path. They become metrics only when someone scrapes."""

import math
import time
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from phasemend.gnss.events import DETECTORS, ClockJump, CodeOutlier, Event, Motion, Slip, StationChange
from phasemend.gnss.signals import SYSTEM_NAMES, SYSTEMS
from phasemend.gnss.time import time_fields

LATENCY_BOUNDS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
MOTION_SHOWN_S = 600  # on the page and in the metrics, after it has stopped
_OTHER_EVENTS = {CodeOutlier: "code_outliers", ClockJump: "clock_jumps", StationChange: "station_changes"}


@dataclass(slots=True)
class Latencies:
    buckets: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    sum_s: float = 0.0

    def add(self, seconds: float) -> None:
        self.buckets[bisect_left(LATENCY_BOUNDS_S, seconds)] += 1
        self.sum_s += seconds


class EventTally:
    """One station's events."""

    def __init__(self) -> None:
        self._slips: dict[str, dict[str, int]] = {}
        self._systems = 0
        self._motion: Motion | None = None
        self._motion_at = 0.0
        self._detectors = dict.fromkeys(DETECTORS, 0)
        self._others: dict[type[Event], int] = dict.fromkeys(_OTHER_EVENTS, 0)

    def _of(self, system: int) -> dict[str, int]:
        return self._slips.setdefault(SYSTEM_NAMES[system], {"repaired": 0, "flagged": 0})

    def add(self, event: Event) -> None:
        if isinstance(event, Slip):
            self._of(SYSTEMS.index(event.satellite[0]))[event.outcome] += 1
            for detector in event.detectors:
                self._detectors[detector] = self._detectors.get(detector, 0) + 1
        elif isinstance(event, Motion):
            self._motion, self._motion_at = event, time.monotonic()
        elif type(event) in self._others:
            self._others[type(event)] += 1

    def to_dict(self, systems: int) -> dict[str, Any]:
        """Each bit of `systems` has counters from zero, so that Prometheus sees a first slip as a rise."""
        if systems != self._systems:
            self._systems = systems
            for system in range(len(SYSTEMS)):
                if systems >> system & 1:
                    self._of(system)
        return {
            "slips": {system: dict(outcomes) for system, outcomes in self._slips.items()},
            "detectors": dict(self._detectors),
            **{name: self._others[kind] for kind, name in _OTHER_EVENTS.items()},
            "last_motion": self._last_motion(),
        }

    def _last_motion(self) -> dict[str, Any] | None:
        if not (motion := self._motion):
            return None
        return {
            **time_fields(motion.time_ns, motion.week_known),
            "age_s": round(time.monotonic() - self._motion_at, 3),
            **{key: getattr(motion, key) for key in ("state", "east_m", "north_m", "up_m")},
        }


def recent_displacement_m(status: Mapping[str, Any]) -> float | None:
    """Its length, if the station moves or has lately moved."""
    motion = status["last_motion"]
    if motion and (status["moving"] or motion["age_s"] < MOTION_SHOWN_S):
        return round(math.hypot(motion["east_m"], motion["north_m"], motion["up_m"]), 4)
    return None
