"""The local overall model (LOM) test, Baarda's w-test, and the float slips. `problem.py` gives the model."""

import math
from typing import NamedTuple

from phasemend.engine import phase_states
from phasemend.engine.ils import Search
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, has
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel


class Fit(NamedTuple):
    """A least-squares adjustment with no slips."""

    lom: float  # vᵀWv, χ² with `dof` degrees of freedom if the model holds
    dof: int
    r: float  # ρ and I, m
    i: float
    rr: float  # their covariance
    ri: float
    ii: float
    range_score: float  # w-test of the predicted range: score/√weight, for an error of score/weight
    range_weight: float
    ionosphere_score: float
    ionosphere_weight: float


@kernel
def adjust(p: Problem, phases: int, codes: int, range_variance: float) -> Fit:
    """Adjust these phases and codes with the predictions, whose range gets `range_variance` on top."""
    prior_rr = p.rr + range_variance
    inverse = 1 / (prior_rr * p.ii - p.ri * p.ri)
    w_rr, w_ri, w_ii = p.ii * inverse, -p.ri * inverse, prior_rr * inverse
    n_rr = n_ri = n_ii = b_r = b_i = 0.0
    dof = -1 if prior_rr >= UNKNOWN_RANGE_M2 else 0
    for k in range(p.count):
        mu = p.mu[k]
        if has(phases, k):
            w = p.phase_weight[k]
            n_rr, n_ri, n_ii = n_rr + w, n_ri - w * mu, n_ii + w * mu * mu
            b_r, b_i, dof = b_r + w * p.phase[k], b_i - w * mu * p.phase[k], dof + 1
        if has(codes, k):
            w = p.code_weight[k]
            n_rr, n_ri, n_ii = n_rr + w, n_ri + w * mu, n_ii + w * mu * mu
            b_r, b_i, dof = b_r + w * p.code[k], b_i + w * mu * p.code[k], dof + 1
    inverse = 1 / ((n_rr + w_rr) * (n_ii + w_ii) - (n_ri + w_ri) ** 2)
    rr, ri, ii = (n_ii + w_ii) * inverse, -(n_ri + w_ri) * inverse, (n_rr + w_rr) * inverse
    r, i = rr * b_r + ri * b_i, ri * b_r + ii * b_i

    range_score, ionosphere_score = w_rr * r + w_ri * i, w_ri * r + w_ii * i
    lom = r * range_score + i * ionosphere_score
    for k in range(p.count):
        if has(phases, k):
            lom += p.phase_weight[k] * (p.phase[k] - r + p.mu[k] * i) ** 2
        if has(codes, k):
            lom += p.code_weight[k] * (p.code[k] - r - p.mu[k] * i) ** 2
    # The diagonal of W·Q·N, which equals W − W·Q·W without its cancellation.
    range_weight = (w_rr * rr + w_ri * ri) * n_rr + (w_rr * ri + w_ri * ii) * n_ri
    ionosphere_weight = (w_ri * rr + w_ii * ri) * n_ri + (w_ri * ri + w_ii * ii) * n_ii
    return Fit(
        lom, max(dof, 0), r, i, rr, ri, ii, range_score, range_weight, ionosphere_score, ionosphere_weight
    )


@kernel
def rejects(fit: Fit, tuning: Tuning) -> bool:
    """The LOM test."""
    return fit.lom > tuning.chi_square[fit.dof]


@kernel
def residual(fit: Fit, value: float, weight: float, mu: float) -> tuple[float, float]:
    """An adjusted observation's residual and that residual's variance. Give −μ for a phase."""
    variance = 1 / weight - (fit.rr + 2 * mu * fit.ri + mu * mu * fit.ii)
    return value - fit.r - mu * fit.i, max(variance, 1e-6 / weight)


@kernel
def w_squared(fit: Fit, value: float, weight: float, mu: float) -> float:
    """The square of Baarda's w for one observation."""
    error, variance = residual(fit, value, weight, mu)
    return error * error / variance


@kernel
def _worst_code(p: Problem, fit: Fit, tie_breaker: Fit) -> tuple[int, float]:
    """Two codes that contradict each other have the same w, and then only the phases can tell which erred."""
    worst, worst_w2, worst_rank = 0, 0.0, -math.inf
    for k in range(p.count):
        if has(p.codes, k):
            w2 = w_squared(fit, p.code[k], p.code_weight[k], p.mu[k])
            second = w_squared(tie_breaker, p.code[k], p.code_weight[k], p.mu[k])
            rank = w2 * (1 + 0.1 * second / (w2 + second + 1e-9))
            if rank > worst_rank:
                worst, worst_w2, worst_rank = k, w2, rank
    return worst, worst_w2


@kernel
def _drop_code(p: Problem, k: int, fit: Fit) -> None:
    error, variance = residual(fit, p.code[k], p.code_weight[k], p.mu[k])
    p.outlier_m[k] = error / (variance * p.code_weight[k])
    p.codes &= ~(1 << k)
    p.outliers |= 1 << k


@kernel
def drop_inconsistent_codes(p: Problem, range_variance: float, critical_w2: float) -> None:
    """Data snooping among the codes and the predictions alone, which no slip can disturb."""
    while p.codes:
        fit = adjust(p, 0, p.codes, range_variance)
        k, w2 = _worst_code(p, fit, adjust(p, p.held, p.codes, range_variance))
        if fit.dof == 0 or w2 <= critical_w2:
            return
        _drop_code(p, k, fit)


@kernel
def drop_code_if_sole_cause(p: Problem, tuning: Tuning, fit: Fit, range_variance: float) -> bool:
    """Baarda's identification for a rejected `fit` of the held phases: is it one code, and not a slip?"""
    if not p.codes:
        return False
    k, w2 = _worst_code(p, fit, fit)
    for j in range(p.count):
        if has(p.held, j) and w_squared(fit, p.phase[j], p.phase_weight[j], -p.mu[j]) > 0.99 * w2:
            return False
    others = p.codes & ~(1 << k)
    if w2 <= tuning.chi_square[1] or not others or rejects(adjust(p, p.held, others, range_variance), tuning):
        return False
    if (
        adjust(p, 0, p.codes, range_variance).lom < 0.1 * w2
    ):  # the codes agree, so it is the phases that moved
        return False
    _drop_code(p, k, fit)
    return True


@kernel
def float_slips(p: Problem, free: int, fit: Fit, s: Search) -> None:
    """Set up the search for the slips of the `free` phases, from a `fit` of everything else."""
    s.count = 0
    for k in range(p.count):
        if not has(free, k):
            continue
        row, column = s.count, 0
        s.floats[row] = (p.phase[k] - fit.r + p.mu[k] * fit.i) / p.wavelength_m[k]
        for j in range(k + 1):
            if has(free, j):
                variance = fit.rr - (p.mu[k] + p.mu[j]) * fit.ri + p.mu[k] * p.mu[j] * fit.ii
                variance += 1 / p.phase_weight[k] if j == k else 0.0
                s.covariance[row, column] = variance / (p.wavelength_m[k] * p.wavelength_m[j])
                column += 1
        s.count += 1


@kernel
def moved_phases(p: Problem, free: int, s: Search) -> int:
    """The phases that the best vector would change."""
    moved, i = 0, 0
    for k in range(p.count):
        if has(free, k):
            moved |= (s.best[0, i] != 0) << k
            i += 1
    return moved


@kernel
def take_slips(p: Problem, free: int, s: Search) -> None:
    """Accept the search's best integers for the `free` phases."""
    i = 0
    for k in range(p.count):
        if has(free, k):
            phase_states.fix(p, k, s.best[0, i])
            i += 1
