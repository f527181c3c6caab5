"""The records of a station's readers, as arrays that are saved beside its state."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from phasemend.jit import Array
from phasemend.live.sinks.continuity import Reader
from phasemend.rtcm.repeats import ids_of

_NAMES, _ARC_IDS = "readers.names", "readers.{}"


def export_readers(readers: Mapping[str, Reader], sole_since: float) -> dict[str, Array]:
    """A reader that another run may have served is left out, and so gets flags from the next run."""
    known = {name: reader for name, reader in readers.items() if reader.left_at >= sole_since}
    arc_ids = {_ARC_IDS.format(number): reader.arc_ids for number, reader in enumerate(known.values())}
    return {_NAMES: np.array(list(known), str)} | arc_ids


def restore_readers(state: Mapping[str, Array]) -> tuple[dict[str, Reader], Callable[[], Reader]]:
    """The saved readers, and the way to make one that the state does not name."""
    now = time.monotonic()
    if _NAMES not in state:  # state versions 1 and 2 were saved only if every reader had everything
        arcs = state["stream.arcs"]
        return {}, partial(Reader, ids_of(arcs, arcs["start_ms"]), now)
    names = enumerate(state[_NAMES].tolist())
    return {name: Reader(state[_ARC_IDS.format(number)], now) for number, name in names}, Reader
