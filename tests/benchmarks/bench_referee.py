"""The referee's whole passes: their tables for docs/evidence.md, and their targets, which fail the run."""

import sys

from scipy.stats import poisson

from phasemend.reports.table import Table, number, percent
from tests.benchmarks.documents import publish
from tests.scorers import long_gaps, referee
from tests.shared import SCORED, data, shared
from tests.test_referee import FRACTIONS, NEVER, TARGETS, shortfalls

WHOLE = ("paper", "mimic", "announced", "gap10", "blackout", "gap60", "outage", "outlier", "clock")
SCENARIOS = (*WHOLE, *FRACTIONS)
COLUMNS = {
    "all bands": (SCORED, {}),
    "two": (SCORED, {"bands": "dual"}),
    "one": (SCORED, {"bands": "single"}),
    "BeiDou, 15 s": (("odd/beidou-day-15s.rtcm3",), {}),
    "`paper`, three": (SCORED, {"bands": "triple", "profile": "paper"}),
    "`paper`, two": (SCORED, {"bands": "dual", "profile": "paper"}),
}
PUBLISHED = {"`paper`, three": 0.997, "`paper`, two": 0.914}  # the share continuous in the scenario `paper`
COLUMN_TARGETS = {"all bands": TARGETS, "BeiDou, 15 s": dict.fromkeys(("paper", "mimic", "announced"), 0.99)}
SEEDS, DEFAULT, BOLD = range(1, 21), 0.001, 0.01
LEAST_CHANCE = 0.05  # of so many wrong repairs, if they were a Poisson count with the predicted mean
FAILURES = []
FAULTS = {
    "paper": "silent (1,1,1), (0,1,0), (9,7,0)",
    "mimic": "silent, like a range change: (4,3), (77,60)",
    "announced": "random, with a lock restart",
    "gap10": "the same after 10 missing epochs",
    "blackout": "on all satellites at once",
    "gap60": "after 60 epochs",
    "outage": "200 epochs lost, lock held",
    "outlier": "a 30 m code spike",
    "clock": "a 1 ms jump",
    "half": "silent ½ cycle: flagged",
    "quarter": "silent ¼ cycle: flagged",
}


def column(label, names, options):
    t = referee(map(data, names), SCENARIOS, **options)
    FAILURES.extend(f"{label}: {text}" for text in shortfalls(t, COLUMN_TARGETS.get(label, {})))
    if label in PUBLISHED and abs(t["paper"]["continuous"] / t["paper"]["faults"] - PUBLISHED[label]) > 0.05:
        FAILURES.append(f"{label}: far from its publication")
    counted = [(s, key) for s in SCENARIOS for key in ("faults", *NEVER) if s in WHOLE or key != "missed"]
    return [
        *(percent(t[s]["continuous" if s in WHOLE else "flagged"], t[s]["faults"]) for s in SCENARIOS),
        *(number(sum(t[s][k] for s, k in counted if k == key)) for key in ("faults", *NEVER)),
        number(1e4 * t["undisturbed"]["alarms"] / t["undisturbed"]["epochs"], 1),
    ]


def injected():
    labels = [*(f"`{s}`: {FAULTS[s]}" for s in SCENARIOS), "faults", *NEVER, "alarms"]
    columns = [column(label, *one) for label, one in COLUMNS.items()]
    return Table("", ("%", *COLUMNS), list(zip(labels, *columns, strict=True)))


def risk():
    rows = []
    for path in (*map(data, SCORED), shared("cases/slips/overconfident-gaps.rtcm3")):
        totals = long_gaps(path, SEEDS, (DEFAULT, BOLD))
        rows.append([f"`{path.stem}`", number(totals[DEFAULT]["faults"])])
        for rate, n in totals.items():
            wrong = sum(n[key] for key in NEVER)
            rows[-1] += [percent(n["continuous"], n["faults"]), number(wrong), number(n["predicted"], 2)]
            if (wrong and rate == DEFAULT) or poisson.sf(wrong - 1, n["predicted"]) < LEAST_CHANCE:
                FAILURES.append(f"{path.stem}: {wrong} wrong with failure_rate={rate}")
    columns = ("default: continuous %", "wrong", "predicted", "bolder: continuous %", "wrong", "predicted")
    return Table("", ("recording", "faults", *columns), rows)


if __name__ == "__main__":
    publish(__doc__, {("evidence.md", f.__name__): f for f in (injected, risk)})
    sys.exit("\n".join(FAILURES) or 0)
