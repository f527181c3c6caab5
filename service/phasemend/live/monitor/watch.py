"""Watching one station: its `status`, and what the status page shows of it."""

import logging
import math
import random
import time
from typing import Any, Protocol

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import SCHEMA_VERSION, Event
from phasemend.gnss.time import time_fields
from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor import status_page
from phasemend.live.monitor.completeness import OUTAGE_S, Completeness, Outage
from phasemend.live.monitor.tally import EventTally, Latencies
from phasemend.live.monitor.wall_clock import WallClock, date_notice
from phasemend.live.sources.feed import State
from phasemend.station import Station

_AT_REST = ("standby", "finished", "stopped")  # states in which no epoch is awaited
DATED_AFTER_EPOCHS = 10  # the first may be a caster's backlog
LOOP_S = 120  # no buffer takes so long to send, so a source that repeats itself for longer plays a recording


class Watched(Protocol):
    """What a `Watch` needs of its station."""

    name: str
    config: StationConfig
    log: logging.LoggerAdapter[logging.Logger]
    station: Station
    state: State
    problem: str | None
    holding_back: bool
    failures: int
    restarts: int
    due_at: float

    @property
    def counts(self) -> dict[str, int]: ...
    def announce(self, event: Event) -> None: ...
    def status(self) -> dict[str, Any]: ...
    def report(self) -> None: ...


class FleetWatch:
    """What the watches of one process share."""

    def __init__(self) -> None:
        self.latencies = Latencies()

    def watch(self, pipeline: Watched) -> "Watch":
        return Watch(pipeline, self.latencies)


class Watch:
    """Times are `time.monotonic()` values."""

    __slots__ = (
        "_clock",
        "_completeness",
        "_epoch_at",
        "_history",
        "_latencies",
        "_notices",
        "_pipeline",
        "_repeating_since",
        "_signals",
        "_standby",
        "_status_at",
        "_tally",
    )

    def __init__(self, pipeline: Watched, latencies: Latencies) -> None:
        self._pipeline, self._latencies = pipeline, latencies
        self._history, self._tally = status_page.History(), EventTally()
        self._clock, self._completeness = WallClock(), Completeness()
        self._signals, self._standby = 0, False
        self._epoch_at = time.monotonic()
        self._status_at = -math.inf
        self._repeating_since = math.inf
        self._notices: list[str] = []

    def arrived(self, epoch: Epoch, arrived_at: float) -> None:
        """Before the outlets get an epoch that has a time."""
        latency_s, completeness = self._clock.stamp(epoch, arrived_at), self._completeness
        first = not completeness.time_ns
        # The pauses of a recording are our own.
        silent_s = 0 if self._pipeline.holding_back else arrived_at - self._epoch_at
        outages = completeness.add(epoch, silent_s)
        if outages is None:  # a straggler of an earlier epoch, or a repeat
            self._follow_a_loop(arrived_at)
            return
        self._epoch_at, self._signals = arrived_at, len(epoch.observations)
        self._repeating_since = math.inf
        self._clock.keep(latency_s)
        if first or outages:
            self._announce(*outages)

    def _follow_a_loop(self, now: float) -> None:
        station = self._pipeline.station
        self._repeating_since = min(self._repeating_since, now) if station.repeating else math.inf
        if now - self._repeating_since > LOOP_S and not self._pipeline.holding_back:
            station.accept_old_epochs()

    def delivered(self, epoch: Epoch, arrived_at: float) -> None:
        self._latencies.add(time.monotonic() - arrived_at)
        self._history.add(epoch, self._completeness.interval_ns)
        for event in epoch.events:
            self._tally.add(event)
            self._history.note(event)

    def _announce(self, *outages: Outage) -> None:
        """Publish these, and soon the status."""
        self._status_at = self._pipeline.due_at = -math.inf
        for outage in outages:
            self._history.note(outage)
            self._pipeline.announce(outage)

    def state_changed(self) -> None:
        self._announce()
        was_standby, self._standby = self._standby, self._pipeline.state == "standby"
        if self._standby or was_standby:
            self._completeness.leave()
            self._epoch_at = time.monotonic()

    def tend(self, now: float) -> float:
        """Returns when it is next needed."""
        pipeline, completeness = self._pipeline, self._completeness
        silent_s = now - self._epoch_at
        awaited = not (pipeline.holding_back or pipeline.state in _AT_REST)
        if (
            awaited
            and silent_s > completeness.limit_s
            and (outage := completeness.wait(silent_s, pipeline.problem))
        ):
            self._announce(outage)
        if now >= self._status_at:
            period_s = pipeline.config.status_period_s
            self._status_at = now + period_s * (random.uniform(0.5, 1) if self._status_at < 0 else 1)
            pipeline.report()
        return min(self._status_at, self._epoch_at + OUTAGE_S)  # no outage can start sooner

    @property
    def silent_s(self) -> float:
        """Since the last epoch, or since the station was added."""
        return time.monotonic() - self._epoch_at

    def summary(self) -> dict[str, object]:
        return status_page.summary(self._pipeline.status(), self._history)

    def detail(self) -> dict[str, object]:
        return status_page.detail(self._pipeline.status(), self._history)

    def _take_notices(self) -> list[str]:
        """Those of the station and of its date. Each is logged when it appears."""
        pipeline, completeness = self._pipeline, self._completeness
        notices = list(pipeline.station.notices)
        text = date_notice(pipeline.config, completeness.time_ns, completeness.week_known, self.silent_s)
        if text and completeness.received >= DATED_AFTER_EPOCHS:
            notices.append(text)
        for text in notices:
            if text not in self._notices:
                pipeline.log.warning("%s", text)
        self._notices = notices
        return list(notices)

    def status(self) -> dict[str, Any]:
        """The `status` payload, less what the outlets add."""
        pipeline, completeness, now = self._pipeline, self._completeness, time.monotonic()
        station, time_ns = pipeline.station, completeness.time_ns
        check = station.self_check
        return {
            "schema": SCHEMA_VERSION,
            "type": "status",
            "station": pipeline.name,
            "state": pipeline.state,
            "problem": pipeline.problem,
            "notices": self._take_notices(),
            "source": str(pipeline.config.source),
            "profile": pipeline.config.settings.profile,
            "receiver": station.receiver,
            "station_id": station.station_id,
            "position_m": station.position_m,
            "last_epoch": time_fields(time_ns, completeness.week_known) if time_ns else None,
            "last_epoch_age_s": round(now - self._epoch_at, 3) if time_ns else None,
            **self._clock.to_dict(),
            **completeness.to_dict(now),
            "satellites": self._history.satellites if self._signals else 0,
            "signals": self._signals,
            "moving": bool(station.moving),
            "self_check": {
                "relocks": check.relocks,
                "failure_share": check.failure_share,
                "suspended_from_gap_s": check.suspended_from_gap_s,
            },
            "counts": pipeline.counts,
            "connection_failures": pipeline.failures,
            "restarts": pipeline.restarts,
            **self._tally.to_dict(self._history.systems),
        }
