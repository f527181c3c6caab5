"""One station in the service: bytes in, through its `Station`, to its outputs and counters."""

import math
import random
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import time_fields
from phasemend.live.config import StationConfig, Topic
from phasemend.live.outputs import Outputs
from phasemend.live.reports import SignalQuality
from phasemend.live.sources.feed import Feed, State
from phasemend.live.status_page import History, Link
from phasemend.live.tally import EventTally, Latencies
from phasemend.live.wall_clock import WallClock
from phasemend.products.accumulator import Products
from phasemend.station import Station

# Frames wait for the next epoch. In a stream that has had none for so long, they do not wait for a pause.
NO_EPOCHS_S = 65


class Pipeline(Feed):
    """An exception on an epoch's path restarts this station alone, with fresh lock times."""

    def __init__(
        self, config: StationConfig, ephemerides: Ephemerides, outputs: Outputs, latencies: Latencies
    ) -> None:
        super().__init__(config)
        self.outputs, self.history = outputs, History()
        self.quality: list[SignalQuality] = []
        self._ephemerides = ephemerides if config.share_ephemerides else Ephemerides()
        self._latencies, self._tally, self._clock = latencies, EventTally(), WallClock()
        self._earlier_counts: Counter[str] = Counter()  # of the Stations that failed
        self._restarts = self._signals = 0
        self._satellites = b""  # the last epoch's column, counted only when asked for
        self._last_time: tuple[int, bool] | None = None
        self._added_at = time.monotonic()
        self._bytes_at = self._epoch_at = self._status_at = -math.inf
        # Random phases spread a network's reports over their periods.
        self._quality_at = self._added_at + config.quality_period_s * random.uniform(0.1, 1)
        self._biases_at = self._added_at + config.biases_period_s * random.uniform(0.1, 1)
        self._held_since = math.inf
        self._discarding = False
        self._start()

    def _start(self) -> None:
        config = self.config
        self.station = Station(
            config.settings,
            position_m=config.position_m,
            ephemerides=self._ephemerides,
            date=config.date,
            glonass_channels=config.glonass_channels,
            leap_seconds=config.leap_seconds,
            fresh_locks=True,
        )
        self._frames = 0
        smoothing = config.smoothing if config.smoothing != "off" and "obs" in config.topics else None
        quality, biases = "quality" in config.topics, "biases" in config.topics
        self._products = None
        if smoothing or quality or biases:
            self._products = Products(
                smoothing=smoothing,
                window_epochs=config.smoothing_window_epochs,
                quality=quality,
                biases=biases,
                quality_window_s=config.quality_window_s,
            )

    def _restart(self) -> None:
        self.log.exception("restarting the station after an internal error; its lock times restart")
        self._earlier_counts.update(self.station.counts)
        self._restarts += 1
        self._discarding = True  # the epoch that failed may have held a flag, so those behind it go too
        self._start()

    def decode(self, data: bytes, now: float) -> list[Epoch]:
        self._bytes_at, self._discarding = now, False
        try:
            epochs = self.station.feed(data)
        except Exception:
            self._restart()
            return []
        self._count(now)
        return epochs

    def _count(self, now: float) -> None:
        if (frames := self.station.counts["frames"]) != self._frames:
            self._frames, self.frame_at = frames, now

    def finish(self) -> list[Epoch]:
        return self._release(self.station.finish)

    def _release(self, release: Callable[[], list[Epoch]]) -> list[Epoch]:
        self._discarding = False
        try:
            epochs = release()
        except Exception:
            self._restart()
            return []
        self._count(self._bytes_at)
        return epochs

    def deliver(self, epoch: Epoch, arrived_at: float) -> None:
        if self._discarding:
            return
        try:
            self._deliver(epoch, arrived_at)
        except Exception:
            self._restart()

    def _deliver(self, epoch: Epoch, arrived_at: float) -> None:
        self._held_since = math.inf
        if epoch.time_ns:  # otherwise it holds only other messages
            self._note(epoch, arrived_at)
        smoothed_code_m = self._products.add(epoch) if self._products else None
        self.outputs.epoch(epoch, smoothed_code_m, arrived_at)
        self._latencies.add(time.monotonic() - arrived_at)
        for event in epoch.events:
            self._tally.add(event)
        self.history.record(epoch)

    def _note(self, epoch: Epoch, arrived_at: float) -> None:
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

    def set_state(self, state: State, problem: str | None = None) -> None:
        super().set_state(state, problem)
        self._status_at = -math.inf

    def tend(self, now: float) -> None:
        """Called a few times a second: release what a silent stream holds, and publish what is due."""
        config = self.config
        if self.station.holding and not self.holding_back:
            # A pause inside an epoch must not cut it in two, or repairs would depend on the network.
            # So the wait is longer than a 1 Hz stream's interval, and a recording has none.
            self._held_since = min(self._held_since, now)
            no_epochs = now - max(self._epoch_at, self._added_at) > NO_EPOCHS_S
            if now - (self._held_since if no_epochs else self._bytes_at) > config.flush_after_s:
                for epoch in self._release(self.station.flush):
                    self.deliver(epoch, now)
        if now >= self._status_at:
            period_s = config.status_period_s
            self._status_at = now + period_s * (random.uniform(0.5, 1) if self._status_at < 0 else 1)
            self.report("status")
        if now >= self._quality_at:
            self._quality_at = now + config.quality_period_s
            self.report("quality")
        if now >= self._biases_at:
            self._biases_at = now + config.biases_period_s
            self.report("biases")

    def report(self, *topics: Topic) -> None:
        """Publish retained topics. They only read, so a failure is no reason to restart the arcs."""
        publish = {
            "status": self._publish_status,
            "quality": self._publish_quality,
            "biases": self._publish_biases,
        }
        for topic in topics:
            try:
                publish[topic]()
            except Exception:
                self.log.exception("the %s report failed", topic)

    def _publish_status(self) -> None:
        self.outputs.retain("status", self.status())
        self.outputs.place(self.station.position_m)

    def _publish_quality(self) -> None:
        if self._products and "quality" in self.config.topics:
            quality = self._products.quality(self.name)
            if not quality["epochs"]:
                return
            self.outputs.retain("quality", quality)
            self.quality = [
                (
                    system["name"],
                    signal,
                    figures["multipath_rms_m"],
                    figures["cn0_dbhz"],
                    figures["completeness"],
                )
                for system in quality["systems"].values()
                for signal, figures in system["signals"].items()
            ]

    def _publish_biases(self) -> None:
        if self._products and "biases" in self.config.topics:
            biases = self._products.biases(self.name)
            if biases["satellites"]:
                self.outputs.retain("biases", biases)

    @property
    def silent_s(self) -> float:
        """Since the last epoch, or since the station was added."""
        return time.monotonic() - max(self._epoch_at, self._added_at)

    def link(self) -> Link:
        return Link(
            connected=self.state in ("waiting", "no_frames", "streaming"),
            age_s=self.silent_s if self._last_time else None,
            problem=self.problem,
            source=str(self.config.source),
            receiver=self.station.receiver,
            profile=self.config.settings.profile,
        )

    def status(self) -> dict[str, Any]:
        """The `status` payload, from which the metrics are also made."""
        station, latency_s = self.station, self._clock.latency_s
        return {
            "schema": SCHEMA_VERSION,
            "type": "status",
            "station": self.name,
            "state": self.state,
            "problem": self.problem,
            "source": str(self.config.source),
            "profile": self.config.settings.profile,
            "receiver": station.receiver,
            "station_id": station.station_id,
            "position_m": station.position_m,
            "last_epoch": time_fields(*self._last_time) if self._last_time else None,
            "last_epoch_age_s": round(self.silent_s, 3) if self._last_time else None,
            "latency_s": None if latency_s is None else round(latency_s, 3),
            "satellites": len(set(memoryview(self._satellites).cast("h"))),
            "signals": self._signals,
            "counts": {key: count + self._earlier_counts[key] for key, count in station.counts.items()},
            "connection_failures": self.failures,
            "restarts": self._restarts,
            **self._tally.to_dict(),
        }
