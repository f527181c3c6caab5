"""The frames in a piece of a stream, for callers that need no `Stream`."""

from collections.abc import Iterator

import numpy as np

from phasemend.jit import kernel
from phasemend.jit.records import Vector
from phasemend.rtcm.framing import COUNTS, StreamCounts, next_frame

_MSM_NUMBERS = range(1071, 1138)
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


def bursts(data: bytes) -> list[bytes]:
    """All the bytes, cut after each epoch's last MSM, where a receiver pauses."""
    cuts = [
        end
        for start, end, number in frame_spans(data)
        if number in _MSM_NUMBERS
        and start + _MORE_FOLLOW_BYTE < end
        and not data[start + _MORE_FOLLOW_BYTE] & _MORE_FOLLOW_BIT
    ]
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True) if start < end]
