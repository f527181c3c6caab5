"""What the stations' side of the service tells its HTTP side, in one process or across a pipe."""

from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from prometheus_client import PROCESS_COLLECTOR, Metric

from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor.tally import Latencies
from phasemend.live.process.turns import in_turns
from phasemend.live.sinks.base import Figure
from phasemend.live.sinks.mqtt.outbox import QueueCounts
from phasemend.live.sinks.mqtt.topics import SignalQuality

if TYPE_CHECKING:
    from phasemend.live.fleet import Fleet


class StationReport(NamedTuple):
    status: dict[str, Any]
    silent_s: float
    quality: list[SignalQuality]


class Report(NamedTuple):
    """One process's numbers."""

    worker: int | None
    stations: list[StationReport]
    ephemeris_sources: dict[str, bool]
    connected: bool
    connection_failures: int
    queues: dict[str, QueueCounts]
    latencies: Latencies
    process: list[Metric]
    figures: list[Figure]  # of its sinks


async def report_of(fleet: "Fleet") -> Report:
    publisher = fleet.publisher
    stations = [(pipeline, fleet.topics[name]) for name, pipeline in fleet.pipelines.items()]
    queues = {"observations": publisher.observations.counts, "events": publisher.events.counts}
    return Report(
        worker=fleet.worker.number if fleet.worker.total > 1 else None,
        stations=[
            StationReport(pipeline.status(), pipeline.watch.silent_s, topics.quality)
            async for pipeline, topics in in_turns(stations)
        ],
        ephemeris_sources={name: feed.state == "streaming" for name, feed in fleet.ephemeris_feeds.items()},
        connected=publisher.connected,
        connection_failures=publisher.failures,
        queues=deepcopy(queues),
        latencies=deepcopy(fleet.watches.latencies),
        process=list(PROCESS_COLLECTOR.collect()),
        figures=fleet.figures(),
    )


class Health(NamedTuple):
    connected: bool  # to the broker
    finished: bool  # every source has come to its end


class Crew(Protocol):
    """Whatever runs the stations: a `Fleet` in this process, or a `WorkerPool` of them."""

    @property
    def restarts(self) -> int:
        """Of worker processes."""

    async def prepare(self, profiles: set[str]) -> None: ...
    async def assign(
        self, stations: Sequence[StationConfig], ephemerides: Sequence[StationConfig]
    ) -> None: ...
    async def health(self) -> Health: ...
    async def reports(self) -> list[Report]: ...
    async def summaries(self) -> list[dict[str, object]]: ...
    async def detail(self, name: str) -> dict[str, object] | None: ...
    async def stop(self) -> bool: ...
