"""The real recordings, the referee and the Debian tools. Tests skip, saying so, where one is absent."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("SHARED_DIR", ROOT.parent / "shared"))
MISSING = "missing: "  # in the reason for a skip; conftest.py sums these up
SCORED = ("scored/polarx5-msm7.rtcm3", "scored/netr9-msm4.rtcm3", "scored/no-ephemeris-msm5.rtcm3")


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"{MISSING}../shared/{relative}")
    return path


def data(relative):
    return shared(f"data/{relative}")


def recordings(pattern):
    """Names under data/ for `parametrize`; the pattern itself if nothing matches, so that the test skips."""
    return sorted(str(p.relative_to(SHARED / "data")) for p in (SHARED / "data").glob(pattern)) or [pattern]


def whole_passes(*values):
    """Values for `parametrize` that `make test` leaves to `make test-whole`."""
    return [pytest.param(value, marks=pytest.mark.whole_pass) for value in values]


def tool(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not path:
        pytest.skip(f"{MISSING}{name}")
    return path
