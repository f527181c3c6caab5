"""Decide one satellite: did a held phase slip, and which doubted phases can be proved?

Costs are χ² values of the whole model, codes and predictions included.
"""

import math

from phasemend.engine import ils, lom, problem, tracks
from phasemend.engine.default import noise
from phasemend.engine.problem import UNKNOWN_RANGE_M2, bands, has, size
from phasemend.engine.ratio_test import critical_ratio
from phasemend.gnss.jit import Record, kernel

VISIBLE_W2 = 16.0
OUTLIER_W2 = 16.0  # a code is an outlier beyond 4σ
SEARCH_LIMIT = 2000.0  # no decision depends on a higher cost


@kernel
def screen_codes(p: Record, range_variance: float, tuning: Record) -> None:
    """Leave out wild codes, unless they agree with the phases that it was the range that stepped."""
    if lom.rejects(lom.adjust(p, p.held, p.codes, UNKNOWN_RANGE_M2), tuning) or not p.held:
        lom.drop_inconsistent_codes(p, range_variance, OUTLIER_W2)


@kernel
def _held_slipped(p: Record, range_variance: float, tuning: Record, s: Record) -> bool:
    """A nomination stands only if whole or half cycles explain the phases better than none."""
    fit = lom.adjust(p, 0, p.codes, range_variance)
    unslipped = lom.adjust(p, p.held, p.codes, range_variance).lom - fit.lom
    lom.float_slips(p, p.held, fit, s)
    if not (unslipped < SEARCH_LIMIT and ils.decorrelate(s)):
        return True
    # Where integers lie closer than the noise, one of them always fits, which is no evidence.
    lead = tuning.k[13] if ils.success_rate(s) > tuning.k[25] else tuning.k[26]
    limit = unslipped - lead
    if not ils.search(s, 1, limit) or s.cost[0] < limit:
        return True
    if _best_half_cycle(p, p.held, range_variance) - fit.lom < limit - tuning.k[14]:
        return True
    limit -= tuning.k[27]
    slipped: bool = not ils.search(s, 2, limit) or s.cost[0] < limit
    return slipped





@kernel
def _best_half_cycle(p: Record, free: int, range_variance: float) -> float:
    """The cost of the likeliest real fault that is no integer: half a cycle on one phase and nothing else."""
    fit, best = lom.adjust(p, p.held | free, p.codes, range_variance), math.inf
    for k in range(p.count):
        if has(free, k):
            error_m, variance = lom.residual(fit, p.phase[k], p.phase_weight[k], -p.mu[k])
            weight = variance * p.phase_weight[k] ** 2
            size_m = abs(error_m) * p.phase_weight[k] / weight
            best = min(best, fit.lom + weight * ((size_m - p.wavelength_m[k] / 2) ** 2 - size_m**2))
    return best


@kernel
def _one_bad_phase(p: Record, free: int, slipped: int, range_variance: float) -> float:
    """The cost of the simplest rival to these slips: one phase is off by any amount, and the others held."""
    fit, best = lom.adjust(p, p.held | free, p.codes, range_variance), math.inf
    for k in range(p.count):
        if has(free, k) and slipped != 1 << k:
            best = min(best, fit.lom - lom.w_squared(fit, p.phase[k], p.phase_weight[k], -p.mu[k]))
    return best


@kernel
def attempt(
    track: Record, p: Record, free: int, range_variance: float, tuning: Record, s: Record
) -> tuple[int, float]:
    """Search the slips of the `free` phases into `s.best[0]`. Returns the verdict and the best cost."""
    fit = lom.adjust(p, p.held, p.codes, range_variance)
    lom.float_slips(p, free, fit, s)
    if not ils.decorrelate(s):
        return problem.AMBIGUOUS, math.inf
    if not ils.search(s, 1, SEARCH_LIMIT) or s.cost[0] == SEARCH_LIMIT:
        return problem.MISFIT, SEARCH_LIMIT
    best, second = s.cost[0], s.cost[1]
    p.ratio, p.success_rate = second / best, ils.success_rate(s)
    slipped, i = 0, 0
    for k in range(p.count):
        if has(free, k):
            slipped |= (s.best[0, i] != 0) << k
            i += 1
    total, silent = fit.lom + best, free & p.announced == 0
    if best > ils.chance_cost(s) + tuning.k[16] or fit.lom > tuning.k[28] * tuning.chi_square[fit.dof]:
        return problem.MISFIT, total
    if slipped & ~p.mendable:
        return problem.HALF_CYCLE, total
    if slipped & p.brief:
        return problem.YOUNG, total
    for k in range(p.count):
        if has(free, k) and min(track.signals[k].samples, track.samples) < tuning.min_epochs:
            return problem.YOUNG, total
    # A poor fit, now or lately, says that the variances are too small by that much.
    margin = tuning.min_margin * max(1.0, best / (tuning.k[30] + tuning.k[31] * s.count), track.unrest)
    critical = critical_ratio(tuning.critical_ratios, s.count, 1 - p.success_rate)
    if second - best < margin or p.ratio < critical or p.success_rate < tuning.k[17]:
        return problem.AMBIGUOUS, total
    if slipped:
        if size(p.outliers) > size(p.codes):
            return problem.BAD_CODES, total
        if silent and lom.adjust(p, p.held | free, p.codes, UNKNOWN_RANGE_M2).lom + tuning.k[15] < total:
            return problem.RANGE_STEP, total
        if silent and (track.disturbed or _one_bad_phase(p, free, slipped, range_variance) < total + margin):
            return problem.AMBIGUOUS, total
    return problem.VALIDATED, total


