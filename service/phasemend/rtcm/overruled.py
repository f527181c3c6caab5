"""Events for the arcs that the ledger had to restart although the engine would have kept them."""

from dataclasses import replace

import numpy as np

from phasemend.gnss.epoch import FLAGGED, Epoch
from phasemend.gnss.events import Slip
from phasemend.gnss.signals import PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.rtcm.arcs import GAP, OVERRULED, WHOLE_SATELLITE
from phasemend.rtcm.msm import MASK_POSITION_OF

_NO_TESTS = (None, None, None)  # LOM, ratio and success rate


def report_overruled(epoch: Epoch, ledger: np.void) -> None:
    """Make the epoch's slip events say what was really sent."""
    slips = {event.satellite: event for event in epoch.events if isinstance(event, Slip)}
    flagged = epoch.observations[epoch.observations["outcome"] == FLAGGED]
    for satellite, signal in flagged[["satellite", "signal"]].tolist():
        arc = ledger["arcs"][ledger["index"][satellite, MASK_POSITION_OF[satellite // PER_SYSTEM, signal]]]
        if not arc["overruled"]:
            continue
        name = SATELLITE_NAMES[satellite]
        reason, gap_s = OVERRULED[arc["overruled"]], int(arc["seen_ms"] - arc["before_ms"]) / 1000
        detectors = ("lock",) if arc["lost"] else ()
        slip = slips.get(name) or Slip(
            epoch.time_ns,
            epoch.week_known,
            name,
            (),
            (),
            "flagged",
            reason,
            detectors,
            *_NO_TESTS,
            gap_s,
            None,
        )
        if slip.outcome == "flagged" and arc["overruled"] in (GAP, WHOLE_SATELLITE):
            reason = slip.reason  # which tells more
        cycles = dict(zip(slip.signals, slip.cycles, strict=True)) | {SIGNAL_NAMES[signal]: None}
        slips[name] = replace(
            slip, signals=tuple(cycles), cycles=tuple(cycles.values()), outcome="flagged", reason=reason
        )
    epoch.events = (*(event for event in epoch.events if not isinstance(event, Slip)), *slips.values())
