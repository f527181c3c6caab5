"""The history behind the status page, its JSON, and the page itself in Chromium.

tests/deploy/test_monitoring.py also opens the page on the whole service.
"""

import tracemalloc
from contextlib import asynccontextmanager

import numpy as np
import orjson
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from playwright.async_api import expect

from phasemend.gnss.epoch import CONTINUOUS, FLAGGED, REPAIRED, STARTED, UNCHECKED, Epoch, blank_observations
from phasemend.gnss.events import ClockJump, CodeOutlier, Slip, StationChange
from phasemend.gnss.signals import SATELLITE_INDEX, SATELLITE_NAMES
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.live.monitor.status_page import History, Link, add_routes, timeline, warm_up
from phasemend.live.monitor.status_page.history import RECENT_SLIPS
from tests.browser import open_page

START_NS = 2400 * WEEK_NS + 36_000 * NS  # Sunday 2026-01-04 10:00:00
UP = Link(connected=True, age_s=0.2)
GOOD = timeline.SEEN | timeline.CHECKED


def epoch(second, satellites=("G01",), events=(), **columns):
    observations = blank_observations(len(satellites))
    observations["satellite"] = [SATELLITE_INDEX[name] for name in satellites]
    for name, values in ({"outcome": CONTINUOUS} | columns).items():
        observations[name] = values
    return Epoch(START_NS + round(second * NS), observations, tuple(events))


def slip(second, satellite="G01", cycles=(9, -7)):
    outcome = "flagged" if None in cycles else "repaired"
    signals = ("1C", "2W")
    time_ns = START_NS + second * NS
    return Slip(time_ns, True, satellite, signals, cycles, outcome, "long_gap", (), None, None, None, 1, None)


def history_of(epochs):
    history = History()
    for one in epochs:
        history.record(one)
    return history


def detail(epochs):
    found = history_of(epochs).detail("A", UP)
    assert orjson.loads(orjson.dumps(found)) == found  # plain types and no NaN
    return found


def marks(found):
    return {row["satellite"]: row["marks"] for row in found["satellites"]}


