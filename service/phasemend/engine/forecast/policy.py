"""What to do about the evidence: let a phase pass, mend it, or flag it. All the declining is here."""

from phasemend.engine import lom, problem, tracks
from phasemend.engine.forecast import evidence, self_check
from phasemend.engine.forecast.detection import UNSTEADY_SLIP_RATE
from phasemend.engine.problem import bands, has
from phasemend.gnss.jit import Record, kernel
from phasemend.gnss.masks import count_bits

FLAG_PROBABILITY = 0.04  # of a slip, from which the receiver's word is overruled
HELD_PROBABILITY = 0.93  # beside a slip, a phase passes if it is this likely to have held
LONE_BAND_S = (
    40.0  # of a gap add `min_margin` once more: one band has nothing to show that a forecast went wrong
)
MAX_SILENT_NOISE_CYCLES, MISFIT_FACTOR = 0.15, 2.0
REPAIRED_SLIP_RATE = 0.022
FAILURE_SHARE = 0.3  # of the `failure_rate` setting: the most that one repair may risk
MAX_NOISE_CYCLES = 0.2  # σ of a phase's own error, beyond which it only hinders the others

# The priors for a silent slip are the station's recent rates per satellite and epoch, or at least these.
LEAST_WHOLE_RATE, LEAST_FRACTION_RATE = 3e-4, 1e-4
VECTOR_SHARE = 0.35  # of the slips, for any one vector
BLURRED_CYCLES = 0.25
STATION_MEMORY, SIGNAL_MEMORY = 3000.0, 20.0  # satellite-epochs, and epochs
CERTAIN = 0.5  # a step that is less likely does not count towards those rates


@kernel
def slip_prior(receiver: Record) -> float:
    """Of the likeliest kind of step in a satellite whose lock was held."""
    prior: float = max(VECTOR_SHARE * max(receiver.slip_rates[0], LEAST_WHOLE_RATE), receiver.slip_rates[1])
    return prior


@kernel
def _priors(receiver: Record, p: Record) -> evidence.Priors:
    """Where single cycles do not show, the rate is spread over all the slips that would fit."""
    whole, fraction = (
        max(receiver.slip_rates[0], LEAST_WHOLE_RATE),
        max(receiver.slip_rates[1], LEAST_FRACTION_RATE),
    )
    spread = max(p.blur / BLURRED_CYCLES, 1.0) ** 2
    return evidence.Priors(VECTOR_SHARE * whole / spread, fraction / spread)


@kernel
def _is_noisy(track: Record, p: Record, k: int) -> bool:
    """In such a phase a spike can pass for a whole cycle, and a repair would make it last."""
    noisy: bool = p.phase_weight[k] * (MAX_SILENT_NOISE_CYCLES * p.wavelength_m[k]) ** 2 < 1
    return noisy or track.signals[k].slip_rate > UNSTEADY_SLIP_RATE


@kernel
def _misfits(p: Record, range_variance: float, tuning: Record) -> bool:
    """Whether the proved phases fail the LOM test by far: then the least bad explanation is still bad."""
    fit = lom.adjust(p, p.held | p.proved, p.codes, range_variance)
    misfits: bool = fit.lom > MISFIT_FACTOR * tuning.chi_square[fit.dof]
    return misfits


@kernel
def _objection(track: Record, p: Record, k: int, away_s: float, tuning: Record, e: Record) -> int:
    """Why a phase cannot be given the best integer, if there is a reason."""
    needed = HELD_PROBABILITY if has(p.suspected, k) else 1 - FAILURE_SHARE * tuning.failure_rate
    if not has(p.announced, k) and e.cycles[k] == 0 and e.right[k] >= needed * e.total > 0:
        return problem.VALIDATED
    if not e.right[k] >= (1 - FAILURE_SHARE * tuning.failure_rate) * e.total > 0:
        if e.fraction > e.total / 2:
            return problem.MISFIT
        return problem.RANGE_STEP if e.range_step > e.total / 2 else problem.AMBIGUOUS
    if has(e.disputed, k) and e.margin < tuning.min_margin * (
        1.0 if bands(p, p.phases) > 1 else 1 + away_s / LONE_BAND_S
    ):
        return problem.AMBIGUOUS
    if e.cycles[k] and not has(p.mendable, k):
        return problem.YOUNG if track.signals[k].untuned else problem.HALF_CYCLE
    young = min(track.signals[k].samples, track.samples) < tuning.min_epochs
    if young or (e.cycles[k] and has(p.brief, k)):
        return problem.YOUNG
    if e.cycles[k] and has(p.suspected, k) and _is_noisy(track, p, k):
        return problem.MISFIT
    if e.cycles[k] and count_bits(p.outliers) > count_bits(p.codes):
        return problem.BAD_CODES
    return problem.VALIDATED


