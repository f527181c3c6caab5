"""Seeded noise that runs on from one block of epochs to the next."""

import math
import zlib
from collections.abc import Hashable

import numpy as np

from phasemend.gnss.signals import SATELLITES
from phasemend.jit import Array, kernel

_SERIES = 3 * SATELLITES  # a series is named by a satellite or by a column


@kernel
def _gauss_markov(values: Array, state: Array, memory: float) -> None:
    fresh = math.sqrt(1 - memory * memory)
    for row in range(values.shape[0]):
        for i in range(values.shape[1]):
            state[i] = values[row, i] = memory * state[i] + fresh * values[row, i]


class Noise:
    """Each named source has its own generator, so adding a fault leaves all other noise as it was."""

    def __init__(self, seed: int, interval_s: float) -> None:
        self._seed, self._interval_s = seed, interval_s
        self._generators: dict[Hashable, np.random.Generator] = {}
        self._states: dict[Hashable, Array] = {}
        self._traits: dict[Hashable, Array] = {}

    def generator(self, name: Hashable) -> np.random.Generator:
        if name not in self._generators:
            self._generators[name] = np.random.default_rng([self._seed, zlib.crc32(repr(name).encode())])
        return self._generators[name]

    def trait(self, name: Hashable, series: Array) -> Array:
        """A number from 0 to 1 per series that never changes."""
        if name not in self._traits:
            self._traits[name] = self.generator(("trait", name)).random(_SERIES)
        values: Array = self._traits[name][series]
        return values

    def wander(self, name: Hashable, series: Array, time_s: Array, memory_s: float) -> Array:
        """First-order Gauss-Markov noise of unit variance. Equal entries of `series` get equal values."""
        generator = self.generator(name)
        if name not in self._states:
            self._states[name] = generator.standard_normal(_SERIES)
        distinct, place = np.unique(series, return_inverse=True)
        values, state = generator.standard_normal((len(time_s), len(distinct))), self._states[name][distinct]
        _gauss_markov(values, state, math.exp(-self._interval_s / memory_s))
        self._states[name][distinct] = state
        return values[:, place]

    def walk(self, name: Hashable, series: Array, time_s: Array, memory_s: float) -> Array:
        """Over times well under `memory_s`, a random walk of 1 per √s. It stays bounded for ever."""
        return math.sqrt(memory_s / 2) * self.wander(name, series, time_s, memory_s)

    def wave(self, name: Hashable, series: Array, time_s: Array, periods_s: tuple[float, float]) -> Array:
        """A sine of unit amplitude, with a period in that span and a phase of its own per series."""
        period_s = periods_s[0] * (periods_s[1] / periods_s[0]) ** self.trait((name, "period"), series)
        values: Array = np.sin(math.tau * (time_s / period_s + self.trait((name, "phase"), series)))
        return values
