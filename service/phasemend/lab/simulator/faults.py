"""Things that go wrong, for `Scenario.faults`. Times count from the scenario's start.

`satellites` is a tuple of names such as `G07`, or of system letters; empty means all.
"""

import math
from dataclasses import dataclass

import numpy as np

from phasemend.gnss.signals import METRES_PER_MS, SATELLITE_NAMES
from phasemend.jit import Array
from phasemend.lab.simulator.scenario import Block

# Slips that look like a change of range or of ionosphere, and so hide from one combination or another.
HARD_SLIPS = ((1, 1, 1), (1, 0, 0), (0, 1, 0), (9, 7, 0), (4, 3, 3), (5, 4, 4), (77, 60, 58))


def _named(satellite: int, satellites: tuple[str, ...]) -> bool:
    return SATELLITE_NAMES[satellite].startswith(satellites or "")


def _chosen(block: Block, satellites: tuple[str, ...]) -> Array:
    return np.array([_named(satellite, satellites) for satellite in block.satellite.tolist()], bool)


def _turns(block: Block, name: object, every_s: float, together: bool = False) -> tuple[Array, Array]:
    """The number of each satellite's present turn, and the time since that began."""
    offset_s = 0 if together else np.floor(every_s * block.noise.trait(name, block.satellite))
    return np.divmod(block.time_s - offset_s + 1e-6 + np.zeros(len(block.column)), every_s)


@dataclass(frozen=True)
class InjectedSlip:
    """One slip, in cycles per signal. Half cycles are allowed."""

    at_s: float
    cycles: tuple[float, ...]
    satellites: tuple[str, ...] = ()
    announced: bool = False

    def apply(self, block: Block) -> None:
        cycles = np.take([*self.cycles, 0, 0, 0], block.band)
        here = block.at(self.at_s) & _chosen(block, self.satellites)
        block.slip_cycles += here * cycles
        block.announced |= here & (cycles != 0) & self.announced


