"""Which of a satellite's held phases may have slipped. The tests here only nominate."""

import math

from phasemend.engine import lom, phase_states, problem
from phasemend.engine.forecast import slip_rates
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, has
from phasemend.engine.state import Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.jit import kernel

OUTLIER_W2 = 16.0  # a code is an outlier beyond 4σ
VISIBLE_W2 = 16.0  # a slip of one cycle that gives less than this counts as unchecked
MIN_SUSPECT_W2, SUSPECT_ODDS = 4.0, 0.015  # below either, no slip is worth weighing
DIVERGENCE_M, DIVERGENCE_EPOCHS = 8.0, 3  # a phase that leaves its code by this much, so many times


@kernel
def steady_phases(track: Track, p: Problem) -> int:
    """The held phases less those that keep slipping. With one band jammed, the other must give the clock."""
    steady = p.held
    for k in range(p.count):
        if slip_rates.is_unsteady(track.signals[k]):
            steady &= ~(1 << k)
    return steady or int(p.held)


@kernel
def pass_diverging(track: Track, p: Problem) -> None:
    """Let a satellite pass unchecked whose phases keep running away from its codes: they follow no range."""
    if p.held & p.codes and (track.diverging or track.misses):
        away = True
        for k in range(p.count):
            away &= not has(p.held & p.codes, k) or abs(p.phase[k] - p.code[k]) > DIVERGENCE_M
        track.diverging = (
            min(track.diverging + 1, 4 * DIVERGENCE_EPOCHS) if away else max(track.diverging - 1, 0)
        )
    if track.diverging >= DIVERGENCE_EPOCHS:
        phase_states.leave_unchecked(p, p.held)


@kernel
def screen_codes(p: Problem, range_variance: float, tuning: Tuning) -> None:
    """Leave out wild codes, unless they agree with the phases that it was the range that stepped."""
    if not p.held or lom.rejects(lom.adjust(p, p.held, p.codes, UNKNOWN_RANGE_M2), tuning):
        lom.drop_inconsistent_codes(p, range_variance, OUTLIER_W2)


@kernel
def _look(receiver: Receiver, p: Problem, fit: lom.Fit) -> float:
    """The largest w² of the range, the ionosphere and the phases. Counts the phases that show too little."""
    largest = max(fit.range_score**2 / fit.range_weight, fit.ionosphere_score**2 / fit.ionosphere_weight)
    sharpest = 0.0
    for k in range(p.count):
        if has(p.held, k):
            error_m, variance = lom.residual(fit, p.phase[k], p.phase_weight[k], -p.mu[k])
            cycle_w2 = variance * (p.wavelength_m[k] * p.phase_weight[k]) ** 2
            receiver.unseen += cycle_w2 < VISIBLE_W2
            largest, sharpest = max(largest, error_m**2 / variance), max(sharpest, cycle_w2)
    p.slip_sigma_cycles = 1 / math.sqrt(sharpest) if sharpest else 0.0
    return largest


@kernel
def nominate(receiver: Receiver, p: Problem, tuning: Tuning) -> None:
    """Run the LOM test and the w-tests. If they or the combinations fire, suspect the held phases.

    The rarer the station's slips are, the larger a w must be to matter.
    """
    fit = lom.adjust(p, p.held, p.codes, p.test_variance)
    p.lom, w2 = fit.lom, _look(receiver, p, fit)
    gate = tuning.chi_square[1]
    if w2 > MIN_SUSPECT_W2:
        prior = max(slip_rates.priors(receiver, 0.0))
        gate = min(max(2 * math.log(SUSPECT_ODDS / prior), MIN_SUSPECT_W2), gate)
    if lom.rejects(fit, tuning) or (p.held and w2 > gate):
        p.detectors |= problem.BY_LOM
    nominated = p.detectors & tuning.nominating != 0
    if not (nominated or p.floating):
        return
    screen_codes(p, p.test_variance, tuning)
    if nominated and p.held:
        fit = lom.adjust(p, p.held, p.codes, p.test_variance)
        if fit.lom - lom.adjust(p, 0, p.codes, p.test_variance).lom > gate:
            phase_states.suspect(p)
