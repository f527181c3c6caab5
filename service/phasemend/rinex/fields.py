"""Kernels that read and rewrite the values in one epoch's text.

A value takes 16 columns: F14.3, the loss-of-lock indicator (LLI) and the signal strength indicator.
"""

import math

import numpy as np

from phasemend.gnss.epoch import UNCHECKED, Observation
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITE_INDEX
from phasemend.jit import Array, kernel
from phasemend.jit.records import Int16, Int32, Struct, Vector, dtype_of
from phasemend.rinex.layout import ABSENT, CODE, DOPPLER, PHASE, STRENGTH, Layout

FIELD = 16
NUMBER = 14
RINEX2_VALUES_PER_LINE = 5
RINEX2_SATELLITES_PER_LINE = 12
MAX_CN0_DBHZ = 70.0  # a larger strength is in the receiver's own units

LOST_LOCK, HALF_CYCLE = 1, 2  # LLI bits


class ValuePlaces(Struct):
    """Where a row's values lie in the text, and their scale factors."""

    code: Int32
    phase: Int32
    code_scale: Int32
    phase_scale: Int32


PLACE = dtype_of(ValuePlaces)


class TextValue(Struct):
    """One value of the satellite being read."""

    value: float
    at: Int32
    lli: Int16
    ssi: Int16


CELL = dtype_of(TextValue)

NOT_STANDARD = -1

_BLANK, _MINUS, _PLUS, _POINT, _STAR, _ZERO, _NINE, _A, _G, _Z, _CR, _LF = b" -+.*09AGZ\r\n"
_NOT_A_NUMBER = 1 << 62
_LIMITS = (-(10**12), 10**13)  # exclusive, in thousandths

_FOREIGN = -1  # a well-formed name of a satellite that we have no number for
_INVALID = -2
_SATELLITES = np.full((26, 100), _FOREIGN, np.int16)
for _name, _index in SATELLITE_INDEX.items():
    _SATELLITES[ord(_name[0]) - _A, int(_name[1:])] = _index


@kernel
def _line_end(text: Array, at: int) -> int:
    while at < len(text) and text[at] != _LF and text[at] != _CR:
        at += 1
    return at


@kernel
def _next_line(text: Array, end: int) -> int:
    if end + 1 < len(text) and text[end] == _CR and text[end + 1] == _LF:
        return end + 2
    return min(end + 1, len(text))


@kernel
def _digit(text: Array, at: int, end: int) -> int:
    """0 for a blank or past the end of the line; −1 for anything but a digit."""
    if at >= end or text[at] == _BLANK:
        return 0
    return int(text[at]) - _ZERO if _ZERO <= text[at] <= _NINE else -1


@kernel
def _thousandths(text: Array, at: int, end: int) -> int:
    """An F14.3 field; 0 if it is blank, zero or Fortran's row of stars. A shifted value is not a number."""
    stop = min(at + NUMBER, end)
    i = at
    while i < stop and text[i] == _BLANK:
        i += 1
    if i >= stop or (text[at] == _STAR and text[stop - 1] == _STAR):
        return 0
    sign = -1 if text[i] == _MINUS else 1
    if text[i] == _MINUS or text[i] == _PLUS:
        i += 1
    value, point, blanks = 0, -1, 0
    for k in range(i, stop):
        if _ZERO <= text[k] <= _NINE:
            value = value * 10 + (int(text[k]) - _ZERO)
        elif text[k] == _POINT and point < 0:
            point = k - at
        elif text[k] == _BLANK:
            blanks += 1
        else:
            return _NOT_A_NUMBER
    if value and (point != NUMBER - 4 or blanks or stop - at != NUMBER):
        return _NOT_A_NUMBER
    return sign * value


