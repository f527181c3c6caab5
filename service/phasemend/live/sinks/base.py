"""The interface of an output. Every method has a default that does nothing.

A `Sink` exists once in each process that runs stations, and opens an `Outlet` for each station. What must
exist only once in a service with workers, such as a listening port, is the sink's `Hub`.

An outlet needs to do nothing about flags: each epoch comes with any that the outlet has missed, as while it
was switched off. One that can itself lose epochs, in a queue or on a connection, sets `keeps_own_record` and
passes each payload through a `Reader` as it leaves; see `continuity.py`.

Nothing here may block the event loop. Times are `time.monotonic()` values.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from phasemend.live.config.keys import Config, StationConfig
from phasemend.live.config.table import ConfigTable
from phasemend.live.process.sharding import Shard

if TYPE_CHECKING:
    from phasemend.gnss.epoch import Epoch
    from phasemend.gnss.events import Event
    from phasemend.live.sinks.continuity import Arcs, Reader
    from phasemend.station import Station

Options = TypeVar("Options")


class Flag(NamedTuple):
    """A flag of `run` and `check` that sets one key of the sink's table."""

    name: str
    key: str
    metavar: str | None  # None for a switch
    help: str


class Figure(NamedTuple):
    """A sample of the metric `phasemend_NAME`, a counter if that ends in `_total`. Workers' add up."""

    name: str
    about: str
    value: float
    labels: tuple[tuple[str, str], ...] = ()


class Origin(Protocol):
    """The station behind an outlet."""

    name: str
    config: StationConfig
    log: logging.LoggerAdapter[logging.Logger]
    station: "Station"  # replaced after an internal error, so do not keep it
    arcs: "Arcs"  # of the epoch that is being delivered

    def reader(self, name: str) -> "Reader":
        """The record of one of the station's readers. It is saved with the station's state."""

    def sole_since(self) -> float:
        """A reader that left at or after this time has been served by no other run since."""

    def announce(self, event: "Event") -> None:
        """Publish an event that belongs to no epoch."""


class Outlet:
    """One station's way into a sink. Only the methods that a subclass overrides are called per epoch.

    An exception from `received` or `epoch` restarts the station, with fresh lock times.
    """

    keeps_own_record: ClassVar[bool] = False
    """It knows which arcs its readers have, so it gets the epochs exactly as the station made them."""

    def received(self, data: bytes) -> None:
        """Raw bytes from the source, before the epochs that they complete."""

    def epoch(self, epoch: "Epoch", arrived_at: float) -> None:
        """A cleaned epoch, which all outlets share. With a `time_ns` of 0 it holds only other messages."""

    def event(self, event: "Event") -> None:
        """An event that belongs to no epoch."""

    def tend(self, now: float) -> float | None:
        """Called a few times a second. It may return a time until which it needs no call."""

    def status(self) -> Mapping[str, Any]:
        """Keys to add to the station's `status`. Any `notices` join those of the station."""
        return {}

    def report(self, status: Mapping[str, Any]) -> None:
        """The whole `status`: at its period, on a change of state, and before a stop."""

    def restarted(self) -> None:
        """The station has started again after an internal error."""

    def close(self) -> None:
        """Nothing more comes. Another outlet of the same name may be opened at once."""

    def abandon(self) -> None:
        """In place of `close`, when another run may hold the station. Whatever waits must not leave."""
        self.close()


class Hub:
    """The part of a sink that lives in the main process, as an async context manager."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        """After every sink has stopped."""

    def assign(self, stations: Sequence[StationConfig]) -> None:
        """The service's stations from now on."""

    def figures(self) -> Iterable[Figure]:
        return ()


class Sink(Generic[Options]):
    """Made inside the event loop, whether or not its options switch it on."""

    key: ClassVar[str]
    """Its table in the file, and the start of its variables."""
    table: ClassVar[type[ConfigTable]]
    repeated: ClassVar[bool] = False
    """The file has `[[key]]` entries, the options are a tuple of them, and the flag may be repeated."""
    shorthand: ClassVar[str]
    """The key of the table that `PHASEMEND_KEY` sets."""
    flags: ClassVar[tuple[Flag, ...]] = ()

    def __init__(self, options: Options, hub: Any, worker: Shard) -> None:
        """In a worker, `hub` is a stand-in that pickles calls of the hub's methods and returns nothing."""
        self.options, self.hub, self.worker = options, hub, worker

    @classmethod
    def check(cls, options: Options, config: Config) -> None:
        """Raise `PhasemendError` for options that cannot work. Changes nothing and connects to nothing."""

    @classmethod
    def describe(cls, options: Options) -> Iterable[str]:
        """Lines for `phasemend check`."""
        return ()

    @classmethod
    def make_hub(cls, options: Options, config: Config) -> Hub:
        return Hub()

    @classmethod
    def warm_up(cls) -> None:
        """Compile its kernels, or load them from the cache."""

    def open(self, origin: Origin) -> Outlet | None:
        """None if the sink is off, or not for this station."""
        return None

    def stand_by(self, station: str) -> None:
        """Another run serves this station, until `open` is called for it."""

    def ephemerides(self, rtcm: bytes) -> None:
        """Whole frames from a source that is read only for its ephemerides."""

    async def room(self) -> None:
        """For a recording, which can wait: return once the sink has caught up, or is known to be stuck."""

    def figures(self) -> Iterable[Figure]:
        return ()

    async def stop(self, timeout_s: float) -> bool:
        """Finish what the closed outlets left. False if something was lost."""
        return True
