"""Where the fields of the legacy observation messages lie: 1001-1004 (GPS) and 1009-1012 (GLONASS)."""

from phasemend.gnss.signals import GLONASS, GPS, PER_SYSTEM, SBAS
from phasemend.jit import kernel
from phasemend.jit.records import Vector
from phasemend.rtcm.bits import unsigned

PHASE_BITS, LOCK_BITS, CODE_DIFFERENCE_BITS = 20, 7, 14
PHASE_UNIT_M, CODE_UNIT_M = 0.0005, 0.02
WRAP_CYCLES = 1500  # senders keep phase − code in its field by steps of this, and readers undo them

_FIRST_SBAS_ID = 40


@kernel
def classify(number: int) -> tuple[int, int]:
    """(system, level 1-4), or level 0 for any other message."""
    if 1001 <= number <= 1004:
        return GPS, number - 1000
    if 1009 <= number <= 1012:
        return GLONASS, number - 1008
    return GPS, 0


@kernel
def tag_bits(system: int) -> int:
    """The width of the time tag. The more-follows bit and the satellite count come right after it."""
    return 27 if system == GLONASS else 30


@kernel
def block(system: int, level: int, index: int) -> tuple[int, int, int]:
    """From the payload's start: a satellite's block, its L1 phase, and its L2 part (0 if there is none)."""
    l1_phase = 37 if system == GLONASS else 31
    l1_bits = l1_phase + PHASE_BITS + LOCK_BITS
    l2_bits = 2 + CODE_DIFFERENCE_BITS + PHASE_BITS + LOCK_BITS if level > 2 else 0
    if level % 2 == 0:
        l1_bits += 15 if system == GLONASS else 16
        l2_bits += 8 if level > 2 else 0
    start = 34 + tag_bits(system) + index * (l1_bits + l2_bits)
    return start, start + l1_phase, start + l1_bits if level > 2 else 0


@kernel
def count_satellites(data: Vector[int], payload: int, bits: int, system: int, level: int) -> int:
    """The satellites of the message at bit `payload`, or −1 if it is too short for them."""
    if bits < block(system, level, 0)[0]:
        return -1
    count = unsigned(data, payload + 25 + tag_bits(system), 5)
    return count if bits >= block(system, level, count)[0] else -1


@kernel
def satellite_at(data: Vector[int], at: int, system: int) -> int:
    """The satellite whose block starts at this bit, or −1."""
    number = unsigned(data, at, 6)
    if system == GPS and number >= _FIRST_SBAS_ID:
        return SBAS * PER_SYSTEM + number - _FIRST_SBAS_ID
    return system * PER_SYSTEM + number - 1 if number else -1


@kernel
def channel_at(data: Vector[int], at: int) -> int:
    """The GLONASS channel in the block that starts at this bit."""
    return unsigned(data, at + 7, 5) - 7
