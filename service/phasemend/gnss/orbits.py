"""Satellite positions, clocks and ranges from broadcast ephemerides, by each system's ICD.

`time_s` is GPS seconds of week and may lie outside the week. Every loop runs a fixed number of
times, because a count that depended on the time would put small steps into the range.
"""

import math

from phasemend.gnss.ephemeris import Ephemeris
from phasemend.gnss.geodesy import EARTH_ROTATION_RAD_S, Xyz, local
from phasemend.gnss.signals import BEIDOU, GLONASS, PER_SYSTEM, C
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, DAY_S, WEEK_S
from phasemend.jit import kernel

# Per system, in the order of gnss.signals. Each ICD has its own constants, and its orbits assume them.
GRAVITY_M3_S2 = (
    3.986005e14, 3.9860044e14, 3.986004418e14, 3.986005e14, 3.986005e14, 3.986004418e14, 3.986005e14,
)  # fmt: skip
_MAX_AGE_S = (7500.0, 1860.0, 10_800.0, 0.0, 7200.0, 7200.0, 7500.0)
ICD_ROTATION_RAD_S = 7.292115e-5  # the Earth's, as GLONASS and BeiDou round it

_KEPLER_ITERATIONS = 3  # reaches rounding error for e up to 0.3
_GLONASS_STEPS = 12
_GLONASS_J2_M5_S2 = 1.5 * 1.0826257e-3 * GRAVITY_M3_S2[GLONASS] * 6_378_136.0**2
_GEO_TILT_RAD = math.radians(5)
_GEO_BELOW_RAD = math.radians(20)
_TYPICAL_FLIGHT_S = 0.09


@kernel
def _wrap(seconds: float, period: float) -> float:
    return seconds - period * math.floor(seconds / period + 0.5)


@kernel
def age_s(ephemeris: Ephemeris, time_s: float) -> float:
    """Time since toe, within half a week (half a day for GLONASS) of zero."""
    period = DAY_S if ephemeris.satellite // PER_SYSTEM == GLONASS else WEEK_S
    return _wrap(time_s - ephemeris.toe_s, float(period))


