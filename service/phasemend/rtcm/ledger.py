"""What a stream remembers of its arcs. `arcs.py` and `lock_counters.py` keep it up."""

from typing import Annotated

from phasemend.gnss.interval import Interval
from phasemend.gnss.signals import PER_SYSTEM, SATELLITES, SYSTEMS
from phasemend.jit.records import Float32, Int8, Int16, Int32, Matrix, Struct, UInt8, Vector, dtype_of
from phasemend.rtcm import msm

MAX_ARCS = 448  # more signals in one epoch pass unchecked; otherwise the one unseen for longest makes room


class CounterPace(Struct):
    """How one system's lock times have been running. Systems may differ in rate and in encoder."""

    last_ms: int
    steps: Interval
    interval_ms: int  # the usual step, up to `MAX_INTERVAL_MS`
    slow: Int32  # counts down from `SLOW_MEMORY`
    zeros: Int32  # epochs running with no lock time above zero
    voters: Int32  # in this epoch, one per satellite
    slow_votes: Int32
    running: bool  # this epoch has a lock time above zero


class Arc(Struct):
    """One signal of one satellite."""

    seen_ms: int  # the last checked epoch with a phase
    before_ms: int  # the one before that
    start_ms: int  # users' lock time counts from here
    changed_ms: int  # the last repair or restart of ours
    began_ms: int  # the first phase with the present ambiguity
    flagged_ms: int  # the last restart that was our own flag, or dropped a correction
    cycles: int  # the correction
    wavelength_m: float
    fine_phase_m: Float32  # as received at `seen_ms`
    lead_m: Float32  # phase − code, likewise
    legacy_offset_m: Float32  # the legacy copy's phase − code, less `lead_m`
    lock_ms: Int32
    lock_step_ms: Int32
    stalled_ms: Int32  # for so long the receiver's lock time has not changed
    batch: Int32  # the last one that gave it a row
    satellite: Int16
    position: UInt8  # in the signal mask
    overruled: UInt8
    owed: UInt8  # why its next phase must restart, as `overruled`
    withheld: bool  # the phase of `seen_ms` is not sent
    masked: bool  # its restart went out with the half-cycle bit, which hides it from RTKLIB 2.4.3
    own_lock: bool  # the lock time sent is ours, not the receiver's
    lost: bool  # at `seen_ms` the receiver's lock time showed a break ...
    unnoticed: bool  # ... though it did not fall: only its shortness after a gap shows it
    exposed: bool  # a later phase left unchecked, so users may already have seen a slip
    legacy_apart: bool  # the legacy copy relocked with another integer


ARC = dtype_of(Arc)


class Ledger(Struct):
    """All of one stream's arcs."""

    fresh_ms: int  # no lock time sent reaches back before this
    hold_ms: int  # for so long after its last phase an arc may yet be mended
    whole_satellites: bool  # any flag restarts all of its satellite's signals
    notices: UInt8  # see `lock_counters`
    batches: Int32
    used: Int32
    fresh: bool  # the next checked epoch sets `fresh_ms`
    forget: bool  # the next checked epoch drops every arc first
    level: Annotated[Vector[UInt8], len(SYSTEMS)]  # the MSM level that is checked
    level_misses: Annotated[Vector[UInt8], len(SYSTEMS)]
    channel: Annotated[Vector[Int8], PER_SYSTEM]  # GLONASS, from any source
    told_channel: Annotated[Vector[Int8], PER_SYSTEM]  # from this stream
    paces: Annotated[Vector[CounterPace], len(SYSTEMS)]
    restarted_ms: Annotated[Vector[int], SATELLITES]  # when all of a satellite's phases last restarted
    index: Annotated[Matrix[Int16], SATELLITES, msm.SIGNAL_IDS]  # into `arcs`, whose first is never used
    arcs: Annotated[Vector[Arc], MAX_ARCS + 1]
    layout: msm.MsmLayout  # scratch
    marks: Annotated[Vector[UInt8], SATELLITES]  # scratch


LEDGER = dtype_of(Ledger)
