"""Old epochs that a source sends again. They are not checked, but they are corrected."""

from dataclasses import dataclass

import numpy as np

from phasemend.gnss.epoch import ARC_TIME_BITS, Epoch
from phasemend.gnss.signals import PER_SYSTEM, SIGNALS
from phasemend.jit import Array
from phasemend.rtcm.msm import SIGNAL_OF


@dataclass(slots=True)
class RepeatedEpoch(Epoch):
    """It has no rows, so it names the arcs that its phases can belong to in another way."""

    arc_ids: bytes = b""


def repeated(epoch: Epoch, arcs: Array, time_ms: int) -> RepeatedEpoch:
    """`time_ms` is that of its own time tags."""
    arcs = arcs[arcs["seen_ms"] >= time_ms]
    arc_ids = ids_of(arcs, arcs["began_ms"]).tobytes()
    return RepeatedEpoch(
        epoch.time_ns, epoch.observations, (), b"", epoch.week_known, epoch.interval_ns, arc_ids
    )


def ids_of(arcs: Array, began_ms: Array) -> Array:
    """As the kernel `arcs.arc_id`, for many."""
    satellites = arcs["satellite"].astype(np.int64)
    signals = satellites * SIGNALS + SIGNAL_OF[satellites // PER_SYSTEM, arcs["position"]]
    ids: Array = (signals << ARC_TIME_BITS) + began_ms % (1 << ARC_TIME_BITS)
    return ids
