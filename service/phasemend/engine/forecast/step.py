"""One epoch of the `default` profile: forecast, find the clock and any motion, decide, and learn."""

import math

from phasemend.engine import clock_jumps, orbit, tracks
from phasemend.engine.detectors import panel
from phasemend.engine.forecast import (
    clock,
    code_clock,
    detection,
    handover,
    learning,
    notices,
    outage,
    policy,
    prediction,
    sampling,
    variances,
)
from phasemend.engine.forecast.constants import RANGE_STEP_M
from phasemend.engine.problem import Problem, Work
from phasemend.engine.state import Receiver, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss.ephemeris import Ephemeris
from phasemend.gnss.epoch import Observation
from phasemend.gnss.masks import count_bits
from phasemend.jit import kernel
from phasemend.jit.prefetch import prefetch
from phasemend.jit.records import Matrix, Vector


@kernel
def _stay_away(track: Track, p: Problem, clock_carried: bool) -> None:
    """Motion that is estimated errs at random. What is not may keep its direction."""
    if not clock_carried:
        track.lost_m = math.hypot(track.lost_m, RANGE_STEP_M)
    if p.motion_variance == p.repair_variance:
        track.lost_m = math.sqrt(track.lost_m**2 + p.motion_variance)
    else:
        track.lost_m += math.sqrt(p.motion_variance)


@kernel
def step(
    receivers: Vector[Receiver],
    all_tracks: Vector[Track],
    rows: Vector[Observation],
    step_s: float,
    time_s: float,
    table: Matrix[Ephemeris],
    tunings: Vector[Tuning],
    works: Vector[Work],
) -> int:
    """Clean one epoch. Returns how many things there are to report, or −1 if more tracks are needed."""
    receiver, tuning, work = receivers[0], tunings[0], works[0]
    for t in range(receiver.used):
        prefetch(all_tracks[t].signals, all_tracks[t].count)
    if not tracks.has_room(receiver, all_tracks, rows):
        return -1
    tracks.gather(receiver, all_tracks, rows, step_s, tuning, work)
    if orbit.is_due(receiver, all_tracks, table, time_s, work):
        handover.refit(receiver, all_tracks, table, time_s, tuning, work)

    clock_before_m, predicted = receiver.clock_m, 0
    receiver.clock_m += receiver.clock_rate_m_s * receiver.step_s
    code_clock.predict(receiver)
    for t in range(receiver.used):
        prefetch(all_tracks[t + 1 :], 1)  # the rest of the next track comes while this one is worked
        p = work.problems[t]
        p.test_variance = p.repair_variance = p.motion_variance = 0.0
        p.clock_weight = 1.0 if all_tracks[t].orbit.subtracted else receiver.orbitless_weight or 1.0
        if p.phases:
            if p.unchecked and receiver.step_s > 1.5 * receiver.interval_s:
                outage.check(receiver, all_tracks[t], p, rows)
            prediction.set_up(receiver, all_tracks[t], p, tuning)
            predicted += all_tracks[t].age > 0

    clock_carried = False
    if predicted:
        clock_jumps.remove(receiver, work)
        sampling.follow(receiver, all_tracks, work)
        clock_carried = clock.estimate(receiver, all_tracks, tuning, work)

    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            panel.run(receiver, track, p, tuning, work)
            detection.pass_diverging(track, p)
            if p.held | p.floating:
                detection.nominate(receiver, p, tuning)
                policy.restart_if_blind(receiver, track, p, tuning)
                policy.decide(receiver, track, p, tuning, work)
            tracks.drop_corrections(track, p)
            receiver.unseen += count_bits(p.unchecked)

    clock_carried = clock_carried or clock.settle(receiver, work)
    clock.carry_on(receiver, all_tracks, clock_before_m, work)
    if receiver.motion.relearn:
        variances.forget_ranges(receiver, all_tracks)
        receiver.motion.relearn = False
    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            learning.update(receiver, track, p, tuning, work.trial[1])
            panel.update(receiver, track, p, tuning)
        else:
            _stay_away(track, p, clock_carried)
        tracks.scatter(receiver, track, p, rows, work)
    notices.look(receiver, all_tracks, work)
    return tracks.count_reports(work)
