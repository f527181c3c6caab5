"""Four constellations: their true orbits, and the slightly wrong ephemerides that they broadcast."""

import math
from typing import NamedTuple, cast

import numpy as np

from phasemend.gnss.ephemeris import EPHEMERIS, Ephemeris
from phasemend.gnss.geodesy import EARTH_ROTATION_RAD_S, geodetic
from phasemend.gnss.orbits import GRAVITY_M3_S2, ICD_ROTATION_RAD_S, glonass_motion, satellite_state, sight
from phasemend.gnss.signals import BEIDOU, GLONASS, PER_SYSTEM, SATELLITE_INDEX, C
from phasemend.gnss.time import BEIDOU_BEHIND_GPS_S, LEAP_SECONDS, WEEK_S
from phasemend.gnss.troposphere import slant_delay_m
from phasemend.jit import Array, kernel
from phasemend.jit.records import Vector

BLOCK_S = 600  # ephemerides change only at multiples of this


class _Shell(NamedTuple):
    first: str
    size: int
    planes: int
    axis_m: float
    inclination_deg: float
    eccentricity: float  # the largest
    issue_s: int  # how often a new ephemeris is broadcast
    toe_s: int  # its toe, counted from then


_SHELLS = (
    _Shell("G01", 30, 6, 26_560e3, 55.0, 0.02, 7200, 7200),
    _Shell("R01", 24, 3, 25_510e3, 64.8, 0.002, 1800, 900 + LEAP_SECONDS),
    _Shell("E01", 24, 3, 29_600e3, 56.0, 0.0005, 600, -600),
    _Shell("C06", 3, 3, 42_164e3, 55.0, 0.008, 3600, BEIDOU_BEHIND_GPS_S),
    _Shell("C19", 24, 3, 27_906e3, 55.0, 0.001, 3600, BEIDOU_BEHIND_GPS_S),
)
_CHANNELS = (1, -4, 5, 6, 1, -4, 5, 6, -2, -7, 0, -1, -2, -7, 0, -1, 4, -3, 3, 2, 4, -3, 3, 2)
_SPREADS = {
    "cuc": 3e-6, "cus": 6e-6, "crc": 250.0, "crs": 80.0, "cic": 1e-7, "cis": 1e-7, "omega": math.pi,
}  # fmt: skip
_ERROR_GROWTH_S = 7200.0  # in this time a broadcast error grows by its own size


@kernel
def _carry_glonass(records: Vector[Ephemeris], seconds: Array) -> None:
    for i in range(len(records)):
        if records[i].satellite // PER_SYSTEM == GLONASS:
            position, velocity = glonass_motion(records[i], seconds[i])
            for axis in range(3):
                records[i].position_m[axis] = position[axis]
                records[i].velocity_m_s[axis] = velocity[axis]


@kernel
def _look(records: Vector[Ephemeris], times_s: Array, x: float, y: float, z: float, out: Array) -> None:
    latitude_rad, _, height_m = geodetic(x, y, z)
    for row in range(len(times_s)):
        for i in range(len(records)):
            range_m, elevation, azimuth = sight(records[i], times_s[row], x, y, z)
            out[0, row, i], out[1, row, i], out[2, row, i] = range_m, elevation, azimuth
            out[3, row, i] = slant_delay_m(latitude_rad, height_m, elevation)


def look(records: Array, times_s: Array, position_m: tuple[float, float, float]) -> Array:
    """Range, elevation, azimuth and standard troposphere, each per time (of week) and record."""
    out = np.empty((4, len(times_s), len(records)))
    x, y, z = map(float, position_m)
    _look(records, times_s, x, y, z, out)
    return out


def _moved(records: Array, reference_s: Array) -> Array:
    """The same orbits and clocks, stated for another toe."""
    new, seconds = records.copy(), reference_s - records["reference_s"]
    system = records["satellite"] // PER_SYSTEM
    new["reference_s"] = reference_s
    new["toe_s"] = new["toc_s"] = reference_s % WEEK_S
    new["clock"][:, 0] += records["clock"][:, 1] * seconds
    motion = np.sqrt(np.take(GRAVITY_M3_S2, system) / records["sqrt_a"] ** 6) + records["delta_n"]
    new["m0"] = _angle(records["m0"] + motion * seconds)
    # Ω₀ refers to the start of the system's week, so it takes up the Earth's turn when a new week starts.
    behind_s = (system == BEIDOU) * BEIDOU_BEHIND_GPS_S
    weeks = (reference_s - behind_s) // WEEK_S - (records["reference_s"] - behind_s) // WEEK_S
    turn = np.where(system == BEIDOU, ICD_ROTATION_RAD_S, EARTH_ROTATION_RAD_S) * weeks * WEEK_S
    new["omega0"] = _angle(records["omega0"] + records["omega_dot"] * seconds - turn)
    _carry_glonass(new, seconds)
    return new


