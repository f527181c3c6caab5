"""Decide whether a satellite's held phases slipped. The detectors nominate, and the integers decide."""

import math

from phasemend.engine import ils, lom, problem, tracks
from phasemend.engine.default import learning, validation
from phasemend.engine.problem import UNKNOWN_RANGE_M2, has
from phasemend.gnss.jit import Record, kernel

OUTLIER_W2 = 16.0  # a code is an outlier beyond 4σ
RANGE_W2 = 5.0  # low, because in a disturbed ionosphere only the range sees a slip of (1,1)
VISIBLE_W2 = 16.0  # a slip of one cycle that gives less than this counts as unchecked

# By how much a slip must explain the phases better than none does. Where the integers lie closer together
# than the noise one of them always fits, so there the lead grows as the success rate falls to zero.
MIN_LEAD, WEAK_LEAD, WEAK_SUCCESS_RATE = 0.01, 20.0, 0.7
ONE_HALF_CYCLE_LEAD, HALF_CYCLES_LEAD = 5.5, 20.0  # on top of that


@kernel
def screen_codes(p: Record, range_variance: float, tuning: Record) -> None:
    """Leave out wild codes, unless they agree with the phases that it was the range that stepped."""
    if not p.held or lom.rejects(lom.adjust(p, p.held, p.codes, UNKNOWN_RANGE_M2), tuning):
        lom.drop_inconsistent_codes(p, range_variance, OUTLIER_W2)


@kernel
def _one_half_cycle(p: Record, fit: lom.Fit) -> float:
    """The most by which half a cycle on a single phase lowers the LOM value of `fit`."""
    gain = -math.inf
    for k in range(p.count):
        if has(p.held, k):
            error_m, variance = lom.residual(fit, p.phase[k], p.phase_weight[k], -p.mu[k])
            half = p.wavelength_m[k] / 2 * p.phase_weight[k]
            gain = max(gain, half * (2 * abs(error_m) - half * variance))
    return gain


@kernel
def _slipped(p: Record, range_variance: float, s: Record) -> bool:
    """Whether whole or half cycles explain the held phases better than none."""
    unslipped, free = (
        lom.adjust(p, p.held, p.codes, range_variance),
        lom.adjust(p, 0, p.codes, range_variance),
    )
    lom.float_slips(p, p.held, free, s)
    if not (unslipped.lom - free.lom < validation.SEARCH_LIMIT and ils.decorrelate(s)):
        return True
    lead = MIN_LEAD + WEAK_LEAD * max(1 - ils.success_rate(s) / WEAK_SUCCESS_RATE, 0.0)
    limit = unslipped.lom - free.lom - lead
    if (
        not ils.search(s, 1, limit)
        or s.cost[0] < limit
        or _one_half_cycle(p, unslipped) > lead + ONE_HALF_CYCLE_LEAD
    ):
        return True
    limit -= HALF_CYCLES_LEAD
    slipped: bool = not ils.search(s, 2, limit) or s.cost[0] < limit
    return slipped


@kernel
def _range_stands_out(fit: lom.Fit, tuning: Record) -> bool:
    stands_out: bool = fit.range_score**2 > RANGE_W2 * fit.range_weight
    return stands_out and tuning.nominating & problem.BY_LOM != 0


@kernel
def _count_unseen(p: Record, fit: lom.Fit) -> int:
    count = 0
    for k in range(p.count):
        if has(p.held, k):
            variance = lom.residual(fit, 0.0, p.phase_weight[k], -p.mu[k])[1]
            count += variance * (p.wavelength_m[k] * p.phase_weight[k]) ** 2 < VISIBLE_W2
    return count


@kernel
def _range_variance(track: Record, p: Record) -> float:
    """Of what is predicted: the range, or with one band the range less the ionosphere."""
    variance: float = p.rr - 2 * p.ri + p.ii if track.single_band else p.rr
    return variance


@kernel
def _suspect(p: Record, range_variance: float, s: Record) -> None:
    """Move the held phases among the doubted if they slipped."""
    if not _slipped(p, range_variance, s):
        return
    if p.held & p.shaky and p.held & ~p.shaky:  # one bad signal must not spoil the others for ever
        p.suspected = p.held & p.shaky
        tracks.flag(p, p.suspected, problem.MISFIT)
        if not _slipped(p, range_variance, s):
            return
    p.suspected, p.doubted, p.held = p.suspected | p.held, p.doubted | p.held, 0
    if not p.detectors:
        p.detectors = problem.BY_LOM  # through its w-test of the range


@kernel
def decide(
    receiver: Record,
    track: Record,
    p: Record,
    test_variance: float,
    repair_variance: float,
    tuning: Record,
    s: Record,
) -> None:
    """Leave every phase with a history held, proved or flagged.

    The two variances are added to the predicted range's, for detection and for repair.
    """
    fit = lom.adjust(p, p.held, p.codes, test_variance)
    p.lom = fit.lom
    receiver.unseen += _count_unseen(p, fit)
    if lom.rejects(fit, tuning):
        p.detectors |= problem.BY_LOM
    nominated = p.detectors & tuning.nominating != 0 or _range_stands_out(fit, tuning)
    if not (nominated or p.doubted):
        return
    screen_codes(p, test_variance, tuning)
    if p.outliers:  # the detectors that use codes may have fired for this alone
        fit = lom.adjust(p, p.held, p.codes, test_variance)
        nominated = lom.rejects(fit, tuning) or _range_stands_out(fit, tuning)
    if nominated and p.held:
        _suspect(p, test_variance, s)
    tracks.flag(p, p.doubted & p.announced & ~p.mendable, problem.HALF_CYCLE)
    if p.doubted:
        validation.mend(
            track, p, repair_variance + _range_variance(track, p) * learning.range_distrust(track), tuning, s
        )
