"""The `paper` profile: the published method on differences between two epochs, with its fixed weights."""

import math

import numpy as np

from phasemend.engine import clock_jumps, ils, lom, orbit, phase_states, problem, tracks
from phasemend.engine.critical_ratios import critical_ratio
from phasemend.engine.detectors import panel
from phasemend.engine.ils import Search
from phasemend.engine.problem import UNKNOWN_RANGE_M2, Problem, Work, has
from phasemend.engine.state import RATE, Receiver, Track
from phasemend.engine.tuning import BOOTSTRAP, ILS, Tuning
from phasemend.gnss.ephemeris import Ephemeris
from phasemend.gnss.epoch import Observation
from phasemend.gnss.masks import count_bits
from phasemend.gnss.signals import BEIDOU, GLONASS, METRES_PER_MS, PER_SYSTEM
from phasemend.jit import kernel
from phasemend.jit.records import Matrix, Vector

GLONASS_FACTOR, BEIDOU_FACTOR = 1.5, 1.2  # on σ
ZENITH_CN0_DBHZ = 50.0  # without an elevation, sin²(elevation) is taken as C/N0 over this
ASSUMED_SINE = 0.5  # without either
MIN_SINE = 0.05
IONOSPHERE_WINDOW_S = 30.0  # over which its rate is averaged for the prediction
FIRST_IONOSPHERE_RATE_M_S = 0.002


@kernel
def _sine_of_elevation(receiver: Receiver, track: Track, p: Problem, rows: Vector[Observation]) -> float:
    elevation_deg = orbit.elevation_deg(track.orbit, receiver.now_s)
    if not math.isnan(elevation_deg):
        return math.sin(math.radians(elevation_deg))
    receiver.weighted_by_cn0 += 1
    cn0_dbhz = 0.0
    for k in range(p.count):
        if p.row[k] >= 0 and rows[p.row[k]].cn0_dbhz > cn0_dbhz:
            cn0_dbhz = rows[p.row[k]].cn0_dbhz
    return min(math.pow(10.0, (cn0_dbhz - ZENITH_CN0_DBHZ) / 20), 1.0) if cn0_dbhz else ASSUMED_SINE


@kernel
def _difference(
    receiver: Receiver, track: Track, p: Problem, rows: Vector[Observation], tuning: Tuning
) -> None:
    """Set up the model for the signals that were there at the satellite's last epoch."""
    step_s, system = receiver.now_s - track.updated_s, track.satellite // PER_SYSTEM
    phase_states.flag(p, p.unchecked, problem.GAP)
    for k in range(p.count):
        if has(p.held | p.floating, k):
            bridged = step_s > 1.5 * track.interval_s and has(p.floating, k)
            if bridged or step_s > tuning.lc_gap_s or track.signals[k].seen_s != track.updated_s:
                phase_states.flag(p, 1 << k, problem.GAP)
    if not p.held | p.floating:
        return
    sine = max(_sine_of_elevation(receiver, track, p, rows), MIN_SINE)
    factor = GLONASS_FACTOR if system == GLONASS else BEIDOU_FACTOR if system == BEIDOU else 1.0
    variance = 2 * (factor * tuning.phase_sigma_m) ** 2 * (1 + 1 / sine**tuning.elevation_power)
    ionosphere_m = track.ionosphere[RATE] * step_s
    p.rr, p.ri, p.ii = UNKNOWN_RANGE_M2, 0.0, tuning.ionosphere_sigma_m**2 * step_s
    if track.age == 0:
        p.ii += (FIRST_IONOSPHERE_RATE_M_S * step_s) ** 2
    for k in range(p.count):
        if p.row[k] < 0:
            continue
        signal = track.signals[k]
        p.phase[k] = p.phase_m[k] - signal.phase_m + p.mu[k] * ionosphere_m
        p.code[k] = p.code_m[k] - signal.code_m - p.mu[k] * ionosphere_m
        p.phase_weight[k], p.code_weight[k] = 1 / variance, 1 / (variance * tuning.code_phase_ratio**2)
        if signal.code_age and not math.isnan(p.code[k]):
            p.codes |= 1 << k


@kernel
def _centre(p: Problem) -> None:
    """The range is unknown, so any change will do as its prediction; a near one keeps the numbers small."""
    change_m = math.nan
    for k in range(p.count):
        if math.isnan(change_m) and has(p.codes if p.codes else p.held | p.floating, k):
            change_m = p.code[k] if p.codes else p.phase[k]
    problem.shift(p, change_m)


