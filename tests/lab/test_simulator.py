import io
import math
import subprocess
from datetime import datetime
from itertools import islice

import numpy as np
import pytest
from pyrtcm import RTCMReader

from phasemend.gnss.orbits import age_s, max_age_s, sight
from phasemend.gnss.signals import METRES_PER_MS, SATELLITE_NAMES, C
from phasemend.gnss.time import NS, WEEK_NS, from_calendar
from phasemend.lab.simulator import Encoder, Scenario, faults, record, simulate
from phasemend.lab.simulator.encoder import ephemeris_frame
from phasemend.lab.simulator.sky import Sky, look
from phasemend.rtcm.messages import parse
from tests.shared import tool

WEEK_TURN_NS = from_calendar(datetime(2025, 6, 8))
LETTERS = {"107": "G", "108": "R", "109": "E", "112": "C"}


def keys(epoch):
    return list(zip(epoch.satellites, epoch.signals, strict=True))


def test_a_seed_fixes_the_bytes():
    first, again, other = (record(Scenario(seed=seed, duration_s=3)) for seed in (1, 1, 2))
    assert first == again != other


def test_it_can_run_for_ever():
    times = [s.epoch.time_ns for s in islice(simulate(Scenario(duration_s=math.inf, interval_s=30)), 50)]
    assert set(np.diff(times)) == {30 * NS}


def test_true_orbits_run_on_across_blocks_and_weeks():
    start_s = WEEK_TURN_NS // NS - 1200
    sky, position_m = Sky(0, start_s, "GREC", 0.5), Scenario().position_m
    for block_s in range(start_s + 600, start_s + 3000, 600):
        time_s = np.array([float(block_s % 604_800)])
        before = look(sky.truth, time_s, position_m)[0]
        sky.advance(block_s)
        assert np.abs(look(sky.truth, time_s, position_m)[0] - before).max() < 1e-4
        error_m = look(sky.broadcast, time_s, position_m)[0] - before
        assert 0.3 < error_m.std() < 2
        assert all(abs(age_s(r, time_s[0])) <= max_age_s(r["satellite"]) for r in sky.broadcast)


def test_stations_under_one_sky_get_the_same_ephemerides():
    here, there = (next(simulate(Scenario(seed=seed, sky_seed=9))) for seed in (1, 2))
    assert list(map(ephemeris_frame, here.ephemerides)) == list(map(ephemeris_frame, there.ephemerides))


def test_the_truth_explains_every_step_and_restart():
    trouble = (faults.SilentSlips(), faults.Relocks(70, 10), faults.Gap(290, 20), faults.Flicker())
    last, silent, relocks = {}, 0, 0
    for sample in simulate(Scenario(duration_s=400, systems="GR", faults=trouble)):
        rows, time_ms = sample.epoch.observations, sample.epoch.time_ns // 10**6
        ambiguity = (rows["phase_m"] - sample.true_phase_m) * rows["frequency_hz"] / C
        for key, cycles, slip, lock_ms, lost in zip(
            keys(sample.epoch), ambiguity, sample.slip_cycles, rows["lock_ms"], rows["lost_lock"], strict=True
        ):
            if key in last:
                assert abs(cycles - last[key][0] - slip) < 1e-5
                assert lock_ms == (0 if lost else last[key][1] + 1000)
                assert lost or time_ms - last[key][2] == 1000
                silent, relocks = silent + (slip != 0 and not lost), relocks + lost
            last[key] = cycles, lock_ms, time_ms
    assert min(silent, relocks) > 100


def test_a_fault_leaves_the_noise_as_it_was():
    plain, slipped = (
        list(simulate(Scenario(duration_s=5, faults=f)))[-1]
        for f in [(), (faults.InjectedSlip(4, (9, 7), ("G",)),)]
    )
    rows = slipped.epoch.observations
    cycles = (rows["phase_m"] - plain.epoch.observations["phase_m"]) * rows["frequency_hz"] / C
    expected = [{"G1C": 9, "G2W": 7}.get(satellite[0] + signal, 0) for satellite, signal in keys(plain.epoch)]
    assert cycles == pytest.approx(expected, abs=1e-5)
    assert slipped.slip_cycles.tolist() == expected


