"""Sets kept as the bits of an integer."""

from phasemend.jit import kernel


@kernel
def count_bits(mask: int) -> int:
    """How many members a set has."""
    count = 0
    while mask:
        mask &= mask - 1
        count += 1
    return count
