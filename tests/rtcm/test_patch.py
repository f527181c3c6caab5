"""The ledger and the patcher, driven by a scripted engine, and read back by pyrtcm."""

import pytest

from phasemend.gnss.epoch import FLAGGED, REPAIRED
from phasemend.rtcm.lock import lock_indicator
from tests.rtcm.frames import L1_M, METRES_PER_MS, TOW, Cell, gps_legacy, msm, new_stream, parsed, relay

COUNTS = L1_M / METRES_PER_MS * 2**29  # of DF401 in one cycle of L1


def scripted(script):
    """`script` maps a second to the cycles repaired on the first row, or to None for a flag."""

    def engine(epoch):
        second = (epoch.time_ns // 10**6 - TOW) % 604_800_000 // 1000
        if second in script and len(epoch.observations):
            row, cycles = epoch.observations[0], script[second]
            row["outcome"], row["slip_cycles"] = (FLAGGED, 0) if cycles is None else (REPAIRED, cycles)
            row["lost_lock"] = cycles is None

    return engine


def run(cells, script, **options):
    data = b"".join(msm(1074, TOW + 1000 * i, [cell]) for i, cell in enumerate(cells))
    epochs = relay(new_stream(**options), data, scripted(script))
    return [(round(m.DF401_01 * 2**29), m.DF402_01) for e in epochs for m in parsed(e.rtcm)], epochs


def test_a_repair_stays_on_the_arc_and_its_lock_time_runs_on():
    slipped = round(2000 + 7 * COUNTS)
    cells = [
        Cell(),
        Cell(phase=slipped, lock=0),
        Cell(phase=slipped, lock=5, code=-(2**14)),
        Cell(phase=-(2**21), lock=6),
    ]
    sent, epochs = run(cells, {1: 7})
    assert sent == [(2000, 15), (2000, 15), (2000, 15), (-(2**21), 15)]
    assert [e.observations["correction_cycles"][0] for e in epochs[:3]] == [0, 7, 7]


def test_many_repairs_are_rounded_once():
    sent, _ = run([Cell(phase=round(i * COUNTS)) for i in range(200)], dict.fromkeys(range(1, 200), 1))
    assert {phase for phase, _ in sent} == {0}


def test_a_flag_drops_the_correction_and_counts_the_lock_time_anew():
    sent, _ = run([Cell()] * 5, {1: 1, 2: None})
    assert sent[2:] == [(2000, 0), (2000, 5), (2000, 6)]


def test_after_the_receivers_own_restart_frames_pass_unchanged_again():
    sent, _ = run([Cell(), Cell(), Cell(lock=3), Cell(lock=6), Cell(lock=7)], {1: 1})
    assert sent[2:] == [(2000, 0), (2000, 6), (2000, 7)]


def test_a_restart_never_shows_as_a_rise_after_a_lock_time_that_we_lowered():
    sent, _ = run([Cell(), Cell(), Cell(lock=5), Cell(lock=3)], {1: 1})
    assert [lock for _, lock in sent[2:]] == [0, 0]


def test_a_correction_that_outgrows_the_field_restarts_the_arc():
    sent, epochs = run([Cell(), Cell(), Cell(phase=2**21 - 100), Cell(phase=2**21 - 100)], {1: -5})
    assert sent[2:] == [(2**21 - 100, 0), (2**21 - 100, 5)]
    (event,) = epochs[2].events
    assert (event.outcome, event.reason, event.cycles) == ("flagged", "field_overflow", (None,))


def test_fresh_locks_count_from_the_first_epoch():
    assert [lock for _, lock in run([Cell()] * 3, {}, fresh_locks=True)[0]] == [0, 5, 6]
    assert [lock for _, lock in run([Cell()] * 3, {})[0]] == [15] * 3


def test_only_phase_and_lock_change():
    cells = [Cell(half=1), Cell(1, 10), Cell(2, 5)]
    data = [msm(1077, TOW + i, cells, padding=9) for i in (0, 1000)]
    out = relay(new_stream(), b"".join(data), scripted({1: 3}))[1].rtcm
    before, after = vars(parsed(data[1])[0]), vars(parsed(out)[0])
    assert {n for n in before if n[0] != "_" and before[n] != after[n]} == {"DF406_01", "DF407_01"}
    assert len(out) == len(data[1])


@pytest.mark.parametrize("legacy_first", [True, False])
def test_every_copy_is_corrected_alike(legacy_first):
    data = b""
    for i, (lock, cycles) in enumerate([(600, 0), (600, 0), (0, 4)]):
        tag, legacy = TOW + 1000 * i, {"l1": round(1000 + cycles * L1_M / 0.0005), "lock": 127 if lock else 0}
        copies = msm(
            1073, tag, [Cell(phase=round(2000 + cycles * COUNTS), lock=15 if lock else 0)], more=True
        )
        copies += msm(1077, tag, [Cell(phase=round(8000 + cycles * 4 * COUNTS), lock=lock)])
        old = gps_legacy(tag, **legacy, more=False)
        data += old + copies if legacy_first else copies + old
    last = {m.identity: m for e in relay(new_stream(), data, scripted({2: 4})) for m in parsed(e.rtcm)}
    assert (round(last["1077"].DF406_01 * 2**31), last["1077"].DF407_01) == (8000, 600)
    assert (round(last["1073"].DF401_01 * 2**29), last["1073"].DF402_01) == (2000, 15)
    assert (pytest.approx(0.5), 127) == (last["1004"].DF012_01, last["1004"].DF013_01)
    assert pytest.approx(1.0) == last["1004"].DF018_01


def test_a_legacy_copy_that_relocked_with_another_integer_keeps_its_restart():
    data = gps_legacy(TOW) + msm(1074, TOW)
    data += gps_legacy(TOW + 1000, lock=0) + msm(
        1074, TOW + 1000, [Cell(phase=round(2000 + 4 * COUNTS), lock=0)]
    )
    legacy, new = parsed(relay(new_stream(), data, scripted({1: 4}))[1].rtcm)
    assert (legacy.DF013_01, new.DF402_01) == (0, 15)


def test_a_legacy_phase_wraps_by_1500_cycles():
    data = b"".join(gps_legacy(TOW + i, l1=520_000) + msm(1074, TOW + i) for i in (0, 1000))
    legacy, _ = parsed(relay(new_stream(), data, scripted({1: -100}))[1].rtcm)
    assert pytest.approx(260 + (100 - 1500) * L1_M, abs=0.001) == legacy.DF012_01


def test_an_old_epoch_sent_again_carries_no_phase_that_might_be_wrong():
    data = b"".join(msm(1074, TOW + i) for i in (0, 1000, 2000, 0, 2000))
    phases = [round(parsed(e.rtcm)[0].DF401_01 * 2**29) for e in relay(new_stream(), data, scripted({1: 1}))]
    assert phases[3:] == [-(2**21), phases[2]]


def test_a_slip_that_users_may_have_seen_is_not_repaired_behind_them():
    stream, engine = new_stream(), scripted({2: 1})
    relay(stream, msm(1074, TOW) + gps_legacy(TOW + 1000), engine)
    (epoch,) = relay(stream, msm(1074, TOW + 2000), engine)
    assert ([event.reason for event in epoch.events], parsed(epoch.rtcm)[0].DF402_01) == (
        ["sent_unchecked"],
        0,
    )


def test_a_full_ledger_loses_no_correction_silently():
    def crowd(second):
        numbers = (1094, 1114, 1124, 1074)
        cells = [
            Cell(second % 7 * 8 + 2 + s, signal) for s in range(8) for signal in (2, 10, 15, 16, 22, 23, 24)
        ]
        return msm(numbers[second // 7], TOW + 1000 * second - 14_000 * (second // 7 == 2), cells)

    data = (
        msm(1074, TOW) + msm(1074, TOW + 1000) + b"".join(map(crowd, range(2, 28))) + msm(1074, TOW + 30_000)
    )
    last = parsed(relay(new_stream(), data, scripted({1: 1}))[-1].rtcm)[0]
    assert (round(last.DF401_01 * 2**29), last.DF402_01) == (2000, lock_indicator(0, False))


def test_a_counter_that_sticks_is_no_loss_of_lock():
    data = b"".join(msm(1077, TOW + 2000 * i, [Cell(lock=383)]) for i in range(4))
    rows = [epoch.observations[0] for epoch in relay(new_stream(fresh_locks=True), data)]
    assert [(row["lock_ms"], row["lost_lock"]) for row in rows[1:]] == [(2000, 0), (4000, 0), (6000, 0)]


def test_after_a_fresh_start_not_even_an_unchecked_message_keeps_its_lock_time():
    epochs = relay(new_stream(fresh_locks=True), msm(1074, TOW) + msm(1094, TOW))
    assert [parsed(epoch.rtcm)[0].DF402_01 for epoch in epochs] == [0, 0]


def test_the_same_short_lock_time_after_an_outage_is_a_loss():
    data = b"".join(msm(1074, TOW + at, [Cell(lock=lock)]) for at, lock in ((0, 8), (1000, 9), (12_000, 9)))
    assert [epoch.observations["lost_lock"][0] for epoch in relay(new_stream(), data)] == [False, False, True]
