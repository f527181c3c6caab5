"""Tropospheric delay: Saastamoinen's zenith delays in a standard atmosphere, mapped by Niell (1996).

Niell's seasonal term is left out, since a stream need not tell its date.
"""

import math

import numpy as np

from phasemend.jit import Array, kernel

_HUMIDITY = 0.5
_HEIGHTS_M = (-500.0, 11_000.0)  # where the standard atmosphere's lapse rate holds

# Niell's a, b, c at latitudes 15°, 30°, 45°, 60° and 75°.
_HYDROSTATIC = np.array(
    [
        (1.2769934e-3, 2.9153695e-3, 62.610505e-3),
        (1.2683230e-3, 2.9152299e-3, 62.837393e-3),
        (1.2465397e-3, 2.9288445e-3, 63.721774e-3),
        (1.2196049e-3, 2.9022565e-3, 63.824265e-3),
        (1.2045996e-3, 2.9024912e-3, 64.258455e-3),
    ]
)
_WET = np.array(
    [
        (5.8021897e-4, 1.4275268e-3, 4.3472961e-2),
        (5.6794847e-4, 1.5138625e-3, 4.6729510e-2),
        (5.8118019e-4, 1.4572752e-3, 4.3908931e-2),
        (5.9727542e-4, 1.5007428e-3, 4.4626982e-2),
        (6.1641693e-4, 1.7599082e-3, 5.4736038e-2),
    ]
)
_PER_KM = (2.53e-5, 5.49e-3, 1.14e-3)

# The formulas have poles at and below the horizon, so sin(elevation) bends smoothly onto these floors.
_FLOOR = -0.01
_HEIGHT_TERM_FLOOR = 0.015
_BEND = 0.005


@kernel
def _above(value: float, floor: float) -> float:
    excess = (value - floor) / _BEND
    return value if excess > 36 else floor + _BEND * math.log1p(math.exp(excess))


@kernel
def _marini(sine: float, a: float, b: float, c: float) -> float:
    return (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))


@kernel
def _mapping(table: Array, latitude_rad: float, sine: float) -> float:
    place = abs(math.degrees(latitude_rad)) / 15 - 1
    place = min(place, 4.0) if place > 0 else 0.0  # NaN too must give a valid row
    row = min(int(place), 3)
    share = place - row
    a = table[row, 0] + share * (table[row + 1, 0] - table[row, 0])
    b = table[row, 1] + share * (table[row + 1, 1] - table[row, 1])
    c = table[row, 2] + share * (table[row + 1, 2] - table[row, 2])
    return _marini(_above(sine, _FLOOR), a, b, c)


@kernel
def slant_delay_m(latitude_rad: float, height_m: float, elevation_rad: float) -> float:
    """Hydrostatic plus wet delay at a geometric elevation. Finite and smooth through the horizon."""
    height_m = min(max(height_m, _HEIGHTS_M[0]), _HEIGHTS_M[1])
    kelvin = 288.15 - 0.0065 * height_m
    pressure_hpa = 1013.25 * math.pow(kelvin / 288.15, 5.2559)
    vapour_hpa = _HUMIDITY * 6.112 * math.exp(17.62 * (kelvin - 273.15) / (kelvin - 30.03))  # Magnus
    hydrostatic_m = 0.0022768 * pressure_hpa / (1 - 0.00266 * math.cos(2 * latitude_rad) - 2.8e-7 * height_m)
    wet_m = 0.002277 * (1255 / kelvin + 0.05) * vapour_hpa

    sine = math.sin(elevation_rad)
    raised = _above(sine, _HEIGHT_TERM_FLOOR)
    for_height = (1 / raised - _marini(raised, *_PER_KM)) * height_m / 1000
    hydrostatic = _mapping(_HYDROSTATIC, latitude_rad, sine) + for_height
    return hydrostatic_m * hydrostatic + wet_m * _mapping(_WET, latitude_rad, sine)
