import math
import re

import numpy as np
import pytest

from phasemend.gnss.geodesy import local
from phasemend.gnss.signals import PER_SYSTEM, SYSTEMS
from phasemend.recording import open_recording
from phasemend.recording.position import code_fix
from tests.rinex.samples import navigation_beside
from tests.shared import data

STATIC = "rinex/static-and-moving-1s/3034265G.21O"
STATED = b" -3959403.8133  3385705.8562  3667525.8580"
TRUE_M = tuple(map(float, STATED.split()))


@pytest.mark.parametrize(
    ("name", "systems"),
    [
        ("rinex/esbc-30s/ESBC00DNK_R_20201770000_01D_30S_MO.crx.gz", "GREC"),
        ("rinex/rinex4/KMS300DNK_R_20221591000_01H_30S_MO.crx", "GC"),
        ("rinex/storm-2003-30s/amc23030.03o.gz", "G"),
    ],
)
def test_each_system_alone_finds_the_station(name, systems):
    """This also shows that each system's orbits and clocks were read onto the GPS time scale."""
    recording = open_recording([data(name)], nav=navigation_beside(name))
    wanted = set(systems)
    for epoch in recording.raw():
        rows = epoch.observations
        for letter in sorted(wanted):
            epoch.observations = rows[rows["satellite"] // PER_SYSTEM == SYSTEMS.index(letter)]
            if fix_m := code_fix(epoch, recording.ephemerides):
                assert 0 < math.dist(fix_m, recording.position_m) < 40
                wanted.remove(letter)
        if not wanted:
            break
    assert not wanted
    assert not recording.warnings


@pytest.mark.parametrize(
    ("stated", "warned"),
    [
        (b" " * 42, False),
        (b"        0.0000" * 3, False),
        (STATED.replace(b"-3959403", b"-3958403"), True),
        (b"  3959403.8133 -3385705.8562 -3667525.8580", True),
    ],
)
def test_a_missing_or_wrong_position_gives_way_to_the_codes(tmp_path, stated, warned):
    (path := tmp_path / "in").write_bytes(data(STATIC).read_bytes().replace(STATED, stated))
    recording = open_recording([path], nav=navigation_beside(STATIC))
    assert math.dist(recording.position_m, TRUE_M) < 15
    assert ["header's position" in warning for warning in recording.warnings] == [True] * warned


def test_a_good_position_is_kept_and_a_given_one_is_obeyed():
    nav, given_m = navigation_beside(STATIC), (TRUE_M[0] + 900, *TRUE_M[1:])
    assert open_recording([data(STATIC)], nav=nav).position_m == TRUE_M
    recording = open_recording([data(STATIC)], nav=nav, position_m=given_m)
    assert recording.position_m == given_m
    assert "given position" in recording.warnings[0]


def test_the_announced_position_is_the_antennas_even_where_the_codes_contradict_it(tmp_path):
    content = data(STATIC).read_bytes().replace(STATED, STATED.replace(b"-3959403", b"-3958403"))
    delta = b"%14.4f%14.4f%14.4f%18s" % (4, 0.5, -0.25, b"")
    (path := tmp_path / "in").write_bytes(re.sub(rb".{60}(?=ANTENNA: DELTA H/E/N)", delta, content))
    marker_m = np.add(TRUE_M, (1000, 0, 0))
    announced_m = open_recording([path], nav=navigation_beside(STATIC)).announced_m
    assert local(*marker_m, *(announced_m - marker_m)) == pytest.approx((0.5, -0.25, 4), abs=0.001)
