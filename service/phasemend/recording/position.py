"""A RINEX header's position is often missing, stale or copied from another station. The codes can tell."""

import math
from collections.abc import Callable
from datetime import date
from typing import TypeAlias

import numpy as np

from phasemend.gnss import combinations, orbits
from phasemend.gnss.ephemeris import Ephemerides
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.jit import Record
from phasemend.gnss.signals import PER_SYSTEM, C
from phasemend.gnss.time import NS, WEEK_NS, from_calendar

_Position: TypeAlias = tuple[float, float, float]

WRONG_POSITION_M = 100.0  # beyond the error of a code fix, even on one frequency in a storm
DITHERED_WRONG_POSITION_M = 500.0  # the same under Selective Availability
MAX_FIX_SIGMA_M = 20.0
MAX_RESIDUAL_M = 30.0
MASK_DEG = 10.0
RETRY_S = 30

_DITHERING_ENDED_NS = from_calendar(date(2000, 5, 3))
_MIN_CODE_SIGMA_M = 3.0
_SPARE_SATELLITES = 2
_IONOSPHERE_FREE_APART_HZ = 2e8  # nearer bands would only multiply the noise
_ZENITH_DELAY_M = 2.4
_EARTH_RADIUS_M = 6.371e6
_ITERATIONS = 6


class PositionCheck:
    """Decides which position to use, by one code fix per site."""

    def __init__(
        self, ephemerides: Ephemerides, given_m: _Position | None, warn: Callable[[str], None]
    ) -> None:
        self._ephemerides = ephemerides
        self._given_m = given_m
        self._warn = warn
        self._has_orbits = ephemerides.archive_time_ns() is not None
        self._fix_m: _Position | None = None
        self._retry_ns = 0

    def position_m(self, epoch: Epoch, stated_m: _Position | None) -> _Position | None:
        """The user's position; else the header's, unless the fix contradicts it; else the fix."""
        if epoch.events:
            self._fix_m, self._retry_ns = None, 0
        stated_m = self._given_m or stated_m
        limit_m = WRONG_POSITION_M if epoch.time_ns > _DITHERING_ENDED_NS else DITHERED_WRONG_POSITION_M
        if self._has_orbits and not self._fix_m and epoch.time_ns >= self._retry_ns:
            self._fix_m, self._retry_ns = code_fix(epoch, self._ephemerides), epoch.time_ns + RETRY_S * NS
            if self._fix_m and stated_m and (off_m := math.dist(stated_m, self._fix_m)) > limit_m:
                whose, used = ("given", "it") if self._given_m else ("header's", "theirs")
                self._warn(f"the {whose} position is {off_m:.0f} m from where the codes put it; using {used}")
        if self._given_m or not self._fix_m:
            return stated_m
        return stated_m if stated_m and math.dist(stated_m, self._fix_m) <= limit_m else self._fix_m


def code_fix(epoch: Epoch, ephemerides: Ephemerides) -> _Position | None:
    """Least squares for the position and a clock per system. None unless the result is checked and tight."""
    ephemerides.advance(epoch.time_ns)
    ranges = _ranges(epoch, ephemerides)
    if not ranges:
        return None
    time_s = epoch.time_ns % WEEK_NS / NS
    below = np.sum([orbits.satellite_state(ephemeris, time_s)[:3] for ephemeris, _ in ranges], axis=0)
    position, clock_s = below * (_EARTH_RADIUS_M / np.linalg.norm(below)), 0.0
    while True:
        systems = np.array([ephemeris["satellite"] // PER_SYSTEM for ephemeris, _ in ranges])
        clocks = systems[:, None] == np.unique(systems)
        spare = len(ranges) - 3 - clocks.shape[1]
        if spare < _SPARE_SATELLITES:
            return None
        for _ in range(_ITERATIONS):
            sights = np.array(
                [orbits.sight(ephemeris, time_s - clock_s, *position) for ephemeris, _ in ranges]
            )
            towards = np.array([orbits.satellite_state(e, time_s)[:3] for e, _ in ranges]) - position
            design = np.hstack([-towards / np.linalg.norm(towards, axis=1)[:, None], clocks])
            delay_m = _ZENITH_DELAY_M / np.maximum(np.sin(sights[:, 1]), 0.1)
            misfit_m = np.array([code_m for _, code_m in ranges]) - sights[:, 0] - delay_m
            if not (np.isfinite(misfit_m).all() and np.isfinite(design).all()):
                return None
            step = np.linalg.lstsq(design, misfit_m)[0]
            position, clock_s = position + step[:3], step[3] / C
        residuals_m = misfit_m - design @ step
        high = sights[:, 1] >= math.radians(MASK_DEG)
        if np.abs(residuals_m).max() > MAX_RESIDUAL_M:
            del ranges[np.abs(residuals_m).argmax()]
        elif not high.all():
            ranges = [item for item, kept in zip(ranges, high, strict=True) if kept]
        else:
            break
    sigma_m = max(math.sqrt(residuals_m @ residuals_m / spare), _MIN_CODE_SIGMA_M)
    dilution = np.linalg.norm(np.linalg.pinv(design)[:3])
    x, y, z = position.round(1).tolist()
    return (x, y, z) if sigma_m * dilution <= MAX_FIX_SIGMA_M else None


def _ranges(epoch: Epoch, ephemerides: Ephemerides) -> list[tuple[Record, float]]:
    """Each satellite's ephemeris and code, free of the ionosphere where it has two bands."""
    rows = epoch.observations
    rows = rows[np.isfinite(rows["code_m"]) & np.isfinite(rows["frequency_hz"])]
    ranges = []
    for satellite in np.unique(rows["satellite"]).tolist():
        kept = ephemerides.table[satellite]
        ages_s = np.where(
            kept["present"] & kept["healthy"], abs(kept["reference_s"] - epoch.time_ns / NS), np.inf
        )
        if not ages_s.min() <= orbits.max_age_s(satellite):
            continue
        own = rows[rows["satellite"] == satellite]
        high, low = own[own["frequency_hz"].argmax()], own[own["frequency_hz"].argmin()]
        code_m = high["code_m"]
        if high["frequency_hz"] - low["frequency_hz"] > _IONOSPHERE_FREE_APART_HZ:
            code_m = combinations.ionosphere_free(
                code_m, low["code_m"], high["frequency_hz"], low["frequency_hz"]
            )
        ranges.append((kept[ages_s.argmin()], float(code_m)))
    return ranges
