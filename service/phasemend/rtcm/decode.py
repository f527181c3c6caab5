"""Turn a complete batch into observation rows."""

import math

import numpy as np

from phasemend.gnss import epoch
from phasemend.gnss.epoch import Observation
from phasemend.gnss.interval import note_step, rounded_ns
from phasemend.gnss.signals import GLONASS, GLONASS_STEP_HZ, PER_BAND, PER_SYSTEM, SYSTEMS, carrier_hz
from phasemend.jit import Array, kernel
from phasemend.jit.prefetch import prefetch
from phasemend.jit.records import Vector
from phasemend.rtcm import legacy, lock_counters, msm
from phasemend.rtcm.arcs import NO_CHANNEL, arc_for, forget, observe
from phasemend.rtcm.assembly import LEGACY, MSM, PASSED_ON, Frame, FrameBatch, is_checkable, payload_bit
from phasemend.rtcm.ledger import MAX_ARCS, Ledger
from phasemend.rtcm.lock import lock_time
from phasemend.rtcm.message_intervals import count_message
from phasemend.rtcm.ranges import note_codes

# Why signals passed unchecked, one bit each.
CAME_LATE, WRONG_TAG, OUT_OF_ORDER, NOT_MSM4_TO_7, UNKNOWN_SIGNALS = (1 << bit for bit in range(5))
UNKNOWN_SHARE = 0.05  # many receivers send a signal or two under an id of their own, which is no fault

LEGACY_ONLY_MS = 60_000  # after so long without an MSM4-7, other observations give the interval
LEVEL_PATIENCE = 3  # epochs at another MSM level alone before that one is checked instead

_CARRIER_HZ = np.array([[carrier_hz(s, band, 0) for band in range(10)] for s in range(len(SYSTEMS))])
_CHANNEL_STEP_HZ = np.array([GLONASS_STEP_HZ.get(band, 0.0) for band in range(10)])


@kernel
def _choose_levels(batch: FrameBatch, ledger: Ledger) -> bool:
    """Keep to one MSM level per system, since two can run on different clocks. True if one must change."""
    changed = False
    for system in range(len(ledger.level)):
        highest, found = 0, False
        for i in range(batch.count):
            frame = batch.frames[i]
            if is_checkable(frame) and frame.system == system:
                highest = max(highest, frame.level)
                found |= frame.level == ledger.level[system]
        if ledger.level[system] == 0:
            ledger.level[system], ledger.level_misses[system] = highest, 0
        elif found:
            ledger.level_misses[system] = max(ledger.level_misses[system] - 1, 0)
            if batch.counts.epochs == ledger.batches == 1:  # the first epoch may have been joined half way
                ledger.level[system] = highest
        elif highest:  # a miss weighs two hits, so that the more frequent level wins in the end
            ledger.level_misses[system] += 2
            changed |= ledger.level_misses[system] >= 2 * LEVEL_PATIENCE
    return changed


@kernel
def _learn_channel(ledger: Ledger, satellite: int, channel: int) -> None:
    if satellite >= 0 and channel <= msm.LAST_CHANNEL:
        ledger.channel[satellite % PER_SYSTEM] = ledger.told_channel[satellite % PER_SYSTEM] = channel


@kernel
def _learn_channels(batch: FrameBatch, ledger: Ledger, frame: Frame) -> None:
    data, at, layout = batch.octets, payload_bit(frame), ledger.layout
    if frame.kind == LEGACY:
        for i in range(frame.cells):
            start = at + legacy.block(GLONASS, frame.level, i)[0]
            _learn_channel(ledger, legacy.satellite_at(data, start, GLONASS), legacy.channel_at(data, start))
    elif frame.kind == MSM and frame.level in (5, 7):
        msm.lay_out(data, at, frame.level, layout)
        for cell in range(layout.cells):
            i = layout.cell_satellite[cell]
            _learn_channel(ledger, layout.satellites[i], msm.glonass_channel(data, layout, i))


@kernel
def _frequency_hz(ledger: Ledger, satellite: int, signal: int) -> float:
    system, band = satellite // PER_SYSTEM, signal // PER_BAND
    frequency_hz: float = _CARRIER_HZ[system, band]
    if system == GLONASS:
        channel = ledger.channel[satellite % PER_SYSTEM]
        frequency_hz += math.nan if channel == NO_CHANNEL else channel * _CHANNEL_STEP_HZ[band]
    return frequency_hz


