"""`phasemend check --connect`: each connection of a configuration is tried once, and nothing is changed."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from phasemend.live.config.keys import Config
from phasemend.live.preflight.broker import try_broker
from phasemend.live.preflight.casters import CasterTrials
from phasemend.live.preflight.finding import Finding
from phasemend.live.process.turns import in_background
from phasemend.live.station_list import stations_of


async def try_connections(config: Config, report: Callable[[Finding], None]) -> None:
    """Findings are reported as they come, in the order of the configuration."""
    casters = CasterTrials()

    async def run(trials: Iterable[Coroutine[Any, Any, Finding]]) -> None:
        async with asyncio.TaskGroup() as group:
            for task in [group.create_task(trial) for trial in trials]:
                report(await task)

    listed = []
    for table in config.source_tables:
        finding, mountpoints = await casters.try_table(table)
        report(finding)
        listed.append(mountpoints)
    stations = await stations_of(config, listed)
    sources = (*stations, *config.ephemeris_sources)
    await run(casters.try_source(station) for station in sources if station.source.scheme != "file")
    await run(
        casters.try_push(target, push.for_station(station))
        for push in config.outputs["push"]
        for station in stations
        if (target := push.target(station.name))
    )
    if url := config.mqtt.url:
        for finding in await in_background(lambda: try_broker(url, config.mqtt)):
            report(finding)
