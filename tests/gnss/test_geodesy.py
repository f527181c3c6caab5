import math

import numpy as np
import pytest

from phasemend.gnss.geodesy import cartesian, geodetic, local
from tests.gnss import rtklib


def test_both_conversions_agree_with_rtklib():
    rng = np.random.default_rng(0)
    for place in rng.uniform((-1.57, -3.14, -400), (1.57, 3.14, 9000), (200, 3)):
        theirs = rtklib.vector(0, 0, 0)
        rtklib.library().pos2ecef(rtklib.vector(*place), theirs)
        assert cartesian(*place) == pytest.approx([theirs[i] for i in range(3)], abs=1e-6)
        assert np.abs((geodetic(*cartesian(*place)) - place) * (6.4e6, 6.4e6, 1)).max() < 1e-5


def test_the_pole_and_the_geocentre_are_finite():
    assert geodetic(0.0, 0.0, -6_356_752.314245) == pytest.approx((-math.pi / 2, 0, 0), abs=1e-5)
    assert np.isfinite(geodetic(0.0, 0.0, 0.0)).all()


def test_local_axes_are_east_north_up():
    here = cartesian(0.7, -2.0, 100)
    for axis, there in enumerate([(0.7, -2.0 + 1e-6, 100), (0.7 + 1e-6, -2.0, 100), (0.7, -2.0, 105)]):
        step = np.subtract(cartesian(*there), here)
        assert local(*here, *step / np.linalg.norm(step)) == pytest.approx(np.eye(3)[axis], abs=1e-5)
