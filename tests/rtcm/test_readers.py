"""The output, judged by the rules of the programs that read it."""

import subprocess
from collections import Counter

import numpy as np
import pytest

from phasemend import Settings, Slip, Station
from phasemend.gnss.epoch import FLAGGED, REPAIRED
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.rtcm.lock import lock_indicator
from phasemend.rtcm.msm import MASK_POSITION_OF
from tests.rtcm.frames import TOW, Cell, gps_legacy, msm, new_stream, parsed, relay
from tests.rtcm.readers import Readers, cells_of
from tests.shared import data, tool

NO_PHASE = -(2**21)
L1, L2 = ("G01", 2), ("G01", 10)
ALL = {"convbin", "rtklib_ppp", "ginan", "bnc"}


def keys_of(epoch):
    rows = epoch.observations
    ids = MASK_POSITION_OF[rows["satellite"] // PER_SYSTEM, rows["signal"]] + 1
    return list(zip(epoch.satellites, ids.tolist(), strict=True))


def play(seconds, script=None, **options):
    """`seconds` maps a time to its cells, and `script` a time to {signal: cycles repaired, or None}."""

    def engine(epoch):
        acts = (script or {}).get((epoch.time_ns // 10**6 - TOW) % 604_800_000 // 1000, {})
        for key, row in zip(keys_of(epoch), epoch.observations, strict=True):
            if key in acts:
                row["outcome"] = FLAGGED if acts[key] is None else REPAIRED
                row["slip_cycles"], row["lost_lock"] = acts[key] or 0, acts[key] is None

    stream = b"".join(msm(1074, TOW + 1000 * second, cells) for second, cells in seconds.items())
    return relay(new_stream(**options), stream, engine)


def who_sees(epochs, key):
    """For each epoch, the readers that see a slip of this signal; None if it has no phase."""
    readers = Readers()
    read = [readers.read(epoch.rtcm) for epoch in epochs]
    return [{name for name in seen if key in seen[name]} if key in phases else None for phases, seen in read]


def both(lock=15, second=None):
    return [Cell(lock=lock), second or Cell(signal=10, lock=lock)]


@pytest.mark.parametrize("script", [{}, {10: {L1: None}}])
def test_a_relock_with_a_lock_time_above_the_interval_reaches_everyone(script):
    epochs = play({0: [Cell()], 1: [Cell()], 10: [Cell(lock=8)], 11: [Cell(lock=8)]}, script)
    assert who_sees(epochs, L1)[2:] == [ALL, set()]


def test_a_loss_that_only_the_length_of_the_gap_shows_reaches_everyone_and_has_an_event():
    epochs = play({0: [Cell(lock=11)], 1: [Cell(lock=11)], 201: [Cell(lock=13)], 202: [Cell(lock=13)]})
    assert who_sees(epochs, L1)[2:] == [ALL, set()]
    (event,) = epochs[2].events
    assert (event.outcome, event.reason, event.detectors, event.gap_s) == ("flagged", "gap", ("lock",), 200)


def test_so_does_one_in_an_epoch_that_leaves_unchecked():
    stream = b"".join(
        msm(1074, TOW + i, [Cell(lock=11)], more=True) + msm(1094, TOW + i) for i in (0, 1000, 2000)
    )
    epochs = relay(
        new_stream(), stream + msm(1094, TOW + 200_000) + msm(1074, TOW + 200_000, [Cell(lock=13)])
    )
    assert (len(epochs[-1].observations), who_sees(epochs, L1)[-1]) == (0, ALL)


def code_only_gap():
    lost = Cell(signal=10, phase=NO_PHASE, lock=0)
    seconds = {0: both(), 1: both()} | {second: both(second=lost) for second in (2, 3, 4)}
    return seconds | {5 + i: both(second=Cell(signal=10, lock=lock)) for i, lock in enumerate((0, 5, 6))}


def test_a_repair_after_cells_without_a_phase_is_a_repair_to_everyone():
    assert who_sees(play(code_only_gap(), {5: {L2: 3}}), L2) == [set()] * 2 + [None] * 3 + [set()] * 3


def test_a_flag_after_them_is_still_a_flag():
    assert who_sees(play(code_only_gap()), L2)[5] == ALL - {"bnc"}


def slips_by_convbin(epochs, folder):
    """For each epoch, whether G01's L2W has the loss-of-lock bit."""
    (folder / "in").write_bytes(b"".join(epoch.rtcm for epoch in epochs))
    options = ["-r", "rtcm3", "-tr", "2024/03/13", "16:00:00", "-v", "3.04", "-o", folder / "out"]
    subprocess.run([tool("convbin"), *options, folder / "in"], check=True, capture_output=True)
    header, _, body = (folder / "out").read_text().partition("END OF HEADER")
    types = next(line for line in header.splitlines() if "OBS TYPES" in line).split()[2:]
    at = 3 + 16 * types.index("L2W") + 14
    return [line.ljust(at + 1)[at] in "1357" for line in body.splitlines() if line[:3] == "G01"]


@pytest.mark.parametrize(("script", "slip"), [({5: {L2: 3}}, False), ({}, True)])
def test_convbin_agrees(script, slip, tmp_path):
    assert slips_by_convbin(play(code_only_gap(), script), tmp_path)[5:] == [slip, False, False]


@pytest.mark.parametrize("unresolved", [1, 3])
def test_a_flag_with_the_half_cycle_bit_reaches_convbin(unresolved, tmp_path):
    seconds = {i: both(second=Cell(signal=10, half=2 <= i < 2 + unresolved)) for i in range(7)}
    slips = slips_by_convbin(play(seconds, {2: {L2: None}}), tmp_path)
    assert any(slips[2:4]) and not any(slips[5:])


def test_the_legacy_copy_of_a_missing_phase_keeps_its_lock_time_too():
    stream = gps_legacy(TOW) + msm(1074, TOW, both())
    stream += gps_legacy(TOW + 1000, l2=-(2**19), lock=0) + msm(1074, TOW + 1000)
    assert parsed(relay(new_stream(), stream)[1].rtcm)[0].DF019_01 > 100


def test_once_no_repair_can_follow_the_receivers_lock_time_passes_and_none_is_made():
    epochs = play(code_only_gap(), {5: {L2: 3}}, max_gap_s=2)
    assert [cells_of(epoch.rtcm)[L2].indicator for epoch in epochs[2:6]] == [15, 15, 0, 0]
    assert [(event.outcome, event.reason) for event in epochs[5].events] == [("flagged", "gap")]


def test_a_cell_without_a_phase_does_not_hide_a_relock_from_bnc():
    epochs = play({0: both(), 1: both(), 2: both(0, Cell(signal=10, phase=NO_PHASE, lock=0))})
    assert who_sees(epochs, L1)[2] == ALL


def test_bnc_sees_a_flag_on_one_signal_only_if_the_whole_satellite_restarts():
    others = [Cell(signal=7), Cell(signal=15, phase=NO_PHASE), Cell(2)]  # an unknown signal, and no phase
    seconds = {i: both() + others + [Cell(signal=23)] * (i != 3) for i in range(7)}
    script = {1: {L2: 4}, 3: {L1: None}}
    assert who_sees(play(seconds, script), L1)[3] == ALL - {"bnc"}

    epochs = play(seconds, script, whole_satellites=True)
    for key in (L1, L2):
        assert who_sees(epochs, key)[3:] == [ALL, {"ginan"}, set(), set()]  # 1 s rounds down to 512 ms
    assert who_sees(epochs, ("G01", 23))[3:5] == [None, ALL]
    assert who_sees(epochs, ("G02", 2)) == [set()] * 7
    assert [(e.signals, e.reason) for e in epochs[3].events] == [(("2W",), "whole_satellite")]
    rows = [epoch.observations[1] for epoch in (epochs[0], epochs[3])]
    assert (rows[1]["phase_m"], rows[1]["correction_cycles"]) == (
        pytest.approx(rows[0]["phase_m"], abs=1e-6),
        0,
    )


def test_bnc_sees_two_flags_running():
    epochs = play(dict.fromkeys(range(6), both()), {2: {L1: None}, 3: {L1: None}}, whole_satellites=True)
    assert who_sees(epochs, L1)[2:] == [ALL, None, ALL, {"ginan"}]


def test_a_flag_on_glonass_without_a_channel_goes_out():
    def engine(epoch):
        (row,) = epoch.observations
        assert np.isnan(row["frequency_hz"]) and np.isfinite(row["phase_m"])
        if epoch.time_ns % 10**10 == 0:
            row["outcome"], row["lost_lock"] = FLAGGED, True

    epochs = relay(new_stream(), b"".join(msm(1084, 1000 * i) for i in range(5)), engine)
    assert who_sees(epochs, ("R01", 2)) == [set(), set(), ALL, {"ginan"}, set()]


@pytest.mark.parametrize(
    ("level", "outage_s", "held"),
    [(4, 200, True), (4, 524, True), (4, 525, False), (7, 700, True), (7, 36_000, True), (7, 70_000, False)],
)
def test_an_arc_outlasts_any_outage_that_its_lock_time_spans(level, outage_s, held):
    def engine(epoch):
        if not epochs_seen:
            epoch.observations["outcome"], epoch.observations["slip_cycles"] = REPAIRED, 5
        epochs_seen.append(bool(epoch.observations["lost_lock"][0]))

    epochs_seen, seconds = [], (0, 1, 2, 2 + outage_s, 3 + outage_s)
    locks = [lock_indicator(1000 * (3000 + second), level == 7) for second in seconds]
    stream = b"".join(
        msm(1070 + level, TOW + 1000 * s, [Cell(lock=n)]) for s, n in zip(seconds, locks, strict=True)
    )
    epochs = relay(new_stream(), stream, engine)
    assert epochs_seen == [False, False, False, not held, False]
    assert epochs[-1].observations["correction_cycles"][0] == 5 * held
    assert who_sees(epochs, L1)[3] == (set() if held else ALL)


@pytest.mark.parametrize("scope", ["signal", "satellite"])
@pytest.mark.parametrize("name", ["scored/netr9-msm4.rtcm3", "odd/moving-cold-start.rtcm3"])
def test_in_real_streams_with_holes_every_flag_and_every_repair_is_read_as_one(name, scope):
    pieces = [epoch.rtcm for epoch in relay(new_stream(), data(name).read_bytes())]
    station = Station(Settings(flag_scope=scope))
    epochs = station.feed(b"".join(pieces[:300] + pieces[500:700] + pieces[710:1100]))
    readers, count, known, due = Readers(), Counter(), set(), set()
    for epoch in epochs:
        phases, seen = readers.read(epoch.rtcm)
        rows = dict(zip(keys_of(epoch), epoch.observations, strict=True))
        due |= {key for key, row in rows.items() if row["lost_lock"]} & known
        for reader in ALL - ({"bnc"} if scope == "signal" else set()):
            assert due & phases <= seen[reader], (reader, epoch.time_ns)
        repaired = {key for key, row in rows.items() if row["outcome"] == REPAIRED}
        assert not repaired & (seen["convbin"] | seen["rtklib_ppp"]), epoch.time_ns
        told = {e.satellite for e in epoch.events if isinstance(e, Slip) and e.outcome == "flagged"}
        assert told <= {key[0] for key, row in rows.items() if row["lost_lock"]}
        count.update(flags=len(due & phases), repairs=len(repaired))
        known, due = known | phases, due - phases
    assert count["flags"] > 10 and count["repairs"] > 0, count
