"""What a station publishes, checked against the published schemas and the library."""

import asyncio
import json
import subprocess
import time
from contextlib import asynccontextmanager

import jsonschema
import numpy as np
import pytest

from phasemend import Station
from phasemend.gnss.time import NS, from_unix
from phasemend.lab.simulator import faults
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.caster.server import Access
from tests.live.harness import get, scrape, service, until
from tests.live.streams import cleaned, cleaned_rtcm, simulated
from tests.shared import ROOT, data, tool

EVERYTHING = (
    faults.SilentSlips(),
    faults.InjectedSlip(90, (0.5, 0, 0), ("G",)),
    faults.CodeSpikes(200),
    faults.ClockJumps(),
)


@asynccontextmanager
async def stations(mosquitto, names="M", **options):
    async with Caster() as caster:
        for name in names:
            caster.add(name)
        async with service(mosquitto.url, [caster.url(name) for name in names], **options) as running:
            await until(lambda: all(map(caster.listeners, names)) and running.runner.publisher.connected)
            yield caster, running


async def replayed(mosquitto, subscriber, path, **options):
    async with service(
        mosquitto.url, [{"source": str(path), "name": "M", "replay_speed": 0, **options}]
    ) as running:
        await running.finished()
    await until(lambda: any(not subscriber.last(t)["online"] for t in subscriber.topics() if "_online" in t))
    assert running.succeeded


async def test_every_payload_fits_its_schema(mosquitto, subscriber, tmp_path):
    (tmp_path / "in").write_bytes(simulated(400, EVERYTHING).bytes() + simulated().bytes(0, 40))
    await replayed(mosquitto, subscriber, tmp_path / "in", smoothing="divergence-free")
    names = {
        topic[1:].partition("/")[0] if topic[0] == "_" else topic.partition("/")[2]: topic
        for topic in subscriber.topics()
    }
    assert names.keys() - {"rtcm"} == {path.stem for path in (ROOT / "docs/schemas").glob("*.json")}
    for name in names.keys() - {"rtcm"}:
        schema = json.loads((ROOT / f"docs/schemas/{name}.json").read_text())
        jsonschema.Draft202012Validator.check_schema(schema)
        payloads = subscriber.json(names[name])
        for payload in payloads[:: 100 if name == "obs" else 1]:
            jsonschema.Draft202012Validator(schema).validate(payload)
            assert payload.keys() <= schema["properties"].keys(), "a key is not described"
    assert {event["type"] for event in subscriber.json("M/events")} == {
        "clock_jump",
        "code_outlier",
        "station_change",
    }
    assert {event["outcome"] for event in subscriber.json("M/slips")} == {"repaired", "flagged"}

    def roughness_m(code):
        steps = np.diff([np.subtract(obs[code], obs["phase_m"]) for obs in settled], axis=0)
        return np.median(np.abs(steps))

    settled = subscriber.json("M/obs")[380:400]  # smoothing has run on through a repair on every satellite
    assert roughness_m("smoothed_code_m") < roughness_m("code_m") / 20


async def test_obs_holds_the_cleaned_epoch(mosquitto, subscriber, tmp_path):
    recording = data("odd/draft-beidou-time-2012.rtcm3")  # with signals that have no name, and missing values
    await replayed(mosquitto, subscriber, recording)
    epochs = [epoch for epoch in cleaned(recording.read_bytes()) if len(epoch.observations)]
    assert b"".join(subscriber["M/rtcm"]) == cleaned_rtcm(recording.read_bytes())
    for obs, epoch in zip(subscriber.json("M/obs"), epochs, strict=True):
        assert (obs["satellite"], obs["signal"]) == (epoch.satellites, epoch.signals)
        assert "smoothed_code_m" not in obs
        for name in obs.keys() & set(epoch.observations.dtype.names) - {"satellite", "signal"}:
            tolerance = 0.0051 if name.endswith("_deg") else 6e-5
            np.testing.assert_allclose(
                np.array(obs[name], float), epoch.observations[name], rtol=0, atol=tolerance
            )


