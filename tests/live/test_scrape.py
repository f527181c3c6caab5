"""A scrape comes in small steps, yet in time, and says each thing once."""

import asyncio
from collections import Counter
from types import SimpleNamespace

from phasemend.live.monitor import metrics
from phasemend.live.monitor.station_lines import HEADINGS, station_lines
from phasemend.live.pipeline import Pipeline
from tests.live.harness import scrape, service
from tests.live.watched import Watched, epoch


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


def test_a_standby_has_only_its_state_and_a_removed_station_nothing():
    push = {"target": 'ntrip://c:1/a"b', "connected": True}
    stations = (Watched([epoch(0)], "A", pushes=[push, push]), Watched(name="B", state="standby"))
    fleet = SimpleNamespace(pipelines={s.pipeline.name: s.pipeline for s in stations}, topics={})
    lines = b"".join(station_lines(fleet, "ABC")).decode().splitlines()
    assert [line for line in lines if 'station="A"' not in line] == [
        'phasemend_station_state{station="B",state="standby"} 1'
    ]
    assert lines.count(r'phasemend_push_up{station="A",target="ntrip://c:1/a\"b"} 1') == 1
