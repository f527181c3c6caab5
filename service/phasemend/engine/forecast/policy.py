"""What to do about the evidence: let a phase pass, mend it, or flag it."""

from phasemend.engine import phase_states, problem
from phasemend.engine.forecast import evidence, self_check, slip_rates
from phasemend.engine.forecast.constants import (
    BLIND_CYCLES,
    FAILURE_SHARE,
    HELD_PROBABILITY,
    MAX_SILENT_FADE,
    NOISE_CYCLES,
    SINGLE_BAND_S,
)
from phasemend.engine.problem import Evidence, Problem, Work, bands, has
from phasemend.engine.state import Receiver, Signal, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.masks import count_bits
from phasemend.jit import kernel


@kernel
def _is_noisy(p: Problem, k: int) -> bool:
    """Such a relock only hinders the others. Under a held lock, a spike would pass for a slip."""
    return p.phase_weight[k] * (NOISE_CYCLES * p.wavelength_m[k]) ** 2 < 1


@kernel
def _signal_veto(track: Track, signal: Signal, p: Problem, k: int, moved: bool, tuning: Tuning) -> int:
    """What forbids a repair however probable it is."""
    if moved and not has(p.repairable, k):
        return problem.YOUNG if signal.untuned else problem.HALF_CYCLE
    if min(signal.samples, track.samples) < tuning.min_epochs or (moved and has(p.short_arc, k)):
        return problem.YOUNG
    if slip_rates.is_unsteady(signal) or (has(p.suspected, k) and _is_noisy(p, k)):
        return problem.MISFIT
    return problem.BAD_CODES if moved and count_bits(p.outliers) > count_bits(p.codes) else problem.VALIDATED


@kernel
def _satellite_veto(p: Problem, e: Evidence) -> int:
    """A reason, if the satellite is in a trouble of unmeasured size, where any step can fit whole cycles.

    It is if its range stepped, if a silent step came with a fade, or if a misfit leaves one band alone.
    """
    if e.range_step > e.total / 2:
        return problem.RANGE_STEP
    lost = 0
    for k in range(p.count):
        if has(p.suspected, k) and p.fade[k] > MAX_SILENT_FADE:
            return problem.MISFIT
        lost |= (has(p.floating, k) and e.right[k] < e.total / 2) << k
    return problem.MISFIT if lost and bands(p, (p.held | p.floating) & ~lost) < 2 else problem.VALIDATED


@kernel
def _objection(
    receiver: Receiver, track: Track, p: Problem, k: int, veto: int, tuning: Tuning, e: Evidence
) -> int:
    """Why a phase cannot be given the best integer, if there is a reason."""
    signal, moved = track.signals[k], e.cycles[k] != 0
    if has(p.suspected, k) and not moved:
        if e.right[k] - e.no_slip > HELD_PROBABILITY * (e.total - e.no_slip) > 1e-9 * e.total:
            return problem.VALIDATED
    elif e.right[k] >= (1 - FAILURE_SHARE * tuning.failure_rate) * e.total > 0:
        if not (moved or has(p.lost_lock, k)):
            return problem.VALIDATED
        # One band cannot show that a forecast went wrong, so there a gap needs more margin.
        single_band_s = receiver.now_s - track.updated_s if bands(p, p.phases) < 2 else 0.0
        if has(e.disputed, k) and e.margin < tuning.min_margin * (1 + single_band_s / SINGLE_BAND_S):
            return problem.AMBIGUOUS
        return veto or _signal_veto(track, signal, p, k, moved, tuning)
    if e.fraction > e.total / 2:
        return problem.MISFIT
    return problem.RANGE_STEP if e.range_step > e.total / 2 else problem.AMBIGUOUS


@kernel
def _act(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, e: Evidence) -> None:
    """Prove the floating phases that the evidence allows, and flag the rest."""
    floating, veto, least_fixed, least = p.floating, _satellite_veto(p, e), 1.0, 1.0
    for k in range(p.count):
        if not has(floating, k):
            continue
        reason = _objection(receiver, track, p, k, veto, tuning, e)
        probability = min(e.right[k] / e.total, 1.0)
        least = min(least, probability)
        if reason == problem.VALIDATED:
            phase_states.fix(p, k, e.cycles[k])
            least_fixed = min(least_fixed, probability)
        else:
            phase_states.flag(p, 1 << k, reason)
    p.success_rate = least_fixed if p.fixed else least


@kernel
def _leave_out_noisy(p: Problem) -> None:
    for k in range(p.count):
        if has(p.floating & ~p.suspected, k) and _is_noisy(p, k):
            phase_states.flag(p, 1 << k, problem.AMBIGUOUS)


@kernel
def mend(
    receiver: Receiver, track: Track, p: Problem, range_variance: float, tuning: Tuning, work: Work
) -> None:
    """Leave every floating phase proved or flagged."""
    _leave_out_noisy(p)
    if p.floating:
        evidence.weigh(track, p, range_variance, slip_rates.priors(receiver, p.slip_sigma_cycles), work)
        _act(receiver, track, p, tuning, work.evidence)


@kernel
def restart_if_blind(receiver: Receiver, track: Track, p: Problem, tuning: Tuning) -> None:
    """Restart a young arc in which no slip would show, if the satellite's other phases have just been lost.

    Bands tend to slip together, and so short an arc is worth little to anyone.
    """
    if p.slip_sigma_cycles > BLIND_CYCLES and track.samples < tuning.min_epochs:
        for k in range(p.count):
            if track.signals[k].seen_s == track.updated_s and not has(p.phases & ~p.lost_lock, k):
                phase_states.flag(p, p.held, problem.YOUNG)


@kernel
def decide(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, work: Work) -> None:
    """Leave every phase that has a forecast held, proved or flagged."""
    e = work.evidence
    slip_rates.count_test(receiver, track)
    if not p.floating:
        return
    phase_states.flag(p, p.floating & p.lost_lock & ~p.repairable, problem.HALF_CYCLE)
    self_check.apply(receiver, track, p, tuning, work)
    _leave_out_noisy(p)
    if p.suspected:
        evidence.weigh(track, p, p.test_variance, slip_rates.priors(receiver, p.slip_sigma_cycles), work)
        if evidence.is_acquitted(p, e):
            phase_states.acquit(p)
    if p.suspected and p.repair_variance == p.test_variance:
        _act(receiver, track, p, tuning, e)
    else:
        mend(receiver, track, p, p.repair_variance, tuning, work)
    if p.suspected:
        slip_rates.count_step(receiver, track, p, e)
