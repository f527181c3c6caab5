"""A scrape comes in small steps, yet in time, and says each thing once."""

import asyncio
import json
from collections import Counter
from types import SimpleNamespace

import jsonschema

from phasemend.live.fleet import Fleet
from phasemend.live.monitor import metrics
from phasemend.live.monitor.station_lines import HEADINGS, StationFigures, station_lines
from phasemend.live.pipeline import Pipeline
from tests.live.harness import free_port, scrape, server, service, until
from tests.live.streams import simulated
from tests.live.watched import Watched, epoch
from tests.shared import ROOT


async def test_the_loop_runs_between_every_few_stations(mosquitto, monkeypatch):
    monkeypatch.setattr(metrics, "_DEADLINE_S", 1e6)
    monkeypatch.setattr("phasemend.live.fleet.keep_connected", lambda *_: asyncio.Event().wait())
    stations = [{"name": f"S{i}", "source": "tcp://127.0.0.1:1"} for i in range(50)]
    async with service(mosquitto.url, stations, defaults={"topics": ["rtcm"]}) as running:
        loop, turn, described, status = asyncio.get_running_loop(), 0, Counter(), Pipeline.status

        def count_turns():
            nonlocal turn, next_turn
            turn, next_turn = turn + 1, loop.call_soon(count_turns)

        monkeypatch.setattr(Pipeline, "report", lambda _: None)
        monkeypatch.setattr(Pipeline, "status", lambda self: described.update([turn]) or status(self))
        next_turn = loop.call_soon(count_turns)
        total = await scrape(running.http)
        next_turn.cancel()
    assert described.total() == total("station_state") == total("stations") == 50
    assert max(described.values()) <= 4


async def steps_taken(answer):
    steps, pieces = [], [[bytearray()] for _ in HEADINGS]

    async def lines(worker, names):
        steps.append(len(names))
        return answer

    report = SimpleNamespace(worker=0, stations=list(range(2000)))
    await metrics._gather_lines(SimpleNamespace(station_lines=lines), report, pieces, due_at=0)
    return steps


async def test_a_scrape_that_is_overdue_hurries():
    steps = await steps_taken([b""] * len(HEADINGS))
    assert sum(steps) == 2000 and len(steps) < 10


async def test_a_worker_that_does_not_answer_is_not_asked_again():
    assert len(await steps_taken(None)) == 1


async def test_a_removed_station_has_no_lines():
    fleet = SimpleNamespace(pipelines={}, topics={})
    assert await Fleet.station_lines(fleet, None, ["GONE"]) == [b""] * len(HEADINGS)


def test_a_standby_has_only_its_state():
    push = {"target": 'ntrip://c:1/a"b', "connected": True, "problem": None}
    stations = (Watched([epoch(0)], "A", pushes=[push, push]), Watched(name="B", state="standby"))
    figures = [StationFigures(station.pipeline.status(), 0) for station in stations]
    lines = b"".join(station_lines(figures)).decode().splitlines()
    assert [line for line in lines if 'station="A"' not in line] == [
        'phasemend_station_state{station="B",state="standby"} 1'
    ]
    assert lines.count(r'phasemend_push_up{station="A",target="ntrip://c:1/a\"b"} 1') == 1


async def test_a_real_archive_that_fails_reaches_the_metrics_the_page_and_the_schema(mosquitto, tmp_path):
    async def send(reader, writer):
        for data in simulated().epochs:
            writer.write(data)
            await asyncio.sleep(0.2)

    async with server(send) as port:
        station = {"name": "M", "source": f"tcp://127.0.0.1:{port}"}
        push = {"url": f"ntrip://me:secret@127.0.0.1:{free_port()}"}
        running = service(mosquitto.url, [station], archive={"dir": str(tmp_path / "archive")}, push=[push])
        (tmp_path / "archive").touch()  # in the way of the folder
        async with running:
            pipeline = running.runner.pipelines["M"]
            await until(lambda: pipeline.outlets)
            await until(lambda: (s := pipeline.status())["archive"]["problem"] and s["pushes"][0]["problem"])
            total, status, found = await scrape(running.http), pipeline.status(), pipeline.watch.detail()
    assert total("archive_up") == total("push_up") == 0
    assert sum(status["archive"]["problem"] in text or "The push" in text for text in found["warnings"]) == 2
    assert "secret" not in f"{total.text}{found}"
    jsonschema.validate(
        json.loads(json.dumps(status)), json.loads((ROOT / "docs/schemas/status.json").read_text())
    )