@kernel
def _satellite(text: Array, at: int, end: int, blank_is_gps: bool) -> int:
    if at + 3 > end or text[at + 2] == _BLANK:
        return _INVALID
    letter = _G if blank_is_gps and text[at] == _BLANK else int(text[at])
    tens, ones = _digit(text, at + 1, end), _digit(text, at + 2, end)
    if not _A <= letter <= _Z or tens < 0 or ones < 0:
        return _INVALID
    return int(_SATELLITES[letter - _A, 10 * tens + ones])


@kernel
def _read_line(text: Array, at: int, end: int, cells: Vector[TextValue], first: int, count: int) -> bool:
    """Fill `count` cells from `first` on. False if the line holds anything else."""
    for k in range(first, first + count):
        value = _thousandths(text, at, end)
        lli, ssi = _digit(text, at + NUMBER, end), _digit(text, at + NUMBER + 1, end)
        if value == _NOT_A_NUMBER or lli < 0 or ssi < 0:
            return False
        cell = cells[k]
        cell.value = value / 1000 if value else math.nan
        cell.at, cell.lli, cell.ssi = at, lli, ssi
        at += FIELD
    while at < end and text[at] == _BLANK:
        at += 1
    return at >= end


@kernel
def _value(cells: Vector[TextValue], scales: Array, column: int) -> float:
    return math.nan if column == ABSENT else float(cells[column].value / scales[column])


