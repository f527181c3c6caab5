"""The rare messages (position, equipment, date, ephemerides), read by pyrtcm into SI units and GPS time."""

import math
import time
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from phasemend.gnss.ephemeris import blank_ephemeris
from phasemend.gnss.signals import BEIDOU, GALILEO, GLONASS, GLONASS_CHANNELS, GPS, NAVIC, PER_SYSTEM, QZSS
from phasemend.gnss.time import (
    BEIDOU_BEHIND_GPS_S,
    DAY_S,
    LEAP_SECONDS,
    MOSCOW_AHEAD_OF_UTC_S,
    NS,
    WEEK_NS,
    WEEK_S,
    from_unix,
)
from phasemend.gnss.time import leap_seconds as leap_seconds_at

_CACHED_EPHEMERIDES = 4096  # several generations of each, as different receivers word them
_MJD_OF_GPS_ORIGIN = 44_244
_LEAP_NOT_GIVEN = 255
_NO_BIAS_M = -655.35  # the marker for no value is below this
_ORBIT_RADII_M = (2.0e7, 5.0e7)
_MAX_ECCENTRICITY = 0.3
# Some senders give the week of toe and others the week of transmission. This near its turn, they differ.
_WEEK_DOUBTFUL_S = 7000
GLONASS_TB_S = 900


@dataclass(frozen=True, slots=True)
class Position:
    """1005 or 1006: the antenna reference point, ECEF."""

    station_id: int
    position_m: tuple[float, float, float]
    height_m: float | None = None
    """Of that point above the marker, from 1006."""


@dataclass(frozen=True, slots=True)
class Equipment:
    """1007, 1008 or 1033: the texts that it has, by their names in `Description`, printable letters only."""

    station_id: int
    texts: dict[str, str]


@dataclass(frozen=True, slots=True)
class GlonassBiases:
    """1230: code less phase for L1 C/A, L1 P, L2 C/A and L2 P, or None for one that is not given."""

    station_id: int
    biases_m: tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Calendar:
    """1013: the GPS time of sending, and GPS − UTC (by the date if the sender does not say)."""

    time_ns: int
    leap_seconds: int


@dataclass(frozen=True, slots=True)
class EphemerisMessage:
    """An ephemeris. The record is shared between stations, so copy it before changing it."""

    record: np.void
    satellite: int
    week: int | None = None
    """The GPS week of toe. None for GLONASS, and where toe is so near the turn that senders disagree."""
    toe_s: float = 0.0
    """Of that week."""
    channel: int | None = None
    """Of a GLONASS satellite."""


Message = Position | Equipment | GlonassBiases | Calendar | EphemerisMessage


class KeplerLayout(NamedTuple):
    """Which data field (DFnnn) of a message holds what."""

    system: int
    first_week: int  # the GPS week in which the message's week count starts
    week_bits: int
    number: int
    week: int
    health: tuple[tuple[int, int], ...]  # field, and the bits of it that mean trouble
    clock: tuple[int, int, int]
    elements: tuple[int, ...]  # in the order of ELEMENTS


