"""The receiver's clock as the consensus of the satellites, and antenna motion as their lack of one."""

import math
from typing import NamedTuple

from phasemend.engine import lom, problem, tracks
from phasemend.engine.default import noise, prediction, validation
from phasemend.engine.problem import UNKNOWN_RANGE_M2, has
from phasemend.engine.state import RANGE
from phasemend.engine.statistics import median
from phasemend.gnss.jit import Array, Record, kernel

MIN_SATELLITES = 4  # fewer could all be explained by a clock and a displacement
MIN_AGREEING = 0.7  # share of those that have a say
GATE_SIGMAS = 4.0
GATE_M = 0.03  # nearer than this, a satellite agrees whatever its σ
BLUNT, SHARP_VARIANCE = 100.0, 0.05**2  # a variance above the second and this many times the best has no say
MOTION_SIGMAS = 3.0  # σ of the motion, in median deviations
MOTION_FADING = 0.7
FIRST_CODE_CLOCK_VARIANCE, MIN_CODE_CLOCK_VARIANCE = 0.3**2, 0.05**2
CODE_CLOCK_SIGMAS = 6.0
CODE_CLOCK_GAIN = 0.05


class Consensus(NamedTuple):
    """A robust mean."""

    value_m: float
    variance: float
    agreeing: int
    voters: int
    deviation_m: float  # median, from the median
    deviation_sigmas: float


@kernel
def consensus(work: Record, count: int) -> Consensus:
    """Of `work.values` and `work.variances`: a weighted mean of those near the median."""
    values, variances, scratch = work.values, work.variances, work.sorted
    sharpest, voters = math.inf, 0
    for i in range(count):
        sharpest = min(sharpest, variances[i])
    for i in range(count):
        if variances[i] <= max(BLUNT * sharpest, SHARP_VARIANCE):
            values[voters], variances[voters], scratch[voters] = values[i], variances[i], variances[i]
            voters += 1
    if voters == 0:
        return Consensus(0.0, UNKNOWN_RANGE_M2, 0, 0, 0.0, 0.0)
    typical = median(scratch, voters)
    for i in range(voters):
        scratch[i] = values[i]
    centre_m = median(scratch, voters)
    for i in range(voters):
        scratch[i] = abs(values[i] - centre_m)
    deviation_m = median(scratch, voters)
    total = weights = 0.0
    agreeing = 0
    for i in range(voters):
        variance = variances[i] + typical  # so that no one good satellite becomes the clock
        if (values[i] - centre_m) ** 2 < max(GATE_SIGMAS**2 * variance, GATE_M**2):
            total, weights, agreeing = (
                total + (values[i] - centre_m) / variance,
                weights + 1 / variance,
                agreeing + 1,
            )
    return Consensus(
        centre_m + total / weights,
        0.5 / weights,
        agreeing,
        voters,
        deviation_m,
        deviation_m / math.sqrt(typical),
    )


@kernel
def _vote(p: Record, phases: int, limit: float, work: Record, count: int) -> int:
    """Add what these phases say of the clock, if they fit each other."""
    fit = lom.adjust(p, phases, 0, 0.0)
    value_m = fit.range_score / fit.range_weight
    if not (fit.range_weight > 0 and fit.lom - value_m * fit.range_score <= limit):
        return count
    work.values[count], work.variances[count] = value_m, 1 / fit.range_weight
    return count + 1


@kernel
def from_phases(receiver: Record, work: Record, limit: float) -> Consensus:
    """From the held or proved phases whose LOM value, with the range left free, is within `limit`."""
    count = 0
    for t in range(receiver.used):
        p = work.problems[t]
        if p.held | p.proved:
            count = _vote(p, p.held | p.proved, limit, work, count)
    return consensus(work, count)


