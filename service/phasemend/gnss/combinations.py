"""Linear combinations of two frequencies. Phases and codes are in metres, frequencies in Hz.

These are plain arithmetic, so they serve NumPy arrays and, wrapped by `kernel`, compiled code.
"""

from typing import Any, TypeAlias

from phasemend.gnss.signals import C

Values: TypeAlias = Any  # floats or arrays


def wide_lane_m(f1: Values, f2: Values) -> Values:
    """The wide-lane wavelength, 0.8619 m for GPS L1/L2."""
    return C / (f1 - f2)


def ionosphere_free(first: Values, second: Values, f1: Values, f2: Values) -> Values:
    """Of two phases or two codes."""
    return (f1 * f1 * first - f2 * f2 * second) / (f1 * f1 - f2 * f2)


def melbourne_wubbena(l1: Values, l2: Values, p1: Values, p2: Values, f1: Values, f2: Values) -> Values:
    """Wide-lane phase less narrow-lane code."""
    return (f1 * l1 - f2 * l2) / (f1 - f2) - (f1 * p1 + f2 * p2) / (f1 + f2)


def divergence_free(l1: Values, l2: Values, f1: Values, f2: Values) -> Values:
    """The phase combination whose ionospheric delay equals that of the code on `f1`."""
    return l1 + 2 * f2 * f2 / (f1 * f1 - f2 * f2) * (l1 - l2)
