"""The ledger of arcs: per signal, what the receiver last said and what users have been told."""

import numpy as np

from phasemend.gnss import epoch
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.signals import PER_SYSTEM, SATELLITES, SYSTEMS, C
from phasemend.rtcm import lock, msm
from phasemend.rtcm.timeline import NEVER

MAX_ARCS = 448  # more signals in one epoch pass unchecked; otherwise the one unseen for longest makes room
NO_CHANNEL = 127

# Why the ledger restarted an arc that the engine would have kept.
OVERRULED = ("", "field_overflow", "sent_unchecked")
_FIELD_OVERFLOW, _SENT_UNCHECKED = 1, 2

ARC = np.dtype(
    [
        ("seen_ms", "i8"),  # the last checked epoch with a phase
        ("start_ms", "i8"),  # users' lock time counts from here
        ("changed_ms", "i8"),  # the last repair or restart of ours
        ("cycles", "i8"),  # the correction
        ("wavelength_m", "f8"),
        ("fine_phase_m", "f4"),  # as received at `seen_ms`
        ("lead_m", "f4"),  # phase − code, likewise
        ("legacy_offset_m", "f4"),  # the legacy copy's phase − code, less `lead_m`
        ("lock_ms", "i4"),
        ("lock_step_ms", "i4"),
        ("batch", "i4"),  # the last one that gave it a row
        ("satellite", "i2"),
        ("position", "u1"),  # in the signal mask
        ("overruled", "u1"),
        ("own_lock", "?"),  # the lock time sent is ours, not the receiver's
        ("lost", "?"),  # at `seen_ms` the receiver's lock time showed a break ...
        ("fell", "?"),  # ... and did so by falling, which every reader notices
        ("lowered", "?"),  # the lock time sent before that was ours
        ("exposed", "?"),  # a later phase left unchecked, so users may already have seen a slip
        ("legacy_apart", "?"),  # the legacy copy relocked with another integer
    ],
    align=True,
)

LEDGER = np.dtype(
    [
        ("fresh_ms", "i8"),  # no lock time sent reaches back before this
        ("batches", "i4"),
        ("used", "i4"),
        ("fresh", "?"),  # the next checked epoch sets `fresh_ms`
        ("forget", "?"),  # the next checked epoch drops every arc first
        ("level", "u1", len(SYSTEMS)),  # the MSM level that is checked
        ("level_misses", "u1", len(SYSTEMS)),
        ("station_id", "i2", len(SYSTEMS)),
        ("channel", "i1", PER_SYSTEM),  # GLONASS
        ("index", "i2", (SATELLITES, msm.SIGNAL_IDS)),  # into `arcs`, whose first is never used
        ("arcs", ARC, MAX_ARCS + 1),
        ("layout", msm.LAYOUT),  # scratch
    ],
    align=True,
)


def new_ledger(fresh_locks: bool) -> Array:
    """A one-element array, which is how a record is handed to a kernel."""
    ledger = np.zeros(1, LEDGER)
    ledger["fresh"], ledger["fresh_ms"], ledger["channel"], ledger["station_id"] = (
        fresh_locks,
        NEVER,
        NO_CHANNEL,
        -1,
    )
    return ledger


@kernel
def forget(ledger: Record) -> None:
    """Drop every arc and correction. All lock times restart at the next checked epoch."""
    for i in range(1, ledger.used + 1):
        ledger.index[ledger.arcs[i].satellite, ledger.arcs[i].position] = 0
    for system in range(len(ledger.level)):
        ledger.level[system], ledger.station_id[system] = 0, -1
    ledger.used, ledger.batches, ledger.fresh, ledger.forget = 0, 0, True, False


@kernel
def arc_for(ledger: Record, satellite: int, position: int) -> Record:
    """A signal's arc, made if it is new."""
    i = ledger.index[satellite, position]
    if i:
        return ledger.arcs[i]
    if ledger.used < MAX_ARCS:
        ledger.used += 1
        i = ledger.used
    else:
        i = 1
        for k in range(2, MAX_ARCS + 1):
            if ledger.arcs[k].batch < ledger.arcs[i].batch:
                i = k
        old = ledger.arcs[i]
        ledger.index[old.satellite, old.position] = 0
        if old.own_lock:  # should it return still locked, its lost correction must show as a restart
            ledger.fresh_ms = max(ledger.fresh_ms, old.seen_ms)
    ledger.index[satellite, position] = i
    ledger.arcs[i] = ledger.arcs[0]
    arc = ledger.arcs[i]
    arc.satellite, arc.position, arc.seen_ms, arc.changed_ms = satellite, position, NEVER, NEVER
    arc.legacy_offset_m = np.nan
    return arc


