"""Where an antenna at rest is, by least squares on the residuals of its phase steps.

As a satellite moves across the sky, an error of the position changes its range. The unknowns are the three
coordinates, one zenith delay for each hour, and a receiver clock for each sample. Only normal equations are
kept: those of the present hour, and the sum of the hours before.
"""

import math
from typing import Any

import numpy as np

from phasemend.engine.statistics import median
from phasemend.gnss.geodesy import Xyz, local
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.jit import Array, kernel
from phasemend.jit.records import Vector
from phasemend.products.phase_steps import (
    FEWEST_RESIDUALS,
    MAX_SATELLITES,
    SAMPLE_S,
    PhaseSteps,
    SatelliteStep,
)

LIMIT_M = 3.0  # regional datums lie up to about 2 m from the frame of the orbits
WRONG_SIGMAS = 3.5  # a position is called wrong only if it is also this far off

# A residual's σ is that of its system's satellite clocks over 30 s, in the order of gnss.signals, together
# with a part that grows towards the horizon. Each satellite then learns a factor on the variance.
CLOCK_SIGMAS_M = np.array([0.02, 0.04, 0.008, 0.05, 0.015, 0.012, 0.05])
ZENITH_SIGMA_M = 0.002
MASK_DEG = 5.0
LEAST_FACTOR, FACTOR_STEPS = 0.15, 20
OUTLIER_SIGMAS = 3.0  # a larger residual gets less weight
ZENITH_DELAY_SIGMA_M = 0.15  # of the standard atmosphere

# Broadcast orbits are wrong in the same way for hours, which least squares cannot see. Nor does it know the
# antenna's phase centre. These two turn its σ into the error that real stations show.
SIGMA_FACTOR, SIGMA_FLOOR_M = 2.0, 0.18
LARGEST_SIGMA_M = 30.0  # of an estimate worth giving

HOUR_S, MEMORY_HOURS = 3600, 72
MOVED_SIGMAS = 5.0  # an hour that differs by more from those before it replaces them
SOLVE_SHARE, SOLVE_EVERY_S = 0.15, 600  # it is solved again when so much of its data is new
_ORIGIN_SIGMA_M = 100.0  # keeps the first minutes' equations solvable
_ORIGIN_WITHIN_M = 0.3  # of the estimate, so that the residuals show noise alone

_DELAY, _RESIDUAL = 3, 4  # rows of the normal equations, after X, Y and Z


