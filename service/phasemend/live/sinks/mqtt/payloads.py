"""JSON for the topics, above all `obs`: an epoch as columns."""

import numpy as np
import orjson

from phasemend.gnss.epoch import Epoch, Observation, blank_observations
from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.gnss.time import time_fields
from phasemend.jit import Array, kernel
from phasemend.jit.records import Vector

_ROUNDED = ("code_m", "phase_m", "rate_m_s", "cn0_dbhz", "elevation_deg", "azimuth_deg")
_EXACT = ("lock_ms", "lost_lock", "half_cycle", "code_outlier", "outcome", "correction_cycles")


@kernel
def _round(rows: Vector[Observation], columns: Array) -> None:
    """Short decimals, which lose nothing of an MSM7: it resolves 0.56 mm of code and 0.14 mm of phase."""
    for i in range(len(rows)):
        row = rows[i]
        columns[0, i] = np.rint(row.code_m * 1e4) / 1e4
        columns[1, i] = np.rint(row.phase_m * 1e4) / 1e4
        columns[2, i] = np.rint(row.rate_m_s * 1e4) / 1e4
        columns[3, i] = np.rint(row.cn0_dbhz * 1e4) / 1e4
        columns[4, i] = np.rint(row.elevation_deg * 1e2) / 1e2
        columns[5, i] = np.rint(row.azimuth_deg * 1e2) / 1e2


class ObsEncoder:
    """One station's encoder. The columns that name the rows change rarely, so their text is kept."""

    def __init__(self, station: str, smoothing: str = "off") -> None:
        self._head = {"schema": SCHEMA_VERSION, "type": "obs", "station": station}
        self._smoothing = smoothing
        self._layout = b""
        self._names: dict[str, orjson.Fragment] = {}

    def encode(self, epoch: Epoch, smoothed_code_m: Array | None) -> bytes:
        rows = epoch.observations
        layout = rows["satellite"].tobytes() + rows["signal"].tobytes() + rows["frequency_hz"].tobytes()
        if layout != self._layout:
            frequencies = [round(hz) if hz == hz else None for hz in rows["frequency_hz"].tolist()]
            columns = {"satellite": epoch.satellites, "signal": epoch.signals, "frequency_hz": frequencies}
            self._layout = layout
            self._names = {name: orjson.Fragment(to_json(column)) for name, column in columns.items()}
        document = {**self._head, **time_fields(epoch.time_ns, epoch.week_known), **self._names}
        rounded = np.empty((len(_ROUNDED), len(rows)))
        _round(rows, rounded)
        document.update(zip(_ROUNDED, rounded, strict=True))
        for name in _EXACT:
            document[name] = rows[name].copy()
        if smoothed_code_m is not None:
            document["smoothed_code_m"] = smoothed_code_m.round(4)
            document["smoothing"] = self._smoothing
        return to_json(document)


def to_json(document: object) -> bytes:
    """A tight copy: orjson's own result keeps a buffer several times its length."""
    return bytes(memoryview(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)))


def warm_up() -> None:
    """Compile the kernel, or load it from the cache."""
    ObsEncoder("").encode(Epoch(0, blank_observations(1)), None)
