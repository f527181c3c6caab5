"""The receiver's clock: from the phases that hold, or after a blackout from the codes and the easy fixes."""

import math

from phasemend.engine import lom, problem, tracks
from phasemend.engine.default import consensus, detection, motion, validation
from phasemend.engine.default.consensus import MIN_SATELLITES, Consensus
from phasemend.engine.problem import UNKNOWN_RANGE_M2, shift
from phasemend.gnss.jit import Array, Record, kernel

MIN_AGREEING = 0.7  # share of the voters, for the clock to be trusted with repairs
MIN_VOTING = 0.25  # share of the tracked satellites
MAX_VOTER_LOM = 32.0  # a satellite whose phases disagree among themselves has no vote

FIRST_CODE_CLOCK_VARIANCE, MIN_CODE_CLOCK_VARIANCE = 0.3**2, 0.05**2
CODE_CLOCK_SIGMAS, CODE_CLOCK_GAIN = 6.0, 0.05
CODE_CLOCK_CAUTION = 4.0  # on the formal variance: codes that have just come back share their errors


@kernel
def take_out(receiver: Record, work: Record, clock_m: float) -> None:
    """Move this much from every problem into the clock."""
    receiver.clock_m += clock_m
    for t in range(receiver.used):
        shift(work.problems[t], clock_m)


@kernel
def _codes_agree(receiver: Record, work: Record) -> bool:
    """Equal slips on most satellites would pass for the clock, but they leave the codes behind."""
    apart = consensus.of_codes(receiver, work, True)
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
def _of_fixes(
    receiver: Record, all_tracks: Array, rough_m: float, variance: float, tuning: Record, work: Record
) -> Consensus:
    """Start from a rough clock, and let the satellites vote that can prove their slips even so."""
    count, trial, s = 0, work.trial[0], work.search
    for t in range(receiver.used):
        if not work.problems[t].mendable:
            continue
        work.trial[0] = work.problems[t]
        free, trial.held = (trial.held | trial.doubted) & trial.mendable, 0
        shift(trial, rough_m)
        detection.screen_codes(trial, variance, tuning)
        if (
            free
            and validation.attempt(all_tracks[t], trial, free, variance, tuning, s)[0] == problem.VALIDATED
        ):
            lom.take_slips(trial, free, s)
            shift(trial, -rough_m)
            count = consensus.vote(trial, free, math.inf, work, count)
    return consensus.count_votes(work, count)


@kernel
def _is_trusted(receiver: Record, clock: Consensus) -> bool:
    at_rest: bool = receiver.motion_variance == 0
    return at_rest and clock.agreeing >= max(MIN_SATELLITES, MIN_AGREEING * clock.voters)


@kernel
def estimate(receiver: Record, all_tracks: Array, tuning: Record, work: Record) -> tuple[float, float]:
    """Take the clock out of the problems. Returns the variances it leaves, for detection and for repair."""
    tracked = 0
    for t in range(receiver.used):
        tracked += (work.problems[t].held | work.problems[t].doubted) != 0
    clock, in_step = consensus.of_phases(receiver, work, MAX_VOTER_LOM), _codes_agree(receiver, work)
    if not in_step and clock.agreeing >= MIN_AGREEING * tracked:
        for t in range(
            receiver.used
        ):  # a step of the codes, or of the phases, or a slip on all: none can tell
            p = work.problems[t]
            tracks.flag(p, p.held | p.doubted, problem.COMMON_JUMP)

    if in_step and clock.voters >= max(MIN_SATELLITES, MIN_VOTING * tracked):
        if motion.allow_for(receiver, all_tracks, clock, work):
            clock = consensus.of_phases(receiver, work, MAX_VOTER_LOM)
    else:
        rough = consensus.of_codes(receiver, work, False)
        variance = (
            CODE_CLOCK_CAUTION * rough.variance + receiver.code_clock_variance + motion.variance_shown(rough)
        )
        fixed = _of_fixes(receiver, all_tracks, rough.value_m, variance, tuning, work)
        motion.allow_for(receiver, all_tracks, fixed, work)
        if not _is_trusted(receiver, fixed):
            take_out(receiver, work, clock.value_m if in_step and clock.voters else rough.value_m)
            return variance if tracked >= MIN_SATELLITES else UNKNOWN_RANGE_M2, UNKNOWN_RANGE_M2
        clock = fixed
    take_out(receiver, work, clock.value_m)
    return clock.variance, clock.variance if _is_trusted(receiver, clock) else UNKNOWN_RANGE_M2


@kernel
def settle(receiver: Record, work: Record) -> float:
    """After the decisions, put the phases that continue on one clock. Returns its variance."""
    clock = consensus.of_phases(receiver, work, math.inf)
    take_out(receiver, work, clock.value_m)
    return clock.variance if clock.agreeing >= 3 else UNKNOWN_RANGE_M2
