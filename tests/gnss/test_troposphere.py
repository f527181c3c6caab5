import math

import numpy as np
import pytest

from phasemend.gnss.troposphere import slant_delay_m
from tests.gnss import rtklib


@pytest.mark.parametrize("latitude_deg", [-80, 0, 22, 37, 52, 68])
@pytest.mark.parametrize("height_m", [0.0, 2500.0])
def test_the_delay_agrees_with_rtklib_down_to_three_degrees(latitude_deg, height_m):
    lib, latitude = rtklib.library(), math.radians(latitude_deg)
    no_season = lib.epoch2time(rtklib.vector(2021, 4, 29, 7, 30, 0))  # a quarter year after day 28
    place, zenith = rtklib.vector(latitude, 0, height_m), rtklib.vector(0, math.pi / 2)
    dry_m = lib.tropmodel(no_season, place, zenith, 0.0)
    wet_m = lib.tropmodel(no_season, place, zenith, 0.5) - dry_m
    for elevation in np.radians([3, 5, 10, 30, 90]):
        wet = rtklib.vector(0)
        dry = lib.tropmapf(no_season, place, rtklib.vector(0, elevation), wet)
        expected_m = dry * dry_m + wet[0] * wet_m
        assert slant_delay_m(latitude, height_m, elevation) == pytest.approx(expected_m, rel=5e-4)


@pytest.mark.parametrize("height_m", [-6e6, 0.0, 5000.0, 1e7])
def test_the_delay_is_finite_and_smooth_through_the_horizon(height_m):
    delays = np.array([slant_delay_m(0.8, height_m, e) for e in np.radians(np.arange(-10, 10, 0.005))])
    assert ((delays > 0) & (delays < 150)).all()
    assert np.abs(np.diff(delays, 3)).max() < 1e-4  # a step of 0.005° is about one second
    assert 0 < slant_delay_m(0.8, height_m, -math.pi / 2) < 150
