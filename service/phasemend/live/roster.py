"""Which stations this service runs: those listed and those in source tables, less the other shards'."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial

from phasemend.errors import PhasemendError
from phasemend.live.config.keys import Config, SourceTable, StationConfig
from phasemend.live.process import supervisor
from phasemend.live.process.turns import cancel
from phasemend.live.sources.backoff import Backoff
from phasemend.live.sources.source_table import Mountpoint, fetch_table, matching

log = logging.getLogger(__name__)

FORGET_S = 86_400  # casters unlist a station while it is offline, so one that goes missing is kept this long


class Roster:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._config = Config()
        self._listed: dict[str, dict[str, tuple[Mountpoint, float]]] = {}  # by caster; when last seen there
        self._tasks: list[asyncio.Task[None]] = []

    async def configure(self, config: Config) -> None:
        """Tables are fetched again. Until they have come, what they listed before still counts."""
        await self.close()
        self._config = config
        casters = {str(table.table_url) for table in config.source_tables}
        self._listed = {caster: self._listed.get(caster, {}) for caster in casters}
        self._tasks = [
            supervisor.keep_running("following a source table", partial(self._follow, table))
            for table in config.source_tables
        ]

    async def close(self) -> None:
        await cancel(self._tasks)

    def stations(self) -> list[StationConfig]:
        """A station that is listed by itself takes the place of a table's, by name or by source."""
        stations = {station.name: station for station in self._config.stations}
        sources = {str(station.source) for station in stations.values()}
        for table in self._config.source_tables:
            for mountpoint in self._chosen(table):
                station = table.station(mountpoint.name)
                if str(station.source) in sources:
                    continue
                sources.add(str(station.source))
                if stations.setdefault(station.name, station) is not station:
                    log.warning(
                        "%s is left out: the name %s is taken; see name_prefix", station.source, station.name
                    )
        return [station for name, station in stations.items() if self._config.shard.owns(name)]

    def _chosen(self, table: SourceTable) -> list[Mountpoint]:
        listed = self._listed[str(table.table_url)]
        streams = (listed[name][0] for name in sorted(listed))  # sorted, so that all shards choose alike
        return [stream for stream in matching(streams, table.match, table.exclude) if stream.may_be_rtcm3]

    async def _follow(self, table: SourceTable) -> None:
        backoff, caster = Backoff(table.retry_min_s, table.retry_max_s), str(table.table_url)
        failed = False
        while True:
            try:
                mountpoints = await fetch_table(table)
            except PhasemendError as error:
                failed = True
                log.warning("%s; will retry", str(error), extra={"link": caster})
                await asyncio.sleep(backoff.delay_s())
                continue
            if failed:
                failed = False
                log.info("fetched the source table of %s", caster, extra={"link": caster, "recovered": True})
            now = time.monotonic()
            kept = {name: entry for name, entry in self._listed[caster].items() if now - entry[1] < FORGET_S}
            self._listed[caster] = kept | {mountpoint.name: (mountpoint, now) for mountpoint in mountpoints}
            if not self._chosen(table):
                log.warning("no RTCM 3 mountpoint at %s matches %s", caster, ", ".join(table.match))
            self._on_change()
            backoff = Backoff(table.retry_min_s, table.retry_max_s)
            await asyncio.sleep(table.refresh_s)
