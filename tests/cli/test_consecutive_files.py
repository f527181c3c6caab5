"""One `clean` for each file, as a cron job does it."""

import re
import subprocess
import sys
from itertools import pairwise

import hatanaka
import numpy as np
import pytest

from phasemend.cli import main
from phasemend.lab.simulator import faults
from tests.live.streams import decoded, simulated
from tests.rinex.samples import navigation_beside, read
from tests.shared import data, shared
from tests.test_end_to_end import with_slips

# GPS is repaired, and is then in a gap when the first file ends.
ACROSS_THE_JOIN = (faults.InjectedSlip(45, (5, 3, 2), ("G",), announced=True), faults.Gap(75, 8, ("G",)))
BELEM = "hard/belem-30s/BELE00BRA_R_20240100000_01D_30S_MO.crx.gz"


@pytest.fixture
def clean(tmp_path):
    """Gives the output of one call."""

    def clean(content, *options, suffix=".rtcm3"):
        (source := tmp_path / "in").write_bytes(content)
        output = tmp_path / f"out{suffix}"
        assert main(["clean", str(source), "-o", str(output), *map(str, options)]) == 0
        return output.read_bytes()

    return clean


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture(scope="module")
def hours(tmp_path_factory):
    """The first hours of a night of scintillation, and the navigation records of those hours."""
    (day,), nav = navigation_beside(BELEM), tmp_path_factory.mktemp("nav") / "nav.rnx"
    head, *records = re.split(rb"(?m)^(?=[A-Z]\d\d \d{4} )", hatanaka.decompress(day))
    nav.write_bytes(head + b"".join(record for record in records if record[4:17] <= b"2024 01 10 04"))
    head, *epochs = hatanaka.decompress(data(BELEM)).split(b"\n>")
    files = [b"\n>".join([head, *epochs[at : at + 120]]) + b"\n" for at in range(0, 360, 120)]
    return files, b"\n>".join([head, *epochs[:360]]) + b"\n", ("--nav", nav)


def phases(rinex):
    """[(time, satellite, signal, phase, lost lock)]"""
    columns = ["satellite", "signal", "phase_m", "lost_lock"]
    return [
        (epoch.time_ns, *row)
        for epoch in read(rinex)
        for row in epoch.observations[np.isfinite(epoch.observations["phase_m"])][columns].tolist()
    ]


def jumps_at_joins(outputs, inputs):
    """Signals whose correction changes from one file to the next without a flag."""
    last, jumps = {}, []
    for output, source in zip(outputs, inputs, strict=True):
        begun = set()
        for (time_ns, *key, phase_m, lost), raw in zip(phases(output), phases(source), strict=True):
            key, correction_m = tuple(key), raw[3] - phase_m
            before_ns, before_m = last.get(key, (0, 0.0))
            near = time_ns - before_ns < 330e9
            if key not in begun and near and not lost and abs(before_m) > 0.1 > abs(correction_m):
                jumps.append(key)
            begun.add(key)
            last[key] = time_ns, correction_m
    return jumps


@pytest.mark.parametrize("level", [4, 7])
def test_rtcm_files_join_without_a_jump_and_only_corrected_signals_are_flagged(clean, level):
    stream = simulated(100, ACROSS_THE_JOIN, level)
    parts = [clean(stream.bytes(0, 78)), clean(stream.bytes(78, 100))]
    assert not stream.read(b"".join(parts))[0]
    assert clean(stream.bytes()).startswith(parts[0][: len(stream.bytes(0, 74))])
    for number in (74, 77):
        cleaned, raw = decoded(parts[0])[number], decoded(stream.bytes())[number]
        assert (cleaned.observations["phase_m"] == raw.observations["phase_m"]).all()
        assert (cleaned.observations["lock_ms"] == 0).tolist() == [name[0] == "G" for name in raw.satellites]


def test_a_pipe_that_does_not_pause_ends_its_corrections_too(clean, tmp_path):
    content = simulated().bytes(0, 80)
    command = [sys.executable, "-m", "phasemend", "clean", "-", "-o", "-"]
    assert subprocess.run(command, input=content, capture_output=True, check=True).stdout == clean(content)


def test_rinex_files_join_without_a_jump(clean, hours, state):
    files, _, options = hours
    assert not jumps_at_joins([clean(file, *options, suffix=".rnx") for file in files], files)
    running_on = clean(files[0], *options, "--state", state, suffix=".rnx")
    assert jumps_at_joins([running_on, files[1]], files[:2]), "so the check can fail"


