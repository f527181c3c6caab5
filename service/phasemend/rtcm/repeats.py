"""Old epochs that a source sends again. They are not checked, but they are corrected."""

from dataclasses import dataclass

import numpy as np

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.signals import PER_SYSTEM
from phasemend.jit import Array
from phasemend.rtcm.arcs import compose_arc_id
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
    """The ids that these arcs have if they began at these times."""
    satellites = arcs["satellite"].astype(np.int64)
    ids: Array = compose_arc_id(satellites, SIGNAL_OF[satellites // PER_SYSTEM, arcs["position"]], began_ms)
    return ids
