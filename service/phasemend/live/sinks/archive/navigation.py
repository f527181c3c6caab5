"""A day's ephemeris messages as a RINEX 3.05 navigation file (tables A6 to A18)."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from phasemend.gnss.signals import BEIDOU, GLONASS, PER_SYSTEM, SATELLITE_NAMES
from phasemend.gnss.time import (
    BEIDOU_BEHIND_GPS_S,
    DAY_S,
    MOSCOW_AHEAD_OF_UTC_S,
    NS,
    WEEK_S,
    leap_seconds,
    to_calendar,
)
from phasemend.live.sinks.archive.journal import PUBLISHED_JOURNAL, EntryKind, read_entries
from phasemend.rinex.header import LAST_LABEL, record
from phasemend.rinex.new_file import first_records
from phasemend.rtcm import messages

REACH_S = 12 * 3600  # an orbit further than this from its reception is stale, or of another date
GLONASS_REACH_S = 3600  # its message may tell only the time of day
_WEEK_TURN_S = 4 * 3600  # this near the turn, senders disagree on the week
_FNAV, _INAV = 0b01_0000_0010, 0b10_0000_0101  # Galileo's data sources: the signals, and the clock's pair
_UNKNOWN_DELAY_S = 0.999999999999e9

_Fields = Mapping[int, float]  # by the number of the data field
_Lines = Sequence[Sequence[float]]


class NavigationPeriod:
    """Each ephemeris is written once, as it first came."""

    def __init__(self, journals: list[Path]) -> None:
        self.has_news = False
        """Whether it holds anything that was not read back from its published file."""
        self._records: dict[bytes, bytes] = {}
        for journal in journals:
            for _, (kind, time_ns, data) in read_entries(journal):
                text = navigation_record(data, time_ns) if kind == EntryKind.EPHEMERIS else data
                if text and (key := _identity(text)) not in self._records:
                    self._records[key] = text
                    self.has_news |= journal.name != PUBLISHED_JOURNAL

    def __len__(self) -> int:
        return len(self._records)

    def text(self, comments: Iterable[str], time_ns: int) -> bytes:
        header = [
            *first_records("N: GNSS NAV DATA"),
            *(record(text, "COMMENT") for text in comments),
            record(f"{leap_seconds(time_ns):6}", "LEAP SECONDS"),
            record("", LAST_LABEL),
        ]
        return b"\n".join([*header, b"".join(self._records[key] for key in sorted(self._records))])


def _identity(text: bytes) -> bytes:
    """All but the time of transmission, which ends GLONASS's first line and begins the others' eighth."""
    lines = text.splitlines()
    return b"".join([lines[0][:-19], *lines[1:]] if text.startswith(b"R") else lines[:7])


def navigation_record(frame: bytes, received_ns: int) -> bytes | None:
    """None for a message that is impossible, or that is not of the time at which it came."""
    if not (fields := _fields(frame)):
        return None
    number, leap_s = int(fields[2]), leap_seconds(received_ns)
    if number == 1020:
        return _glonass(fields, received_ns // NS - leap_s)
    return _kepler(number, fields, received_ns // NS)


@lru_cache(maxsize=8192)  # most stations send the same ones
def _fields(frame: bytes) -> _Fields | None:
    from pyrtcm import RTCMMessage

    if not isinstance(messages.parse(frame), messages.EphemerisMessage):
        return None
    decoded = vars(RTCMMessage(payload=frame[3:-3]))
    return {
        int(name[2:]): value for name, value in decoded.items() if name[:2] == "DF" and name[2:].isdigit()
    }


def _nearest(value_s: float, cycle_s: int, near_s: float) -> int:
    return round(value_s + round((near_s - value_s) / cycle_s) * cycle_s)


def _kepler(number: int, fields: _Fields, received_s: int) -> bytes | None:
    layout = messages.KEPLER_LAYOUTS[number]
    received_s -= BEIDOU_BEHIND_GPS_S * (layout.system == BEIDOU)  # a record is on its system's time scale
    orbit = {
        name: fields[field] * (math.pi if name in messages.IN_SEMICIRCLES else 1)
        for name, field in zip(messages.ELEMENTS, layout.elements, strict=True)
    }
    toe_s = _nearest(orbit["toe_s"], WEEK_S, received_s)
    weeks = {(toe_s + slack_s) // WEEK_S - layout.first_week for slack_s in (-_WEEK_TURN_S, _WEEK_TURN_S)}
    if abs(toe_s - received_s) > REACH_S or fields[layout.week] not in {
        w % 2**layout.week_bits for w in weeks
    }:
        return None
    week = toe_s // WEEK_S - layout.first_week * (layout.system == BEIDOU)
    own = _particulars(number, fields)
    lines = [
        [fields[field] for field in layout.clock],
        [own.issue, orbit["crs"], orbit["delta_n"], orbit["m0"]],
        [orbit[name] for name in ("cuc", "e", "cus", "sqrt_a")],
        [orbit[name] for name in ("toe_s", "cic", "omega0", "cis")],
        [orbit[name] for name in ("i0", "crc", "omega", "omega_dot")],
        [orbit["i_dot"], own.beside_week[0], week, own.beside_week[1]],
        [own.accuracy_m, own.health, *own.after_health],
        [received_s - toe_s // WEEK_S * WEEK_S, *own.last],
    ]
    satellite = layout.system * PER_SYSTEM + int(fields[layout.number]) - 1
    return _text(satellite, _nearest(orbit["toc_s"], WEEK_S, toe_s), lines)


class _Particulars(NamedTuple):
    """The values of a record in which the systems differ."""

    issue: float
    beside_week: tuple[float, float]
    accuracy_m: float
    health: float
    after_health: tuple[float, float]  # group delays, and the issue of the clock data
    last: tuple[float, ...] = ()


def _particulars(number: int, f: _Fields) -> _Particulars:
    match number:
        case 1019:
            fit_h = 0 if f[137] else 4  # 0 where it is only known to be longer
            return _Particulars(f[71], (f[78], f[103]), _ura_m(f[77]), f[102], (f[101], f[85]), (fit_h,))
        case 1044:
            return _Particulars(f[434], (f[451], 1), _ura_m(f[453]), f[454], (f[455], f[456]), (f[457],))
        case 1042:
            delays_s = (f[513] * 1e-9, f[514] * 1e-9)
            return _Particulars(f[492], (0, 0), _ura_m(f[490]), f[515], delays_s, (f[497],))
        case 1041:
            return _Particulars(f[525], (0, 0), _ura_m(f[521]), 2 * f[527] + f[528], (f[523], 0))
        case 1045:
            return _Particulars(f[290], (_FNAV, 0), _sisa_m(f[291]), 16 * f[314] + 8 * f[315], (f[312], 0))
        case _:
            health = 128 * f[316] + 64 * f[317] + 2 * f[287] + f[288]
            return _Particulars(f[290], (_INAV, 0), _sisa_m(f[286]), health, (f[312], f[313]))


def _ura_m(index: float) -> float:
    """The nominal accuracy of IS-GPS-200, 20.3.3.3.1.3."""
    return float(round(2 ** (1 + index / 2), 1) if index <= 6 else 2 ** (index - 2))


def _sisa_m(index: float) -> float:
    """Galileo's accuracy grows in steps of 1, 2, 4 and 16 cm. RINEX gives −1 for no prediction."""
    for first, start_m, step_m in ((100, 2.0, 0.16), (75, 1.0, 0.04), (50, 0.5, 0.02), (0, 0.0, 0.01)):
        if first <= index <= 125:
            return start_m + (index - first) * step_m
    return -1.0


