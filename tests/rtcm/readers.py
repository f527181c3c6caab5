"""How RTKLIB, Ginan and BNC find slips in MSM lock times. It shares no code with the product."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

_SATELLITE_BITS, _NAMES = {4: 18, 5: 36, 6: 18, 7: 36}, "GRESJCI"


class Sent(NamedTuple):
    has_phase: bool
    indicator: int
    lock_ms: int
    phase_m: float


def frames_of(data):
    """`data` holds whole frames only."""
    at = 0
    while at < len(data):
        length = 6 + (int.from_bytes(data[at + 1 : at + 3]) & 1023)
        yield data[at : at + length]
        at += length


@lru_cache(8000)
def cells_of(data):
    """{(satellite, signal id): Sent} of one epoch's MSM4-7."""
    cells = {}
    for frame in frames_of(data):
        system, level = divmod((int.from_bytes(frame[3:5]) >> 4) - 1070, 10)
        if not 0 <= system < 7 or level not in _SATELLITE_BITS:
            continue
        bits = f"{int.from_bytes(frame):b}"[24:]
        satellites = [
            f"{_NAMES[system]}{i + 1 + 19 * (system == 3):02}" for i in range(64) if bits[73 + i] == "1"
        ]
        pairs = [(satellite, i + 1) for satellite in satellites for i in range(32) if bits[137 + i] == "1"]
        keys = [pair for pair, bit in zip(pairs, bits[169:], strict=False) if bit == "1"]
        code, phase, lock = (20, 24, 10) if level > 5 else (15, 22, 4)
        phases_at = 169 + len(pairs) + len(satellites) * _SATELLITE_BITS[level] + len(keys) * code
        for k, key in enumerate(keys):
            i = int(bits[phases_at + len(keys) * phase + k * lock :][:lock], 2)
            lock_ms = (i if i < 64 else 32 + i % 32 << i // 32 - 1) if level > 5 else i and 16 << i
            fine, number = int(bits[phases_at + k * phase :][:phase], 2), satellites.index(key[0])
            whole_ms = int(bits[169 + len(pairs) + 8 * number :][:8], 2)
            fraction = int(
                bits[169 + len(pairs) + (8 + 4 * (level % 2)) * len(satellites) + 10 * number :][:10], 2
            )
            phase_ms = whole_ms + fraction / 1024 + (fine - (fine >> phase - 1 << phase)) / 2 ** (phase + 7)
            cells[key] = Sent(fine != 1 << phase - 1, i, lock_ms, phase_ms * 299_792.458)
    return cells


class Readers:
    """`read` takes the next epoch, and returns its phases and, by reader, those that start anew."""

    def __init__(self, interval_ms=1000):
        self.interval_ms = interval_ms
        self.stored, self.carried, self.longest, self.counted = defaultdict(int), set(), {}, set()

    def read(self, data):
        cells = cells_of(data)
        phases = {key for key, cell in cells.items() if cell.has_phase}
        fell = self._rtklib(cells)
        self.carried |= fell
        self.counted |= self._bnc(cells)
        seen = {
            "convbin": self.carried & phases,
            "rtklib_ppp": fell & phases,
            "ginan": {key for key in phases if cells[key].lock_ms < self.interval_ms},
            "bnc": self.counted & phases,
        }
        self.carried -= phases
        self.counted -= phases
        return phases, seen

    def _rtklib(self, cells):
        fell = {key for key, cell in cells.items() if cell.indicator < (self.stored[key] or 1)}
        self.stored |= {key: cell.indicator for key, cell in cells.items()}
        return fell

    def _bnc(self, cells):
        """It counts slips per satellite, so the next phase of each of its signals starts anew."""
        longest = {}
        for (satellite, _), cell in cells.items():
            if cell.lock_ms > longest.get(satellite, -1):
                longest[satellite] = cell.lock_ms
        fell = {satellite for satellite, ms in longest.items() if ms < self.longest.get(satellite, 0)}
        self.longest |= longest
        return {(satellite, signal) for satellite in fell for signal in range(1, 33)}
