"""What to simulate, and the tables of observations that faults act on."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

import numpy as np

from phasemend.gnss.geodesy import cartesian
from phasemend.gnss.time import from_calendar
from phasemend.jit import Array
from phasemend.lab.simulator.noise import Noise

# Per system, in the order in which `Scenario.bands` and slip vectors count them.
SIGNALS = {"G": ("1C", "2W", "5Q"), "R": ("1C", "2P"), "E": ("1C", "5Q", "7Q"), "C": ("2I", "7I", "6I")}


@dataclass
class Block:
    """Up to ten minutes of one station. Tables have a row per epoch and a column per satellite and signal."""

    scenario: "Scenario"
    noise: Noise
    ephemerides: list[np.void]
    """Those newly broadcast at the block's first epoch."""
    time_s: Array
    """Since the scenario's start, as a single column."""

    column: Array
    """Each column's number among all of the scenario's."""
    satellite: Array
    band: Array
    """The signal's place in `SIGNALS`."""
    wavelength_m: Array
    dispersion: Array
    """Ionospheric delay relative to that on GPS L1."""

    elevation_rad: Array
    azimuth_rad: Array
    code_m: Array
    phase_m: Array
    """Without its ambiguity."""
    rate_m_s: Array
    cn0_dbhz: Array
    tracked: Array
    """After an untracked epoch the receiver relocks by itself."""
    relock: Array
    """The lock time restarts, with a new random ambiguity."""
    slip_cycles: Array
    """Added to the ambiguity from this epoch on."""
    announced: Array
    """The lock time restarts, and the ambiguity changes by `slip_cycles` alone."""

    def at(self, time_s: float) -> Array:
        """True for the first epoch at or after that time."""
        return self.during(time_s, self.scenario.interval_s)

    def during(self, start_s: float, duration_s: float) -> Array:
        late_s: Array = self.time_s - start_s + 1e-6
        return (late_s >= 0) & (late_s < duration_s)

    def add_range(self, metres: Array) -> None:
        """Lengthen the path, for code and phase alike."""
        self.code_m += metres
        self.phase_m += metres


class Fault(Protocol):
    """Anything that disturbs a block; see `faults`."""

    def apply(self, block: Block) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One station. The same scenario always gives the same observations."""

    seed: int = 0
    sky_seed: int | None = None
    """Stations with the same `sky_seed` and start receive the same ephemerides. By default, `seed`."""
    start_ns: int = from_calendar(datetime(2025, 6, 4, 9, 55))
    duration_s: float = 600.0
    """May be infinite."""
    interval_s: float = 1.0
    position_m: tuple[float, float, float] = cartesian(math.radians(48), math.radians(11), 550)
    systems: str = "GREC"
    bands: int = 3
    mask_deg: float = 5.0
    ephemeris_error_m: float = 0.5
    """The standard deviation, per axis, of each broadcast orbit and clock against the truth."""
    faults: tuple[Fault, ...] = ()
