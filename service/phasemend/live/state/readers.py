"""The records of a station's readers, as arrays that are saved beside its state."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from phasemend.gnss.epoch import ARC_TIME_BITS
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import PER_SYSTEM, SIGNALS
from phasemend.live.sinks.continuity import Reader
from phasemend.rtcm.msm import SIGNAL_OF

_NAMES, _ARC_IDS = "readers.names", "readers.{}"


def export_readers(readers: Mapping[str, Reader], sole_since: float) -> dict[str, Array]:
    """A reader that another run may have served is left out, and so gets flags from the next run."""
    known = {name: reader for name, reader in readers.items() if reader.left_at >= sole_since}
    arc_ids = {_ARC_IDS.format(number): reader.arc_ids for number, reader in enumerate(known.values())}
    return {_NAMES: np.array(list(known), str)} | arc_ids


def restore_readers(state: Mapping[str, Array]) -> tuple[Array, dict[str, Reader], Callable[[], Reader]]:
    """The station's arcs, its saved readers, and the way to make one that the state does not name."""
    now, arc_ids = time.monotonic(), _arc_ids(state["stream.arcs"])
    if _NAMES not in state:  # state versions 1 and 2 were saved only if every reader had everything
        return arc_ids, {}, partial(Reader, arc_ids, now)
    names = enumerate(state[_NAMES].tolist())
    return arc_ids, {name: Reader(state[_ARC_IDS.format(number)], now) for number, name in names}, Reader


def _arc_ids(arcs: Array) -> Array:
    """As their phases will have them. In state versions 1 and 2, an arc began when its lock time did."""
    satellites = arcs["satellite"].astype(np.int64)
    signals = satellites * SIGNALS + SIGNAL_OF[satellites // PER_SYSTEM, arcs["position"]]
    began_ms = arcs["began_ms" if "began_ms" in (arcs.dtype.names or ()) else "start_ms"]
    ids: Array = (signals << ARC_TIME_BITS) + began_ms % (1 << ARC_TIME_BITS)
    return ids
