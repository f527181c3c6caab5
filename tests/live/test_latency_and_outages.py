"""A station's latency, interval, completeness and outages: on a made-up clock, and over real sockets."""

import asyncio
import json
import time

import jsonschema
import numpy as np
import pytest

from phasemend.gnss.time import NS, WEEK_NS, from_unix
from phasemend.live.monitor import completeness, watch
from tests.live.harness import scrape, server, service, until
from tests.live.streams import simulated
from tests.live.watched import Clock, Watched, epoch
from tests.shared import ROOT, data


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def wait(clock, station, until_s):
    """Let time pass as the service does, and check on the way that no counter falls."""
    expected = station.watch.status()["expected_epochs"]
    for now in np.arange(clock.now, until_s, 1.0).tolist():
        clock.now = now
        station.pipeline.tend(now)
        assert expected <= (expected := station.watch.status()["expected_epochs"])
    clock.now = until_s


def play(clock, station, seconds, late_s=0.5):
    for second in seconds:
        wait(clock, station, max(second + late_s, clock.now))
        station.take(epoch(second))
    return station.watch.status()


def outages(station):
    return [
        (event["state"], event["gps_seconds"] - 36_000, event["duration_s"], event["missed_epochs"])
        for event in station.events
    ]


def test_the_quantiles_are_those_of_the_last_600_epochs(clock):
    station, late_s = Watched(), np.random.default_rng(1).lognormal(-1, 0.7, 900)
    late_s[:300] += 50
    for second, late in enumerate(late_s):
        clock.now = second + late
        station.take(epoch(second))
    expected = np.quantile(late_s[300:], (0, 0.5, 0.95, 0.99, 1), method="inverted_cdf")
    assert list(station.watch.status()["arrival_latency_s"].values()) == pytest.approx(expected, abs=1e-3)


def test_latency_ends_when_the_bytes_are_read_and_a_straggler_does_not_count(clock):
    station = Watched()
    clock.now = 3
    station.pipeline.deliver(epoch(0), 0.4)
    station.take(epoch(0))
    status = station.watch.status()
    assert (status["latency_s"], status["arrival_latency_s"]["max"], status["received_epochs"]) == (
        0.4,
        0.4,
        1,
    )


@pytest.mark.parametrize(
    ("seconds", "interval_s", "missed"),
    [
        ([0, 0.22, *range(1, 50)], 1, 0),
        ([*range(20), 19.22, *range(20, 50)], 1, 0),
        ([*range(20), *np.arange(20, 40) + 0.001], 1, 0),  # a clock jump
        ([0, 7, *range(8, 50)], 1, 0),
        ([s for s in range(100) if s % 10 != 5], 1, 10),
        ([s / 5 for s in range(100) if s != 50], 0.2, 1),
        ([s for s in range(0, 900, 30) if s != 300], 30, 1),
        ([*range(0, 300, 30), *range(300, 320)], 1, 0),
        ([*range(20), *range(20, 200, 5)], 5, 20),  # five steps are needed to believe the change
    ],
)
def test_the_interval_is_the_usual_step_and_short_holes_are_no_outages(clock, seconds, interval_s, missed):
    station = Watched()
    status = play(clock, station, seconds)
    assert status["interval_s"] == interval_s and not station.events
    assert (status["received_epochs"], status["expected_epochs"]) == (len(seconds), len(seconds) + missed)


def test_an_outage_is_announced_while_it_lasts_and_when_it_ends(clock):
    station = Watched()
    play(clock, station, range(100))
    station.pipeline.set_state("disconnected", "refused")
    wait(clock, station, 109)
    assert not station.events
    wait(clock, station, 199.9)
    during = station.watch.status()
    assert outages(station) == [("started", 99, None, None)] and station.events[0]["problem"] == "refused"
    assert during["in_outage"] and during["completeness"] == pytest.approx(0.5, abs=0.01)
    after = play(clock, station, range(200, 300))
    assert outages(station)[1:] == [("ended", 200, 101, 100)]
    assert (after["in_outage"], after["outages"], after["outage_s"]) == (False, 1, 101)
    assert (after["received_epochs"], after["expected_epochs"]) == (200, 300)
    assert station.watch.detail()["events"][0]["text"] == "ended after 101 s, 100 epochs missed"
    assert play(clock, station, range(300, 3500))["completeness"] < 0.98
    assert play(clock, station, range(3500, 4000))["completeness"] == 1