@kernel
def _restart(arc: Record, own_lock: bool) -> None:
    arc.start_ms = arc.changed_ms = arc.seen_ms
    arc.cycles, arc.own_lock, arc.legacy_apart = 0, own_lock, False


@kernel
def observe(ledger: Record, arc: Record, row: Record, step_ms: int, time_ms: int, interval_ms: int) -> None:
    """Note a received phase, and set `row.lost_lock` from the receiver's lock times."""
    elapsed_ms, first = time_ms - arc.seen_ms, arc.seen_ms == NEVER
    verdict = lock.continuity(arc.lock_ms, arc.lock_step_ms, row.lock_ms, step_ms, elapsed_ms)
    if verdict == lock.POSSIBLY_LOST and arc.lost and elapsed_ms <= interval_ms:
        verdict = lock.CONTINUOUS  # the second epoch of any arc reads so, because lock times round down
    if row.lock_ms == arc.lock_ms > 0 and elapsed_ms <= max(interval_ms, row.lock_ms - 1):
        verdict = lock.CONTINUOUS  # a counter that sticks below its maximum; the engine still tests the phase
    arc.lost = row.lock_ms <= interval_ms if first else verdict != lock.CONTINUOUS
    arc.lowered = arc.changed_ms == arc.seen_ms and not first
    arc.fell = first or row.lock_ms < arc.lock_ms or row.lock_ms == 0
    arc.seen_ms, arc.lock_ms, arc.lock_step_ms = time_ms, row.lock_ms, step_ms
    arc.lead_m = row.phase_m - row.code_m
    row.lost_lock = arc.lost and not first
    if first:
        arc.start_ms = time_ms - row.lock_ms
        if arc.start_ms - step_ms <= ledger.fresh_ms and row.lock_ms > 0:
            _restart(arc, True)
            row.lost_lock = True


@kernel
def settle(arc: Record, row: Record) -> int:
    """Carry the engine's outcome into the arc, and make `row` say what will be sent.

    Returns an index into `OVERRULED`.
    """
    wavelength_m, overruled = C / row.frequency_hz, 0
    announced = arc.lost and arc.start_ms != arc.seen_ms
    if row.correction_cycles:
        row.phase_m += row.correction_cycles * wavelength_m
    if row.outcome == epoch.REPAIRED and arc.exposed:
        overruled = _SENT_UNCHECKED
    elif not row.lost_lock:
        corrected_m = arc.fine_phase_m - (arc.cycles + row.slip_cycles) * wavelength_m
        if (arc.cycles or row.slip_cycles) and abs(corrected_m) > msm.PHASE_SPAN_M - 0.01:
            overruled = _FIELD_OVERFLOW
    if overruled:
        row.outcome, row.slip_cycles, row.lost_lock = epoch.FLAGGED, 0, True

    if row.outcome == epoch.REPAIRED:
        arc.cycles += row.slip_cycles
        arc.own_lock, arc.changed_ms = True, arc.seen_ms
    elif announced:
        if arc.own_lock or arc.lowered or (row.outcome == epoch.FLAGGED and not arc.fell):
            _restart(arc, False)
        else:
            arc.start_ms, arc.legacy_apart = arc.seen_ms - arc.lock_ms, False
    elif row.lost_lock or (arc.cycles != 0 and wavelength_m != arc.wavelength_m):
        _restart(arc, True)
    elif not arc.own_lock:
        arc.start_ms = min(arc.start_ms, arc.seen_ms - arc.lock_ms)

    arc.wavelength_m, arc.exposed, arc.overruled = wavelength_m, False, overruled
    row.correction_cycles = arc.cycles
    row.lost_lock = row.outcome != epoch.REPAIRED and (announced or arc.changed_ms == arc.seen_ms)
    if arc.cycles:
        row.phase_m -= arc.cycles * wavelength_m
    if arc.own_lock or arc.changed_ms == arc.seen_ms:
        row.lock_ms = min(arc.seen_ms - arc.start_ms, 2**31 - 1)
    return overruled