def test_with_state_rinex_files_get_the_phases_of_one_call(clean, hours, state, tmp_path):
    files, whole, options = hours
    parts = [phases(clean(file, *options, "--state", state, suffix=".rnx")) for file in files]
    together = clean(whole, *options, "--state", tmp_path / "other", suffix=".rnx")
    assert [row for part in parts for row in part] == phases(together) != phases(whole)


@pytest.mark.parametrize("name", ["scored/polarx5-msm7.rtcm3", "scored/no-ephemeris-msm5.rtcm3"])
def test_with_state_rtcm_files_cut_anywhere_get_the_bytes_of_one_call(clean, state, tmp_path, name):
    content = with_slips(name)[:900_000]
    cuts = (0, 200_001, 450_002, 700_003, len(content))
    parts = [clean(content[start:stop], "--state", state) for start, stop in pairwise(cuts)]
    assert b"".join(parts) == clean(content, "--state", tmp_path / "other") != content


def test_an_epoch_that_two_rinex_files_share_is_cleaned_once(clean, hours, state, capsys):
    (first, second, _), _, options = hours
    head, _, rest = second.partition(b"\n>")
    overlapping = head + b"\n>" + first.rpartition(b"\n>")[2] + b">" + rest
    clean(first, *options, "--state", state, suffix=".rnx")
    output = clean(overlapping, *options, "--state", state, suffix=".rnx")
    assert len(read(output)) == 120 and "the call before had cleaned" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        ("again", "after the input begins"),
        ("cut", "damaged"),
        ("foreign", "left as it is"),
        ("station", "another station"),
        ("gap", "before the input begins"),
    ],
)
def test_state_that_does_not_fit_is_ignored_and_every_arc_restarts(clean, state, capsys, trouble, reason):
    stream = simulated()
    first = clean(stream.bytes(0, 60), "--state", state)
    later, options = stream.bytes(60, 100), []
    if trouble == "again":
        clean(later, "--state", state)
    elif trouble in ("cut", "foreign"):
        state.write_bytes(state.read_bytes()[:-50] if trouble == "cut" else b"my notes")
    elif trouble == "station":
        clean(simulated(position_m=(4e6, 1e6, 4.85e6)).bytes(0, 60), "--state", state)
    else:
        later, options = stream.bytes(90, 100), ["--set", "max_gap_s=20"]
    capsys.readouterr()
    second = clean(later, "--state", state, *options)
    assert reason in capsys.readouterr().err
    assert not stream.read(first + second)[0] and not decoded(second)[0].observations["lock_ms"].any()
    assert (state.read_bytes() == b"my notes") == (trouble == "foreign")


def test_rinex_state_that_does_not_fit_flags_each_first_phase(clean, hours, state, capsys):
    files, _, options = hours
    clean(files[0], *options, "--state", state, suffix=".rnx")
    first = read(clean(files[2], *options, "--state", state, suffix=".rnx"))[0].observations
    assert first["lost_lock"][np.isfinite(first["phase_m"])].all()
    assert "3,630 s before the input begins" in capsys.readouterr().err


def test_a_call_that_fails_leaves_the_state_as_it_was(clean, state, tmp_path):
    clean(simulated().bytes(0, 60), "--state", state)
    before = state.read_bytes()
    (tmp_path / "junk").write_bytes(b"junk" * 100)
    assert main(["clean", str(tmp_path / "junk"), "-o", str(tmp_path / "out"), "--state", str(state)]) == 1
    assert state.read_bytes() == before


@pytest.mark.parametrize(
    "name",
    [
        "cases/streams/two-stations.rtcm3",
        "data/odd/sbas-tag-days-off.rtcm3",
        "data/odd/legacy-only.rtcm3",
        "data/odd/moving-cold-start.rtcm3",
    ],
)
def test_odd_streams_carry_on_too(clean, state, tmp_path, capsys, name):
    content = shared(name).read_bytes()[:400_000]
    third = len(content) // 3
    cuts = (0, third, 2 * third, len(content))
    if "legacy" in name:  # it has no state to keep a cut frame in
        cuts = (0, len(content))
    parts = [clean(content[start:stop], "--state", state) for start, stop in pairwise(cuts)]
    assert "is ignored" not in capsys.readouterr().err
    assert b"".join(parts) == clean(content, "--state", tmp_path / "other")
    assert "legacy" not in name or parts == [clean(content)]
