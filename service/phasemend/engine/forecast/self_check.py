"""A station's check on itself, which needs no truth: real relocks must crowd around integers.

A signal is lost because it is in trouble, so it errs more over that gap than over one picked at random. For
each length of gap the station keeps the likelihood of several factors on the variances, given the fractions
that it has seen. It applies the likely factor, and stops repairing where the fractions are spread evenly.
"""

import math

from phasemend.engine import ils, lom, phase_states, problem
from phasemend.engine.forecast.constants import (
    FACTOR_DECAY,
    FAILING_FACTOR,
    LONG_MEMORY,
    MEMORY,
    MIN_SAMPLES,
    NOISE_CYCLES,
    RELOCK_SIGMA_CYCLES,
    SQUARING_LOSS_DB,
    STRAY_SHARE,
    WEAK_DBHZ,
    WRAPPING_S,
)
from phasemend.engine.ils import Search
from phasemend.engine.problem import Problem, Work, has
from phasemend.engine.state import GAPS_S, VARIANCE_FACTORS, Receiver, RelockCheck, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.signals import GPS, PER_BAND, PER_SYSTEM
from phasemend.jit import kernel
from phasemend.jit.records import Vector

_SEMI_CODELESS = tuple(ord(letter) - ord("A") for letter in "DPWY")


@kernel
def _wrapped(fraction: float, variance: float) -> float:
    """The density of a normal error of which only the distance to the nearest integer is seen."""
    if variance > 0.1:
        return 1 + 2 * math.exp(-2 * math.pi**2 * variance) * math.cos(math.tau * fraction)
    near, far = fraction**2, (1 - abs(fraction)) ** 2
    density = (math.exp(-near / (2 * variance)) + math.exp(-far / (2 * variance))) / math.sqrt(
        math.tau * variance
    )
    return STRAY_SHARE + (1 - STRAY_SHARE) * density


@kernel
def _likely_factor(likelihood: Vector[float]) -> float:
    """The median of the posterior."""
    best = total = below = 0.0
    for i in range(len(VARIANCE_FACTORS)):
        best = max(best, likelihood[i] - likelihood[0] - FACTOR_DECAY * i)
    for i in range(len(VARIANCE_FACTORS)):
        total += math.exp(likelihood[i] - likelihood[0] - FACTOR_DECAY * i - best)
    for i in range(len(VARIANCE_FACTORS)):
        below += math.exp(likelihood[i] - likelihood[0] - FACTOR_DECAY * i - best)
        if below >= total / 2:
            return VARIANCE_FACTORS[i]
    return VARIANCE_FACTORS[-1]


@kernel
def _observe(check: RelockCheck, weak: int, column: int, s: Search) -> None:
    """Take in the fractions of one decorrelated problem, each given the integers before it."""
    likelihood, failure, seen = check.likelihood[weak, column], 0.0, False
    for level in range(s.count - 1, -1, -1):
        ils.descend(s, level, 1)
        if s.variance[level] > NOISE_CYCLES**2:  # a weaker float says nothing about the factor
            break
        variance = max(s.variance[level], RELOCK_SIGMA_CYCLES**2)
        for i in range(len(VARIANCE_FACTORS)):
            density = _wrapped(s.conditional[level] - s.trial[level], VARIANCE_FACTORS[i] * variance)
            likelihood[i] = likelihood[i] * (1 - (not seen) / LONG_MEMORY) + math.log(density)
        failure += (1 - failure) * math.erfc(
            1 / math.sqrt(8 * max(check.variance_factor[weak, column], 1.0) * s.variance[level])
        )
        seen = True
    if seen:
        check.variance_factor[weak, column] = _likely_factor(likelihood)
        check.samples[weak, column] += 1
        _suspend(check, weak)
        check.relocks += 1
        check.failure_share += (failure - check.failure_share) / min(check.relocks, LONG_MEMORY)


@kernel
def _is_weak(track: Track, k: int) -> int:
    signal = track.signals[k]
    squared = track.satellite // PER_SYSTEM == GPS and signal.signal % PER_BAND in _SEMI_CODELESS
    return 1 if 0 < signal.last_cn0_dbhz < WEAK_DBHZ - SQUARING_LOSS_DB * squared else 0


@kernel
def _column(gap_s: float) -> int:
    column = len(GAPS_S) - 1
    while column > 0 and gap_s < GAPS_S[column]:
        column -= 1
    return column


@kernel
def _factor(check: RelockCheck, weak: int, gap_s: float) -> float:
    """The factor that the fractions show. A class with few relocks is no safer than a shorter or stronger."""
    factor = 1.0
    for column in range(_column(gap_s), -1, -1):
        for row in range(weak, -1, -1):
            factor = max(factor, check.variance_factor[row, column])
            if check.samples[row, column] >= MIN_SAMPLES:
                return factor
    return factor


@kernel
def _wrapping(factor: float, gap_s: float) -> float:
    """Multipath bends a phase by a quarter cycle at most. To wrap around, the path needs time to change."""
    return 1 + (factor - 1) * min(gap_s / WRAPPING_S, 1.0) ** 2


@kernel
def _suspend(check: RelockCheck, weak: int) -> None:
    """Find the shortest gap at which the integers cannot be known, whatever the variances say."""
    was, shown, check.suspended[weak] = check.suspended[weak], 1.0, 0
    for column in range(len(GAPS_S)):
        classes = len(GAPS_S) - column
        if check.samples[weak, column] >= MEMORY:
            shown = check.variance_factor[weak, column]
        elif check.samples[weak, column] >= MIN_SAMPLES:
            shown = max(shown, check.variance_factor[weak, column])
        # At the last but one factor the fractions are spread evenly. A class resumes at half its limit.
        limit = VARIANCE_FACTORS[-2] if GAPS_S[column] < WRAPPING_S else FAILING_FACTOR
        if shown >= (limit if was < classes else limit / 2):
            check.suspended[weak] = classes
            return


@kernel
def apply(receiver: Receiver, track: Track, p: Problem, tuning: Tuning, work: Work) -> None:
    """Learn from the phases that relocked, and widen their variances by what the station has seen."""
    relocked, check, gap_s, weak = p.floating & ~p.suspected, receiver.check, 0.0, 0
    if not relocked:
        return
    for k in range(p.count):
        if has(relocked, k):
            gap_s = max(gap_s, receiver.now_s - track.signals[k].seen_s)
            weak |= _is_weak(track, k)
    lom.float_slips(p, relocked, lom.adjust(p, p.held, p.codes, p.repair_variance), work.search)
    if relocked & p.lost_lock and track.samples >= tuning.min_epochs and ils.decorrelate(work.search):
        _observe(check, weak, _column(gap_s), work.search)
    least = math.inf
    for k in range(p.count):
        if has(relocked, k):
            gap_s = receiver.now_s - track.signals[k].seen_s
            factor = _factor(check, _is_weak(track, k), gap_s)
            p.phase_weight[k] /= _wrapping(factor, gap_s)
            p.degrees = min(p.degrees, MIN_SAMPLES) if factor >= FAILING_FACTOR else p.degrees
            least = min(least, _wrapping(factor, gap_s))
            if _column(gap_s) >= len(GAPS_S) - max(check.suspended[0], check.suspended[_is_weak(track, k)]):
                phase_states.flag(p, 1 << k, problem.SELF_CHECK)
    if not p.held | p.suspected:
        p.rr, p.ri, p.ii = least * p.rr, least * p.ri, least * p.ii
