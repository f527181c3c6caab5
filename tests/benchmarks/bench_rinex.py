"""A day of 30 s multi-system RINEX: `phasemend clean` against georinex, which only reads.

    python -m tests.benchmarks.bench_rinex [--peer-hours N]

Both get the same plain file, and both are timed as whole processes, start-up included, in CPU seconds.
georinex needs many minutes for the day, so by default it reads one hour and its time is scaled up.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import hatanaka

from tests.shared import SHARED

FOLDER = SHARED / "data/rinex/esbc-30s"
OBSERVATIONS = FOLDER / "ESBC00DNK_R_20201770000_01D_30S_MO.crx.gz"
NAVIGATION = FOLDER / "ESBC00DNK_R_20201770000_01D_MN.rnx.gz"
EPOCHS_PER_HOUR = 120
REPEATS = 3
GEORINEX = "import sys, georinex; assert georinex.load(sys.argv[1]).time.size == int(sys.argv[2])"
# Linux hands a parent's peak memory on to its child, so a small process in between does the measuring.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def measure(*arguments):
    """CPU seconds and peak megabytes of a Python process."""
    command = [sys.executable, "-c", MEASURE, sys.executable, "-W", "ignore", *map(str, arguments)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    return tuple(map(float, subprocess.check_output(command, env=environment).split()))


def clean(source, target):
    command = ("-m", "phasemend", "clean", source, "-o", target, "--nav", NAVIGATION, "-q")
    return min(measure(*command) for _ in range(REPEATS))  # the first may have to compile


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-hours", type=int, choices=range(1, 25), default=1, metavar="N")
    hours = parser.parse_args().peer_hours
    if not OBSERVATIONS.exists():
        print(f"skipped: {OBSERVATIONS} is absent")
        return
    parts = hatanaka.decompress(OBSERVATIONS).split(b"\n>")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def first(hours):
            path = folder / f"{hours}.rnx"
            path.write_bytes(b"\n>".join(parts[: round(hours * EPOCHS_PER_HOUR) + 1]).rstrip(b"\n") + b"\n")
            return path

        plain = clean(first(24), folder / "out.rnx")
        tenth = clean(first(2.4), folder / "out.rnx")
        packed = clean(OBSERVATIONS, folder / "out.crx.gz")
        peer_s, peer_mb = measure("-c", GEORINEX, first(hours), hours * EPOCHS_PER_HOUR)
    start_s = measure("-c", "import georinex")[0]
    peer_s = start_s + (peer_s - start_s) * 24 / hours
    scaled = f", scaled up from {hours} h" * (hours < 24)
    print("| ESBC, 2,880 epochs of six systems | CPU (s) | Peak memory (MB) | Times faster than georinex |")
    print("|---|---|---|---|")
    print(f"| georinex, reading alone{scaled} | {peer_s:.0f} | {'' if scaled else round(peer_mb)} | |")
    for label, (cpu_s, megabytes) in (("plain", plain), ("`.crx.gz` in and out", packed)):
        print(f"| `clean --nav`, {label} | {cpu_s:.1f} | {megabytes:.0f} | {peer_s / cpu_s:.0f} |")
    print(f"| `clean --nav`, plain, a tenth of the epochs | {tenth[0]:.1f} | {tenth[1]:.0f} | |")


if __name__ == "__main__":
    main()
