"""Real-time GNSS cycle-slip repair. Feed RTCM 3 bytes to a `Station`; get cleaned epochs and events."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from phasemend.errors import PhasemendError
    from phasemend.gnss.epoch import Epoch
    from phasemend.gnss.events import ClockJump, CodeOutlier, EquipmentChange, Motion, Slip, StationChange
    from phasemend.settings import Settings
    from phasemend.station import Station

__all__ = [
    "ClockJump",
    "CodeOutlier",
    "Epoch",
    "EquipmentChange",
    "Motion",
    "PhasemendError",
    "Settings",
    "Slip",
    "Station",
    "StationChange",
]

_HOMES = {"Epoch": "gnss.epoch", "PhasemendError": "errors", "Settings": "settings", "Station": "station"}


def __getattr__(name: str) -> object:
    """Import on first use, so that `phasemend --help` does not wait for NumPy and Numba."""
    if name not in __all__:
        raise AttributeError(f"module 'phasemend' has no attribute {name!r}")
    return getattr(import_module(f"phasemend.{_HOMES.get(name, 'gnss.events')}"), name)
