"""The stations of one process, with what they share: the broker, the ephemerides and the state file."""

import asyncio
import gc
import logging
import socket
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy

from prometheus_client import PROCESS_COLLECTOR

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.jit import Array
from phasemend.live import kernels
from phasemend.live.address import Endpoint, Url, explain
from phasemend.live.backoff import Pacer
from phasemend.live.config import Config, StationConfig, safe_name
from phasemend.live.mqtt.publisher import Publisher
from phasemend.live.open_files import make_room
from phasemend.live.outputs import Mountpoints, Outputs
from phasemend.live.pipeline import Pipeline
from phasemend.live.reports import Health, Report, StationReport
from phasemend.live.sharding import Shard
from phasemend.live.sources.connection import keep_connected
from phasemend.live.sources.ephemeris_feed import EphemerisFeed
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.replay import replay
from phasemend.live.sources.rota import Rota
from phasemend.live.state import StateFile
from phasemend.live.tally import Latencies
from phasemend.live.turns import cancel, in_turns

log = logging.getLogger(__name__)

TEND_S = 0.25  # one round for all stations costs less than a timer for each
DRAIN_S = 5  # for the broker to take what is queued, at the end


def _instance(config: Config, worker: Shard) -> str:
    name = config.mqtt.instance or safe_name(socket.gethostname())
    for word, part in (("shard", config.shard), ("worker", worker)):
        name += f"-{word}{part.number}" if part.total > 1 else ""
    return name