@kernel
def _read_frame(
    batch: FrameBatch, ledger: Ledger, frame: Frame, rows: Vector[Observation], count: int
) -> int:
    data, layout = batch.octets, ledger.layout
    msm.lay_out(data, payload_bit(frame), frame.level, layout)
    pace = ledger.paces[frame.system]
    lock_counters.advance(pace, batch.time_ms)
    current, voted, range_m, rate_m_s = -1, -1, math.nan, math.nan
    for cell in range(layout.cells):
        i, position = layout.cell_satellite[cell], layout.cell_signal[cell]
        satellite, signal = (
            frame.system * PER_SYSTEM + layout.satellites[i],
            msm.SIGNAL_OF[frame.system, position],
        )
        if signal < 0 or count == MAX_ARCS:
            batch.counts.unchecked_signals += 1
            continue
        arc = arc_for(ledger, satellite, position)
        if arc.batch == ledger.batches:  # a repeated message
            continue
        arc.batch = ledger.batches
        if i != current:
            current = i
            range_m, rate_m_s = msm.read_satellite(data, layout, i)
        row = rows[count]
        count += 1
        row.satellite, row.signal, row.frequency_hz = (
            satellite,
            signal,
            _frequency_hz(ledger, satellite, signal),
        )
        msm.read_cell(data, layout, cell, range_m, rate_m_s, row)
        row.lock_ms, step_ms = lock_time(msm.raw(data, layout, msm.LOCK, cell), layout.extended)
        row.outcome, row.slip_cycles, row.correction_cycles = epoch.UNCHECKED, 0, 0
        row.lost_lock = row.code_outlier = False
        row.elevation_deg = row.azimuth_deg = math.nan
        row.arc_id = epoch.NO_ARC
        if not math.isnan(row.phase_m):
            arc.fine_phase_m, arc.lock_step_ms = row.phase_m - range_m, step_ms
            pace.running |= row.lock_ms > 0
            if i != voted:
                voted = i
                lock_counters.vote(pace, arc, row.lock_ms, batch.time_ms)
    return count


@kernel
def _begin_epoch(batch: FrameBatch, ledger: Ledger) -> bool:
    """True if every arc restarts because another MSM level must be checked."""
    level_changed = not ledger.forget and _choose_levels(batch, ledger)
    if ledger.forget or level_changed:
        forget(ledger)
        _choose_levels(batch, ledger)
    if ledger.fresh:
        ledger.fresh, ledger.fresh_ms = False, batch.time_ms
    ledger.batches += 1
    return level_changed


@kernel
def _count_unchecked(batch: FrameBatch, frame: Frame) -> int:
    """Count a frame that gives no rows, unless it copies one that does. Returns the cause."""
    latest = batch.time_ms == batch.tags.last_ms
    if frame.kind != PASSED_ON and latest and frame.timely and batch.tags.systems >> frame.system & 1:
        return 0
    signals = frame.cells * (2 if legacy.classify(frame.number)[1] > 2 else 1)
    batch.counts.signals += signals
    batch.counts.unchecked_signals += signals
    if frame.kind == PASSED_ON:  # which has a notice of its own
        return 0
    if frame.kind == LEGACY or frame.level < 4:
        return NOT_MSM4_TO_7
    return WRONG_TAG if not frame.timely else CAME_LATE if latest else OUT_OF_ORDER


@kernel
def decode(
    state: Vector[FrameBatch], ledgers: Vector[Ledger], rows: Vector[Observation], believed: bool
) -> tuple[int, bool, int, int]:
    """Fill `rows`, which has room for all the batch's cells, if its epoch is believed.

    Returns the rows filled, whether the MSM level changed, why signals passed unchecked, and the interval.
    """
    batch, ledger = state[0], ledgers[0]
    prefetch(ledger.arcs, ledger.used + 1)
    batch.delivered, systems = True, 0
    for i in range(batch.count):
        frame = batch.frames[i]
        count_message(batch.census, frame.number, batch.time_ms)
        if frame.system == GLONASS:
            _learn_channels(batch, ledger, frame)
        if is_checkable(frame):
            systems |= 1 << frame.system
    observed = (batch.present[MSM] | batch.present[LEGACY]) != 0
    batch.counts.epochs += believed or (observed and batch.time_ms != batch.tags.last_ms)
    if believed or (observed and not systems and batch.time_ms > batch.tags.last_ms + LEGACY_ONLY_MS):
        note_step(batch.interval, batch.time_ms - batch.stepped_ms)
        batch.stepped_ms = batch.time_ms
    if believed:
        batch.tags.last_ms, batch.tags.systems = batch.time_ms, systems
    level_changed = believed and _begin_epoch(batch, ledger)
    count = unknown = causes = 0
    for i in range(batch.count):
        frame = batch.frames[i]
        if believed and is_checkable(frame) and frame.level == ledger.level[frame.system]:
            batch.counts.signals += frame.cells
            before = batch.counts.unchecked_signals
            count = _read_frame(batch, ledger, frame, rows, count)
            unknown += batch.counts.unchecked_signals - before
        elif frame.cells:
            causes |= _count_unchecked(batch, frame)
    causes |= UNKNOWN_SIGNALS * (unknown > UNKNOWN_SHARE * count)
    lock_counters.count_votes(ledger)
    for i in range(count):
        if not math.isnan(rows[i].phase_m):
            observe(ledger, rows[i], batch.time_ms)
    if believed:
        note_codes(batch.recent_codes, rows[:count])
    return count, level_changed, causes, rounded_ns(batch.interval)


@kernel
def read_codes(state: Vector[FrameBatch], ledgers: Vector[Ledger], codes_m: Array) -> None:
    """Put one code of each satellite in the batch into `codes_m`, and change nothing else."""
    batch, layout = state[0], ledgers[0].layout
    for i in range(batch.count):
        frame = batch.frames[i]
        if is_checkable(frame):
            msm.lay_out(batch.octets, payload_bit(frame), frame.level, layout)
            for cell in range(layout.cells):
                k = layout.cell_satellite[cell]
                code_m = msm.read_code(
                    batch.octets, layout, cell, msm.read_satellite(batch.octets, layout, k)[0]
                )
                if not math.isnan(code_m):
                    codes_m[frame.system * PER_SYSTEM + layout.satellites[k]] = code_m
