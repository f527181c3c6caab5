"""The first start with an empty cache, beside the first release's, and then that of a second installation.

    python -m tests.benchmarks.bench_compile [clean] [run]

`clean` is timed until it ends, and `run` until /readyz says yes. Elapsed times need two idle cores;
on a busy machine, the ratio of the busiest process's CPU time stands in for theirs.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import psutil

from phasemend.lab.simulator import Scenario, record
from tests.benchmarks.releases import FIRST, PRESENT, unpack
from tests.live.harness import Mosquitto, free_port

PHASEMEND = [sys.executable, "-m", "phasemend"]


def clean(recording, environment):
    command = [*PHASEMEND, "clean", recording, "-o", recording.with_name("out.rtcm3"), "-q"]
    subprocess.run(command, env=environment, check=True)
    return time.monotonic()


def run(recording, environment):
    address, opener = f"127.0.0.1:{free_port()}", urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        command = [*PHASEMEND, "run", recording, "--mqtt", broker.url, "--http", address, "--workers", "1"]
        with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
            try:
                while process.poll() is None:
                    with suppress(OSError), opener.open(f"http://{address}/readyz"):
                        return time.monotonic()
                    time.sleep(0.2)
            finally:
                process.terminate()
    sys.exit(f"`run` ended with {process.returncode}")


def first_start(command, recording, release, cache):
    """A new installation's elapsed seconds, and the CPU seconds of each of its processes."""
    cpu_s = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        shutil.copytree(release.folder / "service", folder, dirs_exist_ok=True, copy_function=shutil.copy)
        environment = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": str(cache)}
        began, ended = time.monotonic(), pool.submit(command, recording, environment)
        while not wait([ended], 0.2).done:  # sampled, because a helper can outlive its parent
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    cpu_s[process.pid] = sum(process.cpu_times()[:2])
        return ended.result() - began, list(cpu_s.values())


def main():
    first = unpack(FIRST) or sys.exit(1)
    print(
        f"| Start of | {FIRST}, s | Now, s | Ratio | Of CPU | Of the busiest process | Installed again, s |"
    )
    print("|---" * 7 + "|")
    for command in (clean, run):
        if sys.argv[1:] and command.__name__ not in sys.argv[1:]:
            continue
        with tempfile.TemporaryDirectory() as folder:
            recording, cache = Path(folder, "one.rtcm3"), Path(folder, "cache")
            recording.write_bytes(record(Scenario(duration_s=30)))
            (then_s, then_cpu_s), (now_s, cpu_s), (again_s, _) = (
                first_start(command, recording, release, cache) for release in (first, PRESENT, PRESENT)
            )
        ratios = (now_s / then_s, sum(cpu_s) / sum(then_cpu_s), max(cpu_s) / max(then_cpu_s))
        cells = (f"{then_s:.0f}", f"{now_s:.0f}", *(f"{ratio:.2f}" for ratio in ratios), f"{again_s:.1f}")
        print(f"| `{command.__name__}`", *cells, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    main()
