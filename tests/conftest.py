"""How the tests share the cores, and what a run says when it lacks its recordings or tools."""

import gc
import os
import re
from collections import defaultdict

import pytest

from tests.shared import MISSING, SHARED

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does: idle threads only spin

_untested = defaultdict(set)  # test files, by what is missing


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """`-n logical` gives one for each core, and `-n auto` two more, as the service's tests often wait."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores + 2 * (config.option.numprocesses == "auto")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the modules and the tests, which stay to the end, and run it seldom."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


def pytest_unconfigure():
    """Frozen objects outlive the extension modules that count them, which then report a leak."""
    gc.unfreeze()


def pytest_runtest_logreport(report):
    reason = report.longrepr[2] if report.skipped and isinstance(report.longrepr, tuple) else ""
    if found := re.search(f"{MISSING}(.*)|could not import '(.*?)'", reason):
        what = found[1] or found[2]
        whole_folder = what.startswith("../shared") and not SHARED.is_dir()
        _untested["../shared" if whole_folder else what].add(report.nodeid.partition("::")[0])


pytest_collectreport = pytest_runtest_logreport


def pytest_sessionfinish(session, exitstatus):
    if _untested and os.environ.get("REQUIRE_ALL") == "1" and exitstatus == pytest.ExitCode.OK:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    if _untested:
        terminalreporter.section("NOT TESTED", red=True)
    for what, files in sorted(_untested.items()):
        terminalreporter.line(f"{what} is missing, so tests in these files did not run:")
        for name in sorted(files):
            terminalreporter.line(f"    {name}")
    if "../shared" in _untested:
        terminalreporter.line(
            "Nothing was tested on real recordings. SHARED_DIR names another place for them."
        )
