"""Decide one satellite: did a held phase slip, and which doubted phases can be proved?

Costs are χ² values of the whole model, codes and predictions included.
"""

import math

from phasemend.engine import ils, lom, problem, tracks
from phasemend.engine.problem import UNKNOWN_RANGE_M2, has, size
from phasemend.engine.ratio_test import critical_ratio
from phasemend.gnss.jit import Record, kernel

OUTLIER_W2 = 16.0  # a code is an outlier beyond 4σ
MAX_LEFTOVER_CYCLES = 0.2  # of any phase after a repair, against what the others say


@kernel
def screen_codes(p: Record, range_variance: float, tuning: Record) -> None:
    """Leave out wild codes, unless they agree with the phases that it was the range that stepped."""
    if lom.rejects(lom.adjust(p, p.held, p.codes, UNKNOWN_RANGE_M2), tuning) or not p.held:
        lom.drop_inconsistent_codes(p, range_variance, OUTLIER_W2)


@kernel
def _held_slipped(p: Record, range_variance: float, tuning: Record, s: Record) -> bool:
    """A nomination stands only if some whole or half cycles explain the phases better than none."""
    fit = lom.adjust(p, 0, p.codes, range_variance)
    unslipped = lom.adjust(p, p.held, p.codes, range_variance).lom - fit.lom
    lom.float_slips(p, p.held, fit, s)
    if not (ils.decorrelate(s) and ils.search(s, 1)):
        return True
    if s.cost[0] < unslipped * (1 - 1e-6) - 1e-3 - tuning.k[13]:
        return True
    slipped: bool = not ils.search(s, 2) or s.cost[0] + tuning.k[14] + tuning.k[13] < unslipped
    return slipped


@kernel
def _bands(p: Record, signals: int) -> int:
    """0, 1, or 2 for more."""
    mu = 0.0
    for k in range(p.count):
        if has(signals, k):
            if mu and p.mu[k] != mu:
                return 2
            mu = p.mu[k]
    return int(mu > 0)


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
def attempt(
    track: Record, p: Record, free: int, range_variance: float, tuning: Record, s: Record
) -> tuple[int, float]:
    """Search the slips of the `free` phases into `s.best[0]`. Returns the verdict and the best cost."""
    fit = lom.adjust(p, p.held, p.codes, range_variance)
    lom.float_slips(p, free, fit, s)
    if not ils.decorrelate(s):
        return problem.AMBIGUOUS, math.inf
    half_cost = s.cost[0] if ils.search(s, 2) else 0.0
    if not ils.search(s, 1):
        return problem.AMBIGUOUS, math.inf
    best, second = s.cost[0], s.cost[1]
    p.ratio, p.success_rate = second / best, ils.success_rate(s)
    slipped, i = 0, 0
    for k in range(p.count):
        if has(free, k):
            slipped |= (s.best[0, i] != 0) << k
            i += 1
    total, silent = fit.lom + best, free & p.announced == 0
    if total > tuning.k[16] or best > half_cost + 2 * tuning.k[14]:
        return problem.MISFIT, total
    if slipped & ~p.mendable:
        return problem.HALF_CYCLE, total
    for k in range(p.count):
        if has(free, k) and min(track.signals[k].samples, track.samples) < tuning.min_epochs:
            return problem.YOUNG, total
    # A poor fit, now or lately, says that the variances are too small by that much.
    margin = tuning.min_margin * max(1.0, total / (fit.dof + s.count + 2), track.unrest)
    critical = critical_ratio(tuning.critical_ratios, s.count, 1 - p.success_rate)
    if second - best < margin or p.ratio < critical or p.success_rate < tuning.k[17]:
        return problem.AMBIGUOUS, total
    if slipped:
        if size(p.outliers) > size(p.codes):
            return problem.BAD_CODES, total
        if silent and lom.adjust(p, p.held | free, p.codes, UNKNOWN_RANGE_M2).lom + tuning.k[15] < total:
            return problem.RANGE_STEP, total
        if silent and _best_half_cycle(p, free, range_variance) < total + margin / 2:
            return problem.AMBIGUOUS, total
    return problem.VALIDATED, total


@kernel
def _moves_a_phase(s: Record) -> bool:
    moves = False
    for i in range(s.count):
        moves |= s.best[0, i] != 0
    return moves


@kernel
def _mend(track: Record, p: Record, range_variance: float, tuning: Record, s: Record) -> None:
    """Prove as many of the doubted phases as can be, leaving out the most troublesome one at a time."""
    free = p.doubted
    verdict, _ = attempt(track, p, free, range_variance, tuning, s)
    reason, ratio, success_rate = verdict, p.ratio, p.success_rate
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
    alone = reason == problem.MISFIT and _bands(p, free | p.held) < 2
    if verdict == problem.VALIDATED and not (alone and (_moves_a_phase(s) or free & p.announced)):
        lom.take_slips(p, free, s)
    else:
        p.ratio, p.success_rate = ratio, success_rate
    tracks.flag(p, p.doubted & ~p.proved, reason)


@kernel
def decide(
    track: Record, p: Record, test_variance: float, repair_variance: float, tuning: Record, s: Record
) -> None:
    """Leave every phase with a history held, proved or flagged.

    The two variances are added to the predicted range's, for detection and for repair.
    """
    fit = lom.adjust(p, p.held, p.codes, test_variance)
    p.lom = fit.lom
    if lom.rejects(fit, tuning):
        p.detectors |= problem.BY_LOM
    nominated = p.detectors & tuning.nominating != 0
    if not (nominated or p.doubted):
        return
    screen_codes(p, test_variance, tuning)
    if p.outliers:  # the detectors that use codes may have fired for this alone
        nominated = lom.rejects(lom.adjust(p, p.held, p.codes, test_variance), tuning)
    if nominated and p.held and _held_slipped(p, test_variance, tuning, s):
        p.doubted, p.held = p.doubted | p.held, 0
    tracks.flag(p, p.doubted & p.announced & ~p.mendable, problem.HALF_CYCLE)
    if p.doubted:
        _mend(track, p, repair_variance, tuning, s)
