"""Big-endian bit fields of up to 32 bits. The buffer must extend `SLACK` bytes past the last field."""

from typing import Any

import numpy as np
from numba import config, extending, types

from phasemend.gnss.masks import count_bits
from phasemend.jit import kernel
from phasemend.jit.records import Vector

SLACK = 8


def _bit_length(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (bits,), zero_is_undefined = arguments, context.get_constant(types.boolean, False)
        return builder.sub(bits.type(64), builder.ctlz(bits, zero_is_undefined))

    return types.int64(types.int64), generate


bit_length: Any = (lambda x: int(x).bit_length()) if config.DISABLE_JIT else extending.intrinsic(_bit_length)
"""For kernels: `int.bit_length` of a value that is not negative, in one instruction."""


@kernel
def _window(data: Vector[int], at: int) -> int:
    """The eight bytes from the one that holds this bit. The compiler makes one load of them."""
    i = np.uint64(at >> 3)  # an unsigned index spares the test for a negative one
    value = 0
    for k in range(SLACK):
        value |= int(data[i + np.uint64(k)]) << 8 * (SLACK - 1 - k)
    return value


@kernel
def _shift(at: int, width: int) -> int:
    """Of a field in its window. An empty one could be 64 bits up, by which no number can be shifted."""
    return (8 * SLACK - (at & 7) - width) & 63


@kernel
def unsigned(data: Vector[int], at: int, width: int) -> int:
    """The field that starts `at` bits into `data`."""
    return _window(data, at) >> _shift(at, width) & ((1 << width) - 1)


@kernel
def signed(data: Vector[int], at: int, width: int) -> int:
    """The same in two's complement."""
    sign = 1 << (width - 1)
    return (unsigned(data, at, width) ^ sign) - sign


@kernel
def write(data: Vector[int], at: int, width: int, value: int) -> bool:
    """Overwrite a signed or unsigned field, and say whether that changed it."""
    shift = _shift(at, width)
    mask = ((1 << width) - 1) << shift
    old = _window(data, at)
    new = old & ~mask | value << shift & mask
    if new == old:
        return False
    for k in range(SLACK):
        data[(at >> 3) + k] = new >> 8 * (SLACK - 1 - k) & 0xFF
    return True


@kernel
def count_ones(data: Vector[int], at: int, width: int) -> int:
    """The set bits of a mask of any width."""
    count = 0
    for first in range(0, width, 32):
        count += count_bits(unsigned(data, at + first, min(32, width - first)))
    return count
