"""What the stations' side of the service tells its HTTP side, in one process or across a pipe."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from prometheus_client import Metric

from phasemend.live.config import StationConfig
from phasemend.live.mqtt.outbox import QueueCounts
from phasemend.live.tally import Latencies

SignalQuality = tuple[str, str, float | None, float | None, float | None]  # system, signal, MP, C/N0, share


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
