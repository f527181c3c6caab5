"""The receiver's clock: from the phases that hold, or after a blackout from the codes and the easy fixes."""

import math
from typing import NamedTuple

from phasemend.engine import phase_states, problem
from phasemend.engine.forecast import code_clock, consensus, detection, motion, policy
from phasemend.engine.forecast.consensus import Consensus
from phasemend.engine.forecast.constants import (
    CORRELATED_FACTOR,
    FLAG_PROBABILITY,
    JUMP_W2,
    MAX_CLOCK_RATE_M_S,
    MAX_MISFITTING,
    MIN_AGREEING,
    MIN_SATELLITES,
    MIN_VOTES,
)
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Work, shift
from phasemend.engine.state import Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.signals import METRES_PER_MS, PER_SYSTEM
from phasemend.jit import kernel
from phasemend.jit.records import Vector


class FallbackClock(NamedTuple):
    """The clock to fall back on if the phases give none that can be trusted."""

    value_m: float
    variance: float  # 0 where the held phases were enough


@kernel
def take_out(receiver: Receiver, work: Work, clock_m: float) -> None:
    """Move this much from every problem into the clock."""
    receiver.clock_m += clock_m
    for t in range(receiver.used):
        shift(work.problems[t], clock_m)


@kernel
def _vote_by_fixes(
    receiver: Receiver, all_tracks: Vector[Track], rough_m: float, variance: float, tuning: Tuning, work: Work
) -> bool:
    """Start from a rough clock, and let the satellites vote that can prove their slips even so.

    False if too many fit no integers, as after a restart with new biases. The rest then fit by chance.
    """
    trial, e, tried, misfits = work.trial[0], work.evidence, 0, 0
    for t in range(receiver.used):
        p = work.problems[t]
        p.vote_m, p.vote_variance = 0.0, math.inf
        if (p.held | p.floating) & p.repairable:
            work.trial[0] = p
            phase_states.clear(trial)
            phase_states.release(trial, (p.held | p.floating) & p.repairable)
            shift(trial, rough_m)
            detection.screen_codes(trial, variance, tuning)
            policy.mend(receiver, all_tracks[t], trial, variance, tuning, work)
            consensus.vote(trial, trial.fixed, math.inf)
            p.vote_m, p.vote_variance = trial.vote_m + rough_m, trial.vote_variance
            if not math.isnan(trial.success_rate):
                misfit = e.fraction + e.range_step > FLAG_PROBABILITY * e.total
                tried, misfits = tried + 1, misfits + (misfit and trial.flagged != 0)
    return misfits < max(MIN_VOTES, MAX_MISFITTING * tried)


@kernel
def _is_trusted(clock: Consensus) -> bool:
    return clock.agreeing >= max(MIN_SATELLITES, MIN_AGREEING * clock.voters)


@kernel
def _add_variance(receiver: Receiver, work: Work, variance: float, trusted: bool) -> None:
    for t in range(receiver.used):
        p = work.problems[t]
        p.test_variance += variance
        p.repair_variance += variance if trusted else UNKNOWN_RANGE_M2


@kernel
def _break_arcs(receiver: Receiver, held_too: bool, work: Work) -> None:
    """For a step of the codes, or of the phases, or a slip on all: none can tell which."""
    for t in range(receiver.used):
        p = work.problems[t]
        phase_states.flag(p, p.floating | p.held * held_too, problem.COMMON_JUMP)


@kernel
def _vote_by_held_phases(receiver: Receiver, all_tracks: Vector[Track], work: Work) -> tuple[Consensus, int]:
    """Their clock, and the number of satellites that have a forecast."""
    tracked = 0
    for t in range(receiver.used):
        p = work.problems[t]
        tracked += (p.held | p.floating) != 0
        consensus.vote(p, detection.steady_phases(all_tracks[t], p), JUMP_W2)
    return consensus.of_votes(receiver, work), tracked


@kernel
def _recover(
    receiver: Receiver, all_tracks: Vector[Track], tuning: Tuning, work: Work
) -> tuple[FallbackClock, Consensus, bool]:
    """The clock by the codes, the clock by the slips that it lets us fix, and whether those fit integers."""
    codes, steps = consensus.of_codes(receiver, work), receiver.step_s / receiver.interval_s
    variance = CORRELATED_FACTOR * codes.variance + receiver.code_clock_error.variance
    variance += motion.variance_shown(codes) + receiver.motion.variance * steps**2
    fitting = _vote_by_fixes(receiver, all_tracks, codes.value_m, variance, tuning, work)
    clock = consensus.of_votes(receiver, work)
    if fitting and _is_trusted(clock) and not receiver.motion.variance:  # a sharper clock shows more misfits
        fitting = _vote_by_fixes(receiver, all_tracks, clock.value_m, clock.variance, tuning, work)
    return FallbackClock(codes.value_m, variance), clock, fitting


