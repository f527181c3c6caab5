"""What kernels for a generic CPU cost, as the image has them, and what monitoring adds.

    python -m tests.benchmarks.bench_image

Two processes take turns at cleaning the same recording, and each keeps its best CPU time per epoch.
The first run compiles the kernels once more, for the generic CPU.
"""

import hashlib
import os
import subprocess
import sys
import time
from types import SimpleNamespace

from phasemend import Station
from phasemend.live.monitor.watch import FleetWatch
from tests.shared import SCORED, SHARED

TURNS = 15


def watching_s(epochs):
    """The time that a `Watch` takes for these, when each comes fresh from its `Station`, as in `run`."""
    watch = FleetWatch().watch(SimpleNamespace(holding_back=True, announce=lambda event: None))
    station, spent_s = Station(), 0
    for epoch in (epoch for recorded in epochs for epoch in station.feed(recorded.rtcm) if epoch.time_ns):
        began = time.perf_counter()
        watch.arrived(epoch, began)
        watch.delivered(epoch, began)
        spent_s += time.perf_counter() - began
    return spent_s


def serve():
    """For each path on standard input: µs per epoch to clean and to watch, and a hash of the output."""
    for line in sys.stdin:
        data = (SHARED / "data" / line.strip()).read_bytes()
        station = Station()
        began = time.process_time()
        epochs = station.feed(data) + station.finish()
        costs = (time.process_time() - began, watching_s(epochs))
        digest = hashlib.sha256(b"".join(epoch.rtcm for epoch in epochs)).hexdigest()
        print(*(1e6 * cost / len(epochs) for cost in costs), digest, flush=True)


def start(**variables):
    command = [sys.executable, "-c", f"from {__spec__.name} import serve; serve()"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def ask(process, recording):
    print(recording, file=process.stdin, flush=True)
    clean_us, record_us, digest = process.stdout.readline().split()
    return float(clean_us), float(record_us), digest


def main():
    if not (SHARED / "data/scored").exists():
        sys.exit("../shared/data/scored is absent")
    print("| Recording | This CPU, µs | Generic, µs | Ratio | Same output | Monitoring, µs |")
    print("|---|---|---|---|---|---|")
    with start() as native, start(NUMBA_CPU_NAME="generic") as generic:
        for recording in SCORED:
            turns = [(ask(native, recording), ask(generic, recording)) for _ in range(TURNS)]
            (native_us, record_us, one), (generic_us, _, other) = (
                map(min, zip(*results, strict=True)) for results in zip(*turns, strict=True)
            )
            print(
                f"| {recording} | {native_us:.0f} | {generic_us:.0f} | {generic_us / native_us:.2f} "
                f"| {'yes' if one == other else 'NO'} | {record_us:.1f} |"
            )


if __name__ == "__main__":
    main()
