"""Repeats, stray tags, outages and new series, on a simulated station whose slips are being repaired."""

import subprocess
from collections import Counter
from functools import cache

import numpy as np
import pytest

from phasemend import Settings, Slip, Station, StationChange
from phasemend.gnss.time import NS, to_calendar
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.recording import open_recording
from phasemend.rtcm.frames import bursts
from tests.rtcm.frames import TOW, edited, frame, gps_legacy, msm, new_stream, relay, split
from tests.rtcm.readers import Readers
from tests.shared import tool


@cache
def sent(level=7, seed=3):
    """400 epochs of bytes."""
    slips = (faults.SilentSlips(60, from_s=25),)
    return bursts(record(Scenario(seed=seed, duration_s=400, systems="GE", faults=slips), level=level))


def shifted(epochs, seconds):
    return [edited(epoch, shift_ms=1000 * seconds) for epoch in epochs]


def cleaned(epochs, station=None):
    station = station or Station(fresh_locks=True)
    return station.feed(b"".join(epochs)) + station.finish()


def checked(epochs):
    return [epoch for epoch in epochs if len(epoch.observations)]


def changes(epochs):
    return [event.what for epoch in epochs for event in epoch.events if isinstance(event, StationChange)]


def restarts_seen(stream):
    """By each reader, after the first two epochs."""
    readers, found = Readers(), {}
    for count, data in enumerate(stream):
        for name, keys in readers.read(data)[1].items():
            found.setdefault(name, set()).update(keys if count > 1 else ())
    return found


def converted(tmp_path, name, stream):
    """convbin's phases as (time, signal, cycles, loss of lock)."""
    (tmp_path / name).write_bytes(b"".join(stream))
    day = f"{to_calendar(Scenario().start_ns):%Y/%m/%d}"
    command = [tool("convbin"), "-r", "rtcm3", "-tr", day, "0:0:0", "-v", "3.04", "-o", f"{name}.rnx", name]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    lines = (tmp_path / f"{name}.rnx").read_text().split("END OF HEADER")[1].splitlines()[1:]
    times = Counter()  # it keeps an epoch that has the time of its latest
    for line in lines:
        if line.startswith(">"):
            times[line[2:29]] += 1
            time = line[2:29], times[line[2:29]]
        for at in range(19, len(line) * (not line.startswith(">")), 32):  # each code is followed by its phase
            if line[at : at + 14].strip():
                yield time, (line[:3], at), float(line[at : at + 14]), line[at + 14 : at + 15] in ("1", "3")


def silent_jumps(tmp_path, stream, truth):
    """Changes in convbin's phases less the true ones, where it marks no loss of lock."""
    true = {(time, signal): cycles for time, signal, cycles, _ in converted(tmp_path, "true", truth)}
    offsets, jumps, compared = {}, 0, 0
    for time, signal, cycles, lost in converted(tmp_path, "cleaned", stream):
        if (time, signal) in true:
            offset, compared = cycles - true[time, signal], compared + 1
            jumps += not lost and abs(offset - offsets.get(signal, offset)) > 0.1
            offsets[signal] = offset
    assert compared > 5000
    return jumps


@cache
def unslipped():
    return bursts(record(Scenario(seed=3, duration_s=400, systems="GE"), level=7))


@pytest.mark.parametrize("scope", ["signal", "satellite"])
@pytest.mark.parametrize("level", [4, 7])
@pytest.mark.parametrize("count", [1, 31, 250])
def test_a_buffer_that_is_sent_again_changes_nothing(count, level, scope):
    given = [*sent(level)[:280], *sent(level)[280 - count :]]
    plain, epochs = (
        cleaned(stream, Station(Settings(flag_scope=scope), fresh_locks=True))
        for stream in (sent(level), given)
    )
    assert [epoch.rtcm for epoch in checked(epochs)] == [epoch.rtcm for epoch in checked(plain)]
    assert [epoch.time_ns for epoch in epochs] == sorted(epoch.time_ns for epoch in epochs)
    raw, ours, usual = (restarts_seen(s) for s in (given, [e.rtcm for e in epochs], [e.rtcm for e in plain]))
    assert all(ours[reader] <= raw[reader] | usual[reader] for reader in ours)


