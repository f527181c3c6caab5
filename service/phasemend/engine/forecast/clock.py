"""The receiver's clock: from the phases that hold, or after a blackout from the codes and the easy fixes."""

import math

from phasemend.engine import problem, tracks
from phasemend.engine.forecast import code_clock, consensus, detection, motion, policy
from phasemend.engine.forecast.consensus import MIN_SATELLITES, Consensus
from phasemend.engine.problem import UNKNOWN_RANGE_M2, shift
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import METRES_PER_MS, PER_SYSTEM

MIN_AGREEING = 0.7  # share of the voters, for the clock to be trusted with repairs
MIN_VOTING = 0.25  # share of the tracked satellites
MAX_VOTER_LOM = 32.0  # a satellite whose phases disagree among themselves has no vote

# A satellite misfits if that is so probable. So many, and such a share, show a fault of the receiver.
MISFIT_PROBABILITY, MIN_MISFITS, MAX_MISFITTING = 0.05, 3, 0.15

MAX_CLOCK_RATE_M_S = 5000.0  # no oscillator is further off; it was a jump

CODE_CLOCK_CAUTION = 4.0  # on the formal variance: codes that have just come back share their errors


@kernel
def take_out(receiver: Record, work: Record, clock_m: float) -> None:
    """Move this much from every problem into the clock."""
    receiver.clock_m += clock_m
    for t in range(receiver.used):
        shift(work.problems[t], clock_m)


@kernel
def _vote_by_fixes(
    receiver: Record, all_tracks: Array, rough_m: float, variance: float, tuning: Record, work: Record
) -> bool:
    """Start from a rough clock, and let the satellites vote that can prove their slips even so.

    False if too many fit no integers, as after a restart with new biases. The rest then fit by chance.
    """
    trial, e, tried, misfits = work.trial[0], work.evidence, 0, 0
    for t in range(receiver.used):
        p = work.problems[t]
        p.vote_m, p.vote_variance = 0.0, math.inf
        if (p.held | p.doubted) & p.mendable:
            work.trial[0] = p
            trial.doubted, trial.held = (p.held | p.doubted) & p.mendable, 0
            shift(trial, rough_m)
            detection.screen_codes(trial, variance, tuning)
            policy.mend(receiver, all_tracks[t], trial, variance, tuning, work)
            consensus.vote(trial, trial.proved, math.inf)
            p.vote_m, p.vote_variance = trial.vote_m + rough_m, trial.vote_variance
            if not math.isnan(trial.success_rate):
                misfit = e.fraction + e.range_step > MISFIT_PROBABILITY * e.total
                tried, misfits = tried + 1, misfits + (misfit and trial.flagged != p.flagged)
    return misfits < max(MIN_MISFITS, MAX_MISFITTING * tried)


@kernel
def _is_trusted(clock: Consensus) -> bool:
    return clock.agreeing >= max(MIN_SATELLITES, MIN_AGREEING * clock.voters)


@kernel
def _add_variance(receiver: Record, work: Record, variance: float, trusted: bool) -> None:
    for t in range(receiver.used):
        p = work.problems[t]
        p.test_variance += variance
        p.repair_variance += variance if trusted else UNKNOWN_RANGE_M2


@kernel
def _break_arcs(receiver: Record, held_too: bool, work: Record) -> None:
    """For a step of the codes, or of the phases, or a slip on all: none can tell which."""
    for t in range(receiver.used):
        p = work.problems[t]
        tracks.flag(p, p.doubted | p.held * held_too, problem.COMMON_JUMP)


