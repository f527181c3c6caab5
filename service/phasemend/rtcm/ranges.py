"""What the ranges of the satellites say about the time that has passed, whatever the time tags claim."""

import math
from enum import Enum, auto
from typing import Annotated

import numpy as np

from phasemend.gnss.epoch import Observation
from phasemend.gnss.signals import SATELLITES
from phasemend.jit import Array, kernel
from phasemend.jit.records import Int16, Matrix, Struct, Vector

NEAR_MS = 600_000  # over this time a range changes at a steady rate
RANGE_TOLERANCE = 0.2  # of a step, for the ranges to confirm it
_MIN_SATELLITES = 4
_MIN_RATE_SPREAD_M_S = 50.0


class Ranges(Enum):
    """On the step from the latest epoch to a doubtful one."""

    CONFIRM = auto()
    STAND_STILL = auto()  # they have moved by about one interval, and not by what the tag says
    DO_NOT_TELL = auto()


class RecentCodes(Struct):
    """One code for each satellite of the last two believed epochs, which take turns in two lists."""

    latest: int  # 0 or 1
    counts: Annotated[Vector[int], 2]
    satellites: Annotated[Matrix[Int16], 2, SATELLITES]
    codes_m: Annotated[Matrix[float], 2, SATELLITES]


@kernel
def note_codes(recent: RecentCodes, rows: Vector[Observation]) -> None:
    """Take a believed epoch."""
    recent.latest = 1 - recent.latest
    satellites, codes_m = recent.satellites[recent.latest], recent.codes_m[recent.latest]
    count, last = 0, -1
    for row in rows:
        if not math.isnan(row.code_m) and count < SATELLITES:
            count, last = count + (row.satellite != last), row.satellite
            satellites[count - 1], codes_m[count - 1] = last, row.code_m
    recent.counts[recent.latest] = count


def by_satellite(recent: Array) -> Array:
    """The codes of the previous epoch and of the latest, with NaN for a satellite that had none."""
    codes_m, latest = np.full((2, SATELLITES), math.nan), int(recent["latest"])
    for codes_of_epoch_m, turn in zip(codes_m, (1 - latest, latest), strict=True):
        count = recent["counts"][turn]
        codes_of_epoch_m[recent["satellites"][turn, :count]] = recent["codes_m"][turn, :count]
    return codes_m


def restore_codes(recent: Array, codes_m: Array) -> None:
    """The reverse of `by_satellite`."""
    recent["latest"], recent["counts"] = 1, SATELLITES
    recent["satellites"], recent["codes_m"] = np.arange(SATELLITES), codes_m


def ask_ranges(
    recent_m: Array, recent_step_ms: int, codes_m: Array, step_ms: int, interval_ms: int
) -> Ranges:
    """The time that has passed is the slope of the changes in range against the rates of change.

    `recent_m` holds two epochs `recent_step_ms` apart, and `codes_m` one that claims to be `step_ms` later.
    """
    previous_m, latest_m = recent_m
    rates_m_s = 1000 * (latest_m - previous_m) / (recent_step_ms or math.nan)
    changes_m = codes_m - latest_m
    common = np.isfinite(rates_m_s + changes_m)
    if np.count_nonzero(common) < _MIN_SATELLITES:
        return Ranges.DO_NOT_TELL
    rates_m_s = rates_m_s[common] - rates_m_s[common].mean()  # less what the receiver's clock adds to all
    if rates_m_s.std() < _MIN_RATE_SPREAD_M_S:
        return Ranges.DO_NOT_TELL
    passed_ms = 1000 * (rates_m_s @ changes_m[common]) / (rates_m_s @ rates_m_s)
    if abs(step_ms) <= NEAR_MS and abs(passed_ms - step_ms) <= RANGE_TOLERANCE * abs(step_ms):
        return Ranges.CONFIRM
    return Ranges.STAND_STILL if abs(passed_ms) <= 2.5 * interval_ms else Ranges.DO_NOT_TELL
