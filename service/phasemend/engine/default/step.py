"""One epoch of the `default` profile: predict, find the clock, decide each satellite, learn."""

import math

from phasemend.engine import clock_jumps, orbit, problem, tracks
from phasemend.engine.default import clock, handover, noise, prediction, validation
from phasemend.engine.detectors import panel
from phasemend.engine.problem import UNKNOWN_RANGE_M2, has
from phasemend.engine.state import RANGE
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import METRES_PER_MS

# An epoch in which no phase continues and none was expected to fail earns this many strikes; a good one
# takes one away. At the limit the filter is taken to be wrong, and starts again.
STRIKES_PER_MISFIT, MAX_STRIKES = 3, 7
DISTURBED_EPOCHS = 5


@kernel
def _predict(receiver: Record, track: Record, p: Record, tuning: Record) -> None:
    noise.start(track, p)
    if track.age:
        prediction.predict(receiver, track, tuning)
        stale = receiver.now_s - track.updated_s > tuning.max_gap_s
        if stale or not 0 < track.covariance[RANGE, RANGE] < math.inf or math.isnan(track.x[RANGE]):
            track.age = 0
    for k in range(p.count):
        if has(p.held | p.doubted, k) and (track.age == 0 or track.signals[k].bias_variance == math.inf):
            tracks.flag(p, 1 << k, problem.GAP)
    if track.age:
        prediction.set_up(receiver, track, p, tuning)


@kernel
def _learn(
    receiver: Record, track: Record, p: Record, clock_variance: float, tuning: Record, work: Record
) -> None:
    gross = p.suspected & p.flagged != 0 and p.lom > tuning.k[33]
    if gross and not track.disturbed:
        p.suspected = 0  # once is a slip, and says nothing about the noise
    track.disturbed = DISTURBED_EPOCHS if gross else max(track.disturbed - 1, 0)
    if p.held | p.proved:
        track.strikes = max(track.strikes - 1, 0)
    elif gross:
        track.strikes += STRIKES_PER_MISFIT
    noise.learn(receiver, track, p, clock_variance, tuning)
    if track.age == 0 or track.strikes >= MAX_STRIKES:
        prediction.start(track)
    prediction.update(receiver, track, p, tuning, work)
    panel.update(receiver, track, p, tuning)


@kernel
def step(
    receivers: Array,
    all_tracks: Array,
    rows: Array,
    step_s: float,
    time_s: float,
    table: Array,
    tunings: Array,
    works: Array,
) -> int:
    """Clean one epoch. Returns how many things there are to report, or −1 if more tracks are needed."""
    receiver, tuning, work = receivers[0], tunings[0], works[0]
    if not tracks.has_room(receiver, all_tracks, rows):
        return -1
    tracks.gather(receiver, all_tracks, rows, step_s, tuning, work)
    clock_before_m = receiver.clock_m
    receiver.clock_m += receiver.clock_rate_m_s * receiver.step_s
    predicted = 0
    for t in range(receiver.used):
        _predict(receiver, all_tracks[t], work.problems[t], tuning)
        predicted += all_tracks[t].age > 0

    test_variance = repair_variance = UNKNOWN_RANGE_M2
    if predicted:
        clock_jumps.remove(receiver, work)
        clock.follow_sampling(receiver, all_tracks, work)
        test_variance, repair_variance = clock.estimate(receiver, all_tracks, tuning, work)
    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            panel.run(receiver, track, p, tuning, work)
            if p.held | p.doubted:
                validation.decide(receiver, track, p, test_variance, repair_variance, tuning, work.search)
            tracks.drop_corrections(track, p)
    clock_variance = repair_variance
    if repair_variance == UNKNOWN_RANGE_M2:  # the filters must still share one clock
        settled = clock.from_phases(receiver, work, math.inf)
        clock.take_out(receiver, work, settled.value_m)
        clock_variance = settled.variance if settled.agreeing >= 3 else UNKNOWN_RANGE_M2
    receiver.clock_rate_m_s = (receiver.clock_m - clock_before_m) / receiver.step_s if predicted else 0.0
    receiver.clock_m += work.phase_jump_ms * METRES_PER_MS

    for t in range(receiver.used):
        if work.problems[t].phases:
            _learn(receiver, all_tracks[t], work.problems[t], clock_variance, tuning, work)
    if orbit.is_due(receiver, all_tracks, table, time_s, work):
        orbit.fit_all(receiver, all_tracks, table, time_s, tuning, work)
        handover.adopt_orbits(receiver, all_tracks, work)
    for t in range(receiver.used):
        tracks.scatter(receiver, all_tracks[t], work.problems[t], rows, work)
    count: int = work.reported + (work.code_jump_ms != 0 or work.phase_jump_ms != 0)
    return count