class Fleet:
    restarts = 0

    def __init__(self, config: Config, broker: Url, caster: Mountpoints | None, worker: Shard) -> None:
        self._config, self._caster, self._worker = config, caster, worker
        self._state = None
        if config.state_dir:
            self._state = StateFile(config.state_dir, config.shard, worker, config.state_max_age_s)
        self.publisher = Publisher(config.mqtt, broker, _instance(config, worker))
        self.pipelines: dict[str, Pipeline] = {}
        self._ephemeris_feeds: dict[str, EphemerisFeed] = {}
        self._ephemerides, self._latencies = Ephemerides(), Latencies()
        self._readers: dict[Feed, asyncio.Task[None]] = {}
        self._pacers: dict[Endpoint, Pacer] = defaultdict(lambda: Pacer(1 / worker.total))
        self._rota = Rota()
        self._prepared: set[str] = set()
        self._frozen = False
        self._tending = asyncio.create_task(self._tend())

    async def prepare(self, profiles: set[str]) -> None:
        """Compile the kernels of these profiles."""
        if needed := profiles - self._prepared:
            await kernels.prepare(needed, stations_running=bool(self.pipelines))
            self._prepared |= needed

    async def assign(self, stations: Sequence[StationConfig], ephemerides: Sequence[StationConfig]) -> None:
        """Run these from now on. Those that are unchanged are not touched."""
        make_room(len(stations) + len(ephemerides))
        wanted = {config.name: config for config in ephemerides}
        for name, feed in list(self._ephemeris_feeds.items()):
            if wanted.get(name) != feed.config:
                await cancel([self._readers.pop(self._ephemeris_feeds.pop(name))])
        for name in wanted.keys() - self._ephemeris_feeds.keys():
            self._ephemeris_feeds[name] = EphemerisFeed(wanted[name], self._ephemerides)
            self._read(self._ephemeris_feeds[name])

        wanted = {config.name: config for config in stations}
        changed = [p async for p in in_turns(list(self.pipelines.values())) if wanted.get(p.name) != p.config]
        await cancel([self._readers.pop(pipeline) for pipeline in changed])
        for pipeline in changed:
            if (config := wanted.get(pipeline.name)) and config.same_series(pipeline.config):
                pipeline.config = config
                pipeline.set_state("connecting")
                self._read(pipeline)
            else:
                self.pipelines.pop(pipeline.name).outputs.clear_retained()
        async for config in in_turns(stations):
            if config.name not in self.pipelines:
                self._add(config)
        if self.pipelines and not self._frozen:
            self._frozen = True
            gc.freeze()  # or each full collection would walk these and Numba's objects, and hold up epochs

    def _add(self, config: StationConfig) -> None:
        outputs = Outputs(config, self.publisher, self._caster)
        pipeline = Pipeline(config, self._ephemerides, outputs, self._latencies)
        try:
            if self._state and (arrays := self._state.take(config.name)):
                pipeline.station.restore_state(arrays)
                pipeline.log.info("continuing from the saved state")
        except PhasemendError as error:
            pipeline.log.warning("%s; lock times restart", str(error))
            pipeline = Pipeline(config, self._ephemerides, outputs, self._latencies)
        self.pipelines[config.name] = pipeline
        self._read(pipeline)

    def _read(self, feed: Feed) -> None:
        source = feed.config.source
        self._readers[feed] = asyncio.create_task(
            replay(feed, self.publisher.room)
            if source.scheme == "file"
            else keep_connected(feed, self._pacers[source.endpoint], self._rota)
        )

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(TEND_S)
            now = time.monotonic()  # taken before the pause below, in which waiting bytes are read
            await asyncio.sleep(0)
            async for pipeline in in_turns(list(self.pipelines.values())):
                if self.pipelines.get(pipeline.name) is pipeline:
                    pipeline.tend(now)

    async def health(self) -> Health:
        finished = all(pipeline.state == "finished" for pipeline in self.pipelines.values())
        return Health(self.publisher.connected, finished)

    async def reports(self) -> list[Report]:
        pipelines, publisher = list(self.pipelines.values()), self.publisher
        queues = {"observations": publisher.observations.counts, "events": publisher.events.counts}
        report = Report(
            worker=self._worker.number if self._worker.total > 1 else None,
            stations=[StationReport(p.status(), p.silent_s, p.quality) async for p in in_turns(pipelines)],
            ephemeris_sources={
                name: feed.state == "streaming" for name, feed in self._ephemeris_feeds.items()
            },
            connected=publisher.connected,
            connection_failures=publisher.failures,
            queues=deepcopy(queues),
            latencies=deepcopy(self._latencies),
            process=list(PROCESS_COLLECTOR.collect()),
        )
        return [report]

    async def summaries(self) -> list[dict[str, object]]:
        return [p.history.summary(p.name, p.link()) async for p in in_turns(list(self.pipelines.values()))]

    async def detail(self, name: str) -> dict[str, object] | None:
        pipeline = self.pipelines.get(name)
        return pipeline.history.detail(name, pipeline.link()) if pipeline else None

    async def stop(self) -> bool:
        """Flush and save. False if a recording could not be read or the broker did not get everything."""
        await cancel([self._tending, *self._readers.values()])
        pipelines = list(self.pipelines.values())
        unreadable = any(pipeline.state == "finished" and pipeline.problem for pipeline in pipelines)
        async for pipeline in in_turns(pipelines):
            if pipeline.state == "finished":
                pipeline.report("quality", "biases")
            else:
                pipeline.set_state("stopped")
            pipeline.report("status")
        delivered = await self.publisher.close(DRAIN_S)
        if not delivered:
            log.error(
                "stopping without the broker: %d events were not delivered",
                self.publisher.events.counts.messages,
            )
        if self._state and pipelines:
            try:
                log.info("saved the state of %d stations", self._state.save(self._states()))
            except OSError as error:
                log.error("cannot save the state in %s: %s", self._config.state_dir, explain(error))
        return delivered and not unreadable

    def _states(self) -> Iterator[tuple[str, dict[str, Array]]]:
        """A recording starts again from its beginning, and fresh lock times pay a flag that is owed."""
        for name, pipeline in self.pipelines.items():
            if pipeline.config.source.scheme != "file" and not pipeline.outputs.owes_restarts:
                yield name, pipeline.station.export_state()
