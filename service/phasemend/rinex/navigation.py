"""Navigation files of RINEX 2, 3 and 4, as ephemeris records on the GPS time scale."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import EPHEMERIS
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import BEIDOU, GALILEO, GLONASS, PER_SYSTEM, QZSS, SATELLITE_INDEX, SBAS
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, NS, WEEK_S, from_calendar, leap_seconds
from phasemend.rinex.header import read_header, read_version
from phasemend.rinex.lines import Lines, ended, malformed
from phasemend.rinex.reader import full_year

_WIDTH = 19
_KEPLER_LINES, _GLONASS_LINES = 7, 4  # the lines that are used; the eighth holds only times of transmission
_RINEX2_SYSTEMS = {"N": "G", "G": "R", "H": "S", "L": "E", "E": "E", "J": "J", "C": "C"}
# RINEX 4 also holds CNAV messages, whose orbit model has more terms. Their satellites send these too.
_MESSAGES = (b"LNAV", b"INAV", b"FNAV", b"D1", b"D2", b"FDMA")
_EXPONENTS = bytes.maketrans(b"Dd", b"EE")

# Places among a record's values, four to a line; the time of clock stands in place 0.
_KEPLER = {
    "crs": 5, "delta_n": 6, "m0": 7, "cuc": 8, "e": 9, "cus": 10, "sqrt_a": 11, "cic": 13, "omega0": 14,
    "cis": 15, "i0": 16, "crc": 17, "omega": 18, "omega_dot": 19, "i_dot": 20,
}  # fmt: skip
_TOE, _GALILEO_SOURCES, _HEALTH = 12, 21, 25
_GLONASS_HEALTH, _GLONASS_CHANNEL = 7, 11
_GALILEO_FNAV = 2
_QZSS_L1_HEALTH = 32  # the other bits are set for signals that a healthy satellite does not send
_MIN_ORBIT_RADIUS_M = 1e7


class _Entry(NamedTuple):
    number: int  # of its first line
    satellite: int
    toc_s: float
    values: bytes


def read_navigation(chunks: Iterable[bytes], warn: Callable[[str], None]) -> Array:
    """One `EPHEMERIS` record per satellite and time. SBAS orbits are passed over."""
    lines = Lines(chunks)
    while (first := lines.next()).isspace():
        pass
    version, kind, system = read_version(first, lines.number)
    if kind not in _RINEX2_SYSTEMS:
        raise PhasemendError("this is not a RINEX navigation file")
    read_header(first, lines)
    letter = system if kind == "N" and system in "REJC" else _RINEX2_SYSTEMS[kind]
    indent = 3 if version < 3 else 4
    entries, whole = [], True
    for number, record, last in _records(lines, version):
        try:
            entry = _entry(number, record, letter if version < 3 else "", indent)
        except PhasemendError:
            if not last:
                raise
            whole = False
        else:
            entries += [entry] if entry else []
    if lines.cut_short or not whole:
        warn(f"cut short at line {lines.number}; the whole records before that were read")
    glonass = [entry for entry in entries if entry.satellite // PER_SYSTEM == GLONASS]
    kepler = [entry for entry in entries if entry.satellite // PER_SYSTEM != GLONASS]
    return distinct(np.concatenate([_kepler(kepler), _glonass(glonass)], dtype=EPHEMERIS))


def distinct(records: Array) -> Array:
    """The first record of each satellite and reference time."""
    keys = np.rint(records["reference_s"]).astype(np.int64) << 16 | records["satellite"]
    return records[np.unique(keys, return_index=True)[1]]


def _records(lines: Lines, version: float) -> Iterator[tuple[int, list[bytes], bool]]:
    """The number of each ephemeris's first line, its lines, and whether it is the last thing in the file."""
    number, wanted = 0, version < 4
    record: list[bytes] = []
    while line := lines.next():
        starts = line.startswith(b">") if version >= 4 else bool(line[:2].strip())
        if starts and record:
            yield number, record, False
            record = []
        if starts and version >= 4:
            words = line.split()
            wanted = words[1:2] == [b"EPH"] and len(words) > 3 and words[3] in _MESSAGES
        elif wanted and not line.isspace():
            number = number if record else lines.number
            record.append(line)
    if record:
        yield number, record, True