@kernel
def _moves_a_phase(s: Record) -> bool:
    moves = False
    for i in range(s.count):
        moves |= s.best[0, i] != 0
    return moves


@kernel
def _undisputed(p: Record, free: int, s: Record) -> int:
    """The phases on which the two best vectors agree."""
    same, i = 0, 0
    for k in range(p.count):
        if has(free, k):
            same |= (s.best[0, i] == s.best[1, i]) << k
            i += 1
    return same


@kernel
def _mend(track: Record, p: Record, range_variance: float, tuning: Record, s: Record) -> None:
    """Prove as many of the doubted phases as can be, leaving out the most troublesome one at a time."""
    free = p.doubted
    verdict, _ = attempt(track, p, free, range_variance, tuning, s)
    reason, ratio, success_rate = verdict, p.ratio, p.success_rate
    undisputed = _undisputed(p, free, s)
    while verdict not in (problem.VALIDATED, problem.RANGE_STEP, problem.BAD_CODES) and size(free) > 1:
        choice, lowest = 0, math.inf
        for k in range(p.count):
            if has(free, k):
                subset = free & ~(1 << k)
                outcome, cost = attempt(track, p, subset, range_variance, tuning, s)
                rank = cost + (
                    0 if outcome == problem.VALIDATED else 1e3 if outcome == problem.AMBIGUOUS else 2e3
                )
                if rank < lowest or not choice:
                    choice, lowest = subset, rank
        free = choice
        verdict, _ = attempt(track, p, free, range_variance, tuning, s)
    # Whatever spoiled the fit may have been the prediction, and one band alone cannot check that.
    # A silent slip beside a phase that fits nothing is likelier to be noise than not.
    if verdict == problem.VALIDATED and reason == problem.AMBIGUOUS and free & ~undisputed and _moves_a_phase(s):
        verdict = problem.AMBIGUOUS
    if verdict == problem.VALIDATED and reason == problem.MISFIT:
        alone, moves = bands(p, free | p.held) < 2, _moves_a_phase(s)
        if (moves and not free & p.announced) or (alone and (moves or free & p.announced)):
            verdict = problem.MISFIT
    if verdict == problem.VALIDATED:
        lom.take_slips(p, free, s)
    else:
        p.ratio, p.success_rate = ratio, success_rate
    tracks.flag(p, p.doubted & ~p.proved, reason)


@kernel
def _range_stands_out(fit: lom.Fit, tuning: Record) -> bool:
    """The w-test of the range. In a disturbed ionosphere it is all that sees a slip of (1,1)."""
    stands_out: bool = fit.range_score**2 > tuning.k[29] * fit.range_weight
    return stands_out and tuning.nominating & problem.BY_LOM != 0


@kernel
def count_unseen(p: Record, fit: lom.Fit) -> int:
    """The held phases that are so poorly predicted that a slip of one cycle would not show."""
    count = 0
    for k in range(p.count):
        if has(p.held, k):
            variance = lom.residual(fit, 0.0, p.phase_weight[k], -p.mu[k])[1]
            count += variance * (p.wavelength_m[k] * p.phase_weight[k]) ** 2 < VISIBLE_W2
    return count


@kernel
def decide(receiver: Record, track: Record, p: Record, test_variance: float, repair_variance: float, tuning: Record, s: Record
) -> None:
    """Leave every phase with a history held, proved or flagged.

    The two variances are added to the predicted range's, for detection and for repair.
    """
    fit = lom.adjust(p, p.held, p.codes, test_variance)
    p.lom = fit.lom
    receiver.unseen += count_unseen(p, fit)
    if lom.rejects(fit, tuning):
        p.detectors |= problem.BY_LOM
    nominated = p.detectors & tuning.nominating != 0 or _range_stands_out(fit, tuning)
    if not (nominated or p.doubted):
        return
    screen_codes(p, test_variance, tuning)
    if p.outliers:  # the detectors that use codes may have fired for this alone
        fit = lom.adjust(p, p.held, p.codes, test_variance)
        nominated = lom.rejects(fit, tuning) or _range_stands_out(fit, tuning)
    if nominated and p.held and _held_slipped(p, test_variance, tuning, s):
        p.suspected, p.doubted, p.held = p.held, p.doubted | p.held, 0
    tracks.flag(p, p.doubted & p.announced & ~p.mendable, problem.HALF_CYCLE)
    if p.doubted:
        _mend(track, p, UNKNOWN_RANGE_M2 if noise.range_is_adrift(track, tuning) else repair_variance, tuning, s)
