"""The ledger of arcs: per signal, what the receiver last said and what users have been told."""

from typing import Any

import numpy as np

from phasemend.gnss import epoch
from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import PER_SYSTEM, SATELLITES, SIGNALS, C
from phasemend.jit import Array, kernel
from phasemend.rtcm import lock_counters, msm
from phasemend.rtcm.ledger import LEDGER, MAX_ARCS, Arc, Ledger
from phasemend.rtcm.time_tags import NEVER

NO_CHANNEL = 127
FLICKER_EPOCHS = 3  # the end of a shorter arc is not worth an event

# Why the ledger restarted an arc that the engine would have kept.
OVERRULED = ("", "field_overflow", "sent_unchecked", "gap", "whole_satellite", "time_went_back")
_FIELD_OVERFLOW, _SENT_UNCHECKED, GAP, WHOLE_SATELLITE, TIME_WENT_BACK = range(1, 6)


def new_ledger(fresh_locks: bool, hold_ms: int, whole_satellites: bool) -> Array:
    """A one-element array, which is how a record is handed to a kernel."""
    ledger = np.zeros(1, LEDGER)
    ledger["fresh"], ledger["hold_ms"], ledger["whole_satellites"] = fresh_locks, hold_ms, whole_satellites
    ledger["fresh_ms"] = ledger["restarted_ms"] = NEVER
    ledger["channel"] = ledger["told_channel"] = NO_CHANNEL
    return ledger


def forget_at_once(ledger: Array) -> None:
    """As `forget`, but without waiting for the next checked epoch."""
    blank = new_ledger(True, int(ledger["hold_ms"][0]), bool(ledger["whole_satellites"][0]))
    blank["channel"], blank["told_channel"] = ledger["channel"], ledger["told_channel"]
    ledger[:] = blank


def arcs_in_use(ledger: Array) -> Array:
    """A view of them."""
    arcs: Array = ledger["arcs"][0, 1 : ledger["used"][0] + 1]
    return arcs


def restart_again(ledger: Array, since_ms: int) -> None:
    """Flag the next phase of each arc that we have restarted since then, for readers who missed that."""
    arcs = arcs_in_use(ledger)
    missed = (arcs["flagged_ms"] >= since_ms) | (ledger["fresh_ms"][0] >= since_ms)
    arcs["owed"][missed & (arcs["seen_ms"] != NEVER)] = TIME_WENT_BACK


@kernel
def forget(ledger: Ledger) -> None:
    """Drop every arc and correction. All lock times restart at the next checked epoch."""
    for i in range(1, ledger.used + 1):
        ledger.index[ledger.arcs[i].satellite, ledger.arcs[i].position] = 0
    for system in range(len(ledger.level)):
        ledger.level[system] = 0
        ledger.paces[system].last_ms = ledger.paces[system].slow = 0
    for satellite in range(SATELLITES):
        ledger.restarted_ms[satellite] = NEVER
    ledger.used, ledger.batches, ledger.fresh, ledger.forget = 0, 0, True, False


@kernel
def arc_for(ledger: Ledger, satellite: int, position: int) -> Arc:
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
    arc.flagged_ms, arc.legacy_offset_m = NEVER, np.nan
    return arc