ELEMENTS = (
    "toe_s", "toc_s", "sqrt_a", "e", "cuc", "cus", "crc", "crs", "cic", "cis",
    "i0", "omega0", "omega", "m0", "delta_n", "omega_dot", "i_dot",
)  # fmt: skip
IN_SEMICIRCLES = frozenset(ELEMENTS[10:])
_GALILEO = (304, 293, 303, 301, 300, 302, 309, 297, 305, 307, 308, 306, 310, 299, 298, 311, 292)
KEPLER_LAYOUTS = {
    1019: KeplerLayout(
        GPS, 0, 10, 9, 76, ((102, 63),), (84, 83, 82),
        (93, 81, 92, 90, 89, 91, 98, 86, 94, 96, 97, 95, 99, 88, 87, 100, 79),
    ),
    1041: KeplerLayout(
        NAVIC, 0, 10, 516, 517, ((527, 1), (528, 1)), (518, 519, 520),
        (537, 522, 539, 538, 529, 530, 533, 534, 531, 532, 543, 540, 541, 536, 524, 542, 535),
    ),
    1042: KeplerLayout(
        BEIDOU, 1356, 13, 488, 489, ((515, 1),), (496, 495, 494),
        (505, 493, 504, 502, 501, 503, 510, 498, 506, 508, 509, 507, 511, 500, 499, 512, 491),
    ),
    # A QZSS satellite sends either L1C/A or L1C/B, and always marks the other one unhealthy.
    1044: KeplerLayout(
        QZSS, 0, 10, 429, 452, ((454, 0b101110),), (433, 432, 431),
        (442, 430, 441, 439, 438, 440, 447, 435, 443, 445, 446, 444, 448, 437, 436, 449, 450),
    ),
    1045: KeplerLayout(GALILEO, 1024, 12, 252, 289, ((314, 3), (315, 1)), (296, 295, 294), _GALILEO),
    1046: KeplerLayout(
        GALILEO, 1024, 12, 252, 289, ((316, 3), (317, 1), (287, 3), (288, 1)), (296, 295, 294), _GALILEO
    ),
}  # fmt: skip
# 1020 gives these per axis, in kilometres.
GLONASS_VECTORS = {
    "position_m": (112, 115, 118),
    "velocity_m_s": (111, 114, 117),
    "acceleration_m_s2": (113, 116, 119),
}
GLONASS_TAU_S, GLONASS_GAMMA = 2.0**-30, 2.0**-40  # pyrtcm leaves DF124 and DF121 in counts

# The fields that hold each text's length and its letters.
_TEXTS = {
    "antenna": (29, 30),
    "antenna_serial": (32, 33),
    "receiver": (227, 228),
    "receiver_version": (229, 230),
    "receiver_serial": (231, 232),
}

_EPHEMERIDES = frozenset({1020, *KEPLER_LAYOUTS})
OF_THE_SITE = frozenset({1005, 1006, 1007, 1008, 1033, 1230})
PARSED = _EPHEMERIDES | OF_THE_SITE | {1013}

_Fields = dict[str, Any]
_NAMES = [f"DF{number:03}" for number in range(600)]


def parse(frame: bytes, leap_seconds: int = LEAP_SECONDS) -> Message | None:
    """Decode one whole frame with a good CRC. None if it is not in `PARSED` or its content is impossible."""
    if len(frame) < 8 or (number := frame[3] << 4 | frame[4] >> 4) not in PARSED:
        return None
    payload = bytes(frame[3:-3])
    if number == 1013:
        return _calendar(payload)
    if number == 1020 and len(payload) > 4:  # DF107, the time of sending, is all that changes every 30 s
        payload = b"%b%c%c%b" % (payload[:3], payload[3] & 0xE0, payload[4] & 0x01, payload[5:])
    return (_parse_ephemeris if number in _EPHEMERIDES else _parse)(payload, leap_seconds)


@cache
def _decoder() -> Any:
    from pyrtcm import RTCMMessage

    # pyrtcm's guard against changing a message costs a Python call per field.
    return type("Decoder", (RTCMMessage,), {"__setattr__": object.__setattr__})


def _parse(payload: bytes, leap_seconds: int) -> Message | None:
    decoder = _decoder()
    try:
        fields: _Fields = vars(decoder(payload=payload))
    except Exception:  # pyrtcm's errors have no common base
        return None
    number = fields["DF002"]
    if number in KEPLER_LAYOUTS:
        return _kepler(fields, KEPLER_LAYOUTS[number])
    if number == 1020:
        return _glonass(fields, leap_seconds)
    if number == 1230:
        return _glonass_biases(fields)
    if number in (1005, 1006):
        position_m = (fields["DF025"], fields["DF026"], fields["DF027"])
        return Position(fields["DF003"], position_m, round(fields["DF028"], 4) if number == 1006 else None)
    texts = {name: _text(fields, *at) for name, at in _TEXTS.items() if _NAMES[at[0]] in fields}
    return Equipment(fields["DF003"], texts)


_parse_ephemeris = lru_cache(maxsize=_CACHED_EPHEMERIDES)(_parse)


def _glonass_biases(fields: _Fields) -> GlonassBiases:
    given = [fields.get(_NAMES[field]) for field in range(423, 427)]
    if fields["DF421"] and given == [None] * 4:  # the observations are aligned already
        return GlonassBiases(fields["DF003"], (0.0,) * 4)
    return GlonassBiases(
        fields["DF003"], tuple(None if m is None or m < _NO_BIAS_M else round(m, 2) for m in given)
    )


