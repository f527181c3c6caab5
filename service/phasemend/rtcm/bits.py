"""Big-endian bit fields of up to 32 bits. The buffer must extend `SLACK` bytes past the last field."""

from typing import Any

import numpy as np
from numba import config, extending, types

from phasemend.gnss.masks import count_bits
from phasemend.jit import Array, kernel

SLACK = 5


def _bit_length(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (bits,), zero_is_undefined = arguments, context.get_constant(types.boolean, False)
        return builder.sub(bits.type(64), builder.ctlz(bits, zero_is_undefined))

    return types.int64(types.int64), generate


bit_length: Any = (lambda x: int(x).bit_length()) if config.DISABLE_JIT else extending.intrinsic(_bit_length)
"""For kernels: `int.bit_length` of a value that is not negative, in one instruction."""


@kernel
def _window(data: Array, at: int) -> int:
    i = np.uint64(at >> 3)  # an unsigned index spares the test for a negative one
    one = np.uint64(1)
    value = 0
    for _ in range(SLACK):
        value = value << 8 | data[i]
        i += one
    return value


@kernel
def unsigned(data: Array, at: int, width: int) -> int:
    """The field that starts `at` bits into `data`."""
    return _window(data, at) >> (8 * SLACK - (at & 7) - width) & ((1 << width) - 1)


@kernel
def signed(data: Array, at: int, width: int) -> int:
    """The same in two's complement."""
    sign = 1 << (width - 1)
    return (unsigned(data, at, width) ^ sign) - sign


@kernel
def write(data: Array, at: int, width: int, value: int) -> bool:
    """Overwrite a signed or unsigned field, and say whether that changed it."""
    shift = 8 * SLACK - (at & 7) - width
    mask = ((1 << width) - 1) << shift
    old = _window(data, at)
    new = old & ~mask | value << shift & mask
    if new == old:
        return False
    for k in range(SLACK):
        data[(at >> 3) + k] = new >> 8 * (SLACK - 1 - k) & 0xFF
    return True


@kernel
def count_ones(data: Array, at: int, width: int) -> int:
    """The set bits of a mask of any width."""
    count = 0
    for first in range(0, width, 32):
        count += count_bits(unsigned(data, at + first, min(32, width - first)))
    return count
