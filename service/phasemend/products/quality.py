"""Completeness, gaps, slips, code multipath and C/N0, per system and signal."""

import math
from typing import Any

from phasemend.gnss import combinations
from phasemend.gnss.epoch import FLAGGED, REPAIRED, UNCHECKED, Observation
from phasemend.gnss.signals import PER_SYSTEM, SIGNAL_NAMES, SIGNALS, SYSTEM_NAMES, SYSTEMS
from phasemend.jit import Array, kernel
from phasemend.jit.records import Float32, Int16, Int32, Struct, Vector, dtype_of
from phasemend.products.tracks import NONE, SignalTrack, without_clock_jumps

# The columns of the totals, which have one row per system and signal.
_EXPECTED, _CODES, _PHASES, _BOTH, _GAPS, _REPAIRED, _FLAGGED, _OUTLIERS = range(8)
_MULTIPATH_COUNT, _MULTIPATH_M2, _CN0_COUNT, _CN0_DBHZ = range(8, 12)
COLUMNS = 12


class SignalTally(Struct):
    """What is needed to count one signal of one satellite."""

    arc: int
    mean_m: float  # of code less divergence-free phase over the arc
    first_m: float
    value_m: Float32  # at the present epoch, from the arc's first; NaN if there is none
    count: Int32
    # Numbers of epochs at which the station delivered data.
    rise: int
    counted: int  # `expected` includes the epochs up to this one
    observed: int
    kind: Int16  # its row in the totals
    has_phase: bool


TALLY = dtype_of(SignalTally)

_divergence_free = kernel(combinations.divergence_free)


@kernel
def enrol(tracks: Vector[SignalTrack], tallies: Vector[SignalTally], kinds: Vector[int], number: int) -> bool:
    """Give each new slot its row of the totals. False if the rows ran out; it may then be called again."""
    for slot in range(len(tracks)):
        track, tally = tracks[slot], tallies[slot]
        if not track.new:
            continue
        key, kind = track.satellite // PER_SYSTEM * SIGNALS + track.signal, 0
        while kind < len(kinds) and kinds[kind] != key and kinds[kind] != NONE:
            kind += 1
        if kind == len(kinds):
            return False
        kinds[kind] = key
        # A signal acquired late was missing since its satellite rose. New slots are at the chain's head.
        older = track.next
        while older != NONE and tracks[older].new:
            older = tracks[older].next
        tally.rise = number if older == NONE else tallies[older].rise
        tally.kind, tally.counted, tally.observed = kind, tally.rise - 1, NONE
        tally.has_phase, track.new = False, False
    return True


@kernel
def count_outage(
    tracks: Vector[SignalTrack], tallies: Vector[SignalTally], totals: Array, number: int, missed: int
) -> None:
    """The station sent nothing for `missed` epochs before epoch `number`: every signal held lost them."""
    for slot in range(len(tracks)):
        tally = tallies[slot]
        if tracks[slot].satellite != NONE and tally.observed == number - 1:
            totals[tally.kind, _EXPECTED] += missed
            totals[tally.kind, _GAPS] += 1
            tally.observed = NONE


@kernel
def _count_multipath(
    rows: Vector[Observation], track: SignalTrack, tally: SignalTally, totals: Array
) -> None:
    """Welford's update, whose terms add up to the squares about each arc's final mean."""
    carrier, partner = rows[track.carrier_row], rows[track.partner_row]
    value_m = rows[track.row].code_m - _divergence_free(
        carrier.phase_m, partner.phase_m, carrier.frequency_hz, partner.frequency_hz
    )
    if not math.isfinite(value_m):
        return
    if tally.arc != track.pair_arc:
        tally.arc, tally.count, tally.first_m, tally.mean_m = track.pair_arc, 0, value_m, 0.0
    value_m = without_clock_jumps(value_m - tally.first_m)
    tally.value_m = value_m
    tally.count += 1
    before_m = value_m - tally.mean_m
    tally.mean_m += before_m / tally.count
    if tally.count > 1:
        totals[tally.kind, _MULTIPATH_COUNT] += 1
        totals[tally.kind, _MULTIPATH_M2] += before_m * (value_m - tally.mean_m)


