"""What a stream has told about itself, as users and outputs see it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SYSTEMS
from phasemend.jit import Array
from phasemend.rtcm import legacy, msm
from phasemend.rtcm.arcs import arcs_in_use
from phasemend.rtcm.identity import TEXTS, Identity
from phasemend.rtcm.message_intervals import messages_of
from phasemend.rtcm.time_tags import NEVER

_IN_VIEW_MS = 600_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Description:
    """What a stream has told about itself. None stands for what it has not."""

    position_m: tuple[float, float, float] | None = None
    """The antenna reference point, ECEF."""
    antenna_height_m: float | None = None
    """Of that point above the marker."""
    antenna: str | None = None
    antenna_serial: str | None = None
    receiver: str | None = None
    receiver_version: str | None = None
    receiver_serial: str | None = None
    messages: tuple[tuple[int, float | None], ...] = ()
    """Each message number of the last hour, with the seconds between two of them."""
    systems: str = ""
    """The RINEX letters of the systems that those have observations of."""
    bands: int = 0
    """The most bands with a phase on one satellite."""
    glonass_biases_m: tuple[float | None, ...] | None = None
    """From 1230: code less phase for L1 C/A, L1 P, L2 C/A and L2 P."""
    interval_s: float | None = None
    """The usual step between epochs."""


def describe(identity: Identity, batch: Array, ledger: Array, interval_s: float | None) -> Description:
    """From a stream's state."""
    sent, arcs = messages_of(batch["census"], int(batch["time_ms"][0])), arcs_in_use(ledger)
    arcs = arcs[arcs["seen_ms"] > max(int(batch["tags"]["last_ms"][0]) - _IN_VIEW_MS, NEVER)]
    bands = msm.SIGNAL_OF[arcs["satellite"] // PER_SYSTEM, arcs["position"]] // PER_BAND
    carriers = np.unique(10 * arcs["satellite"].astype(int) + bands)
    observed = [_observed(number) for number, _ in sent]
    return replace(
        describe_site(identity),
        messages=sent,
        systems="".join(letter for i, letter in enumerate(SYSTEMS) if i in {s for s, _ in observed}),
        bands=max([int(np.bincount(carriers // 10, minlength=1).max()), *(n for _, n in observed)]),
        interval_s=interval_s,
    )


def describe_site(identity: Identity) -> Description:
    """Only the position and the equipment, which take a small part of the time."""
    equipment = identity.equipment
    texts: dict[str, Any] = {name: equipment.text(name) for name in TEXTS}
    return Description(
        position_m=identity.position.position_m,
        antenna_height_m=equipment.height_m.value,
        glonass_biases_m=equipment.glonass_biases_m,
        **texts,
    )


def _observed(number: int) -> tuple[int, int]:
    """The system whose observations a message holds, or −1, and the bands that its number alone shows."""
    system, level = divmod(number - msm.FIRST_NUMBER, 10)
    if 0 <= system < len(SYSTEMS) and 1 <= level <= 7:
        return system, 0
    system, level = getattr(legacy.classify, "py_func", legacy.classify)(number)
    return (system, 1 + (level > 2)) if level else (-1, 0)
