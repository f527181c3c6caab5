"""Two instructions of the processor that Numba does not offer. Only kernels can call them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE_BYTES = 64


def _bit_length(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(64), builder.ctlz(arguments[0], cgutils.false_bit))

    return types.int64(types.int64), generate


def _prefetch(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        start, size = builder.bitcast(view.data, cgutils.voidptr_t), builder.mul(view.nitems, view.itemsize)
        kind = ir.FunctionType(ir.VoidType(), [start.type, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [start.type], kind)
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(_LINE_BYTES)) as (at, _):
            # For reading, into the second-level cache, as data.
            builder.call(hint, [builder.gep(start, [at]), *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array), generate


bit_length: Any = intrinsic(_bit_length)
"""As `int.bit_length`, of a value that is not negative."""
prefetch: Any = intrinsic(_prefetch)
"""Start loading a contiguous array. Between two epochs, other stations push its state out of the cache."""
