"""One epoch of the `default` profile: predict, find the clock, decide each satellite, learn."""

import math

from phasemend.engine import clock_jumps, orbit, problem, tracks
from phasemend.engine.default import clock, detection, handover, learning, prediction, sampling
from phasemend.engine.detectors import panel
from phasemend.engine.problem import UNKNOWN_RANGE_M2, has
from phasemend.engine.state import RANGE, RANGE_STATES
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import METRES_PER_MS

LOST_CLOCK_VARIANCE = 10.0
GROSS_LOM = 100.0  # no noise explains a silent flag above this
SHAKY_EPOCHS, MISFIT_SHAKY_EPOCHS = 5, 8  # a silent flag counts against a phase; longer if no integer fitted

# A gross flag on all phases earns strikes, and a good epoch takes one away. At the limit, or at once if it
# has only just started, the filter is taken to be wrong and starts again.
STRIKES_PER_FLAG, MAX_STRIKES = 3, 7


@kernel
def _predict(receiver: Record, track: Record, p: Record, tuning: Record) -> None:
    learning.start(track)
    if track.age:
        prediction.predict(track, receiver.step_s)
        stale = receiver.now_s - track.updated_s > tuning.max_gap_s
        if stale or not 0 < track.covariance[RANGE, RANGE] < math.inf or math.isnan(track.x[RANGE]):
            track.age = 0
    for k in range(p.count):
        if has(p.held | p.doubted, k) and (track.age == 0 or track.signals[k].bias_variance == math.inf):
            tracks.flag(p, 1 << k, problem.GAP)
    if track.age:
        prediction.set_up(receiver, track, p)


@kernel
def _keep_score(track: Record, p: Record) -> None:
    """Remember the silent flags, so that a misfitting phase or filter knows that it is one."""
    jumped = p.suspected & p.flagged
    gross = jumped != 0 and p.lom > GROSS_LOM
    epochs = MISFIT_SHAKY_EPOCHS if p.reason == problem.MISFIT else SHAKY_EPOCHS
    for k in range(p.count):
        track.signals[k].shaky = max(track.signals[k].shaky - 1, epochs if has(jumped, k) else 0)
    if p.held | p.proved:
        track.strikes = max(track.strikes - 1, 0)
    elif gross:
        track.strikes += STRIKES_PER_FLAG if track.age > RANGE_STATES else MAX_STRIKES
    if track.age > RANGE_STATES or gross:
        p.suspected &= p.shaky  # once is a slip, and says nothing about the noise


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

    clock_before_m, predicted = receiver.clock_m, 0
    receiver.clock_m += receiver.clock_rate_m_s * receiver.step_s
    for t in range(receiver.used):
        _predict(receiver, all_tracks[t], work.problems[t], tuning)
        predicted += all_tracks[t].age > 0

    test_variance = repair_variance = UNKNOWN_RANGE_M2
    if predicted:
        clock_jumps.remove(receiver, work)
        sampling.follow(receiver, all_tracks, work)
        test_variance, repair_variance = clock.estimate(receiver, all_tracks, tuning, work)

    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            panel.run(receiver, track, p, tuning, work)
            if p.held | p.doubted:
                detection.decide(receiver, track, p, test_variance, repair_variance, tuning, work.search)
            tracks.drop_corrections(track, p)

    clock_variance = repair_variance if repair_variance < UNKNOWN_RANGE_M2 else clock.settle(receiver, work)
    receiver.clock_rate_m_s = (receiver.clock_m - clock_before_m) / receiver.step_s if predicted else 0.0
    receiver.clock_m += work.phase_jump_ms * METRES_PER_MS
    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            _keep_score(track, p)
            learning.learn(receiver, track, p, clock_variance)
            if track.age == 0 or track.strikes >= MAX_STRIKES:
                prediction.start(track)
            prediction.update(receiver, track, p, tuning, work)
            panel.update(receiver, track, p, tuning)
        elif clock_variance == UNKNOWN_RANGE_M2:  # no phases carried the clock across this epoch for it
            track.covariance[RANGE, RANGE] += LOST_CLOCK_VARIANCE

    if orbit.is_due(receiver, all_tracks, table, time_s, work):
        orbit.fit_all(receiver, all_tracks, table, time_s, tuning, work)
        handover.adopt_orbits(receiver, all_tracks, work)
    for t in range(receiver.used):
        tracks.scatter(receiver, all_tracks[t], work.problems[t], rows, work)
    return tracks.count_reports(work)