async def test_a_stream_that_cannot_be_checked_is_forwarded_and_says_so(mosquitto, subscriber):
    recording = data("odd/legacy-only.rtcm3")
    await replayed(mosquitto, subscriber, recording)
    assert b"".join(subscriber["M/rtcm"]) == cleaned_rtcm(recording.read_bytes()) and not subscriber["M/obs"]
    status = subscriber.last("M/status")
    assert status["counts"]["unchecked_signals"] == status["counts"]["signals"] > 0
    assert status["last_epoch_age_s"] is not None


async def test_a_recording_keeps_its_own_pace_and_only_chosen_topics_appear(mosquitto, subscriber, tmp_path):
    (tmp_path / "in").write_bytes(simulated().bytes(0, 21))
    began_at = time.monotonic()
    await replayed(mosquitto, subscriber, tmp_path / "in", replay_speed=20, topics=["rtcm"])
    assert time.monotonic() - began_at > 1
    assert {topic for topic in subscriber.topics() if topic.startswith("M/")} == {"M/rtcm"}


async def test_metrics_count_what_was_published_and_follow_the_conventions(
    mosquitto, subscriber, monkeypatch
):
    stream = simulated(400, EVERYTHING)
    async with stations(mosquitto, defaults={"quality_period_s": 0.1}) as (caster, running):
        for at in range(0, 400, 100):
            caster.send("M", stream.bytes(at, at + 100))
            await until(lambda at=at: len(subscriber["M/rtcm"]) == at + 100)
        await until(
            lambda: subscriber.last("M/quality").get("epochs") == 400 and running.runner.publisher.events.idle
        )
        monkeypatch.setattr(Station, "receiver", 'a"b\\c\nd')
        total = await scrape(running.http)
        assert await get(running.http, "/readyz") == (200, "ready\n")
        assert json.loads((await get(running.http, "/api/v1/station?name=M"))[1])["health"] == "ok"
    events = [event for epoch in cleaned(stream.bytes()) for event in epoch.events]
    slips = [event for event in events if event.type == "slip"]
    assert total("epochs_total", station="M") == total("processing_latency_seconds_count") == 400
    assert total("slips_total", system="GPS", outcome="flagged") == sum(
        slip.satellite[0] == "G" and slip.outcome == "flagged" for slip in slips
    )
    assert total("slips_total") == len(slips) and total("mqtt_published_total", queue="events") == len(events)
    assert total("detector_firings_total", detector="gf") == sum("gf" in slip.detectors for slip in slips) > 0
    assert total("clock_jumps_total") == 2 and total("code_outliers_total") > 10
    assert total("satellites") == len(set(cleaned(stream.bytes())[-1].satellites))
    assert 0.01 < total("multipath_rms_meters", system="GPS", signal="1C") < 2
    assert total("station_info", receiver='a"b\\c\nd') == 1 and total("stream_latency_seconds") is None
    assert not any("satellite" in sample.labels for sample in total.samples)
    lint = await asyncio.to_thread(
        subprocess.run,
        [tool("promtool"), "check", "metrics"],
        input=total.text,
        text=True,
        capture_output=True,
    )
    assert lint.returncode == 0, lint.stderr


