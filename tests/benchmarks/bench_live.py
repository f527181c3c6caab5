"""`phasemend run` over real sockets to Mosquitto, beside a bare relay. Prints Markdown tables."""

import argparse
import asyncio
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uvloop

from phasemend.live.sinks.caster import Caster
from tests.benchmarks.live_rig import CORES, Network, Subject, recordings, rig
from tests.live.harness import Mosquitto, compile_kernels, until

SETTLE_S = 5
LOST_AFTER_S = 3
LEAN, WITH_OBS, ALL = "rtcm,slips", "rtcm,slips,obs", None
COLUMNS = (
    "Process",
    "Stations",
    "Topics",
    "Arrivals",
    "Core used",
    "CPU per epoch",
    "p50",
    "p99",
    "Worst",
    "Lost",
    "Memory",
)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


async def measure(network, subject, seconds, label, *, scraping=False):
    """One row. Latency is from before the caster writes an epoch until the subscriber has read its `rtcm`."""
    await asyncio.sleep(SETTLE_S)
    network.latencies_s.clear()
    cpu_s, sent, began_at, scrapes_s = subject.cpu_s(), network.sent, time.monotonic(), []
    while (left_s := began_at + seconds - time.monotonic()) > 0:
        await asyncio.sleep(min(left_s, 5 if scrapes_s else 1))
        if scraping:
            asked_at = time.monotonic()
            await subject.scrape()
            scrapes_s.append(time.monotonic() - asked_at)
    cpu_s, sent, seconds = subject.cpu_s() - cpu_s, network.sent - sent, time.monotonic() - began_at
    latencies_ms = np.percentile(network.latencies_s, (50, 99, 100)) * 1e3
    arrivals = "at once" if network.at_once else "spread"
    row(
        *label,
        arrivals + (f", scraped every 5 s (in {np.median(scrapes_s):.2f} s)" if scraping else ""),
        f"{cpu_s / seconds:.0%}",
        f"{cpu_s / sent * 1e6:.0f} µs",
        *(f"{ms:.1f} ms" for ms in latencies_ms),
        network.unanswered(LOST_AFTER_S) + sum(late_s > LOST_AFTER_S for late_s in network.latencies_s),
        f"{subject.rss_bytes() / 1e6:.0f} MB",
    )


async def reconnect_all(network):
    """Every connection is cut at the same moment."""
    network.drop(network.names)
    cut_at, connected_at, returned_s = time.perf_counter(), {}, {}

    def all_back():
        now = time.perf_counter()
        for name in network.heard_at.keys() - returned_s.keys():
            if network.caster.listeners(name) and network.heard_at[name] > connected_at.setdefault(name, now):
                returned_s[name] = network.heard_at[name] - cut_at
        return len(returned_s) == len(network.names)

    await until(all_back, 300)
    return f"median {np.median(list(returned_s.values())):.1f} s, last {max(returned_s.values()):.1f} s"


async def first_epoch_s(folder):
    """From starting the process to the subscriber's first message, with a caster that sends at once."""
    with Mosquitto(folder) as broker:
        async with Caster() as caster:
            network = Network(caster, 1)
            await network.subscribe(broker.port)
            (name,) = network.names
            command = [
                sys.executable,
                "-m",
                "phasemend",
                "run",
                caster.url(name),
                "--mqtt",
                broker.url,
                "--http",
                "0",
            ]
            subject = Subject(command, folder / "log", CORES)
            try:
                await until(lambda: caster.listeners(name))
                caster.send(name, recordings()[0][0])
                await until(lambda: network.heard_at)
            finally:
                subject.popen.kill()
                subject.popen.wait()
            return network.heard_at[name] - subject.began_at


def help_s():
    began_at = time.perf_counter()
    subprocess.run([sys.executable, "-m", "phasemend", "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began_at


async def standard(folder, seconds):
    starts_s = [await first_epoch_s(folder) for _ in range(3)]
    others = {
        "`--help`": f"{np.median([help_s() for _ in range(5)]):.2f} s",
        "Start to first epoch, cache warm": f"{np.median(starts_s):.2f} s",
    }
    heading(*COLUMNS)
    memory = {}
    for count, topics in (
        (100, LEAN),
        (300, LEAN),
        (1000, LEAN),
        (1000, WITH_OBS),
        (1000, ALL),
        (2000, LEAN),
    ):
        async with rig(folder, count, topics=topics, state=count == 2000) as (network, subject, _):
            label = ("phasemend", count, topics or "all")
            await measure(network, subject, seconds, label)
            memory[count, topics] = subject.rss_bytes()
            if (count, topics) == (1000, LEAN):
                network.at_once = True
                await measure(network, subject, seconds / 2, label)
            if count == 2000:
                await measure(network, subject, seconds, label, scraping=True)
                others["2,000 connections cut at once, until each station is back"] = await reconnect_all(
                    network
                )
                began_at = time.monotonic()
                subject.popen.terminate()
                await until(lambda: subject.popen.poll() is not None)
                size = sum(path.stat().st_size for path in (folder / "state").iterdir())
                others["SIGTERM with 2,000 stations"] = (
                    f"{time.monotonic() - began_at:.1f} s, {size / 1e6:.0f} MB of state"
                )
    async with rig(folder, 1000, relay=True) as (network, subject, _):
        for network.at_once in (False, True):
            await measure(network, subject, seconds / 2, ("bare relay", 1000, "rtcm"))
    for topics in (LEAN, ALL):  # against the size with no stations, which the two lean runs give
        added = (memory[1000, topics] - (10 * memory[100, LEAN] - memory[1000, LEAN]) / 9) / 1000
        others[f"Memory per added station, {topics or 'all topics'}"] = f"{added / 1e3:.0f} kB"
    heading("Measure", "Result")
    for item in others.items():
        row(*item)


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


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="of each measurement (default: 12)")
    parser.add_argument("--stations", type=int, help="one run of this size, instead of the standard set")
    parser.add_argument("--topics", help="for --stations (default: all)")
    parser.add_argument("--workers", type=int, default=1, help="for --stations")
    parser.add_argument(
        "--soak", type=int, nargs="?", const=20, metavar="MINUTES", help="memory under faults"
    )
    args = parser.parse_args()
    compile_kernels()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.soak:
            await soak(folder, args.stations or 1000, args.soak)
        elif args.stations:
            heading(*COLUMNS)
            async with rig(folder, args.stations, topics=args.topics, workers=args.workers) as (
                network,
                subject,
                _,
            ):
                await measure(
                    network, subject, args.seconds, ("phasemend", args.stations, args.topics or "all")
                )
        else:
            await standard(folder, args.seconds)


if __name__ == "__main__":
    uvloop.run(main())
