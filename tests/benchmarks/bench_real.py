"""The tables of docs/evidence.md on what users gain, on real slips and on archive days."""

import json
import subprocess
import sys
from collections import Counter, defaultdict

from phasemend.reports.table import Table, number
from tests.benchmarks.documents import publish
from tests.scorers import ASIDE, Run, archive, paths, steps, witness
from tests.shared import data, shared, tool

FOREST = {"with": Run("canopy"), "without": Run("canopy", orbits="none")}
DAYS = {
    "ESBC": [Run("ESBC")],
    "ESBC, no orbits": [Run("ESBC", orbits="none")],
    "NYA1, polar": [Run("NYA1")],
    "BELE, scintillation": [Run("BELE")],
    "AMC2 and GARL, storm": [Run("AMC2"), Run("GARL 303")],
}
SCENARIOS = ("silent", "burst", "gap120", "gap300")
OUTAGES = {
    "untouched": "none",
    "link": "six outages of 30 to 300 s, with lock held",
    "long-link": "four outages of 7 to 20 minutes, with lock held",
    "relock": "six outages of 30 to 300 s, after which the receiver relocks",
}


def share(verdicts):
    return number(100 * verdicts["continuous"] / verdicts["signals"] if verdicts else None, 1)


def user():
    tool("rnx2rtkp")
    (observations,), (navigation,) = paths("ESBC")
    (clocks,), (orbits,) = (data("hard/esbc-products").glob(f"*{kind}.gz") for kind in ("CLK", "SP3"))
    words = [
        sys.executable,
        shared("referee/user"),
        observations,
        "--nav",
        navigation,
        "--sp3",
        orbits,
        "--clk",
        clocks,
    ]
    command = f"{sys.executable} -m phasemend clean {{input}} -o {{output}}"
    results = json.loads(subprocess.check_output([*words, "--command", command]))
    rows = [
        [
            label,
            *(
                number(results[name][side][key], 1)
                for key in ("far_minutes", "p95_cm")
                for side in ("raw", "cleaned")
            ),
        ]
        for name, label in OUTAGES.items()
    ]
    return Table(
        "",
        ("injected trouble", "minutes over 20 cm, raw", "cleaned", "95th percentile in cm, raw", "cleaned"),
        rows,
    )


def forest():
    keys, rows = ("relocks", "right", "wrong", "unknown", "missed", "flags_added"), []
    for label, run in FOREST.items():
        counts, checked = witness(run)
        predicted = sum(1 - rate for rate, _ in checked)
        rows.append([label, *(number(counts[key]) for key in keys), number(predicted, 2)])
    header = ("relocks", "right", "wrong", "not checked", "missed", "flags added", "wrong, predicted")
    return Table("", ("orbits", *header), rows)


def scintillation():
    sides = zip(("raw", "cleaned"), steps(Run("BELE")), strict=True)
    rows = [[name, number(len(found)), number(max(map(abs, found), default=0), 2)] for name, found in sides]
    return Table("", ("BELE", "steps without a flag", "the largest, m"), rows)


def _stations(stations):
    rows = []
    for label, runs in stations.items():
        quiet, verdicts = Counter(), defaultdict(Counter)
        for run in runs:
            quiet.update(archive(run))
            for scenario in SCENARIOS:
                verdicts[scenario].update(archive(run, scenario)["all"])
        total = sum(verdicts.values(), Counter())
        rows.append(
            [
                label,
                number(1e4 * quiet["flags_added"] / quiet["phases"], 1),
                *(share(verdicts[scenario]) for scenario in SCENARIOS),
                number(total["signals"]),
                *(number(verdicts[scenario]["missed"]) for scenario in ("silent", "burst")),
                number(total["wrong"] + verdicts["gap120"]["missed"] + verdicts["gap300"]["missed"]),
            ]
        )
    header = (
        "flags added",
        *(f"`{name}` %" for name in SCENARIOS),
        "faults",
        "`silent` missed",
        "`burst` missed",
        "wrong",
    )
    return Table("", ("station", *header), rows)


def days():
    return _stations(DAYS)


def aside():
    """DAEJ's one hour is too short for the scorer's faults, so it has only its flags."""
    return _stations({name: [Run(name)] for name in ASIDE})


if __name__ == "__main__":
    publish(__doc__, {("evidence.md", f.__name__): f for f in (user, forest, scintillation, days, aside)})