def test_epochs_that_were_only_held_up_are_not_missing(clock):
    station = Watched()
    play(clock, station, range(20))
    wait(clock, station, 59.5)
    status = play(clock, station, range(20, 70))
    assert outages(station) == [("started", 19, None, None), ("ended", 20, 40, 0)]
    assert (status["expected_epochs"], status["completeness"]) == (70, 1)


def test_one_epoch_between_two_outages_gives_distinct_ids(clock):
    station = Watched()
    play(clock, station, [*range(10), 40, 90])
    assert len({event["id"] for event in station.events}) == 4


@pytest.mark.parametrize("leap_s", [-100_000, 100_000, WEEK_NS // NS])
def test_a_leap_of_the_time_is_no_outage(clock, leap_s):
    station = Watched()
    for second in range(40):
        clock.now = second
        station.take(epoch(second + leap_s * (second >= 20)))
    assert not station.events and station.watch.status()["expected_epochs"] == 40


def test_a_station_that_is_down_from_the_start(clock):
    station = Watched(state="refused", problem="wrong password")
    play(clock, station, [300])
    assert outages(station) == [("started", 0, None, None), ("ended", 300, 300.5, None)]


@pytest.mark.parametrize("state", ["standby", "finished"])
def test_no_epoch_is_awaited(clock, state):
    station = Watched()
    play(clock, station, range(20))
    station.pipeline.set_state(state)
    wait(clock, station, 500)
    if state == "standby":
        station.pipeline.set_state("connecting")
        station.take(epoch(500))
    assert not station.events and station.watch.status()["completeness"] == 1


async def test_a_hole_in_a_recording_is_an_outage(mosquitto, subscriber):
    source = {"source": str(data("scored/no-ephemeris-msm5.rtcm3")), "name": "M", "replay_speed": 0}
    async with service(mosquitto.url, [source], defaults={"topics": ["events", "status"]}) as running:
        await running.finished()
    await until(lambda: subscriber.last("M/status").get("state") == "finished")
    started, ended = (event for event in subscriber.json("M/events") if event["type"] == "outage")
    assert (
        ended["gps_seconds"] - started["gps_seconds"]
        == ended["duration_s"]
        == ended["missed_epochs"] + 1
        == 22
    )
    status = subscriber.last("M/status")
    assert status["expected_epochs"] - status["received_epochs"] == 21 and status["arrival_latency_s"] is None


async def test_a_live_outage_reaches_the_broker_and_the_metrics(mosquitto, subscriber, monkeypatch):
    for module in (completeness, watch):
        monkeypatch.setattr(module, "OUTAGE_S", 1)
    stream, resume = simulated(20, (), start_ns=(from_unix(time.time()) // NS - 30) * NS), asyncio.Event()

    async def send(reader, writer):
        writer.write(stream.bytes(0, 10))
        await resume.wait()
        writer.write(stream.bytes(15))
        await reader.read()

    async with (
        server(send) as port,
        service(mosquitto.url, [{"name": "M", "source": f"tcp://127.0.0.1:{port}"}]) as running,
    ):
        await until(lambda: subscriber["M/events"] and subscriber.last("M/status").get("in_outage"))
        resume.set()
        await until(lambda: len(subscriber["M/rtcm"]) == 15 and not subscriber.last("M/status")["in_outage"])
        total = await scrape(running.http)
    started, ended = subscriber.json("M/events")[:2]
    assert (started["state"], ended["state"], ended["missed_epochs"]) == ("started", "ended", 5)
    assert (
        total("outages_total") >= 1 and total("epochs_total") == 15 and total("expected_epochs_total") >= 20
    )
    assert (
        20
        < total("arrival_latency_seconds", quantile="0.5")
        < total("arrival_latency_seconds", quantile="0.99")
    )
    for topic in ("events", "status"):
        schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
        for payload in subscriber.json(f"M/{topic}"):
            jsonschema.validate(payload, schema)
            assert payload.keys() <= schema["properties"].keys()