@kernel
def max_age_s(satellite: int) -> float:
    """How far from toe, on either side, this satellite's ephemeris may be used."""
    return _MAX_AGE_S[satellite // PER_SYSTEM]


@kernel
def _kepler(e: Ephemeris, age: float) -> tuple[float, float, float, float]:
    system = e.satellite // PER_SYSTEM
    gravity = GRAVITY_M3_S2[system]
    rotation, toe = EARTH_ROTATION_RAD_S, e.toe_s
    if system == BEIDOU:
        rotation, toe = ICD_ROTATION_RAD_S, (toe - BEIDOU_BEHIND_GPS_S) % WEEK_S

    axis, eccentricity = e.sqrt_a**2, e.e
    mean = e.m0 + (math.sqrt(gravity / axis**3) + e.delta_n) * age
    anomaly = mean + eccentricity * math.sin(mean)
    for _ in range(_KEPLER_ITERATIONS):
        anomaly -= (anomaly - eccentricity * math.sin(anomaly) - mean) / (
            1 - eccentricity * math.cos(anomaly)
        )
    sin_e, cos_e = math.sin(anomaly), math.cos(anomaly)
    argument = math.atan2(math.sqrt(1 - eccentricity**2) * sin_e, cos_e - eccentricity) + e.omega
    sin_2u, cos_2u = math.sin(2 * argument), math.cos(2 * argument)
    argument += e.cus * sin_2u + e.cuc * cos_2u
    radius = axis * (1 - eccentricity * cos_e) + e.crs * sin_2u + e.crc * cos_2u
    inclination = e.i0 + e.i_dot * age + e.cis * sin_2u + e.cic * cos_2u

    along, across = radius * math.cos(argument), radius * math.sin(argument)
    across, z = across * math.cos(inclination), across * math.sin(inclination)
    node = e.omega0 + e.omega_dot * age - rotation * toe
    # BeiDou gives its geostationary orbits in a tilted frame. PRNs get reassigned, so go by the orbit.
    if system == BEIDOU and abs(e.i0) < _GEO_BELOW_RAD:
        x, y = _turn(along, across, node)
        y, z = _turn(y, z, _GEO_TILT_RAD)
        x, y = _turn(x, y, -rotation * age)
    else:
        x, y = _turn(along, across, node - rotation * age)

    since = age + _wrap(e.toe_s - e.toc_s, float(WEEK_S))
    relativity = -2 * math.sqrt(gravity) / C**2 * eccentricity * e.sqrt_a * sin_e
    return x, y, z, e.clock[0] + since * (e.clock[1] + since * e.clock[2]) + relativity


@kernel
def _turn(x: float, y: float, angle_rad: float) -> tuple[float, float]:
    sine, cosine = math.sin(angle_rad), math.cos(angle_rad)
    return x * cosine - y * sine, x * sine + y * cosine


@kernel
def _plus(a: Xyz, scale: float, b: Xyz) -> Xyz:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@kernel
def glonass_acceleration(r: Xyz, v: Xyz, lunisolar: Xyz) -> Xyz:
    """In the rotating frame: central gravity, J2, centrifugal and Coriolis terms (ICD 5.1, A.3.1.2)."""
    inverse2 = 1 / (r[0] * r[0] + r[1] * r[1] + r[2] * r[2])
    inverse3 = inverse2 * math.sqrt(inverse2)
    oblate = _GLONASS_J2_M5_S2 * inverse2 * inverse3
    pull = -GRAVITY_M3_S2[GLONASS] * inverse3 - oblate * (1 - 5 * r[2] * r[2] * inverse2)
    return (
        (pull + ICD_ROTATION_RAD_S**2) * r[0] + 2 * ICD_ROTATION_RAD_S * v[1] + lunisolar[0],
        (pull + ICD_ROTATION_RAD_S**2) * r[1] - 2 * ICD_ROTATION_RAD_S * v[0] + lunisolar[1],
        (pull - 2 * oblate) * r[2] + lunisolar[2],
    )


@kernel
def glonass_motion(ephemeris: Ephemeris, age: float) -> tuple[Xyz, Xyz]:
    """Position and velocity `age` seconds after toe, by Runge-Kutta steps of equal length."""
    p, q, s = ephemeris.position_m, ephemeris.velocity_m_s, ephemeris.acceleration_m_s2
    r, v, lunisolar = (p[0], p[1], p[2]), (q[0], q[1], q[2]), (s[0], s[1], s[2])
    h = age / _GLONASS_STEPS
    for _ in range(_GLONASS_STEPS):
        a1 = glonass_acceleration(r, v, lunisolar)
        v2 = _plus(v, h / 2, a1)
        a2 = glonass_acceleration(_plus(r, h / 2, v), v2, lunisolar)
        v3 = _plus(v, h / 2, a2)
        a3 = glonass_acceleration(_plus(r, h / 2, v2), v3, lunisolar)
        v4 = _plus(v, h, a3)
        a4 = glonass_acceleration(_plus(r, h, v3), v4, lunisolar)
        r = _plus(r, h / 6, _plus(_plus(v, 1.0, v4), 2.0, _plus(v2, 1.0, v3)))
        v = _plus(v, h / 6, _plus(_plus(a1, 1.0, a4), 2.0, _plus(a2, 1.0, a3)))
    return r, v


@kernel
def _state(ephemeris: Ephemeris, age: float) -> tuple[float, float, float, float]:
    if ephemeris.satellite // PER_SYSTEM != GLONASS:
        return _kepler(ephemeris, age)
    r, _ = glonass_motion(ephemeris, age)
    return r[0], r[1], r[2], ephemeris.clock[0] + age * ephemeris.clock[1]


@kernel
def satellite_state(ephemeris: Ephemeris, time_s: float) -> tuple[float, float, float, float]:
    """ECEF x, y, z in metres and the clock in seconds, with relativity (GLONASS broadcasts it included)."""
    return _state(ephemeris, age_s(ephemeris, time_s))


@kernel
def sight(ephemeris: Ephemeris, time_s: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Range in metres, elevation and azimuth (0 to 2π) in radians, for reception at (x, y, z) at `time_s`.

    The range is geometric, with light time and Earth rotation, less c times the satellite's clock.
    """
    age = age_s(ephemeris, time_s)
    flight_s = _TYPICAL_FLIGHT_S
    dx = dy = dz = distance = clock_s = 0.0
    for _ in range(2):  # each pass divides the error by c / range rate, 300,000 or more
        sx, sy, sz, clock_s = _state(ephemeris, age - flight_s)
        turn = EARTH_ROTATION_RAD_S * flight_s
        cosine = 1 - turn * turn / 2
        dx, dy, dz = sx * cosine + sy * turn - x, sy * cosine - sx * turn - y, sz - z
        distance = math.sqrt(dx * dx + dy * dy + dz * dz)
        flight_s = distance / C
    east, north, up = local(x, y, z, dx, dy, dz)
    elevation = math.atan2(up, math.sqrt(east * east + north * north))
    return distance - C * clock_s, elevation, math.atan2(east, north) % math.tau
