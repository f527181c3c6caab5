"""A stream's week, position and equipment, each believed only when it is confirmed."""

import gzip
import re
from datetime import date

import numpy as np
import pytest

from phasemend import EquipmentChange, Settings, Slip, Station, StationChange
from phasemend.gnss.ephemeris import blank_ephemeris
from phasemend.gnss.time import WEEK_NS, to_calendar
from phasemend.recording import open_recording
from phasemend.rtcm.messages import Calendar, EphemerisMessage
from phasemend.rtcm.week import Week
from tests.rtcm.frames import TOW, frame, msm, number_of, pack, position, split
from tests.shared import data, shared

WEEK_MS, HOUR_MS = 604_800_000, 3_600_000


def run(stream, station=None):
    station = station or Station()
    epochs = station.feed(stream) + station.finish()
    events = [
        (i, e)
        for i, x in enumerate(epochs)
        for e in x.events
        if isinstance(e, StationChange | EquipmentChange)
    ]
    return station, epochs, [(i, getattr(event, "what", event.type)) for i, event in events]


def case(name):
    return shared(f"cases/streams/{name}.rtcm3").read_bytes()


def days(epochs):
    return sorted({f"{to_calendar(epoch.time_ns):%m-%d}" for epoch in epochs if epoch.week_known})


def hear_orbits(week, satellites, number, time_ms=TOW, toe_ms=TOW):
    for satellite in satellites:
        week.hear(EphemerisMessage(blank_ephemeris(satellite), satellite, number, toe_ms / 1000))
    return week.update(time_ms)


def hear_calendar(week, number):
    week.hear(Calendar((number * WEEK_MS + TOW) * 10**6, 18))
    return week.update(TOW)


def test_three_satellites_must_agree_and_the_latest_week_wins():
    week = Week()
    for _ in range(3):
        hear_orbits(week, [1, 2], 2000)
    assert not week.known
    assert (hear_orbits(week, [3, 4, 5], 2004), week.weeks) == (0, 2004)
    assert (hear_orbits(week, range(6, 20), 2000), week.weeks) == (0, 2004)
    assert (hear_orbits(week, [3, 4, 5], 2005), week.weeks) == (1, 2005)


def test_an_ephemeris_from_across_the_weeks_turn_has_no_vote():
    week = Week(weeks=2000)
    assert hear_orbits(week, [1, 2, 3], 2000, time_ms=600_000, toe_ms=WEEK_MS - 2 * HOUR_MS) == 0


def test_one_wrong_calendar_changes_nothing_and_a_rolled_over_one_yields_to_the_orbits():
    week = Week()
    assert [hear_calendar(week, number) for number in (1000, 1000, 1003, 1000)] == [0] * 4
    assert hear_orbits(week, [1, 2, 3], 2024) == 1024


def test_the_users_date_holds_against_the_stream():
    assert days(run(case("eight-day-outage"), Station(date=date(2020, 1, 5)))[1]) == ["01-05", "01-06"]


def test_a_stale_ephemeris_does_not_set_the_week():
    assert days(run(case("stale-ephemeris"))[1]) == ["07-15"]


@pytest.mark.parametrize("given", [None, date(2018, 7, 15)])
@pytest.mark.parametrize("left_out", [(), (1013,), (1019,)])
def test_the_week_is_told_again_after_a_long_outage(left_out, given):
    stream = b"".join(one for one in split(case("eight-day-outage")) if number_of(one) not in left_out)
    _, epochs, events = run(stream, Station(date=given))
    assert (days(epochs), events) == (["07-15", "07-23"], [])


def test_without_a_word_after_a_long_outage_the_shortest_step_is_assumed():
    week = Week()
    hear_calendar(week, 2000)
    week.note_gap(TOW + 2 * HOUR_MS, 2 * HOUR_MS)
    assert (week.update(TOW + 2 * HOUR_MS), week.known) == (0, False)
    assert (week.update(TOW + 3 * HOUR_MS), week.known, week.weeks) == (0, True, 2000)