@kernel
def arc_of(ledger: Ledger, row: Observation) -> Arc:
    """The arc of a row of the latest epoch."""
    position = msm.MASK_POSITION_OF[row.satellite // PER_SYSTEM, row.signal]
    return ledger.arcs[ledger.index[row.satellite, position]]


def compose_arc_id(satellite: Any, signal: Any, began_ms: Any) -> Any:
    """Of one arc, or of many in 64-bit arrays."""
    return ((satellite * SIGNALS + signal) << epoch.ARC_TIME_BITS) + began_ms % (1 << epoch.ARC_TIME_BITS)


_compose_arc_id = kernel(compose_arc_id)


@kernel
def arc_id(arc: Arc, row: Observation) -> int:
    """A number that no other signal has, and that changes whenever users get a new ambiguity."""
    return int(_compose_arc_id(int(row.satellite), int(row.signal), arc.began_ms))


@kernel
def restart(arc: Arc, own_lock: bool) -> None:
    """Drop the correction, and send a lock time of zero at `seen_ms`."""
    arc.start_ms = arc.changed_ms = arc.began_ms = arc.seen_ms
    if own_lock or arc.cycles:
        arc.flagged_ms = arc.seen_ms
    arc.cycles, arc.own_lock, arc.legacy_apart = 0, own_lock, False


@kernel
def observe(ledger: Ledger, row: Observation, time_ms: int) -> None:
    """Note a received phase, and set `row.lost_lock` from the receiver's lock times."""
    arc, pace = arc_of(ledger, row), ledger.paces[row.satellite // PER_SYSTEM]
    elapsed_ms, first = time_ms - arc.seen_ms, arc.seen_ms == NEVER
    verdict = lock_counters.verdict(pace, arc, row.lock_ms, elapsed_ms)
    arc.lost = row.lock_ms <= pace.interval_ms if first else verdict == lock_counters.LOST
    row.lost_lock = arc.lost and not first
    grown = row.lock_ms >= arc.lock_ms > FLICKER_EPOCHS * pace.interval_ms
    arc.unnoticed = row.lost_lock and grown and elapsed_ms > 2 * pace.interval_ms
    stalled = row.lock_ms == arc.lock_ms and not first
    arc.stalled_ms = min(arc.stalled_ms + elapsed_ms, 2**30) if stalled else 0
    arc.before_ms, arc.seen_ms, arc.lock_ms = arc.seen_ms, time_ms, row.lock_ms
    arc.lead_m, arc.withheld = row.phase_m - row.code_m, False
    if first:
        arc.start_ms, arc.began_ms = time_ms - row.lock_ms, time_ms
        # After a fresh start, users may hold any signal with a correction that we no longer know.
        row.lost_lock = ledger.fresh_ms != NEVER
        if arc.start_ms - arc.lock_step_ms <= ledger.fresh_ms and row.lock_ms > 0:
            restart(arc, True)
        elif row.lost_lock:  # the lock is younger than the fresh start, so it is sent as any relock is
            arc.lost, arc.start_ms = True, min(arc.start_ms, time_ms - 1)
    elif pace.slow:
        arc.own_lock = True
        if verdict == lock_counters.UNPROVEN:
            row.lock_ms = -1  # as in a format that has none, so that the engine asks for proof


@kernel
def _objection(arc: Arc, row: Observation, wavelength_m: float) -> int:
    """Why the engine's outcome cannot be sent as it is: an index into `OVERRULED`."""
    if row.lost_lock or row.outcome == epoch.FLAGGED:
        return GAP if arc.unnoticed and row.outcome != epoch.FLAGGED else 0  # so that it has an event
    if arc.owed:
        return int(arc.owed)
    if row.outcome == epoch.REPAIRED and (arc.exposed or arc.masked):
        return _SENT_UNCHECKED
    corrected_m = arc.fine_phase_m - (arc.cycles + row.slip_cycles) * wavelength_m
    if (arc.cycles or row.slip_cycles) and abs(corrected_m) > msm.PHASE_SPAN_M - 0.01:
        return _FIELD_OVERFLOW
    return 0


@kernel
def settle(arc: Arc, row: Observation) -> int:
    """Carry the engine's outcome into the arc, and make `row` say what will be sent.

    Every break goes out as a lock time of zero, which alone is a flag to both RTKLIB and Ginan.
    Returns an index into `OVERRULED`.
    """
    wavelength_m = C / row.frequency_hz
    announced = arc.lost and arc.start_ms != arc.seen_ms
    if row.correction_cycles:
        row.phase_m += row.correction_cycles * wavelength_m
    if row.outcome == epoch.REPAIRED:
        row.lost_lock = False
    overruled = _objection(arc, row, wavelength_m)
    if overruled:
        row.outcome, row.slip_cycles = epoch.FLAGGED, 0

    if row.outcome == epoch.REPAIRED:
        arc.cycles += row.slip_cycles
        arc.own_lock, arc.changed_ms = True, arc.seen_ms
    elif announced:  # the receiver's own lock time is true again from the next epoch
        restart(arc, False)
    elif row.lost_lock or row.outcome == epoch.FLAGGED or (arc.cycles and wavelength_m != arc.wavelength_m):
        restart(arc, True)
    elif arc.masked and not row.half_cycle:
        restart(arc, arc.own_lock)
    elif not arc.own_lock:
        arc.start_ms = min(arc.start_ms, arc.seen_ms - arc.lock_ms)

    arc.wavelength_m, arc.exposed, arc.overruled, arc.owed = wavelength_m, False, overruled, 0
    row.correction_cycles = arc.cycles
    row.lost_lock = row.outcome != epoch.REPAIRED and (announced or arc.changed_ms == arc.seen_ms)
    if arc.cycles:
        row.phase_m -= arc.cycles * wavelength_m
    if arc.own_lock or arc.changed_ms == arc.seen_ms:
        row.lock_ms = min(arc.seen_ms - arc.start_ms, 2**31 - 1)
    arc.masked = row.lost_lock and row.half_cycle
    return overruled


@kernel
def keep_open(ledger: Ledger, arc: Arc, time_ms: int, fallen: bool) -> bool:
    """For a cell without a phase: whether its lock time is to run on, in place of the receiver's.

    RTKLIB would carry a fall here to the next phase, and so undo a repair of it. A fall is let through once
    no repair can follow, or when all the satellite's phases restart, which it would otherwise hide from BNC.
    """
    if not fallen or arc.seen_ms == NEVER:
        return False
    if not arc.owed and ledger.restarted_ms[arc.satellite] == time_ms:
        arc.owed = WHOLE_SATELLITE
    elif not arc.owed and time_ms - arc.seen_ms > ledger.hold_ms:
        arc.owed = GAP
    arc.own_lock |= not arc.owed
    return not arc.owed
