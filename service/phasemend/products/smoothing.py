"""The Hatch filter: P̂(k) = P(k)/n + (n−1)/n · (P̂(k−1) + L(k) − L(k−1)), with n = min(k, N).

It is kept in the equivalent form P̂ = L + D, where D is the running mean of P − L, so that an epoch
without a code or a phase costs nothing but its own value.
"""

import math

from phasemend.gnss import combinations
from phasemend.gnss.epoch import Observation
from phasemend.jit import kernel
from phasemend.jit.records import Struct, Vector, dtype_of
from phasemend.products.tracks import NONE, SignalTrack, without_clock_jumps

FORMS = ("single-frequency", "divergence-free", "ionosphere-free")
OFF, SINGLE_FREQUENCY, DIVERGENCE_FREE, IONOSPHERE_FREE = range(-1, len(FORMS))
WINDOW_EPOCHS = 100


class HatchFilter(Struct):
    """One signal's D, the arc that it holds for, and its n."""

    offset_m: float
    arc: int
    count: int


HATCH = dtype_of(HatchFilter)

_divergence_free = kernel(combinations.divergence_free)
_ionosphere_free = kernel(combinations.ionosphere_free)


@kernel
def smooth(
    rows: Vector[Observation], track: SignalTrack, state: HatchFilter, form: int, window: int
) -> float:
    """Take this epoch's value of one signal, and return its smoothed code or NaN."""
    row = rows[track.row]
    if track.carrier_row == NONE or (form != SINGLE_FREQUENCY and track.partner_row == NONE):
        return math.nan
    carrier = rows[track.carrier_row]
    code_m, phase_m, outlier = row.code_m, carrier.phase_m, row.code_outlier
    arc = track.carrier_arc
    if form != SINGLE_FREQUENCY:
        partner, arc = rows[track.partner_row], track.pair_arc
        f1, f2 = carrier.frequency_hz, partner.frequency_hz
        if form == DIVERGENCE_FREE:
            phase_m = _divergence_free(phase_m, partner.phase_m, f1, f2)
        else:
            phase_m = _ionosphere_free(phase_m, partner.phase_m, f1, f2)
            code_m = _ionosphere_free(code_m, partner.code_m, f1, f2)
            outlier = outlier or partner.code_outlier
    offset_m = code_m - phase_m
    if not math.isfinite(offset_m):
        return math.nan
    if state.arc != arc:
        if outlier:
            return math.nan
        state.arc, state.count, state.offset_m = arc, 0, offset_m
    innovation_m = without_clock_jumps(offset_m - state.offset_m)
    if outlier:  # the phase alone carries the value over
        return float(code_m - innovation_m)
    state.count = min(state.count + 1, window)
    state.offset_m = offset_m - innovation_m + innovation_m / state.count
    return float(phase_m + state.offset_m)