def calendar(week, second):
    day, of_day = divmod(TOW // 1000 + second - 18, 86_400)
    return frame(pack([(12, 1013), (12, 1), (16, 44_244 + 7 * week + day), (17, of_day), (5, 0), (8, 18)]))


def test_an_outage_of_a_whole_week_is_noticed():
    stream = b"".join(calendar(2300 + (s > 9), s) + msm(1074, TOW + 1000 * s) for s in (0, 1, 2, 20, 21))
    _, epochs, events = run(stream)
    assert ([epoch.time_ns // WEEK_NS for epoch in epochs], events) == (
        [2300] * 3 + [2301] * 2,
        [(3, "time")],
    )


@pytest.mark.parametrize("name", ["repeated-position", "two-positions", "survey-in"])
def test_restless_coordinates_restart_nothing_and_are_named(name):
    station, _, events = run(case(name))
    assert not events and len(station.notices) == 1 and "coordinates" in station.notices[0]


def place(x_m, height_m=0.0):
    return frame(
        pack([(12, 1006), (12, 1), (10, 0), (38, round(x_m * 1e4)), (80, 0), (16, round(height_m * 1e4))])
    )


def stream_of(messages, seconds=range(600)):
    return b"".join(messages(second) + msm(1074, TOW + 1000 * second) for second in seconds)


NOISE = np.random.default_rng(0).standard_normal(600)


@pytest.mark.parametrize(
    ("messages", "restarts"),
    [
        (lambda s: position(6e6 + 3 * NOISE[s // 5]), 1),  # a receiver's own fix
        (lambda s: position(6e6 + 3 * NOISE[s // 100]), 1),
        (lambda s: position(6e6 + 0.2 * s), 0),
        (lambda s: position(6e6 + 150 * (s // 5)), 1),  # a moving base
        (lambda s: position(6e6) + place(6e6 + 500) * (s % 100 == 50), 1),
    ],
)
def test_coordinates_that_wander_further_restart_once_at_most(messages, restarts):
    station, _, events = run(stream_of(messages))
    assert len(events) <= restarts and "coordinates" in station.notices[0]


def test_each_real_move_restarts_and_a_small_correction_is_taken_once_it_holds():
    station, _, events = run(stream_of(lambda s: position(6e6 + 70 * (100 <= s < 200) + 0.03 * (s >= 300))))
    assert events == [(100, "position"), (200, "position")]
    assert (station.position_m[0], station.notices) == (pytest.approx(6e6 + 0.03, abs=1e-4), ())


def equipment(antenna, number=1033):
    texts = [antenna, None, "A1", "NETR9", "5.2", "R1"][: 6 if number == 1033 else 3]
    fields = [field for text in texts for field in ((8, len(text or "")), *((8, ord(c)) for c in text or ""))]
    return frame(pack([(12, number), (12, 1), *fields]))


@pytest.mark.parametrize(
    ("messages", "events", "antenna"),
    [
        (lambda s: equipment("B" if s == 20 else "A"), [], "A"),
        (lambda s: equipment("AB"[s % 2]), [], "A"),
        (lambda s: equipment("NULL", 1008) * 2 + equipment("A") * (s % 5 == 3), [], "A"),
        (lambda s: equipment("AB"[s >= 20]), [(21, "equipment_change")], "B"),
        (lambda s: place(6e6, 0.1 + (s >= 20)), [(21, "equipment_change")], None),
        (
            lambda s: equipment("AB"[s >= 19]) * (s < 20) + position(6e6 + 70 * (s >= 20)),
            [(20, "position")],
            "B",
        ),
        (lambda s: equipment("A") * (s < 20) + position(6e6 + 70 * (s >= 20)), [(20, "position")], None),
    ],
)
def test_equipment_is_believed_when_it_is_confirmed(messages, events, antenna):
    station, _, found = run(stream_of(messages, range(40)))
    assert (found, station.description.antenna) == (events, antenna)


def test_another_base_has_its_own_equipment():
    station, _, events = run(case("base-switch"))
    assert (events, station.description.antenna[:10], station.receiver) == (
        [(90, "position")],
        "LEIAR25.R4",
        "SEPT POLARX5",
    )


def test_an_antenna_that_is_swapped_in_a_pause_restarts_the_arcs():
    station, epochs, events = run(case("antenna-swap"))
    assert events == [(90, "equipment"), (90, "equipment_change")]
    assert (epochs[90].events[1].antenna_serial, station.description.antenna_height_m) == ("A0002", 0.25)


@pytest.mark.parametrize(
    "name",
    ["stale-ephemeris", "eight-day-outage", "survey-in", "base-switch", "antenna-swap", "two-stations"],
)
@pytest.mark.parametrize("cut", [30, 90, 93])
def test_saved_state_keeps_all_of_this(name, cut):
    whole, epochs, _ = run(case(name))
    at = sum(len(epoch.rtcm) for epoch in epochs[:cut])
    first, before, _ = run(case(name)[:at])
    (second := Station(ephemerides=first.ephemerides)).restore_state(first.export_state())
    after = run(case(name)[at:], second)[1]
    assert [(e.rtcm, e.time_ns, e.week_known, e.interval_ns, len(e.events)) for e in before + after] == [
        (e.rtcm, e.time_ns, e.week_known, e.interval_ns, len(e.events)) for e in epochs
    ]
    assert (second.description.antenna, second.position_m) == (whole.description.antenna, whole.position_m)


def test_glonass_biases():
    def biases(aligned, mask, *counts):
        message = frame(
            pack([(12, 1230), (12, 1), (1, aligned), (3, 0), (4, mask), *((16, n) for n in counts)])
        )
        return run(message + msm(1074, TOW))[0].description.glonass_biases_m

    assert biases(1, 0b1011, -75, -32768, 953) == (-1.5, None, None, 19.06)
    assert (biases(1, 0), biases(0, 0)) == ((0.0,) * 4, (None,) * 4)


def test_a_rover_holds_its_locks_through_the_marks_of_a_stop_and_go_survey(tmp_path):
    def events(path):
        recording = open_recording([path], nav=[data("rinex/static-and-moving-1s/SEPT2650.21P")])
        return [event for epoch in recording.cleaned(Settings()) for event in epoch.events]

    marked = shared("cases/streams/stop-and-go.rnx.gz")
    unmarked, marks = re.subn(rb"(?m)^>.{30}[23].*\n([^>].*\n)*", b"", gzip.decompress(marked.read_bytes()))
    (tmp_path / "unmarked").write_bytes(unmarked)
    found = events(marked)
    assert marks > 3 and not any(isinstance(event, StationChange) for event in found)
    assert [(e.time_ns, e.satellite, e.cycles) for e in found if isinstance(e, Slip)] == [
        (e.time_ns, e.satellite, e.cycles) for e in events(tmp_path / "unmarked") if isinstance(e, Slip)
    ]
