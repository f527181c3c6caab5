"""What the stations' side of the service tells its HTTP side, in one process or across a pipe."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from prometheus_client import Metric

from phasemend.live.config.keys import StationConfig
from phasemend.live.monitor.tally import Latencies
from phasemend.live.sinks.base import Figure
from phasemend.live.sinks.mqtt.outbox import QueueCounts


class ProcessReport(NamedTuple):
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


class Health(NamedTuple):
    connected: bool  # to the broker
    finished: bool  # every source has come to its end


class StationRunner(Protocol):
    """Whatever runs the stations: a `Fleet` in this process, or a `WorkerPool` of them."""

    @property
    def restarts(self) -> int:
        """Of worker processes."""

    async def prepare(self, profiles: set[str]) -> None: ...
    async def assign(
        self, stations: Sequence[StationConfig], ephemerides: Sequence[StationConfig]
    ) -> None: ...
    async def health(self) -> Health: ...
    async def reports(self) -> list[ProcessReport]: ...
    async def station_lines(self, worker: int | None, names: Sequence[str]) -> list[bytes] | None: ...
    async def summaries(self) -> list[dict[str, object]]: ...
    async def detail(self, name: str) -> dict[str, object] | None: ...
    async def stop(self) -> bool: ...
