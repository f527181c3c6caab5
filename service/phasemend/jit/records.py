"""Records whose fields mypy checks.

A kernel receives one element of a structured array by reference, like a pointer to a C struct. Declare
its layout as a class, annotate the kernel's parameters with that class, and make the arrays from `dtype_of`:

    class Arc(Struct):
        seen_s: float
        epochs: Int32
        errors_m: Annotated[Vector[Float32], 8]

    arcs = np.zeros(100, dtype_of(Arc))

The classes are never instantiated. They cost nothing at run time.
"""

from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Protocol, SupportsIndex, TypeAlias, TypeVar, get_args, get_origin, overload

import numpy as np

# A plain `float` or `int` takes eight bytes. These take fewer.
Float32: TypeAlias = Annotated[float, "f4"]
Int32: TypeAlias = Annotated[int, "i4"]
Int16: TypeAlias = Annotated[int, "i2"]
Int8: TypeAlias = Annotated[int, "i1"]
UInt32: TypeAlias = Annotated[int, "u4"]
UInt16: TypeAlias = Annotated[int, "u2"]
UInt8: TypeAlias = Annotated[int, "u1"]

_PLAIN = {float: "f8", int: "i8", bool: "?"}
_T = TypeVar("_T")


class Struct:
    """The base of a record's declaration. Its fields are laid out in order, aligned as in C."""


class PackedStruct(Struct):
    """A record with no padding, for rows that are stored in bulk."""


class Vector(Protocol[_T]):
    """An array with one axis. As a field, it is annotated with its length."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_T]: ...
    @overload
    def __getitem__(self, index: SupportsIndex, /) -> _T: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Vector[_T]": ...
    def __setitem__(self, index: int, value: _T, /) -> None: ...


class Matrix(Protocol[_T]):
    """An array with two axes. As a field, it is annotated with its shape. A third axis is a `Vector`."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: tuple[int, int], /) -> _T: ...
    @overload
    def __getitem__(self, index: int, /) -> Vector[_T]: ...
    def __setitem__(self, index: tuple[int, int], value: _T, /) -> None: ...


@cache
def dtype_of(struct: type[Struct]) -> np.dtype[np.void]:
    """The NumPy type of a declared record."""
    fields = [(name, _field(kind)) for name, kind in struct.__annotations__.items()]
    return np.dtype(fields, align=not issubclass(struct, PackedStruct))


def _field(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        element, *notes = get_args(kind)
        return notes[0] if isinstance(notes[0], str) else (_field(element), tuple(notes))
    if get_origin(kind) in (Vector, Matrix):
        return _field(get_args(kind)[0])
    return _PLAIN.get(kind) or dtype_of(kind)
