"""What a stream tells about itself, and the GLONASS channels that stations tell each other."""

import numpy as np
import pytest

from phasemend import Station
from tests.rtcm.frames import GLONASS_TAG, TOW, Cell, frame, gps_legacy, msm, pack, position
from tests.shared import data


def text(letters):
    return [(8, len(letters)), *((8, letter) for letter in letters)]


def test_equipment_comes_from_whichever_message_has_it():
    station, head = Station(), [(12, 1), *text(b"TRM59800.00     SCIS\n"), (8, 0)]
    station.feed(frame(pack([(12, 1007), *head])) + msm(1074, TOW))
    assert (station.description.antenna, station.description.receiver) == ("TRM59800.00     SCIS", None)
    place = [(12, 1006), (12, 1), (10, 0), (38, 6 * 10**10), (80, 0), (16, 835)]
    receiver = [(12, 1033), *head, *text(b"A1"), *text(b"NETR9"), *text(b"5.2"), *text(b"")]
    station.feed(frame(pack(place)) + position(6e6) + frame(pack(receiver)) + msm(1074, TOW + 1000))
    told = station.description
    assert (told.antenna_serial, told.receiver, told.receiver_version) == ("A1", "NETR9", "5.2")
    assert (told.receiver_serial, told.antenna_height_m) == (None, pytest.approx(0.0835))


def test_messages_systems_and_bands():
    station = Station(position_m=(1, 2, 3))
    assert (station.description.messages, station.description.bands) == ((), 0)
    for t in [*range(30), *range(90, 100)]:
        station.feed(position(6e6) * (t % 10 == 0) + msm(1094, TOW + 1000 * t, [Cell(), Cell(signal=23)]))
    told = station.description
    assert (told.messages, told.systems, told.bands) == (((1005, 10), (1094, 1)), "E", 2)
    assert told.position_m == (1, 2, 3)
    station.feed(b"".join(gps_legacy(TOW + 4_000_000 + i, more=False) for i in (0, 1000, 2000)))
    assert (station.description.messages, station.description.systems) == (((1004, 1),), "G")


def test_a_real_stream():
    station = Station()
    station.feed(data("scored/netr9-msm4.rtcm3").read_bytes()[:200_000])
    told = station.description
    assert (told.receiver, told.systems, told.bands) == ("TRIMBLE NETR9", "GREJC", 4)
    assert told.antenna and (1074, 1) in told.messages


def channel_of(station, second=0):
    (epoch,) = station.feed(msm(1084, GLONASS_TAG + 1000 * second))
    hz = epoch.observations["frequency_hz"][0]
    return None if np.isnan(hz) else round((hz - 1602e6) / 562_500)


def test_a_channel_that_one_station_hears_serves_the_others_at_once():
    first = Station()
    second, given = (Station(ephemerides=first.ephemerides, glonass_channels=c) for c in ({}, {"R02": 1}))
    assert channel_of(second) is None
    first.feed(msm(1085, GLONASS_TAG, info=7 + 5))
    assert (channel_of(second, 1), channel_of(given)) == (5, 5)
    first.feed(msm(1085, GLONASS_TAG + 1000, info=7 - 2))
    assert channel_of(second, 2) == -2


def test_a_sender_with_wrong_channels_hurts_no_other():
    first = Station()
    first.feed(msm(1085, GLONASS_TAG, [Cell(s) for s in range(1, 7)], info=0))
    second = Station(ephemerides=first.ephemerides)
    assert channel_of(second) is None
    Station(ephemerides=first.ephemerides).feed(msm(1085, GLONASS_TAG, info=8))
    Station(ephemerides=first.ephemerides).feed(msm(1085, GLONASS_TAG, info=9))
    assert channel_of(second, 1) == 1


@pytest.mark.parametrize("restore", ["restore_state", "restore_channels"])
def test_borrowed_channels_are_saved(restore):
    first = Station()
    first.feed(msm(1085, GLONASS_TAG, info=7 + 5))
    second, later, given = (
        Station(ephemerides=first.ephemerides),
        Station(),
        Station(glonass_channels={"R01": 3}),
    )
    channel_of(second)
    for station in (later, given):
        getattr(station, restore)(second.export_state())
    assert (channel_of(later, 1), channel_of(given, 1)) == (5, 3)


def test_damaged_channels_are_passed_over():
    station = Station()
    for state in ({}, {"stream.channel": np.array(3)}, {"stream.channel": np.full(64, 99)}):
        station.restore_channels(state)
    assert channel_of(station) is None
