"""Events for the arcs that the ledger had to restart although the engine would have kept them."""

from dataclasses import replace

from phasemend.gnss.epoch import FLAGGED, Epoch
from phasemend.gnss.events import Slip
from phasemend.gnss.jit import Record
from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.rtcm.arcs import OVERRULED
from phasemend.rtcm.msm import MASK_POSITION_OF


def report_overruled(epoch: Epoch, ledger: Record) -> None:
    """Make the epoch's slip events say what was really sent."""
    slips = {event.satellite: event for event in epoch.events if isinstance(event, Slip)}
    flagged = epoch.observations[epoch.observations["outcome"] == FLAGGED]
    for satellite, signal in flagged[["satellite", "signal"]].tolist():
        arc = ledger["arcs"][ledger["index"][satellite, MASK_POSITION_OF[satellite // PER_SYSTEM, signal]]]
        if not arc["overruled"]:
            continue
        name = SATELLITE_NAMES[satellite]
        slip = slips.get(name) or Slip(
            epoch.time_ns, epoch.week_known, name, (), (), "flagged", "", (), None, None, None, 0.0, None
        )
        cycles = dict(zip(slip.signals, slip.cycles, strict=True)) | {SIGNAL_NAMES[signal]: None}
        reason = OVERRULED[arc["overruled"]]
        slips[name] = replace(
            slip, signals=tuple(cycles), cycles=tuple(cycles.values()), outcome="flagged", reason=reason
        )
    epoch.events = (*(event for event in epoch.events if not isinstance(event, Slip)), *slips.values())
