"""Two stations in one stream, a merged stream, and a real change of station."""

from functools import cache

import pytest

from phasemend import PhasemendError, Station, StationChange
from phasemend.cli import main
from phasemend.lab.simulator import Scenario, faults, record
from phasemend.rtcm.frames import bursts
from tests.rtcm.frames import TOW, edited, gps_legacy, msm, number_of, position, split
from tests.rtcm.readers import cells_of
from tests.shared import shared


@cache
def sent(station, level=4, slips=True, late_s=0):
    scenario = Scenario(
        seed=3, duration_s=160, systems="GE", faults=(faults.SilentSlips(40, from_s=25),) * slips
    )
    observations = (
        b"".join(f for f in split(b) if number_of(f) > 1070) for b in bursts(record(scenario, level=level))
    )
    return [edited(epoch, 1000 * late_s, station) for epoch in observations]


def cleaned(stream, station=None):
    station = station or Station()
    epochs = station.feed(b"".join(stream)) + station.finish()
    changes = [e.what for epoch in epochs for e in epoch.events if isinstance(e, StationChange)]
    return b"".join(epoch.rtcm for epoch in epochs), changes, sum(len(e.observations) > 0 for e in epochs)


def of_station(data, station):
    return b"".join(
        one for one in split(data) if number_of(one) > 1070 and int.from_bytes(one[4:6]) & 4095 == station
    )


def in_turns(first, second, lump=1):
    return [e for at in range(0, len(first), lump) for e in (*first[at : at + lump], *second[at : at + lump])]


def frame_by_frame(first, second):
    return [
        f
        for a, b in zip(first, second, strict=True)
        for pair in zip(split(a), split(b), strict=True)
        for f in pair
    ]


@pytest.mark.parametrize("mix", [in_turns, frame_by_frame])
@pytest.mark.parametrize(("level", "late_s"), [(4, 0), (7, 0), (4, -3), (4, 5000)])
@pytest.mark.parametrize("wanted", [None, 2])
def test_one_is_cleaned_as_if_alone_and_the_other_is_untouched(mix, level, late_s, wanted):
    streams, station = {1: sent(1), 2: sent(2, level, late_s=late_s)}, Station(station_id=wanted)
    checked, other = (2, 1) if wanted else (1, 2)
    out, changes, _ = cleaned(mix(*streams.values()), station)
    assert of_station(out, checked) == cleaned(streams[checked])[0] != b"".join(streams[checked])
    assert of_station(out, other) == b"".join(streams[other]) and not changes
    assert f"Id {checked} is checked, and id {other} is" in station.notices[0]
    assert (station.station_id, station.checked_ids) == (checked, {checked})


def test_stations_that_come_in_lumps_settle_after_one_restart():
    out, changes, _ = cleaned(in_turns(sent(1), sent(2, slips=False), lump=8))
    assert changes.count("station_id") == 1 and of_station(out, 1) == b"".join(sent(1))


def test_a_second_station_with_a_system_of_its_own_is_not_checked_in_it():
    gps_only = [msm(1074, TOW + 1000 * i) for i in range(5)]
    both = [
        msm(1074, TOW + 1000 * i, more=True, station=2) + msm(1094, TOW + 1000 * i, station=2)
        for i in range(5)
    ]
    epochs = Station().feed(b"".join(in_turns(gps_only, both)))
    assert {name for epoch in epochs for name in epoch.satellites} == {"G01"}


@pytest.mark.parametrize("skipped", [0, 1])
def test_a_merged_stream_with_an_id_for_each_system_is_one_station(skipped):
    frames = [msm(n, TOW + 1000 * i, more=n == 1074, station=n) for i in range(5) for n in (1074, 1094)]
    station = Station()
    assert station.feed(b"".join(frames[skipped:]))[-1].satellites == ["G01", "E01"] and not station.notices