def _angle(radians: Array) -> Array:
    return (radians + math.pi) % math.tau - math.pi


def _launch(shell: _Shell, start_s: int, rng: np.random.Generator) -> Array:
    count, place = shell.size, np.arange(shell.size)
    records = np.zeros(count, EPHEMERIS)
    records["satellite"] = SATELLITE_INDEX["G01"] + place
    records["present"] = records["healthy"] = True
    records["reference_s"], records["toe_s"], records["toc_s"] = start_s, start_s % WEEK_S, start_s % WEEK_S
    records["clock"][:, :2] = rng.uniform(-1, 1, (count, 2)) * (2e-4, 3e-12)
    for name, spread in _SPREADS.items():
        records[name] = rng.uniform(-spread, spread, count)
    slot, plane = np.divmod(place, shell.planes) if shell.first[0] != "R" else np.divmod(place, 8)[::-1]
    records["sqrt_a"], records["e"] = math.sqrt(shell.axis_m), rng.uniform(0, shell.eccentricity, count)
    records["i0"] = np.radians(shell.inclination_deg + rng.uniform(-1, 1, count))
    records["omega0"] = _angle(math.tau * (plane / shell.planes + rng.random()))
    along = (slot * shell.planes + plane) / count + rng.random() + rng.uniform(-0.01, 0.01, count)
    records["m0"] = _angle(math.tau * along - records["omega"])
    records["delta_n"], records["omega_dot"] = 4e-9, -7e-9
    if shell.first[0] == "R":
        records["channel"] = _CHANNELS
        for record in records:  # still numbered as GPS, so these states come from the Kepler elements
            orbit = cast(Ephemeris, record)
            before, after = (np.array(satellite_state(orbit, start_s % WEEK_S + t)[:3]) for t in (-0.5, 0.5))
            record["position_m"], record["velocity_m_s"] = (before + after) / 2, after - before
    records["satellite"] = SATELLITE_INDEX[shell.first] + place
    return records


class Sky:
    """`truth` and `broadcast` hold one record per satellite, for the block last advanced to."""

    def __init__(self, seed: int, start_s: int, systems: str, error_m: float) -> None:
        self._rng, self._error_m = np.random.default_rng(seed), error_m
        launched = [(shell, _launch(shell, start_s - start_s % BLOCK_S, self._rng)) for shell in _SHELLS]
        launched = [(shell, records) for shell, records in launched if shell.first[0] in systems]
        self.truth: Array = np.concatenate([records for _, records in launched])
        self.broadcast: Array = np.zeros_like(self.truth)
        self._issue_s = np.concatenate([np.full(shell.size, shell.issue_s) for shell, _ in launched])
        self._toe_s = np.concatenate([np.full(shell.size, shell.toe_s) for shell, _ in launched])

    def advance(self, block_s: int) -> None:
        """Move on to the block that starts at this GPS time."""
        self.truth = _moved(self.truth, np.full(len(self.truth), float(block_s)))
        toe_s = (block_s - block_s % self._issue_s + self._toe_s).astype(float)
        due = toe_s != self.broadcast["reference_s"]
        records = _moved(self.truth[due], toe_s[due])
        error_m = self._rng.normal(0, self._error_m, (8, len(records)))
        drift_m_s = self._rng.normal(0, self._error_m / _ERROR_GROWTH_S, (5, len(records)))
        for name, metres in zip(("m0", "omega0", "i0", "e"), error_m, strict=False):
            records[name] += metres / records["sqrt_a"] ** 2
        records["e"] = np.abs(records["e"])
        records["position_m"] += error_m[4:7].T
        records["clock"][:, 0] += error_m[7] / C
        records["velocity_m_s"] += drift_m_s[:3].T
        records["delta_n"] += drift_m_s[3] / records["sqrt_a"] ** 2
        records["clock"][:, 1] += drift_m_s[4] / C
        self.broadcast[due] = records
