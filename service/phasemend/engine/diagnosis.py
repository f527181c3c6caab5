"""What the engine has to say about a station as a whole: its check on itself, and why data defeats it."""

from dataclasses import dataclass

import numpy as np

from phasemend.engine.state import GAPS_S
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES

_NOTICES = (  # in the order of `state.py`
    "the phase of {signal} keeps slipping with no loss of lock, and is flagged each time",
    "the phase of {signal} does not follow its code; such carriers pass unchecked",
    "many phases slip with no loss of lock, as in scintillation, under trees or with a faulty receiver",
    "the codes and the phases are on clocks that drift apart; the drift is followed",
    "the relocks do not crowd around whole cycles, so repairs after long gaps were suspended",
    "the antenna moves and too few orbits are known to follow it, so fewer slips are found or repaired",
)


@dataclass(frozen=True, slots=True)
class SelfCheck:
    """How a station's real relocks fit whole cycles."""

    relocks: int
    """Those that were sharp enough to tell."""
    failure_share: float | None
    """Of the recent ones, the share that the nearest integers would have mended wrongly."""
    suspended_from_gap_s: float | None
    """The shortest gap at which the check has stopped repairs; None while it stops none."""


def self_check(receiver: np.void) -> SelfCheck:
    """Read the check of `forecast/self_check.py`."""
    *_, suspended, relocks, failure_share = receiver["check"].item()
    classes = max(suspended)
    return SelfCheck(
        relocks, round(failure_share, 6) if relocks else None, GAPS_S[-classes] if classes else None
    )


def notices(receiver: np.void) -> tuple[str, ...]:
    """One sentence for each kind of trouble, naming the first signal that had it."""
    now_s = receiver["now_s"]
    return tuple(
        text.format(signal=f"{SATELLITE_NAMES[satellite]} {SIGNAL_NAMES[signal]}")
        for text, (until_s, satellite, signal) in zip(_NOTICES, receiver["notices"].tolist(), strict=True)
        if until_s > now_s
    )
