"""Compiling the kernels before a station needs them, so that no epoch waits for the compiler."""

import asyncio
import logging
import os
import sys
from collections.abc import Collection

from phasemend import station
from phasemend.live.monitor import status_page
from phasemend.live.process import children
from phasemend.live.process.turns import in_background
from phasemend.live.sinks import all_sinks, restarts
from phasemend.live.sinks.mqtt import payloads
from phasemend.products import accumulator

log = logging.getLogger(__name__)

_SLOW_S = 5


def warm_up(profiles: Collection[str]) -> None:
    """Compile what the service needs, or load it from the cache."""
    station.warm_up(profiles)
    for module in (accumulator, status_page, payloads, restarts):
        module.warm_up()
    for sink in all_sinks():
        sink.warm_up()


async def prepare(profiles: Collection[str], *, stations_running: bool) -> None:
    message = "compiling the kernels; this is done once and takes a minute or two"
    notice = asyncio.get_running_loop().call_later(_SLOW_S, log.info, message)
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


def main() -> None:
    os.nice(10)
    warm_up(sys.argv[1:])
