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

from phasemend import Station
from phasemend.gnss.epoch import CONTINUOUS, FLAGGED, REPAIRED, STARTED, UNCHECKED
from phasemend.gnss.events import REASONS, ClockJump, CodeOutlier, StationChange
from phasemend.gnss.signals import SATELLITE_NAMES
from phasemend.gnss.time import NS, WEEK_NS
from phasemend.live.monitor.status_page import History, add_routes, satellite_marks, warm_up
from phasemend.live.monitor.status_page.history import RECENT_SLIPS
from tests.browser import open_page
from tests.live.harness import free_port, get, service, until
from tests.live.watched import START_NS, Clock, Watched, epoch, slip
from tests.shared import data

GOOD = satellite_marks.SEEN | satellite_marks.CHECKED
BROKER = {
    "url": "mqtt://b",
    "connected": True,
    "problem": None,
    "latency_s": 0.0012,
    "waiting": 0,
    "dropped": 0,
}
SERVICE = {"instance": "cors-1", "version": "0.3.0", "uptime_s": 7300}
PUSH = {"target": "ntrip://c:2101/A", "connected": True, "problem": None, "failures": 0, "dropped_epochs": 0}
ARCHIVE = {"problem": None, "files": 3, "lost_epochs": 0, "failures": 0}


def detail(epochs):
    found = Watched(epochs).watch.detail()
    assert orjson.loads(orjson.dumps(found)) == found  # plain types and no NaN
    return found


def flags(second, count):
    return epoch(second, events=[slip(second, cycles=(None, None), reason="misfit")] * count)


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
        names = rows[: random.integers(1, 7) if random.random() < 0.3 else 6]
        outcome = random.choice(list(bits), len(names), p=[0.9, 0.07, 0.01, 0.01, 0.01])
        outlier = random.random(len(names)) < 0.01
        events = [CodeOutlier(START_NS, True, name, "1C", 99.0) for name in names[outlier]]
        epochs.append(epoch(i * interval_s, names, events, outcome=outcome, code_outlier=outlier))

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
    names = SATELLITE_NAMES[: satellite_marks.ROWS]
    found = marks(detail([epoch(0, names), epoch(1, names[:5] + names[6:]), epoch(2, ["C01"])]))
    assert set(found) == {*names, "C01"} - {names[5]}
    assert found["C01"] == [0, 0, GOOD]
    assert len(detail([epoch(0, SATELLITE_NAMES)])["satellites"]) == satellite_marks.ROWS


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
        ("flagged", "G01", "1C ?, 2W 0 (gap)"),
        ("repaired", "G01", "1C +9, 2W -7"),
    ]
    assert (found["repaired"], found["flagged"]) == (1, 1)


@pytest.mark.parametrize(
    ("epochs", "silent_s", "given", "health"),
    [
        ([epoch(0)], 0, {"state": "disconnected"}, "down"),
        ([epoch(0)], 0, {"state": "finished"}, "finished"),
        ([], 0, {"state": "finished", "problem": "it is empty"}, "down"),
        ([], 500, {"state": "standby"}, "standby"),
        ([], 0, {}, "waiting"),
        ([epoch(0), epoch(1)], 9, {}, "ok"),
        ([epoch(0), epoch(1)], 11, {}, "stale"),
        ([epoch(0)], 29, {}, "ok"),  # the interval may yet be 30 s
        ([epoch(0), epoch(30)], 80, {}, "ok"),
        ([epoch(0), epoch(30)], 100, {}, "stale"),
        ([epoch(0), epoch(1, [])], 0, {}, "ok"),
        ([epoch(0, [])], 0, {}, "unchecked"),
        ([epoch(0, outcome=UNCHECKED)], 0, {}, "unchecked"),
        ([flags(s, 1) for s in range(0, 600, 30)], 0, {}, "ok"),
        ([flags(s, 1) for s in range(0, 420, 2)], 0, {}, "flagging"),
        ([flags(0, 700), *map(epoch, range(1, 301))], 0, {}, "ok"),
        ([epoch(0, events=[slip(0)] * 700)], 0, {}, "ok"),
        ([epoch(s) for s in range(100) if s % 5 < 4], 0, {}, "warning"),
        ([epoch(0)], 0, {"pushes": [PUSH], "archive": ARCHIVE}, "ok"),
        ([epoch(0)], 0, {"pushes": [PUSH | {"connected": False, "problem": "refused"}]}, "warning"),
        ([epoch(0)], 0, {"archive": ARCHIVE | {"problem": "the disk is full"}}, "warning"),
    ],
)
def test_health(monkeypatch, epochs, silent_s, given, health):
    clock = Clock(monkeypatch)
    clock.now = 1e6  # so that they are of a replay, with no latency
    station = Watched(epochs, **given)
    clock.now += silent_s
    station.pipeline.tend(clock.now)
    row = station.watch.summary()
    assert (row["health"], row["problem"]) == (health, given.get("problem"))


def test_a_late_stream_is_not_ok(monkeypatch):
    Clock(monkeypatch).now = 18
    found = detail([epoch(0)])
    assert (found["health"], found["latency_s"]) == ("warning", 18) and "18 s late" in found["warnings"][0]


def test_a_cold_start_with_odd_steps_and_many_flags():
    epochs = Station().feed(data("odd/moving-cold-start.rtcm3").read_bytes()[:400_000])
    found = detail(epochs)
    assert 0.22 in np.diff([one.time_ns for one in epochs]) / NS
    assert found["interval_s"] == 1 and found["completeness"] > 0.98


