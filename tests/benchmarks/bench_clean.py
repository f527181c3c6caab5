"""CPU time per epoch of `clean` and of the decoder, beside RTKLIB and pyrtcm on the same recordings."""

import resource
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pyrtklib5 as rtklib
from pyrtcm import RTCMMessage

from phasemend import Station
from phasemend.cli import main
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.reports.table import Table
from phasemend.rtcm import Stream, messages
from tests.benchmarks.documents import publish
from tests.rtcm.frames import number_of, split
from tests.shared import SCORED, data, tool

REPEATS = 5
FOLDER = tempfile.TemporaryDirectory()
OUT = Path(FOLDER.name, "out")


def cpu_s(work, repeats=REPEATS):
    """The least of several runs, children included. No run profits from the ephemerides parsed by another."""

    def now():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    times = []
    for _ in range(repeats):
        messages._parse_ephemeris.cache_clear()
        start = now()
        work()
        times.append(now() - start)
    return min(times)


def clean(path):
    assert main(["clean", str(path), "-o", str(OUT), "-q"]) == 0


def convbin(path):
    words = [
        tool("convbin"),
        "-r",
        "rtcm3",
        "-tr",
        "2018/07/15",
        "00:00:00",
        "-v",
        "3.04",
        "-od",
        "-os",
        "-f",
        "5",
    ]
    subprocess.run([*words, "-o", OUT, path], check=True, capture_output=True)


def rtklib_decode(path):
    state, file = rtklib.rtcm_t(), rtklib.FileWrapper(str(path), "rb")
    rtklib.init_rtcm(state)
    start, epochs = time.process_time(), 0
    while (status := rtklib.input_rtcm3f(state, file)) != -2:
        epochs += status == 1
    assert epochs > 1000
    return time.process_time() - start


def per_epoch():
    rows, only_msm = [], Path(FOLDER.name, "msm")
    for path in map(data, SCORED):
        frames = split(path.read_bytes())
        observations = b"".join(one for one in frames if 1070 < number_of(one) < 1140)
        only_msm.write_bytes(observations)
        signals = [len(epoch.observations) for epoch in Stream(Ephemerides()).feed(observations)]
        seconds = (
            cpu_s(lambda path=path: clean(path)),
            cpu_s(lambda path=path: convbin(path))
            - cpu_s(lambda: subprocess.run([tool("convbin"), "-h"], capture_output=True, check=False)),
            cpu_s(lambda frames=frames: [RTCMMessage(payload=one[3:-3]) and None for one in frames], 1),
            cpu_s(lambda observations=observations: sum(1 for _ in Stream(Ephemerides()).feed(observations))),
            min(rtklib_decode(only_msm) for _ in range(REPEATS)),
        )
        ours, converting, parsing, decoding, in_c = (1e6 * s / len(signals) for s in seconds)
        cells = [f"{np.mean(signals):.0f}", f"{ours:.0f}", f"{converting:.0f}", f"{ours / converting:.2f}"]
        cells += [f"{parsing:,.0f}", f"{parsing / ours:.0f}"]
        rows.append((path.stem, *cells, f"{decoding:.1f}", f"{in_c:.1f}", f"{decoding / in_c:.2f}"))
    head = ("recording", "signals", "`clean` µs", "`convbin` µs", "ratio", "pyrtcm µs", "times faster")
    return Table("", (*head, "decoding µs", "RTKLIB µs", "ratio"), rows)


def worst_case():
    """The same epoch of a simulated station, quiet and with every satellite in trouble."""
    at = 100
    cases = {
        "quiet": (),
        "every satellite slips silently": (faults.InjectedSlip(at, (1, 1, 1)),),
        "every satellite relocks after a blackout": (
            faults.Gap(at - 10, 10),
            faults.InjectedSlip(at, (5, -7, 30), announced=True),
        ),
        "every phase jumps by a fraction": (faults.InjectedSlip(at, (0.3, 0.55, 0.8)),),
    }
    rows, quiet_us = [], None
    for name, troubles in cases.items():
        stream = record(Scenario(duration_s=at + 0.5, faults=troubles))
        last = len(Station().feed(stream)[-1].rtcm)
        times = []
        for _ in range(30):
            station = Station()
            station.feed(stream[:-last])
            start = time.process_time()
            (epoch,) = station.feed(stream[-last:])
            times.append(time.process_time() - start)
        quiet_us = quiet_us or 1e6 * min(times)
        rows.append(
            (name, str(len(epoch.events)), f"{1e6 * min(times):.0f}", f"{1e6 * min(times) / quiet_us:.1f}")
        )
    return Table("", ("epoch", "events", "µs", "times the quiet one"), rows)


def length():
    rows, path = [], Path(FOLDER.name, "long")
    for epochs in (1000, 10_000):
        path.write_bytes(record(Scenario(duration_s=epochs, faults=(faults.SilentSlips(300),))))
        seconds = cpu_s(lambda: clean(path), 3)
        tracemalloc.start()
        clean(path)
        rows.append(
            (
                f"{epochs:,}",
                f"{1e6 * seconds / epochs:.0f}",
                f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}",
            )
        )
        tracemalloc.stop()
    return Table("", ("epochs", "µs per epoch", "peak MB allocated"), rows)


if __name__ == "__main__":
    publish(__doc__, {("evidence.md", make.__name__): make for make in (per_epoch, worst_case, length)})
