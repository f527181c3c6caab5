"""What each use of Numba's internals in `jit/linking.py` saves: the CPU time of a compile without it.

    python -m tests.benchmarks.bench_linking [PROFILE]

Each row is a new process with an empty cache, which compiles one profile's engine (`default` unless given).
All run at once on one core, so that they meet the same load. That takes about 3 GB of memory.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from phasemend import jit
from phasemend.jit import linking

WITHOUT = {
    "nothing": lambda: None,
    "all of it (plain Numba)": lambda: setattr(jit, "_HOOKED", False),
    "one version for all constants": lambda: delattr(linking._Callee, "get_call_template"),
    "pausing the garbage collector": lambda: setattr(linking, "_no_collections", contextlib.nullcontext),
}


def compile_without(part, profile):
    WITHOUT[part]()  # before any kernel is defined
    from phasemend.engine import Engine
    from phasemend.gnss.ephemeris import Ephemerides
    from phasemend.gnss.epoch import Epoch, blank_observations
    from phasemend.settings import Settings

    began = time.process_time()
    Engine(Settings.from_mapping({"profile": profile}), Ephemerides()).process(
        Epoch(0, blank_observations(1))
    )
    print(time.process_time() - began)


def measure(profile, part):
    code = f"from {__spec__.name} import compile_without; compile_without({part!r}, {profile!r})"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def main(profile="default"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with ThreadPoolExecutor(len(WITHOUT)) as pool:
        cpu_s = list(pool.map(partial(measure, profile), WITHOUT))
    print("| Without | CPU, s | Ratio |\n|---|--:|--:|")
    for part, seconds in zip(WITHOUT, cpu_s, strict=True):
        print(f"| {part} | {seconds:.1f} | {seconds / cpu_s[0]:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
