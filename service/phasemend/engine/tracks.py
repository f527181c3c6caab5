"""Sort an epoch's rows into per-satellite tracks, and write the outcomes back. Both profiles use this."""

import math

from phasemend.engine import orbit, phase_states, problem
from phasemend.engine.problem import Problem, Work, has
from phasemend.engine.state import MAX_SIGNALS, MAX_TRACKS, Receiver, Signal, Track
from phasemend.engine.tuning import Tuning
from phasemend.gnss import epoch
from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import GLONASS, PER_BAND, PER_SYSTEM, SATELLITES, SIGNALS, C, carrier_hz
from phasemend.jit import kernel
from phasemend.jit.records import Vector

REFERENCE_HZ = 1575.42e6  # of the ionospheric delay
MIN_ARC_EPOCHS = 3  # a shorter arc is neither mended nor reported, so flickering lock makes no flood
UNVOUCHED_GAP_S = 5.0  # without lock times, a phase must be proved if the station went on longer without it
MAX_OUTAGE_S = 7200.0  # over a longer hole in a file, a satellite may have set and risen again
HOLES_AS_INTERVAL = 5  # equal holes in a row, from which they are the rate at which a satellite is sent
_CHANNEL_0_HZ = (carrier_hz(GLONASS, 1, 0), carrier_hz(GLONASS, 2, 0))
_NEVER_S = -math.inf


@kernel
def _frequency_hz(row: Observation) -> float:
    """Any GLONASS channel will do for seeing a slip, though not for mending it."""
    band = row.signal // PER_BAND
    untuned = math.isnan(row.frequency_hz) and row.satellite // PER_SYSTEM == GLONASS and 1 <= band <= 2
    return _CHANNEL_0_HZ[band - 1] if untuned else row.frequency_hz


@kernel
def _checkable(row: Observation) -> bool:
    known = _frequency_hz(row) > 0 and 0 <= row.satellite < SATELLITES and 0 <= row.signal < SIGNALS
    return known and (math.isfinite(row.phase_m) or math.isfinite(row.code_m))


@kernel
def _signal_bit(signal: int) -> int:
    return 1 << signal % 63


@kernel
def has_room(receiver: Receiver, tracks: Vector[Track], rows: Vector[Observation]) -> bool:
    """Whether the tracks suffice for these rows. The last track is a blank, kept for copying."""
    needed, last = receiver.used, -1
    for row in rows:
        if _checkable(row) and row.satellite != last and receiver.track_of[row.satellite] == 0:
            needed, last = needed + 1, row.satellite
    return needed < len(tracks) or len(tracks) > MAX_TRACKS


@kernel
def _drop(receiver: Receiver, tracks: Vector[Track], t: int, broken: bool) -> None:
    track = tracks[t]
    for k in range(track.count):
        signal = track.signals[k]
        if signal.wavelength_m > 0 and not math.isnan(signal.seen_s):
            receiver.signals_seen[track.satellite] |= _signal_bit(signal.signal)
            if broken or signal.cycles or signal.seen_s == _NEVER_S:
                receiver.signals_broken[track.satellite] |= _signal_bit(signal.signal)
            else:
                receiver.signals_broken[track.satellite] &= ~_signal_bit(signal.signal)
    receiver.dropped_s[track.satellite], receiver.track_of[track.satellite] = track.seen_s, 0
    receiver.used -= 1
    if t < receiver.used:
        tracks[t] = tracks[receiver.used]
        receiver.track_of[tracks[t].satellite] = t + 1


@kernel
def _slot(receiver: Receiver, tracks: Vector[Track], track: Track, row: Observation, p: Problem) -> int:
    """A signal's slot, made if it is new; −1 if there is no room."""
    k = 0
    while k < track.count and track.signals[k].signal != row.signal:
        k += 1
    if k == MAX_SIGNALS:
        return -1
    signal, frequency_hz, has_lock_times = track.signals[k], _frequency_hz(row), row.lock_ms >= 0
    if k == track.count:
        earlier = receiver.signals_broken if has_lock_times else receiver.signals_seen
        track.signals[k] = tracks[len(tracks) - 1].signals[0]
        signal.signal, p.row[k], track.count = row.signal, -1, k + 1
        signal.seen_s = _NEVER_S if earlier[row.satellite] & _signal_bit(row.signal) else math.nan
    elif signal.wavelength_m != C / frequency_hz and (signal.cycles or not has_lock_times):
        # A file's phases are in cycles, so in metres they step when the channel changes.
        signal.seen_s = _NEVER_S if signal.cycles else math.nan
        signal.age = signal.cycles = signal.code_age = track.age = 0
    if signal.wavelength_m != C / frequency_hz:
        signal.wavelength_m, signal.mu = C / frequency_hz, (REFERENCE_HZ / frequency_hz) ** 2
    signal.untuned = math.isnan(row.frequency_hz)
    return k


