"""Uploading the cleaned streams to casters that already exist, as an NTRIP server does."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from phasemend.gnss.epoch import Epoch
from phasemend.live.config.address import Endpoint
from phasemend.live.config.keys import Config
from phasemend.live.process import supervisor
from phasemend.live.process.sharding import Shard
from phasemend.live.process.turns import cancel
from phasemend.live.sinks.base import Figure, Flag, Origin, Outlet, Sink
from phasemend.live.sinks.push.link import Parcel, Push
from phasemend.live.sinks.push.options import PushConfig, check_pushes, place_of
from phasemend.live.sources.pacer import Pacer

CLOSING_S = 5  # for a removed station's last epochs
_POLL_S = 0.005

_Place = tuple[str, int, str]


class _Pushes(Outlet):
    keeps_own_record = True

    def __init__(self, origin: Origin, links: list[Push], close: Callable[[Push], None]) -> None:
        self._origin, self._links, self._close = origin, links, close

    def epoch(self, epoch: Epoch, arrived_at: float) -> None:
        if epoch.rtcm:
            parcel = Parcel(epoch.rtcm, self._origin.arcs, arrived_at)
            for link in self._links:
                link.offer(parcel)

    def status(self) -> Mapping[str, Any]:
        return {"pushes": [link.status() for link in self._links]}

    def close(self) -> None:
        for link in self._links:
            self._close(link)

    def abandon(self) -> None:
        for link in self._links:
            link.abandon()
        self.close()


class PushSink(Sink[tuple[PushConfig, ...]]):
    key, table, shorthand, repeated = "push", PushConfig, "url", True
    flags = (
        Flag(
            "--push",
            "url",
            "URL",
            "upload to ntrip[s]://user:password@host:port[/{station}_CLEAN]; repeatable",
        ),
    )

    def __init__(self, options: tuple[PushConfig, ...], hub: Any, worker: Shard) -> None:
        super().__init__(options, hub, worker)
        self._pacers: dict[Endpoint, Pacer] = defaultdict(lambda: Pacer(1 / worker.total))
        self._holders: dict[_Place, Push] = {}  # of the open outlets
        self._leaving: dict[_Place, asyncio.Task[None]] = {}
        self._tasks: dict[Push, asyncio.Task[None]] = {}
        self._unpaced: set[Push] = set()  # of recordings that are played as fast as they are taken
        self._lost = False
        self._dropped_before = 0  # by links that have ended

    @classmethod
    def check(cls, options: tuple[PushConfig, ...], config: Config) -> None:
        check_pushes(options, config)

    @classmethod
    def describe(cls, options: tuple[PushConfig, ...]) -> Iterable[str]:
        for push in options:
            versions = " or ".join(map(str, push.versions))
            yield f"{push.url.scheme}://{push.url.endpoint}/{push.pattern}, by NTRIP {versions}"

    def open(self, origin: Origin) -> Outlet | None:
        links = []
        for push in self.options:
            if target := push.target(origin.name):
                options = push.for_station(origin.config)
                link, place = (
                    Push(target, options, origin, self._pacers[target.endpoint]),
                    place_of(target),
                )
                links.append(link)
                if (holder := self._holders.setdefault(place, link)) is not link:
                    link.refuse(f"{holder.station.name} already goes to {target}")
                    continue
                job = self._run(link, self._leaving.pop(place, None))
                self._tasks[link] = supervisor.start("a push", job, station=origin.name)
                if origin.config.source.scheme == "file" and not origin.config.replay_speed:
                    self._unpaced.add(link)
        return _Pushes(origin, links, self._close) if links else None

    async def _run(self, link: Push, before: asyncio.Task[None] | None) -> None:
        try:
            if before:  # it still has the mountpoint
                await asyncio.wait([before])
            await link.run()
        finally:
            self._lost |= link.station.source.scheme == "file" and not link.complete
            self._unpaced.discard(link)
            self._dropped_before += link.dropped_epochs
            if self._leaving.get(place := place_of(link.target)) is self._tasks.pop(link):
                del self._leaving[place]

    def _close(self, link: Push) -> None:
        link.close()
        if self._holders.get(place := place_of(link.target)) is link:
            del self._holders[place]
        if task := self._tasks.get(link):
            self._leaving[place] = task
            timer = asyncio.get_running_loop().call_later(CLOSING_S, task.cancel)
            task.add_done_callback(lambda _: timer.cancel())

    async def room(self) -> None:
        while any(link.catching_up for link in self._unpaced):  # noqa: ASYNC110 - hope also ends with time
            await asyncio.sleep(_POLL_S)

    def figures(self) -> Iterable[Figure]:
        if self.options:
            dropped = self._dropped_before + sum(link.dropped_epochs for link in self._tasks)
            yield Figure("push_dropped_epochs_total", "Epochs that a caster did not take in time", dropped)

    async def stop(self, timeout_s: float) -> bool:
        if tasks := list(self._tasks.values()):
            await asyncio.wait(tasks, timeout=timeout_s)
            await cancel(tasks)
        return not self._lost


SINK = PushSink