@kernel
def _from_codes(receiver: Record, work: Record, less_phases: bool) -> Consensus:
    """The codes' clock, or how far it is from the held phases' whatever the ranges did."""
    count = 0
    for t in range(receiver.used):
        p, total, weights = work.problems[t], 0.0, 0.0
        for k in range(p.count):
            if has(p.codes & p.held if less_phases else p.codes, k):
                total += p.code_weight[k] * (p.code[k] - p.phase[k] if less_phases else p.code[k])
                weights += p.code_weight[k]
        if weights:
            work.values[count], work.variances[count] = (
                total / weights,
                1 / weights + (4 * p.ii if less_phases else p.rr),
            )
            count += 1
    return consensus(work, count)


@kernel
def _from_fixes(
    receiver: Record, all_tracks: Array, clock: Consensus, tuning: Record, work: Record
) -> Consensus:
    """Start from the codes' clock, and let the satellites vote that can prove their slips even so."""
    count, trial = 0, work.trial[0]
    for t in range(receiver.used):
        if not work.problems[t].held | work.problems[t].doubted:
            continue
        work.trial[0] = work.problems[t]
        free, trial.held = (trial.held | trial.doubted) & trial.mendable, 0
        _shift(trial, clock.value_m)
        validation.screen_codes(trial, clock.variance, tuning)
        if (
            free
            and validation.attempt(all_tracks[t], trial, free, clock.variance, tuning, work.search)[0]
            == problem.VALIDATED
        ):
            lom.take_slips(trial, free, work.search)
            _shift(trial, -clock.value_m)
            count = _vote(trial, free, math.inf, work, count)
    return consensus(work, count)


@kernel
def _shift(p: Record, clock_m: float) -> None:
    for k in range(p.count):
        p.phase[k] -= clock_m
        p.code[k] -= clock_m


@kernel
def take_out(receiver: Record, work: Record, clock_m: float) -> None:
    """Move this much from every problem into the clock."""
    receiver.clock_m += clock_m
    for t in range(receiver.used):
        _shift(work.problems[t], clock_m)


@kernel
def _allow_for_motion(
    receiver: Record, all_tracks: Array, clock: Consensus, tuning: Record, work: Record
) -> bool:
    """Motion breaks all predictions at once. Widen them by what it evidently is, and let that fade."""
    seen = 0.0
    if clock.voters >= 3 and (clock.deviation_sigmas > tuning.k[18] or receiver.motion_variance > 0):
        for t in range(receiver.used):
            work.sorted[t] = (
                all_tracks[t].range_noise.level * receiver.step_s + all_tracks[t].signals[0].phase_variance
            )
        at_rest = (
            0.0
            if clock.deviation_sigmas > tuning.k[18]
            else tuning.k[18] ** 2 * median(work.sorted, receiver.used)
        )
        seen = MOTION_SIGMAS**2 * (clock.deviation_m**2 - at_rest)
    receiver.motion_variance = max(seen, MOTION_FADING * receiver.motion_variance)
    if receiver.motion_variance < 0.003**2:
        receiver.motion_variance = 0.0
        return False
    for t in range(receiver.used):
        noise.add_motion(all_tracks[t], work.problems[t], receiver.motion_variance, receiver.step_s)
    return True


@kernel
def _codes_agree(receiver: Record, work: Record) -> bool:
    """Equal slips on most satellites would pass for the clock, but leave the codes behind."""
    apart = _from_codes(receiver, work, True)
    if apart.voters < 3:
        return True
    variance = receiver.code_clock_variance or FIRST_CODE_CLOCK_VARIANCE
    limit = CODE_CLOCK_SIGMAS**2 * max(variance, apart.variance)
    variance += CODE_CLOCK_GAIN * (min(apart.value_m**2, limit) - variance)
    receiver.code_clock_variance = max(variance, MIN_CODE_CLOCK_VARIANCE)
    if apart.value_m**2 > limit:
        return False
    receiver.code_clock_m += CODE_CLOCK_GAIN * apart.value_m
    return True


@kernel
def _is_trusted(clock: Consensus) -> bool:
    return clock.agreeing >= max(MIN_SATELLITES, MIN_AGREEING * clock.voters)


