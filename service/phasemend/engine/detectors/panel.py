"""Choose a satellite's signals for each linear-combination detector, and run them all."""

import math

import numpy as np

from phasemend.engine import problem
from phasemend.engine.detectors import geometry_free, melbourne_wubbena, single_frequency, time_differences
from phasemend.engine.detectors.time_differences import CODE_NOISE_M, PHASE_NOISE_M
from phasemend.engine.problem import Problem, Work, has
from phasemend.engine.state import Combinations, Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss import combinations
from phasemend.gnss.signals import BAND_ORDER, PER_BAND, PER_SYSTEM
from phasemend.jit import kernel

FIRST, SECOND, THIRD, CLOSE_A, CLOSE_B = range(5)  # entries of `chosen`
MW, EMW, GF, GF_THIRD = range(4)  # entries of `differences`
_PAIRS = ((FIRST, SECOND), (CLOSE_A, CLOSE_B), (FIRST, SECOND), (FIRST, THIRD))
_DIFFERENCE_DETECTORS = (problem.BY_DELTA_MW, problem.BY_DELTA_EMW, problem.BY_DELTA_GF, problem.BY_DELTA_GF)

_BAND_RANK = np.array([[(*order, band).index(band) for band in range(10)] for order in BAND_ORDER], np.int8)
_melbourne_wubbena = kernel(combinations.melbourne_wubbena)


@kernel
def _forget(state: Combinations, entry: int) -> None:
    """Start afresh every detector that uses this entry of `chosen`."""
    if entry == FIRST:
        state.sf_error.count = 0
    if entry in (FIRST, SECOND):
        state.mw.count = state.gf_count = 0
    for d in range(len(_PAIRS)):
        if entry == _PAIRS[d][0] or entry == _PAIRS[d][1]:
            state.differences[d].change.count = 0


@kernel
def _assign(state: Combinations, entry: int, k: int) -> None:
    if state.chosen[entry] != k:
        state.chosen[entry] = k
        _forget(state, entry)


@kernel
def _choose(track: Track, p: Problem) -> None:
    """One signal in each of the first three bands, and the two bands that are closest if there are three."""
    state, ranks, last_rank, bands = track.combinations, _BAND_RANK[track.satellite // PER_SYSTEM], -1, 0
    for entry in range(THIRD + 1):
        best, best_rank = -1, 99
        for k in range(p.count):
            rank = ranks[track.signals[k].signal // PER_BAND]
            if has(p.phases, k) and last_rank < rank < best_rank:
                best, best_rank = k, rank
        _assign(state, entry, best)
        last_rank, bands = best_rank, bands + (best >= 0)
    a, b, nearest = -1, -1, math.inf
    for j in range(p.count if bands == 3 else 0):
        for k in range(p.count):
            beat = 1 / p.wavelength_m[j] - 1 / p.wavelength_m[k]
            if has(p.phases, j) and has(p.phases, k) and 0 < beat < nearest:
                a, b, nearest = j, k, beat
    _assign(state, CLOSE_A, a)
    _assign(state, CLOSE_B, b)
    state.usable = p.phases


@kernel
def _value_m(state: Combinations, p: Problem, d: int, phases: int) -> float:
    """Combination `d`, or NaN if it needs a missing code or a phase that is not among `phases`."""
    a, b = state.chosen[_PAIRS[d][0]], state.chosen[_PAIRS[d][1]]
    if a < 0 or b < 0 or not (has(phases, a) and has(phases, b)):
        return math.nan
    if d >= GF:
        return p.phase_m[a] - p.phase_m[b]
    # Only the ratio of the frequencies matters, and that is the inverse ratio of the wavelengths.
    mw_m: float = _melbourne_wubbena(
        p.phase_m[a], p.phase_m[b], p.code_m[a], p.code_m[b], p.wavelength_m[b], p.wavelength_m[a]
    )
    return mw_m


@kernel
def _wide_lane_cycles(state: Combinations, p: Problem, mw_m: float) -> float:
    first_m, second_m = p.wavelength_m[state.chosen[FIRST]], p.wavelength_m[state.chosen[SECOND]]
    return mw_m * (second_m - first_m) / (first_m * second_m)


@kernel
def run(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, work: Work) -> None:
    """Add the detectors that fire to `p.detectors`."""
    state, now_s, known = track.combinations, receiver.now_s, p.held | p.floating
    if p.phases != state.usable:
        _choose(track, p)
    for d in range(len(_PAIRS)):
        value_m = _value_m(state, p, d, known)
        if math.isnan(value_m):
            continue
        steps = (now_s - state.differences[d].last_s) / track.interval_s
        if time_differences.fires(
            state.differences[d], value_m, steps, PHASE_NOISE_M if d >= GF else CODE_NOISE_M, tuning
        ):
            p.detectors |= _DIFFERENCE_DETECTORS[d]
        if d == MW and melbourne_wubbena.fires(state, _wide_lane_cycles(state, p, value_m), now_s, tuning):
            p.detectors |= problem.BY_MW
        if d == GF and geometry_free.fires(state, value_m, now_s, tuning, work):
            p.detectors |= problem.BY_GF
    for k in range(p.count):
        signal, d_m = track.signals[k], p.phase_m[k] - p.code_m[k]
        if not has(known, k) or math.isnan(d_m):
            continue
        missed_s = now_s - signal.seen_s - track.interval_s
        if single_frequency.mean_fires(signal.phase_less_code, d_m, missed_s, tuning):
            p.detectors |= problem.BY_SF_MEAN
        if k == state.chosen[FIRST] and single_frequency.polynomial_fires(state, d_m, now_s, tuning, work):
            p.detectors |= problem.BY_SF_POLYNOMIAL


@kernel
def update(receiver: Receiver, track: Track, p: Problem, tuning: Tuning) -> None:
    """Feed the detectors the repaired phases. They start afresh on a phase that did not continue."""
    state, now_s, restarted = track.combinations, receiver.now_s, p.phases & ~(p.held | p.fixed)
    for k in range(p.count):
        if has(p.outliers, k):
            p.code_m[k] = math.nan
        if has(restarted, k):
            track.signals[k].phase_less_code.count = 0
            for entry in range(len(state.chosen)):
                if state.chosen[entry] == k:
                    _forget(state, entry)
        d_m = p.phase_m[k] - p.code_m[k]
        if has(p.phases, k) and not math.isnan(d_m):
            single_frequency.mean_update(track.signals[k].phase_less_code, d_m, tuning)
            if k == state.chosen[FIRST]:
                single_frequency.polynomial_update(state, d_m, now_s, tuning)
    for d in range(len(_PAIRS)):
        value_m = _value_m(state, p, d, p.phases)
        if math.isnan(value_m):
            continue
        steps = (now_s - state.differences[d].last_s) / track.interval_s
        time_differences.update(
            state.differences[d], value_m, steps, now_s, PHASE_NOISE_M if d >= GF else CODE_NOISE_M
        )
        if d == MW:
            melbourne_wubbena.update(state, _wide_lane_cycles(state, p, value_m), now_s, tuning)
        elif d == GF:
            geometry_free.update(state, value_m, now_s, tuning)
