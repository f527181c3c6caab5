"""What all products share: one slot per tracked signal, its arc, and the phases that pair with its code.

Each product keeps its own state in an array parallel to the slots. Arcs carry serial numbers that
are never reused, so a product restarts by noticing a new number, and a reused slot needs no clearing.
"""

import math

import numpy as np

from phasemend.gnss.epoch import UNCHECKED, Observation
from phasemend.gnss.signals import (
    METRES_PER_MS,
    PER_BAND,
    PER_SYSTEM,
    SATELLITES,
    SIGNAL_INDEX,
    SIGNALS,
    SYSTEMS,
    carrier_hz,
)
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Struct, Vector, dtype_of

PASS_GAP_S = 900.0  # a satellite unseen for longer has set, and its slots are freed
PARTNER_WAIT_S = 65.0  # how long a missing phase is waited for before the next best takes its place
UPPER_BAND_HZ = 1.4e9  # a pair takes one carrier from each side, or its noise would be many times larger
CODE_STEP_M = 5.0  # a code that is still this far off when it is no longer an outlier has stepped
NONE = -1

# Best first. The leading pairs are those of the IGS clock products.
_BANDS = {"G": "125", "R": "12346", "E": "15786", "S": "15", "J": "1256", "C": "216758", "I": "195"}
_UPPER_CODES = "CPWYIXLSBDAZ"
_LOWER_CODES = "WPYDQXILSCBAZ"


def _preferences() -> tuple[Array, Array]:
    rank = np.full((len(SYSTEMS), SIGNALS), NONE, np.int16)
    upper = np.zeros(rank.shape, np.bool_)
    for system, letter in enumerate(SYSTEMS):
        for place, band in enumerate(_BANDS[letter]):
            high = carrier_hz(system, int(band), 0) > UPPER_BAND_HZ
            signals = slice(int(band) * PER_BAND, (int(band) + 1) * PER_BAND)
            upper[system, signals] = high
            rank[system, signals] = place * PER_BAND + PER_BAND - 1
            for order, code in enumerate(_UPPER_CODES if high else _LOWER_CODES):
                rank[system, SIGNAL_INDEX[band + code]] = place * PER_BAND + order
    return rank, upper


RANK, _IS_UPPER = _preferences()


class SignalTrack(Struct):
    """One signal of one satellite, in its slot."""

    seen_s: float  # when the satellite was last seen, on the clock of `Products`
    phase_s: float  # when this signal last had a usable phase
    offset_m: float  # code less phase, when the code was last no outlier
    arc: int  # serial number of its own phase arc; 0 before the first
    carrier_arc: int  # of the phase that goes with its code
    pair_arc: int  # of that phase and the partner's together
    elevation_deg: Float32  # the satellite's, also while this signal is missing
    satellite: Int16  # NONE in a free slot
    signal: Int16
    next: Int16  # the satellite's next slot
    rank: Int16
    partner: Int16  # the slot of the other band
    # Rows of the present epoch, or NONE.
    row: Int16
    carrier_row: Int16  # its own, or for a code without a phase (P1) another of its band
    partner_row: Int16
    upper: bool
    suspect: bool  # its last code was an outlier
    visible: bool  # the satellite is in the present epoch
    new: bool  # the slot was taken in the present epoch


TRACK = dtype_of(SignalTrack)


def blank_tracks(count: int) -> Array:
    """Free slots."""
    tracks = np.zeros(count, TRACK)
    tracks["satellite"] = NONE
    return tracks


def blank_heads() -> Array:
    """Each satellite's first slot."""
    return np.full(SATELLITES, NONE, np.int16)


@kernel
def without_clock_jumps(difference_m: float) -> float:
    """A change of code less phase, without the whole milliseconds that a receiver put into one of them."""
    if abs(difference_m) < METRES_PER_MS / 2:
        return difference_m
    return float(difference_m - METRES_PER_MS * np.rint(difference_m / METRES_PER_MS))


@kernel
def expire(heads: Vector[int], tracks: Vector[SignalTrack], before_s: float) -> None:
    """Free the slots of satellites last seen before that time."""
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.satellite != NONE and track.seen_s < before_s:
            heads[track.satellite] = NONE
            track.satellite = NONE