@kernel
def estimate(receiver: Record, all_tracks: Array, tuning: Record, work: Record) -> bool:
    """Take the clock and any motion out of the problems. False if the clock is only a rough one."""
    tracked = 0
    for t in range(receiver.used):
        p = work.problems[t]
        tracked += (p.held | p.doubted) != 0
        consensus.vote(p, detection.steady_phases(all_tracks[t], p), MAX_VOTER_LOM)
    clock = consensus.of_votes(receiver, work)
    agreed = clock.agreeing >= MIN_AGREEING * tracked
    apart = consensus.of_codes_apart(receiver, work, clock.value_m if agreed else math.nan)
    in_step = not code_clock.has_stepped(receiver, apart)
    if in_step or agreed:  # otherwise slips may yet explain the step, and only the codes can show them
        code_clock.follow(receiver, apart, work)
    if agreed and not in_step:
        _break_arcs(receiver, True, work)

    rough_m, rough_variance = clock.value_m, 0.0
    if not (in_step and clock.voters >= max(MIN_SATELLITES, MIN_VOTING * tracked)):
        rough = consensus.of_codes(receiver, work)
        rough_variance = CODE_CLOCK_CAUTION * rough.variance + receiver.code_clock_error.variance
        rough_variance += (
            motion.variance_shown(rough)
            + receiver.motion.variance * (receiver.step_s / receiver.interval_s) ** 2
        )
        rough_m = clock.value_m if in_step and clock.voters else rough.value_m
        fitting = _vote_by_fixes(receiver, all_tracks, rough.value_m, rough_variance, tuning, work)
        clock = consensus.of_votes(receiver, work)
        if fitting and _is_trusted(clock) and not receiver.motion.variance:  # now more misfits can show
            fitting = _vote_by_fixes(receiver, all_tracks, clock.value_m, clock.variance, tuning, work)
        if not (in_step or agreed or (fitting and _is_trusted(clock))):
            code_clock.follow(receiver, apart, work)
            rough_m, fitting = rough_m - apart.value_m, False
        if not fitting:
            _break_arcs(receiver, not in_step, work)
    if motion.take_out(receiver, all_tracks, clock, work):
        return True
    if receiver.motion.variance:
        clock = consensus.of_votes(receiver, work)
    if rough_variance and not _is_trusted(clock):
        take_out(receiver, work, rough_m)
        _add_variance(
            receiver, work, rough_variance if tracked >= MIN_SATELLITES else UNKNOWN_RANGE_M2, False
        )
        return False
    take_out(receiver, work, clock.value_m)
    _add_variance(receiver, work, clock.variance, _is_trusted(clock))
    return _is_trusted(clock)


@kernel
def carry_on(receiver: Record, all_tracks: Array, before_m: float, work: Record) -> None:
    """End an epoch. Systems that never come together with these keep a clock of their own."""
    present, shared = 0, True
    for t in range(receiver.used):
        present |= (work.problems[t].phases != 0) << all_tracks[t].satellite // PER_SYSTEM
    moved_m = receiver.clock_m - before_m
    receiver.clock_m += work.phase_jump_ms * METRES_PER_MS
    for t in range(receiver.used if present else 0):
        company = receiver.company[all_tracks[t].satellite // PER_SYSTEM]
        if company and not company & present:
            all_tracks[t].origin_m += receiver.clock_m - before_m
            shared = False
    for system in range(len(receiver.company)):
        if present >> system & 1:
            receiver.company[system] = present
    if shared and abs(moved_m) < MAX_CLOCK_RATE_M_S * receiver.step_s:
        receiver.clock_rate_m_s = moved_m / receiver.step_s


@kernel
def settle(receiver: Record, work: Record) -> bool:
    """After the decisions, put the phases that continue on one clock. False if too few do."""
    for t in range(receiver.used):
        p = work.problems[t]
        consensus.vote(p, p.held | p.proved, math.inf)
    clock = consensus.of_votes(receiver, work)
    take_out(receiver, work, clock.value_m)
    for t in range(receiver.used):
        p = work.problems[t]
        p.test_variance = clock.variance + p.motion_variance if clock.agreeing >= 3 else UNKNOWN_RANGE_M2
    return clock.agreeing >= 3