@pytest.mark.parametrize("level", [4, 5, 6, 7])
def test_pyrtcm_reads_back_the_observations(level):
    scenario = Scenario(duration_s=1, mask_deg=-40)  # so many satellites that messages must be split
    sample = next(simulate(scenario))
    rows = dict(zip(keys(sample.epoch), sample.epoch.observations, strict=True))
    raw = Encoder(scenario.position_m, level, 77).encode(sample)
    messages = [vars(message) for _, message in RTCMReader(io.BytesIO(raw), quitonerror=2)]
    msm = [m for m in messages if "DF393" in m]
    assert len(msm) > 4
    assert [m["DF393"] for m in msm] == [1] * (len(msm) - 1) + [0]
    assert [messages[0][f"DF02{i}"] for i in (5, 6, 7)] == pytest.approx(scenario.position_m, abs=1e-4)
    code, phase = ("DF405", "DF406") if level >= 6 else ("DF400", "DF401")
    for m in msm:
        assert (m["DF003"], m["DF002"] % 10) == (77, level)
        places = {m[f"PRN_{i + 1:02}"]: f"{i + 1:02}" for i in range(m["NSat"])}
        for cell in (f"{i + 1:02}" for i in range(m["NCell"])):
            prn = m[f"CELLPRN_{cell}"]
            row = rows.pop((f"{LETTERS[str(m['DF002'])[:3]]}{int(prn):02}", m[f"CELLSIG_{cell}"]))
            rough_ms = m[f"DF397_{places[prn]}"] + m[f"DF398_{places[prn]}"]
            assert abs((rough_ms + m[f"{code}_{cell}"]) * METRES_PER_MS - row["code_m"]) < 0.01
            assert abs((rough_ms + m[f"{phase}_{cell}"]) * METRES_PER_MS - row["phase_m"]) < 3e-4
            if level % 2:
                assert abs(m[f"DF399_{places[prn]}"] + m[f"DF404_{cell}"] - row["rate_m_s"]) < 1e-4
    assert not rows


def test_ephemerides_survive_their_messages():
    scenario = Scenario(start_ns=WEEK_TURN_NS - 60 * NS)
    ephemerides = next(simulate(scenario)).ephemerides
    assert {SATELLITE_NAMES[e["satellite"]][0] for e in ephemerides} == set("GREC")
    for sent in ephemerides:
        got, time_s = parse(ephemeris_frame(sent)).record, scenario.start_ns % WEEK_NS / NS
        assert (got["satellite"], got["channel"], got["healthy"]) == (
            sent["satellite"],
            sent["channel"],
            True,
        )
        assert (
            abs(sight(got, time_s, *scenario.position_m)[0] - sight(sent, time_s, *scenario.position_m)[0])
            < 1
        )


@pytest.mark.parametrize("systems", ["G", "R", "E", "C"])
def test_rtklib_finds_the_station(systems, tmp_path):
    scenario = Scenario(duration_s=20, systems=systems)
    (tmp_path / "a.rtcm3").write_bytes(record(scenario))
    convert = [tool("convbin"), "-r", "rtcm3", "-tr", "2025/06/04", "09:55:00", "-v", "3.04", "a.rtcm3"]
    subprocess.run(convert, cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "conf").write_text("pos1-ionoopt=brdc\npos1-tropopt=saas\npos1-navsys=45\n")
    solve = [tool("rnx2rtkp"), "-k", "conf", "-p", "0", "-m", "5", "-e", "a.obs", "a.nav"]
    lines = subprocess.run(
        solve, cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout.splitlines()
    positions = np.array([line.split()[2:5] for line in lines if line[0] != "%"], float)
    assert len(positions) >= 15
    assert math.dist(positions.mean(axis=0), scenario.position_m) < 15
