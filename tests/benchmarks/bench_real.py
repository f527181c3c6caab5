"""The tables of docs/results.md on real slips, archive days and long gaps."""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise

from phasemend.gnss.signals import SYSTEM_NAMES, SYSTEMS
from phasemend.reports.table import Table, number
from tests.benchmarks.documents import publish
from tests.scorers import Run, archive, witness

FOREST = {"with": Run("canopy"), "without": Run("canopy", orbits="none")}
DAYS = {
    "forest, in the open": [Run("open")],
    "ESBC": [Run("ESBC")],
    "NYA1, polar": [Run("NYA1")],
    "BELE, scintillation": [Run("BELE")],
    "AMC2 and GARL, storm": [Run("AMC2"), *(Run("GARL", day) for day in range(6))],
}
SCENARIOS = ("silent", "gap120", "gap300")
FAILURE_RATES = (0, 1e-6, 1e-4, 1)
GAPS_S = (60, 120, 300, 450, 600)
ESBC_VARIANTS = {
    "no orbits": {"orbits": "none"},
    "GPS orbits": {"orbits": "G"},
    "GLONASS": {"orbits": "R"},
    "Galileo": {"orbits": "E"},
    "BeiDou": {"orbits": "C"},
    "odd numbers": {"orbits": r".\d[13579]"},
    "all": {},
    "all, `max_gap_s` 150": {"max_gap_s": 150},
    "300": {"max_gap_s": 300},
    "600": {"max_gap_s": 600},
}


def share(verdicts, key="continuous", digits=1):
    return number(100 * verdicts[key] / verdicts["signals"] if verdicts else None, digits)


def forest():
    keys = ("relocks", "right", "wrong", "unknown", "missed", "flags_added")
    rows = [[label, *(number(witness(run)[0][key]) for key in keys)] for label, run in FOREST.items()]
    return Table("", ("navigation", *(key.replace("_", " ") for key in keys)), rows)


def success_rate():
    checked = [(1 - rate, wrong) for run in FOREST.values() for rate, wrong in witness(run)[1]]
    rows = []
    for low, high in pairwise(FAILURE_RATES):
        found = [(failure, wrong) for failure, wrong in checked if low <= failure < high]
        expected, observed = (sum(one[k] for one in found) for k in (0, 1))
        label = f"under {high:.0e}" if high < 1 else f"up to {max(checked)[0]:.0e}"
        rows.append([label.replace("e-0", "e-"), number(len(found)), number(expected, 4), number(observed)])
    return Table("", ("1 − `success_rate`", "checked", "wrong, as reported", "wrong, observed"), rows)


def days():
    rows = []
    for label, runs in DAYS.items():
        quiet, verdicts = Counter(), defaultdict(Counter)
        for run in runs:
            quiet.update(archive(run))
            for scenario in SCENARIOS:
                verdicts[scenario].update(archive(run, scenario)["all"])
        rows.append(
            [
                label,
                number(1e4 * quiet["flags_added"] / quiet["phases"], 1),
                number(quiet["sbas_flags_added"]),
                share(verdicts["silent"], "missed", 2),
                *(share(verdicts[scenario]) for scenario in SCENARIOS),
                number(sum(n["signals"] for n in verdicts.values())),
                number(sum(n["wrong"] for n in verdicts.values())),
            ]
        )
    header = ("flags added", "on SBAS", "silent missed", *SCENARIOS, "faults", "wrong")
    return Table("", ("station", *header), rows)


def orbits():
    flags = [archive(Run("ESBC", **changes))["flags_added"] for changes in ESBC_VARIANTS.values()]
    return Table("", tuple(ESBC_VARIANTS), [list(map(number, flags))], 0)


def gaps():
    rows = []
    for label in ("ESBC", "BELE, scintillation", "AMC2 and GARL, storm"):
        systems = defaultdict(lambda: defaultdict(Counter))
        for run in DAYS[label]:
            for gap_s in GAPS_S:
                for system, n in archive(replace(run, max_gap_s=630), f"gap{gap_s}").items():
                    systems[system][gap_s].update(n)
        for system, name in zip(SYSTEMS, SYSTEM_NAMES, strict=True):
            if verdicts := systems.get(system):
                total = sum(verdicts.values(), Counter())
                counts = (total["signals"], total["wrong"] + total["missed"])
                shares = (share(verdicts[gap_s], digits=0) for gap_s in GAPS_S)
                rows.append([f"{label.split(',')[0]}, {name}", *shares, *map(number, counts)])
    return Table("", ("bridged, %", *(f"{gap_s} s" for gap_s in GAPS_S), "faults", "wrong"), rows)


if __name__ == "__main__":
    publish(__doc__, {("results.md", f.__name__): f for f in (forest, success_rate, days, orbits, gaps)})