@kernel
def estimate(receiver: Record, all_tracks: Array, tuning: Record, work: Record) -> tuple[float, float]:
    """Take the clock out of the problems. Returns the variances it leaves, for detection and for repair."""
    limit, tracked = 2 * tuning.chi_square[3], 0
    for t in range(receiver.used):
        tracked += (work.problems[t].held | work.problems[t].doubted) != 0
    clock = from_phases(receiver, work, limit)
    in_step = _codes_agree(receiver, work)
    if not in_step and clock.agreeing >= MIN_AGREEING * tracked:
        for t in range(
            receiver.used
        ):  # a jump of the clock in code or phase alone, or a slip on all: who can tell
            tracks.flag(
                work.problems[t], work.problems[t].held | work.problems[t].doubted, problem.COMMON_JUMP
            )
    if in_step and clock.voters >= max(MIN_SATELLITES, tracked // 4):
        if _allow_for_motion(receiver, all_tracks, clock, tuning, work):
            clock = from_phases(receiver, work, limit)
    else:
        rough = _from_codes(receiver, work, False)
        variance = (
            4 * rough.variance
            + receiver.code_clock_variance
            + (MOTION_SIGMAS * rough.deviation_m) ** 2 * (rough.deviation_sigmas > tuning.k[18])
        )
        rough = Consensus(rough.value_m, variance, 0, 0, 0.0, 0.0)
        fixed = _from_fixes(receiver, all_tracks, rough, tuning, work)
        if _allow_for_motion(receiver, all_tracks, fixed, tuning, work) or not _is_trusted(fixed):
            take_out(receiver, work, clock.value_m if in_step and clock.voters else rough.value_m)
            return variance if tracked >= MIN_SATELLITES else UNKNOWN_RANGE_M2, UNKNOWN_RANGE_M2
        clock = fixed
    take_out(receiver, work, clock.value_m)
    return clock.variance, clock.variance if _is_trusted(clock) and receiver.motion_variance == 0 else UNKNOWN_RANGE_M2


@kernel
def _spread_after_shift(receiver: Record, all_tracks: Array, shift_s: float, work: Record) -> float:
    count = 0
    for t in range(receiver.used):
        p = work.problems[t]
        if p.held:
            before, count = count, _vote(p, p.held, math.inf, work, count)
            work.values[before] -= shift_s * prediction.range_rate_m_s(receiver, all_tracks[t])
    return consensus(work, count).deviation_m


@kernel
def follow_sampling(receiver: Record, all_tracks: Array, work: Record) -> None:
    """When its clock jumps, a receiver may also sample that much earlier or later than the tag says.

    Each range then moves by its rate × 1 ms, up to a metre. Try each way, and keep the one that fits.
    """
    off_grid_s = receiver.step_s - round(receiver.step_s / receiver.interval_s) * receiver.interval_s
    off_grid_s *= 5e-4 < abs(off_grid_s) < 0.02
    jump_s = 1e-3 * (work.code_jump_ms or work.phase_jump_ms)
    if jump_s == 0 and off_grid_s == 0:
        return
    if from_phases(receiver, work, math.inf).voters < MIN_SATELLITES:  # it jumped in a blackout
        for t in range(receiver.used):
            variance = ((abs(jump_s) + abs(off_grid_s)) * prediction.range_rate_m_s(receiver, all_tracks[t])) ** 2
            all_tracks[t].covariance[RANGE, RANGE] += variance
            work.problems[t].rr += variance
        return
    best_s, best_m = 0.0, _spread_after_shift(receiver, all_tracks, 0.0, work)
    for shift_s in (-jump_s, jump_s, -off_grid_s):
        spread_m = _spread_after_shift(receiver, all_tracks, shift_s, work)
        if spread_m < best_m:
            best_s, best_m = shift_s, spread_m
    for t in range(receiver.used):
        moved_m = best_s * prediction.range_rate_m_s(receiver, all_tracks[t])
        all_tracks[t].x[RANGE] += moved_m
        _shift(work.problems[t], moved_m)
