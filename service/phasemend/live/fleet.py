"""The stations of one process, with what they share: the broker, the ephemerides and the state file."""

import asyncio
import gc
import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from weakref import WeakSet

from prometheus_client import PROCESS_COLLECTOR

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.jit import Array
from phasemend.live import kernels
from phasemend.live.config.address import Endpoint, Url
from phasemend.live.config.keys import Config, StationConfig
from phasemend.live.monitor.process_report import Health, ProcessReport
from phasemend.live.monitor.station_lines import StationFigures, station_lines
from phasemend.live.monitor.watch import FleetWatch
from phasemend.live.pipeline import Pipeline
from phasemend.live.process import supervisor
from phasemend.live.process.open_files import make_room
from phasemend.live.process.sharding import Shard
from phasemend.live.process.turns import cancel, in_turns
from phasemend.live.sinks import all_sinks
from phasemend.live.sinks.base import Figure, Outlet
from phasemend.live.sinks.mqtt.publisher import Publisher
from phasemend.live.sinks.mqtt.topics import Topics
from phasemend.live.sinks.step_products import StepProductsOutlet
from phasemend.live.sources.connection import keep_connected
from phasemend.live.sources.ephemeris_feed import EphemerisFeed
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.pacer import Pacer
from phasemend.live.sources.replay import replay
from phasemend.live.sources.scheduler import ReadScheduler
from phasemend.live.state.file import StateFile
from phasemend.live.state.readers import export_readers, restore_readers

log = logging.getLogger(__name__)

TEND_S = 0.25  # one round for all stations costs less than a timer for each
PATIENCE_S, STATE_PATIENCE_S = 5, 10  # for the broker to tell who publishes the stations
DRAIN_S = 5  # for the outputs to take what is queued, at the end
# Each collection of garbage holds up all stations: with 3,500 for 15 ms, and for 60 ms in the middle
# generation. With Python's own thresholds one came every 3 s. These make them rare, and keep that one small.
GC_THRESHOLDS = (10_000, 0, 8)


def _instance(config: Config, worker: Shard) -> str:
    return f"{config.instance}-worker{worker.number}" if worker.total > 1 else config.instance


