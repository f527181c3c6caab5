"""The tables on smoothing, quality and biases: python -m tests.benchmarks.bench_products [--write]"""

import pickle
import time

import numpy as np

from phasemend.products.accumulator import Products, warm_up
from phasemend.products.delays import solve
from phasemend.reports.table import Table, number
from phasemend.settings import Settings
from tests.benchmarks.documents import publish
from tests.products import archive

PAPER_REPEATABILITY_NS = 0.07  # Krasuski: RYKI over six days


def storm():
    rows = [
        [
            form,
            *(
                number(value, 2)
                for value in (archive.rms(raw), archive.rms(smoothed), np.abs(smoothed).max())
            ),
        ]
        for form, (raw, smoothed) in archive.smoothing_errors_m("AMC2").items()
    ]
    return Table("", ("form", "raw RMS, m", "smoothed RMS, m", "smoothed worst, m"), rows)


def agreement():
    sessions = archive.products("ESBC").sessions()
    day, *halves = (solve({"ESBC": part}) for part in (sessions, sessions[:6], sessions[6:]))
    checks = [("GPS, the day against CNES/CLS", archive.cycles(day, "G"), archive.cnes_cycles())]
    for letter in "GERC":
        system = day["systems"][letter]
        name = f"{system['name']} {'/'.join(system['signals']['ESBC'])}, morning against afternoon"
        checks.append((name, *(archive.cycles(half, letter) for half in halves)))
    rows = []
    for name, first, second in checks:
        count, rms = archive.disagreement(first, second)
        rows.append([name, number(count), number(rms, 3)])
    return Table("", ("ESBC, 2020-06-25", "satellites", "RMS difference, cycles"), rows)


def repeatability():
    solution = solve({"GARL": archive.products("GARL").sessions()})
    days = [day["receivers"]["GARL"]["G"]["ns"] for day in solution["days"]]
    spread = solution["receivers"]["GARL"]["G"]["repeatability_ns"]
    rows = [
        ["GARL, from 2003-10-28", ", ".join(number(ns, 3) for ns in days), number(spread, 3)],
        [
            "RYKI, in Krasuski's paper",
            "-0.077, -0.252, -0.111, -0.210, -0.101, -0.173",
            str(PAPER_REPEATABILITY_NS),
        ],
    ]
    return Table("", ("receiver", "six daily delays, ns", "standard deviation, ns"), rows, 2)


def cost():
    """Against the cleaning of the same epochs, in the same run."""
    warm_up()
    epochs, rows = list(archive.recording("PolaRx5").cleaned(Settings())), []
    day = list(archive.recording("ESBC").cleaned(Settings()))

    def least_s(work):
        spans = []
        for _ in range(5):
            start = time.process_time()
            work()
            spans.append(time.process_time() - start)
        return min(spans)

    def feed(epochs, smoothing):
        products = Products(smoothing=smoothing, quality_window_s=3600)
        for epoch in epochs:
            products.add(epoch)
        return products

    cleaning_s = least_s(lambda: sum(1 for _ in archive.recording("PolaRx5").cleaned(Settings())))
    for name, form in (("quality and biases", None), ("with smoothing too", "divergence-free")):
        spent_s = least_s(lambda form=form: feed(epochs, form))
        size = len(pickle.dumps(feed(day, form)))
        rows.append(
            [
                name,
                number(1e6 * spent_s / len(epochs)),
                number(100 * spent_s / cleaning_s),
                number(size / 1e3),
            ]
        )
    return Table("", ("", "µs per epoch", "% of the cleaning", "kB after a day"), rows)


if __name__ == "__main__":
    pages = {storm: "smoothing.md", agreement: "biases.md", repeatability: "biases.md", cost: "quality.md"}
    publish(__doc__, {(page, make.__name__): make for make, page in pages.items()})
