"""One station in the service: bytes in, through its `Station`, to its outlets."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import Event
from phasemend.gnss.time import NS, from_unix
from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor.watch import FleetWatch
from phasemend.live.sinks.base import Outlet
from phasemend.live.sinks.continuity import Arcs, Reader
from phasemend.live.sinks.flagging import flag_epoch
from phasemend.live.sinks.mqtt.tenure import Tenure
from phasemend.live.sources.feed import Feed, State
from phasemend.secrecy import guard
from phasemend.station import Station

# Frames wait for the next epoch. In a stream that has had none for so long, they do not wait for a pause.
NO_EPOCHS_S = 65
# Some casters greet a client with their last epochs. Our readers may have had later ones from the run before,
# and then discard these. A greeting is taken to last so long, and to reach so far back.
GREETING_S, GREETING_AGE_S = 2, 600

_Result = TypeVar("_Result")


class Pipeline(Feed):
    """An exception on an epoch's path restarts this station alone, with fresh lock times."""

    def __init__(
        self, config: StationConfig, ephemerides: Ephemerides, watches: FleetWatch, tenure: Tenure
    ) -> None:
        super().__init__(config)
        self.restarts = self.abandoned_epochs = 0
        self.readers: dict[str, Reader] = {}
        self.withheld: list[tuple[Epoch, float]] = []
        """Epochs that wait for proof that no standby took over while this process was paused."""
        self.new_reader: Callable[[], Reader] = Reader
        self._tenure = tenure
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
        self._take_bytes, self._tend = (
            [getattr(outlet, name) for outlet in self.outlets if _overrides(outlet, name)]
            for name in ("received", "tend")
        )
        self._take_epoch = [self._way_into(outlet) for outlet in self.outlets if _overrides(outlet, "epoch")]
        self._connected_ns, self._greeted_at = from_unix(time.time()), math.inf

    def _way_into(self, outlet: Outlet) -> Callable[[Epoch, float], None]:
        if outlet.keeps_own_record:
            return outlet.epoch
        reader = self.reader(f"outlet {type(outlet).__qualname__}")
        reader.arrive(self.sole_since())
        return partial(self._flag_for, outlet, reader)

    def _flag_for(self, outlet: Outlet, reader: Reader, epoch: Epoch, arrived_at: float) -> None:
        missed = reader.missed(self.arcs)
        outlet.epoch(flag_epoch(epoch, missed, self.arcs) if missed else epoch, arrived_at)

    def reader(self, name: str) -> Reader:
        if name not in self.readers:
            self.readers[name] = self.new_reader()
        return self.readers[name]

    def sole_since(self) -> float:
        """A recording is played once, by this run alone."""
        return -math.inf if self.config.source.scheme == "file" else self._tenure.sole_since(time.monotonic())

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
            station_id=config.station_id,
        )
        self._frames = 0
        self.arcs = Arcs(whole_satellites=config.settings.flag_scope == "satellite")

    def _restart(self) -> None:
        self.log.exception("restarting the station after an internal error; its lock times restart")
        self.restarts += 1
        self._discarding = True  # the epochs behind the one that failed are of the old arcs
        self.abandoned_epochs += 1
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

    @property
    def interval_s(self) -> float | None:
        return self.station.interval_s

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
        if self._discarding or not self.outlets:
            self.abandoned_epochs += 1
        elif self._tenure.may_send(time.monotonic()) and not self.withheld:
            self._send(epoch, arrived_at)
        else:
            self.withheld.append((epoch, arrived_at))
            self.due_at = -math.inf

    def _may_be_a_repeat(self, epoch: Epoch, arrived_at: float) -> bool:
        if arrived_at > self._greeted_at + GREETING_S or not epoch.time_ns:
            return False
        self._greeted_at = min(self._greeted_at, arrived_at)
        return 0 < self._connected_ns - epoch.time_ns < GREETING_AGE_S * NS

    def _send(self, epoch: Epoch, arrived_at: float) -> None:
        self._held_since = math.inf
        try:
            if epoch.time_ns:  # otherwise it holds only other messages
                self._epoch_at = arrived_at
                self.watch.arrived(epoch, arrived_at)
            kept = not self._may_be_a_repeat(epoch, arrived_at)
            self.arcs = self.arcs.followed_by(epoch, self.station, kept=kept)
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
        if self.withheld and self._tenure.may_send(time.monotonic()):
            withheld, self.withheld, self._discarding = self.withheld, [], False
            for epoch, arrived_at in withheld:
                self.deliver(epoch, arrived_at)
        if self.station.holding and not self.holding_back:
            # A pause inside an epoch must not cut it in two, or repairs would depend on the network.
            # Some casters keep the end of each burst until the next, and a recording has no real pauses.
            self._held_since = min(self._held_since, now)
            no_epochs = now - self._epoch_at > NO_EPOCHS_S
            wait_s = self.config.flush_after_s + self.station.end_due_s
            if now - (self._held_since if no_epochs else self._bytes_at) > wait_s:
                for epoch in self._release(self.station.flush):
                    self.deliver(epoch, now)
        times = [self._guarded(tend, now) or now for tend in (self.watch.tend, *self._tend)]
        self.due_at = now if self.station.holding or self.withheld else min(times)

    def announce(self, event: Event) -> None:
        """Publish an event that belongs to no epoch."""
        for outlet in self.outlets:
            self._guarded(outlet.event, event)

    def status(self) -> dict[str, Any]:
        """The `status` payload, from which the metrics are also made."""
        status: dict[str, Any] = self.watch.status() | {"abandoned_epochs": self.abandoned_epochs}
        for outlet in self.outlets:
            more = outlet.status()
            notices = more.get("notices", ())
            status |= {**more, "notices": [*status["notices"], *notices]}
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
        for outlet in self._let_go():
            self._guarded(outlet.close)

    def abandon(self) -> None:
        """Another run may hold the station, so nothing more leaves, and no reader's record counts."""
        for outlet in self._let_go():
            self._guarded(outlet.abandon)
        self.connect(())
        self.readers, self.new_reader = {}, Reader

    def _let_go(self) -> tuple[Outlet, ...]:
        self.abandoned_epochs += len(self.withheld)
        outlets, self._open, self.withheld = self._open, (), []
        return outlets


def _overrides(outlet: Outlet, method: str) -> bool:
    return getattr(type(outlet), method) is not getattr(Outlet, method)
