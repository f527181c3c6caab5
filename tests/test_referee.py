"""The outside scorer on a few minutes of a stream. `make results` holds whole passes to these targets."""

import json
import subprocess
import sys

import pytest

from tests.scorers import referee
from tests.shared import SCORED, data, shared
from tests.validation.real import NETR9

NEVER = ("wrong", "missed", "stray")
FRACTIONS = ("half", "quarter")
TARGETS = {
    **dict.fromkeys(("paper", "mimic", "announced", "outlier", "clock"), 0.999),
    **dict.fromkeys(("gap10", "blackout"), 0.995),
    "gap60": 0.88,
    "outage": 0.99,
    "half": 1,
    "quarter": 0.99,
}


def shortfalls(totals, targets):
    """A sentence for each way in which the referee's counts miss these targets."""
    quiet = totals["undisturbed"]
    found = ["too many alarms"] if targets and quiet["alarms"] > 2e-4 * quiet["epochs"] else []
    for scenario, target in targets.items():
        n, verdict = totals[scenario], "flagged" if scenario in FRACTIONS else "continuous"
        found += [
            f"{scenario}: {n[key]} {key}"
            for key in NEVER
            if n[key] and (scenario, key) != ("quarter", "missed")
        ]
        if not n[verdict] >= target * n["faults"] > 0:
            found.append(f"{scenario}: {n[verdict]} of {n['faults']} {verdict}")
    return found


def start_of(name, size, folder):
    (path := folder / data(name).name).write_bytes(data(name).read_bytes()[:size])
    return path


def test_default_is_never_wrong_and_near_its_targets_from_the_start(tmp_path):
    targets = {scenario: target - 0.01 for scenario, target in TARGETS.items()} | {"gap60": 0.7}
    assert shortfalls(referee([start_of(NETR9, 600_000, tmp_path)], list(targets)), targets) == []


def test_beidou_at_15_seconds_through_the_real_command(tmp_path):
    path = start_of("odd/beidou-day-15s.rtcm3", 400_000, tmp_path)
    command = f"{sys.executable} -m phasemend clean {{input}} -o {{output}}"
    words = [sys.executable, shared("referee/referee"), path, "--json", "--command", command]
    n = json.loads(subprocess.check_output([*words, "--scenarios", "mimic"]))["mimic"]
    assert n["continuous"] >= 0.98 * n["faults"] > 0
    assert not any(n.get(key) for key in NEVER)


@pytest.mark.parametrize(("bands", "published"), [("dual", 0.914), ("triple", 0.997)])
def test_paper_is_in_the_region_of_its_publication(bands, published, tmp_path):
    starts = [start_of(name, 250_000, tmp_path) for name in SCORED]
    n = referee(starts, ["paper"], bands=bands, profile="paper")["paper"]
    assert n["continuous"] / n["faults"] == pytest.approx(published, abs=0.1)
