"""GLONASS frequency channels from the observations, for files that do not list them.

RINEX gives phases in cycles and codes in metres, so over a stretch of an arc their ratio is the wavelength.
Neighbouring channels differ by 351 ppm, which is 7 m of code in 20 km.
"""

from dataclasses import dataclass

from phasemend.gnss.signals import GLONASS, GLONASS_STEP_HZ, PER_BAND, C, carrier_hz

STRETCH_M = 20_000.0
MAX_FRACTION = 0.3  # of a channel
AGREEING_STRETCHES = 4  # in a row; a slip, a clock jump or a bad code spoils only one or two
_CHANNELS = range(-7, 14)  # up to 13 were in use before 2005


@dataclass(slots=True)
class _Stretch:
    code_m: float
    cycles: float
    channel: int | None = None
    agreeing: int = 0


class ChannelFinder:
    """Follows each signal until its satellite's channel is certain."""

    def __init__(self) -> None:
        self._stretches: dict[tuple[int, int], _Stretch] = {}

    def add(self, satellite: int, signal: int, code_m: float, cycles: float) -> int | None:
        """Take an observation of band 1 or 2. Returns the channel once it is known."""
        stretch = self._stretches.setdefault((satellite, signal), _Stretch(code_m, cycles))
        if abs(code_m - stretch.code_m) < STRETCH_M:
            return None
        band = signal // PER_BAND
        frequency_hz = C * (cycles - stretch.cycles) / (code_m - stretch.code_m)
        estimate = (frequency_hz - carrier_hz(GLONASS, band, 0)) / GLONASS_STEP_HZ[band]
        channel = round(estimate)
        if channel not in _CHANNELS or abs(estimate - channel) > MAX_FRACTION:
            agreeing = 0
        else:
            agreeing = stretch.agreeing + 1 if channel == stretch.channel else 1
        self._stretches[satellite, signal] = _Stretch(code_m, cycles, channel, agreeing)
        return channel if agreeing >= AGREEING_STRETCHES else None
