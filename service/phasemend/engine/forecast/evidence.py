"""Weigh everything that may have happened to a satellite's phases, by Bayes' rule. It decides nothing.

A hypothesis is a vector of whole cycles together with one of these:

    the forecast erred as measured          the range, or the ionosphere, erred far more, or stepped
    one phase stepped by any amount         every phase did

Errors follow Student's t, because their variances are only measured. Densities are per cycle of each phase.
"""

import math

from phasemend.engine import ils, lom
from phasemend.engine.forecast.constants import (
    BURST_FACTOR,
    FLAG_PROBABILITY,
    IONOSPHERE_STEP_M,
    JUMP_W2,
    MAX_CANDIDATES,
    NEGLIGIBLE,
    NOISE_CYCLES,
    RANGE_STEP_M,
    RARE_STEP_PRIOR,
    RARER_SHARE,
    SEARCH_LIMIT,
    STEP_PRIOR,
)
from phasemend.engine.forecast.slip_rates import Priors, own_prior, relock_prior
from phasemend.engine.ils import Search
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Evidence, Problem, Work, has
from phasemend.engine.state import Track
from phasemend.gnss.masks import count_bits
from phasemend.jit import kernel


@kernel
def _log_scale(p: Problem, count: int) -> float:
    """The logarithm of the density at the centre of Student's t with unit scale in `count` dimensions."""
    half = p.degrees / 2
    return math.lgamma(half + count / 2) - math.lgamma(half) - count / 2 * math.log(math.pi * p.degrees)


@kernel
def _tail(p: Problem, chi2: float, count: int) -> float:
    return math.pow(1 + max(chi2, 0.0) / p.degrees, -(p.degrees + count) / 2)


@kernel
def _peak(p: Problem, phases: int, range_variance: float) -> tuple[float, float]:
    """The density of the codes and of these phases if they fitted exactly, and the codes' own χ²."""
    codes, whole = lom.adjust(p, 0, p.codes, range_variance), lom.adjust(p, phases, p.codes, range_variance)
    volume = (whole.rr * whole.ii - whole.ri**2) / ((p.rr + range_variance) * p.ii - p.ri**2)
    for k in range(p.count):
        if has(phases, k):
            volume *= p.phase_weight[k] * p.wavelength_m[k] ** 2
    peak = math.sqrt(max(volume, 0.0)) * math.exp(_log_scale(p, count_bits(phases)))
    return peak * _tail(p, codes.lom, count_bits(p.codes)), codes.lom


@kernel
def _harmless(p: Problem, k: int, fit: lom.Fit) -> float:
    """The probability that a phase outside `fit` is left with next to no step."""
    sigma = math.sqrt(2 * max(fit.rr - 2 * p.mu[k] * fit.ri + p.mu[k] ** 2 * fit.ii, 1e-12))
    step_m, limit_m = abs(p.phase[k] - fit.r + p.mu[k] * fit.i), NOISE_CYCLES * p.wavelength_m[k]
    return (math.erf((limit_m - step_m) / sigma) + math.erf((limit_m + step_m) / sigma)) / 2


@kernel
def _credit(p: Problem, stayed: int, free: int, mass: float, e: Evidence, s: Search) -> None:
    """For the hypothesis that the `free` phases slipped by `s.best[0]`."""
    agreeing, i = 0, 0
    for k in range(p.count):
        cycles = s.best[0, i] if has(free, k) else 0.0
        i += has(free, k)
        if has(stayed | free, k) and e.cycles[k] == cycles:
            agreeing, e.right[k] = agreeing | 1 << k, e.right[k] + mass
        if mass > e.weightiest:
            e.likeliest[k] = cycles if has(stayed | free, k) else e.cycles[k]
    e.total, e.weightiest = e.total + mass, max(e.weightiest, mass)
    e.all_right += mass * (agreeing == stayed | free)


