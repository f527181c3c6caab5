"""What the satellites have in common at one epoch, as a robust mean of their votes."""

import math
from typing import NamedTuple

from phasemend.engine import lom
from phasemend.engine.forecast.constants import BLUNT_FACTOR, BLUNT_VOTE_M, GATE_M, OUTLIER_W2
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, Work, has
from phasemend.engine.state import Receiver
from phasemend.engine.statistics import median
from phasemend.jit import kernel


class Consensus(NamedTuple):
    """A weighted mean of the votes near the median."""

    value_m: float
    variance: float
    agreeing: int
    voters: int
    deviation_m: float  # median, from the median
    deviation_sigmas: float


@kernel
def count_votes(work: Work, count: int) -> Consensus:
    """The consensus of the first `count` of `work.values`, with their `variances` and `weights`."""
    values, variances, deviations = work.values, work.variances, work.sorted
    sharpest, voters = math.inf, 0
    for i in range(count):
        sharpest = min(sharpest, variances[i])
    for i in range(count):
        if 0 < variances[i] <= max(BLUNT_FACTOR * sharpest, BLUNT_VOTE_M**2) < math.inf and math.isfinite(
            values[i]
        ):
            values[voters], variances[voters], work.weights[voters] = values[i], variances[i], work.weights[i]
            voters += 1
    if voters == 0:
        return Consensus(0.0, UNKNOWN_RANGE_M2, 0, 0, 0.0, 0.0)
    typical, centre_m = median(variances, voters), median(values, voters)
    total, weights, squares, agreeing = 0.0, 0.0, 0.0, 0
    for i in range(voters):
        deviations[i] = abs(values[i] - centre_m)
        variance = variances[i] + typical  # so that no one good satellite becomes the clock
        if deviations[i] ** 2 < max(OUTLIER_W2 * variance, GATE_M**2):
            weight = work.weights[i] / variance
            total, squares = total + weight * (values[i] - centre_m), squares + weight * weight * variances[i]
            weights, agreeing = weights + weight, agreeing + 1
    deviation_m = median(deviations, voters)
    value_m = centre_m + total / weights
    return Consensus(
        value_m, squares / weights**2, agreeing, voters, deviation_m, deviation_m / math.sqrt(typical)
    )


@kernel
def vote(p: Problem, phases: int, limit: float) -> None:
    """Vote these phases' range error, if their LOM value without it is within `limit`."""
    p.vote_m, p.vote_variance = 0.0, math.inf
    if phases:
        fit = lom.adjust(p, phases, 0, 0.0)
        value_m = fit.range_score / fit.range_weight
        if fit.range_weight > 0 and fit.lom - value_m * fit.range_score <= limit:
            p.vote_m, p.vote_variance = value_m, 1 / fit.range_weight


@kernel
def of_votes(receiver: Receiver, work: Work) -> Consensus:
    """The clock by the votes that the problems hold."""
    for t in range(receiver.used):
        p = work.problems[t]
        work.values[t], work.variances[t], work.weights[t] = (
            p.vote_m,
            p.vote_variance + p.motion_variance,
            p.clock_weight,
        )
    return count_votes(work, receiver.used)


@kernel
def _mean_code(p: Problem, codes: int, less_phases: bool) -> tuple[float, float]:
    """The weighted mean of these codes, or of what their phases leave of them, and its variance."""
    total = weights = 0.0
    for k in range(p.count):
        if has(codes, k):
            total += p.code_weight[k] * (p.code[k] - p.phase[k] if less_phases else p.code[k])
            weights += p.code_weight[k]
    return total / weights, 1 / weights


@kernel
def of_codes(receiver: Receiver, work: Work) -> Consensus:
    """The clock by the codes."""
    for t in range(receiver.used):
        p = work.problems[t]
        work.values[t], variance = _mean_code(p, p.codes, False)
        work.variances[t], work.weights[t] = variance + p.rr, 1.0
    return count_votes(work, receiver.used)


@kernel
def of_codes_apart(receiver: Receiver, work: Work, clock_m: float) -> Consensus:
    """How far the codes' clock is from the held phases', whatever the ranges did.

    Given the phases' clock, and not NaN, only the satellites that agree with it are asked.
    """
    for t in range(receiver.used):
        p = work.problems[t]
        dissents = (p.vote_m - clock_m) ** 2 > max(OUTLIER_W2 * p.vote_variance, GATE_M**2)
        work.values[t], variance = _mean_code(p, 0 if dissents else p.codes & p.held, True)
        work.variances[t], work.weights[t] = variance + 4 * p.ii, 1.0
    return count_votes(work, receiver.used)