def test_convbin_finds_no_jump_after_a_repeat(tmp_path):
    epochs = cleaned([*sent()[:200], *sent()[100:]])
    assert silent_jumps(tmp_path, sent(), unslipped()) > 20
    assert silent_jumps(tmp_path, [epoch.rtcm for epoch in epochs], unslipped()) == 0


@pytest.mark.parametrize("given", [lambda s: s[100:200] + s[50:], lambda s: s[:100] + s[120:200] + s[110:]])
def test_a_buffer_may_hold_epochs_that_we_never_had(given):
    epochs = cleaned(given(sent()))
    assert not changes(epochs) and checked(epochs)[-1].observations["correction_cycles"].any()


def test_a_repeat_is_known_after_a_restart_with_state():
    first, second = Station(fresh_locks=True), Station(fresh_locks=True)
    cleaned(sent()[:200], first)
    second.restore_state(first.export_state())
    expected = checked(cleaned(sent()))[200:]
    assert [e.rtcm for e in checked(cleaned(sent()[40:], second))] == [e.rtcm for e in expected]
    assert second.counts["out_of_order_epochs"] == 159


@pytest.mark.parametrize("saved", [False, True])
def test_a_new_series_shows_its_restart_to_a_reader_that_drops_old_epochs(saved):
    station = first = Station(fresh_locks=True)
    epochs = cleaned([*sent()[:200], *unslipped()[100:150]], first)
    if saved:
        (station := Station()).restore_state(first.export_state())
    epochs += cleaned(unslipped()[150:], station)
    assert changes(epochs) == ["time"] and len(checked(epochs)) == 500
    flags = {
        (i, e.reason)
        for i, epoch in enumerate(epochs[201:], 101)
        for e in epoch.events
        if isinstance(e, Slip)
    }
    assert flags == {(199, "time_went_back"), (200, "time_went_back")}
    assert all(epochs[i].observations["lost_lock"].all() for i in (299, 300))


def test_convbin_finds_no_jump_where_a_new_series_drops_our_corrections(tmp_path):
    resent = [b"".join(frame(one[3:-3] + b"\0") for one in split(epoch)) for epoch in sent()[100:]]
    epochs = cleaned([*sent()[:200], *resent])
    assert changes(epochs) == ["time"]
    assert silent_jumps(tmp_path, [epoch.rtcm for epoch in epochs], unslipped()) == 0


@pytest.mark.parametrize(
    "seconds", [1, 2, 20, 240, 3 * 3600, 3 * 86_400, -2, -20, -240, -3 * 3600, -3 * 86_400]
)
def test_a_stray_tag_costs_one_epoch(seconds):
    given = [*unslipped()[:60], *shifted(unslipped()[60:61], seconds), *unslipped()[61:]]
    epochs = cleaned(given)
    assert len(checked(epochs)) == 399 and not any(epoch.events for epoch in epochs)
    raw, ours = restarts_seen(given), restarts_seen(epoch.rtcm for epoch in epochs)
    usual = restarts_seen(epoch.rtcm for epoch in cleaned(unslipped()))
    assert all(ours[reader] <= raw[reader] | usual[reader] for reader in ours)


def test_a_flag_that_a_stray_tag_hides_from_convbin_is_repeated(tmp_path):
    station = Station(fresh_locks=True)
    epochs = cleaned([*sent()[:100], *shifted(sent()[100:101], 90), *sent()[101:150]], station)
    station.restart()
    stream = [epoch.rtcm for epoch in epochs + cleaned(sent()[150:], station)]
    truth = [*unslipped()[:100], *shifted(unslipped()[100:101], 90), *unslipped()[101:]]
    assert silent_jumps(tmp_path, stream, truth) == 0


