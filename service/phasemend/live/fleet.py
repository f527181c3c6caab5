"""The stations of one process, with what they share: the broker, the ephemerides and the state file."""

import asyncio
import gc
import logging
import socket
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.jit import Array
from phasemend.live.config.address import Endpoint, Url, explain
from phasemend.live.config.keys import Config, StationConfig, safe_name
from phasemend.live.monitor.reports import Health, Report, report_of
from phasemend.live.monitor.station_lines import station_lines
from phasemend.live.monitor.watch import FleetWatch
from phasemend.live.pipeline import Pipeline
from phasemend.live.process import kernels
from phasemend.live.process.open_files import make_room
from phasemend.live.process.sharding import Shard
from phasemend.live.process.state import StateFile
from phasemend.live.process.turns import cancel, in_turns
from phasemend.live.sinks import all_sinks
from phasemend.live.sinks.base import Figure
from phasemend.live.sinks.mqtt.publisher import Publisher
from phasemend.live.sinks.mqtt.topics import Topics
from phasemend.live.sources.backoff import Pacer
from phasemend.live.sources.connection import keep_connected
from phasemend.live.sources.ephemeris_feed import EphemerisFeed
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.replay import replay
from phasemend.live.sources.rota import Rota

log = logging.getLogger(__name__)

TEND_S = 0.25  # one round for all stations costs less than a timer for each
DRAIN_S = 5  # for the outputs to take what is queued, at the end


def _instance(config: Config, worker: Shard) -> str:
    name = config.mqtt.instance or safe_name(socket.gethostname())
    for word, part in (("shard", config.shard), ("worker", worker)):
        name += f"-{word}{part.number}" if part.total > 1 else ""
    return name


class Fleet:
    restarts = 0

    def __init__(self, config: Config, broker: Url, hubs: Mapping[str, object], worker: Shard) -> None:
        self._config, self.worker = config, worker
        self._state = None
        if config.state_dir:
            self._state = StateFile(config.state_dir, config.shard, worker, config.state_max_age_s)
        self.publisher = Publisher(config.mqtt, broker, _instance(config, worker))
        self.sinks = {
            sink.key: sink(config.outputs[sink.key], hubs[sink.key], worker) for sink in all_sinks()
        }
        self.pipelines: dict[str, Pipeline] = {}
        self.topics: dict[str, Topics] = {}
        self.ephemeris_feeds: dict[str, EphemerisFeed] = {}
        self._ephemerides, self.watches = Ephemerides(), FleetWatch()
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
        for name, feed in list(self.ephemeris_feeds.items()):
            if wanted.get(name) != feed.config:
                await cancel([self._readers.pop(self.ephemeris_feeds.pop(name))])
        for name in wanted.keys() - self.ephemeris_feeds.keys():
            self.ephemeris_feeds[name] = EphemerisFeed(wanted[name], self._ephemerides)
            self._read(self.ephemeris_feeds[name])

        wanted = {config.name: config for config in stations}
        changed = [p async for p in in_turns(list(self.pipelines.values())) if wanted.get(p.name) != p.config]
        await cancel([self._readers.pop(pipeline) for pipeline in changed])
        for pipeline in changed:
            if (config := wanted.get(pipeline.name)) and config.same_series(pipeline.config):
                pipeline.config = config
                pipeline.set_state("connecting")
                self._read(pipeline)
            else:
                self.pipelines.pop(pipeline.name).close()
                self.topics.pop(pipeline.name).clear_retained()
        async for config in in_turns(stations):
            if config.name not in self.pipelines:
                self._add(config)
        if self.pipelines and not self._frozen:
            self._frozen = True
            gc.freeze()  # or each full collection would walk these and Numba's objects, and hold up epochs

    def _add(self, config: StationConfig) -> None:
        pipeline = Pipeline(config, self._ephemerides, self.watches)
        try:
            if self._state and (arrays := self._state.take(config.name)):
                pipeline.station.restore_state(arrays)
                pipeline.log.info("continuing from the saved state")
        except PhasemendError as error:
            pipeline.log.warning("%s; lock times restart", str(error))
            pipeline.start_afresh()
        topics = Topics(config, self.publisher)
        pipeline.connect([topics, *filter(None, (sink.open(pipeline) for sink in self.sinks.values()))])
        self.pipelines[config.name], self.topics[config.name] = pipeline, topics
        self._read(pipeline)

    def _read(self, feed: Feed) -> None:
        source = feed.config.source
        self._readers[feed] = asyncio.create_task(
            replay(feed, self._room)
            if source.scheme == "file"
            else keep_connected(feed, self._pacers[source.endpoint], self._rota)
        )

    async def _room(self) -> None:
        await self.publisher.room()
        for sink in self.sinks.values():
            await sink.room()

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
        return [await report_of(self)]

    async def station_lines(self, worker: int | None, names: Sequence[str]) -> list[bytes] | None:
        return station_lines(self, names)

    def figures(self) -> list[Figure]:
        return [figure for sink in self.sinks.values() for figure in sink.figures()]

    async def summaries(self) -> list[dict[str, object]]:
        return [p.watch.summary() async for p in in_turns(list(self.pipelines.values()))]

    async def detail(self, name: str) -> dict[str, object] | None:
        pipeline = self.pipelines.get(name)
        return pipeline.watch.detail() if pipeline else None

    async def stop(self) -> bool:
        """Flush and save. False if a recording could not be read or an output did not get everything."""
        await cancel([self._tending, *self._readers.values()])
        pipelines = list(self.pipelines.values())
        unreadable = any(pipeline.state == "finished" and pipeline.problem for pipeline in pipelines)
        async for pipeline in in_turns(pipelines):
            if pipeline.state != "finished":
                pipeline.set_state("stopped")
            pipeline.report()
            pipeline.close()
        delivered, *written = await asyncio.gather(
            self.publisher.close(DRAIN_S),
            *(sink.stop(DRAIN_S) for sink in self.sinks.values()),
            return_exceptions=True,
        )
        for key, outcome in zip(self.sinks, written, strict=True):
            if isinstance(outcome, BaseException):
                log.error("the %s output failed to stop", key, exc_info=outcome)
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
        return all(outcome is True for outcome in (delivered, *written)) and not unreadable

    def _states(self) -> Iterator[tuple[str, dict[str, Array]]]:
        """A recording starts again from its beginning, and fresh lock times pay a flag that is owed."""
        for name, pipeline in self.pipelines.items():
            owed = any(outlet.owes_restarts for outlet in pipeline.outlets)
            if pipeline.config.source.scheme != "file" and not owed:
                yield name, pipeline.station.export_state()
