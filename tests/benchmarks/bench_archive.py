"""`phasemend run` with and without the archive, over the midnight at which all its files close.

The journals already hold the earlier part of the period, so whole 15-minute files are packed.
That takes 6 MB of the temporary folder for each station.
"""

import argparse
import asyncio
import os
import tempfile
import time
from datetime import date
from pathlib import Path

import numpy as np
import psutil
import uvloop

from phasemend import Station
from phasemend.gnss.time import DAY_S, NS
from phasemend.live.sinks.archive.folders import open_folder, station_folder
from phasemend.live.sinks.archive.journal import EntryKind, next_journal, packed
from phasemend.live.sinks.archive.names import OBSERVATIONS, Period
from phasemend.rinex.rows import RowEncoder
from tests.benchmarks import live_rig
from tests.benchmarks.bench_live import LEAN
from tests.benchmarks.documents import heading, row
from tests.live.harness import compile_kernels

DATE = date(2018, 7, 15)
PERIOD_S, LEAD_S = 900, 60  # the run begins `LEAD_S` before the period ends
SETTLE_S, AFTER_S, GIVE_UP_S = 20, 30, 600


def start_before_midnight():
    """Returns, for each recording, a journal of the period until then, and the period."""
    live_rig.STAGGER_EPOCHS, earlier = 1, []
    for stream in live_rig.recordings():
        station, encode = Station(date=DATE), RowEncoder()
        epochs = [max(station.feed(data), key=lambda e: e.time_ns, default=None) for data in stream]
        end = next(k for k, epoch in enumerate(epochs) if epoch and epoch.time_ns % (DAY_S * NS) == 0)
        period = Period.holding(epochs[end].time_ns - NS, "15m", OBSERVATIONS)
        rows = [encode(epoch.observations) for epoch in filter(None, epochs)][: PERIOD_S - LEAD_S]
        entries = ((EntryKind.EPOCH, period.start_ns + k * NS, data) for k, data in enumerate(rows))
        earlier.append((b"".join(packed(entries)), period))
        del stream[: end - LEAD_S]
    return earlier


def leave_journals(root, count, earlier):
    """As a run that has just ended would."""
    for number in range(count):
        data, period = earlier[number % len(earlier)]
        folder = open_folder(station_folder(root, f"S{number:04}", "XXX"), period)
        folder.mkdir()
        next_journal(folder).write_bytes(data)
    os.sync()


async def measure(folder, count, archive):
    """Returns the CPU time for an epoch, in all processes."""
    flags = ("--archive", folder / "archive") * archive
    async with live_rig.rig(folder, count, topics=LEAN, flags=flags) as (network, subject, _):
        service = psutil.Process(subject.popen.pid)

        def cpu_us():
            family = (sum(child.cpu_times()[:4]) for child in service.children())
            return np.array([sum(service.cpu_times()[:2]), sum(family)]) * 1e6

        def ends_in_s():
            return subject.began_at + LEAD_S - time.perf_counter()

        def files():
            return sum(1 for _ in folder.glob("archive/*.crx.gz"))

        await asyncio.sleep(SETTLE_S)
        assert ends_in_s() > 10, "the service started too slowly"
        network.latencies_s.clear()
        first_us, first_sent = cpu_us(), network.sent
        await asyncio.sleep(ends_in_s() - 2)
        middle_us, middle_sent, before_s = cpu_us(), network.sent, list(network.latencies_s)
        network.latencies_s.clear()
        while files() < count * archive:
            assert ends_in_s() > -GIVE_UP_S, subject.log.read_text()
            await asyncio.sleep(1)
        packed_s = -ends_in_s()
        await asyncio.sleep(max(AFTER_S - packed_s, 5))  # the journals are removed after the files appear
        last_us = cpu_us()
        assert "missing from the archive" not in subject.log.read_text(), "the machine is too busy"
        service_us, journal_us = steady_us = (middle_us - first_us) / (middle_sent - first_sent)
        # All that the period's end adds, in either process, is shared among the period's epochs.
        packing_us = sum(last_us - middle_us - steady_us * (network.sent - middle_sent))
        packing_us /= count * (PERIOD_S - LEAD_S) + middle_sent
        row(
            "on" if archive else "off",
            *(f"{us:.0f} µs" for us in (service_us, journal_us, packing_us)),
            *(f"{np.percentile(some, 99) * 1e3:.1f} ms" for some in (before_s, network.latencies_s)),
            f"{packed_s:.0f} s" if archive else "",
            f"{subject.rss_bytes() / 1e6:.0f} MB",
        )
        return service_us + journal_us + packing_us


async def compare(folder, count, together):
    for name in ("off", "on"):
        (folder / name).mkdir()
    leave_journals(folder / "on" / "archive", count, start_before_midnight())
    runs = [measure(folder / name, count, name == "on") for name in ("off", "on")]
    return await asyncio.gather(*runs) if together else [await run for run in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=1000)
    parser.add_argument(
        "--together", action="store_true", help="run both at once, so that other work affects them alike"
    )
    args = parser.parse_args()
    compile_kernels()
    os.environ["PHASEMEND_DATE"] = DATE.isoformat()
    heading(
        "Archive", "Service", "Journals", "Packing", "p99 before", "p99 at the end", "Packed in", "Memory"
    )
    with tempfile.TemporaryDirectory() as folder:
        costs_us = uvloop.run(compare(Path(folder), args.stations, args.together))
    print(f"\nCPU for an epoch with the archive, over that without: {costs_us[1] / costs_us[0]:.2f}")


if __name__ == "__main__":
    main()
