"""Memory under faults."""

import asyncio
import random
import re
import signal

from tests.benchmarks.documents import heading, row
from tests.benchmarks.live_rig import rig


async def soak(folder, count, minutes):
    """Each second a station is cut off and another sends noise; each minute has a scrape and a reload.

    Every four minutes, Mosquitto is killed or frozen for 30 s, in turn.
    """
    rng = random.Random(1)
    heading(
        "Minute",
        "Memory",
        "Observations dropped",
        "Events dropped",
        "Connection failures",
        "Station restarts",
    )
    async with rig(folder, count) as (network, subject, broker):
        for second in range(1, 60 * minutes + 1):
            await asyncio.sleep(1)
            network.forget()
            network.drop([rng.choice(network.names)])
            network.caster.send(rng.choice(network.names), rng.randbytes(3000))
            if second % 480 == 70:
                broker.kill()
            elif second % 480 == 100:
                await network.subscribe(broker.start().port)
            elif second % 480 in (310, 340):
                broker.process.send_signal(signal.SIGSTOP if second % 480 == 310 else signal.SIGCONT)
            if second % 60 == 0:
                subject.popen.send_signal(signal.SIGHUP)
                text = await subject.scrape()
                names = (
                    rb'mqtt_dropped_total{queue="o',
                    rb'mqtt_dropped_total{queue="e',
                    b"connection_f",
                    b"station_restarts",
                )
                totals = [
                    sum(map(float, re.findall(rb"\nphasemend_%b.* (.*)" % name, text))) for name in names
                ]
                row(
                    second // 60, f"{subject.rss_bytes() / 1e6:.0f} MB", *(f"{total:.0f}" for total in totals)
                )
