"""The fractional part of the Melbourne-Wübbena combination, per satellite, pair of codes and session.

Each arc is cut into pieces. A piece's mean is an integer plus the delays, so it enters its session's
cell as a weighted unit vector: the integer drops out, and 0.49 and −0.49 are neighbours.
"""

import math
from typing import NamedTuple

from phasemend.gnss import combinations
from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import PER_SYSTEM, SBAS, C
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Int32, Struct, UInt16, Vector, dtype_of
from phasemend.products.tracks import NONE, SignalTrack, without_clock_jumps

SESSION_S = 7200
PIECE_S = 900  # short enough for one noise level, long enough to average multipath
SHORTEST_PIECE_S = 60.0
FEWEST_EPOCHS = 4
CORRELATION_S = 60.0  # code multipath: a piece has one independent value in each such span
NOISE_FLOOR_CYCLES = 0.08
SHORTEST_WAVELENGTH_M = 0.5  # codes cannot resolve a narrower lane
CELLS = 224  # of a session; five systems with every signal fill about 160


class ArcPiece(Struct):
    """The sums over one piece of an arc."""

    arc: int
    first_m: float
    sum_m: float  # from the first
    sum_m2: float
    wavelength_m: float
    seconds: Float32
    count: Int32
    satellite: Int16
    first: Int16  # the signals of the two codes
    second: Int16


PIECE = dtype_of(ArcPiece)


class SessionCell(Struct):
    """One satellite and pair of codes in one session."""

    cos: Float32  # weighted sums; weights are in cycles⁻²
    sin: Float32
    seconds: UInt16  # 0 in a free cell
    satellite: Int16
    first: Int16
    second: Int16


CELL = dtype_of(SessionCell)


class Session(NamedTuple):
    """One station's cells for the two hours from `start_ns`."""

    start_ns: int
    cells: Array


_melbourne_wubbena = kernel(combinations.melbourne_wubbena)


@kernel
def _add_to_cell(piece: ArcPiece, cells: Vector[SessionCell]) -> None:
    if piece.count < FEWEST_EPOCHS or piece.seconds < SHORTEST_PIECE_S:
        return
    mean_m = piece.sum_m / piece.count
    variance_m2 = (piece.sum_m2 - piece.sum_m * mean_m) / (piece.count - 1)
    independent = min(piece.count, piece.seconds / CORRELATION_S)
    weight = independent / (variance_m2 / piece.wavelength_m**2 + NOISE_FLOOR_CYCLES**2)
    angle = 2 * math.pi * ((piece.first_m + mean_m) / piece.wavelength_m % 1.0)
    for i in range(len(cells)):
        cell = cells[i]
        if cell.seconds == 0:
            cell.satellite, cell.first = piece.satellite, piece.first
            cell.second = piece.second
        same_codes = cell.first == piece.first and cell.second == piece.second
        if same_codes and cell.satellite == piece.satellite:
            cell.cos += weight * math.cos(angle)
            cell.sin += weight * math.sin(angle)
            cell.seconds = min(cell.seconds + round(piece.seconds), SESSION_S)
            return


@kernel
def add_pieces(pieces: Vector[ArcPiece], cells: Vector[SessionCell]) -> None:
    """Add every open piece to `cells`, leaving the pieces as they are."""
    for slot in range(len(pieces)):
        _add_to_cell(pieces[slot], cells)


@kernel
def average(
    rows: Vector[Observation],
    tracks: Vector[SignalTrack],
    track: SignalTrack,
    piece: ArcPiece,
    cells: Vector[SessionCell],
    step_s: float,
) -> None:
    """Take this epoch's value for one code of the upper band."""
    if not track.upper or track.partner_row == NONE or track.satellite // PER_SYSTEM == SBAS:
        return
    row, carrier, partner = rows[track.row], rows[track.carrier_row], rows[track.partner_row]
    if row.code_outlier or partner.code_outlier or carrier.half_cycle or partner.half_cycle:
        return
    f1, f2 = carrier.frequency_hz, partner.frequency_hz
    value_m = _melbourne_wubbena(carrier.phase_m, partner.phase_m, row.code_m, partner.code_m, f1, f2)
    if not math.isfinite(value_m) or (f1 - f2) * SHORTEST_WAVELENGTH_M > C:
        return
    if piece.arc != track.pair_arc or piece.count == 0:
        _add_to_cell(piece, cells)
        # A millisecond is a whole number of wide-lane cycles, so clock jumps leave the fraction alone.
        piece.arc, piece.first_m, piece.wavelength_m = track.pair_arc, value_m, C / (f1 - f2)
        piece.satellite, piece.first = track.satellite, track.signal
        piece.second = tracks[track.partner].signal
        piece.sum_m = piece.sum_m2 = piece.seconds = 0.0
        piece.count = 0
    value_m = without_clock_jumps(value_m - piece.first_m)
    piece.count += 1
    piece.seconds += step_s
    piece.sum_m += value_m
    piece.sum_m2 += value_m * value_m
