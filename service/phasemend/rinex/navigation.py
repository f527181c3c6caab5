"""Navigation files of RINEX 2, 3 and 4, as ephemeris records on the GPS time scale."""

import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import islice
from typing import NamedTuple

import numpy as np

from phasemend.errors import PhasemendError
from phasemend.gnss.ephemeris import EPHEMERIS
from phasemend.gnss.signals import BEIDOU, GALILEO, GLONASS, PER_SYSTEM, QZSS, SATELLITE_INDEX, SBAS
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, NS, WEEK_S, from_calendar, leap_seconds
from phasemend.jit import Array
from phasemend.rinex.damage import MAX_REPEATED_EPHEMERIDES, LineWarnings, WasteLimit
from phasemend.rinex.epoch_line import full_year
from phasemend.rinex.header import FIRST_LABEL, HeaderCutError, first_record, read_header, read_version
from phasemend.rinex.lines import Lines, ended

MAX_EPHEMERIDES = 500_000  # in one file; a day of all systems has up to 20,000

_BATCH = 4096
_WRONG_LINES = "with too few or too many lines"
_MAX_RECORD_LINES = 20
_START = re.compile(rb" ?([A-Za-z]?) ?(\d\d?)" + rb" +(\d{1,4})" * 5 + rb" +(\d\d?(?:\.\d(?!\d*[DEde]))?)")
_NUMBER = re.compile(rb"[-+]?\d?\.\d+[DEde][-+]\d\d(?:\d(?![\d.])(?!\.))?")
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


class _RecordLines(NamedTuple):
    number: int  # of its first line
    lines: list[bytes]
    letter: str  # of the system, where the lines have none
    last: bool  # in the file


class _RecordValues(NamedTuple):
    satellite: int
    toc_s: float
    values: list[float]