@kernel
def _clear(p: Problem) -> None:
    phase_states.clear(p)
    p.phases = p.codes = p.outliers = p.lost_lock = p.repairable = p.short_arc = p.detectors = 0
    p.reason, p.slip_sigma_cycles = problem.VALIDATED, 0.0
    p.lom = p.ratio = p.success_rate = math.nan
    for k in range(MAX_SIGNALS):
        p.row[k] = -1


@kernel
def _classify(
    receiver: Receiver, track: Track, row: Observation, p: Problem, k: int, max_gap_s: float
) -> None:
    """Say what is known of a phase before any test. One that is neither held nor floating starts an arc."""
    signal = track.signals[k]
    bit, gap_s = 1 << k, receiver.now_s - signal.seen_s  # NaN the first time
    p.phases |= bit
    if row.lost_lock:
        p.lost_lock |= bit
    if gap_s > max_gap_s:
        outage = gap_s < min(receiver.step_s + 1.5 * track.interval_s, MAX_OUTAGE_S) and not track.skipped
        vouched = row.lock_ms >= 0 or gap_s < 1.5 * track.interval_s or outage
        if not row.lost_lock and vouched and gap_s < math.inf:
            phase_states.leave_unchecked(p, bit)
        elif not row.lost_lock:
            phase_states.flag(p, bit, problem.GAP)
    elif signal.age > 0 and not (row.lost_lock and (signal.age < MIN_ARC_EPOCHS or signal.untuned)):
        unvouched = row.lock_ms < 0 and gap_s > max(
            UNVOUCHED_GAP_S, 1.5 * track.interval_s, receiver.step_s + 1e-3
        )
        if row.lost_lock or unvouched:
            phase_states.release(p, bit)
        else:
            phase_states.hold(p, bit)
        if not (row.half_cycle or signal.half_cycle or signal.untuned):
            p.repairable |= bit
        if signal.age < MIN_ARC_EPOCHS or (row.lost_lock and row.lock_ms >= max(signal.lock_ms, 1)):
            p.short_arc |= bit
    elif signal.age > 0:
        receiver.unseen += 1
    if p.lost_lock & p.floating:
        p.detectors |= problem.BY_LOCK


@kernel
def _is_repeated(last_s: float, step_s: float) -> bool:
    return abs(step_s - last_s) < 0.01 * step_s


@kernel
def _usual_step_s(usual_s: float, step_s: float, lasting: bool) -> float:
    """A shorter step becomes the usual one at once, and a longer one only if it is `lasting`."""
    return step_s if step_s < usual_s or usual_s == 0 or lasting else usual_s


@kernel
def _visit(receiver: Receiver, tracks: Vector[Track], satellite: int, work: Work) -> int:
    """Note that a satellite is seen. Returns its track, made if it is new; −1 if there is no room."""
    if receiver.track_of[satellite] == 0:
        if receiver.used == len(tracks) - 1:
            return -1
        tracks[receiver.used] = tracks[len(tracks) - 1]
        tracks[receiver.used].satellite, tracks[receiver.used].seen_s = satellite, receiver.now_s
        _clear(work.problems[receiver.used])
        receiver.used += 1
        receiver.track_of[satellite] = receiver.used
    t = receiver.track_of[satellite] - 1
    track = tracks[t]
    away_s = receiver.now_s - track.seen_s
    if away_s > 0:
        track.repeats = min(track.repeats + 1, HOLES_AS_INTERVAL) if _is_repeated(track.step_s, away_s) else 0
        lasting = track.repeats >= (HOLES_AS_INTERVAL if track.skipped else 1)
        track.interval_s = _usual_step_s(track.interval_s or receiver.interval_s, away_s, lasting)
        track.step_s, track.seen_s, track.missed_s = away_s, receiver.now_s, 0.0
    return t


