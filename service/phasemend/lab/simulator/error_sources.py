"""What lies between a true range and an undisturbed observation: clocks, atmosphere, multipath, noise."""

import math

import numpy as np

from phasemend.gnss.geodesy import geodetic
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.gnss.time import DAY_S, NS
from phasemend.jit import Array
from phasemend.lab.simulator.scenario import Block

L1_HZ = 1575.42e6
_M_PER_TECU = 40.3e16 / L1_HZ**2
_SHELL_RATIO = 6371 / (6371 + 350)

# White frequency noise, per system in the order of gnss.signals. 3 mm/√s is an Allan deviation of 1e-11.
_SATELLITE_CLOCK_M = np.array([(0.5, 3), (2, 4), (0.2, 0.5), (0, 0), (0, 0), (0.3, 1.5)]) * 1e-3
_RECEIVER_CLOCK_M = 0.05  # per √s
_PHASE_NOISE_M, _CODE_NOISE_M = 0.0007, 0.12  # at the zenith
_PHASE_MULTIPATH_M, _CODE_MULTIPATH_M = 0.0015, 0.12
_STATION = np.zeros(1, int)


def add_errors(block: Block, troposphere_m: Array) -> None:
    """Turn a block's true ranges into observations."""
    _clocks(block)
    _troposphere(block, troposphere_m)
    _ionosphere(block)
    _tracking(block)


def _clocks(block: Block) -> None:
    noise, time_s = block.noise, block.time_s
    low, high = _SATELLITE_CLOCK_M[block.satellite // PER_SYSTEM].T
    size_m = low + (high - low) * noise.trait("clock quality", block.satellite)
    block.add_range(size_m * noise.walk("satellite clock", block.satellite, time_s, 7200))
    steering_m = 100 * noise.wave("steering", _STATION, time_s, (1500, 4000))
    block.add_range(steering_m + _RECEIVER_CLOCK_M * noise.walk("receiver clock", _STATION, time_s, 300))


def _troposphere(block: Block, standard_m: Array) -> None:
    noise, time_s = block.noise, block.time_s
    weather = 1 + 0.03 * noise.wave("weather", _STATION, time_s, (40_000, 200_000))
    turbulence = 3e-5 * noise.walk("turbulence", block.satellite, time_s, 600)  # 0.07 mm/√s at the zenith
    block.add_range(standard_m * (weather + turbulence))


def _ionosphere(block: Block) -> None:
    """A thin shell with a daily cycle, travelling disturbances and small-scale structure."""
    noise, time_s, scenario = block.noise, block.time_s, block.scenario
    day = (scenario.start_ns // NS % DAY_S + time_s) / DAY_S
    hour_angle = math.tau * (day - 14 / 24) + geodetic(*map(float, scenario.position_m))[1]
    vertical_tecu = (
        22
        + 14 * np.cos(hour_angle)
        + 0.3 * noise.wave("disturbance", block.satellite, time_s, (900, 3600))
        + 0.002 * noise.walk("structure", block.satellite, time_s, 300)
    )
    slant = 1 / np.sqrt(1 - (_SHELL_RATIO * np.cos(block.elevation_rad)) ** 2)
    delay_m = _M_PER_TECU * vertical_tecu * slant * block.dispersion
    block.code_m += delay_m
    block.phase_m -= delay_m


def _tracking(block: Block) -> None:
    noise, time_s, column = block.noise, block.time_s, block.column
    low = 1 + 5 * np.exp(-np.abs(block.elevation_rad) / math.radians(14))
    white = noise.generator("thermal").standard_normal((3, *low.shape))
    near = noise.wave("near reflector", column, time_s, (300, 1200))
    far = noise.wave("far reflector", column, time_s, (50, 200))
    scatter = noise.wander("scatter", column, time_s, 20)
    block.phase_m += low * (_PHASE_NOISE_M * white[0] + _PHASE_MULTIPATH_M * (near + far / 2))
    block.code_m += low * (_CODE_NOISE_M * white[1] + _CODE_MULTIPATH_M * (near + far / 2 + scatter))
    block.code_m += 4 * noise.trait("hardware delay", column)
    block.rate_m_s += 0.01 * low * white[2]
    block.cn0_dbhz += 50 - 12 * np.log(low) + far * low / 3