def _glonass(f: _Fields, received_utc_s: int) -> bytes | None:
    toe_s = _nearest(f[110] * messages.GLONASS_TB_S - MOSCOW_AHEAD_OF_UTC_S, DAY_S, received_utc_s)
    days = {_glonass_day(toe_s + slack_s) for slack_s in (-GLONASS_REACH_S, GLONASS_REACH_S)}
    if abs(toe_s - received_utc_s) > GLONASS_REACH_S or (f[129] and f[129] not in days):
        return None
    tk = int(f[107])
    sent_s = 3600 * (tk >> 7) + 60 * (tk >> 1 & 63) + 30 * (tk & 1) - MOSCOW_AHEAD_OF_UTC_S
    clock = (-f[124] * messages.GLONASS_TAU_S, f[121] * messages.GLONASS_GAMMA)
    axes = zip(*messages.GLONASS_VECTORS.values(), strict=True)
    status = f[122] + 4 * f[106] + 16 * f[109] + 32 * f[120] + 64 * f[127] + 128 * f[130]
    modern = bool(f[130])  # older satellites send no delay and no accuracy
    lines = [
        [*clock, _nearest(sent_s, DAY_S, toe_s) % WEEK_S],
        *(
            [*(f[n] for n in axis), last]
            for axis, last in zip(axes, (f[108], f[40] - 7, f[126]), strict=True)
        ),
        [
            status,
            f[125] * messages.GLONASS_TAU_S if modern else _UNKNOWN_DELAY_S,
            f[128] if modern else 15,
            4 * f[123] + 2 * f[105] + f[104],
        ],
    ]
    return _text(GLONASS * PER_SYSTEM + int(f[38]) - 1, toe_s, lines)


def _glonass_day(utc_s: int) -> int:
    """The day in Moscow, counted from 1 at the start of each leap year."""
    day = to_calendar((utc_s + MOSCOW_AHEAD_OF_UTC_S) * NS).date()
    return (day - day.replace(day.year - day.year % 4, 1, 1)).days + 1


def _text(satellite: int, toc_s: int, lines: _Lines) -> bytes:
    start = f"{SATELLITE_NAMES[satellite]} {to_calendar(toc_s * NS):%Y %m %d %H %M %S}"
    return (
        start + "\n    ".join("".join(f"{value:19.12E}" for value in line) for line in lines) + "\n"
    ).encode()
