"""What the engine says of a station's motion and of its own repairs reaches the status, metrics and page."""

import json
from types import SimpleNamespace

import jsonschema
import pytest
from playwright.async_api import expect

from phasemend import Station
from phasemend.gnss.events import Motion
from phasemend.live.monitor.station_lines import StationFigures, station_lines
from tests.browser import open_page
from tests.live.harness import service, until
from tests.live.test_status_page import serve
from tests.live.watched import START_NS, Clock, Watched, epoch
from tests.shared import ROOT, data

STARTED = Motion(START_NS, True, "started", 0.02, 0, 0)
STOPPED = Motion(START_NS, True, "stopped", 0.3, -0.4, 0)


def fits(payload, topic):
    schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
    jsonschema.validate(payload, schema)
    return payload.keys() <= schema["properties"].keys()


def metric(station, name):
    assert fits(station.pipeline.status(), "status")
    text = b"".join(station_lines([StationFigures(station.pipeline.status(), 0)]))
    samples = dict(line.rsplit(" ", 1) for line in text.decode().splitlines())
    return json.loads(samples.get(f'phasemend_{name}{{station="A"}}', "null"))


def check(monkeypatch, gap_s):
    found = SimpleNamespace(relocks=1200, failure_share=0.031, suspended_from_gap_s=gap_s)
    monkeypatch.setattr(Station, "self_check", found)


def test_a_motion_is_shown_while_it_lasts_and_for_ten_minutes_after(monkeypatch):
    def shown():
        moving, moved_m = metric(station, "station_moving"), metric(station, "displacement_meters")
        return station.watch.summary()["health"], moving, moved_m

    clock = Clock(monkeypatch)
    station = Watched([epoch(0)])
    assert shown() == ("ok", 0, None)
    monkeypatch.setattr(Station, "moving", True)
    station.take(epoch(1, events=[STARTED]))
    clock.now = 2
    assert shown() == ("moving", 1, 0.02)
    monkeypatch.setattr(Station, "moving", False)
    station.take(epoch(2, events=[STOPPED]))
    clock.now = 500
    assert shown() == ("warning", 0, 0.5)
    clock.now = 700
    assert shown() == ("ok", 0, None)
    assert fits(STARTED.to_dict("A"), "events") and fits(STOPPED.to_dict("A"), "events")


@pytest.mark.parametrize(("gap_s", "health"), [(None, "ok"), (0, "warning"), (30, "ok")])
def test_suspended_repairs_are_shown(monkeypatch, gap_s, health):
    check(monkeypatch, gap_s)
    station = Watched([epoch(0)])
    assert metric(station, "repairs_suspended_from_gap_seconds") == gap_s
    assert metric(station, "self_check_failure_ratio") == 0.031
    assert station.watch.summary()["health"] == health


async def test_the_page_puts_both_in_words(monkeypatch):
    check(monkeypatch, 30)
    station = Watched([epoch(0, events=[STOPPED])])
    async with serve({"A": station}) as client, open_page(str(client.make_url("/"))) as page:
        for place, text in (
            ("#warnings", "0.500 m from where it was"),
            ("#facts", "after gaps of 30 s or more"),
            ("#facts", "1,200 relocks, about 3.10 %"),
            ("#facts", "east 0.300, north -0.400, up 0.000 m"),
            ("#events", "stopped: east +0.300"),
        ):
            await expect(page.locator(place)).to_contain_text(text)


async def test_a_real_moving_antenna_is_published(mosquitto, subscriber):
    source = {"source": str(data("odd/moving-cold-start.rtcm3")), "name": "M", "replay_speed": 0}
    async with service(mosquitto.url, [source], defaults={"topics": ["events", "status"]}) as running:
        await running.finished()
    await until(lambda: subscriber.last("M/status").get("state") == "finished")
    motions = [event for event in subscriber.json("M/events") if event["type"] == "motion"]
    status = subscriber.last("M/status")
    assert motions[0]["state"] == "started" and fits(motions[0], "events") and fits(status, "status")
    assert status["last_motion"]["east_m"] == motions[-1]["east_m"]
    assert status["moving"] == (motions[-1]["state"] == "started")
