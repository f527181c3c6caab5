"""A position from the codes of one epoch, good to some metres."""

import math

import numpy as np

from phasemend.gnss import combinations, orbits
from phasemend.gnss.ephemeris import Ephemerides, Ephemeris
from phasemend.gnss.epoch import Epoch
from phasemend.gnss.geodesy import Xyz
from phasemend.gnss.signals import PER_SYSTEM, C
from phasemend.gnss.time import NS, WEEK_NS

MAX_FIX_SIGMA_M = 20.0
MAX_RESIDUAL_M = 30.0
MASK_DEG = 10.0

_MIN_CODE_SIGMA_M = 3.0
_SPARE_SATELLITES = 2
_IONOSPHERE_FREE_APART_HZ = 2e8  # nearer bands would only multiply the noise
_ZENITH_DELAY_M = 2.4
_EARTH_RADIUS_M = 6.371e6
_ITERATIONS, _CONVERGED_M = 6, 10.0


def code_fix(epoch: Epoch, ephemerides: Ephemerides) -> Xyz | None:
    """Least squares for the position and a clock per system. None unless the result is checked and tight."""
    ephemerides.advance(epoch.time_ns)
    time_s = epoch.time_ns % WEEK_NS / NS
    ranges = _ranges(epoch, time_s, ephemerides)
    if not ranges:
        return None
    below = np.sum([orbits.satellite_state(ephemeris, time_s)[:3] for _, ephemeris, _ in ranges], axis=0)
    position, clock_s = below * (_EARTH_RADIUS_M / np.linalg.norm(below)), 0.0
    while True:
        systems = np.array([system for system, _, _ in ranges])
        clocks = systems[:, None] == np.unique(systems)
        spare = len(ranges) - 3 - clocks.shape[1]
        if spare < _SPARE_SATELLITES:
            return None
        for _ in range(_ITERATIONS):
            sights = np.array(
                [orbits.sight(ephemeris, time_s - clock_s, *position) for _, ephemeris, _ in ranges]
            )
            towards = np.array([orbits.satellite_state(e, time_s)[:3] for _, e, _ in ranges]) - position
            design = np.hstack([-towards / np.linalg.norm(towards, axis=1)[:, None], clocks])
            delay_m = _ZENITH_DELAY_M / np.maximum(np.sin(sights[:, 1]), 0.1)
            misfit_m = np.array([code_m for _, _, code_m in ranges]) - sights[:, 0] - delay_m
            if not (np.isfinite(misfit_m).all() and np.isfinite(design).all()):
                return None
            step = np.linalg.lstsq(design, misfit_m)[0]
            position, clock_s = position + step[:3], step[3] / C
            if np.abs(step[:3]).max() < _CONVERGED_M:
                break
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


def _ranges(epoch: Epoch, time_s: float, ephemerides: Ephemerides) -> list[tuple[int, Ephemeris, float]]:
    """Each satellite's system, ephemeris and code, free of the ionosphere where it has two bands."""
    rows = epoch.observations
    rows = rows[np.isfinite(rows["code_m"]) & np.isfinite(rows["frequency_hz"])]
    ranges = []
    for satellite in np.unique(rows["satellite"]).tolist():
        kept = ephemerides.table[satellite]
        ages_s = np.array(
            [abs(orbits.age_s(e, time_s)) if e["present"] and e["healthy"] else np.inf for e in kept]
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
        ranges.append((satellite // PER_SYSTEM, kept[ages_s.argmin()], float(code_m)))
    return ranges


def warm_up() -> None:
    """Compile the kernels that are called from here, or load them from the cache."""
    ephemeris = Ephemerides().table[0, 0]
    orbits.max_age_s(0)
    orbits.age_s(ephemeris, 0.0)
    orbits.satellite_state(ephemeris, 0.0)
    orbits.sight(ephemeris, 0.0, 0.0, 0.0, 0.0)
