"""What to do about the evidence: let a phase pass, mend it, or flag it."""

from phasemend.engine import phase_states, problem
from phasemend.engine.forecast import evidence, self_check, slip_rates
from phasemend.engine.problem import Evidence, Problem, Work, bands, has
from phasemend.engine.state import Receiver, Signal, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.jit import kernel
from phasemend.gnss.masks import count_bits

FLAG_PROBABILITY = 0.05  # of a slip, from which the receiver's word is overruled
HELD_PROBABILITY = 0.9  # that a phase held although its satellite slipped, for it to pass
FAILURE_SHARE = 0.3  # of the `failure_rate` setting: the most that one repair may risk
SINGLE_BAND_S = 40.0  # one band cannot show that a forecast went wrong, so this much gap adds a `min_margin`

# σ of a phase's own error. Beyond the first a relock only hinders the others. Beyond the second a
# spike can pass for a silent slip, and a repair would make it last.
MAX_NOISE_CYCLES, MAX_SILENT_NOISE_CYCLES = 0.2, 0.15
MAX_SILENT_FADE = 6.0  # on a phase's variance: C/N0 is about 9 dB below its usual value
SLOW_S = 6.0  # at longer steps that value lags behind a setting satellite, and the last one takes its place


@kernel
def _is_noisier(p: Problem, k: int, cycles: float) -> bool:
    return p.phase_weight[k] * (cycles * p.wavelength_m[k]) ** 2 < 1


@kernel
def _veto(track: Track, signal: Signal, p: Problem, k: int, moved: bool, tuning: Tuning) -> int:
    """What forbids a repair however probable it is."""
    if moved and not has(p.repairable, k):
        return problem.YOUNG if signal.untuned else problem.HALF_CYCLE
    if min(signal.samples, track.samples) < tuning.min_epochs or (moved and has(p.short_arc, k)):
        return problem.YOUNG
    if slip_rates.is_unsteady(signal) or (has(p.suspected, k) and _is_noisier(p, k, MAX_SILENT_NOISE_CYCLES)):
        return problem.MISFIT
    return problem.BAD_CODES if moved and count_bits(p.outliers) > count_bits(p.codes) else problem.VALIDATED


@kernel
def _chance(track: Track, p: Problem, e: Evidence) -> int:
    """A reason, if the satellite is in a trouble of unmeasured size, where any step can fit whole cycles.

    It is if its range stepped, if a silent step came with a fade, or if a misfit leaves one band alone.
    """
    if e.range_step > e.total / 2:
        return problem.RANGE_STEP
    lost, slow = 0, track.interval_s > SLOW_S
    for k in range(p.count):
        if has(p.suspected, k) and p.fade[k] > MAX_SILENT_FADE * (track.signals[k].fade if slow else 1.0):
            return problem.MISFIT
        lost |= (has(p.floating, k) and e.right[k] < e.total / 2) << k
    return problem.MISFIT if lost and bands(p, (p.held | p.floating) & ~lost) < 2 else problem.VALIDATED


@kernel
def _objection(
    receiver: Receiver, track: Track, p: Problem, k: int, chance: int, tuning: Tuning, e: Evidence
) -> int:
    """Why a phase cannot be given the best integer, if there is a reason."""
    signal, moved = track.signals[k], e.cycles[k] != 0
    if has(p.suspected, k) and not moved:
        if e.right[k] - e.no_slip > HELD_PROBABILITY * (e.total - e.no_slip) > 1e-9 * e.total:
            return problem.VALIDATED
    elif e.right[k] >= (1 - FAILURE_SHARE * tuning.failure_rate) * e.total > 0:
        if not (moved or has(p.lost_lock, k)):
            return problem.VALIDATED
        lone_s = receiver.now_s - track.updated_s if bands(p, p.phases) < 2 else 0.0
        if has(e.disputed, k) and e.margin < tuning.min_margin * (1 + lone_s / SINGLE_BAND_S):
            return problem.AMBIGUOUS
        return chance or _veto(track, signal, p, k, moved, tuning)
    if e.fraction > e.total / 2:
        return problem.MISFIT
    return problem.RANGE_STEP if e.range_step > e.total / 2 else problem.AMBIGUOUS


@kernel
def _act(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, e: Evidence) -> None:
    """Prove the floating phases that the evidence allows, and flag the rest."""
    floating, chance, least_fixed, least = p.floating, _chance(track, p, e), 1.0, 1.0
    for k in range(p.count):
        if not has(floating, k):
            continue
        reason = _objection(receiver, track, p, k, chance, tuning, e)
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
        if has(p.floating & ~p.suspected, k) and _is_noisier(p, k, MAX_NOISE_CYCLES):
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
        if e.no_slip > (1 - FLAG_PROBABILITY) * e.total:
            phase_states.acquit(p)
    if p.suspected and p.repair_variance == p.test_variance:
        _act(receiver, track, p, tuning, e)
    else:
        mend(receiver, track, p, p.repair_variance, tuning, work)
    if p.suspected:
        slip_rates.count_step(receiver, track, p, e)
