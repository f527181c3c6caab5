"""Where the fields of an MSM1-7 lie, and what they hold. Positions are bits from the buffer's start."""

import math
from typing import Annotated

import numpy as np

from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import (
    GLONASS_CHANNELS,
    METRES_PER_MS,
    PER_SYSTEM,
    SIGNAL_INDEX,
    SIGNALS,
    SYSTEMS,
    UNKNOWN_SIGNAL,
)
from phasemend.jit import Array, kernel
from phasemend.jit.records import Struct, UInt8, Vector, dtype_of
from phasemend.rtcm.bits import bit_length, count_ones, signed, unsigned

FIRST_NUMBER = 1070  # message number = FIRST_NUMBER + 10 × system + level
SIGNAL_IDS = 32
MAX_CELLS = 64
FIRST_CHANNEL, LAST_CHANNEL = GLONASS_CHANNELS[0], GLONASS_CHANNELS[-1]

STATION_AT, TAG_AT = 12, 24
_SATELLITE_MASK_AT, _SIGNAL_MASK_AT, _CELL_MASK_AT = 73, 137, 169

# Only the ids on which public decoders agree. The rest pass through and are never repaired.
_CODES = (
    "2:1C 3:1P 4:1W 8:2C 9:2P 10:2W 15:2S 16:2L 17:2X 22:5I 23:5Q 24:5X 30:1S 31:1L 32:1X",
    "2:1C 3:1P 8:2C 9:2P",
    "2:1C 3:1A 4:1B 5:1X 6:1Z 8:6C 9:6A 10:6B 11:6X 12:6Z 14:7I 15:7Q 16:7X 18:8I 19:8Q 20:8X"
    " 22:5I 23:5Q 24:5X",
    "2:1C 22:5I 23:5Q 24:5X",
    "2:1C 9:6S 10:6L 11:6X 15:2S 16:2L 17:2X 22:5I 23:5Q 24:5X 30:1S 31:1L 32:1X",
    "2:2I 3:2Q 4:2X 8:6I 9:6Q 10:6X 14:7I 15:7Q 16:7X 22:5D 23:5P 24:5X 25:7D 30:1D 31:1P 32:1X",
    "8:9A 22:5A",
)


def _signal_tables() -> tuple[Array, Array]:
    signal_of = np.full((len(SYSTEMS), SIGNAL_IDS), UNKNOWN_SIGNAL, np.int16)
    position_of = np.zeros((len(SYSTEMS), SIGNALS), np.int8)
    for system, codes in enumerate(_CODES):
        for entry in codes.split():
            number, code = entry.split(":")
            signal_of[system, int(number) - 1] = SIGNAL_INDEX[code]
            position_of[system, SIGNAL_INDEX[code]] = int(number) - 1
    return signal_of, position_of


SIGNAL_OF, MASK_POSITION_OF = _signal_tables()  # [system, signal id − 1] and back

