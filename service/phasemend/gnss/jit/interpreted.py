"""Runs kernels as plain Python under `NUMBA_DISABLE_JIT=1`, for debuggers and coverage.

Python and NumPy count differently from compiled code, so a kernel sees its arrays through thin views:

- A record's fields are attributes.
- An integer is read as a Python `int`, because NumPy would keep the result of `byte << 8` in one byte.
- A float is read as `numpy.float64`, so that a division by zero gives inf or NaN, and raises nothing.
"""

import builtins
import math
import threading
from collections.abc import Callable, Iterator
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np


def _read(value: Any) -> Any:
    """A value as a kernel sees it."""
    if isinstance(value, np.ndarray):
        return _ArrayView(value)
    if isinstance(value, np.void):
        return _record_view(value.dtype)(value)
    if isinstance(value, float | np.floating):
        return np.float64(value)
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_read, value))
    return value


def _written(value: Any) -> Any:
    """A value as NumPy takes it. An integer that is too wide for its field wraps around."""
    if type(value) is int:
        return np.array((value + 2**63) % 2**64 - 2**63)
    return value.viewed if isinstance(value, _View) else value


class _View:
    __slots__ = ("viewed",)

    def __init__(self, viewed: Any) -> None:
        self.viewed = viewed

    def __getitem__(self, index: Any) -> Any:
        return _read(self.viewed[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.viewed[index] = _written(value)

    def __repr__(self) -> str:
        return repr(self.viewed)


class _ArrayView(_View):
    __slots__ = ()

    def __len__(self) -> int:
        return len(self.viewed)

    def __iter__(self) -> Iterator[Any]:
        return map(_read, self.viewed)

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in (self.viewed.dtype.names or ()) else getattr(self.viewed, name)


@cache
def _record_view(dtype: np.dtype[np.void]) -> type[_View]:
    def field(name: str) -> property:
        return property(lambda self: self[name], lambda self, value: self.__setitem__(name, value))

    return type("Record", (_View,), {"__slots__": (), **{name: field(name) for name in dtype.names or ()}})


def _never_raising(function: Callable[..., float], fallback: Callable[..., Any]) -> Callable[..., np.float64]:
    def call(*values: float) -> np.float64:
        try:
            return np.float64(function(*values))
        except (ValueError, OverflowError):
            return np.float64(fallback(*values))

    return call


_LIKE_C = {"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "pow": np.power, "sin": np.sin, "cos": np.cos}
_MATH = SimpleNamespace(
    **vars(math) | {name: _never_raising(getattr(math, name), other) for name, other in _LIKE_C.items()}
)


def _whole(convert: Callable[[float], int]) -> Callable[[float], int]:
    """What is not finite becomes the least 64-bit integer, as on x86."""
    return lambda value: convert(value) if math.isfinite(value) else -(2**63)


class _Globals(dict[str, Any]):
    """A module's names as its kernels see them."""

    def __init__(self, module: dict[str, Any]) -> None:
        super().__init__(
            math=_MATH, float=np.float64, int=_whole(int), round=_whole(round), __builtins__=builtins
        )
        self.update({name: module[name] for name in ("__name__", "__file__") if name in module})
        self._module = module

    def __missing__(self, name: str) -> Any:
        return _read(self._module[name])


class _Calls(threading.local):
    inside = False


_CALLS = _Calls()


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that computes in Python what its compiled form would."""
    code, closure = function.__code__, function.__closure__
    body = FunctionType(code, _Globals(function.__globals__), None, function.__defaults__, closure)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if _CALLS.inside:
            return body(*arguments)
        _CALLS.inside = True
        try:
            with np.errstate(all="ignore"):
                return _for_python(body(*map(_read, arguments)))
        finally:
            _CALLS.inside = False

    return call


def _for_python(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_for_python, value))
    return value.item() if isinstance(value, np.number | np.bool_) else getattr(value, "viewed", value)
