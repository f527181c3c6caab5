"""Write the ledger's corrections and lock times into every copy of an observation."""

import math

import numpy as np

from phasemend.gnss import epoch
from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import GLONASS, PER_SYSTEM
from phasemend.jit import kernel
from phasemend.jit.records import Vector
from phasemend.rtcm import legacy, msm
from phasemend.rtcm.arcs import arc_id, arc_of, keep_open, settle
from phasemend.rtcm.assembly import LEGACY, MSM, PASSED_ON, Frame, FrameBatch, payload_bit
from phasemend.rtcm.bits import signed, unsigned, write
from phasemend.rtcm.framing import seal
from phasemend.rtcm.ledger import Arc, Ledger
from phasemend.rtcm.lock import MAX_LOCK_MS, legacy_lock_indicator, lock_indicator, lock_time
from phasemend.rtcm.time_tags import NEVER
from phasemend.rtcm.whole_satellites import restart_satellites

# The MSM signal ids that a legacy phase may be a copy of, likeliest first, by its code indicator:
# two rows for L1 (C/A, P) and four for L2 (civil, then three kinds of P). GLONASS has only 2, 3, 8 and 9.
_LEGACY_IDS = np.array(
    [(2, 0, 0, 0), (3, 4, 0, 0), (8, 17, 16, 15), (9, 10, 0, 0), (10, 9, 0, 0), (10, 9, 0, 0)], np.int8
)
_BAND_IDS = np.array([(2, 7), (8, 17)], np.int8)  # the first and last id on L1 and on L2


@kernel
def _altered(arc: Arc, time_ms: int) -> bool:
    return arc.own_lock or time_ms <= arc.changed_ms


@kernel
def _latest_lock_ms(batch: FrameBatch, arc: Arc) -> int:
    return batch.tags.last_ms - arc.start_ms if arc.own_lock else min(arc.lock_ms, arc.seen_ms - arc.start_ms)


@kernel
def _cap(batch: FrameBatch, layout: msm.MsmLayout, cell: int, lock_ms: int) -> bool:
    """Let a cell claim no more than `lock_ms`."""
    if lock_ms >= MAX_LOCK_MS:
        return False
    indicator = min(lock_indicator(lock_ms, layout.extended), msm.raw(batch.octets, layout, msm.LOCK, cell))
    return write(batch.octets, msm.field_at(layout, msm.LOCK, cell), layout.width[msm.LOCK], indicator)


@kernel
def _shorter(indicator: int, extended: bool, lock_ms: int) -> bool:
    """Whether an indicator, of either resolution, shows a fall from `lock_ms`."""
    time_ms, step_ms = lock_time(indicator, extended)
    return time_ms == 0 or (time_ms + step_ms <= lock_ms and indicator < lock_indicator(lock_ms, extended))