@pytest.mark.parametrize(("interval_s", "count"), [(1, 100), (1, 700), (0.2, 900), (5, 1500), (30, 400)])
def test_marks_equal_a_slow_reference(interval_s, count):
    random = np.random.default_rng(count)
    bits = {UNCHECKED: 1, CONTINUOUS: 3, REPAIRED: 7, FLAGGED: 11, STARTED: 19}
    rows = np.array(["G01", "G01", "G32", "R07", "C60", "C60"])
    epochs = []
    for i in range(count):
        if i > 1 and (random.random() < 0.1 or 50 < i % 300 < 70):
            continue
        names = random.choice(rows, random.integers(1, 7), replace=False)
        outcome = random.choice(list(bits), len(names), p=[0.9, 0.07, 0.01, 0.01, 0.01])
        outlier = random.random(len(names)) < 0.01
        epochs.append(epoch(i * interval_s, names, outcome=outcome, code_outlier=outlier))

    found = detail(epochs)

    first_ns = epochs[-1].time_ns - round(found["span_s"] * NS)
    columns = int(found["span_s"] // found["column_s"]) + 1
    expected = {name: [0] * columns for name in rows}
    for one in epochs:
        column = (one.time_ns - first_ns) // (found["column_s"] * NS)
        for name, row in zip(one.satellites, one.observations, strict=True):
            if column >= 0:
                expected[name][column] |= bits[row["outcome"]] | 32 * int(row["code_outlier"])
    assert marks(found) == expected
    assert first_ns == START_NS or found["span_s"] > 3600
    assert found["interval_s"] == interval_s


@pytest.mark.parametrize("interval_s", [1, 5, 15, 30])
def test_a_slow_stream_shows_no_gaps(interval_s):
    assert set(marks(detail(epoch(i * interval_s) for i in range(10)))["G01"]) == {GOOD}


def test_learning_the_week_keeps_the_arcs():
    early = epoch(0)
    early.time_ns, early.week_known = START_NS % WEEK_NS, False
    assert detail([early])["last_epoch"]["gps_time"] is None
    assert marks(detail([early, epoch(1)])) == {"G01": [GOOD, GOOD]}


@pytest.mark.parametrize("second", [-600, 20_000])
def test_another_series_starts_afresh(second):
    assert marks(detail([epoch(0), epoch(1), epoch(second, ["E11"])])) == {"E11": [GOOD]}


def test_a_late_epoch_does_not_shift_the_time():
    assert marks(detail([epoch(0), epoch(1), epoch(0), epoch(2)])) == {"G01": [GOOD] * 3}


def test_the_satellite_unseen_for_longest_makes_room():
    names = SATELLITE_NAMES[: timeline.ROWS]
    found = marks(detail([epoch(0, names), epoch(1, names[:5] + names[6:]), epoch(2, ["C01"])]))
    assert set(found) == {*names, "C01"} - {names[5]}
    assert found["C01"] == [0, 0, GOOD]
    assert len(detail([epoch(0, SATELLITE_NAMES)])["satellites"]) == timeline.ROWS


def test_sky_positions_and_trails():
    rows = ["G01", "G01", "R02"]
    epochs = [
        epoch(s, rows, azimuth_deg=s / 30, elevation_deg=[45, 45, np.nan], cn0_dbhz=[40, 47.5, np.nan])
        for s in range(0, 1021, 30)
    ]
    placed, unplaced = detail(epochs)["satellites"]
    assert (placed["azimuth_deg"], placed["elevation_deg"]) == (34, 45)
    assert (placed["signals"], placed["cn0_dbhz"]) == (2, 47.5)
    assert placed["trail_deg"] == [[0, 45], [16, 45], [32, 45]]
    assert (unplaced["elevation_deg"], unplaced["cn0_dbhz"], unplaced["trail_deg"]) == (None, None, [])


def test_events_come_newest_first_and_outliers_cannot_push_out_slips():
    events = [slip(0), slip(1, cycles=(None, 0))]
    events += [CodeOutlier(START_NS, True, "E11", "5Q", -12.34)] * 100
    events += [ClockJump(START_NS, True, 1, 0), StationChange(START_NS, True, "station_id", "1 to 2")]
    found = detail([epoch(0, [], events)])
    lines = [(event["kind"], event["satellite"], event["text"]) for event in found["events"]]
    assert lines[:3] + lines[-2:] == [
        ("station_change", None, "station id: 1 to 2"),
        ("clock_jump", None, "code +1 ms, phase +0 ms"),
        ("code_outlier", "E11", "5Q -12.3 m"),
        ("flagged", "G01", "1C ?, 2W 0 (long gap)"),
        ("repaired", "G01", "1C +9, 2W -7"),
    ]
    assert (found["repaired"], found["flagged"]) == (1, 1)


@pytest.mark.parametrize(
    ("epochs", "connected", "age_s", "health"),
    [
        ([epoch(0)], False, 0.1, "down"),
        ([], True, None, "waiting"),
        ([epoch(0), epoch(1)], True, 9.0, "ok"),
        ([epoch(0), epoch(1)], True, 11.0, "stale"),
        ([epoch(0), epoch(30)], True, 80.0, "ok"),
        ([epoch(0), epoch(30)], True, 100.0, "stale"),
        ([epoch(0), epoch(1, [])], True, 0.1, "ok"),
        ([epoch(0, [])], True, 0.1, "unchecked"),
        ([epoch(0, outcome=UNCHECKED)], True, 0.1, "unchecked"),
    ],
)
def test_health(epochs, connected, age_s, health):
    row = history_of(epochs).summary("A", Link(connected=connected, age_s=age_s, problem="refused"))
    assert row["health"] == health
    assert row["problem"] == (None if health == "ok" else "refused")


def test_memory_is_bounded():
    warm_up()
    tracemalloc.start()
    try:
        history = history_of(
            epoch(s, SATELLITE_NAMES[s % 400 :][:40], [slip(s), ClockJump(START_NS, True, 1, 1)])
            for s in range(0, 9000, 7)
        )
        assert len(history.detail("A", UP)["events"]) > RECENT_SLIPS
        with_history, _ = tracemalloc.get_traced_memory()
        del history
        without, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 10_000 < with_history - without < 25_000


@asynccontextmanager
async def serve(stations, prefix=None):
    """Serves {name: (history, link)}, which a test may change meanwhile."""

    async def summaries():
        return [history.summary(name, link) for name, (history, link) in stations.items()]

    async def one(name):
        return stations[name][0].detail(name, stations[name][1]) if name in stations else None

    app = web.Application()
    add_routes(app, summaries, one)
    if prefix:
        inner, app = app, web.Application()
        app.add_subapp(prefix, inner)
    async with TestClient(TestServer(app)) as client:
        yield client


async def test_routes():
    async with serve({"A/../ü": (history_of([epoch(0)]), UP)}) as client:
        listed = await (await client.get("/api/v1/stations")).json()
        assert (listed["schema"], listed["stations"][0]["station"]) == (1, "A/../ü")
        found = await (await client.get("/api/v1/station", params={"name": "A/../ü"})).json()
        assert marks(found) == {"G01": [GOOD]}
        assert (await client.get("/api/v1/station?name=B")).status == 404
        assert (await client.get("/api/v1/station")).status == 400
        assert (await client.get("/assets/routes.py")).status == 404
        assert (await client.post("/api/v1/stations")).status == 405
        policy = (await client.get("/")).headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy


async def centre(locator):
    box = await locator.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


async def test_the_page_draws_a_station_and_follows_it():
    names = ["G01", "E11", "C20", "R07"]
    sky = {"azimuth_deg": [0, 90, 0, 0], "elevation_deg": [90, 45, 0, np.nan]}
    history = history_of(epoch(s, names[1:] if 10 <= s < 15 else names) for s in range(30))
    history.record(epoch(30, names, [slip(30, "E11")], outcome=[1, REPAIRED, 1, 1], **sky))
    stations = {"ONE": (history, UP)}
    async with serve(stations, "/proxy/") as client, open_page(str(client.make_url("/proxy/"))) as page:
        await expect(page.locator("#sky .dot")).to_have_count(3)
        zenith, east, north = [await centre(page.locator(f"#sky [data-satellite={n}]")) for n in names[:3]]
        radius = (zenith - north)[1]
        assert radius > 100
        assert east - zenith == pytest.approx([radius / 2, 0], abs=2)
        await expect(page.locator("#unplaced")).to_contain_text("R07")
        await expect(page.locator("#arcs [data-satellite=G01] .bar")).to_have_count(2)
        await expect(page.locator("#arcs .repaired")).to_have_text(["E11 10:00:30: repaired"])
        await expect(page.locator("#facts")).to_contain_text("2026-01-04 10:00:30")

        await page.locator("#stations a").focus()
        both = epoch(31, ["C20", "C20"], [slip(31, "C20", (None, 2))], outcome=[FLAGGED, REPAIRED])
        history.record(both)
        await expect(page.locator("#arcs .flagged")).to_have_text(["C20 10:00:31: flagged, repaired"])
        newest = page.locator("#events tbody tr").first.locator("td")
        await expect(newest).to_have_text(["10:00:31", "flagged", "C20", "1C ?, 2W +2 (long gap)"])
        await expect(page.locator("#stations a")).to_be_focused()

        stations.clear()
        await expect(page.locator("#notice")).to_have_text("No station to show.")
        await client.close()
        await expect(page.locator("#offline")).to_contain_text("not answering")


async def test_two_thousand_stations_can_be_searched_filtered_sorted_and_paged():
    quiet = history_of([epoch(0)])
    stations = {f"S{i}": (quiet, UP) for i in range(2000)}
    stations["S1500"] = (History(), Link(connected=False, problem="wrong password"))
    stations["S77"] = (history_of([epoch(0, events=[slip(0)] * 3)]), UP)
    async with serve(stations) as client, open_page(str(client.make_url("/"))) as page:
        names = page.locator("#stations tbody a")
        await expect(page.locator("#totals")).to_contain_text("1,999 of 2,000 stations ok")
        await expect(names).to_have_text(["S1500", *(f"S{i}" for i in range(99))])
        await expect(page.locator("#problem")).to_contain_text("wrong password")
        await page.click("#next")
        await expect(names.first).to_have_text("S99")
        await page.click("[data-sort=repaired]")
        await expect(names.first).to_have_text("S77")
        await page.click("#filters .down")
        await expect(names).to_have_text(["S1500"])
        await page.click("#filters .down")
        await page.fill("#search", " s1999")
        await page.click("#stations tbody td")
        await expect(page.locator("#name")).to_have_text("S1999")
        await page.reload()
        await expect(page.locator("#name")).to_have_text("S1999")


async def test_outside_text_stays_text_and_fits_a_phone():
    text = '<i id="made">a&amp;b</i> \'../#?%+ ü' + "W" * 100
    history = history_of([epoch(0, events=[StationChange(START_NS, True, "position", text)])])
    link = Link(connected=False, age_s=1, problem=text, source=text, receiver=text)
    phone = {"width": 390, "height": 800}
    async with (
        serve({"A": (History(), Link(connected=False)), f"B{text}": (history, link)}) as client,
        open_page(str(client.make_url("/")), viewport=phone) as page,
    ):
        await page.locator("#stations a").last.click()
        for place in ("#name", "#problem", "#facts", "#events", "#stations"):
            await expect(page.locator(place)).to_contain_text(text)
        await expect(page.locator("#made")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") <= phone["width"]