@kernel
def _add_rows(
    satellite: int,
    rinex2: bool,
    layout: Layout,
    cells: Vector[TextValue],
    rows: Vector[Observation],
    places: Vector[ValuePlaces],
    count: int,
) -> int:
    """One row for each signal that has a code or a phase. Returns the new number of rows."""
    system = satellite // PER_SYSTEM
    scales = layout.scales[system]
    for slot in range(layout.signals.shape[1]):
        signal, columns = layout.signals[system, slot], layout.columns[system, slot]
        if signal == ABSENT:
            break
        code_m, cycles = _value(cells, scales, columns[CODE]), _value(cells, scales, columns[PHASE])
        if math.isnan(code_m) and math.isnan(cycles):
            continue
        row, place = rows[count], places[count]
        count += 1
        frequency_hz = layout.frequency_hz[satellite, signal // PER_BAND]
        wavelength_m = layout.wavelength_m[satellite, signal // PER_BAND]
        row.satellite, row.signal, row.frequency_hz = satellite, signal, frequency_hz
        row.code_m = code_m
        row.phase_m = cycles * wavelength_m
        row.rate_m_s = -_value(cells, scales, columns[DOPPLER]) * wavelength_m
        row.lost_lock = row.half_cycle = False
        place.code = place.phase = ABSENT
        cn0_dbhz = _value(cells, scales, columns[STRENGTH])
        if not math.isnan(code_m):
            place.code, place.code_scale = cells[columns[CODE]].at, scales[columns[CODE]]
        if not math.isnan(cycles):
            cell = cells[columns[PHASE]]
            place.phase, place.phase_scale = cell.at, scales[columns[PHASE]]
            row.lost_lock = cell.lli & LOST_LOCK != 0
            # In RINEX 2 the bit reverses the wavelength factor; later there are no factors.
            row.half_cycle = (cell.lli & HALF_CYCLE != 0) != layout.squared[satellite, signal // PER_BAND]
            if columns[STRENGTH] == ABSENT and not rinex2 and cell.ssi > 0:
                cn0_dbhz = 6.0 * cell.ssi + 3.0  # the middle of the indicator's 6 dB step
        row.cn0_dbhz = cn0_dbhz
    return count


@kernel
def read_epoch(
    text: Array,
    rinex2: bool,
    layout: Layout,
    cells: Vector[TextValue],
    listed: Array,
    rows: Vector[Observation],
    places: Vector[ValuePlaces],
) -> int:
    """Parse an epoch line and the records of its `len(listed)` satellites.

    `rows` and `places` need room for every slot of every satellite, and `cells` for the widest record.
    Returns the number of rows, or else `NOT_STANDARD`.
    """
    start, end = 0, _line_end(text, 0)
    if rinex2:
        for k in range(len(listed)):
            if k and k % RINEX2_SATELLITES_PER_LINE == 0:
                start = _next_line(text, end)
                end = _line_end(text, start)
            listed[k] = _satellite(text, start + 32 + 3 * (k % RINEX2_SATELLITES_PER_LINE), end, True)
            if listed[k] == _INVALID:
                return NOT_STANDARD
    count = 0
    for k in range(len(listed)):
        if rinex2:
            for first in range(0, layout.widths[0], RINEX2_VALUES_PER_LINE):
                start = _next_line(text, end)
                end = _line_end(text, start)
                on_line = min(RINEX2_VALUES_PER_LINE, layout.widths[0] - first)
                if not _read_line(text, start, end, cells, first, on_line):
                    return NOT_STANDARD
        else:
            start = _next_line(text, end)
            end = _line_end(text, start)
            listed[k] = _satellite(text, start, end, False)
            if listed[k] == _INVALID or not layout.typed[text[start] - _A]:
                return NOT_STANDARD
            if listed[k] == _FOREIGN:
                continue
            if not _read_line(text, start + 3, end, cells, 0, layout.widths[listed[k] // PER_SYSTEM]):
                return NOT_STANDARD
        if listed[k] != _FOREIGN:
            for earlier in range(k):
                if listed[earlier] == listed[k]:
                    return NOT_STANDARD
            count = _add_rows(listed[k], rinex2, layout, cells, rows, places, count)
    return count


@kernel
def put_thousandths(text: Array, at: int, value: int) -> bool:
    """Write an F14.3 field, unless the value does not fit or is the zero that means "missing"."""
    if value == 0 or not _LIMITS[0] < value < _LIMITS[1]:
        return False
    rest, sign = abs(value), _MINUS if value < 0 else _BLANK
    for k in range(NUMBER - 1, -1, -1):
        if k == NUMBER - 4:
            text[at + k] = _POINT
        elif rest or k >= NUMBER - 5:
            text[at + k] = _ZERO + rest % 10
            rest //= 10
        else:
            text[at + k], sign = sign, _BLANK
    return True


@kernel
def rewrite_epoch(
    text: Array, rows: Vector[Observation], places: Vector[ValuePlaces], written: Array, additions: Array
) -> int:
    """Bring the text in line with cleaned rows, in whole thousandths so that nothing is rounded.

    `written[satellite, signal]` is the correction that the last written phase had. Wherever it changes by
    anything but a repair, lock is marked as lost. A trimmed line may lack the column for that mark: such
    places go into `additions`, and their number is returned.
    """
    added = 0
    for i in range(len(rows)):
        row, place = rows[i], places[i]
        at = place.code
        if at != ABSENT and math.isnan(row.code_m):
            text[at : min(at + FIELD, _line_end(text, at))] = _BLANK
        elif at != ABSENT:
            value = round(row.code_m * place.code_scale * 1000)
            if value != _thousandths(text, at, at + NUMBER):
                put_thousandths(text, at, value)
        at = place.phase
        if at == ABSENT:
            continue
        correction = row.correction_cycles
        if correction:
            value = _thousandths(text, at, at + NUMBER) - correction * place.phase_scale * 1000
            if not put_thousandths(text, at, value):
                correction = 0
        repaired = 0 if row.outcome == UNCHECKED else row.slip_cycles
        lost = row.lost_lock or correction != written[row.satellite, row.signal] + repaired
        written[row.satellite, row.signal] = correction
        at += NUMBER
        if at == len(text) or text[at] == _LF or text[at] == _CR:
            if lost:
                additions[added] = at
                added += 1
        elif lost != (_digit(text, at, len(text)) & LOST_LOCK != 0):
            text[at] = _ZERO + (_digit(text, at, len(text)) ^ LOST_LOCK)
    return added
