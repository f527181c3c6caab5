"""The referee's tables for docs/results.md."""

import os
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from phasemend.lab.table import Table
from tests.benchmarks.documents import publish
from tests.shared import SCORED
from tests.test_referee import NEVER, referee

SEEDS = (1, 2)
SCENARIOS = ("paper", "mimic", "announced", "gap10", "blackout", "gap60", "outlier", "clock")


@cache
def totals(profile, bands, seeds=SEEDS, names=SCORED):
    summed = defaultdict(Counter)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = [([name], "--bands", bands, "--seed", str(seed)) for name in names for seed in seeds]
        for one in pool.map(lambda job: referee(*job, profile=profile), jobs):
            for scenario, counts in one.items():
                summed[scenario].update(counts)
    return summed


def row(label, t):
    shares = [100 * t[s]["continuous"] / t[s]["faults"] for s in SCENARIOS]
    shares.append(100 * t["half"]["flagged"] / t["half"]["faults"])
    failures = [
        sum(t[s][key] for s in (*SCENARIOS, "half") if (s, key) != ("half", "missed")) for key in NEVER
    ]
    alarms = 1e4 * t["undisturbed"]["alarms"] / t["undisturbed"]["epochs"]
    faults = sum(t[s]["faults"] for s in (*SCENARIOS, "half"))
    return (
        label,
        f"{faults:,}",
        *(f"{share:.2f}" for share in shares),
        *(f"{n:,}" for n in failures),
        f"{alarms:.1f}",
    )


def table(rows):
    return Table("", ("bands", "faults", *SCENARIOS, "half flagged", *NEVER, "alarms"), rows)


def default():
    rows = [row(bands, totals("default", bands)) for bands in ("all", "dual", "single")]
    return table(
        [
            *rows,
            row("all, BeiDou at 15 s", totals("default", "all", SEEDS[:1], ("odd/beidou-day-15s.rtcm3",))),
        ]
    )


def paper():
    return table([row(bands, totals("paper", bands, SEEDS[:1])) for bands in ("triple", "dual")])


if __name__ == "__main__":
    publish(__doc__, {("results.md", "default"): default, ("results.md", "paper"): paper})
