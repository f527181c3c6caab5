"""`phasemend run` with and without the archive, over a period's end at which all the files close."""

import argparse
import asyncio
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import uvloop

from phasemend import Station
from phasemend.gnss.time import NS
from tests.benchmarks import live_rig
from tests.benchmarks.bench_live import LEAN
from tests.benchmarks.documents import heading, row
from tests.live.harness import compile_kernels

AFTER_S, GIVE_UP_S = 30, 300


def start_before_a_period_ends(lead_s):
    live_rig.STAGGER_EPOCHS = 1
    for stream in live_rig.recordings():
        station = Station()
        times = [max((e.time_ns for e in station.feed(data)), default=0) for data in stream]
        end = next(k for k, time_ns in enumerate(times) if k > lead_s and time_ns % (900 * NS) == 0 < time_ns)
        del stream[: end - lead_s]


async def measure(folder, count, lead_s, archive):
    """Returns the CPU time for an epoch. The packing of all that was journalled is included."""
    os.environ["PHASEMEND_DATE"] = "2018-07-15"
    flags = ("--archive", folder / "archive") * archive
    os.environ["PHASEMEND_ARCHIVE_NAVIGATION"] = "false"  # the period ends at midnight, as one in 96 does
    async with live_rig.rig(folder, count, topics=LEAN, flags=flags) as (network, subject, _):
        service = psutil.Process(subject.popen.pid)

        def cpu_s():
            family = (sum(child.cpu_times()[:4]) for child in service.children())
            return np.array([sum(service.cpu_times()[:2]), sum(family)])

        def ends_in_s():
            return subject.began_at + lead_s - time.perf_counter()

        await asyncio.sleep(10)
        network.latencies_s.clear()
        first_s, first_sent = cpu_s(), network.sent
        await asyncio.sleep(ends_in_s() - 2)
        middle_s, middle_sent = cpu_s(), network.sent
        before_s, appeared_s = list(network.latencies_s), []
        network.latencies_s.clear()
        while ends_in_s() > -AFTER_S or (len(appeared_s) < count * archive and ends_in_s() > -GIVE_UP_S):
            await asyncio.sleep(0.25)
            files = sum(1 for _ in folder.glob("archive/*.crx.gz"))
            appeared_s += [-ends_in_s()] * (files - len(appeared_s))
        last_s = cpu_s()
        service_us = (last_s - first_s)[0] / (network.sent - first_sent) * 1e6
        journal_us = (middle_s - first_s)[1] / (middle_sent - first_sent) * 1e6
        packing_us = ((last_s - middle_s)[1] * 1e6 - journal_us * (network.sent - middle_sent)) / middle_sent
        row(
            "on" if archive else "off",
            *(f"{us:.0f} µs" for us in (service_us, journal_us, packing_us)),
            *(f"{np.percentile(some, 99) * 1e3:.1f} ms" for some in (before_s, network.latencies_s)),
            f"{len(appeared_s)}, the last after {appeared_s[-1]:.0f} s" if appeared_s else "",
            f"{subject.rss_bytes() / 1e6:.0f} MB",
        )
        return service_us + journal_us + packing_us


async def compare(folder, count, lead_s, together):
    for name in ("off", "on"):
        (folder / name).mkdir()
    runs = [measure(folder / name, count, lead_s, name == "on") for name in ("off", "on")]
    return await asyncio.gather(*runs) if together else [await run for run in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=500)
    parser.add_argument("--lead", type=int, default=150, help="seconds before the period's end")
    parser.add_argument(
        "--together", action="store_true", help="run both at once, so that other work affects them alike"
    )
    args = parser.parse_args()
    compile_kernels()
    start_before_a_period_ends(args.lead)
    heading("Archive", "Service", "Journals", "Packing", "p99 before", "p99 at the end", "Files", "Memory")
    with tempfile.TemporaryDirectory() as folder:
        costs_us = uvloop.run(compare(Path(folder), args.stations, args.lead, args.together))
    print(f"\nCPU for an epoch with the archive, over that without: {costs_us[1] / costs_us[0]:.2f}")


if __name__ == "__main__":
    main()
