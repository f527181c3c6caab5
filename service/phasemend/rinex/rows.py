"""What a new RINEX file needs of an observation, and the table of values that its lines are made from."""

import math
from typing import NamedTuple

import numpy as np

from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITES, SIGNALS, C
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, PackedStruct, Vector, dtype_of
from phasemend.rinex.fields import HALF_CYCLE, LOST_LOCK
from phasemend.rinex.layout import ABSENT, PHASE


class RinexRow(PackedStruct):
    """Part of an `Observation`. The archive's journals store it, so a change needs a new journal format."""

    frequency_hz: float
    code_m: float
    phase_m: float
    rate_m_s: float
    arc_id: int
    cn0_dbhz: Float32
    satellite: Int16
    signal: Int16
    lost_lock: bool
    half_cycle: bool


ROW = dtype_of(RinexRow)

# In place of the `arc_id` of a signal's last written phase:
UNKNOWN = -(2**63)  # readers may have a phase that we know nothing of, so the next one is flagged
NO_PHASE = UNKNOWN + 1  # the file has none yet and stands alone, so the next one continues nothing

_SMALLEST, _LARGEST = -999_999_999.999, 9_999_999_999.999  # that F14.3 can hold


class EpochTable(NamedTuple):
    """One epoch, by satellite and column."""

    listed: Array  # by satellite: whether it has a line
    thousandths: Array  # zero for a missing value, as in RINEX
    lli: Array

    @classmethod
    def blank(cls, columns: int) -> "EpochTable":
        shape = (SATELLITES, columns)
        return cls(np.zeros(SATELLITES, np.bool_), np.zeros(shape, np.int64), np.zeros(shape, np.uint8))


def arc_table(value: int) -> Array:
    """The same `arc_id` for every satellite and signal."""
    return np.full((SATELLITES, SIGNALS), value, np.int64)


class RowEncoder:
    """Turns an epoch's observations into the bytes of `ROW`s."""

    def __init__(self) -> None:
        self._make_room(256)

    def _make_room(self, count: int) -> None:
        self._rows = np.zeros(count, ROW)
        self._bytes = self._rows.view(np.uint8).data

    def __call__(self, observations: Array) -> bytes:
        """Signals that RINEX has no name for are left out."""
        if len(observations) > len(self._rows):
            self._make_room(len(observations))
        return bytes(self._bytes[: _copy_rows(observations, self._rows) * ROW.itemsize])


@kernel
def _copy_rows(observations: Vector[Observation], rows: Vector[RinexRow]) -> int:
    count = 0
    for i in range(len(observations)):
        full = observations[i]
        if full.signal < 0:
            continue
        row = rows[count]
        count += 1
        row.frequency_hz, row.code_m = full.frequency_hz, full.code_m
        row.phase_m, row.rate_m_s, row.cn0_dbhz = full.phase_m, full.rate_m_s, full.cn0_dbhz
        row.satellite, row.signal = full.satellite, full.signal
        row.lost_lock, row.half_cycle = full.lost_lock, full.half_cycle
        row.arc_id = full.arc_id
    return count


@kernel
def note_types(rows: Vector[RinexRow], seen: Array, frequency_hz: Array) -> None:
    """Mark in `seen[system, signal, kind]` what the rows hold, and keep their carriers."""
    for i in range(len(rows)):
        row = rows[i]
        kinds = seen[row.satellite // PER_SYSTEM, row.signal]
        for kind, value in enumerate((row.code_m, row.phase_m, row.rate_m_s, np.float64(row.cn0_dbhz))):
            kinds[kind] |= not math.isnan(value)
        if not math.isnan(row.frequency_hz):
            frequency_hz[row.satellite, row.signal // PER_BAND] = row.frequency_hz


@kernel
def fill_table(
    rows: Vector[RinexRow], columns: Array, frequency_hz: Array, written: Array, table: EpochTable
) -> tuple[int, int]:
    """Returns the number of satellites, and of the phases that are left out for want of a wavelength.

    `written[satellite, signal]` is the `arc_id` of the last phase that was written. A phase is flagged
    if the engine flagged it or its `arc_id` differs from that. So a flag whose own phase never reached the
    file, for whatever reason, goes on the next phase that does.
    """
    listed, thousandths, lli = table
    listed[:] = False
    satellites = left_out = 0
    for i in range(len(rows)):
        row = rows[i]
        satellite, signal = row.satellite, row.signal
        if math.isnan(row.code_m) and math.isnan(row.phase_m):
            continue
        if not listed[satellite]:
            listed[satellite], satellites = True, satellites + 1
            thousandths[satellite, :] = 0
            lli[satellite, :] = 0
        per_metre = frequency_hz[satellite, signal // PER_BAND] / C
        left_out += math.isnan(per_metre) and not math.isnan(row.phase_m)
        values = (
            row.code_m,
            row.phase_m * per_metre,
            -row.rate_m_s * per_metre,
            np.float64(row.cn0_dbhz),
        )
        for kind, value in enumerate(values):
            column = columns[satellite // PER_SYSTEM, signal, kind]
            if column == ABSENT or not _SMALLEST <= value <= _LARGEST or thousandths[satellite, column]:
                continue
            thousandths[satellite, column] = round(value * 1000)
            if kind == PHASE and thousandths[satellite, column]:
                before, written[satellite, signal] = written[satellite, signal], row.arc_id
                lost = row.lost_lock | (before != NO_PHASE and before != row.arc_id)
                lli[satellite, column] = LOST_LOCK * lost + HALF_CYCLE * row.half_cycle
    return satellites, left_out
