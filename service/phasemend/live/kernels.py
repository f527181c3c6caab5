"""Compiling the kernels before a station needs them, so that no epoch waits for the compiler."""

import asyncio
import logging
import os
import sys
from collections.abc import Collection

from phasemend import station
from phasemend.engine.driver import Engine
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.jit import progress
from phasemend.live.monitor import status_page
from phasemend.live.process import children, supervisor
from phasemend.live.process.turns import in_background
from phasemend.live.sinks import all_sinks, continuity
from phasemend.live.sinks.mqtt import payloads
from phasemend.products import accumulator, step_products
from phasemend.rtcm import restart_locks
from phasemend.settings import Settings

log = logging.getLogger(__name__)

_REPORT_S = 3


def warm_up(profiles: Collection[str]) -> None:
    """Compile what the service needs, or load it from the cache."""
    for profile in profiles:  # a new engine has its kernel compiled on another core, if there is one
        Engine(Settings.from_mapping({"profile": profile}), Ephemerides())
    for module in (accumulator, step_products, status_page, payloads):
        module.warm_up()
    warm_up_flagging()
    for sink in all_sinks():
        sink.warm_up()
    station.warm_up(profiles)


def warm_up_flagging() -> None:
    """What serving a reader takes. The main process does that too, when workers run the stations."""
    continuity.warm_up()
    restart_locks.warm_up()


async def prepare(profiles: Collection[str], *, stations_running: bool) -> None:
    notice = supervisor.start("reporting on the compiler", _report())
    try:
        if stations_running:  # a thread that compiles would keep the interpreter from them
            process = await children.spawn(__name__, *profiles)
            try:
                await process.wait()
            finally:
                await children.stop(process, 0)
        await in_background(lambda: warm_up(profiles))
    finally:
        notice.cancel()


async def _report() -> None:
    while not progress.on_terminal():  # which has a bar
        await asyncio.sleep(_REPORT_S)
        if doing := progress.current():
            log.info("compiling the kernels, once for this machine: %s", doing)


def main() -> None:
    os.nice(10)
    warm_up(sys.argv[1:])