@kernel
def _sum_integers(
    p: Problem, free: int, held: int, scale: float, chi2: float, e: Evidence, s: Search
) -> float:
    """Credit every vector for the `free` phases that matters, as the search meets them. Returns their sum."""
    count, top, mass = count_bits(free | held), s.count - 1, 0.0
    ratio = scale / (NEGLIGIBLE * e.total) if e.total else math.inf
    limit = min(p.degrees * (math.pow(ratio, 2 / (p.degrees + count)) - 1) - chi2, SEARCH_LIMIT)
    level, s.partial[top] = top, 0.0
    ils.descend(s, level, 1)
    for _ in range(ils.MAX_NODES):
        cost = s.partial[level] + (s.conditional[level] - s.trial[level]) ** 2 / s.variance[level]
        if not cost < limit:
            if level == top:
                break
            level += 1
        elif level > 0:
            level -= 1
            s.partial[level] = cost
            ils.descend(s, level, 1)
            continue
        else:
            ils.keep(s, 0, cost, 1)
            weight = scale * _tail(p, chi2 + cost, count)
            _credit(p, held, free, weight, e, s)
            mass += weight
            limit = min(limit, (p.degrees + chi2 + cost) * math.pow(NEGLIGIBLE, -2 / (p.degrees + count)))
        ils.sidestep(s, level)
    return mass


@kernel
def _add(
    p: Problem, held: int, free: int, range_variance: float, prior: float, e: Evidence, s: Search
) -> float:
    """Add the hypotheses in which `held` stayed, `free` slipped by whole cycles, and the rest by anything."""
    fit = lom.adjust(p, held, p.codes, range_variance)
    if free:
        lom.float_slips(p, free, fit, s)
        if ils.decorrelate(s) and ils.candidates(s, JUMP_W2) < MAX_CANDIDATES:
            peak, codes_lom = _peak(p, held | free, range_variance)
            return _sum_integers(p, free, held, prior * peak, fit.lom - codes_lom, e, s)
    peak, codes_lom = _peak(p, held, range_variance)
    mass = prior * peak * _tail(p, fit.lom - codes_lom, count_bits(held))
    all_right = e.all_right
    _credit(p, held, 0, mass, e, s)
    e.all_right = all_right if free else e.all_right
    return mass


@kernel
def _add_whole(
    p: Problem, phases: int, range_variance: float, prior: float, priors: Priors, work: Work
) -> float:
    """Both with and without a slip of the suspected ones among `phases`. Returns the mass without."""
    e, s, suspected = work.evidence, work.search, p.suspected & phases
    stayed = _add(
        p, p.held & phases | suspected, p.floating & phases & ~suspected, range_variance, prior, e, s
    )
    if suspected:
        _add(p, p.held & phases, p.floating & phases, range_variance, prior * priors.whole, e, s)
    return stayed


@kernel
def _best_integers(p: Problem, range_variance: float, e: Evidence, s: Search) -> None:
    """Integer least squares under the measured variances."""
    lom.float_slips(p, p.floating, lom.adjust(p, p.held, p.codes, range_variance), s)
    found = ils.decorrelate(s) and ils.search(s, 1, SEARCH_LIMIT) and s.cost[0] < SEARCH_LIMIT
    e.margin, e.disputed, i = s.cost[1] - s.cost[0], 0, 0
    p.ratio = s.cost[1] / s.cost[0] if found else math.nan
    for k in range(p.count):
        e.cycles[k] = e.likeliest[k] = 0.0
        if has(p.floating, k) and found:
            e.cycles[k] = s.best[0, i]
            e.disputed |= (s.cost[1] >= SEARCH_LIMIT or s.best[0, i] != s.best[1, i]) << k
            i += 1


@kernel
def _correct(p: Problem, sign: float, e: Evidence) -> None:
    for k in range(p.count):
        p.phase[k] -= sign * e.cycles[k] * p.wavelength_m[k]