class Fleet:
    restarts = 0

    def __init__(self, config: Config, broker: Url, hubs: Mapping[str, object], worker: Shard) -> None:
        gc.set_threshold(*GC_THRESHOLDS)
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
        self._scheduler = ReadScheduler()
        self._prepared: set[str] = set()
        self._frozen = False
        self._begun: WeakSet[Pipeline] = WeakSet()
        self._unsettled: dict[str, None] = {}  # an ordered set of stations whose claim has changed
        self._changing, self._claims_changed = asyncio.Lock(), asyncio.Event()
        self._assigned_at = time.monotonic()
        self.publisher.claims.on_change, self.publisher.claims.on_lost = self._claim_changed, self._silence
        self._tasks = [
            supervisor.keep_running("tending the stations", self._tend),
            supervisor.keep_running("following the standby's election", self._follow_claims),
        ]

    async def prepare(self, profiles: set[str]) -> None:
        """Compile the kernels of these profiles."""
        if needed := profiles - self._prepared:
            await kernels.prepare(needed, stations_running=bool(self.pipelines))
            self._prepared |= needed

    async def assign(self, stations: Sequence[StationConfig], ephemerides: Sequence[StationConfig]) -> None:
        """Run these from now on. Those that are unchanged are not touched."""
        make_room(len(stations) * (1 + len(self._config.outputs["push"])) + len(ephemerides))
        wanted = {config.name: config for config in ephemerides}
        for name, feed in list(self.ephemeris_feeds.items()):
            if wanted.get(name) != feed.config:
                await cancel([self._readers.pop(self.ephemeris_feeds.pop(name))])
        for name in wanted.keys() - self.ephemeris_feeds.keys():
            self.ephemeris_feeds[name] = EphemerisFeed(wanted[name], self._ephemerides, self._share_frames)
            self._read(self.ephemeris_feeds[name])

        async with self._changing:
            await self._assign_stations(stations)
        if self.pipelines and not self._frozen:
            self._frozen = True
            gc.freeze()  # or each full collection would walk these and Numba's objects, and hold up epochs

    def _share_frames(self, rtcm: bytes) -> None:
        for sink in self.sinks.values():
            sink.ephemerides(rtcm)

    async def _assign_stations(self, stations: Sequence[StationConfig]) -> None:
        wanted = {config.name: config for config in stations}
        changed = [p async for p in in_turns(list(self.pipelines.values())) if wanted.get(p.name) != p.config]
        await cancel([self._readers.pop(pipeline) for pipeline in changed if pipeline in self._readers])
        for pipeline in changed:
            if (config := wanted.get(pipeline.name)) and config.same_series(pipeline.config):
                pipeline.config = config
                if pipeline.outlets:
                    pipeline.set_state("connecting")
                    self._read(pipeline)
            else:
                self.pipelines.pop(pipeline.name).close()
                if (topics := self.topics.pop(pipeline.name, None)) and pipeline.outlets:
                    topics.clear_retained()
        if removed := {pipeline.name for pipeline in changed} - wanted.keys():
            self.publisher.observations.discard(removed)  # or they might follow another copy's epochs
        self._assigned_at = time.monotonic()
        self.publisher.want(wanted.keys())
        async for config in in_turns(stations):
            if config.name not in self.pipelines:
                self.pipelines[config.name] = Pipeline(
                    config, self._ephemerides, self.watches, self.publisher.tenure
                )
                self._claim_changed(config.name)

    def _claim_changed(self, name: str) -> None:
        self._unsettled[name] = None
        self._claims_changed.set()

    def _silence(self, names: Collection[str]) -> None:
        """Another run may have taken these over. At once, so that not one more epoch leaves."""
        self.publisher.discard(names)
        for name in names:
            if pipeline := self.pipelines.get(name):
                pipeline.abandon()
                pipeline.log.warning("another run may have published this station; its lock times restart")
                self._claim_changed(name)

    async def _follow_claims(self) -> None:
        while True:
            await self._claims_changed.wait()
            async with self._changing:
                self._claims_changed.clear()
                names, self._unsettled = self._unsettled, {}
                silent = [p for name in names if (p := self.pipelines.get(name)) and not p.outlets]
                await cancel(
                    [self._readers.pop(pipeline) for pipeline in silent if pipeline in self._readers]
                )
                async for pipeline in in_turns(silent):
                    claim = self.publisher.claims[pipeline.name]
                    if claim.held:
                        self._begin(pipeline, claim.previous)
                    elif claim.holder:
                        pipeline.set_state("standby", f"{claim.holder} publishes this station")
                        pipeline.log.warning("standby: %s publishes this station", claim.holder)
                        for sink in self.sinks.values():
                            sink.stand_by(pipeline.name)

    def _begin(self, pipeline: Pipeline, previous_run: str | None) -> None:
        name = pipeline.name
        if pipeline.state == "standby":
            log.info("taking over", extra={"station": name, "recovered": True})
        if pipeline in self._begun:
            pipeline.start_afresh()
        self._begun.add(pipeline)
        if self._state:
            self._state.use_up(self.publisher.run)
            try:
                if restored := self._state.restore(name, pipeline.station, previous_run):
                    pipeline.readers, pipeline.new_reader = restore_readers(restored)
                    pipeline.log.info("continuing from the saved state")
            except PhasemendError as error:
                pipeline.log.warning("%s; lock times restart", str(error))
        self.topics[name] = Topics(pipeline, self.publisher)
        outlets: list[Outlet | None] = [self.topics[name]]
        for key, sink in self.sinks.items():
            try:
                outlets.append(sink.open(pipeline))
            except Exception:
                pipeline.log.exception("the %s output could not be opened", key)
        if pipeline.config.ionosphere or pipeline.config.position_check:
            outlets.append(StepProductsOutlet(pipeline, self.topics[name].publish_ionosphere))
        pipeline.connect(filter(None, outlets))
        if pipeline.state != "connecting":
            pipeline.set_state("connecting")
        self._read(pipeline)

    def _wait_no_longer(self, now: float) -> None:
        """Without the broker, the other outputs still have users. Saved state is worth a longer wait."""
        publisher, waited_s = self.publisher, now - self._assigned_at
        if self._state and self._state.fresh:
            due = waited_s > STATE_PATIENCE_S
        else:
            lets_us_in = publisher.failures and not publisher.unreachable  # it may only object to markers
            due = publisher.unreachable or waited_s > (STATE_PATIENCE_S if lets_us_in else PATIENCE_S)
        if due and not publisher.logged_in:
            publisher.claims.go_ahead()

    def _end_long_doubt(self, now: float) -> None:
        """After a pause, only the broker can tell that no standby took over. Without it, begin afresh."""
        publisher, tenure = self.publisher, self.publisher.tenure
        if (
            not tenure.may_send(now)
            and not publisher.logged_in
            and now > (tenure.woke_at or now) + PATIENCE_S
        ):
            publisher.claims.give_up()
            tenure.woke_at = None

    def _read(self, feed: Feed) -> None:
        source = feed.config.source
        if source.scheme == "file":
            task = supervisor.start("replaying a recording", replay(feed, self._room), station=feed.name)
        else:
            job = partial(keep_connected, feed, self._pacers[source.endpoint], self._scheduler)
            task = supervisor.keep_running("reading a source", job, station=feed.name)
        self._readers[feed] = task

    async def _room(self) -> None:
        while self.publisher.tenure.woke_at is not None:  # noqa: ASYNC110
            await asyncio.sleep(TEND_S)
        for sink in self.sinks.values():
            await sink.room()
        await self.publisher.room()  # last, as many recordings may have waited together for a sink

    async def _tend(self) -> None:
        while True:
            await asyncio.sleep(TEND_S)
            now = time.monotonic()  # taken before the pause below, in which waiting bytes are read
            await asyncio.sleep(0)
            self.publisher.claims.review(now)
            self._end_long_doubt(now)
            self._wait_no_longer(now)
            async for pipeline in in_turns([p for p in self.pipelines.values() if p.due_at <= now]):
                if self.pipelines.get(pipeline.name) is pipeline:
                    pipeline.tend(now)

    async def health(self) -> Health:
        finished = all(pipeline.state == "finished" for pipeline in self.pipelines.values())
        return Health(self.publisher.connected, finished)

    async def reports(self) -> list[ProcessReport]:
        process = await asyncio.to_thread(PROCESS_COLLECTOR.collect)  # it lists every open socket
        publisher = self.publisher
        queues = {"observations": publisher.observations.counts, "events": publisher.events.counts}
        report = ProcessReport(
            worker=self.worker.number if self.worker.total > 1 else None,
            stations=list(self.pipelines),
            ephemeris_sources={
                name: feed.state == "streaming" for name, feed in self.ephemeris_feeds.items()
            },
            connected=publisher.connected,
            connection_failures=publisher.failures,
            problem=publisher.problem,
            round_trip_s=publisher.round_trip_s,
            queues=deepcopy(queues),
            latencies=deepcopy(self.watches.latencies),
            process=list(process),
            figures=self.figures(),
        )
        return [report]

    async def station_lines(self, worker: int | None, names: Sequence[str]) -> list[bytes] | None:
        return station_lines(
            StationFigures(
                pipeline.status(),
                pipeline.watch.silent_s,
                self.topics[name].quality if name in self.topics else (),
            )
            for name in names
            if (pipeline := self.pipelines.get(name))  # it may have been removed since the scrape began
        )

    def figures(self) -> list[Figure]:
        standby = sum(pipeline.state == "standby" for pipeline in self.pipelines.values())
        abandoned = sum(pipeline.abandoned_epochs for pipeline in self.pipelines.values())
        own = [
            Figure("standby_stations", "Stations that another copy publishes", standby),
            Figure("abandoned_epochs_total", "Epochs dropped after a change of hands or an error", abandoned),
        ]
        if self._state:
            own.append(
                Figure(
                    "state_unwritable",
                    "Processes that cannot write to state_dir",
                    int(not self._state.writable),
                )
            )
        return own + [figure for sink in self.sinks.values() for figure in sink.figures()]

    async def summaries(self) -> list[dict[str, object]]:
        return [p.watch.summary() async for p in in_turns(list(self.pipelines.values()))]

    async def detail(self, name: str) -> dict[str, object] | None:
        pipeline = self.pipelines.get(name)
        return pipeline.watch.detail() if pipeline else None

    async def stop(self) -> bool:
        """Flush and save. False if a recording could not be read or an output did not get everything."""
        await cancel(self._readers.values())
        await self._await_proof()
        await cancel(self._tasks)
        await cancel(self._readers.values())  # those of stations that were taken over meanwhile
        sole_since = self.publisher.tenure.sole_since(time.monotonic())
        pipelines = list(self.pipelines.values())
        unreadable = any(pipeline.state == "finished" and pipeline.problem for pipeline in pipelines)
        async for pipeline in in_turns(pipelines):
            if pipeline.state != "finished":
                pipeline.set_state("stopped")
            pipeline.report()
            pipeline.close()
        # The broker comes last: the other outputs may announce events, and its goodbye lets a standby in.
        deadline = time.monotonic() + DRAIN_S
        stops = (sink.stop(DRAIN_S) for sink in self.sinks.values())
        written = await asyncio.gather(*stops, return_exceptions=True)
        delivered = await self.publisher.close(max(deadline - time.monotonic(), DRAIN_S / 2))
        for key, outcome in zip(self.sinks, written, strict=True):
            if isinstance(outcome, BaseException):
                log.error("the %s output failed to stop", key, exc_info=outcome)
        if not delivered:
            log.error(
                "stopping without the broker: %d events were not delivered",
                self.publisher.events.counts.messages,
            )
        if self._state and any(pipeline.outlets for pipeline in pipelines):
            self._state.save(self._states(sole_since))
        return all(outcome is True for outcome in (delivered, *written)) and not unreadable

    async def _await_proof(self) -> None:
        """Give withheld epochs their chance to leave."""
        deadline = time.monotonic() + DRAIN_S
        while any(p.withheld for p in self.pipelines.values()) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(TEND_S)

    def _states(self, sole_since: float) -> Iterator[tuple[str, dict[str, Array]]]:
        """A recording starts again from its beginning, so it has none."""
        for name, pipeline in self.pipelines.items():
            if pipeline.outlets and pipeline.config.source.scheme != "file":
                yield name, pipeline.station.export_state() | export_readers(pipeline.readers, sole_since)
