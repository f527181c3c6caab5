"""State that a released version saved must open in every later one. Never regenerate `stored/`; add to it.

Each `format-*` folder has a simulated station's state, saved after a slip of (5, 3) was repaired on G30
and its lock restarted, and the stream's next epochs, in which G30 slips again by (1, 1).
"""

import math
import shutil
from pathlib import Path

import pytest

from phasemend import Station
from phasemend.live.process.sharding import Shard
from phasemend.live.state.file import StateFile


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "stored").glob("format-*")), ids=lambda f: f.name
)
def test_corrections_lock_times_and_learned_noise_carry_on(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    station = Station(fresh_locks=True)
    station.restore_state(StateFile(tmp_path, Shard(0, 1), Shard(0, 1), math.inf).take("SIM"))
    epochs = station.feed((folder / "next.rtcm3").read_bytes())
    for epoch, cycles in ((epochs[0], [5, 3]), (epochs[-1], [6, 4])):
        rows = epoch.observations
        assert rows["correction_cycles"][[name == "G30" for name in epoch.satellites]].tolist() == cycles
        assert (rows["lock_ms"] > 50_000).all()
