"""The decorator for compiled kernels, and where their cache lives."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.core.event import Listener, register
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array; kernels receive it by reference

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[1]


@cache
def _cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    for root in (os.environ.get("NUMBA_CACHE_DIR"), f"{home}/phasemend"):
        if root and not root.startswith("~"):
            try:
                Path(root).mkdir(parents=True, exist_ok=True)
            except OSError:
                continue
            if os.access(root, os.W_OK):
                return Path(root)
    return Path(tempfile.mkdtemp(prefix="phasemend-"))


@cache
def _cache_folder(layer: str) -> str:
    """One folder per version of the sources that a layer's kernels can inline.

    Numba notices only changes to a kernel's own file, and does not key its cache on bounds checking.
    """
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    for path in sorted({*(_PACKAGE / "gnss").glob("*.py"), *(_PACKAGE / layer).rglob("*.py")}):
        digest.update(path.read_bytes())
    if layer == "engine":
        digest.update((_PACKAGE / "settings.py").read_bytes())
    return str(_cache_root() / f"{layer}-{digest.hexdigest()[:16]}")


class _Notice(Listener):  # type: ignore[misc]
    """Tells a person at a terminal, once, why nothing seems to happen."""

    given = False

    def on_start(self, event: object) -> None:
        if not self.given and sys.stderr is not None and sys.stderr.isatty():
            print("phasemend: compiling for this machine, once; this takes about a minute", file=sys.stderr)
        self.given = True

    def on_end(self, event: object) -> None:
        pass


register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use and cache it on disk.

    Kernels work in arrays that the caller owns and never allocate, which lets them run without
    reference counting. Division by zero gives inf or NaN, as in NumPy. Bounds are not checked.
    """
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__.split(".")[1])
    try:
        compiler = numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
        return cast(_Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = before
