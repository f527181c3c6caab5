"""The referee's tables for docs/results.md."""

from phasemend.reports.table import Table, number, percent
from tests.benchmarks.documents import publish
from tests.scorers import referee
from tests.shared import SCORED
from tests.test_referee import FRACTIONS, NEVER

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


def column(names, options):
    t = referee(names, SCENARIOS, **options)
    counted = [(s, key) for s in SCENARIOS for key in ("faults", *NEVER) if s in WHOLE or key != "missed"]
    return [
        *(percent(t[s]["continuous" if s in WHOLE else "flagged"], t[s]["faults"]) for s in SCENARIOS),
        *(number(sum(t[s][k] for s, k in counted if k == key)) for key in ("faults", *NEVER)),
        number(1e4 * t["undisturbed"]["alarms"] / t["undisturbed"]["epochs"], 1),
    ]


def injected():
    labels = [*(f"`{s}`: {FAULTS[s]}" for s in SCENARIOS), "faults", *NEVER, "alarms"]
    columns = [column(*one) for one in COLUMNS.values()]
    return Table("", ("%", *COLUMNS), list(zip(labels, *columns, strict=True)))


if __name__ == "__main__":
    publish(__doc__, {("results.md", "injected"): injected})
