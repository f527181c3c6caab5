"""`phasemend run` over real sockets to Mosquitto, beside `clean`, a bare relay and an earlier release."""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import uvloop

from phasemend.live.sinks.caster import Caster
from tests.benchmarks import releases
from tests.benchmarks.documents import heading, row
from tests.benchmarks.live_rig import CORES, Network, Subject, Upload, recordings, rig
from tests.benchmarks.live_soak import soak
from tests.live.harness import Mosquitto, compile_kernels, until

SETTLE_S = 5
CATCH_UP_S = 60  # at most
LOST_AFTER_S = 3
LEAN = "rtcm,slips"
REPEATS = 15
COLUMNS = ("Process", "Stations", "Outputs", "Arrivals", "Core used", "CPU per epoch")
COLUMNS += ("p50", "p99", "Lost", "Memory", "Stolen")


class Result(NamedTuple):
    cpu_s: float  # per epoch
    p99_s: float
    rss_bytes: int


async def measure(network, subject, seconds, label, *, scraping=False):
    """One row. Latency is from before the caster writes an epoch until the subscriber has read its `rtcm`."""
    await asyncio.sleep(SETTLE_S)
    network.latencies_s.clear()
    psutil.cpu_times_percent()
    cpu_s, sent, began_at, scrapes_s = subject.cpu_s(), network.sent, time.monotonic(), []
    while (left_s := began_at + seconds - time.monotonic()) > 0:
        await asyncio.sleep(min(left_s, 2 if scrapes_s else 1))
        if scraping:
            asked_at = time.monotonic()
            await subject.scrape()
            scrapes_s.append(time.monotonic() - asked_at)
    cpu_s, sent, seconds = subject.cpu_s() - cpu_s, network.sent - sent, time.monotonic() - began_at
    latencies_ms = np.percentile(network.latencies_s, (50, 99)) * 1e3
    arrivals = "at once" if network.at_once else "spread"
    row(
        *label,
        arrivals + (f", scraped (in {np.median(scrapes_s):.1f} s)" if scraping else ""),
        f"{cpu_s / seconds:.0%}",
        f"{cpu_s / sent * 1e6:.0f} µs",
        *(f"{ms:.1f} ms" for ms in latencies_ms),
        network.unanswered(LOST_AFTER_S) + sum(late_s > LOST_AFTER_S for late_s in network.latencies_s),
        f"{subject.rss_bytes() / 1e6:.0f} MB",
        f"{psutil.cpu_times_percent().steal:.0f}%",  # by the host of a virtual machine, which spoils the row
    )
    return Result(cpu_s / sent, latencies_ms[1] / 1e3, subject.rss_bytes())


async def catch_up(network):
    """A station's first epochs cost the most, so a full process begins with a backlog. Wait for its end."""
    for _ in range(CATCH_UP_S):
        if not network.unanswered(0.1):
            return
        await asyncio.sleep(1)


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
                subject.kill()
            return network.heard_at[name] - subject.began_at