@kernel
def count(
    rows: Vector[Observation],
    track: SignalTrack,
    tally: SignalTally,
    totals: Array,
    number: int,
    lowest_deg: float,
) -> None:
    """Count one signal of a visible satellite at epoch `number`."""
    kind = tally.kind
    tally.value_m = math.nan
    if track.elevation_deg < lowest_deg:
        tally.rise, tally.counted, tally.observed = number + 1, number, NONE
        return
    totals[kind, _EXPECTED] += number - tally.counted
    tally.counted = number
    if track.row == NONE or tally.observed == number:
        return
    row = rows[track.row]
    code, phase = math.isfinite(row.code_m), math.isfinite(row.phase_m)
    totals[kind, _CODES] += code
    totals[kind, _PHASES] += phase
    totals[kind, _BOTH] += code and phase
    if row.cn0_dbhz > 0:
        totals[kind, _CN0_COUNT] += 1
        totals[kind, _CN0_DBHZ] += row.cn0_dbhz
    if row.outcome == REPAIRED:
        totals[kind, _REPAIRED] += row.slip_cycles != 0
    elif row.outcome == FLAGGED or (row.outcome == UNCHECKED and phase and row.lost_lock and tally.has_phase):
        totals[kind, _FLAGGED] += 1
    if phase and not tally.has_phase:
        tally.has_phase, tally.observed = True, NONE
    if phase or (code and not tally.has_phase):
        if tally.observed != NONE and tally.observed < number - 1:
            totals[kind, _GAPS] += 1
        tally.observed = number
    if row.code_outlier:
        totals[kind, _OUTLIERS] += 1
    elif track.partner_row != NONE:
        _count_multipath(rows, track, tally, totals)


def _ratio(top: float, bottom: float, digits: int) -> float | None:
    return round(top / bottom, digits) if bottom else None


def _figures(total: list[float], observations: float) -> dict[str, Any]:
    slips = total[_REPAIRED] + total[_FLAGGED]
    expected = max(total[_EXPECTED], observations)
    return {
        "observations": int(observations),
        "expected": int(expected),
        "completeness": _ratio(observations, expected, 5),
        "gaps": int(total[_GAPS]),
        "slips": int(slips),
        "repaired": int(total[_REPAIRED]),
        "flagged": int(total[_FLAGGED]),
        "observations_per_slip": _ratio(total[_PHASES], slips, 1),
        "code_outliers": int(total[_OUTLIERS]),
        "cn0_dbhz": _ratio(total[_CN0_DBHZ], total[_CN0_COUNT], 2),
    }


def _observations(total: list[float]) -> float:
    """Code and phase together, or the one of them that this signal ever has."""
    return total[_BOTH] if total[_CODES] and total[_PHASES] else total[_CODES] + total[_PHASES]


def _multipath_m(total: list[float]) -> float | None:
    samples = total[_MULTIPATH_COUNT]
    return round(math.sqrt(max(total[_MULTIPATH_M2], 0) / samples), 4) if samples else None


def summarise(kinds: Array, totals: Array) -> dict[str, Any]:
    """The `systems` object of the JSON form."""
    grouped: dict[int, dict[str, list[float]]] = {}
    for key, total in sorted(zip(kinds.tolist(), totals.tolist(), strict=True)):
        if key != NONE and (total[_EXPECTED] or total[_CODES] or total[_PHASES]):
            grouped.setdefault(key // SIGNALS, {})[SIGNAL_NAMES[key % SIGNALS]] = total
    systems = {}
    for system, signals in grouped.items():
        summed = [sum(column) for column in zip(*signals.values(), strict=True)]
        # MP1, MP2...: of each band's most observed signal.
        by_use = sorted(signals.items(), key=lambda item: (item[1][_CODES], item[1][_PHASES]))
        bands = {f"MP{name[0]}": _multipath_m(total) for name, total in by_use if total[_MULTIPATH_COUNT]}
        systems[SYSTEMS[system]] = {
            "name": SYSTEM_NAMES[system],
            **_figures(summed, sum(map(_observations, signals.values()))),
            "multipath_rms_m": dict(sorted(bands.items())),
            "signals": {
                name: _figures(total, _observations(total)) | {"multipath_rms_m": _multipath_m(total)}
                for name, total in signals.items()
            },
        }
    return systems
