"""Turn what the kernels noted into events."""

import math
from itertools import groupby
from typing import Any

from phasemend.engine.problem import SLIP, STARTED_MOVING
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import DETECTORS, REASONS, ClockJump, CodeOutlier, Event, Motion, Slip
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.jit import Array


def _rounded(value: float, digits: int) -> float | None:
    return round(value, digits) if math.isfinite(value) else None


def _slip(epoch: Epoch, reports: list[Any]) -> Slip:
    _, satellite, _, _, _, reason, fired, lom, ratio, success_rate, _, elevation_deg, _ = reports[0]
    cycles = tuple(report[4] if report[3] else None for report in reports)
    return Slip(
        epoch.time_ns,
        epoch.week_known,
        SATELLITE_NAMES[satellite],
        tuple(SIGNAL_NAMES[report[2]] for report in reports),
        cycles,
        "flagged" if None in cycles else "repaired",
        REASONS[reason],
        tuple(name for i, name in enumerate(DETECTORS) if fired >> i & 1),
        _rounded(lom, 2),
        _rounded(ratio, 2),
        _rounded(success_rate, 9),
        round(max(report[10] for report in reports), 3),
        _rounded(elevation_deg, 1),
    )


def events_of(epoch: Epoch, works: Array) -> tuple[Event, ...]:
    """Call this straight after the step that filled `works`."""
    work = works[0]
    events: list[Event] = []
    if work["code_jump_ms"] or work["phase_jump_ms"]:
        events.append(
            ClockJump(epoch.time_ns, epoch.week_known, int(work["code_jump_ms"]), int(work["phase_jump_ms"]))
        )
    if work["motion"]:
        east_m, north_m, up_m = work["displacement_m"].round(3).tolist()
        started = work["motion"] == STARTED_MOVING
        events.append(
            Motion(
                epoch.time_ns, epoch.week_known, "started" if started else "stopped", east_m, north_m, up_m
            )
        )
    for (satellite, kind), group in groupby(
        sorted(work["reports"][: work["reported"]].tolist(), key=_key), _key
    ):
        if kind == SLIP:
            events.append(_slip(epoch, list(group)))
        else:
            name = SATELLITE_NAMES[satellite]
            events += (
                CodeOutlier(
                    epoch.time_ns, epoch.week_known, name, SIGNAL_NAMES[report[2]], round(report[-1], 2)
                )
                for report in group
            )
    return tuple(events)


def _key(report: Any) -> tuple[int, int]:
    return report[1], report[0]
