"""Watching one station: its `status`, and what the status page shows of it."""

import math
import random
import time
from typing import TYPE_CHECKING, Any

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import time_fields
from phasemend.live.monitor.status_page import History, Link
from phasemend.live.monitor.tally import EventTally, Latencies
from phasemend.live.monitor.wall_clock import WallClock

if TYPE_CHECKING:
    from phasemend.live.pipeline import Pipeline


class FleetWatch:
    """What the watches of one process share."""

    def __init__(self) -> None:
        self.latencies = Latencies()

    def watch(self, pipeline: "Pipeline") -> "Watch":
        return Watch(pipeline, self.latencies)


class Watch:
    """Times are `time.monotonic()` values."""

    def __init__(self, pipeline: "Pipeline", latencies: Latencies) -> None:
        self._pipeline, self._latencies = pipeline, latencies
        self._history, self._tally, self._clock = History(), EventTally(), WallClock()
        self._signals = 0
        self._satellites = b""  # the last epoch's column, counted only when asked for
        self._last_time: tuple[int, bool] | None = None
        self._epoch_at, self._status_at = time.monotonic(), -math.inf

    def arrived(self, epoch: Epoch, arrived_at: float) -> None:
        """Before the outlets get an epoch that has a time."""
        rows = epoch.observations
        if self._last_time is None:
            self._status_at = -math.inf
        self._clock.stamp(epoch)
        if (epoch.time_ns, epoch.week_known) == self._last_time:  # a straggler of the epoch before
            return
        self._epoch_at, self._last_time = arrived_at, (epoch.time_ns, epoch.week_known)
        self._satellites = rows["satellite"].tobytes()
        if len(rows) != self._signals:
            self._signals = len(rows)
            for system in set((rows["satellite"] // PER_SYSTEM).tolist()):
                self._tally.expect(system)

    def delivered(self, epoch: Epoch, arrived_at: float) -> None:
        self._latencies.add(time.monotonic() - arrived_at)
        for event in epoch.events:
            self._tally.add(event)
        self._history.record(epoch)

    def state_changed(self) -> None:
        self._status_at = -math.inf

    def tend(self, now: float) -> None:
        """Called a few times a second."""
        if now >= self._status_at:
            period_s = self._pipeline.config.status_period_s
            self._status_at = now + period_s * (random.uniform(0.5, 1) if self._status_at < 0 else 1)
            self._pipeline.report()

    @property
    def silent_s(self) -> float:
        """Since the last epoch, or since the station was added."""
        return time.monotonic() - self._epoch_at

    def summary(self) -> dict[str, object]:
        return self._history.summary(self._pipeline.name, self._link())

    def detail(self) -> dict[str, object]:
        return self._history.detail(self._pipeline.name, self._link())

    def _link(self) -> Link:
        pipeline = self._pipeline
        return Link(
            connected=pipeline.state in ("waiting", "no_frames", "streaming"),
            age_s=self.silent_s if self._last_time else None,
            problem=pipeline.problem,
            source=str(pipeline.config.source),
            receiver=pipeline.station.receiver,
            profile=pipeline.config.settings.profile,
        )

    def status(self) -> dict[str, Any]:
        """The `status` payload, less what the outlets add."""
        pipeline, latency_s = self._pipeline, self._clock.latency_s
        station = pipeline.station
        return {
            "schema": SCHEMA_VERSION,
            "type": "status",
            "station": pipeline.name,
            "state": pipeline.state,
            "problem": pipeline.problem,
            "source": str(pipeline.config.source),
            "profile": pipeline.config.settings.profile,
            "receiver": station.receiver,
            "station_id": station.station_id,
            "position_m": station.position_m,
            "last_epoch": time_fields(*self._last_time) if self._last_time else None,
            "last_epoch_age_s": round(self.silent_s, 3) if self._last_time else None,
            "latency_s": None if latency_s is None else round(latency_s, 3),
            "satellites": len(set(memoryview(self._satellites).cast("h"))),
            "signals": self._signals,
            "counts": pipeline.counts,
            "connection_failures": pipeline.failures,
            "restarts": pipeline.restarts,
            **self._tally.to_dict(),
        }
