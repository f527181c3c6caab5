"""Which stations this service runs: those listed and those in source tables, less the other shards'."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial

from phasemend.errors import PhasemendError
from phasemend.live.config.keys import Config, SourceTable, StationConfig
from phasemend.live.process import supervisor
from phasemend.live.process.backoff import Backoff
from phasemend.live.process.turns import cancel, in_turns
from phasemend.live.sources.retries import RETRY_MAX_S
from phasemend.live.sources.routes import Routes
from phasemend.live.sources.source_table import Mountpoint, fetch_table, matches

log = logging.getLogger(__name__)

FORGET_S = 86_400  # casters unlist a station while it is offline, so one that goes missing is kept this long


class StationList:
    """A table can list tens of thousands of mountpoints, so every pass over one is made in turns."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._config = Config()
        # By caster and mountpoint: when it was last listed as RTCM 3.
        self._seen_at: dict[str, dict[str, float]] = {}
        self._tasks: list[asyncio.Task[None]] = []

    async def configure(self, config: Config) -> None:
        """Tables are fetched again. Until they have come, what they listed before still counts."""
        await self.close()
        self._config = config
        casters = {str(table.table_url) for table in config.source_tables}
        self._seen_at = {caster: self._seen_at.get(caster, {}) for caster in casters}
        self._tasks = [
            supervisor.keep_running("following a source table", partial(self._follow, table))
            for table in config.source_tables
        ]

    async def close(self) -> None:
        await cancel(self._tasks)

    async def stations(self) -> list[StationConfig]:
        listed = [sorted(self._seen_at[str(table.table_url)]) for table in self._config.source_tables]
        return await stations_of(self._config, listed)

    async def _follow(self, table: SourceTable) -> None:
        url, caster = table.table_url, str(table.table_url)
        about = {"link": caster}
        routes, backoff = Routes(url, table, about), None
        while True:
            try:
                mountpoints = await fetch_table(url, table, routes)
            except PhasemendError as error:
                log.warning("%s; will retry", str(error), extra=about)
                backoff = backoff or Backoff(table.retry_min_s, table.retry_max_s or RETRY_MAX_S)
                await asyncio.sleep(backoff.delay_s())
                continue
            if backoff:
                backoff = None
                log.info(
                    "fetched the source table of %s",
                    routes.current.name(url),
                    extra=about | {"recovered": True},
                )
            await self._update(table, mountpoints)
            del mountpoints
            await asyncio.sleep(table.refresh_s)

    async def _update(self, table: SourceTable, mountpoints: list[Mountpoint]) -> None:
        caster, now = str(table.table_url), time.monotonic()
        rtcm3 = {mountpoint.name: mountpoint.may_be_rtcm3 async for mountpoint in in_turns(mountpoints)}
        before = self._seen_at[caster]
        kept = {name: at for name, at in before.items() if now - at < FORGET_S and name not in rtcm3}
        self._seen_at[caster] = kept | {name: now for name, usable in rtcm3.items() if usable}
        if before.keys() != self._seen_at[caster].keys():
            self._on_change()
        async for name in in_turns(self._seen_at[caster]):
            if matches(name, table.match, table.exclude):
                return
        log.warning("no RTCM 3 mountpoint at %s matches %s", caster, ", ".join(table.match))


async def stations_of(config: Config, listed: Sequence[Sequence[str]]) -> list[StationConfig]:
    """This shard's stations, given each source table's mountpoints in an order that all shards share.

    A station that is listed by itself takes the place of a table's, by name or by source.
    """
    stations = {station.name: station for station in config.stations}
    sources = {str(station.source) async for station in in_turns(config.stations)}
    for table, mountpoints in zip(config.source_tables, listed, strict=True):
        async for mountpoint in in_turns(mountpoints):
            if not matches(mountpoint, table.match, table.exclude):
                continue
            station = table.station(mountpoint)
            if str(station.source) in sources:
                continue
            sources.add(str(station.source))
            if stations.setdefault(station.name, station) is not station:
                log.warning(
                    "%s is left out: the name %s is taken; see name_prefix", station.source, station.name
                )
    return [station async for station in in_turns(stations.values()) if config.shard.owns(station.name)]
