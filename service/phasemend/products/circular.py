"""Least squares for fractions of a cycle: fraction = satellite + receiver, modulo 1."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from phasemend.jit import Array

SYSTEMATIC_CYCLES = 0.025  # multipath and antenna effects, which a longer pass does not average away
WANDER_CYCLES = (0.01, 0.1)  # of a receiver's sessions about its day: the least allowed, and the first guess
HUBER_SIGMAS = 2.0
PRIOR_DEGREES = 4  # how many observations the a-priori weights are worth against the residuals
_ROUNDS = 4

FRACTION = np.dtype(
    [("station", "i8"), ("start_ns", "i8"), ("satellite", "i8"), ("cycles", "f8"), ("weight", "f8")]
)


class Estimate(NamedTuple):
    """A delay and its standard error, in cycles."""

    cycles: float
    sigma: float


@dataclass
class Solution:
    """One system's delays over a span of time."""

    satellites: dict[int, Estimate]
    receivers: dict[int, Estimate]
    sessions: dict[int, "Solution"] = field(default_factory=dict)

    def shifted(self, cycles: float) -> "Solution":
        """The same in another datum: satellites gain what receivers lose."""
        return Solution(
            {key: e._replace(cycles=e.cycles + cycles) for key, e in self.satellites.items()},
            {key: e._replace(cycles=e.cycles - cycles) for key, e in self.receivers.items()},
            {key: session.shifted(cycles) for key, session in self.sessions.items()},
        )


def wrap(cycles: Any) -> Any:
    """Into [−0.5, 0.5)."""
    return (cycles + 0.5) % 1.0 - 0.5


def _angle(vectors: Any) -> Any:
    return np.angle(vectors) / (2 * np.pi)


def _centre(cycles: Array) -> float:
    """The shift after which the wrapped values sum to zero. Of the n such, the one of least squares."""
    shifts = -(cycles.sum() + np.arange(len(cycles))) / len(cycles)
    return float(wrap(shifts[np.argmin((wrap(cycles + shifts[:, None]) ** 2).sum(axis=1))]))


def _first_guess(satellite: Array, station: Array, cycles: Array, weights: Array) -> tuple[Array, Array]:
    """Tie each station in turn to the satellites of those before it; the best tied goes first."""
    table = np.zeros((station.max() + 1, satellite.max() + 1), complex)
    np.add.at(table, (station, satellite), weights * np.exp(2j * np.pi * cycles))
    sums, receivers = np.zeros(table.shape[1], complex), np.zeros(len(table))
    waiting = np.ones(len(table), bool)
    for _ in range(len(table)):
        ties = table @ np.conj(sums / np.maximum(np.abs(sums), 1e-12))
        best = int(np.argmax(np.where(waiting, np.abs(ties), -1)))
        receivers[best], waiting[best] = _angle(ties[best]), False
        sums += table[best] * np.exp(-2j * np.pi * receivers[best])
    return _angle(sums), receivers