@kernel
def _weigh(
    satellites: Vector[SatelliteStep], factors: Array, span: float, weights: Array, work: Array
) -> None:
    """Fill in each residual's weight, or 0, and learn from its size. `span` counts half minutes."""
    used, total, clock_m = 0, 0.0, 0.0
    for slot in range(len(satellites)):
        state = satellites[slot]
        weights[slot] = 0.0
        if state.risen:
            factors[slot] = 1.0
        if math.isfinite(state.residual_m) and state.elevation_deg >= MASK_DEG:
            low_m = ZENITH_SIGMA_M / math.sin(math.radians(state.elevation_deg))
            variance = CLOCK_SIGMAS_M[state.satellite // PER_SYSTEM] ** 2 + low_m**2
            weights[slot] = 1 / (variance * factors[slot] * span)
            total, clock_m = total + weights[slot], clock_m + weights[slot] * state.residual_m
            used += 1
    count = 0
    if used < FEWEST_RESIDUALS:
        weights[:] = 0.0
    for slot in range(len(satellites)):
        weight = weights[slot]
        if weight > 0:
            misfit = (satellites[slot].residual_m - clock_m / total) ** 2 * weight / (1 - weight / total)
            weights[slot] /= max(1.0, misfit / OUTLIER_SIGMAS**2)
            factor = factors[slot] * (1 + (min(misfit, 16.0) - 1) / FACTOR_STEPS)
            factors[slot], work[count], count = max(factor, LEAST_FACTOR), misfit, count + 1
    # Where most residuals are large, the few small ones are so by chance.
    common = max(1.0, median(work, count))
    for slot in range(len(satellites)):
        weights[slot] /= common


@kernel
def _accumulate(
    satellites: Vector[SatelliteStep], factors: Array, span: float, normal: Array, work: Array
) -> bool:
    """Add one sample to the normal equations. Taking out the weighted means eliminates its clock."""
    weights, means, row = work[0], work[1], work[2]
    _weigh(satellites, factors, span, weights, means)
    total = 0.0
    for i in range(_RESIDUAL + 1):
        means[i] = 0.0
    for slot in range(len(satellites)):
        weight = weights[slot]
        if weight > 0:
            state, total = satellites[slot], total + weight
            for i in range(_RESIDUAL + 1):
                row[i] = state.residual_m if i == _RESIDUAL else state.partials[i]
                means[i] += weight * row[i]
                for j in range(i + 1):
                    normal[i, j] += weight * row[i] * row[j]
    for i in range(_RESIDUAL + 1 if total else 0):
        for j in range(i + 1):
            normal[j, i] = normal[i, j] = normal[i, j] - means[i] * means[j] / total
    return total > 0


@kernel
def _add_without_delay(normal: Array, total: Array) -> None:
    """Eliminate an hour's zenith delay, and add what is left to `total`."""
    weight = normal[_DELAY, _DELAY] + 1 / ZENITH_DELAY_SIGMA_M**2
    for i in range(_RESIDUAL + 1):
        for j in range(_RESIDUAL + 1):
            total[i, j] += normal[i, j] - normal[_DELAY, i] * normal[_DELAY, j] / weight


@kernel
def _solve(normal: Array) -> tuple[Xyz, float]:
    """The position less the origin, and the σ of its distance from the truth, by Cramer's rule.

    A station is solved at each of its first samples, and NumPy would take as long as an epoch.
    """
    prior = 1 / _ORIGIN_SIGMA_M**2
    xx, yy, zz = normal[0, 0] + prior, normal[1, 1] + prior, normal[2, 2] + prior
    xy, xz, yz = normal[0, 1], normal[0, 2], normal[1, 2]
    cxx, cyy, czz = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy  # the cofactors
    cxy, cxz, cyz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    inverse = 1 / (xx * cxx + xy * cxy + xz * cxz)
    x, y, z = normal[0, _RESIDUAL] * inverse, normal[1, _RESIDUAL] * inverse, normal[2, _RESIDUAL] * inverse
    offset_m = cxx * x + cxy * y + cxz * z, cxy * x + cyy * y + cyz * z, cxz * x + cyz * y + czz * z
    return offset_m, math.hypot(SIGMA_FACTOR * math.sqrt((cxx + cyy + czz) * inverse), SIGMA_FLOOR_M)


class PositionEstimate:
    """The announced position has no weight in it. `report` only compares the two."""

    def __init__(self, steps: PhaseSteps) -> None:
        self._steps = steps
        self._factors = np.ones(MAX_SATELLITES, np.float32)
        self.restart()

    def restart(self) -> None:
        """The antenna is no longer where it was."""
        self._hour, self._earlier = np.zeros((2, _RESIDUAL + 1, _RESIDUAL + 1))
        self._hour_s = self._earlier_s = self._unsolved_s = 0.0
        self._estimate: tuple[Xyz, float] | None = None

    def add(self) -> None:
        """Take the latest steps."""
        steps, work = self._steps, np.empty((3, MAX_SATELLITES))
        if _accumulate(steps.satellites, self._factors, max(steps.span_s / SAMPLE_S, 1.0), self._hour, work):
            self._hour_s += steps.span_s
            self._unsolved_s += steps.span_s
        if self._hour_s >= HOUR_S:
            self._close_hour()
        if self._unsolved_s >= min(SOLVE_SHARE * (self._earlier_s + self._hour_s), SOLVE_EVERY_S):
            self.solve()

    def solve(self) -> None:
        """Bring the estimate up to date, which `add` does at least every ten minutes."""
        origin_m, self._unsolved_s = self._steps.origin_m, 0.0
        total = self._earlier.copy()
        _add_without_delay(self._hour, total)
        offset_m, sigma_m = _solve(total)
        if origin_m is None or not sigma_m <= LARGEST_SIGMA_M:
            self._estimate = None
            return
        x, y, z = (at_m + by_m for at_m, by_m in zip(origin_m, offset_m, strict=True))
        self._estimate = (x, y, z), sigma_m
        if math.hypot(*offset_m) > max(_ORIGIN_WITHIN_M, sigma_m):
            self._steps.move_origin((x, y, z))
            for normal in (self._hour, self._earlier):
                normal[:, _RESIDUAL] -= normal[:, :3] @ offset_m
                normal[_RESIDUAL] = normal[:, _RESIDUAL]

    def _close_hour(self) -> None:
        hour = np.zeros_like(self._hour)
        _add_without_delay(self._hour, hour)
        (now_m, now_sigma_m), (before_m, before_sigma_m) = _solve(hour), _solve(self._earlier)
        if math.dist(now_m, before_m) > MOVED_SIGMAS * math.hypot(now_sigma_m, before_sigma_m):
            self._earlier[:], self._earlier_s = 0, 0.0  # it was moved unseen, as while it was switched off
        self._earlier = self._earlier * (1 - 1 / MEMORY_HOURS) + hour
        self._earlier_s += self._hour_s
        self._hour[:], self._hour_s = 0, 0.0
        self.solve()

    def report(self, announced_m: Xyz | None, limit_m: float = LIMIT_M) -> dict[str, Any] | None:
        """The JSON form, with the estimate's offset from the announced position. None without an estimate."""
        if self._estimate is None:
            return None
        estimated_m, sigma_m = self._estimate
        offset: dict[str, float | None] = dict.fromkeys(("east_m", "north_m", "up_m", "distance_m"))
        wrong = False
        if announced_m:
            dx, dy, dz = (a - b for a, b in zip(estimated_m, announced_m, strict=True))
            distance_m = math.hypot(dx, dy, dz)
            parts_m = (*local(*estimated_m, dx, dy, dz), distance_m)
            offset = {key: round(part, 3) for key, part in zip(offset, parts_m, strict=True)}
            wrong = distance_m > max(limit_m + sigma_m, WRONG_SIGMAS * sigma_m)
        return {
            "estimated_m": [round(part, 3) for part in estimated_m],
            "announced_m": announced_m and [round(part, 4) for part in announced_m],
            **offset,
            "sigma_m": round(sigma_m, 3),
            "span_s": round(self._earlier_s + self._hour_s - self._unsolved_s),
            "limit_m": limit_m,
            "wrong": wrong,
        }


def offset_in_words(report: dict[str, Any]) -> str:
    """For a report that has an announced position."""
    return (
        "the antenna is {distance_m:.1f} m from its announced position "
        "(east {east_m:+.1f}, north {north_m:+.1f}, up {up_m:+.1f}, give or take {sigma_m:.1f} m)"
    ).format_map(report)