@dataclass(frozen=True)
class SilentSlips:
    """Each satellite in its own turn has one of these slips, and the receiver does not notice."""

    every_s: float = 60.0
    from_s: float = 40.0
    cycles: tuple[tuple[float, float, float], ...] = HARD_SLIPS

    def apply(self, block: Block) -> None:
        turn, since_s = _turns(block, self, self.every_s)
        kinds = len(self.cycles)
        kind = (turn // 2 + kinds * block.noise.trait((self, "kind"), block.satellite)).astype(int) % kinds
        sign = 1 - 2 * (turn % 2)  # each is later undone, so the phase never outgrows its field
        due = (since_s < block.scenario.interval_s) & (block.time_s >= self.from_s)
        block.slip_cycles += due * sign * np.array(self.cycles)[kind, block.band]


@dataclass(frozen=True)
class Relocks:
    """Each satellite in its own turn, or all `together`, is lost for `gap_s` and relocks."""

    every_s: float = 60.0
    gap_s: float = 0.0
    from_s: float = 40.0
    together: bool = False

    def apply(self, block: Block) -> None:
        _, since_s = _turns(block, self, self.every_s, self.together)
        begun = block.time_s - since_s >= self.from_s - 1e-3
        block.tracked &= ~(begun & (since_s < self.gap_s))
        block.relock |= begun & (since_s < block.scenario.interval_s)


@dataclass(frozen=True)
class Gap:
    """The satellites are lost, and relock afterwards."""

    at_s: float
    duration_s: float
    satellites: tuple[str, ...] = ()

    def apply(self, block: Block) -> None:
        block.tracked &= ~(block.during(self.at_s, self.duration_s) & _chosen(block, self.satellites))


@dataclass(frozen=True)
class CodeSpikes:
    """Each satellite in its own turn has one bad code on its first signal."""

    every_s: float = 60.0
    size_m: float = 30.0

    def apply(self, block: Block) -> None:
        _, since_s = _turns(block, self, self.every_s)
        block.code_m += self.size_m * ((since_s < block.scenario.interval_s) & (block.band == 0))


@dataclass(frozen=True)
class ClockJumps:
    """The receiver steps its clock by a millisecond, forth and back, which also shifts when it samples."""

    every_s: float = 300.0
    from_s: float = 50.0

    def apply(self, block: Block) -> None:
        ahead = (block.time_s >= self.from_s) & ((block.time_s - self.from_s) // self.every_s % 2 == 0)
        block.add_range(ahead * (METRES_PER_MS - block.rate_m_s / 1000))


@dataclass(frozen=True)
class Earthquake:
    """The antenna leaves at full speed for `offset_m` (east, north, up), and shakes as it goes."""

    at_s: float
    offset_m: tuple[float, float, float]
    duration_s: float = 5.0
    shaking: float = 0.5
    """The first amplitude of the shaking, as a share of the offset. It dies away over `duration_s`."""

    def apply(self, block: Block) -> None:
        elapsed = np.maximum(block.time_s - self.at_s, 0) / self.duration_s
        swing = self.shaking * np.exp(-elapsed)
        east, north, up = (
            metres
            * (np.minimum(elapsed, 1) + swing * np.sin(math.tau * elapsed * self.duration_s / period_s))
            for metres, period_s in zip(self.offset_m, (4.3, 6.1, 3.1), strict=True)
        )
        level = east * np.sin(block.azimuth_rad) + north * np.cos(block.azimuth_rad)
        block.add_range(-level * np.cos(block.elevation_rad) - up * np.sin(block.elevation_rad))


@dataclass(frozen=True)
class Scintillation:
    """On a `share` of the satellites: a fast ionosphere, diffraction on each band, and fades that slip."""

    at_s: float
    duration_s: float
    share: float = 0.4
    refraction_m: float = 0.15
    diffraction_cycles: float = 0.06
    slip_from_sigmas: float = 2.5  # how deep a fade must be to slip

    def apply(self, block: Block) -> None:
        noise, time_s = block.noise, block.time_s
        inside_s = np.minimum(time_s - self.at_s, self.at_s + self.duration_s - time_s)
        strength = np.clip(inside_s / 5, 0, 1) * (noise.trait(self, block.satellite) < self.share)
        refraction = noise.wander((self, "refraction"), block.satellite, time_s, 15)
        delay_m = strength * self.refraction_m * refraction * block.dispersion
        diffraction = noise.wander((self, "diffraction"), block.column, time_s, 1)
        fade = strength * noise.wander((self, "fade"), block.column, time_s, 1)
        block.code_m += delay_m + fade
        block.phase_m += strength * self.diffraction_cycles * block.wavelength_m * diffraction - delay_m
        block.cn0_dbhz -= 4 * np.abs(fade)
        block.slip_cycles += (np.abs(fade) > self.slip_from_sigmas) * np.sign(fade)
        block.relock |= np.abs(fade) > self.slip_from_sigmas + 0.3


@dataclass(frozen=True)
class SatelliteClockStep:
    """Code and phase of every signal step together. That is no slip."""

    at_s: float
    size_m: float
    satellites: tuple[str, ...]

    def apply(self, block: Block) -> None:
        block.add_range(self.size_m * ((block.time_s >= self.at_s) & _chosen(block, self.satellites)))


@dataclass(frozen=True)
class Manoeuvre:
    """The satellites leave their broadcast orbits. If `announced`, their next ephemerides are unhealthy."""

    at_s: float
    satellites: tuple[str, ...]
    acceleration_m_s2: float = 0.003
    duration_s: float = 60.0
    announced: bool = True

    def apply(self, block: Block) -> None:
        elapsed_s = np.maximum(block.time_s - self.at_s, 0) * _chosen(block, self.satellites)
        burn_s = np.minimum(elapsed_s, self.duration_s)
        block.add_range(self.acceleration_m_s2 * burn_s * (elapsed_s - burn_s / 2))
        block.rate_m_s += self.acceleration_m_s2 * burn_s
        if self.announced and block.time_s[0, 0] >= self.at_s:
            for record in block.ephemerides:
                record["healthy"] &= not _named(record["satellite"], self.satellites)


@dataclass(frozen=True)
class NoEphemerides:
    """None is received in this time, so those at hand go stale."""

    at_s: float = 0.0
    duration_s: float = math.inf

    def apply(self, block: Block) -> None:
        if block.during(self.at_s, self.duration_s)[0, 0]:
            block.ephemerides.clear()


@dataclass(frozen=True)
class Flicker:
    """Near the horizon each signal comes and goes within seconds, with poor code and phase."""

    below_deg: float = 12.0
    bands: tuple[int, ...] = (0, 1, 2)

    def apply(self, block: Block) -> None:
        noise, span_deg = block.noise, self.below_deg - block.scenario.mask_deg
        weakness = np.clip((self.below_deg - np.degrees(block.elevation_rad)) / span_deg, 0, 1)
        weakness *= np.isin(block.band, self.bands)
        fade = noise.wander((self, "fade"), block.column, block.time_s, 4)
        block.tracked &= (weakness == 0) | (fade < 2.5 * (1 - weakness))
        block.code_m += 2 * weakness * noise.wander((self, "code"), block.column, block.time_s, 5)
        block.phase_m += 0.01 * weakness * noise.wander((self, "phase"), block.column, block.time_s, 2)
        block.cn0_dbhz -= 6 * weakness


@dataclass(frozen=True)
class Jamming:
    """One band's phase becomes too noisy to count its cycles; the others are untouched."""

    at_s: float
    duration_s: float
    band: int = 2
    noise_cycles: float = 0.25

    def apply(self, block: Block) -> None:
        hit = block.during(self.at_s, self.duration_s) & (block.band == self.band)
        white = block.noise.generator(self).standard_normal((2, *hit.shape))
        block.phase_m += hit * white[0] * self.noise_cycles * block.wavelength_m
        block.code_m += hit * white[1] * 3
        block.cn0_dbhz -= 12 * hit