@kernel
def gather(
    receiver: Receiver,
    tracks: Vector[Track],
    rows: Vector[Observation],
    step_s: float,
    tuning: Tuning,
    work: Work,
) -> None:
    """Advance the time and start each track's problem. A negative step drops every track."""
    receiver.now_s += abs(step_s)
    if step_s > 0:
        receiver.interval_s = _usual_step_s(
            receiver.interval_s, step_s, _is_repeated(receiver.step_s, step_s)
        )
    receiver.step_s = abs(step_s)
    work.reported = work.motion = work.code_jump_ms = work.phase_jump_ms = 0
    for t in range(receiver.used - 1, -1, -1):
        if step_s < 0 or tracks[t].missed_s > tuning.max_gap_s + tracks[t].interval_s:
            _drop(receiver, tracks, t, step_s < 0)
    for t in range(receiver.used):
        _clear(work.problems[t])
        tracks[t].missed_s += min(step_s, receiver.interval_s)  # an outage of the link does not count

    systems = 0
    for i in range(len(rows)):
        row = rows[i]
        row.outcome, row.code_outlier, row.slip_cycles, row.correction_cycles = epoch.UNCHECKED, False, 0, 0
        t = _visit(receiver, tracks, row.satellite, work) if _checkable(row) else -1
        if t < 0:
            continue
        track, p = tracks[t], work.problems[t]
        systems |= 1 << row.satellite // PER_SYSTEM
        k = _slot(receiver, tracks, track, row, p)
        if k < 0 or p.row[k] >= 0:
            continue
        signal, p.row[k] = track.signals[k], i
        p.mu[k], p.wavelength_m[k], p.cycles[k], p.cn0_dbhz[k] = (
            signal.mu,
            signal.wavelength_m,
            0,
            row.cn0_dbhz,
        )
        p.phase_m[k] = row.phase_m - signal.cycles * signal.wavelength_m
        p.code_m[k] = row.code_m - receiver.code_jumps_m if math.isfinite(row.code_m) else math.nan
        recent = receiver.now_s - track.orbit.fitted_s < orbit.REFIT_S + tuning.max_gap_s
        masked = recent and orbit.elevation_deg(track.orbit, receiver.now_s) < tuning.mask_deg
        if math.isfinite(row.phase_m) and not masked:
            _classify(receiver, track, row, p, k, tuning.max_gap_s)
    for t in range(receiver.used):
        track = tracks[t]
        work.problems[t].count = track.count
        sent = has(systems, track.satellite // PER_SYSTEM)
        track.skipped = track.seen_s < receiver.now_s and (track.skipped or sent)


@kernel
def _report(receiver: Receiver, track: Track, p: Problem, k: int, kind: int, work: Work) -> None:
    report, seen_s = work.reports[work.reported], track.signals[k].seen_s
    work.reported += 1
    report.kind, report.satellite, report.signal = kind, track.satellite, track.signals[k].signal
    report.fixed, report.cycles, report.reason, report.detectors = (
        has(p.fixed, k),
        p.cycles[k],
        p.reason,
        p.detectors,
    )
    report.lom, report.ratio, report.success_rate, report.size_m = (
        p.lom,
        p.ratio,
        p.success_rate,
        p.outlier_m[k],
    )
    report.gap_s = receiver.now_s - (receiver.dropped_s[track.satellite] if seen_s == _NEVER_S else seen_s)
    report.elevation_deg = orbit.elevation_deg(track.orbit, receiver.now_s)


@kernel
def _settle_phase(signal: Signal, row: Observation, p: Problem, k: int, risen: bool) -> None:
    if not has(p.phases, k):
        signal.age, signal.cycles = 0, 0 if row.lost_lock else signal.cycles
    elif has(p.held | p.fixed | p.unchecked, k):
        row.outcome = epoch.REPAIRED if row.lost_lock or p.cycles[k] else epoch.CONTINUOUS
        row.slip_cycles, row.lost_lock = p.cycles[k], False
        signal.age, signal.cycles = min(signal.age + 1, 2**30), signal.cycles + p.cycles[k]
    else:
        row.outcome = epoch.FLAGGED if has(p.flagged, k) and not risen else epoch.STARTED
        row.lost_lock |= has(p.flagged, k)
        signal.age = 1
    row.correction_cycles, signal.half_cycle, signal.lock_ms = signal.cycles, row.half_cycle, row.lock_ms
    if signal.cycles:
        row.phase_m -= signal.cycles * signal.wavelength_m


@kernel
def scatter(receiver: Receiver, track: Track, p: Problem, rows: Vector[Observation], work: Work) -> None:
    """Write a solved problem into its rows and the reports, and carry the arcs on."""
    elevation_deg = orbit.elevation_deg(track.orbit, receiver.now_s)
    azimuth_deg = orbit.azimuth_deg(track.orbit, receiver.now_s)
    eventful, risen = p.lost_lock & p.fixed, 0
    for k in range(p.count):
        if has(p.flagged, k) and track.signals[k].seen_s == _NEVER_S and rows[p.row[k]].lock_ms < 0:
            risen |= 1 << k  # in a file that does not mark that; it starts an arc, and is no event
        elif has(p.flagged, k) or (has(p.fixed, k) and p.cycles[k]):
            eventful = 1
    for k in range(p.count):
        if p.row[k] < 0:
            continue
        row, signal = rows[p.row[k]], track.signals[k]
        row.elevation_deg, row.azimuth_deg, row.code_outlier = elevation_deg, azimuth_deg, has(p.outliers, k)
        if row.code_outlier and signal.code_outliers <= 1:
            _report(receiver, track, p, k, problem.OUTLIER, work)
        if eventful and has(p.fixed | p.flagged & ~risen, k):
            _report(receiver, track, p, k, problem.SLIP, work)
        if math.isfinite(row.phase_m):
            _settle_phase(signal, row, p, k, has(risen, k))
            signal.seen_s = receiver.now_s


@kernel
def drop_corrections(track: Track, p: Problem) -> None:
    """Once all is decided: an arc that restarts does so with the receiver's own phase."""
    restarted = (p.lost_lock | p.flagged) & ~(p.held | p.fixed)
    for k in range(p.count if restarted else 0):
        if has(restarted, k):
            p.phase_m[k] += track.signals[k].cycles * p.wavelength_m[k]
            track.signals[k].cycles = 0


@kernel
def count_reports(work: Work) -> int:
    """Zero if the epoch has no event."""
    return work.reported + (work.code_jump_ms != 0 or work.phase_jump_ms != 0) + work.motion
