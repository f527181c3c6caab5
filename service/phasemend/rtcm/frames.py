"""The frames in a piece of a stream, for callers that need no `Stream`."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from phasemend.jit import kernel
from phasemend.jit.records import Vector
from phasemend.rtcm.framing import COUNTS, StreamCounts, next_frame

_FIRST_MSM, _LAST_MSM = 1071, 1137
_MORE_FOLLOW_BYTE, _MORE_FOLLOW_BIT = 9, 0x02  # of an MSM's frame


@kernel
def _next_frame(data: Vector[int], at: int, counts: Vector[StreamCounts]) -> tuple[int, int]:
    return next_frame(data, at, True, counts[0])


def frame_spans(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The start, end and message number of each whole frame with a good CRC."""
    octets, counts, end = np.frombuffer(data, np.uint8), np.zeros(1, COUNTS), 0
    while True:
        start, length = _next_frame(octets, end, counts)
        if not length:
            return
        end = start + length
        yield start, end, int.from_bytes(data[start + 3 : end - 3][:2]) >> 4


@kernel
def _end_of_burst(data: Vector[int], at: int, counts: Vector[StreamCounts]) -> int:
    while True:
        start, length = next_frame(data, at, True, counts[0])
        if length == 0:
            return len(data)
        at = start + length
        if length > _MORE_FOLLOW_BYTE and not data[start + _MORE_FOLLOW_BYTE] & _MORE_FOLLOW_BIT:
            number = data[start + 3] << 4 | data[start + 4] >> 4
            if _FIRST_MSM <= number <= _LAST_MSM:
                return at


def bursts(data: bytes) -> list[bytes]:
    """All the bytes, cut after each epoch's last MSM, where a receiver pauses."""
    octets, counts, cuts = np.frombuffer(data, np.uint8), np.zeros(1, COUNTS), [0]
    while cuts[-1] < len(data):
        cuts.append(_end_of_burst(octets, cuts[-1], counts))
    return [data[start:end] for start, end in pairwise(cuts)]