def help_s():
    began_at = time.perf_counter()
    subprocess.run([sys.executable, "-m", "phasemend", "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began_at


def cpu_times_s(release, commands):
    text = json.dumps([list(map(str, words)) for words in commands])
    command = [sys.executable, "-m", "tests.benchmarks.live_replay", text]
    done = subprocess.run(command, env=release.environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), float)


async def replay(folder, args):
    """CPU per epoch of `run` over that of `clean`. What each takes for a few epochs is taken off."""
    paths = []
    for stream in recordings():  # each alone, as epochs that go back in time are not cleaned
        for epochs in (stream[:10], stream):
            paths.append(folder / f"{len(paths)}.rtcm3")
            paths[-1].write_bytes(b"".join(epochs))
    with Mosquitto(folder) as broker:
        run = ("run", "--mqtt", broker.url, "--http", 0, "--topics", LEAN, "--replay-speed", 0)
        clean = ("clean", "-q", "-o", folder / "out.rtcm3")
        commands = [(*words, path) for words in (run, clean) for path in paths]
        for release in args.releases:
            times_s = cpu_times_s(release, commands * (1 + REPEATS)).reshape(1 + REPEATS, 2, -1, 2)[1:]
            run_s, clean_s = np.diff(times_s).sum(axis=(2, 3)).T
            ratios = run_s / clean_s
            yield (
                f"CPU per epoch of a replay by `run`, over `clean`: {release.name}",
                f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
            )


async def burst(folder, args):
    """1,000 stations arrive at once."""
    p99_s = {}
    for name, options in [
        ("bare relay", {"relay": True}),
        *((r.name, {"release": r}) for r in args.releases),
    ]:
        async with rig(folder, 1000, topics=LEAN, **options) as (network, subject, _):
            network.at_once = True
            label = (name, 1000, "rtcm" if "relay" in options else LEAN)
            p99_s[name] = (await measure(network, subject, args.seconds, label)).p99_s
    for name, _ in args.releases:
        yield f"p99 at once, over the relay's: {name}", f"{p99_s[name] / p99_s['bare relay']:.1f}"


async def capacity(folder, args):
    """5,000 stations on one core."""
    async with rig(folder, 5000, topics=LEAN) as (network, subject, _):
        await catch_up(network)
        await measure(network, subject, args.seconds, ("phasemend", 5000, LEAN))
        yield "5,000 connections cut at once, until each station is back", await reconnect_all(network)


async def scrape(folder, args):
    """2,000 stations without and with scrapes, and their stop."""
    label, state = ("phasemend", 2000, LEAN), folder / "state"
    async with rig(folder, 2000, topics=LEAN, flags=["--state-dir", state]) as (network, subject, _):
        quiet = await measure(network, subject, args.seconds, label)
        scraped = await measure(network, subject, args.seconds, label, scraping=True)
        yield "p99 with scrapes, over that without", f"{scraped.p99_s / quiet.p99_s:.1f}"
        began_at = time.monotonic()
        subject.popen.terminate()
        await until(lambda: subject.popen.poll() is not None)
        size = sum(path.stat().st_size for path in state.iterdir())
        yield (
            "SIGTERM with 2,000 stations",
            f"{time.monotonic() - began_at:.1f} s, {size / 1e6:.0f} MB of state",
        )


async def outputs(folder, args):
    """What a station costs with each output. Its memory is the slope from 100 stations to 1,000."""
    server = await asyncio.get_running_loop().create_server(Upload, "127.0.0.1", 0, backlog=1000)
    target = f"ntrip://bench:bench@127.0.0.1:{server.sockets[0].getsockname()[1]}"
    lean = None
    for name, topics, flags in (
        (LEAN, LEAN, lambda _: []),
        ("all topics", None, lambda _: []),
        (f"{LEAN}, a push", LEAN, lambda _: ["--push", target]),
        (f"{LEAN}, the archive", LEAN, lambda count: ["--archive", folder / f"archive-{count}"]),
    ):
        async with rig(folder, 100, topics=topics, flags=flags(100)) as (network, subject, _):
            await asyncio.sleep(SETTLE_S)
            few_bytes = subject.rss_bytes()
        async with rig(folder, 1000, topics=topics, flags=flags(1000)) as (network, subject, _):
            many = await measure(network, subject, args.seconds, ("phasemend", 1000, name))
        lean = lean or many
        more = f", {many.cpu_s / lean.cpu_s:.2f} times the CPU" if many is not lean else ""
        yield f"Each added station: {name}", f"{(many.rss_bytes - few_bytes) / 900e3:.0f} kB{more}"
    server.close()


async def start(folder, args):
    yield "`--help`", f"{np.median([help_s() for _ in range(5)]):.2f} s"
    yield (
        "Start to first epoch, cache warm",
        f"{np.median([await first_epoch_s(folder) for _ in range(3)]):.2f} s",
    )


PARTS = {part.__name__: part for part in (start, replay, outputs, scrape, capacity, burst)}


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"only these of: {' '.join(PARTS)}")
    add("--against", default=releases.FIRST, metavar="REVISION", help="to run as well; '' for none")
    add("--seconds", type=float, default=15, help="of each measurement (default: 15)")
    add("--stations", type=int, help="one run of this size, instead of the standard set")
    add("--topics", help="for --stations (default: all)")
    add("--workers", type=int, default=1, help="for --stations")
    add("--soak", type=int, nargs="?", const=20, metavar="MINUTES", help="memory under faults")
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    compile_kernels()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.soak:
            await soak(folder, args.stations or 1000, args.soak)
            return
        heading(*COLUMNS)
        if args.stations:
            label = ("phasemend", args.stations, args.topics or "all topics")
            async with rig(folder, args.stations, topics=args.topics, workers=args.workers) as running:
                await catch_up(running[0])
                await measure(*running[:2], args.seconds, label)
            return
        args.releases = list(filter(None, [releases.PRESENT, args.against and releases.unpack(args.against)]))
        findings = [found for part in args.parts or PARTS async for found in PARTS[part](folder, args)]
        heading("Measure", "Result")
        for found in findings:
            row(*found)


if __name__ == "__main__":
    uvloop.run(main())