@kernel
def _act(
    receiver: Record, track: Record, p: Record, range_variance: float, tuning: Record, e: Record
) -> None:
    """Prove the doubted phases that the evidence allows, and flag the rest."""
    doubted, proved, least = p.doubted, 1.0, 1.0
    for k in range(p.count):
        if not has(doubted, k):
            continue
        reason, probability = (
            _objection(track, p, k, receiver.now_s - track.updated_s, tuning, e),
            min(e.right[k] / e.total, 1.0),
        )
        least = min(least, probability)
        if reason == problem.VALIDATED:
            p.cycles[k], p.proved, proved = int(e.cycles[k]), p.proved | 1 << k, min(proved, probability)
            p.phase[k] -= e.cycles[k] * p.wavelength_m[k]
        else:
            tracks.flag(p, 1 << k, reason)
    moved = 0
    for k in range(p.count):
        moved |= (p.cycles[k] != 0) << k
    if moved & p.suspected and _misfits(p, range_variance, tuning):
        tracks.flag(p, p.proved, problem.MISFIT)
        p.proved = 0
    for k in range(p.count):
        p.phase[k] += p.cycles[k] * p.wavelength_m[k] * (not p.proved)
        p.cycles[k] *= p.proved != 0
        p.phase_m[k] -= p.cycles[k] * p.wavelength_m[k]
    p.success_rate = proved if p.proved else least


@kernel
def _leave_out_noisy(p: Record) -> None:
    for k in range(p.count):
        if (
            has(p.doubted & ~p.suspected, k)
            and p.phase_weight[k] * (MAX_NOISE_CYCLES * p.wavelength_m[k]) ** 2 < 1
        ):
            tracks.flag(p, 1 << k, problem.AMBIGUOUS)


@kernel
def mend(
    receiver: Record, track: Record, p: Record, range_variance: float, tuning: Record, work: Record
) -> None:
    """Leave every doubted phase proved or flagged."""
    _leave_out_noisy(p)
    if p.doubted:
        evidence.weigh(track, p, range_variance, _priors(receiver, p), work)
        _act(receiver, track, p, range_variance, tuning, work.evidence)


@kernel
def _count_step(receiver: Record, track: Record, p: Record, e: Record) -> None:
    """A signal that keeps slipping says nothing about the station's others."""
    slipped, fraction, news = 1 - e.no_slip / e.total, e.fraction / e.total, False
    for k in range(p.count if slipped > CERTAIN else 0):
        if has(p.suspected, k) and (has(p.flagged, k) or p.cycles[k]):
            news |= track.signals[k].slip_rate < 1 / SIGNAL_MEMORY
            track.signals[k].slip_rate += (
                fraction / SIGNAL_MEMORY if has(p.flagged, k) else REPAIRED_SLIP_RATE
            )
    receiver.slip_rates[int(fraction > 0.5)] += (
        slipped / min(receiver.tested + 100, STATION_MEMORY) if news else 0.0
    )


@kernel
def decide(receiver: Record, track: Record, p: Record, tuning: Record, work: Record) -> None:
    """Leave every phase that has a forecast held, proved or flagged."""
    e = work.evidence
    receiver.tested += 1
    for kind in range(2):
        receiver.slip_rates[kind] *= 1 - 1 / min(receiver.tested + 100, STATION_MEMORY)
    for k in range(p.count):
        signal = track.signals[k]
        signal.slip_rate = signal.slip_rate * (1 - 1 / SIGNAL_MEMORY) if signal.slip_rate > 1e-6 else 0.0
    if not p.doubted:
        return
    tracks.flag(p, p.doubted & p.announced & ~p.mendable, problem.HALF_CYCLE)
    self_check.apply(receiver, track, p, tuning, work)
    _leave_out_noisy(p)
    if not p.doubted:
        return
    weighed = p.suspected != 0
    if weighed:
        evidence.weigh(track, p, p.test_variance, _priors(receiver, p), work)
        if e.no_slip > (1 - FLAG_PROBABILITY) * e.total:
            p.held, p.doubted, p.suspected, weighed = p.suspected, p.doubted & ~p.suspected, 0, False
    if weighed and p.repair_variance == p.test_variance:
        _act(receiver, track, p, p.repair_variance, tuning, e)
    else:
        mend(receiver, track, p, p.repair_variance, tuning, work)
    if p.suspected:
        _count_step(receiver, track, p, e)
