"""One station in the service: bytes in, through its `Station`, to its outlets."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Event
from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor.watch import FleetWatch
from phasemend.live.sinks.base import Outlet
from phasemend.live.sources.feed import Feed, State
from phasemend.secrecy import guard
from phasemend.station import Station

# Frames wait for the next epoch. In a stream that has had none for so long, they do not wait for a pause.
NO_EPOCHS_S = 65

_Result = TypeVar("_Result")


class Pipeline(Feed):
    """An exception on an epoch's path restarts this station alone, with fresh lock times."""

    def __init__(self, config: StationConfig, ephemerides: Ephemerides, watches: FleetWatch) -> None:
        super().__init__(config)
        self.restarts = 0
        self._ephemerides = ephemerides if config.share_ephemerides else Ephemerides()
        self._earlier_counts: Counter[str] = Counter()  # of its Stations before this one
        self._bytes_at, self._epoch_at = -math.inf, time.monotonic()
        self._held_since = math.inf
        self._discarding = False
        self.connect(())
        self._start()
        self.watch = watches.watch(self)

    def connect(self, outlets: Iterable[Outlet]) -> None:
        """Deliver to these from now on, in this order."""
        self.outlets = self._open = tuple(outlets)
        self.due_at = -math.inf
        """Until then, `tend` has nothing to do."""
        self._take_bytes, self._take_epoch, self._tend = (
            [getattr(o, name) for o in self.outlets if getattr(type(o), name) is not getattr(Outlet, name)]
            for name in ("received", "epoch", "tend")
        )

    def start_afresh(self) -> None:
        """With fresh lock times."""
        self._earlier_counts.update(self.station.counts)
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

    def _restart(self) -> None:
        self.log.exception("restarting the station after an internal error; its lock times restart")
        self.restarts += 1
        self._discarding = True  # the epoch that failed may have held a flag, so those behind it go too
        self.start_afresh()
        for outlet in self.outlets:
            self._guarded(outlet.restarted)

    def _guarded(self, job: Callable[..., _Result], *arguments: object) -> _Result | None:
        """For what is off the epochs' path, where a failure is no reason to restart the arcs."""
        try:
            return job(*arguments)
        except Exception:
            self.log.exception("%s failed", job.__qualname__)
            return None

    @property
    def counts(self) -> dict[str, int]:
        """`Station.counts`, over its restarts."""
        return {key: count + self._earlier_counts[key] for key, count in self.station.counts.items()}

    def decode(self, data: bytes, now: float) -> list[Epoch]:
        self._bytes_at, self._discarding = now, False
        try:
            for take in self._take_bytes:
                take(data)
            epochs = self.station.feed(data)
        except Exception:
            self._restart()
            return []
        self._count(now)
        return epochs

    def _count(self, now: float) -> None:
        station = self.station
        if (frames := station.frames) != self._frames:
            self._frames, self.frame_at = frames, now
            if station.holding:
                self.due_at = now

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
        self._held_since = math.inf
        try:
            if epoch.time_ns:  # otherwise it holds only other messages
                self._epoch_at = arrived_at
                self.watch.arrived(epoch, arrived_at)
            for take in self._take_epoch:
                take(epoch, arrived_at)
            self.watch.delivered(epoch, arrived_at)
        except Exception:
            self._restart()

    def set_state(self, state: State, problem: str | None = None) -> None:
        super().set_state(state, problem and guard(problem))
        self._guarded(self.watch.state_changed)

    def tend(self, now: float) -> None:
        """Called a few times a second from `due_at` on: release what a silent stream holds, and tend."""
        if self.station.holding and not self.holding_back:
            # A pause inside an epoch must not cut it in two, or repairs would depend on the network.
            # So the wait is longer than a 1 Hz stream's interval, and a recording has none.
            self._held_since = min(self._held_since, now)
            no_epochs = now - self._epoch_at > NO_EPOCHS_S
            if now - (self._held_since if no_epochs else self._bytes_at) > self.config.flush_after_s:
                for epoch in self._release(self.station.flush):
                    self.deliver(epoch, now)
        times = [self._guarded(tend, now) or now for tend in (self.watch.tend, *self._tend)]
        self.due_at = now if self.station.holding else min(times)

    def announce(self, event: Event) -> None:
        """Publish an event that belongs to no epoch."""
        for outlet in self.outlets:
            self._guarded(outlet.event, event)

    def status(self) -> dict[str, Any]:
        """The `status` payload, from which the metrics are also made."""
        status = self.watch.status()
        for outlet in self.outlets:
            status.update(outlet.status())
        return status

    def report(self) -> None:
        """Give every outlet the status."""
        try:
            status = self.status()
        except Exception:
            self.log.exception("the status report failed")
            return
        for outlet in self.outlets:
            self._guarded(outlet.report, status)

    def close(self) -> None:
        outlets, self._open = self._open, ()
        for outlet in outlets:
            self._guarded(outlet.close)
