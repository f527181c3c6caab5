import math
import random
from datetime import datetime, timedelta

import numpy as np
import pytest
from pyrtcm import RTCMMessage

from phasemend.gnss.orbits import satellite_state
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import from_calendar
from phasemend.rtcm import messages
from phasemend.rtcm.messages import PARSED, Calendar, EphemerisMessage, parse
from tests.gnss.rtklib import Orbits, frames
from tests.rtcm.frames import frame as framed
from tests.rtcm.frames import new_stream, position, relay
from tests.shared import data

NETR9, POLARX5 = "scored/netr9-msm4.rtcm3", "scored/polarx5-msm7.rtcm3"


def parsed(name, *numbers):
    return [parse(frame) for frame in frames(data(name).read_bytes(), numbers)]


def test_station_messages():
    assert parsed(NETR9, 1033)[0].texts["receiver"] == "TRIMBLE NETR9"
    assert parsed(NETR9, 1013)[0] == Calendar(from_calendar(datetime(2018, 7, 14, 23, 50, 18)), 18)
    here, there = (parsed(name, 1005, 1006)[0].position_m for name in (NETR9, POLARX5))
    assert math.dist(here, there) == pytest.approx(70, abs=10)


def test_the_calendar_is_read_as_pyrtcm_reads_it():
    found = [one for name in (NETR9, POLARX5) for one in frames(data(name).read_bytes(), {1013})[:20]]
    assert len(found) == 40
    for one in found:
        theirs = RTCMMessage(payload=one[3:-3])
        utc = datetime(1858, 11, 17) + timedelta(theirs.DF051, theirs.DF052)
        assert parse(one) == Calendar(from_calendar(utc + timedelta(0, theirs.DF054)), theirs.DF054)
        assert parse(one[:-4] + one[-3:]) is None


def test_a_repeated_site_message_is_parsed_once_however_many_stations_there_are(monkeypatch):
    decoder, parsed_payloads = messages._decoder(), []

    def note(payload):
        parsed_payloads.append(payload)
        return decoder(payload=payload)

    monkeypatch.setattr(messages, "_decoder", lambda: note)
    monkeypatch.setattr(messages, "_parse_ephemeris", None)  # the only cache that stations share
    cut_short = framed((1033 << 4).to_bytes(2) + b"\0\x20")
    streams = [new_stream() for _ in range(3)]
    for _ in range(4):
        for x_m, stream in enumerate(streams, 1):
            relay(stream, position(x_m) + cut_short)
    assert [stream.position_m[0] for stream in streams] == [1, 2, 3]
    assert len(parsed_payloads) == 6


def test_every_system_gives_the_same_week():
    orbits = parsed("odd/navic-split-messages.rtcm3", 1019, 1041, 1042, 1044, 1045, 1046)
    assert orbits.count(None) == 1  # NavIC's idle pattern, passed on as an ephemeris
    orbits.remove(None)
    assert {SATELLITE_NAMES[orbit.record["satellite"]][0] for orbit in orbits} == set("GICJE")
    assert {orbit.week for orbit in orbits} == {2240}
    assert all(orbit.record["reference_s"] == 2240 * 604_800 + orbit.record["toe_s"] for orbit in orbits)


def test_no_wrong_week_at_the_turn():
    """These senders give the week of transmission, which is not that of toe."""
    turn_s = 2010 * 604_800
    orbits = parsed(NETR9, 1019, 1042, 1044, 1045, 1046)
    dated = [orbit.record["reference_s"] for orbit in orbits if orbit.week is not None]
    assert 0 < len(dated) < len(orbits)
    assert np.abs(np.array(dated) - turn_s).max() < 4 * 3600


@pytest.mark.parametrize("number", [1019, 1020, 1045])
def test_health_equals_rtklib(number):
    oracle, seen = Orbits(), set()
    for frame in frames(data(POLARX5).read_bytes(), {number}):
        oracle.read(frame)
        seen.add(healthy := parse(frame).record["healthy"])
        assert healthy == (oracle.ephemeris.svh & (1 if number == 1020 else -1) == 0)
    assert seen == {True, False}


def test_glonass_channels_and_leap_seconds():
    found = frames(data(NETR9).read_bytes(), {1020})
    channels = {SATELLITE_NAMES[(r := parse(frame).record)["satellite"]]: r["channel"] for frame in found}
    published = dict(enumerate([1, -4, 5, 6, 1, -4, 5, 6, -2, -7, 0, -1, -2, -7, 0, -1], 1))
    published |= dict(enumerate([4, -3, 3, 2, 4, -3, 3, 2], 17))
    assert len(channels) > 5
    assert channels == {name: published[int(name[1:])] for name in channels}
    assert parse(found[0]).record["toe_s"] - parse(found[0], leap_seconds=16).record["toe_s"] == 2


def test_stations_share_one_result():
    frame = frames(data(NETR9).read_bytes(), {1019})[0]
    assert parse(frame) is parse(bytearray(frame))


@pytest.mark.parametrize("number", sorted(PARSED))
def test_malformed_content_never_raises(number):
    rng = random.Random(number)
    head = b"\xd3\0\0" + (number << 4).to_bytes(2, "big")
    assert parse(head + bytes(3)) is None
    for _ in range(300):
        result = parse(head + rng.randbytes(rng.choice([rng.randrange(70), 70, 1021])) + bytes(3))
        if isinstance(result, EphemerisMessage):
            assert np.isfinite(satellite_state(result.record, result.record["toe_s"])).all()


def test_empty_ephemerides_and_other_messages_give_none():
    for number in (1019, 1020, 1042, 1046, 1077, 4094):
        assert parse(b"\xd3\0\0" + (number << 4 | 1).to_bytes(2, "big") + bytes(80)) is None
    assert parse(b"") is None