def test_ids_that_seemed_merged_are_parted_when_they_share_a_system():
    frames = [
        msm(number, TOW + 1000 * i, more=number == 1074, station=station)
        for i in range(3)
        for number, station in ((1074, 1), (1094, 2), (1094, 1))
    ]
    station = Station()
    assert station.feed(b"".join(frames))[-1].satellites == ["G01", "E01"] and station.checked_ids == {1}


def test_legacy_messages_under_another_id_do_not_keep_the_msms_from_being_checked():
    stream = [gps_legacy(TOW + 1000 * i) + msm(1074, TOW + 1000 * i, station=9) for i in range(5)]
    assert cleaned(stream)[1:] == ([], 5)


@pytest.mark.parametrize("late_s", [0, 3600])
def test_a_change_of_station_loses_no_epoch_and_restarts_every_arc(late_s):
    station = Station()
    out, changes, checked = cleaned(
        [*sent(1)[:60], *sent(2, late_s=late_s)[60:110], *sent(1, late_s=late_s)[110:]], station
    )
    assert (changes, checked, station.notices) == (["station_id"] * 2, 160, ())
    assert all(cell.lock_ms == 0 for at in (60, 110) for cell in cells_of(bursts(out)[at]).values())


def test_when_the_checked_station_falls_silent_the_other_is_checked_and_the_first_restarts_on_its_return():
    first, second = sent(1), sent(2, slips=False)
    out, changes, _ = cleaned(
        [*in_turns(first[:60], second[:60]), *second[60:140], *in_turns(first[140:], second[140:])]
    )
    returned = [cells_of(epoch).values() for epoch in bursts(of_station(out, 1))[60:]]
    assert changes == ["station_id"] and all(cell.lock_ms == 0 for cell in returned[0])
    assert all(0 < cell.lock_ms <= 5000 for cell in returned[5])


def test_the_choice_is_saved_and_a_new_choice_restarts_the_station_that_loses_its_corrections():
    stream, first = in_turns(sent(1), sent(2)), Station()
    before = cleaned(stream[:121], first)[0]
    (same := Station()).restore_state(first.export_state())
    assert before + cleaned(stream[121:], same)[0] == cleaned(stream)[0]
    (other := Station(station_id=2)).restore_state(first.export_state())
    out = cleaned(stream[121:], other)[0]
    assert other.station_id == 2 and all(
        c.lock_ms == 0 for c in cells_of(bursts(of_station(out, 1))[0]).values()
    )


def test_the_other_stations_position_is_not_taken():
    station = Station(station_id=2)
    cleaned([msm(1074, TOW), position(6e6), msm(1074, TOW, station=2)], station)
    assert station.position_m is None


def test_nor_is_one_that_trails_behind_the_last_epoch_of_the_station_before():
    station, later = Station(), [msm(1074, TOW + 1000 * i, station=2) for i in (2, 3)]
    cleaned([msm(1074, TOW), msm(1074, TOW + 1000), position(6e6), *later], station)
    assert (station.station_id, station.position_m) == (2, None)


def test_an_id_that_never_comes_is_named():
    station = Station(station_id=7)
    assert cleaned(sent(1), station) == (b"".join(sent(1)), [], 0)
    assert station.notices == ("Nothing is checked, because `station_id` is 7 and the stream's id is 1.",)
    with pytest.raises(PhasemendError, match="from 0 to 4095"):
        Station(station_id=4096)


@pytest.mark.parametrize("name", ["two-stations", "two-stations-one-level"])
@pytest.mark.parametrize(("flags", "other"), [([], 0), (["--station-id", "0"], 2)])
def test_clean(tmp_path, capsys, name, flags, other):
    given, out = shared(f"cases/streams/{name}.rtcm3"), tmp_path / "out.rtcm3"
    assert main(["clean", str(given), "-o", str(out), *flags]) == 0
    assert of_station(out.read_bytes(), other) == of_station(given.read_bytes(), other)
    said = capsys.readouterr().err
    assert f"Id {2 - other} is checked, and id {other} is" in said and "station change" not in said
