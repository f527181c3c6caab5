"""One pass of the outside scorer, through the real command."""

import json
import subprocess
import sys

import pytest

from tests.shared import SCORED, data, shared

NEVER = ("wrong", "missed", "stray")
FRACTIONS = ("half", "quarter")
TARGETS = {
    **dict.fromkeys(("paper", "mimic", "announced", "outlier", "clock"), 0.999),
    **dict.fromkeys(("gap10", "blackout"), 0.995),
    "gap60": 0.93,
    "outage": 0.99,
    "half": 1,
    "quarter": 0.99,
}


def referee(names, *options, profile="default"):
    command = f"{sys.executable} -m phasemend clean {{input}} -o {{output}} --profile {profile}"
    words = [sys.executable, shared("referee/referee"), *map(data, names), "--json", "--command", command]
    totals = json.loads(subprocess.check_output([*words, *options]))
    return {name: dict.fromkeys((*NEVER, "continuous", "flagged"), 0) | n for name, n in totals.items()}


def test_default_meets_its_targets_and_is_never_wrong():
    totals = referee(SCORED, "--scenarios", ",".join(TARGETS))
    quiet = totals.pop("undisturbed")
    assert quiet["alarms"] <= 2e-4 * quiet["epochs"]
    failures = {(scenario, key): n[key] for scenario, n in totals.items() for key in NEVER if n[key]}
    assert failures.keys() <= {("quarter", "missed")}
    for scenario, n in totals.items():
        verdict = "flagged" if scenario in FRACTIONS else "continuous"
        assert n[verdict] >= TARGETS[scenario] * n["faults"] > 0, scenario


def test_a_day_of_beidou_at_15_seconds():
    totals = referee(["odd/beidou-day-15s.rtcm3"], "--scenarios", "paper,mimic,announced")
    del totals["undisturbed"]
    for n in totals.values():
        assert n["continuous"] >= 0.99 * n["faults"] > 0
        assert not any(n[key] for key in NEVER)


@pytest.mark.parametrize(("bands", "published"), [("dual", 0.914), ("triple", 0.997)])
def test_paper_is_in_the_region_of_its_publication(bands, published):
    n = referee(SCORED, "--scenarios", "paper", "--bands", bands, profile="paper")["paper"]
    assert n["continuous"] / n["faults"] == pytest.approx(published, abs=0.05)