@kernel
def _later_lock(ledger: Ledger, arc: Arc, received: int, has_phase: bool, time_ms: int) -> int:
    """The lock indicator of a cell that comes after its arc's last checked phase."""
    extended, pace = ledger.layout.extended, ledger.paces[arc.satellite // PER_SYSTEM]
    received_ms, elapsed_ms = lock_time(received, extended)[0], time_ms - arc.seen_ms
    fallen, own = _shorter(received, extended, arc.lock_ms), lock_indicator(time_ms - arc.start_ms, extended)
    if not has_phase:
        if keep_open(ledger, arc, time_ms, fallen) or (arc.own_lock and not fallen):
            return own
        if not fallen:
            arc.start_ms = min(arc.start_ms, time_ms - received_ms)
        return received
    first, arc.exposed = not arc.exposed, True
    unproven = elapsed_ms > max(received_ms, 2 * pace.interval_ms) and (fallen or not pace.slow)
    if first and arc.seen_ms != NEVER and (unproven or arc.owed):
        return 0
    return received if not arc.own_lock else own if pace.slow and not fallen else min(own, received)


@kernel
def _patch_cell(batch: FrameBatch, ledger: Ledger, arc: Arc, cell: int) -> bool:
    data, layout, time_ms, changed = batch.octets, ledger.layout, batch.time_ms, False
    width = layout.width[msm.PHASE]
    phase_at, limit = msm.field_at(layout, msm.PHASE, cell), 1 << (width - 1)
    count, indicator = signed(data, phase_at, width), msm.raw(data, layout, msm.LOCK, cell)
    has_phase = count != -limit and msm.raw(data, layout, msm.WHOLE, layout.cell_satellite[cell]) != 255
    if time_ms < arc.changed_ms or (time_ms == arc.seen_ms and arc.withheld):
        changed = write(data, phase_at, width, -limit)  # the correction of an old epoch is no longer known
    elif has_phase and arc.cycles:
        count -= round(arc.cycles * arc.wavelength_m * (limit / msm.PHASE_SPAN_M))
        changed = write(data, phase_at, width, count if abs(count) < limit else -limit)
    if time_ms < batch.tags.last_ms and not (has_phase and time_ms > arc.seen_ms):
        # An old epoch gets the latest lock time again, so that no reader sees a fall of our making.
        if _altered(arc, time_ms) and not arc.owed:
            indicator = lock_indicator(_latest_lock_ms(batch, arc), layout.extended)
    elif time_ms > arc.seen_ms:
        indicator = _later_lock(ledger, arc, indicator, has_phase, time_ms)
    elif time_ms == arc.seen_ms and arc.withheld:
        indicator = lock_indicator(time_ms - ledger.restarted_ms[arc.satellite], layout.extended)
    elif _altered(arc, time_ms):
        own = lock_indicator(time_ms - arc.start_ms, layout.extended)
        indicator = min(own, indicator) if has_phase and time_ms != arc.seen_ms else own
    return write(data, msm.field_at(layout, msm.LOCK, cell), layout.width[msm.LOCK], indicator) or changed


@kernel
def _patch_msm(batch: FrameBatch, ledger: Ledger, frame: Frame) -> bool:
    layout, time_ms, changed = ledger.layout, batch.time_ms, False
    msm.lay_out(batch.octets, payload_bit(frame), frame.level, layout)
    for cell in range(layout.cells):
        satellite = frame.system * PER_SYSTEM + layout.satellites[layout.cell_satellite[cell]]
        i = ledger.index[satellite, layout.cell_signal[cell]]
        arc = ledger.arcs[i]
        if i and (time_ms != arc.seen_ms or _altered(arc, time_ms) or arc.withheld):
            changed |= _patch_cell(batch, ledger, arc, cell)
        elif i == 0 and frame.level >= 4 and msm.SIGNAL_OF[frame.system, layout.cell_signal[cell]] >= 0:
            # It leaves before it was ever checked, and may have had a correction before the fresh start.
            changed |= _cap(batch, layout, cell, 0 if ledger.fresh else max(time_ms - ledger.fresh_ms, 0))
        restarted_ms = ledger.restarted_ms[satellite]
        latest_ms = max(time_ms, batch.tags.last_ms)
        resumed = i != 0 and not arc.owed and arc.seen_ms >= restarted_ms  # a cap would be a new fall
        if ledger.whole_satellites and latest_ms != arc.seen_ms and not resumed:
            changed |= _cap(batch, layout, cell, latest_ms - restarted_ms)
    return changed


@kernel
def _original_of(ledger: Ledger, satellite: int, kind: int) -> int:
    """The arc that a legacy phase copies, or 0. `kind` is a row of `_LEGACY_IDS`."""
    for signal_id in _LEGACY_IDS[kind]:
        if signal_id and ledger.index[satellite, signal_id - 1]:
            i: int = ledger.index[satellite, signal_id - 1]
            return i
    return 0


@kernel
def _band_altered(ledger: Ledger, satellite: int, band: int, time_ms: int) -> bool:
    for signal_id in range(_BAND_IDS[band, 0], _BAND_IDS[band, 1] + 1):
        i = ledger.index[satellite, signal_id - 1]
        if i and ledger.arcs[i].cycles != 0 and _altered(ledger.arcs[i], time_ms):
            return True
    return False


@kernel
def _follow_legacy_copy(arc: Arc, lead_m: float) -> None:
    """Notice a sender that gives the legacy phase another integer than the MSM one when it relocks."""
    offset_m, wrap_m = lead_m - arc.lead_m, legacy.WRAP_CYCLES * arc.wavelength_m
    moved_m = (offset_m - arc.legacy_offset_m + wrap_m / 2) % wrap_m - wrap_m / 2
    bridged = arc.lost and arc.own_lock and arc.start_ms != arc.seen_ms
    if bridged and not abs(moved_m) < arc.wavelength_m / 2:
        arc.legacy_apart = True
    arc.legacy_offset_m = offset_m


@kernel
def _patch_legacy_phase(
    batch: FrameBatch, ledger: Ledger, satellite: int, kind: int, at: int, code_m: float
) -> bool:
    """`at` is the bit of the phase, and `code_m` this band's code less the L1 code."""
    data, time_ms, limit = batch.octets, batch.time_ms, 1 << (legacy.PHASE_BITS - 1)
    count, lock_at = signed(data, at, legacy.PHASE_BITS), at + legacy.PHASE_BITS
    i = _original_of(ledger, satellite, kind)
    if i == 0:
        if _band_altered(ledger, satellite, int(kind >= 2), time_ms):
            return write(data, at, legacy.PHASE_BITS, -limit)
        starting = (ledger.fresh and batch.awaits_msm) or time_ms == ledger.fresh_ms
        return starting and write(data, lock_at, legacy.LOCK_BITS, 0)
    arc, has_phase = ledger.arcs[i], count != -limit
    if has_phase and time_ms == arc.seen_ms:
        _follow_legacy_copy(arc, count * legacy.PHASE_UNIT_M - code_m)
    received = unsigned(data, lock_at, legacy.LOCK_BITS)
    if not has_phase and time_ms > arc.seen_ms:
        fallen = received < max(legacy_lock_indicator(arc.lock_ms), 1)
        if not keep_open(ledger, arc, time_ms, fallen) and fallen:
            return False
    arc.exposed |= has_phase and time_ms > arc.seen_ms
    if not _altered(arc, time_ms):
        return False
    changed = False
    if time_ms < arc.changed_ms:
        changed = write(data, at, legacy.PHASE_BITS, -limit)
    elif has_phase and arc.cycles:
        cycle, cycles = arc.wavelength_m / legacy.PHASE_UNIT_M, arc.cycles
        if abs(count - round(cycles * cycle)) >= limit:
            cycles += legacy.WRAP_CYCLES * round((count / cycle - cycles) / legacy.WRAP_CYCLES)
        changed = write(data, at, legacy.PHASE_BITS, count - round(cycles * cycle))
    old = time_ms < batch.tags.last_ms and time_ms <= arc.seen_ms
    indicator = legacy_lock_indicator(_latest_lock_ms(batch, arc) if old else time_ms - arc.start_ms)
    if arc.legacy_apart or (has_phase and time_ms > arc.seen_ms):
        indicator = min(indicator, received)
    return write(data, lock_at, legacy.LOCK_BITS, indicator) or changed


@kernel
def _patch_legacy(batch: FrameBatch, ledger: Ledger, frame: Frame) -> bool:
    data, payload, changed = batch.octets, payload_bit(frame), False
    for i in range(frame.cells):
        start, l1_phase, l2 = legacy.block(frame.system, frame.level, i)
        satellite = legacy.satellite_at(data, payload + start, frame.system)
        if satellite < 0:
            continue
        kind = unsigned(data, payload + start + 6, 1)
        changed |= _patch_legacy_phase(batch, ledger, satellite, kind, payload + l1_phase, 0.0)
        if l2:
            kind = unsigned(data, payload + l2, 2)
            kind = 2 + (min(kind, 1) if frame.system == GLONASS else kind)
            code_m = signed(data, payload + l2 + 2, legacy.CODE_DIFFERENCE_BITS) * legacy.CODE_UNIT_M
            at = payload + l2 + 2 + legacy.CODE_DIFFERENCE_BITS
            changed |= _patch_legacy_phase(batch, ledger, satellite, kind, at, code_m)
    return changed


@kernel
def _limit_lock_times(batch: FrameBatch, layout: msm.MsmLayout, frame: Frame) -> bool:
    """For a station that is passed on, but has had corrections of ours."""
    data, payload, changed = batch.octets, payload_bit(frame), False
    if frame.number < msm.FIRST_NUMBER:
        for i in range(frame.cells):
            _, l1_phase, l2 = legacy.block(frame.system, frame.level, i)
            for band in range(2 if l2 else 1):
                at = (
                    payload + (l2 + 2 + legacy.CODE_DIFFERENCE_BITS if band else l1_phase) + legacy.PHASE_BITS
                )
                indicator = min(
                    unsigned(data, at, legacy.LOCK_BITS), legacy_lock_indicator(frame.lock_limit_ms)
                )
                changed |= write(data, at, legacy.LOCK_BITS, indicator)
    elif frame.level > 1:
        msm.lay_out(data, payload, frame.level, layout)
        for cell in range(layout.cells):
            changed |= _cap(batch, layout, cell, frame.lock_limit_ms)
    return changed


@kernel
def patch(state: Vector[FrameBatch], ledgers: Vector[Ledger], rows: Vector[Observation]) -> int:
    """Settle the engine's `rows` and rewrite the batch to match. Returns how many were overruled."""
    batch, ledger, overruled, restarts = state[0], ledgers[0], 0, 0
    for row in rows:
        if not math.isnan(row.phase_m):
            batch.counts.unchecked_signals += row.outcome == epoch.UNCHECKED
            overruled += settle(arc_of(ledger, row), row) != 0
            restarts += row.lock_ms == 0
    if restarts:
        overruled += restart_satellites(ledger, rows, batch.time_ms)
    for row in rows:
        row.arc_id = epoch.NO_ARC if math.isnan(row.phase_m) else arc_id(arc_of(ledger, row), row)
    for i in range(batch.count):
        frame = batch.frames[i]
        changed = False
        if frame.kind == MSM and frame.level > 1:
            changed = _patch_msm(batch, ledger, frame)
        elif frame.kind == LEGACY:
            changed = _patch_legacy(batch, ledger, frame)
        elif frame.kind == PASSED_ON and frame.lock_limit_ms < MAX_LOCK_MS:
            changed = _limit_lock_times(batch, ledger.layout, frame)
        if changed:
            seal(batch.octets, frame.start, frame.end)
    return overruled