@kernel
def _add_non_integer(
    p: Problem, stepped: int, range_variance: float, prior: float, priors: Priors, work: Work
) -> None:
    """The `stepped` phases stepped by any amount. That does no harm if it is close to what is assumed."""
    e, others = work.evidence, (p.held | p.floating) & ~stepped
    total, all_right = e.total, e.all_right
    stayed = _add_whole(p, others, range_variance, prior, priors, work)
    fit = lom.adjust(p, others & (p.held | p.suspected), p.codes, range_variance)
    for k in range(p.count):
        if has(stepped & p.suspected, k):
            stayed *= _harmless(p, k, fit)
    _correct(p, 1.0, e)
    fit = lom.adjust(p, others, p.codes, range_variance)
    for k in range(p.count):
        if has(stepped, k):
            e.right[k] += (e.all_right - all_right) * _harmless(p, k, fit)
    _correct(p, -1.0, e)
    e.no_slip += stayed
    e.fraction += e.total - total - stayed * (stepped & p.suspected != 0)


@kernel
def _add_regime(
    p: Problem, range_variance: float, ionosphere_variance: float, prior: float, priors: Priors, work: Work
) -> None:
    """The range and the ionosphere erred with this much more variance, and all slips were whole."""
    ii, p.ii = p.ii, p.ii + ionosphere_variance
    work.evidence.no_slip += _add_whole(p, p.held | p.floating, range_variance, prior, priors, work)
    p.ii = ii


@kernel
def _add_fractions(track: Track, p: Problem, range_variance: float, priors: Priors, work: Work) -> None:
    """Each floating phase alone stepped by any amount, or all did."""
    least, count = math.inf, count_bits(p.floating)
    for k in range(p.count):
        if has(p.floating, k):
            prior = (
                priors.fraction + own_prior(track.signals[k])
                if has(p.suspected, k)
                else relock_prior(track, k)
            )
            _add_non_integer(p, 1 << k, range_variance, prior, priors, work)
            least = min(least, prior)
    if count > 1:
        _add_non_integer(p, p.floating, range_variance, RARER_SHARE ** (count - 1) * least, priors, work)


@kernel
def _add_all(track: Track, p: Problem, range_variance: float, priors: Priors, work: Work) -> None:
    e = work.evidence
    e.total = e.all_right = e.no_slip = e.fraction = e.weightiest = 0.0
    for k in range(p.count):
        e.right[k] = 0.0
    # Under a held lock, a step of the ionosphere must not explain a slip away too easily.
    ionosphere_step = RARE_STEP_PRIOR * (RARER_SHARE if p.suspected else 1.0)
    _add_regime(p, range_variance, 0.0, 1.0, priors, work)
    if not track.single_band_mu:
        _add_regime(p, range_variance, (BURST_FACTOR - 1) * p.ii, priors.ionosphere_burst, priors, work)
        _add_regime(p, range_variance, IONOSPHERE_STEP_M**2, ionosphere_step, priors, work)
    if range_variance < UNKNOWN_RANGE_M2:
        burst = (BURST_FACTOR - 1) * (p.rr - track.single_band_mu * p.ri + range_variance)
        _add_regime(p, range_variance + burst, 0.0, priors.range_burst, priors, work)
    # Part of the prior for a slip goes to a step of the range, so that frequent slips do not explain all.
    before, prior = e.total, STEP_PRIOR + (RARER_SHARE * priors.whole if p.suspected else 0.0)
    _add_regime(p, range_variance + RANGE_STEP_M**2, 0.0, prior, priors, work)
    e.range_step = e.total - before
    _add_fractions(track, p, range_variance, priors, work)


@kernel
def is_acquitted(p: Problem, e: Evidence) -> bool:
    """Whether the suspected phases most likely held."""
    return p.suspected != 0 and e.no_slip > (1 - FLAG_PROBABILITY) * e.total


@kernel
def weigh(track: Track, p: Problem, range_variance: float, priors: Priors, work: Work) -> None:
    """Fill `work.evidence` for the floating phases. The suspected among them may also have held.

    One phase that stepped by a fraction drags the best integers of all the others along. They are then
    taken from the hypothesis that leaves it out.
    """
    e = work.evidence
    _best_integers(p, range_variance, e, work.search)
    for second_pass in (False, True):
        _add_all(track, p, range_variance, priors, work)
        integers_changed = False
        for k in range(p.count):
            integers_changed |= e.cycles[k] != e.likeliest[k]
        if second_pass or not integers_changed or is_acquitted(p, e):
            return
        e.disputed = 0
        for k in range(p.count):
            e.cycles[k] = e.likeliest[k]
