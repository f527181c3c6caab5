"""Which of a satellite's held phases may have slipped. The tests here only nominate."""

import math

from phasemend.engine import lom, phase_states, problem
from phasemend.engine.forecast import slip_rates, variances
from phasemend.engine.forecast.constants import (
    BLIND_CYCLES,
    DIVERGENCE_M,
    FLAG_PROBABILITY,
    OUTLIER_W2,
    SHORT_MEMORY,
    SUSPECT_W2,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, has
from phasemend.engine.state import Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.jit import kernel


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
    """Let a satellite pass unchecked whose phases keep running away from its codes: they follow no range.

    Slips go either way, so only steps in one direction add up. An SBAS carrier may go either way too.
    """
    compared, ahead, behind = p.held & p.codes, True, True
    for k in range(p.count):
        if has(compared, k):
            ahead &= p.phase[k] - p.code[k] > DIVERGENCE_M
            behind &= p.code[k] - p.phase[k] > DIVERGENCE_M
    if compared and (ahead or behind):
        step = 2 if variances.is_steered(track) else 1 if ahead else -1
        track.diverging = min(max(track.diverging + step, -2 * SHORT_MEMORY), 2 * SHORT_MEMORY)
    elif compared and track.diverging:
        track.diverging -= 1 if track.diverging > 0 else -1
    if abs(track.diverging) >= SHORT_MEMORY:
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
            receiver.unseen += cycle_w2 < 1 / BLIND_CYCLES**2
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
    if w2 > SUSPECT_W2:
        priors = slip_rates.priors(receiver, 0.0)
        prior = max(priors.whole, priors.fraction)
        gate = min(max(2 * math.log(FLAG_PROBABILITY / prior), SUSPECT_W2), gate)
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