# Field widths by level. Per satellite: whole ms, info, fraction, rate. Per cell: code, phase, lock,
# half cycle, C/N0, rate. The message holds each field for all satellites or cells before the next.
WHOLE, INFO, FRACTION, ROUGH_RATE, CODE, PHASE, LOCK, HALF, CN0, FINE_RATE = range(10)
_WIDTHS = np.array(
    [
        (0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (0, 0, 10, 0, 15, 0, 0, 0, 0, 0),
        (0, 0, 10, 0, 0, 22, 4, 1, 0, 0),
        (0, 0, 10, 0, 15, 22, 4, 1, 0, 0),
        (8, 0, 10, 0, 15, 22, 4, 1, 6, 0),
        (8, 4, 10, 14, 15, 22, 4, 1, 6, 15),
        (8, 0, 10, 0, 20, 24, 10, 1, 10, 0),
        (8, 4, 10, 14, 20, 24, 10, 1, 10, 15),
    ],
    np.int8,
)
PHASE_SPAN_M = METRES_PER_MS / 2**8  # the fine phase lies within ± this at every level
_SPANS = np.zeros(10)  # the counts of a signed field cover ± this
_SPANS[[ROUGH_RATE, CODE, PHASE, FINE_RATE]] = 8192.0, METRES_PER_MS / 2**10, PHASE_SPAN_M, 1.6384
_UNITS = _SPANS / 2.0 ** (_WIDTHS - 1)


class MsmLayout(Struct):
    """Where the fields of one MSM lie, and which satellite and signal each cell has."""

    at: Annotated[Vector[int], 10]
    width: Annotated[Vector[int], 10]
    unit: Annotated[Vector[float], 10]  # of one count of a signed field, in m or m/s
    cells: int
    extended: bool
    satellites: Annotated[Vector[UInt8], PER_SYSTEM]  # mask positions, in order
    signals: Annotated[Vector[UInt8], SIGNAL_IDS]
    cell_satellite: Annotated[Vector[UInt8], MAX_CELLS]  # index into `satellites`
    cell_signal: Annotated[Vector[UInt8], MAX_CELLS]  # mask position


LAYOUT = dtype_of(MsmLayout)


@kernel
def count_cells(data: Vector[int], payload: int, bits: int, level: int) -> int:
    """The cells of the message at bit `payload`, or −1 if it is shorter than its masks imply."""
    if bits < _CELL_MASK_AT:
        return -1
    satellites = count_ones(data, payload + _SATELLITE_MASK_AT, PER_SYSTEM)
    mask_bits = satellites * count_ones(data, payload + _SIGNAL_MASK_AT, SIGNAL_IDS)
    needed = _CELL_MASK_AT + mask_bits
    if mask_bits > MAX_CELLS or bits < needed:
        return -1
    cells = count_ones(data, payload + _CELL_MASK_AT, mask_bits)
    for field in range(10):
        needed += _WIDTHS[level, field] * (satellites if field < CODE else cells)
    return cells if bits >= needed else -1


@kernel
def _list_ones(data: Vector[int], at: int, width: int, positions: Vector[int]) -> int:
    count = 0
    for first in range(0, width, 32):
        mask = unsigned(data, at + first, 32)
        while mask:
            rest = bit_length(mask) - 1
            positions[count] = first + 31 - rest
            mask ^= 1 << rest
            count += 1
    return count


@kernel
def lay_out(data: Vector[int], payload: int, level: int, layout: MsmLayout) -> None:
    """Fill `layout` for a message that `count_cells` accepted."""
    satellites = _list_ones(data, payload + _SATELLITE_MASK_AT, PER_SYSTEM, layout.satellites)
    signals = _list_ones(data, payload + _SIGNAL_MASK_AT, SIGNAL_IDS, layout.signals)
    at, cells = payload + _CELL_MASK_AT, 0
    for s in range(satellites):
        mask = unsigned(data, at, signals)
        at += signals
        while mask:
            rest = bit_length(mask) - 1
            layout.cell_satellite[cells], layout.cell_signal[cells] = s, layout.signals[signals - 1 - rest]
            mask ^= 1 << rest
            cells += 1
    for field in range(10):
        layout.at[field], layout.width[field] = at, _WIDTHS[level, field]
        layout.unit[field] = _UNITS[level, field]
        at += _WIDTHS[level, field] * (satellites if field < CODE else cells)
    layout.cells, layout.extended = cells, level >= 6


@kernel
def field_at(layout: MsmLayout, field: int, index: int) -> int:
    """The position of one satellite's or one cell's field."""
    return layout.at[field] + index * layout.width[field]


@kernel
def raw(data: Vector[int], layout: MsmLayout, field: int, index: int) -> int:
    """An unsigned field."""
    return unsigned(data, field_at(layout, field, index), layout.width[field])


@kernel
def scaled(data: Vector[int], layout: MsmLayout, field: int, index: int) -> float:
    """A signed field in its unit. Its most negative count means "no value"."""
    width = layout.width[field]
    count, limit = signed(data, field_at(layout, field, index), width), 1 << (width - 1)
    value = count * layout.unit[field]
    return math.nan if count == -limit else value


@kernel
def glonass_channel(data: Vector[int], layout: MsmLayout, index: int) -> int:
    """From an MSM5 or MSM7; beyond `LAST_CHANNEL` if it is not given."""
    return raw(data, layout, INFO, index) + FIRST_CHANNEL


@kernel
def read_satellite(data: Vector[int], layout: MsmLayout, index: int) -> tuple[float, float]:
    """(rough range in m, rough rate in m/s) of an MSM4-7. NaN voids the fine values built on it."""
    whole = raw(data, layout, WHOLE, index)
    range_m = (whole + raw(data, layout, FRACTION, index) / 1024) * METRES_PER_MS
    rate_m_s = scaled(data, layout, ROUGH_RATE, index) if layout.width[ROUGH_RATE] else math.nan
    return math.nan if whole == 255 else range_m, rate_m_s


@kernel
def read_code(data: Vector[int], layout: MsmLayout, cell: int, range_m: float) -> float:
    """A cell's code in metres."""
    return range_m + scaled(data, layout, CODE, cell)


@kernel
def read_cell(
    data: Vector[int], layout: MsmLayout, cell: int, range_m: float, rate_m_s: float, row: Observation
) -> None:
    """Fill an observation's measured values, all but its lock time."""
    row.code_m = read_code(data, layout, cell, range_m)
    row.phase_m = range_m + scaled(data, layout, PHASE, cell)
    row.rate_m_s = rate_m_s
    if layout.width[FINE_RATE]:
        row.rate_m_s += scaled(data, layout, FINE_RATE, cell)
    cn0 = raw(data, layout, CN0, cell)
    row.cn0_dbhz = cn0 * (1 / 16 if layout.extended else 1.0) if cn0 else math.nan
    row.half_cycle = raw(data, layout, HALF, cell) == 1