@kernel
def _apply(
    receiver: Receiver,
    all_tracks: Vector[Track],
    clock: Consensus,
    rough: FallbackClock,
    tracked: int,
    work: Work,
) -> bool:
    """Take out the best that there is: motion with its clock, the votes' clock, or the rough one."""
    if motion.take_out(receiver, all_tracks, clock, work):
        return True
    if receiver.motion.variance:  # the votes have just been widened
        clock = consensus.of_votes(receiver, work)
    value_m, variance, trusted = clock.value_m, clock.variance, _is_trusted(clock)
    if rough.variance and not trusted:
        value_m, variance = rough.value_m, rough.variance if tracked >= MIN_SATELLITES else UNKNOWN_RANGE_M2
    take_out(receiver, work, value_m)
    _add_variance(receiver, work, variance, trusted)
    return trusted


@kernel
def estimate(receiver: Receiver, all_tracks: Vector[Track], tuning: Tuning, work: Work) -> bool:
    """Take the clock and any motion out of the problems. False if the clock is only a rough one."""
    held, tracked = _vote_by_held_phases(receiver, all_tracks, work)
    agreed = held.agreeing >= MIN_AGREEING * tracked
    apart = consensus.of_codes_apart(receiver, work, held.value_m if agreed else math.nan)
    in_step = not code_clock.has_stepped(receiver, apart)
    if in_step or agreed:  # otherwise slips may yet explain the step, and only the codes can show them
        code_clock.follow(receiver, apart, work)
    if agreed and not in_step:
        _break_arcs(receiver, True, work)
    if in_step and held.voters >= max(MIN_SATELLITES, (1 - MIN_AGREEING) * tracked):
        return _apply(receiver, all_tracks, held, FallbackClock(held.value_m, 0.0), tracked, work)

    rough, clock, fitting = _recover(receiver, all_tracks, tuning, work)
    rough_m = held.value_m if in_step and held.voters else rough.value_m
    if not (in_step or agreed or (fitting and _is_trusted(clock))):  # slips did not explain the step
        code_clock.follow(receiver, apart, work)
        rough_m, fitting = rough_m - apart.value_m, False
    if not fitting:
        _break_arcs(receiver, not in_step, work)
    return _apply(receiver, all_tracks, clock, FallbackClock(rough_m, rough.variance), tracked, work)


@kernel
def carry_on(receiver: Receiver, all_tracks: Vector[Track], before_m: float, work: Work) -> None:
    """End an epoch. Systems that never come together with these keep a clock of their own."""
    present, shared = 0, True
    for t in range(receiver.used):
        present |= (work.problems[t].phases != 0) << all_tracks[t].satellite // PER_SYSTEM
    moved_m = receiver.clock_m - before_m
    receiver.clock_m += work.phase_jump_ms * METRES_PER_MS
    for t in range(receiver.used if present else 0):
        group = receiver.clock_groups[all_tracks[t].satellite // PER_SYSTEM]
        if group and not group & present:
            all_tracks[t].origin_m += receiver.clock_m - before_m
            shared = False
    for system in range(len(receiver.clock_groups)):
        if present >> system & 1:
            receiver.clock_groups[system] = present
    if shared and abs(moved_m) < MAX_CLOCK_RATE_M_S * receiver.step_s:
        receiver.clock_rate_m_s = moved_m / receiver.step_s


@kernel
def settle(receiver: Receiver, work: Work) -> bool:
    """After the decisions, put the phases that continue on one clock. False if too few do."""
    for t in range(receiver.used):
        p = work.problems[t]
        consensus.vote(p, p.held | p.fixed, math.inf)
    clock = consensus.of_votes(receiver, work)
    take_out(receiver, work, clock.value_m)
    for t in range(receiver.used):
        p = work.problems[t]
        p.test_variance = (
            clock.variance + p.motion_variance if clock.agreeing >= MIN_VOTES else UNKNOWN_RANGE_M2
        )
    return clock.agreeing >= MIN_VOTES
