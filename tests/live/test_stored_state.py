"""State that a released version saved must open in every later one. Never regenerate `stored/`; add to it.

Each `format-*` folder has a simulated station's state, saved after a slip of (5, 3) was repaired on G30
and its lock restarted, and the stream's next epochs, in which G30 slips again by (1, 1). From
version 3 on, it also has the clients of the caster port, and the state of `clean --state`.
"""

import math
import shutil
from pathlib import Path

import pytest

from phasemend import Station
from phasemend.cli import main
from phasemend.gnss.signals import C
from phasemend.live.process.sharding import Shard
from phasemend.live.sinks.caster.readers import AbsentClients
from phasemend.live.sinks.continuity import Arcs, Reader
from phasemend.live.state.file import StateFile
from phasemend.live.state.readers import restore_readers
from tests.live.streams import decoded

STORED = Path(__file__).parent / "stored"
FOLDERS = sorted(STORED.glob("format-*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda f: f.name)
def test_corrections_lock_times_and_learned_noise_carry_on(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    station = Station(fresh_locks=True)
    station.restore_state(StateFile(tmp_path, Shard(0, 1), Shard(0, 1), math.inf).take("SIM"))
    epochs = station.feed((folder / "next.rtcm3").read_bytes())
    for epoch, cycles in ((epochs[0], [5, 3]), (epochs[-1], [6, 4])):
        rows = epoch.observations
        assert rows["correction_cycles"][[name == "G30" for name in epoch.satellites]].tolist() == cycles
        assert (rows["lock_ms"] > 50_000).all()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda f: f.name)
def test_a_reader_that_had_everything_gets_no_flag(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    station, state = Station(fresh_locks=True), StateFile(tmp_path, Shard(), Shard(), math.inf).take("SIM")
    station.restore_state(state)
    readers, new_reader = restore_readers(state)
    arcs = Arcs().followed_by(station.feed((folder / "next.rtcm3").read_bytes())[0], station)
    assert Reader().missed(arcs) and not (readers.get("mqtt phasemend/SIM/rtcm") or new_reader()).missed(arcs)
    for path in tmp_path.glob("*.clients"):
        (absent := AbsentClients()).restore(path)
        assert not absent.take(("SIM", "192.0.2.1", "anonymous", "NTRIP rover"), -math.inf).missed(arcs)


@pytest.mark.parametrize("state", sorted(STORED.glob("*/clean-*.npz")), ids=lambda f: f.name)
def test_the_state_of_clean_carries_on(state, tmp_path):
    source, output = state.with_name("next.rtcm3"), tmp_path / "out"
    assert main(["clean", str(source), "-o", str(output), "--state", shutil.copy(state, str(tmp_path))]) == 0
    raw, cleaned = (decoded(path.read_bytes())[-1] for path in (source, output))
    removed_m = raw.observations["phase_m"] - cleaned.observations["phase_m"]
    cycles = (removed_m * raw.observations["frequency_hz"] / C).round()
    assert cycles[[name == "G30" for name in raw.satellites]].tolist() == [6, 4]