@kernel
def _estimate(p: Problem, tuning: Tuning, s: Search) -> bool:
    """Put the integers into `s.best[0]`, and say whether they are accepted."""
    if not ils.decorrelate(s):
        return False
    p.success_rate = ils.success_rate(s)
    if tuning.estimator == ILS:
        found = ils.search(s, 1, math.inf)
        p.ratio = s.cost[1] / s.cost[0]
        return found and p.ratio >= critical_ratio(tuning.critical_ratios, s.count, 1 - p.success_rate)
    if tuning.estimator == BOOTSTRAP:
        ils.bootstrap(s)
    else:
        for i in range(s.count):
            s.best[0, i] = np.rint(s.floats[i])
    return True


@kernel
def _test(p: Problem, tuning: Tuning, s: Search) -> None:
    """Detect, identify, and repair."""
    fit = lom.adjust(p, p.held, p.codes, 0.0)
    p.lom = fit.lom
    if lom.rejects(fit, tuning):
        p.detectors |= problem.BY_LOM
        if tuning.nominating & problem.BY_LOM and lom.drop_code_if_sole_cause(p, tuning, fit, 0.0):
            p.detectors &= problem.BY_LOCK
    if not (p.floating or p.detectors & tuning.nominating):
        return
    phase_states.release(p, p.held)
    lom.drop_inconsistent_codes(p, 0.0, tuning.chi_square[1])
    lom.float_slips(p, p.floating, lom.adjust(p, 0, p.codes, 0.0), s)
    if not _estimate(p, tuning, s):
        phase_states.flag(p, p.floating, problem.AMBIGUOUS)
        return
    if (lom.moved_phases(p, p.floating, s) | p.floating & p.lost_lock) & ~p.repairable:
        phase_states.flag(p, p.floating, problem.HALF_CYCLE)
        return
    lom.take_slips(p, p.floating, s)


@kernel
def _remember(receiver: Receiver, track: Track, p: Problem) -> None:
    if p.held | p.fixed:
        step_s = receiver.now_s - track.updated_s
        track.age = min(track.age + 1, 2**30)
        gain = max(1 / track.age, min(step_s / IONOSPHERE_WINDOW_S, 1.0))
        p.ii *= 100  # for the new rate, let the observations speak
        if count_bits(p.held | p.fixed) > 1:
            track.ionosphere[RATE] += gain * lom.adjust(p, p.held | p.fixed, p.codes, 0.0).i / step_s
    track.updated_s = receiver.now_s
    for k in range(p.count):
        signal, outlier = track.signals[k], has(p.outliers, k)
        signal.code_outliers = outlier
        signal.code_age = p.row[k] >= 0 and not math.isnan(p.code_m[k]) and not outlier
        signal.code_m = p.code_m[k]
        if has(p.phases, k):
            signal.phase_m = p.phase_m[k]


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
    if not tracks.has_room(receiver, all_tracks, rows):
        return -1
    tracks.gather(receiver, all_tracks, rows, step_s, tuning, work)
    for t in range(receiver.used):
        _difference(receiver, all_tracks[t], work.problems[t], rows, tuning)
    clock_jumps.remove(receiver, work)
    if orbit.is_due(receiver, all_tracks, table, time_s, work):
        orbit.fit_all(receiver, all_tracks, table, time_s, 0.0, work)
        for t in range(receiver.used):
            orbit.adopt(all_tracks[t].orbit, work.problems[t], receiver.now_s, False)
    for t in range(receiver.used):
        track, p = all_tracks[t], work.problems[t]
        if p.phases:
            panel.run(receiver, track, p, tuning, work)
            if p.held | p.floating:
                _centre(p)
                _test(p, tuning, work.search)
            tracks.drop_corrections(track, p)
            _remember(receiver, track, p)
            panel.update(receiver, track, p, tuning)
        else:  # keep a satellite that is away on the clock of the others
            for k in range(track.count):
                track.signals[k].phase_m += work.phase_jump_ms * METRES_PER_MS
                track.signals[k].code_m += work.phase_jump_ms * METRES_PER_MS
        tracks.scatter(receiver, track, p, rows, work)
    return tracks.count_reports(work)