def _entry(number: int, record: list[bytes], letter: str, indent: int) -> _Entry | None:
    first = record[0]
    satellite = SATELLITE_INDEX.get((letter + first[: indent - 1].decode("latin-1")).replace(" ", "0"))
    if satellite is None and not first[indent - 3 : indent - 1].strip().isdigit():
        raise malformed(number, "expected a satellite", first)
    if satellite is None or satellite // PER_SYSTEM == SBAS:
        return None
    try:
        year, month, day, hour, minute, second = first[indent - 1 : indent + _WIDTH].split()
        moment = datetime(full_year(int(year)), int(month), int(day), int(hour), int(minute))
        toc_s = from_calendar(moment) // NS + round(float(second))
    except (ValueError, OverflowError):
        raise malformed(number, "not a valid date and time", first) from None
    count = _GLONASS_LINES if satellite // PER_SYSTEM == GLONASS else _KEPLER_LINES
    stop = indent + 4 * _WIDTH
    if len(record) < count or not (ended(record[count - 1]) or len(record[count - 1]) >= stop):
        raise malformed(number, "this ephemeris lacks lines", first)
    values = b"".join([line.rstrip()[indent:stop].ljust(4 * _WIDTH) for line in record[:count]])
    return _Entry(number, satellite, toc_s, b" " * _WIDTH + values[_WIDTH:])


def _table(entries: list[_Entry], lines: int) -> tuple[Array, Array]:
    """Records with what all systems share, and their values."""
    text = b"".join([entry.values for entry in entries]).translate(_EXPONENTS)
    cells = np.frombuffer(text, f"S{_WIDTH}").reshape(len(entries), 4 * lines)
    cells = np.where(cells == b" " * _WIDTH, b"0", cells)
    try:
        values = cells.astype(np.float64)
    except ValueError:
        for (row, place), cell in np.ndenumerate(cells):
            try:
                float(cell)
            except ValueError:
                raise malformed(
                    entries[row].number + place // 4, "not a number in its columns", cell
                ) from None
        raise
    records = np.zeros(len(entries), EPHEMERIS)
    records["satellite"] = [entry.satellite for entry in entries]
    records["toc_s"] = [entry.toc_s for entry in entries]
    records["present"] = np.isfinite(values).all(axis=1)
    values[~records["present"]] = 0
    records["clock"] = values[:, 1:4]
    return records, values


def _whole(values: Array) -> Array:
    return np.asarray(np.clip(values, -(2**31), 2**31), np.int64)


def _kepler(entries: list[_Entry]) -> Array:
    records, values = _table(entries, _KEPLER_LINES)
    for name, place in _KEPLER.items():
        records[name] = values[:, place]
    systems = records["satellite"] // PER_SYSTEM
    # The week of toe comes from toc, because writers disagree on week numbers.
    toe_after_toc_s = (values[:, _TOE] - records["toc_s"] + WEEK_S / 2) % WEEK_S - WEEK_S / 2
    toc_s = records["toc_s"] + BEIDOU_BEHIND_GPS_S * (systems == BEIDOU)
    records["reference_s"] = toc_s + toe_after_toc_s
    records["toe_s"], records["toc_s"] = records["reference_s"] % WEEK_S, toc_s % WEEK_S
    records["healthy"] = _whole(values[:, _HEALTH]) & np.where(systems == QZSS, _QZSS_L1_HEALTH, -1) == 0
    usable = (records["sqrt_a"] > _MIN_ORBIT_RADIUS_M**0.5) & (records["e"] >= 0) & (records["e"] < 1)
    # Galileo's two messages have different clocks, so I/NAV goes first wherever there are both.
    fnav = (systems == GALILEO) & (_whole(values[:, _GALILEO_SOURCES]) & _GALILEO_FNAV != 0)
    return np.concatenate([records[usable & ~fnav], records[usable & fnav]], dtype=EPHEMERIS)


def _glonass(entries: list[_Entry]) -> Array:
    records, values = _table(entries, _GLONASS_LINES)
    utc_ns = [int(entry.toc_s) * NS for entry in entries]
    records["reference_s"] = records["toc_s"] + [leap_seconds(t + leap_seconds(t) * NS) for t in utc_ns]
    records["toe_s"] = records["toc_s"] = records["reference_s"] % WEEK_S
    records["clock"][:, 2] = 0  # that place holds the frame time
    for place, name in enumerate(("position_m", "velocity_m_s", "acceleration_m_s2")):
        records[name] = values[:, 4 + place :: 4] * 1000
    records["healthy"] = values[:, _GLONASS_HEALTH] == 0
    records["channel"] = _whole(values[:, _GLONASS_CHANNEL]).astype(np.int8)  # some write −7 as 249
    return np.asarray(records[np.abs(records["position_m"]).max(axis=1, initial=0) > _MIN_ORBIT_RADIUS_M])
