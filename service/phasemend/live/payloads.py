"""The `obs` topic: an epoch as columnar JSON."""

import numpy as np
import orjson

from phasemend.gnss.epoch import Epoch
from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.gnss.jit import Array
from phasemend.gnss.time import time_fields
from phasemend.live.restarts import keys_of

# Decimals that lose nothing of an MSM7, which resolves 0.56 mm of code and 0.14 mm of phase.
_ROUNDED = {"code_m": 4, "phase_m": 4, "rate_m_s": 4, "cn0_dbhz": 4, "elevation_deg": 2, "azimuth_deg": 2}
_EXACT = ("lock_ms", "lost_lock", "half_cycle", "code_outlier", "outcome", "correction_cycles")


class ObsEncoder:
    """One station's encoder. The columns that name the rows change rarely, so their text is kept."""

    def __init__(self, station: str) -> None:
        self._head = {"schema": SCHEMA_VERSION, "type": "obs", "station": station}
        self._layout = b""
        self._names: dict[str, orjson.Fragment] = {}

    def encode(self, epoch: Epoch, smoothed_code_m: Array | None) -> bytes:
        rows = epoch.observations
        layout = keys_of(rows).tobytes() + rows["frequency_hz"].tobytes()
        if layout != self._layout:
            frequencies = [round(hz) if hz == hz else None for hz in rows["frequency_hz"].tolist()]
            columns = {"satellite": epoch.satellites, "signal": epoch.signals, "frequency_hz": frequencies}
            self._layout = layout
            self._names = {name: orjson.Fragment(orjson.dumps(column)) for name, column in columns.items()}
        document = {**self._head, **time_fields(epoch.time_ns, epoch.week_known), **self._names}
        for name, decimals in _ROUNDED.items():
            document[name] = rows[name].astype(np.float64).round(decimals)
        for name in _EXACT:
            document[name] = rows[name].copy()
        if smoothed_code_m is not None:
            document["smoothed_code_m"] = smoothed_code_m.round(4)
        return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def to_json(document: object) -> bytes:
    """For payloads that are kept: orjson's result holds on to a buffer of up to twice its length, or 4 kB."""
    return bytes(memoryview(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)))
