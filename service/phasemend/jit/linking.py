"""Compiles a kernel that Python calls, with all its callees, as one program.

Left alone, Numba optimises each function together with everything below it, makes machine code and
a Python wrapper for it, and does all that again one level up. Here a callee is only typed and lowered.

That compiles the engine in 56 s of CPU where plain Numba takes 120 s. The figures in this file are those of
`tests/benchmarks/bench_linking.py`.

Every use of Numba's internals is in this file. Where a hook is missing, `kernel` falls back on plain Numba.
"""

import gc
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from types import ModuleType
from typing import Any

from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types import BooleanLiteral, IntegerLiteral
from numba.core.types.misc import unliteral

from phasemend.jit import progress, sharing, store

_HOOKS = {
    JITCodeLibrary: ("_optimize_final_module",),
    CompileResult: ("_reduce", "_rebuild", "_find_referenced_environments"),
    CPUDispatcher: ("_numba_type_", "get_call_template", "add_overload"),
}
if not all(hasattr(owner, name) for owner, names in _HOOKS.items() for name in names):
    raise ImportError("this Numba lacks a hook")


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A callee's LLVM code, as it was lowered."""

    def finalize(self) -> None:
        self._finalized = True


class _Program(JITCodeLibrary):  # type: ignore[misc]
    """An entry point's LLVM code and that of every part below it."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"  # or programs from different processes could share a symbol
        super()._optimize_final_module()


class _PartCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        state = self.state
        state.flags.no_compile = state.flags.no_cpython_wrapper = True
        state.library = _Part(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


class _ProgramCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Program(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as compiled code sees it. One that prints can be called only by Python and by kernels."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constant numbers, which LLVM folds later. That saves 15 % of a compile."""
        numbers = (IntegerLiteral, BooleanLiteral)
        args = tuple(unliteral(arg) if isinstance(arg, numbers) else arg for arg in args)
        return super().get_call_template(args, kws)

    def add_overload(self, result: Any) -> None:
        below = dict.fromkeys(result.library._linking_libraries)  # callers first, as the linker needs
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library, *below])
        self.overloads[tuple(result.signature.args)] = result._replace(entry_point=result.fndesc)


class _Cache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._version = (store.version_of(function), function.__code__.co_firstlineno)

    def file(self, signature: Any, context: Any) -> str:
        key = repr((self._version, signature, context.codegen().magic_tuple()))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would call `context.refresh`, which imports its whole compiler: 0.5 s and 50 MB.
        rtsys.initialize(context)
        data = store.load(self.file(signature, context))
        return data and CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses, which hold in this process alone
            store.save(self.file(signature, result.target_context), dumps(result._reduce()))


@contextmanager
def _no_collections() -> Iterator[None]:
    """The compiler keeps most of what it makes, and looking through that would add 8 % to its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python sees it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._callee = _Callee(function, targetoptions=options, pipeline_class=_PartCompiler)
        super().__init__(function, targetoptions=options, pipeline_class=_ProgramCompiler)
        self._cache = _Cache(function)
        self._foreseen = False

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _no_collections():
            file = self._cache.file(signature, self.targetctx)
            if store.load(file):
                return super().compile(signature)
            callees = [kernel._callee for kernel in self._below()]
            with closing(sharing.CompileLock(file)) as claim:

                def count() -> int:
                    return claim.exchange(sum(bool(callee.overloads) for callee in callees))

                with progress.shown(self.__module__.removeprefix("phasemend."), count, len(callees)):
                    claim.wait()
                    return super().compile(signature)

    def compile_ahead(self, arguments: tuple[Any, ...]) -> None:
        if self._foreseen or self.overloads:
            return
        self._foreseen = True
        signature = tuple(map(self.typeof_pyval, arguments))
        file = self._cache.file(signature, self.targetctx)
        if not store.load(file) and sharing.can_delegate():
            sharing.CompileLock(file).delegate(self.__module__, self.__name__, signature)

    def _below(self) -> set["Kernel"]:
        """The kernels that this one names, directly or not."""
        found, waiting = set(), [self]
        while waiting:
            function = waiting.pop().py_func
            names = function.__code__.co_names
            values = [function.__globals__.get(name) for name in names]
            modules = [vars(value) for value in values if isinstance(value, ModuleType)]
            for value in values + [module.get(name) for module in modules for name in names]:
                if isinstance(value, Kernel) and value not in found:
                    found.add(value)
                    waiting.append(value)
        return found

    def add_overload(self, result: Any) -> None:
        for environment in result._find_referenced_environments():  # a callee needs its own to print
            result.codegen.set_env(environment.env_name, environment)
        super().add_overload(result)
