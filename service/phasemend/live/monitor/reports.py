"""What the stations' side of the service tells its HTTP side, in one process or across a pipe."""

import asyncio
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, NamedTuple, Protocol

from prometheus_client import PROCESS_COLLECTOR, Metric

from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor.tally import Latencies
from phasemend.live.sinks.base import Figure
from phasemend.live.sinks.mqtt.outbox import QueueCounts

if TYPE_CHECKING:
    from phasemend.live.fleet import Fleet


class Report(NamedTuple):
    """One process's numbers."""

    worker: int | None
    stations: list[str]
    ephemeris_sources: dict[str, bool]
    connected: bool
    connection_failures: int
    problem: str | None  # with the broker
    round_trip_s: float | None
    queues: dict[str, QueueCounts]
    latencies: Latencies
    process: list[Metric]
    figures: list[Figure]  # of its sinks


async def report_of(fleet: "Fleet") -> Report:
    process = await asyncio.to_thread(PROCESS_COLLECTOR.collect)  # it lists every open socket
    publisher = fleet.publisher
    queues = {"observations": publisher.observations.counts, "events": publisher.events.counts}
    return Report(
        worker=fleet.worker.number if fleet.worker.total > 1 else None,
        stations=list(fleet.pipelines),
        ephemeris_sources={name: feed.state == "streaming" for name, feed in fleet.ephemeris_feeds.items()},
        connected=publisher.connected,
        connection_failures=publisher.failures,
        problem=publisher.problem,
        round_trip_s=publisher.round_trip_s,
        queues=deepcopy(queues),
        latencies=deepcopy(fleet.watches.latencies),
        process=list(process),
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
    async def station_lines(self, worker: int | None, names: Sequence[str]) -> list[bytes] | None: ...
    async def summaries(self) -> list[dict[str, object]]: ...
    async def detail(self, name: str) -> dict[str, object] | None: ...
    async def stop(self) -> bool: ...