def test_memory_is_bounded():
    warm_up()
    tracemalloc.start()
    try:
        history = History()
        for s in range(0, 9000, 7):
            history.add(epoch(s, SATELLITE_NAMES[s % 400 :][:40]), 7 * NS)
            history.note(slip(s, cycles=(None, 1)))
            history.note(ClockJump(START_NS, True, 1, 1))
        assert len(history.to_dict()["events"]) > RECENT_SLIPS
        with_history, _ = tracemalloc.get_traced_memory()
        del history
        without, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 10_000 < with_history - without < 25_000


@asynccontextmanager
async def serve(stations, prefix=None, broker=BROKER):
    """Serves {name: Watched}, which a test may change meanwhile."""

    async def overview():
        rows = [station.watch.summary() | {"station": name} for name, station in stations.items()]
        return {"service": SERVICE, "broker": broker, "stations": rows}

    async def one(name):
        return stations[name].watch.detail() | {"station": name} if name in stations else None

    app = web.Application()
    add_routes(app, overview, one)
    if prefix:
        inner, app = app, web.Application()
        app.add_subapp(prefix, inner)
    async with TestClient(TestServer(app)) as client:
        yield client


async def test_routes():
    async with serve({"A/../ü": Watched([epoch(0)])}) as client:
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
    station = Watched(epoch(s, names[1:] if 10 <= s < 15 else names) for s in range(30))
    station.take(epoch(30, names, [slip(30, "E11")], outcome=[1, REPAIRED, 1, 1], **sky))
    stations = {"ONE": station}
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
        station.take(both)
        await expect(page.locator("#arcs .flagged")).to_have_text(["C20 10:00:31: flagged, repaired"])
        newest = page.locator("#events tbody tr").first.locator("td")
        await expect(newest).to_have_text(["10:00:31", "flagged", "C20", "1C ?, 2W +2 (gap)"])
        await expect(page.locator("#reasons")).to_contain_text("gap The signal was away for too long.")
        await expect(page.locator("#stations a")).to_be_focused()
        await expect(page.locator("#broker")).to_contain_text("answers in 1.2 ms")
        explained = await page.evaluate("import('./assets/words.js').then((words) => words.REASONS)")
        assert explained.keys() >= set(REASONS) - {"validated"}

        stations.clear()
        await expect(page.locator("#notice")).to_have_text("No station to show.")
        await client.close()
        await expect(page.locator("#offline")).to_contain_text("not answering")


async def test_two_thousand_stations_can_be_searched_filtered_sorted_and_paged():
    quiet = Watched([epoch(0)])
    stations = {f"S{i}": quiet for i in range(2000)}
    stations["S1500"] = Watched(state="refused", problem="wrong password")
    stations["S77"] = Watched([epoch(0, events=[slip(0)] * 3)])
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
    changed = epoch(0, events=[StationChange(START_NS, True, "position", text)])
    pushes = [PUSH | {"target": text, "connected": False, "problem": text}]
    station = Watched([changed], state="refused", problem=text, source=text, receiver=text, pushes=pushes)
    phone = {"width": 390, "height": 800}
    async with (
        serve({"A": Watched(state="refused"), f"B{text}": station}) as client,
        open_page(str(client.make_url("/")), viewport=phone) as page,
    ):
        await page.locator("#stations a").last.press("Enter")
        for place in ("#name", "#problem", "#facts", "#warnings", "#outputs", "#events", "#stations"):
            await expect(page.locator(place)).to_contain_text(text)
        await expect(page.locator("#made")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") <= phone["width"]


async def test_nothing_in_the_list_is_cut_off_at_any_width():
    busy = Watched([epoch(0), flags(1, 1)], slips={"GPS": {"repaired": 123_456, "flagged": 123_456}})
    stations = {f"no-ephemeris-msm5-at-a-long-named-site-{i}": busy for i in range(60)}
    stations["ZIM200CHE0"] = Watched([epoch(0, outcome=UNCHECKED)])
    cut_off = """[document.documentElement, ...document.querySelectorAll("nav :is(.scroll, a, th, td)")]
        .filter((e) => e.scrollWidth > e.clientWidth + 1).map((e) => e.tagName)"""
    async with serve(stations) as client, open_page(str(client.make_url("/"))) as page:
        await expect(page.locator("#stations tbody")).to_have_count(61)
        for width in (1920, 1440, 1280, 1160, 800, 690, 390):
            await page.set_viewport_size({"width": width, "height": 800})
            assert await page.evaluate(cut_off) == [], width


async def test_the_list_tells_the_state_of_the_broker(mosquitto):
    async def broker(running):
        return orjson.loads((await get(running.http, "/api/v1/stations"))[1])["broker"]

    caster = {"listen": f"127.0.0.1:{free_port()}"}
    async with service(mosquitto.url, [f"tcp://127.0.0.1:{free_port()}"], caster=caster) as running:
        overview = orjson.loads((await get(running.http, "/api/v1/stations"))[1])
        assert overview["caster"] == {"clients": 0, "dropped_clients": 0}
        assert overview["service"]["instance"] in running.runner.publisher._identifier
        await until(lambda: running.runner.publisher.connected)
        found = await broker(running)
        assert (found["connected"], found["problem"]) == (True, None) and 0 < found["latency_s"] < 90
        mosquitto.kill()
        await until(lambda: running.runner.publisher.failures)
        found = await broker(running)
        assert (found["connected"], found["latency_s"]) == (False, None) and found["problem"]
        mosquitto.start()


def test_a_notice_reaches_the_status_and_the_page(monkeypatch):
    monkeypatch.setattr(Station, "notices", ("Its lock times stand still.",))
    station = Watched([epoch(0)])
    found = station.watch.detail()
    assert found["health"] == "warning"
    assert found["warnings"] == station.watch.status()["notices"] == ["Its lock times stand still."]