async def test_a_live_stream_without_a_date_is_dated_by_the_clock(mosquitto, subscriber):
    start_ns = (from_unix(time.time()) // NS - 5) * NS
    stream = simulated(3, (faults.NoEphemerides(),), start_ns=start_ns)
    async with stations(mosquitto, "MN") as (caster, running):
        caster.send("M", stream.bytes())
        caster.send("N", simulated(3, (faults.NoEphemerides(),), start_ns=start_ns - 9000 * NS).bytes())
        await until(lambda: len(subscriber["M/obs"]) == len(subscriber["N/obs"]) == 3)
        assert 3 <= (await scrape(running.http))("stream_latency_seconds", station="M") < 120
    live = subscriber.json("M/obs")[0]
    assert (live["gps_week"] * 604_800 + live["gps_seconds"]) * NS == pytest.approx(start_ns, abs=1e6)
    assert subscriber.last("N/obs")["gps_week"] is None


@pytest.mark.parametrize("where", ["engine", "products"])
async def test_an_exception_restarts_that_station_alone_with_fresh_locks(mosquitto, subscriber, where):
    stream = simulated()
    async with stations(mosquitto, "MN") as (caster, running):
        for name in "MN":
            caster.send(name, stream.bytes(0, 70))
        await until(lambda: len(subscriber["M/rtcm"]) == 70)
        pipeline = running.runner.pipelines["M"]
        broken, method = (
            (pipeline.station, "feed") if where == "engine" else (pipeline.outlets[0]._products, "add")
        )
        setattr(broken, method, lambda *_: 1 / 0)
        caster.send("M", stream.bytes(70, 72))
        await until(lambda: pipeline.status()["restarts"])
        caster.send("M", stream.bytes(72))
        caster.send("N", stream.bytes(70))
        await until(lambda: len(subscriber["M/rtcm"]) == 98 and len(subscriber["N/rtcm"]) == 100)
        total = await scrape(running.http)
    assert b"".join(subscriber["N/rtcm"]) == cleaned_rtcm(stream.bytes())
    jumps, restarts = stream.read(b"".join(subscriber["M/rtcm"]))
    assert not jumps and restarts.count(70) == len(subscriber.json("M/obs")[70]["signal"])
    assert total("station_restarts_total") == 1 and total("epochs_total", station="M") >= 98


async def test_ephemerides_come_from_their_own_mountpoint_and_are_shared(mosquitto, subscriber):
    bare = simulated(100, (faults.NoEphemerides(),))
    async with Caster() as caster:
        for name in ("EPH", "M", "N"):
            caster.add(name)
        listed = [caster.url("M"), {"source": caster.url("N"), "share_ephemerides": False}]
        async with service(mosquitto.url, listed, ephemeris_sources=[caster.url("EPH")]) as running:
            await until(lambda: all(map(caster.listeners, caster.mounts)))
            first = simulated().epochs[0]
            caster.send("EPH", first[: len(first) - len(simulated().epochs[1])])  # all but its observations
            await until(lambda: running.runner.ephemeris_feeds["EPH"].state == "streaming")
            for name in "MN":
                caster.send(name, bare.bytes(0, 20))
            await until(lambda: len(subscriber["M/obs"]) == len(subscriber["N/obs"]) == 20)
            assert (await scrape(running.http))("ephemeris_source_up", source="EPH") == 1
    assert None not in subscriber.last("M/obs")["elevation_deg"]
    assert set(subscriber.last("N/obs")["elevation_deg"]) == {None}
    assert not any(topic.startswith("EPH/") for topic in subscriber.topics())


async def test_a_new_password_reconnects_without_breaking_an_arc(mosquitto, subscriber):
    stream = simulated()
    async with stations(mosquitto) as (caster, running):
        caster.send("M", stream.bytes(0, 60))
        await until(lambda: len(subscriber["M/rtcm"]) == 60)
        old = set(caster.connections)
        caster.admit(Access("me", "new"))
        await running.reload(
            service(mosquitto.url, [caster.url("M")], defaults={"user": "me", "password": "new"}).config
        )
        await until(lambda: caster.mounts["M"].clients - old)
        caster.send("M", stream.bytes(60))
        await until(lambda: b"".join(subscriber["M/rtcm"]) == cleaned_rtcm(stream.bytes()))


async def test_a_stream_without_epochs_or_pauses_is_still_forwarded(mosquitto, subscriber, monkeypatch):
    monkeypatch.setattr("phasemend.live.pipeline.NO_EPOCHS_S", 0)
    frame = b"\xd3\x00\x00\x47\xea\x4b"
    async with stations(mosquitto, defaults={"flush_after_s": 0.3}) as (caster, _):
        await until(lambda: caster.send("M", frame) or subscriber["M/rtcm"])
    assert subscriber["M/rtcm"][0].startswith(frame) and not subscriber["M/obs"]