@kernel
def _take_slot(
    heads: Vector[int], tracks: Vector[SignalTrack], satellite: int, signal: int, now_s: float
) -> int:
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.satellite == NONE:
            track.satellite, track.signal, track.next = satellite, signal, heads[satellite]
            heads[satellite] = slot
            track.rank = RANK[satellite // PER_SYSTEM, signal]
            track.upper = _IS_UPPER[satellite // PER_SYSTEM, signal]
            track.seen_s, track.phase_s = now_s, -math.inf
            track.arc = track.carrier_arc = track.pair_arc = 0
            track.partner, track.new, track.suspect = NONE, True, False
            return slot
    return NONE


@kernel
def locate(rows: Vector[Observation], heads: Vector[int], tracks: Vector[SignalTrack], now_s: float) -> bool:
    """Give each row of a known signal its slot. False if the slots ran out; it may then be called again."""
    for slot in range(len(tracks)):
        tracks[slot].row, tracks[slot].visible = NONE, False
    for i in range(len(rows)):
        satellite, signal = rows[i].satellite, rows[i].signal
        if not (0 <= satellite < SATELLITES and 0 <= signal < SIGNALS):
            continue
        slot = heads[satellite]
        while slot != NONE and tracks[slot].signal != signal:
            slot = tracks[slot].next
        if slot == NONE:
            slot = _take_slot(heads, tracks, satellite, signal, now_s)
            if slot == NONE:
                return False
        tracks[slot].row = i
    return True


@kernel
def _code_stepped(track: SignalTrack, row: Observation) -> bool:
    """Receivers do move a code by tens of metres for good. The engine calls that an outlier only at first."""
    offset_m = row.code_m - row.phase_m
    if row.code_outlier or math.isnan(offset_m):
        track.suspect |= row.code_outlier
        return False
    stepped = track.suspect and abs(without_clock_jumps(offset_m - track.offset_m)) > CODE_STEP_M
    track.offset_m, track.suspect = offset_m, False
    return bool(stepped)


@kernel
def _follow_phase(track: SignalTrack, row: Observation, now_s: float, serial: int) -> int:
    """Start a new arc where users are told to. An unchecked phase may hide a slip, so it ends the arc."""
    if not math.isfinite(row.phase_m):
        return serial
    if _code_stepped(track, row) or row.lost_lock or row.outcome == UNCHECKED:
        track.arc = 0
    if row.outcome != UNCHECKED:
        track.phase_s = now_s
        if track.arc == 0:
            serial += 1
            track.arc = serial
    return serial


@kernel
def _same_band(tracks: Vector[SignalTrack], head: int, signal: int, now_s: float) -> int:
    """The best slot with a recent phase in the band of `signal`."""
    best, slot = NONE, head
    while slot != NONE:
        track = tracks[slot]
        recent = now_s - track.phase_s <= PARTNER_WAIT_S
        fits = recent and track.signal // PER_BAND == signal // PER_BAND
        if fits and (best == NONE or track.rank < tracks[best].rank):
            best = slot
        slot = track.next
    return best


@kernel
def _phase_row(tracks: Vector[SignalTrack], slot: int, now_s: float) -> int:
    return int(tracks[slot].row) if slot != NONE and tracks[slot].phase_s == now_s else NONE


@kernel
def _follow_satellite(
    rows: Vector[Observation], tracks: Vector[SignalTrack], head: int, now_s: float, serial: int
) -> int:
    upper = lower = NONE
    visible, elevation_deg, slot = False, math.nan, head
    while slot != NONE:
        track = tracks[slot]
        if track.row != NONE:
            visible = True
            if math.isnan(elevation_deg):
                elevation_deg = rows[track.row].elevation_deg
            serial = _follow_phase(track, rows[track.row], now_s, serial)
        if track.rank != NONE and now_s - track.phase_s <= PARTNER_WAIT_S:
            if track.upper:
                if upper == NONE or track.rank < tracks[upper].rank:
                    upper = slot
            elif lower == NONE or track.rank < tracks[lower].rank:
                lower = slot
        slot = track.next
    slot = head if visible else NONE
    while slot != NONE:
        track = tracks[slot]
        track.seen_s, track.visible, track.elevation_deg = now_s, True, elevation_deg
        if track.row != NONE:
            own = now_s - track.phase_s <= PARTNER_WAIT_S
            carrier = slot if own else _same_band(tracks, head, track.signal, now_s)
            partner = lower if track.upper else upper
            track.carrier_row = _phase_row(tracks, carrier, now_s)
            track.partner_row = _phase_row(tracks, partner, now_s)
            if track.carrier_row != NONE and tracks[carrier].arc != track.carrier_arc:
                track.carrier_arc, track.pair_arc = tracks[carrier].arc, 0
            if track.carrier_row == NONE:
                track.partner_row = NONE
            # Serial numbers rise, so a partner's arc that began after the pair's has the higher one.
            elif track.partner_row != NONE and (
                partner != track.partner or tracks[partner].arc > track.pair_arc
            ):
                serial += 1
                track.partner, track.pair_arc = partner, serial
        slot = track.next
    return serial


@kernel
def follow(
    rows: Vector[Observation], heads: Vector[int], tracks: Vector[SignalTrack], now_s: float, serial: int
) -> int:
    """After `locate`, bring arcs and pairs up to this epoch. Returns the last serial number given out."""
    for slot in range(len(tracks)):
        satellite = tracks[slot].satellite
        if satellite != NONE and heads[satellite] == slot:
            serial = _follow_satellite(rows, tracks, slot, now_s, serial)
    return serial
