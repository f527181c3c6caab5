"""The bytes that have come after the open batch, from which doubts about it are settled."""

import math
from collections.abc import Iterator

import numpy as np

from phasemend.gnss.signals import SATELLITES
from phasemend.jit import Array
from phasemend.rtcm import assembly, decode, ranges
from phasemend.rtcm.assembly import MessageHeader, headers_ahead

MAX_LOOKAHEAD_BYTES = 2 * assembly.MAX_BYTES  # a decision that these do not settle is made without
_BYTE = np.dtype("u1")
_NOTHING = np.frombuffer(b"", _BYTE)


class Lookahead:
    """The bytes that `gather` has yet to read. With the batch, they are an epoch's `EpochClues`."""

    __slots__ = ("_batch", "_final", "_ledger", "at", "data", "end")

    def __init__(self, batch: Array, ledger: Array) -> None:
        self._batch, self._ledger = batch, ledger
        self.data, self._final = _NOTHING, False
        self.at = self.end = 0

    def __len__(self) -> int:
        return self.end - self.at

    def add(self, data: bytes, final: bool) -> None:
        """Let go of what has been read, and append these. With `final`, no more will come."""
        data = self.data[self.at :].tobytes() + data if self.at < self.end else bytes(data)
        self.data, self.at, self.end, self._final = np.frombuffer(data, _BYTE), 0, len(data), final

    def let_go(self) -> None:
        """Of what has been read. Memory that is freed at once is still in the cache for its next use."""
        if self.at == self.end:
            self.data, self.at, self.end = _NOTHING, 0, 0
        elif self.at > assembly.MAX_BYTES:
            self.add(b"", self._final)

    def headers(self) -> Iterator[MessageHeader]:
        """Of any station. They end at the same byte however the stream was split, and so do decisions."""
        return headers_ahead(self._batch, self.data[: self.at + MAX_LOOKAHEAD_BYTES], self.at, self._final)

    def ahead(self) -> Iterator[MessageHeader]:
        """Those of the checked station."""
        owners = self._batch["station_id"][0].tolist()
        return (header for header in self.headers() if header.station_id == owners[header.system])

    def codes_m(self) -> Array:
        """One code for each satellite of the batch, or NaN."""
        codes_m = np.full(SATELLITES, math.nan)
        decode.read_codes(self._batch, self._ledger, codes_m)
        return codes_m

    def recent_codes_m(self) -> Array:
        """The same for the last two epochs that were believed."""
        return ranges.by_satellite(self._batch["recent_codes"][0])

    def fingerprints(self) -> list[int]:
        """Of the batch's MSM4-7."""
        return assembly.fingerprints(self._batch[0])
