"""Satellites and signals as small integers, and their carrier frequencies."""

import math

C = 299_792_458.0  # m/s
METRES_PER_MS = C / 1000

SYSTEMS = "GRESJCI"  # RINEX letters, in the order of the MSM message numbers
SYSTEM_NAMES = ("GPS", "GLONASS", "Galileo", "SBAS", "QZSS", "BeiDou", "NavIC")
GPS, GLONASS, GALILEO, SBAS, QZSS, BEIDOU, NAVIC = range(7)

# A satellite is system * PER_SYSTEM + its position in the MSM mask, counted from 0.
PER_SYSTEM = 64
SATELLITES = len(SYSTEMS) * PER_SYSTEM
_FIRST_NUMBER = (1, 1, 1, 20, 1, 1, 1)  # RINEX calls SBAS PRN 120 "S20"

# A signal is band * PER_BAND + the tracking letter, counted from A.
PER_BAND = 26
SIGNALS = 10 * PER_BAND
UNKNOWN_SIGNAL = -1

GLONASS_CHANNELS = range(-7, 7)
GLONASS_STEP_HZ = {1: 562_500.0, 2: 437_500.0}
_CARRIERS_MHZ: tuple[dict[int, float], ...] = (
    {1: 1575.42, 2: 1227.60, 5: 1176.45},
    {1: 1602.0, 2: 1246.0, 3: 1202.025, 4: 1600.995, 6: 1248.06},
    {1: 1575.42, 5: 1176.45, 6: 1278.75, 7: 1207.14, 8: 1191.795},
    {1: 1575.42, 5: 1176.45},
    {1: 1575.42, 2: 1227.60, 5: 1176.45, 6: 1278.75},
    {1: 1575.42, 2: 1561.098, 5: 1176.45, 6: 1268.52, 7: 1207.14, 8: 1191.795},
    {1: 1575.42, 5: 1176.45, 9: 2492.028},
)

# Each system's bands in the order in which combinations and slip vectors name them.
BAND_ORDER = (
    (1, 2, 5),
    (1, 2, 3, 4, 6),
    (1, 5, 7, 6, 8),
    (1, 5),
    (1, 2, 5, 6),
    (2, 7, 6, 5, 1, 8),
    (5, 9, 1),
)

SATELLITE_NAMES = tuple(
    f"{letter}{first + i:02}"
    for letter, first in zip(SYSTEMS, _FIRST_NUMBER, strict=True)
    for i in range(PER_SYSTEM)
)
SIGNAL_NAMES = tuple(f"{band}{chr(ord('A') + i)}" for band in range(10) for i in range(PER_BAND))
SATELLITE_INDEX = {name: i for i, name in enumerate(SATELLITE_NAMES)}
SIGNAL_INDEX = {name: i for i, name in enumerate(SIGNAL_NAMES)}


def carrier_hz(system: int, band: int, channel: int | None = None) -> float:
    """The carrier of a RINEX band; NaN for an unknown band, or GLONASS FDMA without its channel."""
    frequency_hz = round(_CARRIERS_MHZ[system].get(band, 0.0) * 1e6) or math.nan
    if system == GLONASS and band in GLONASS_STEP_HZ:
        return math.nan if channel is None else frequency_hz + channel * GLONASS_STEP_HZ[band]
    return float(frequency_hz)
