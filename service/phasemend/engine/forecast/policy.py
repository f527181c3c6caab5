"""What to do about the evidence: let a phase pass, mend it, or flag it."""

from phasemend.engine import problem, tracks
from phasemend.engine.forecast import evidence, self_check, slip_rates
from phasemend.engine.problem import bands, has
from phasemend.gnss.jit import Record, kernel
from phasemend.gnss.masks import count_bits

FLAG_PROBABILITY = 0.05  # of a slip, from which the receiver's word is overruled
HELD_PROBABILITY = 0.9  # that a phase held although its satellite slipped, for it to pass
FAILURE_SHARE = 0.3  # of the `failure_rate` setting: the most that one repair may risk
LONE_BAND_S = 40.0  # one band cannot show that a forecast went wrong, so this much gap adds a `min_margin`

# σ of a phase's own error. Beyond the first a relock only hinders the others. Beyond the second a
# spike can pass for a silent slip, and a repair would make it last.
MAX_NOISE_CYCLES, MAX_SILENT_NOISE_CYCLES = 0.2, 0.15
MAX_SILENT_FADE = 6.0  # on a phase's variance: C/N0 is about 9 dB below its usual value
SLOW_S = 6.0  # at longer steps that value lags behind a setting satellite, and the last one takes its place


@kernel
def _is_noisier(p: Record, k: int, cycles: float) -> bool:
    noisier: bool = p.phase_weight[k] * (cycles * p.wavelength_m[k]) ** 2 < 1
    return noisier


@kernel
def _veto(track: Record, signal: Record, p: Record, k: int, moved: bool, tuning: Record) -> int:
    """What forbids a repair however probable it is."""
    if moved and not has(p.mendable, k):
        return problem.YOUNG if signal.untuned else problem.HALF_CYCLE
    if min(signal.samples, track.samples) < tuning.min_epochs or (moved and has(p.brief, k)):
        return problem.YOUNG
    if slip_rates.is_unsteady(signal) or (has(p.suspected, k) and _is_noisier(p, k, MAX_SILENT_NOISE_CYCLES)):
        return problem.MISFIT
    return problem.BAD_CODES if moved and count_bits(p.outliers) > count_bits(p.codes) else problem.VALIDATED


@kernel
def _chance(track: Record, p: Record, e: Record) -> int:
    """A reason, if the satellite is in a trouble of unmeasured size, where any step can fit whole cycles.

    It is if its range stepped, if a silent step came with a fade, or if a misfit leaves one band alone.
    """
    if e.range_step > e.total / 2:
        return problem.RANGE_STEP
    lost, slow = 0, track.interval_s > SLOW_S
    for k in range(p.count):
        if has(p.suspected, k) and p.fade[k] > MAX_SILENT_FADE * (track.signals[k].fade if slow else 1.0):
            return problem.MISFIT
        lost |= (has(p.doubted, k) and e.right[k] < e.total / 2) << k
    return problem.MISFIT if lost and bands(p, (p.held | p.doubted) & ~lost) < 2 else problem.VALIDATED


@kernel
def _objection(
    receiver: Record, track: Record, p: Record, k: int, chance: int, tuning: Record, e: Record
) -> int:
    """Why a phase cannot be given the best integer, if there is a reason."""
    signal, moved = track.signals[k], e.cycles[k] != 0
    if has(p.suspected, k) and not moved:
        if e.right[k] - e.no_slip > HELD_PROBABILITY * (e.total - e.no_slip) > 1e-9 * e.total:
            return problem.VALIDATED
    elif e.right[k] >= (1 - FAILURE_SHARE * tuning.failure_rate) * e.total > 0:
        if not (moved or has(p.announced, k)):
            return problem.VALIDATED
        lone_s = receiver.now_s - track.updated_s if bands(p, p.phases) < 2 else 0.0
        if has(e.disputed, k) and e.margin < tuning.min_margin * (1 + lone_s / LONE_BAND_S):
            return problem.AMBIGUOUS
        return chance or _veto(track, signal, p, k, moved, tuning)
    if e.fraction > e.total / 2:
        return problem.MISFIT
    return problem.RANGE_STEP if e.range_step > e.total / 2 else problem.AMBIGUOUS


@kernel
def _act(receiver: Record, track: Record, p: Record, tuning: Record, e: Record) -> None:
    """Prove the doubted phases that the evidence allows, and flag the rest."""
    doubted, chance, least_proved, least = p.doubted, _chance(track, p, e), 1.0, 1.0
    for k in range(p.count):
        if not has(doubted, k):
            continue
        reason = _objection(receiver, track, p, k, chance, tuning, e)
        probability = min(e.right[k] / e.total, 1.0)
        least = min(least, probability)
        if reason == problem.VALIDATED:
            p.cycles[k], p.proved = int(e.cycles[k]), p.proved | 1 << k
            p.phase[k] -= e.cycles[k] * p.wavelength_m[k]
            p.phase_m[k] -= e.cycles[k] * p.wavelength_m[k]
            least_proved = min(least_proved, probability)
        else:
            tracks.flag(p, 1 << k, reason)
    p.success_rate = least_proved if p.proved else least


@kernel
def _leave_out_noisy(p: Record) -> None:
    for k in range(p.count):
        if has(p.doubted & ~p.suspected, k) and _is_noisier(p, k, MAX_NOISE_CYCLES):
            tracks.flag(p, 1 << k, problem.AMBIGUOUS)


@kernel
def mend(
    receiver: Record, track: Record, p: Record, range_variance: float, tuning: Record, work: Record
) -> None:
    """Leave every doubted phase proved or flagged."""
    _leave_out_noisy(p)
    if p.doubted:
        evidence.weigh(track, p, range_variance, slip_rates.priors(receiver, p.blur), work)
        _act(receiver, track, p, tuning, work.evidence)


@kernel
def decide(receiver: Record, track: Record, p: Record, tuning: Record, work: Record) -> None:
    """Leave every phase that has a forecast held, proved or flagged."""
    e = work.evidence
    slip_rates.count_test(receiver, track)
    if not p.doubted:
        return
    tracks.flag(p, p.doubted & p.announced & ~p.mendable, problem.HALF_CYCLE)
    self_check.apply(receiver, track, p, tuning, work)
    _leave_out_noisy(p)
    if p.suspected:
        evidence.weigh(track, p, p.test_variance, slip_rates.priors(receiver, p.blur), work)
        if e.no_slip > (1 - FLAG_PROBABILITY) * e.total:
            p.held, p.doubted, p.suspected = p.suspected, p.doubted & ~p.suspected, 0
    if p.suspected and p.repair_variance == p.test_variance:
        _act(receiver, track, p, tuning, e)
    else:
        mend(receiver, track, p, p.repair_variance, tuning, work)
    if p.suspected:
        slip_rates.count_step(receiver, track, p, e)
