"""Turn a complete batch into observation rows."""

import math

import numpy as np

from phasemend.gnss import epoch
from phasemend.gnss.jit import Array, Record, kernel
from phasemend.gnss.jit.prefetch import prefetch
from phasemend.gnss.signals import GLONASS, GLONASS_STEP_HZ, PER_BAND, PER_SYSTEM, SYSTEMS, carrier_hz
from phasemend.rtcm import counters, legacy, msm, timeline
from phasemend.rtcm.arcs import MAX_ARCS, NO_CHANNEL, arc_for, forget, observe
from phasemend.rtcm.assembly import LEGACY, MSM, payload_bit
from phasemend.rtcm.bits import unsigned
from phasemend.rtcm.census import count_message
from phasemend.rtcm.lock import lock_time

# Why every arc restarted.
UNCHANGED, STATION_ID, TIME, MSM_LEVEL, REQUESTED = range(5)

LEVEL_PATIENCE = 3  # epochs at another MSM level alone before that one is checked instead

_CARRIER_HZ = np.array([[carrier_hz(s, band, 0) for band in range(10)] for s in range(len(SYSTEMS))])
_CHANNEL_STEP_HZ = np.array([GLONASS_STEP_HZ.get(band, 0.0) for band in range(10)])


@kernel
def _checkable(frame: Record) -> bool:
    checkable: bool = frame.kind == MSM and frame.level >= 4 and frame.timely and frame.cells > 0
    return checkable


@kernel
def _is_only_or_checked(batch: Record, ledger: Record, frame: Record) -> bool:
    """False for a copy at a second level beside the one that is checked."""
    level = ledger.level[frame.system]
    for i in range(batch.count):
        other = batch.frames[i]
        if _checkable(other) and other.system == frame.system and other.level == level != frame.level:
            return False
    return True


@kernel
def _station_changed(batch: Record, ledger: Record) -> bool:
    """Ids are kept per system, because a merged stream can have several."""
    changed = False
    for i in range(batch.count):
        frame = batch.frames[i]
        if _checkable(frame):
            station_id = unsigned(batch.octets, payload_bit(frame) + msm.STATION_AT, 12)
            known = ledger.station_id[frame.system]
            changed |= known >= 0 and known != station_id and _is_only_or_checked(batch, ledger, frame)
    return changed


@kernel
def _choose_levels(batch: Record, ledger: Record) -> bool:
    """Keep to one MSM level per system, since two can run on different clocks. True if one must change."""
    changed = False
    for system in range(len(ledger.level)):
        highest, found = 0, False
        for i in range(batch.count):
            frame = batch.frames[i]
            if _checkable(frame) and frame.system == system:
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
def _learn_channel(ledger: Record, satellite: int, channel: int) -> None:
    if satellite >= 0 and channel <= msm.LAST_CHANNEL:
        ledger.channel[satellite % PER_SYSTEM] = ledger.told_channel[satellite % PER_SYSTEM] = channel


@kernel
def _learn_channels(batch: Record, ledger: Record, frame: Record) -> None:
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
def _frequency_hz(ledger: Record, satellite: int, signal: int) -> float:
    system, band = satellite // PER_SYSTEM, signal // PER_BAND
    frequency_hz: float = _CARRIER_HZ[system, band]
    if system == GLONASS:
        channel = ledger.channel[satellite % PER_SYSTEM]
        frequency_hz += math.nan if channel == NO_CHANNEL else channel * _CHANNEL_STEP_HZ[band]
    return frequency_hz


@kernel
def _read_frame(batch: Record, ledger: Record, frame: Record, rows: Array, count: int) -> int:
    data, layout = batch.octets, ledger.layout
    msm.lay_out(data, payload_bit(frame), frame.level, layout)
    ledger.station_id[frame.system] = unsigned(data, payload_bit(frame) + msm.STATION_AT, 12)
    pace = ledger.paces[frame.system]
    counters.advance(pace, batch.time_ms)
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
        if not math.isnan(row.phase_m):
            arc.fine_phase_m, arc.lock_step_ms = row.phase_m - range_m, step_ms
            pace.running |= row.lock_ms > 0
            if i != voted:
                voted = i
                counters.vote(pace, arc, row.lock_ms, batch.time_ms)
    return count


@kernel
def _begin_epoch(batch: Record, ledger: Record, new_series: bool) -> int:
    change = UNCHANGED
    if new_series:
        change = TIME
    elif _station_changed(batch, ledger):
        change = STATION_ID
    elif ledger.forget:
        change = REQUESTED
    elif _choose_levels(batch, ledger):
        change = MSM_LEVEL
    if change != UNCHANGED:
        forget(ledger)
        _choose_levels(batch, ledger)
    if ledger.fresh:
        ledger.fresh, ledger.fresh_ms = False, batch.time_ms
    ledger.batches += 1
    return change


@kernel
def decode(state: Array, ledgers: Array, rows: Array) -> tuple[int, int, int]:
    """Fill `rows`, which has room for all the batch's cells. Returns (rows, time in ms, change)."""
    batch, ledger = state[0], ledgers[0]
    prefetch(ledger.arcs, ledger.used + 1)
    batch.delivered, systems = True, 0
    for i in range(batch.count):
        frame = batch.frames[i]
        count_message(batch.census, frame.number, batch.time_ms)
        if frame.system == GLONASS:
            _learn_channels(batch, ledger, frame)
        if _checkable(frame):
            systems |= 1 << frame.system
    late = batch.time_ms == batch.line.last_ms
    verdict = timeline.judge(batch.line, batch.time_ms, systems) if systems else timeline.OUT_OF_LINE
    in_line = verdict != timeline.OUT_OF_LINE
    change = _begin_epoch(batch, ledger, verdict == timeline.NEW_SERIES) if in_line else UNCHANGED
    count = 0
    for i in range(batch.count):
        frame = batch.frames[i]
        if in_line and _checkable(frame) and frame.level == ledger.level[frame.system]:
            batch.counts.signals += frame.cells
            count = _read_frame(batch, ledger, frame, rows, count)
        elif frame.cells:
            copy = (in_line or late) and frame.timely and batch.line.systems >> frame.system & 1
            if not copy:
                signals = frame.cells * (2 if frame.kind == LEGACY and frame.level > 2 else 1)
                batch.counts.signals += signals
                batch.counts.unchecked_signals += signals
    counters.count_votes(ledger)
    for i in range(count):
        if not math.isnan(rows[i].phase_m):
            observe(ledger, rows[i], batch.time_ms)
    batch.counts.epochs += not late and (batch.present[MSM] | batch.present[LEGACY]) != 0
    return count, batch.time_ms, change
