"""RTKLIB's own decoder and orbit code, as the oracle for ours."""

import pytest

from tests.rtcm.frames import number_of, split


def library():
    return pytest.importorskip("pyrtklib5")


def vector(*values):
    array = library().Arr1Ddouble(len(values))
    for i, value in enumerate(values):
        array[i] = value
    return array


def frames(raw, numbers):
    """The distinct frames with these message numbers, found without the product's framer."""
    return list(dict.fromkeys(frame for frame in split(raw) if number_of(frame) in numbers))


class Orbits:
    """Decodes one ephemeris frame at a time and evaluates it at an age."""

    def __init__(self):
        self.lib = library()
        self.rtcm = self.lib.rtcm_t()
        self.lib.init_rtcm(self.rtcm)
        for i, letter in enumerate("-EPHALL"):
            self.rtcm.opt[i] = letter

    def read(self, frame):
        lib, rtcm = self.lib, self.rtcm
        assert [lib.input_rtcm3(rtcm, byte) for byte in frame][-1] == 2
        prn = lib.Arr1Dint(1)
        if lib.satsys(rtcm.ephsat, prn) == lib.SYS_GLO:
            self.ephemeris, self.evaluate = rtcm.nav.geph[prn[0] - 1], lib.geph2pos
        else:
            self.ephemeris = rtcm.nav.eph[rtcm.ephsat - 1 + lib.MAXSAT * rtcm.ephset]
            self.evaluate = lib.eph2pos

    def toe_s(self):
        return self.lib.time2gpst(self.ephemeris.toe, self.lib.Arr1Dint(1))

    def state(self, age_s):
        position, clock = vector(0, 0, 0), vector(0)
        self.evaluate(self.lib.timeadd(self.ephemeris.toe, age_s), self.ephemeris, position, clock, vector(0))
        return position[0], position[1], position[2], clock[0]

    def sight(self, age_s, station):
        """Range less the satellite clock, elevation, azimuth."""
        lib, flight_s = self.lib, 0.0
        direction, place, azel = vector(0, 0, 0), vector(0, 0, 0), vector(0, 0)
        for _ in range(4):
            *position, clock_s = self.state(age_s - flight_s)
            range_m = lib.geodist(vector(*position), vector(*station), direction)
            flight_s = range_m / lib.CLIGHT
        lib.ecef2pos(vector(*station), place)
        lib.satazel(place, direction, azel)
        return range_m - lib.CLIGHT * clock_s, azel[1], azel[0]
