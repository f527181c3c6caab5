"""The ionosphere and the position check in the running service."""

import csv
import json
import math

import jsonschema
import pytest

from phasemend.cli import main
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from phasemend.products.ionosphere import Ionosphere
from phasemend.products.phase_steps import Sampler
from tests.live.harness import compile_kernels, scrape, service, until
from tests.shared import ROOT

SCENARIO = Scenario(duration_s=600, interval_s=5, systems="GE", faults=(faults.SilentSlips(),))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """It announces a position that is 20 m off."""
    x, y, z = SCENARIO.position_m
    encoder, path = Encoder((x + 20, y, z)), tmp_path_factory.mktemp("step_products") / "in"
    path.write_bytes(b"".join(map(encoder.encode, simulate(SCENARIO))))
    return path


async def replay(mosquitto, subscriber, recording, **options):
    """Each station by its name, with its options. Returns the metrics."""
    stations = [
        {"source": str(recording), "name": name, "replay_speed": 0} | own for name, own in options.items()
    ]
    async with service(mosquitto.url, stations) as running:
        await running.finished()
        metrics = await scrape(running.http)
    await until(lambda: any(not subscriber.last(t)["online"] for t in subscriber.topics() if "_online" in t))
    return metrics


async def test_each_product_is_published_can_be_switched_off_and_changes_no_byte(
    mosquitto, subscriber, recording, capsys
):
    metrics = await replay(
        mosquitto,
        subscriber,
        recording,
        ALL={},
        LISTED={"topics": ["rtcm", "status"], "position_limit_m": 30},
        CALM={"ionosphere": False},
        NONE={"ionosphere": False, "position_check": False},
    )
    status = {name: subscriber.last(f"{name}/status") for name in ("ALL", "LISTED", "CALM", "NONE")}
    jsonschema.validate(status["ALL"], json.loads((ROOT / "docs/schemas/status.json").read_text()))
    assert [topic for topic in subscriber.topics() if "ionosphere" in topic] == ["ALL/ionosphere"]
    assert [bool(one.get("ionosphere")) for one in status.values()] == [True, True, False, False]
    assert [one.get("position") and one["position"]["wrong"] for one in status.values()] == [
        True,
        False,
        True,
        None,
    ]
    assert math.dist(status["ALL"]["position"]["estimated_m"], SCENARIO.position_m) < 2
    assert "m from its announced position" in status["ALL"]["notices"][-1]
    assert metrics("position_wrong", station="ALL") == 1
    assert metrics("position_offset_meters", station="ALL") == pytest.approx(20, abs=2)
    assert 0 < metrics("roti_tecu_per_minute", station="ALL") < 0.3
    assert len({b"".join(subscriber[f"{name}/rtcm"]) for name in status}) == 1

    last = subscriber.last("ALL/ionosphere")
    assert main(["ionosphere", str(recording)]) == 0
    rows = [
        row for row in csv.DictReader(capsys.readouterr().out.splitlines()) if "T10:00" in row["gps_time"]
    ]
    assert last["gps_time"] == "2025-06-04T10:04:30.000"
    live = {row["satellite"]: row["roti_tecu_min"] for row in last["satellites"] if row["roti_tecu_min"]}
    assert live == {row["satellite"]: float(row["roti_tecu_min"]) for row in rows}


@pytest.mark.parametrize("part", [Sampler, Ionosphere])
async def test_a_fault_in_a_product_restarts_no_arc(
    mosquitto, subscriber, recording, monkeypatch, caplog, part
):
    def fail(*_):
        raise RuntimeError("a bug")

    compile_kernels()
    monkeypatch.setattr("phasemend.products.step_products.warm_up", lambda: None)
    monkeypatch.setattr(part, "add", fail)
    await replay(mosquitto, subscriber, recording, A={}, NONE={"ionosphere": False, "position_check": False})
    assert subscriber.last("A/status")["restarts"] == 0
    assert subscriber["A/rtcm"] == subscriber["NONE/rtcm"]
    assert 0 < caplog.text.count("start again after internal error") < 10
