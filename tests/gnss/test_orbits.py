import math
from functools import cache

import numpy as np
import pytest

from phasemend.gnss.geodesy import cartesian
from phasemend.gnss.orbits import age_s, max_age_s, satellite_state, sight
from phasemend.gnss.signals import SATELLITE_INDEX
from phasemend.rtcm.messages import parse
from tests.gnss import rtklib
from tests.shared import data

STATION = cartesian(math.radians(35), math.radians(139), 80)
NUMBERS = (1019, 1020, 1041, 1042, 1044, 1045, 1046)


@cache
def ephemeris_frames(number):
    raw = data("odd/navic-split-messages.rtcm3").read_bytes() + data("scored/netr9-msm4.rtcm3").read_bytes()
    found = [frame for frame in rtklib.frames(raw, {number}) if parse(frame)]
    assert found
    return found


@pytest.mark.parametrize("number", NUMBERS)
def test_states_and_sights_equal_rtklib(number):
    oracle = rtklib.Orbits()
    for frame in ephemeris_frames(number):
        record = parse(frame).record
        if record["satellite"] >= SATELLITE_INDEX["C59"] and number == 1042:
            continue  # beyond this RTKLIB's tables; C01 to C05 stand for the geostationary ones
        oracle.read(frame)
        assert age_s(record, oracle.toe_s()) == 0
        for age in (-900.0, 0.0, 33.3, max_age_s(record["satellite"])):
            ours, theirs = satellite_state(record, record["toe_s"] + age), oracle.state(age)
            assert math.dist(ours[:3], theirs[:3]) < (0.1 if number == 1020 else 0.001)
            assert ours[3] == pytest.approx(theirs[3], abs=1e-13)
            ours, theirs = sight(record, record["toe_s"] + age, *STATION), oracle.sight(age, STATION)
            assert ours[0] == pytest.approx(theirs[0], abs=0.1 if number == 1020 else 0.002)
            assert ours[1] == pytest.approx(theirs[1], abs=2e-5)  # RTKLIB does not turn the direction
            assert abs(math.remainder(ours[2] - theirs[2], math.tau)) * math.cos(ours[1]) < 2e-5


def test_the_recordings_hold_geostationary_and_other_beidou_orbits():
    assert {parse(frame).record["i0"] < 0.3 for frame in ephemeris_frames(1042)} == {True, False}


@pytest.mark.parametrize("number", NUMBERS)
def test_the_range_is_smooth(number):
    ages = np.linspace(-1800, 1800, 601)
    for frame in ephemeris_frames(number)[:8]:
        record = parse(frame).record
        ranges = np.array([sight(record, record["toe_s"] + age, *STATION)[0] for age in ages])
        assert np.abs(np.polynomial.Chebyshev.fit(ages, ranges, 14)(ages) - ranges).max() < 2e-6


@pytest.mark.parametrize(("number", "period_s"), [(1019, 604_800), (1042, 604_800), (1020, 86_400)])
def test_time_may_lie_outside_the_week(number, period_s):
    record = parse(ephemeris_frames(number)[0]).record
    time_s = record["toe_s"] - 100
    for turns in (-2, 1, 3):
        assert age_s(record, time_s + turns * period_s) == -100
        assert sight(record, time_s + turns * period_s, *STATION) == sight(record, time_s, *STATION)


def test_glonass_ephemerides_expire_first():
    assert 900 < max_age_s(SATELLITE_INDEX["R01"]) < 3600 < max_age_s(SATELLITE_INDEX["G01"])
