import re
import signal
import subprocess
from itertools import islice

import pytest

from phasemend import Station
from phasemend.cli import _demo, main
from phasemend.lab.demo_network import BACKLOG_S, MISPLACED, SCINTILLATING, STATIONS, Scoreboard, streams
from phasemend.lab.simulator import Scenario, faults, simulate
from phasemend.products.ionosphere import station_roti
from phasemend.products.step_products import StepProducts
from tests.live.harness import Subscriber, compile_kernels, free_port, get, until

ANY_PORT = ("--http", "127.0.0.1:0")


@pytest.fixture
def demo(phasemend, tmp_path):
    """Starts the demo. Gives the process, and a function that reads its output so far."""

    def start(*arguments):
        path = tmp_path / "out"
        with path.open("wb") as out:
            return phasemend(
                "demo", *ANY_PORT, *arguments, stdout=out, stdin=subprocess.DEVNULL
            ), path.read_text

    return start


async def test_it_shows_repairs_with_no_set_up(demo):
    process, output = demo("--duration", 1)
    assert await process.ended() == 0
    repaired = int(re.search(r"\n(\d+) repaired exactly, \d+ flagged, 0 wrong\n$", output())[1])
    assert repaired == output().count(" right\n") > 0


async def test_it_waits_for_an_outside_broker_and_runs_until_it_is_stopped(demo, mosquitto):
    mosquitto.kill()
    process, output = demo("--mqtt", mosquitto.url)
    await process.says("cannot reach the broker")
    mosquitto.start()
    await until(lambda: all(name in output() for name in STATIONS))
    address = re.search(r"Status page at http://(.+)/", output())[1]
    assert (await get(address, "/"))[0] == 200
    assert await process.stop(signal.SIGTERM) == 0
    assert output().endswith(" 0 wrong\n")
    with Subscriber(mosquitto.port) as late:
        late._client.publish("phasemend/last", b"", qos=1)  # comes back behind all that is retained
        await until(lambda: late["last"])
    assert late.retained and not [topic for topic in late.retained if "DEMO" in topic]


async def test_a_repair_that_contradicts_the_truth_fails_it(monkeypatch, mosquitto, capsys):
    remember = Scoreboard.remember

    def misremember(self, station, sample):
        sample.slip_cycles[:] += 1
        remember(self, station, sample)

    compile_kernels()
    monkeypatch.setattr(Scoreboard, "remember", misremember)
    monkeypatch.setattr(_demo, "configure_logging", lambda _: None)
    assert await _demo.Demo(0, 1, mosquitto.url, "127.0.0.1:0").run() == 1
    assert " WRONG\n" in capsys.readouterr().out


async def test_an_unreachable_broker_is_named(demo):
    url = f"mqtt://127.0.0.1:{free_port()}"
    process, _ = demo("--mqtt", url, "--duration", 0.1)
    assert await process.ended() == 1
    assert process.log.endswith(f"phasemend: no slip event came back from the broker at {url}\n")


def test_from_the_start_one_station_scintillates_and_one_is_misplaced():
    backlog = list(islice(streams(0, Scenario().start_ns, Scoreboard()), BACKLOG_S))
    for name in STATIONS:
        station, products = Station(), StepProducts()
        for sample in products.sampler.samples(station.feed(b"".join(second[name] for second in backlog))):
            products.add(sample, station)
        assert (station_roti(products.ionosphere.rows()) >= 1) == (name == SCINTILLATING)
        assert products.position.report(station.position_m)["wrong"] == (name == MISPLACED)


@pytest.mark.parametrize(
    ("cycles", "outcome", "verdict"),
    [([9, 7], "repaired", "right"), ([9, None], "flagged", "flagged"), ([9, 8], "repaired", "wrong"),
     ([0, None], "flagged", "wrong")],
)  # fmt: skip
def test_verdicts(cycles, outcome, verdict):
    board, scenario = Scoreboard(), Scenario(duration_s=2, faults=(faults.InjectedSlip(1, (9, 7)),))
    *_, sample = simulate(scenario)
    board.remember("A", sample)
    event = {
        "station": "A",
        "satellite": sample.epoch.satellites[0],
        "signals": ["1C", "2W"],
        "reason": "misfit",
    }
    event |= {"gps_seconds": sample.epoch.time_ns / 1e9 % 604_800, "cycles": cycles, "outcome": outcome}
    assert board.judge(event | {"station": "another"}) is None
    assert board.judge(event)
    assert board.counts == {verdict: 1}


@pytest.mark.parametrize("arguments", [("--duration", "0"), ("--duration", "nan"), ("--seed", "-1")])
def test_bad_arguments_get_one_line(arguments, capsys):
    assert main(["demo", *arguments]) == 1
    assert re.fullmatch(f"phasemend: {arguments[0]} must .*\n", capsys.readouterr().err)
