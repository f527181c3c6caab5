"""What a new RINEX file needs of an observation, and the kernels that make its lines."""

import math

import numpy as np

from phasemend.gnss.jit import Array, kernel
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITE_NAMES, C
from phasemend.rinex.fields import FIELD, HALF_CYCLE, LOST_LOCK, NUMBER, put_thousandths
from phasemend.rinex.layout import PHASE

# The archive's journals store this, so it must not change.
ROW = np.dtype(
    [
        *((name, "<f8") for name in ("frequency_hz", "code_m", "phase_m", "rate_m_s")),
        ("cn0_dbhz", "<f4"),
        ("satellite", "<i2"),
        ("signal", "<i2"),
        ("lost_lock", "?"),
        ("half_cycle", "?"),
    ]
)

_NAMES = np.array([list(name.encode()) for name in SATELLITE_NAMES], np.uint8)
_BLANK, _ZERO, _LF = b" 0\n"


class Slimmer:
    """Turns an epoch's observations into the bytes of `ROW`s."""

    def __init__(self) -> None:
        self._make_room(256)

    def _make_room(self, count: int) -> None:
        self._rows = np.zeros(count, ROW)
        self._bytes = self._rows.view(np.uint8).data

    def __call__(self, observations: Array, flags_only: bool = False) -> bytes:
        """Those of known signals; with `flags_only`, just the phases that have lost lock."""
        if len(observations) > len(self._rows):
            self._make_room(len(observations))
        return bytes(self._bytes[: _slim(observations, flags_only, self._rows) * ROW.itemsize])


@kernel
def _slim(observations: Array, flags_only: bool, rows: Array) -> int:
    count = 0
    for i in range(len(observations)):
        full = observations[i]
        if full["signal"] < 0 or (flags_only and (not full["lost_lock"] or math.isnan(full["phase_m"]))):
            continue
        row = rows[count]
        count += 1
        row["frequency_hz"], row["code_m"] = full["frequency_hz"], full["code_m"]
        row["phase_m"], row["rate_m_s"], row["cn0_dbhz"] = full["phase_m"], full["rate_m_s"], full["cn0_dbhz"]
        row["satellite"], row["signal"] = full["satellite"], full["signal"]
        row["lost_lock"], row["half_cycle"] = full["lost_lock"], full["half_cycle"]
    return count


@kernel
def note_types(rows: Array, seen: Array, frequency_hz: Array) -> None:
    """Mark in `seen[system, signal, kind]` what the rows hold, and keep their carriers."""
    for i in range(len(rows)):
        row = rows[i]
        kinds = seen[row["satellite"] // PER_SYSTEM, row["signal"]]
        for kind, value in enumerate(
            (row["code_m"], row["phase_m"], row["rate_m_s"], np.float64(row["cn0_dbhz"]))
        ):
            kinds[kind] |= not math.isnan(value)
        if not math.isnan(row["frequency_hz"]):
            frequency_hz[row["satellite"], row["signal"] // PER_BAND] = row["frequency_hz"]


@kernel
def carry_flags(rows: Array, owed: Array) -> None:
    """Flag the phases for which `owed[satellite, signal]` is set, and clear it."""
    for i in range(len(rows)):
        row = rows[i]
        if owed[row["satellite"], row["signal"]] and not math.isnan(row["phase_m"]):
            row["lost_lock"], owed[row["satellite"], row["signal"]] = True, False


@kernel
def format_lines(
    rows: Array, columns: Array, frequency_hz: Array, grid: Array, text: Array
) -> tuple[int, int]:
    """The satellites' lines, trimmed. `grid` has a line per satellite. Returns the bytes and the lines."""
    grid[:, 0] = 0
    for i in range(len(rows)):
        row = rows[i]
        satellite, signal = row["satellite"], row["signal"]
        if math.isnan(row["code_m"]) and math.isnan(row["phase_m"]):
            continue
        line = grid[satellite]
        if not line[0]:
            line[:] = _BLANK
            for k in range(3):
                line[k] = _NAMES[satellite, k]
        per_metre = frequency_hz[satellite, signal // PER_BAND] / C
        values = (
            row["code_m"],
            row["phase_m"] * per_metre,
            -row["rate_m_s"] * per_metre,
            np.float64(row["cn0_dbhz"]),
        )
        for kind, value in enumerate(values):
            at = 3 + FIELD * columns[satellite // PER_SYSTEM, signal, kind]
            if at < 0 or not math.isfinite(value) or line[at + NUMBER - 1] != _BLANK:
                continue
            lli = LOST_LOCK * row["lost_lock"] + HALF_CYCLE * row["half_cycle"]
            if put_thousandths(line, at, round(value * 1000)) and kind == PHASE and lli:
                line[at + NUMBER] = _ZERO + lli
    length = lines = 0
    for satellite in range(len(grid)):
        line = grid[satellite]
        if line[0]:
            end = len(line)
            while line[end - 1] == _BLANK:
                end -= 1
            for k in range(end):
                text[length + k] = line[k]
            text[length + end] = _LF
            length, lines = length + end + 1, lines + 1
    return length, lines
