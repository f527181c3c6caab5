"""Prove the slips of a satellite's doubted phases, or flag them. Costs are χ² values."""

import math

from phasemend.engine import ils, lom, problem, tracks
from phasemend.engine.problem import UNKNOWN_RANGE_M2, bands, has
from phasemend.engine.ratio_test import critical_ratio
from phasemend.gnss.jit import Record, kernel
from phasemend.gnss.masks import count_bits

SEARCH_LIMIT = 2000.0  # no decision depends on a higher cost
MIN_SUCCESS_RATE = 0.99
MAX_NOISE_CYCLES = 0.1  # a noisier phase, as under jamming, is never corrected
FIT_ALLOWANCE = 20.0  # the best integers may cost this much more than a random fraction would
CODE_FIT_FACTOR = 3.0  # on the LOM test's critical value, for the codes and predictions alone
USUAL_COST, USUAL_COST_PER_PHASE = 3.0, 0.5  # a dearer best fit says that the variances are too small
TROUBLED_UNREST = 2.0

# Rivals to a silent slip, and by how much each must do better or worse for the repair to be declined.
RANGE_STEP_LEAD = 10.0
NO_SLIP_LAG, BAD_PHASE_LAG, HALF_CYCLE_LAG = 45.0, 8.0, 16.0


@kernel
def _wariness(track: Record) -> float:
    """A factor on every margin. At the onset of trouble the noise outgrows what the last epochs showed."""
    factor: float = max(1.0, track.unrest, track.unrest**2 / TROUBLED_UNREST)
    return factor


@kernel
def _disputed(p: Record, free: int, s: Record) -> int:
    """The phases on which the two best vectors differ."""
    disputed, i = 0, 0
    for k in range(p.count):
        if has(free, k):
            disputed |= (s.best[0, i] != s.best[1, i]) << k
            i += 1
    return disputed


@kernel
def _check_rivals(
    p: Record, free: int, moved: int, cost: float, range_variance: float, wariness: float
) -> int:
    """With no word from the receiver, a slip must also beat the explanations that are no slip."""
    phases = p.held | free
    if lom.adjust(p, phases, p.codes, UNKNOWN_RANGE_M2).lom + RANGE_STEP_LEAD < cost:
        return problem.RANGE_STEP  # the codes moved with the phases
    fit = lom.adjust(p, phases, p.codes, range_variance)
    if fit.lom < cost + NO_SLIP_LAG * wariness:  # a burst of noise is far commoner than a silent slip
        return problem.AMBIGUOUS
    for k in range(p.count):  # one phase is off by any amount, and the others held
        rival = fit.lom - lom.w_squared(fit, p.phase[k], p.phase_weight[k], -p.mu[k])
        if has(free, k) and moved != 1 << k and rival < cost + BAD_PHASE_LAG:
            return problem.AMBIGUOUS
    return problem.MISFIT if moved & p.shaky else problem.VALIDATED


@kernel
def attempt(
    track: Record, p: Record, free: int, range_variance: float, tuning: Record, s: Record
) -> tuple[int, float]:
    """Search the slips of the `free` phases into `s.best[0]`. Returns the verdict and their whole cost."""
    fit = lom.adjust(p, p.held, p.codes, range_variance)
    lom.float_slips(p, free, fit, s)
    if not (ils.decorrelate(s) and ils.search(s, 1, SEARCH_LIMIT)) or s.cost[0] == SEARCH_LIMIT:
        return problem.MISFIT, SEARCH_LIMIT
    best, second, moved, total = s.cost[0], s.cost[1], lom.moved_phases(p, free, s), fit.lom + s.cost[0]
    p.ratio, p.success_rate = second / best, ils.success_rate(s)
    if best > ils.chance_cost(s) + FIT_ALLOWANCE or fit.lom > CODE_FIT_FACTOR * tuning.chi_square[fit.dof]:
        return problem.MISFIT, total
    if moved & ~p.mendable:
        return problem.HALF_CYCLE, total
    for k in range(p.count):
        if has(moved & p.brief, k) or (
            has(free, k) and min(track.signals[k].samples, track.samples) < tuning.min_epochs
        ):
            return problem.YOUNG, total
        if has(moved, k) and track.signals[k].phase_variance > (MAX_NOISE_CYCLES * p.wavelength_m[k]) ** 2:
            return problem.AMBIGUOUS, total
    margin = tuning.min_margin * max(best / (USUAL_COST + USUAL_COST_PER_PHASE * s.count), _wariness(track))
    critical = critical_ratio(tuning.critical_ratios, s.count, 1 - p.success_rate)
    if second - best < margin or p.ratio < critical or p.success_rate < MIN_SUCCESS_RATE:
        return problem.AMBIGUOUS, total
    if moved and count_bits(p.outliers) > count_bits(p.codes):
        return problem.BAD_CODES, total
    if moved and not free & p.announced:
        return _check_rivals(p, free, moved, total, range_variance, _wariness(track)), total
    return problem.VALIDATED, total


