"""Runs kernels as plain Python under `NUMBA_DISABLE_JIT=1`, for debuggers and coverage.

Python and NumPy count differently from compiled code, so a kernel sees its arrays through thin views:

- A record's fields are attributes.
- An integer is read as a Python `int`, because NumPy would keep the result of `byte << 8` in one byte.
- A float is read as `numpy.float64`, so that a division by zero gives inf or NaN, and raises nothing.

Two differences remain, which a kernel must avoid. Comparing two floats gives a `numpy.bool`, and two of those
do not add up to 2. And Numba computes in single precision where no operand is wider; `1.0 * x` widens one.
"""

import ast
import builtins
import inspect
import math
import textwrap
import threading
from collections.abc import Callable, Iterator
from functools import cache, wraps
from operator import itemgetter
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np


def _read(value: Any) -> Any:
    """A value as a kernel sees it."""
    if isinstance(value, float | np.floating):
        return np.float64(value)
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, np.ndarray):
        return _ArrayView(value)
    if isinstance(value, np.void):
        return _record_view(value.dtype.names)(value)
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_read, value))
    return value


class _View:
    __slots__ = ("_parts", "viewed")

    def __init__(self, viewed: Any) -> None:
        self.viewed = viewed
        self._parts: dict[Any, _View] = {}  # views of its arrays and records, which are slow to make

    def __getitem__(self, index: Any) -> Any:
        if type(index) is slice:
            return _read(self.viewed[index])
        value = self._parts.get(index)
        if value is None:
            value = self.viewed[index]
            if type(value) is not np.float64 and isinstance(value := _read(value), _View):
                self._parts[index] = value
        return value

    def __setitem__(self, index: Any, value: Any) -> None:
        try:
            self.viewed[index] = value.viewed if isinstance(value, _View) else value
        except OverflowError:  # an integer that is too wide for its field wraps around
            self.viewed[index] = np.array((value + 2**63) % 2**64 - 2**63)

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
def _record_view(names: tuple[str, ...]) -> type[_View]:
    def field(name: str) -> property:
        return property(itemgetter(name), lambda self, value: self.__setitem__(name, value))

    return type("Record", (_View,), {"__slots__": (), **{name: field(name) for name in names}})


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
            math=_MATH,
            _power_=_power,
            float=np.float64,
            int=_whole(int),
            round=_whole(round),
            __builtins__=builtins,
        )
        self.update({name: module[name] for name in ("__name__", "__file__") if name in module})
        self._module = module

    def __missing__(self, name: str) -> Any:
        self[name] = _read(self._module[name] if name in self._module else getattr(builtins, name))
        return self[name]


class _Calls(threading.local):
    inside = False


_CALLS = _Calls()


def _power(base: Any, exponent: Any) -> Any:
    """Numba multiplies where the exponent is whole, which rounds differently from `pow`."""
    if not isinstance(exponent, int | np.integer) or exponent < 0:
        return base**exponent
    result = base**0
    while exponent:
        result, base, exponent = result * base if exponent & 1 else result, base * base, exponent >> 1
    return result


class _Powers(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Pow):
            return node
        return ast.copy_location(ast.Call(ast.Name("_power_", ast.Load()), [node.left, node.right], []), node)


def _code(function: Callable[..., Any]) -> CodeType:
    """The function's code with Numba's powers and NumPy's floats. Its file and its lines stay the same."""
    lines, first = inspect.getsourcelines(function)
    tree = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first - 1)
    module = compile(ast.fix_missing_locations(_Powers().visit(tree)), function.__code__.co_filename, "exec")
    code = next(constant for constant in module.co_consts if isinstance(constant, CodeType))
    return code.replace(co_consts=tuple(map(_read, code.co_consts)))


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that computes in Python what its compiled form would."""
    body = FunctionType(_code(function), _Globals(function.__globals__), None, function.__defaults__)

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
