"""Frames: 0xD3, six reserved bits, a ten-bit length, the payload and a CRC-24Q."""

import numpy as np

from phasemend.jit import Array, kernel
from phasemend.jit.records import Struct, Vector, dtype_of

PREAMBLE = 0xD3
HEADER_BYTES = 3
OVERHEAD_BYTES = 6


class StreamCounts(Struct):
    """Running totals of one stream."""

    bytes: int
    skipped_bytes: int
    frames: int
    crc_errors: int
    malformed_frames: int
    epochs: int
    signals: int
    unchecked_signals: int


COUNTS = dtype_of(StreamCounts)


def _crc_tables() -> Array:
    """Row k is the CRC of a byte followed by k zero bytes, so that eight bytes go in one step."""
    value, rows = np.arange(256) << 16, []
    for _ in range(8):
        for _ in range(8):
            value = np.where(value & 0x800000, value << 1 ^ 0x1864CFB, value << 1)
        rows.append(value)
    return np.array(rows, np.int32)


_CRC = _crc_tables()


@kernel
def crc24(data: Vector[int], start: int, end: int) -> int:
    """The CRC of `data[start:end]`; zero for a whole good frame."""
    crc, octets = 0, data[start:end]
    whole = len(octets) & ~7
    for i in range(0, whole, 8):
        rest = 0  # the bytes that do not meet the CRC so far need not wait for it
        for k in range(3, 8):
            rest ^= _CRC[7 - k, octets[i + k]]
        crc = (
            _CRC[7, (crc >> 16 ^ octets[i]) & 0xFF]
            ^ _CRC[6, (crc >> 8 ^ octets[i + 1]) & 0xFF]
            ^ _CRC[5, (crc ^ octets[i + 2]) & 0xFF]
            ^ rest
        )
    for i in range(whole, len(octets)):
        crc = crc << 8 & 0xFFFFFF ^ _CRC[0, (crc >> 16 ^ octets[i]) & 0xFF]
    return crc


@kernel
def seal(data: Vector[int], start: int, end: int) -> None:
    """Give a patched frame its new CRC."""
    crc = crc24(data, start, end - 3)
    for k in range(3):
        data[end - 1 - k] = crc >> 8 * k & 0xFF


@kernel
def next_frame(data: Vector[int], at: int, final: bool, counts: StreamCounts) -> tuple[int, int]:
    """(start, length) of the next good frame; length 0 if the bytes from `start` on must wait for more.

    A bad CRC costs one byte, not the length it claims, so no good frame hides behind a false preamble.
    With `final` no more bytes will come, and an unfinished frame is skipped in the same way.
    """
    while at < len(data):
        if data[at] == PREAMBLE:
            length = OVERHEAD_BYTES
            if at + HEADER_BYTES <= len(data):
                length += (data[at + 1] & 3) << 8 | data[at + 2]
            whole = at + length <= len(data)
            if whole and crc24(data, at, at + length) == 0:
                return at, length
            if not whole and not final:
                break
            if at + 1 < len(data) and data[at + 1] < 4:  # with reserved bits set it is just foreign data
                counts.crc_errors += 1
        counts.skipped_bytes += 1
        at += 1
    return at, 0