def read_navigation(chunks: Iterable[bytes], warn: Callable[[str], None]) -> Array:
    """One `EPHEMERIS` record per satellite and time. SBAS orbits and unreadable records are passed over."""
    lines, notes = Lines(chunks), LineWarnings(warn)
    entries, parts, second_best = _entries(lines, notes), [np.zeros(0, EPHEMERIS)], []
    while batch := list(islice(entries, _BATCH)):
        records, fnav = _kepler([entry for entry in batch if entry.satellite // PER_SYSTEM != GLONASS])
        parts += [records, _glonass([entry for entry in batch if entry.satellite // PER_SYSTEM == GLONASS])]
        second_best.append(fnav)
    notes.finish()
    if lines.cut_short:
        warn(lines.ending("records"))
    return distinct(np.concatenate(parts + second_best, dtype=EPHEMERIS))


def distinct(records: Array) -> Array:
    """The first record of each satellite and reference time."""
    keys = np.rint(records["reference_s"]).astype(np.int64) << 16 | records["satellite"]
    return records[np.unique(keys, return_index=True)[1]]


def _entries(lines: Lines, notes: LineWarnings) -> Iterator[_RecordValues]:
    repeats = WasteLimit(MAX_REPEATED_EPHEMERIDES, "repeated navigation records")
    seen: set[int] = set()
    heights: dict[int, int] = {}
    for record in _records(lines, notes):
        if (digest := hash(tuple(record.lines))) in seen:
            repeats.waste()
            continue
        seen.add(digest)
        repeats.useful += 1
        if len(seen) > MAX_EPHEMERIDES:
            raise PhasemendError(f"over the limit of {MAX_EPHEMERIDES:,} navigation records in one file")
        try:
            if entry := _entry(record, heights):
                yield entry
        except _UnreadableError as error:
            place, why = error.args
            lines.pass_over(len(record.lines))
            if record.last and (why == _WRONG_LINES or not ended(record.lines[place])):
                lines.cut_short = True
            else:
                notes.lost(record.number + place, f"left out a record {why}", record.lines[place])


def _header(first: bytes, lines: Lines, notes: LineWarnings) -> tuple[float, str]:
    """The version, and the system of records that name none."""
    number = lines.number
    version, kind, system = read_version(read_header(first, lines, notes)[0], number)
    if kind not in _RINEX2_SYSTEMS:
        raise PhasemendError("this is not a RINEX navigation file")
    return version, system if kind == "N" and system in "REJCI" else _RINEX2_SYSTEMS[kind]


def _records(lines: Lines, notes: LineWarnings) -> Iterator[_RecordLines]:
    """The lines of each ephemeris. Files may have been joined with `cat`."""
    version, letter = _header(first_record(lines, notes), lines, notes)
    number, wanted, label = 0, True, FIRST_LABEL.encode()
    record: list[bytes] = []
    while line := lines.next_filled():
        continues = line[:2] == b"  " and label not in line and (line[2:3] == b" " or not _START.match(line))
        if record and (not continues or len(record) >= _MAX_RECORD_LINES):
            yield _RecordLines(number, record, letter, False)
            record = []
        if not continues and label in line:
            before = lines.number
            try:
                (version, letter), wanted = (
                    _header(line[max(line.index(label) - 60, 0) :], lines, notes),
                    True,
                )
            except HeaderCutError:
                lines.cut_short = True
            lines.pass_over(lines.number - before)
        elif version >= 4 and line.startswith(b">"):
            words = line.split()
            wanted = words[1:2] == [b"EPH"] and len(words) > 3 and words[3] in _MESSAGES
        elif wanted:
            number = number if record else lines.number
            record.append(line)
        elif lines.number > _MAX_RECORD_LINES * MAX_EPHEMERIDES:
            raise PhasemendError(f"over the limit of {MAX_EPHEMERIDES:,} navigation records in one file")
    if record:
        yield _RecordLines(number, record, letter, True)


class _UnreadableError(Exception):
    """The place of the line in its record, and what is wrong."""


def _entry(record: _RecordLines, heights: dict[int, int]) -> _RecordValues | None:
    """`heights` holds the lines that each system's last good record had."""
    if not (start := _START.match(record.lines[0])):
        raise _UnreadableError(0, "without a readable satellite and time")
    satellite = SATELLITE_INDEX.get(f"{start[1].decode().upper() or record.letter}{int(start[2]):02}")
    if satellite is None or (system := satellite // PER_SYSTEM) == SBAS:
        return None
    try:
        year, month, day, hour, minute = map(int, start.groups()[2:7])
        moment = datetime(full_year(year), month, day, hour, minute)
    except ValueError:
        raise _UnreadableError(0, "without a valid date and time") from None
    count, lines = _GLONASS_LINES if system == GLONASS else _KEPLER_LINES, record.lines
    # A line too many or too few would put values in each other's places.
    usual = count if system == GLONASS else heights.get(system, count)
    if len(lines) < max(count, usual * (not record.last)) or len(lines) > count + 1:
        raise _UnreadableError(0, _WRONG_LINES)
    indent = 4 if start[1] else 3
    if not ended(lines[count - 1]) and len(lines[count - 1]) < indent + 4 * _WIDTH:
        raise _UnreadableError(0, _WRONG_LINES)
    values = [0.0, *_values(lines[0][start.end() :], 3, 0)]
    for place in range(1, count):
        values += _values(
            lines[place][indent:] if lines[place][:indent].isspace() else lines[place], 4, place
        )
    heights[system] = len(lines)
    return _RecordValues(satellite, from_calendar(moment) // NS + round(float(start[8])), values)


def _values(text: bytes, count: int, place: int) -> list[float]:
    """By their columns, in which a blank is zero; failing that, by their form."""
    text = text.rstrip().translate(_EXPONENTS)
    try:
        if len(text) % _WIDTH == 0:
            return [float(text[at : at + _WIDTH].strip() or 0) for at in range(0, count * _WIDTH, _WIDTH)]
    except ValueError:
        pass
    words = _NUMBER.sub(rb" \g<0> ", text).split()
    try:
        if len(words) == count or (len(words) < count and len(text) < (len(words) + 0.5) * _WIDTH):
            return [*map(float, words), *[0.0] * (count - len(words))]
    except ValueError:
        pass
    raise _UnreadableError(place, "with a value that is not a number")


def _table(entries: list[_RecordValues], lines: int) -> tuple[Array, Array]:
    """Records with what all systems share, and their values."""
    values = np.array([entry.values for entry in entries]).reshape(len(entries), 4 * lines)
    records = np.zeros(len(entries), EPHEMERIS)
    records["satellite"] = [entry.satellite for entry in entries]
    records["toc_s"] = [entry.toc_s for entry in entries]
    records["present"] = np.isfinite(values).all(axis=1)
    values[~records["present"]] = 0
    records["clock"] = values[:, 1:4]
    return records, values


def _whole(values: Array) -> Array:
    return np.asarray(np.clip(values, -(2**31), 2**31), np.int64)


def _kepler(entries: list[_RecordValues]) -> tuple[Array, Array]:
    """Galileo's F/NAV records come apart: their clocks differ, so I/NAV goes first where both exist."""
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
    fnav = (systems == GALILEO) & (_whole(values[:, _GALILEO_SOURCES]) & _GALILEO_FNAV != 0)
    return records[usable & ~fnav], records[usable & fnav]


def _glonass(entries: list[_RecordValues]) -> Array:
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