@kernel
def _without_worst(
    track: Record, p: Record, free: int, range_variance: float, tuning: Record, s: Record
) -> int:
    """`free` less the phase whose absence gives the best verdict, and among equals the best fit."""
    choice, lowest = 0, math.inf
    for k in range(p.count):
        if has(free, k):
            verdict, cost = attempt(track, p, free & ~(1 << k), range_variance, tuning, s)
            cost += SEARCH_LIMIT * (
                0 if verdict == problem.VALIDATED else 1 if verdict == problem.AMBIGUOUS else 2
            )
            if cost < lowest or not choice:
                choice, lowest = free & ~(1 << k), cost
    return choice


@kernel
def _part_stands(p: Record, free: int, reason: int, disputed: int, tuning: Record, s: Record) -> bool:
    """Leaving phases out loses evidence, so it must not be what makes the rest look proved."""
    moves = lom.moved_phases(p, free, s) != 0
    if reason == problem.AMBIGUOUS:
        return not (moves and free & disputed)
    if reason != problem.MISFIT:
        return True
    if not _excludes_half_cycles(s):
        return False
    if bands(p, free | p.held) < 2:  # the misfit may have been the prediction's, which one band cannot check
        return not (moves or free & p.announced)
    return not (moves and s.cost[0] > tuning.chi_square[s.count])


@kernel
def _excludes_half_cycles(s: Record) -> bool:
    """After a misfit, the half cycle that caused it may be on a phase that was kept."""
    whole_cost = s.cost[0]
    found = ils.search(s, 2, SEARCH_LIMIT)
    clear: bool = found and s.cost[0] > whole_cost - 1e-6 and s.cost[1] - whole_cost > HALF_CYCLE_LAG
    return clear


@kernel
def mend(track: Record, p: Record, range_variance: float, tuning: Record, s: Record) -> None:
    """Prove as many of the doubted phases as can be, and flag the rest."""
    free = p.doubted
    verdict = reason = attempt(track, p, free, range_variance, tuning, s)[0]
    ratio, success_rate, disputed = p.ratio, p.success_rate, _disputed(p, free, s)
    cost, stepped_cost = 0.0, math.inf
    if reason == problem.MISFIT and free & p.announced:  # or did the range step, in a gap, and fit them all?
        stepped_cost = attempt(track, p, free, UNKNOWN_RANGE_M2, tuning, s)[1]
    while verdict not in (problem.VALIDATED, problem.RANGE_STEP, problem.BAD_CODES) and count_bits(free) > 1:
        free = _without_worst(track, p, free, range_variance, tuning, s)
        verdict, cost = attempt(track, p, free, range_variance, tuning, s)
    if (
        verdict == problem.VALIDATED
        and cost < stepped_cost - BAD_PHASE_LAG
        and _part_stands(p, free, reason, disputed, tuning, s)
    ):
        lom.take_slips(p, free, s)
    else:
        p.ratio, p.success_rate = ratio, success_rate
    tracks.flag(p, p.doubted & ~p.proved, reason)
