"""After the warm-up, nothing on an epoch's path may wait for the compiler or its cache."""

import subprocess
import sys

from tests.live.harness import compile_kernels
from tests.shared import ROOT, data

SCRIPT = """
import asyncio, gc, sys
from numba.core.dispatcher import Dispatcher
from phasemend.live import kernels
from tests.live.harness import service

def loaded():
    return {(k.__name__, s) for k in gc.get_objects() if isinstance(k, Dispatcher) for s in k.signatures}

async def main():
    options = {"replay_speed": 0, "smoothing": "divergence-free"}
    async with service(sys.argv[1], sys.argv[2:], defaults=options) as running:
        await running.finished()

kernels.warm_up(["default"])
before = loaded()
asyncio.run(main())
gc.unfreeze()
print(len(before) > 5, sorted(name for name, _ in loaded() - before))
"""


def test_real_streams_need_no_further_kernel(mosquitto):
    compile_kernels()
    names = ("draft-beidou-time-2012", "legacy-and-msm", "station-changes", "chunk-markers-left-in")
    command = [sys.executable, "-c", SCRIPT, mosquitto.url, *(data(f"odd/{name}.rtcm3") for name in names)]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout == "True []\n"
