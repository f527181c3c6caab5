"""Real recordings with injected slips: str2str as caster → `run` → Mosquitto → convbin, against `clean`."""

import asyncio
import json
import subprocess
from contextlib import ExitStack
from functools import cache

import pytest

from phasemend.cli import main
from tests.live.harness import Mosquitto, Process, Subscriber, free_port, scrape, server, until
from tests.shared import SCORED, tool
from tests.validation import real

PIECE_BYTES = 6_000  # str2str drops a client whose socket is full, so the test waits for each piece
TIMES = ("gps_time", "gps_week", "id", "station")  # `clean` may learn the date sooner than a live stream


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options).stdout


@cache
def with_slips(name):
    """A real recording, with the slips of the referee's scenario `paper`."""
    return real.disturb(real.stream(name), "paper", bands=2).stream


def repairs(events):
    return [{k: v for k, v in event.items() if k not in TIMES} for event in events if event["type"] == "slip"]


def read_by_convbin(path, date):
    """The lines of RINEX after the header."""
    output = path.with_suffix(".obs")
    run(tool("convbin"), "-r", "rtcm3", "-tr", *date.split(), "-v", "3.04", "-f", "5", "-o", output, path)
    return output.read_text().partition("END OF HEADER")[2].splitlines()[1:]


@pytest.mark.parametrize("name", SCORED)
async def test_run_makes_the_repairs_of_clean(name, tmp_path):
    source, by_clean, by_run = (tmp_path / f"{stem}.rtcm3" for stem in ("source", "clean", "run"))
    stream = with_slips(name)
    source.write_bytes(stream)
    options = ("--events", tmp_path / "events", "--state", tmp_path / "state")  # so that corrections run on
    assert main(list(map(str, ("clean", source, "-o", by_clean, *options)))) == 0
    expected = repairs(map(json.loads, (tmp_path / "events").read_text().splitlines()))
    assert sum(event["outcome"] == "repaired" and any(event["cycles"]) for event in expected) > 300

    receiver = asyncio.get_running_loop().create_future()

    async def receive(reader, writer):
        receiver.set_result(writer)
        await reader.read()

    async with server(receive) as receiver_port:
        with ExitStack() as stack:
            broker, port = stack.enter_context(Mosquitto(tmp_path)), free_port()
            subscriber = stack.enter_context(Subscriber(broker.port))
            streams = (
                "-in",
                f"tcpcli://127.0.0.1:{receiver_port}",
                "-out",
                f"ntripc://me:secret@:{port}/REAL",
            )
            caster = subprocess.Popen(  # noqa: ASYNC220
                [tool("str2str"), *streams, "-s", "0"], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(caster.wait)
            stack.callback(caster.kill)
            service = Process(
                tmp_path / "log",
                *("run", f"ntrip://me:secret@127.0.0.1:{port}/REAL", "--mqtt", broker.url, "--http", "0"),
                # The test's own pauses fall inside epochs, and on a loaded machine they can be long.
                env={"PHASEMEND_FLUSH_AFTER_S": "60"},
            )
            stack.callback(service.kill)
            await until(lambda: subscriber.last("REAL/status").get("state") == "waiting" and receiver.done())
            for at in range(0, len(stream), PIECE_BYTES):
                receiver.result().write(stream[at : at + PIECE_BYTES])
                await until(lambda at=at: sum(map(len, subscriber["REAL/rtcm"])) > at - 2 * PIECE_BYTES)
            address = await service.http()
            while (await scrape(address))("received_bytes_total") < len(stream):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            assert await service.stop() == 0
            await until(lambda: subscriber.last("REAL/status")["state"] == "stopped")
            await until(lambda: len(subscriber["REAL/slips"]) >= len(expected))
            await until(lambda: sum(map(len, subscriber["REAL/rtcm"])) >= by_clean.stat().st_size)

    assert repairs(subscriber.json("REAL/slips")) == expected
    by_run.write_bytes(b"".join(subscriber["REAL/rtcm"]))
    date = "2026/02/06 20:00:00" if "no-ephemeris" in name else "2018/07/14 23:50:00"
    live, cleaned, raw = (read_by_convbin(path, date) for path in (by_run, by_clean, source))
    assert sum(line.startswith(">") for line in live) > 1100 and values(cleaned) != values(raw)
    assert values(live)[: len(cleaned)] == values(cleaned)  # an unfinished last epoch stays in the state


def values(lines):
    """Without the loss-of-lock column: `run` counts lock times from its own start."""
    return [
        line if line[0] == ">" else [line[at : at + 14] for at in range(3, len(line), 16)] for line in lines
    ]
