"""Points and directions on the WGS 84 ellipsoid. ECEF coordinates are in metres."""

import math
from typing import TypeAlias

from phasemend.jit import kernel

Xyz: TypeAlias = tuple[float, float, float]
"""A point or a vector, in ECEF coordinates."""

SEMI_MAJOR_M = 6_378_137.0
FLATTENING = 1 / 298.257223563
EARTH_ROTATION_RAD_S = 7.2921151467e-5

_GROUND_RADII_M = (6.3e6, 6.5e6)
_SEMI_MINOR_M = SEMI_MAJOR_M * (1 - FLATTENING)
_E2 = FLATTENING * (2 - FLATTENING)  # first eccentricity, squared
_OFF_AXIS_M = 1e-6  # keeps the poles and the geocentre from dividing by zero


@kernel
def _normal(x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Sine and cosine of latitude, then of longitude, by Bowring (1976): exact to µm near the ground."""
    if abs(x) + abs(y) < _OFF_AXIS_M:
        x = _OFF_AXIS_M
    p = math.sqrt(x * x + y * y)
    u, v = z * SEMI_MAJOR_M, p * _SEMI_MINOR_M
    norm = math.sqrt(u * u + v * v)
    rise = z + _E2 / (1 - _E2) * _SEMI_MINOR_M * (u / norm) ** 3
    run = abs(p - _E2 * SEMI_MAJOR_M * (v / norm) ** 3)
    norm = math.sqrt(rise * rise + run * run)
    return rise / norm, run / norm, y / p, x / p


@kernel
def geodetic(x: float, y: float, z: float) -> tuple[float, float, float]:
    """Latitude and longitude in radians, and ellipsoidal height in metres."""
    sin_lat, cos_lat, sin_lon, cos_lon = _normal(x, y, z)
    along_normal_m = (x * cos_lon + y * sin_lon) * cos_lat + z * sin_lat
    height_m = along_normal_m - SEMI_MAJOR_M * math.sqrt(1 - _E2 * sin_lat * sin_lat)
    return math.atan2(sin_lat, cos_lat), math.atan2(sin_lon, cos_lon), height_m


@kernel
def local(x: float, y: float, z: float, dx: float, dy: float, dz: float) -> tuple[float, float, float]:
    """East, north and up at (x, y, z) of the ECEF vector (dx, dy, dz)."""
    sin_lat, cos_lat, sin_lon, cos_lon = _normal(x, y, z)
    outward = dx * cos_lon + dy * sin_lon
    return dy * cos_lon - dx * sin_lon, dz * cos_lat - outward * sin_lat, outward * cos_lat + dz * sin_lat


def is_near_ground(point_m: Xyz) -> bool:
    """Any other position is a placeholder, or in other units."""
    return _GROUND_RADII_M[0] < math.hypot(*point_m) < _GROUND_RADII_M[1]


def cartesian(latitude_rad: float, longitude_rad: float, height_m: float) -> Xyz:
    """The inverse of `geodetic`."""
    sin_lat = math.sin(latitude_rad)
    radius_m = SEMI_MAJOR_M / math.sqrt(1 - _E2 * sin_lat * sin_lat)
    p = (radius_m + height_m) * math.cos(latitude_rad)
    z = (radius_m * (1 - _E2) + height_m) * sin_lat
    return p * math.cos(longitude_rad), p * math.sin(longitude_rad), z
