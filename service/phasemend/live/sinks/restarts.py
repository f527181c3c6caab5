"""Carrying lock restarts over epochs that a subscriber never got.

After a gap, a restarted lock time may have grown past its old value, and readers that look only for a
fall would miss the flag. So the next epoch that has the signal restarts it once more.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import orjson

from phasemend.gnss.epoch import OBSERVATION
from phasemend.gnss.jit import Array
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SATELLITE_NAMES, SIGNAL_NAMES
from phasemend.rtcm import bits, framing, legacy, msm

# A key names one signal of one satellite: the bytes of those two neighbouring columns.
_KEY = struct.Struct("=hh")
_KEY_AT = cast(Any, OBSERVATION).fields["satellite"][1]
_KEY_TYPE = np.dtype("u4")
ABSENT_S = 900  # the ceiling of `max_gap_s`: a signal that relocks after a longer gap restarts anyway


@dataclass(slots=True, eq=False)
class Channel:
    """One station's topic or mountpoint, and the lock restarts that its users may have missed."""

    topic: str
    restart: Callable[[bytes, set[bytes]], bytes]
    missed: set[bytes] = field(default_factory=set)
    _forget_at: float = math.inf

    def miss(self, restarts: bytes) -> None:
        if restarts:
            self.missed.update(split_keys(restarts))
            self._forget_at = math.inf

    def take_missed(self, phases: bytes, now: float) -> set[bytes]:
        """Those that an epoch with these phases can make good."""
        self._forget_at = min(self._forget_at, now + ABSENT_S)
        if now > self._forget_at:
            self.missed.clear()
        if not any(key in phases for key in self.missed):
            return set()
        due = self.missed.intersection(split_keys(phases))
        self.missed -= due
        return due


def keys_of(observations: Array) -> Array:
    """One key per row."""
    return observations.getfield(_KEY_TYPE, _KEY_AT)


def split_keys(keys: bytes) -> Iterator[bytes]:
    return (keys[at : at + _KEY.size] for at in range(0, len(keys), _KEY.size))


def restart_in_obs(payload: bytes, keys: set[bytes]) -> bytes:
    """An `obs` payload in which these signals have lost lock."""
    names = {
        (SATELLITE_NAMES[satellite], SIGNAL_NAMES[signal])
        for satellite, signal in map(_KEY.unpack, keys)
        if signal >= 0
    }
    document = orjson.loads(payload)
    for row, name in enumerate(zip(document["satellite"], document["signal"], strict=True)):
        if name in names:
            document["lost_lock"][row], document["lock_ms"][row] = True, 0
    return orjson.dumps(document)


def restart_in_rtcm(payload: bytes, keys: set[bytes], whole_satellites: bool = False) -> bytes:
    """Whole frames, in which every copy of these signals, or of their satellites, has a lock time of zero."""
    signals = [(satellite, signal) for satellite, signal in map(_KEY.unpack, keys) if signal >= 0]
    cells = {(s, int(msm.MASK_POSITION_OF[s // PER_SYSTEM, signal])) for s, signal in signals}
    bands = {(satellite, signal // PER_BAND) for satellite, signal in signals}
    if whole_satellites:
        cells = {(satellite, position) for satellite, _ in signals for position in range(msm.SIGNAL_IDS)}
        bands = {(satellite, band) for satellite, _ in signals for band in (1, 2)}
    systems = {satellite // PER_SYSTEM for satellite, _ in cells}
    data = np.frombuffer(bytearray(payload + bytes(bits.SLACK)), np.uint8)
    layout, start = np.zeros(1, msm.LAYOUT)[0], 0
    while start < len(payload):
        length = int.from_bytes(payload[start + 1 : start + 3]) & 0x3FF
        end, at = start + length + framing.OVERHEAD_BYTES, start + framing.HEADER_BYTES
        message = int.from_bytes(payload[at : at + 2]) >> 4
        system, level = divmod(message - msm.FIRST_NUMBER, 10)
        if length > 2 and legacy.classify(message)[1]:
            _restart_legacy(data, 8 * at, 8 * length, message, bands)
            framing.seal(data, start, end)
        elif system in systems and 2 <= level <= 7 and msm.count_cells(data, 8 * at, 8 * length, level) > 0:
            msm.lay_out(data, 8 * at, level, layout)
            satellites = layout["satellites"][layout["cell_satellite"][: layout["cells"]]].tolist()
            first, width = int(layout["at"][msm.LOCK]), int(layout["width"][msm.LOCK])
            for cell, (number, position) in enumerate(
                zip(satellites, layout["cell_signal"].tolist(), strict=False)
            ):
                if (system * PER_SYSTEM + number, position) in cells:
                    bits.write(data, first + cell * width, width, 0)
            framing.seal(data, start, end)
        start = end
    return data[: len(payload)].tobytes()


def _restart_legacy(data: Array, at: int, length: int, message: int, bands: set[tuple[int, int]]) -> None:
    """`at` and `length` are the payload's, in bits."""
    system, level = legacy.classify(message)
    for i in range(legacy.count_satellites(data, at, length, system, level)):
        start, l1_phase, l2 = legacy.block(system, level, i)
        satellite = legacy.satellite_at(data, at + start, system)
        for band, phase in ((1, l1_phase), (2, l2 and l2 + 2 + legacy.CODE_DIFFERENCE_BITS)):
            if phase and (satellite, band) in bands:
                bits.write(data, at + phase + legacy.PHASE_BITS, legacy.LOCK_BITS, 0)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    data = np.zeros(64, np.uint8)
    msm.count_cells(data, 0, 0, 4)
    msm.lay_out(data, 0, 4, np.zeros(1, msm.LAYOUT)[0])
    bits.write(data, 0, 1, 0)
    _restart_legacy(data, 0, 0, 1004, set())
    legacy.satellite_at(data, legacy.block(0, 1, 0)[0], 0)
    framing.seal(data, 0, framing.OVERHEAD_BYTES)
