"""One instant's observations, as every format reads them and the engine returns them."""

import math
from dataclasses import dataclass

import numpy as np

from phasemend.gnss.events import Event
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.jit import Array
from phasemend.jit.records import Float32, Int16, Int32, Struct, UInt8, dtype_of

# What the engine made of a phase.
UNCHECKED = 0  # no phase, no known wavelength, or below the mask
CONTINUOUS = 1
REPAIRED = 2  # `slip_cycles` were removed (zero if a lock restart hid no slip) and the arc runs on
FLAGGED = 3  # the arc was broken here and could not be mended
STARTED = 4  # the first epoch of an arc with nothing before it worth mending

NO_ARC = -1
ARC_TIME_BITS = 44  # an arc's id is the number of its satellite and signal, above the time of its start in ms


class Observation(Struct):
    """One row per satellite and signal. Missing values are NaN."""

    frequency_hz: float
    code_m: float
    phase_m: float
    rate_m_s: float
    cn0_dbhz: Float32
    lock_ms: Int32  # minimum lock time; −1 where the format has none
    satellite: Int16  # see gnss.signals
    signal: Int16
    lost_lock: bool  # before cleaning, the receiver's word; after it, what users are told
    half_cycle: bool
    # Filled by the engine, which also corrects `phase_m`.
    outcome: UInt8
    code_outlier: bool
    slip_cycles: int  # repaired at this epoch
    correction_cycles: int  # all repairs of the arc: phase_m = received − correction × wavelength
    elevation_deg: Float32
    azimuth_deg: Float32
    # Equal for all phases of one signal that share an ambiguity. `NO_ARC` without a phase, and in RINEX.
    arc_id: int


OBSERVATION = dtype_of(Observation)

_BLANK = np.zeros(1, OBSERVATION)
_BLANK["lock_ms"], _BLANK["arc_id"] = -1, NO_ARC
for _name in ("frequency_hz", "code_m", "phase_m", "rate_m_s", "cn0_dbhz", "elevation_deg", "azimuth_deg"):
    _BLANK[_name] = math.nan


def blank_observations(count: int) -> Array:
    """Rows with every value missing."""
    return np.repeat(_BLANK, count)


@dataclass(slots=True)
class Epoch:
    """One instant at one station."""

    time_ns: int
    """GPS time since 1980-01-06. While `week_known` is false only its time of week is meaningful."""
    observations: Array
    """A structured array, one row per satellite and signal. Empty if `rtcm` holds no MSM4-7."""
    events: tuple[Event, ...] = ()
    rtcm: bytes = b""
    """The cleaned frames, with all other messages received since the epoch before."""
    week_known: bool = True
    interval_ns: int = 0
    """The station's usual step between epochs, or 0 while that is not known."""

    @property
    def satellites(self) -> list[str]:
        """Each row's satellite, such as `G07`."""
        return [SATELLITE_NAMES[i] for i in self.observations["satellite"].tolist()]

    @property
    def signals(self) -> list[str]:
        """Each row's RINEX 3 band and tracking code, such as `1C`."""
        return [SIGNAL_NAMES[i] for i in self.observations["signal"].tolist()]
