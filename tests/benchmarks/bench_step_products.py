"""The tables on the ionosphere and the position: python -m tests.benchmarks.bench_step_products [--write]"""

import math
import pickle
import time
from types import SimpleNamespace

import numpy as np

from phasemend import Settings, Station
from phasemend.gnss.time import NS
from phasemend.lab.simulator import Scenario, record
from phasemend.live.config.keys import StationOptions
from phasemend.live.sinks.mqtt.payloads import to_json
from phasemend.live.sinks.step_products import StepProductsOutlet
from phasemend.products.ionosphere import named, station_roti
from phasemend.products.step_products import ionosphere_windows
from phasemend.recording import open_recording
from phasemend.reports.table import Table, number
from tests.benchmarks.documents import publish
from tests.products.plain_roti import compared, plain_roti
from tests.products.real_positions import DAYS, ESBC_M, day, estimates, hours
from tests.shared import data


def roti():
    rows = []
    for name, with_orbits in (("BELE", True), ("BELE", False), ("NYA1", True), ("ESBC", True)):
        folder, *patterns = DAYS[name]
        observations, nav = (list(data(folder).glob(pattern)) for pattern in patterns)
        recording = open_recording(observations, nav=nav if with_orbits else [])
        windows = list(ionosphere_windows(recording.cleaned(Settings()), recording))
        ours = {
            (window.start_ns // NS, row["satellite"]): row["roti_tecu_min"]
            for window in windows
            for row in named(window.rows)
            if row["roti_tecu_min"] >= 0
        }
        rms, reported, common, disturbed = compared(ours, plain_roti(observations[0], nav))
        highest = max(station_roti(window.rows) or 0 for window in windows)
        share = number(100 * reported, 1) if disturbed else "-"
        name += "" if with_orbits else ", without orbits"
        rows.append([name, number(common), number(rms, 3), number(disturbed), share, number(highest, 2)])
    header = ("day", "values", "RMS difference", "over 1", "of those reported, %", "station's highest")
    return Table("", header, rows)


def accuracy():
    rows, directions = [], [*np.eye(3), *-np.eye(3)]
    for name in DAYS:
        reports = [report for each in estimates(name) if (report := each.report(day(name)[0].announced_m))]
        if not reports:
            continue
        truth_m = ESBC_M if name == "ESBC" else tuple(reports[-1]["estimated_m"])
        hourly = hours(name)
        errors_m, sigmas_m = (
            np.array([h.report(truth_m)[key] for h in hourly]) for key in ("distance_m", "sigma_m")
        )
        noticed = np.mean([h.report(tuple(truth_m + 5 * way))["wrong"] for h in hourly for way in directions])
        figures = (np.sqrt(np.mean(errors_m**2)), errors_m.max(), sigmas_m.mean(), reports[-1]["distance_m"])
        wrong = "yes" if any(report["wrong"] for report in reports) else "no"
        rows.append([name, *(number(value, 2) for value in figures), wrong, number(100 * noticed)])
    header = (
        "an hour's error, RMS",
        "worst",
        "its σ",
        "offset from the header",
        "ever called wrong",
        "5 m noticed, %",
    )
    return Table("", ("station", *header), rows)


def precise():
    reports = [estimate.report(ESBC_M) for estimate in estimates("ESBC")]
    spans = {"15 minutes": 32, "1 hour": 120, "4 hours": 480, "24 hours": -1}
    rows = [
        [span, *(number(reports[i][key], 2) for key in ("distance_m", "sigma_m"))]
        for span, i in spans.items()
    ]
    return Table("", ("after", "error, m", "σ, m"), rows)


def cost():
    """As in the service, JSON included, against the cleaning of the same epochs."""
    streams = {
        "`polarx5-msm7`, 1 s": data("scored/polarx5-msm7.rtcm3").read_bytes(),
        "simulated, four systems, 1 s": record(Scenario(duration_s=1800)),
        "simulated, four systems, 30 s": record(Scenario(duration_s=5400, interval_s=30)),
    }
    rows = []
    for name, stream in streams.items():
        cleaning_s = products_s = math.inf
        for _ in range(7):
            station, began = Station(), time.process_time()
            epochs, cleaned = station.feed(stream), time.process_time()
            outlet = StepProductsOutlet(
                SimpleNamespace(name="A", config=StationOptions(), station=station), to_json
            )
            for epoch in epochs:
                outlet.epoch(epoch, 0)
            cleaning_s, products_s = (
                min(cleaning_s, cleaned - began),
                min(products_s, time.process_time() - cleaned),
            )
        assert outlet.status()["position"] and outlet.status()["ionosphere"]
        figures = (
            1e6 * products_s / len(epochs),
            100 * products_s / cleaning_s,
            len(pickle.dumps(outlet._products)) / 1e3,
        )
        rows.append([name, *(number(value, 1) for value in figures)])
    return Table("", ("stream", "µs per epoch", "% of the cleaning", "kB"), rows)


if __name__ == "__main__":
    pages = {roti: "ionosphere.md", cost: "ionosphere.md", precise: "position.md", accuracy: "position.md"}
    publish(__doc__, {(page, make.__name__): make for make, page in pages.items()})
