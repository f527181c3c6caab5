"""The decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numpy.typing import NDArray

from phasemend.jit import store
from phasemend.jit.interpreted import interpreted

__all__ = ["Array", "compile_ahead", "kernel"]

Array: TypeAlias = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

try:
    from phasemend.jit.linking import Kernel
except ImportError:  # a Numba that is built differently
    _HOOKED = False
else:
    _HOOKED = True


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use and cache it on disk.

    Kernels work in arrays that the caller owns and never allocate, which lets them run without
    reference counting. Division by zero gives inf or NaN, as in NumPy. Bounds are not checked.
    """
    if numba.config.DISABLE_JIT:
        return cast(_Function, interpreted(function))
    return cast(_Function, Kernel(function, _OPTIONS) if _HOOKED else _plain(function))


def compile_ahead(function: Callable[..., Any], *arguments: Any) -> None:
    """Have another core compile a kernel for arguments like these, if it is not cached. Returns at once."""
    if _HOOKED and isinstance(function, Kernel):
        function.compile_ahead(arguments)


def _plain(function: Callable[..., Any]) -> Any:
    """Numba's own way: several times slower to compile, and cached for one installation."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(store.folders()[-1] / store.version_of(function))
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
