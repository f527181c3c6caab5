"""The check of the announced position, on real days and on simulated stations."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from phasemend import Station
from phasemend.cli import main
from phasemend.gnss.events import Motion, StationChange
from phasemend.gnss.geodesy import cartesian
from phasemend.gnss.time import DAY_S, NS
from phasemend.lab.simulator import Encoder, Scenario, simulate
from phasemend.products import position
from phasemend.products.step_products import StepProducts
from phasemend.products.tides import solid_tide_m
from tests.gnss.rtklib import library, vector
from tests.products.real_positions import ESBC_M, day, estimates, hours

SITE = Scenario(duration_s=3600, interval_s=30, systems="GE", bands=2)


def raised(metres):
    return cartesian(math.radians(48), math.radians(11), 550 + metres)


def stream(scenario, announced_m):
    encoder = Encoder(announced_m)
    return b"".join(map(encoder.encode, simulate(scenario)))


def feed(products, station, epochs):
    for sample in products.sampler.samples(epochs):
        products.add(sample, station)
    return products.position.report(SITE.position_m)


def test_a_day_is_within_30_cm_of_a_precise_solution():
    *_, estimate = estimates("ESBC")
    found = estimate.report(ESBC_M)
    assert found["distance_m"] < 0.3 and found["sigma_m"] < 0.25


def test_every_hour_is_within_a_metre_and_notices_five():
    found = [estimate.report(ESBC_M) for estimate in hours("ESBC")]
    assert len(found) == 24 and max(report["distance_m"] for report in found) < 1
    assert 0.6 < np.sqrt(np.mean([(r["distance_m"] / r["sigma_m"]) ** 2 for r in found])) < 1.3  # σ is honest
    for estimate in hours("ESBC"):
        for direction in (*np.eye(3), *-np.eye(3)):
            assert estimate.report(tuple(ESBC_M + 5 * direction))["wrong"]
            assert not estimate.report(tuple(ESBC_M + 2 * direction))["wrong"]  # as in a regional datum


@pytest.mark.parametrize("name", ["ESBC", "GARL", "AMC2", "COCO"])
def test_a_right_header_is_never_called_wrong(name):
    announced_m = day(name)[0].announced_m
    reports = [report for estimate in estimates(name) if (report := estimate.report(announced_m))]
    assert not any(report["wrong"] for report in reports)
    assert len(reports) > 2800 or name == "COCO"  # whose satellite clocks were dithered


@pytest.mark.parametrize("off_m", [0, 6, 250, 80_000])
def test_quality_gives_the_offset_from_the_announced_position(tmp_path, capsys, off_m):
    (tmp_path / "in").write_bytes(stream(SITE, raised(off_m)))
    assert main(["quality", str(tmp_path / "in"), "--json"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)["position"]
    assert math.dist(found["estimated_m"], SITE.position_m) < 1
    assert [found[key] for key in ("east_m", "north_m", "up_m")] == pytest.approx([0, 0, -off_m], abs=1)
    assert found["wrong"] == ("from its announced position" in err) == (off_m > 0)


@pytest.mark.parametrize(
    "event", [Motion(0, True, "stopped", 0, 0, 5), StationChange(0, True, "station_id", "1 to 2")]
)
def test_it_starts_again_after(event):
    station = Station()
    epochs = station.feed(stream(SITE, SITE.position_m))
    epochs[100].events += (event,)
    assert 300 < feed(StepProducts(), station, epochs)["span_s"] < 600


def test_there_is_no_estimate_while_the_antenna_moves():
    station = Station()
    epochs = station.feed(stream(SITE, SITE.position_m))
    epochs[60].events += (Motion(0, True, "started", 0, 0, 5),)
    assert feed(StepProducts(), station, epochs) is None


def test_an_antenna_that_was_moved_while_it_was_off_is_found():
    before = replace(SITE, duration_s=3 * 3600 + 30)
    after = replace(SITE, start_ns=SITE.start_ns + DAY_S * NS, duration_s=3800, position_m=raised(6))
    products = StepProducts()
    for scenario, up_m in ((before, 0), (after, 6)):
        station, encoder = Station(), Encoder(SITE.position_m)
        epochs = (epoch for sample in simulate(scenario) for epoch in station.feed(encoder.encode(sample)))
        assert feed(products, station, epochs)["up_m"] == pytest.approx(up_m, abs=1)


def test_the_tide_is_within_3_cm_of_rtklib():
    rtklib, random = library(), np.random.default_rng(0)
    for days in random.uniform(9000, 18_000, 50):
        site_m, theirs = cartesian(random.uniform(-1.5, 1.5), random.uniform(-3, 3), 0), vector(0, 0, 0)
        time = rtklib.gpst2time(int(days // 7), days % 7 * DAY_S)
        rtklib.tidedisp(time, vector(*site_m), 1, rtklib.erp_t(), vector(*[0] * 66), theirs)
        assert math.dist(solid_tide_m(days, site_m), [theirs[i] for i in range(3)]) < 0.03


@pytest.mark.parametrize("steps", [0, 1, 3, 400])
def test_the_solution_is_that_of_numpy_with_the_delay_as_an_unknown(steps):
    rows = np.random.default_rng(steps).normal(size=(steps, 5))
    normal, total = rows.T @ rows, np.zeros((5, 5))
    position._add_without_delay(normal, total)
    offset_m, sigma_m = position._solve(total)
    priors = np.diag([position._ORIGIN_SIGMA_M**-2] * 3 + [position.ZENITH_DELAY_SIGMA_M**-2])
    covariance = np.linalg.inv(normal[:4, :4] + priors)
    assert offset_m == pytest.approx((covariance @ normal[:4, 4])[:3], rel=1e-6)
    formal_m = math.sqrt(covariance[:3, :3].trace())
    assert sigma_m == pytest.approx(math.hypot(position.SIGMA_FACTOR * formal_m, position.SIGMA_FLOOR_M))
