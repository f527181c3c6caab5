"""The cache of compiled kernels, tried by processes that each run a small installation."""

import os
import shutil
import subprocess
import sys

import grimp
import numba
import numpy as np
import pytest

from phasemend.jit import kernel, progress, sharing, store
from tests.shared import ROOT

PACKAGE = ROOT / "service/phasemend"
SAMPLE = """
from phasemend.jit import kernel
from phasemend.limits import FACTOR

@kernel
def pick(values, i):
    return values[i] * FACTOR

@kernel
def total(values, last):
    return pick(values, 0) + pick(values, last)
"""
SCRIPT = """
import numpy as np
from phasemend.jit import compile_ahead
from phasemend.sample import total
values = np.arange(1, 9)[:3]
{before}
try:
    result = total(values, {last})
except IndexError:
    result = "out-of-bounds"
print(result, "python" if not hasattr(total, "stats") else "loaded" if total.stats.cache_hits else "compiled")
"""


class Installation:
    def __init__(self, folder, cache):
        self.package, self.cache = folder / "phasemend", cache
        for part in ("jit", "files"):
            shutil.copytree(PACKAGE / part, self.package / part)
        files = {"__init__": "", "limits": "FACTOR = 10", "sample": SAMPLE}
        for name, text in files.items():
            (self.package / f"{name}.py").write_text(text)

    def start(self, before="", last=2, **variables):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        environment |= {"PYTHONPATH": str(self.package.parent), "NUMBA_CACHE_DIR": str(self.cache)}
        command = [sys.executable, "-B", "-P", "-c", SCRIPT.format(before=before, last=last)]
        return subprocess.Popen(command, env=environment | variables, stdout=subprocess.PIPE, text=True)

    def run(self, *args, **kwargs):
        return self.start(*args, **kwargs).communicate()[0].strip()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The cache that two simultaneous first starts left, and what they said."""
    folder = tmp_path_factory.mktemp("first")
    installation = Installation(folder, folder / "not/yet/there")
    processes = [installation.start(), installation.start()]
    return installation.cache, sorted(process.communicate()[0].strip() for process in processes)


@pytest.fixture
def second(first, tmp_path):
    return Installation(tmp_path, shutil.copytree(first[0], tmp_path / "cache"))


def test_simultaneous_first_starts_compile_once_and_store_only_the_entry_point(first):
    cache, said = first
    assert said == ["40 compiled", "40 loaded"]
    assert [path.name.split("-")[0] for path in cache.iterdir()] == ["phasemend.sample.total"]


def test_a_second_installation_reuses_the_cache_even_if_it_is_read_only(second, tmp_path):
    read_only = (
        f"import os; os.access = lambda path, mode: str(path) != {str(second.cache)!r}"  # for root too
    )
    assert second.run(read_only, XDG_CACHE_HOME=str(tmp_path / "home")) == "40 loaded"


def test_a_constant_that_changes_in_another_file_is_noticed(second):
    (second.package / "limits.py").write_text("FACTOR = 20")
    assert second.run() == "80 compiled"


def test_numbas_switches_hold_for_callees_whatever_is_cached(second):
    assert second.run(last=3, NUMBA_BOUNDSCHECK="1") == "out-of-bounds compiled"
    assert second.run("compile_ahead(total, values, 0)", NUMBA_DISABLE_JIT="1") == "40 python"


@pytest.mark.skipif(not sharing.can_delegate(), reason="needs two cores")
def test_a_helper_process_compiles_ahead(tmp_path):
    assert Installation(tmp_path, tmp_path / "cache").run("compile_ahead(total, values, 0)") == "40 loaded"


def test_a_numba_without_the_hooks_compiles_in_its_own_way(second):
    (second.package / "jit/linking.py").write_text("raise ImportError")
    assert second.run("compile_ahead(total, values, 0)") == "40 compiled"


def test_a_damaged_file_is_a_miss_and_a_folder_that_takes_none_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "folders", lambda: [tmp_path])
    store.save("a", b"machine code")
    assert store.load("a") == b"machine code"
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-1])
    assert store.load("a") is None
    monkeypatch.setattr(store, "folders", lambda: [tmp_path / "a/below-a-file"])
    store.save("b", b"machine code")
    assert store.load("b") is None
    assert sharing.CompileLock("b").take()


def test_a_claim_carries_progress_and_a_silent_holder_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "folders", lambda: [tmp_path])
    monkeypatch.setattr(sharing, "_SILENT_S", 0.1)
    holder, waiter = sharing.CompileLock("a"), sharing.CompileLock("a")
    assert holder.take()
    holder.exchange(7)
    waiter.wait()
    assert (waiter.held, waiter.exchange(0)) == (False, 7)
    holder.close()
    assert waiter.take()
    waiter.close()


def test_progress_is_drawn_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "on_terminal", lambda: True)
    with progress.shown("engine", lambda: 3, 8):
        while progress.current() is None:
            os.sched_yield()
    assert "engine, 3 of 8 functions" in capsys.readouterr().err
    assert progress.current() is None


def test_the_sources_of_a_module_include_all_that_it_imports():
    def file(module):
        stem = PACKAGE.parent.joinpath(*module.split("."))
        return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")

    graph = grimp.build_graph("phasemend", cache_dir=None)
    for module in graph.modules:
        imported = {file(other) for other in graph.find_modules_directly_imported_by(module)}
        assert imported <= store.sources_of(file(module)), module


@kernel
def _double(x):
    print("doubling", x)
    return 2 * x


@kernel
def _sum_doubled(values):
    return _double(values[0]) + _double(1)


@kernel
def _square(x):
    return x * x


@kernel
def _sum_squared(values):
    return _square(values[0]) + _square(1)


def test_a_callee_serves_kernels_python_and_other_compiled_code(capsys):
    assert _sum_doubled(np.array([4])) == 10
    assert _double(3) == 6
    assert capsys.readouterr().out == "doubling 4\ndoubling 1\ndoubling 3\n"
    assert numba.njit(lambda values: _sum_squared(values))(np.array([5])) == 26