def _text(fields: _Fields, length: int, letter: int) -> str:
    letters = (fields[f"{_NAMES[letter]}_{i + 1:02}"] for i in range(fields[_NAMES[length]]))
    return "".join(filter(str.isprintable, letters)).strip()


def _calendar(payload: bytes) -> Calendar | None:
    """Read here, since it differs at every station and second, and pyrtcm takes as long as a whole epoch."""
    head = int.from_bytes(payload[:9]) >> 2  # it ends with DF051 to DF054, of 16, 17, 5 and 8 bits
    mjd, seconds, announcements, leap = head >> 30 & 0xFFFF, head >> 13 & 0x1FFFF, head >> 8 & 31, head & 255
    days, whole = mjd - _MJD_OF_GPS_ORIGIN, 8 * len(payload) >= 70 + 29 * announcements
    if not whole or days < 0 or seconds > DAY_S:
        return None
    utc_ns = (days * DAY_S + seconds) * NS
    if leap == _LEAP_NOT_GIVEN:
        leap = leap_seconds_at(utc_ns + leap_seconds_at(utc_ns) * NS)
    return Calendar(utc_ns + leap * NS, leap)


def _kepler(fields: _Fields, layout: KeplerLayout) -> EphemerisMessage | None:
    number = fields[_NAMES[layout.number]]
    values = {name: fields[_NAMES[field]] for name, field in zip(ELEMENTS, layout.elements, strict=True)}
    if (
        number == 0
        or max(values["toe_s"], values["toc_s"]) >= WEEK_S
        or values["e"] > _MAX_ECCENTRICITY
        or not _ORBIT_RADII_M[0] < values["sqrt_a"] ** 2 < _ORBIT_RADII_M[1]
    ):
        return None
    satellite = layout.system * PER_SYSTEM + number - 1
    record = blank_ephemeris(satellite)
    for name, value in values.items():
        record[name] = value * math.pi if name in IN_SEMICIRCLES else value
    record["clock"] = [fields[_NAMES[field]] for field in layout.clock]
    record["healthy"] = not any(fields[_NAMES[field]] & bad for field, bad in layout.health)
    if layout.system == BEIDOU:
        for name in ("toe_s", "toc_s"):
            record[name] = (values[name] + BEIDOU_BEHIND_GPS_S) % WEEK_S
    if not _WEEK_DOUBTFUL_S < values["toe_s"] < WEEK_S - _WEEK_DOUBTFUL_S:
        return EphemerisMessage(record, satellite)

    week = layout.first_week + fields[_NAMES[layout.week]]
    if layout.week_bits == 10:
        latest = from_unix(time.time()) // WEEK_NS + 1  # the extra week allows for a slow host clock
        week = latest - (latest - week) % 1024
    record["reference_s"] = week * WEEK_S + record["toe_s"]
    return EphemerisMessage(record, satellite, week, float(record["toe_s"]))


def _glonass(fields: _Fields, leap_seconds: int) -> EphemerisMessage | None:
    slot, channel, toe_s = fields["DF038"], fields["DF040"] - 7, fields["DF110"] * GLONASS_TB_S
    if slot == 0 or channel not in GLONASS_CHANNELS or toe_s > DAY_S:
        return None
    satellite = GLONASS * PER_SYSTEM + slot - 1
    record = blank_ephemeris(satellite)
    for name, axes in GLONASS_VECTORS.items():
        record[name] = [fields[_NAMES[field]] * 1000 for field in axes]
    if not _ORBIT_RADII_M[0] < math.hypot(*record["position_m"]) < _ORBIT_RADII_M[1]:
        return None
    record["toe_s"] = record["toc_s"] = (toe_s - MOSCOW_AHEAD_OF_UTC_S + leap_seconds) % DAY_S
    record["clock"] = (-fields["DF124"] * GLONASS_TAU_S, fields["DF121"] * GLONASS_GAMMA, 0.0)
    record["channel"], record["healthy"] = channel, not fields["DF108"]
    return EphemerisMessage(record, satellite, channel=channel)