@pytest.mark.parametrize("count", [2, 10])
def test_a_run_of_stray_tags_costs_one_restart_and_no_epoch(count):
    given = [*sent()[:60], *shifted(sent()[60 : 60 + count], 240), *sent()[60 + count :]]
    epochs = cleaned(given)
    assert (len(checked(epochs)), changes(epochs)) == (400, ["time"])


@pytest.mark.parametrize("first", [0, 1])
def test_a_stray_tag_among_the_first_epochs_does_not_hold_up_the_rest(first):
    given = [*sent()[:first], *shifted(sent()[first : first + 1], 240), *sent()[first + 1 : 100]]
    assert len(checked(cleaned(given))) >= 99


def test_an_epoch_from_the_future_does_not_hold_up_the_rest():
    assert len(checked(cleaned([*sent()[:60], sent()[300], *sent()[60:100]]))) >= 100


@pytest.mark.parametrize("missing", [1, 10, 300])
def test_the_first_epoch_after_an_outage_leaves_at_once(missing):
    station = Station()
    station.feed(b"".join(sent()[:50]))
    (epoch,) = station.feed(sent()[50 + missing])
    assert len(epoch.observations) and epoch.interval_ns == NS


def test_an_epoch_in_doubt_waits_for_the_next_tag_however_the_bytes_are_split():
    data = b"".join([*sent()[:20], *shifted(sent()[20:21], 50), *sent()[21:25], *shifted(sent()[25:30], 900)])
    whole, station = cleaned([data], Station()), Station()
    pieces = [epoch for at in range(0, len(data), 7) for epoch in station.feed(data[at : at + 7])]
    assert [(e.rtcm, e.time_ns) for e in pieces] == [(e.rtcm, e.time_ns) for e in whole]
    assert [i for i, epoch in enumerate(whole) if not len(epoch.observations)] == [20]


def test_a_system_that_sends_its_own_bursts_under_a_wrong_tag_is_no_witness():
    times = [*range(0, 5000, 1000), *range(2_000_000, 2_005_000, 1000)]
    data = b"".join(
        msm(1074, TOW + t, more=True) + msm(1094, TOW + t) + msm(1104, TOW + t - 14_000) for t in times
    )
    assert len(checked(relay(new_stream(), data))) == len(times)


def test_legacy_copies_that_trail_a_stray_epoch_do_not_take_the_time_with_them():
    times = [TOW + 1000 * second for second in (0, 1, 2, 243, 4, 5)]
    epochs = relay(new_stream(), b"".join(msm(1074, t) + gps_legacy(t, more=False) for t in times))
    assert [epoch.time_ns for epoch in epochs] == sorted(epoch.time_ns for epoch in epochs)
    assert len(checked(epochs)) == 5


def test_a_loop_is_followed_when_the_caller_says_so():
    station = Station()
    assert len(checked(cleaned(sent()[:50] * 2, station))) == 50 and station.repeating
    assert "are repeats" in station.notices[0]
    station.accept_old_epochs()
    assert len(checked(cleaned(sent()[:50], station))) == 50 and not station.repeating


def write(tmp_path, **files):
    for name, epochs in files.items():
        (tmp_path / name).write_bytes(b"".join(epochs))
    return open_recording([tmp_path / name for name in files])


def test_a_day_and_its_hours_give_each_epoch_once(tmp_path):
    day = [edited(msm(1074, TOW), shift_ms=1000 * i) for i in range(10_500)]
    recording = write(tmp_path, day=day, again=day, hour=day[3600:7200])
    times = [epoch.time_ns for epoch in recording.raw()]
    assert len(times) == 10_500 and (np.diff(times) == NS).all()
    assert "again: 10,499 epochs are repeats" in recording.warnings[0]


def test_files_in_the_wrong_order_are_all_checked(tmp_path):
    assert len(list(write(tmp_path, later=sent()[100:200], earlier=sent()[:100]).raw())) == 200
