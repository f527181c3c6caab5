"""The solid Earth tide, to about 2 cm: the degree-2 term of the IERS Conventions, with a simple Sun and Moon.

The ground moves by up to 0.1 m in an hour, which a position from changes of phase would magnify.
"""

import math

from phasemend.gnss.geodesy import Xyz
from phasemend.jit import kernel

_J2000_DAYS = 7300.5  # since 1980-01-06
_OBLIQUITY_RAD = math.radians(23.44)
_LOVE, _SHIDA = 0.6078, 0.0847
# The body's mass over the Earth's, times the Earth's radius to the fourth over the mean distance cubed.
_MOON_M, _SUN_M = 0.3584, 0.1646


@kernel
def _raised(up: Xyz, size_m: float, longitude: float, latitude: float, sidereal: float) -> Xyz:
    """By a body at this ecliptic longitude and latitude."""
    x, level = math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude)
    y = level * math.cos(_OBLIQUITY_RAD) - math.sin(latitude) * math.sin(_OBLIQUITY_RAD)
    z = level * math.sin(_OBLIQUITY_RAD) + math.sin(latitude) * math.cos(_OBLIQUITY_RAD)
    x, y = x * math.cos(sidereal) + y * math.sin(sidereal), y * math.cos(sidereal) - x * math.sin(sidereal)
    cosine = x * up[0] + y * up[1] + z * up[2]
    towards_m = size_m * 3 * _SHIDA * cosine
    up_m = size_m * _LOVE * (1.5 * cosine * cosine - 0.5) - towards_m * cosine
    return towards_m * x + up_m * up[0], towards_m * y + up_m * up[1], towards_m * z + up_m * up[2]


@kernel
def solid_tide_m(days: float, position_m: Xyz) -> Xyz:
    """The ECEF displacement, this many days after 1980-01-06."""
    days -= _J2000_DAYS
    x, y, z = position_m
    radius_m = math.sqrt(x * x + y * y + z * z)
    up = x / radius_m, y / radius_m, z / radius_m
    sidereal = math.radians(280.46 + 360.985647 * days)
    anomaly = math.radians(357.53 + 0.9856003 * days)
    longitude = math.radians(280.46 + 0.9856474 * days + 1.915 * math.sin(anomaly))
    sun = _raised(up, _SUN_M * (1 + 0.0167 * math.cos(anomaly)) ** 3, longitude, 0.0, sidereal)
    anomaly = math.radians(134.96 + 13.064993 * days)
    longitude = math.radians(218.32 + 13.176396 * days + 6.289 * math.sin(anomaly))
    latitude = math.radians(5.128) * math.sin(math.radians(93.27 + 13.229350 * days))
    moon = _raised(up, _MOON_M * (1 + 0.0549 * math.cos(anomaly)) ** 3, longitude, latitude, sidereal)
    return sun[0] + moon[0], sun[1] + moon[1], sun[2] + moon[2]
