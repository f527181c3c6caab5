"""Adding the flags that a reader has missed to an epoch, in each form in which epochs leave."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import orjson

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.signals import SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.live.sinks.continuity import Arcs, Signal
from phasemend.rtcm.restart_locks import restart_locks


def flag_rtcm(frames: bytes, signals: Collection[Signal], arcs: Arcs) -> bytes:
    return restart_locks(frames, signals, arcs.station_ids, whole_satellites=arcs.whole_satellites)


def flag_obs(payload: bytes, signals: Collection[Signal], arcs: Arcs) -> bytes:
    """In the JSON of the `obs` topic."""
    names = {(SATELLITE_NAMES[satellite], SIGNAL_NAMES[signal]) for satellite, signal in signals}
    document = orjson.loads(payload)
    for row, name in enumerate(zip(document["satellite"], document["signal"], strict=True)):
        if name in names:
            document["lost_lock"][row], document["lock_ms"][row] = True, 0
    return orjson.dumps(document)


def flag_epoch(epoch: Epoch, signals: Collection[Signal], arcs: Arcs) -> Epoch:
    """In a copy, as the outputs share the epoch."""
    rows = epoch.observations.copy()
    chosen = np.array([signal in signals for signal in rows[["satellite", "signal"]].tolist()], bool)
    rows["lost_lock"][chosen], rows["lock_ms"][chosen] = True, 0
    return replace(epoch, observations=rows, rtcm=flag_rtcm(epoch.rtcm, signals, arcs))