def adjust(fractions: Array) -> Solution:
    """Solve one day of one system.

    Sessions see different satellites, so they are adjusted together and share one datum. Each session has
    its own receiver delay, tied to the station's daily one as tightly as the data bears out. Stations are
    eliminated one by one from the normal equations, so the cost is linear in their number.
    """
    satellites, satellite = np.unique(fractions["satellite"], return_inverse=True)
    stations, station = np.unique(fractions["station"], return_inverse=True)
    starts, session = np.unique(fractions["start_ns"], return_inverse=True)
    cycles, count = fractions["cycles"], len(satellites)
    prior = 1 / (1 / fractions["weight"] + SYSTEMATIC_CYCLES**2)
    delays, daily = _first_guess(satellite, station, cycles, prior)
    wander = np.zeros((len(stations), len(starts)))
    weights, ties = prior, np.full(len(stations), WANDER_CYCLES[1] ** -2)
    for _ in range(_ROUNDS):
        # Unwrapped about the present estimate, the problem is linear.
        model = delays[satellite] + daily[station] + wander[station, session]
        observed = model + wrap(cycles - model)
        normal, right, blocks = np.zeros((count, count)), np.zeros(count), []
        for i in range(len(stations)):
            own = station == i
            to_satellites = np.eye(count)[satellite[own]]
            to_receiver = np.column_stack([np.ones(own.sum()), np.eye(len(starts))[session[own]]])
            weighted = to_receiver.T * weights[own]
            inverse = np.linalg.inv(weighted @ to_receiver + np.diag([0] + [ties[i]] * len(starts)))
            cross, alone = weighted @ to_satellites, inverse @ weighted @ observed[own]
            normal += (to_satellites.T * weights[own]) @ to_satellites - cross.T @ inverse @ cross
            right += to_satellites.T @ (weights[own] * observed[own]) - cross.T @ alone
            blocks.append((inverse, inverse @ cross, alone))
        covariance = np.linalg.pinv(normal, rcond=1e-10, hermitian=True)  # least norm: they sum to zero
        delays = covariance @ right
        receivers = np.array([alone - gain @ delays for _, gain, alone in blocks])
        daily, wander = receivers[:, 0], receivers[:, 1:]
        residuals = observed - delays[satellite] - daily[station] - wander[station, session]
        freedom = max(len(cycles) - count - len(stations) + 1, 0)
        squares = (weights * residuals**2).sum() + ties @ (wander**2).sum(axis=1)
        scale = math.sqrt((squares + PRIOR_DEGREES) / (freedom + PRIOR_DEGREES))
        weights = prior / np.maximum(np.abs(residuals) * np.sqrt(prior) / (HUBER_SIGMAS * scale), 1)
        covariances = np.array([inverse + gain @ covariance @ gain.T for inverse, gain, _ in blocks])
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        # A variance component per receiver: some hold still, and some follow the room's temperature.
        redundancy = (1 - ties[:, None] * variances[:, 1:]).sum(axis=1)
        wander_variance = (wander**2).sum(axis=1) / np.maximum(redundancy, 1) / scale**2
        ties = 1 / np.maximum(wander_variance, WANDER_CYCLES[0] ** 2)

    day = Solution(
        _estimates(satellites, delays, scale * np.sqrt(np.abs(np.diag(covariance)))),
        _estimates(stations, daily, scale * np.sqrt(variances[:, 0])),
    )
    variances = variances[:, :1] + 2 * covariances[:, 0, 1:] + variances[:, 1:]  # of daily + wander
    for j, start_ns in enumerate(starts.tolist()):
        now = session == j
        total = np.bincount(satellite[now], weights[now], count)
        mean = np.bincount(satellite[now], weights[now] * residuals[now], count)
        seen, present = total > 0, np.unique(station[now])
        day.sessions[start_ns] = Solution(
            _estimates(
                satellites[seen], delays[seen] + mean[seen] / total[seen], scale / np.sqrt(total[seen])
            ),
            _estimates(
                stations[present], (daily + wander[:, j])[present], scale * np.sqrt(variances[present, j])
            ),
        )
    return day


def _estimates(keys: Array, cycles: Array, sigmas: Array) -> dict[int, Estimate]:
    return {
        k: Estimate(c, s) for k, c, s in zip(keys.tolist(), cycles.tolist(), sigmas.tolist(), strict=True)
    }


def _average(estimates: list[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    cycles, sigmas = np.array(estimates).T
    weights = 1 / np.maximum(sigmas, 1e-3) ** 2
    centre = _angle(weights @ np.exp(2j * np.pi * cycles))
    offsets = wrap(cycles - centre)
    spread = float(np.std(offsets, ddof=1))
    sigma = max(weights.sum() ** -0.5, spread / math.sqrt(len(estimates)))
    return Estimate(float(centre + weights @ offsets / weights.sum()), float(sigma))


def _gather(tables: list[dict[int, Estimate]]) -> dict[int, Estimate]:
    grouped: dict[int, list[Estimate]] = defaultdict(list)
    for table in tables:
        for key, estimate in table.items():
            grouped[key].append(estimate)
    return {key: _average(estimates) for key, estimates in grouped.items()}


def _aligned(day: Solution, reference: Mapping[int, Estimate]) -> Solution:
    """By the satellites alone, so that the receivers' repeatability is not flattered."""
    differences = [
        Estimate(reference[key].cycles - e.cycles, math.hypot(e.sigma, reference[key].sigma))
        for key, e in day.satellites.items()
        if key in reference
    ]
    return day.shifted(_average(differences).cycles) if differences else day


def combine(days: Mapping[int, Solution]) -> tuple[Solution, dict[int, Solution]]:
    """The mean of the days, whose satellites sum to zero, and the days in that datum."""
    reference: Mapping[int, Estimate] = max(days.values(), key=lambda day: len(day.satellites)).satellites
    for _ in range(2):
        days = {key: _aligned(day, reference) for key, day in days.items()}
        reference = _gather([day.satellites for day in days.values()])
    mean = Solution(dict(reference), _gather([day.receivers for day in days.values()]))
    shift = _centre(np.array([e.cycles for e in reference.values()]))
    return mean.shifted(shift), {key: day.shifted(shift) for key, day in days.items()}
