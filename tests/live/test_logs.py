import asyncio
import json
import logging

from phasemend.live.monitor.logs import BURST, REPEAT_S, JsonFormatter, PlainFormatter, RepeatFilter
from tests.live.harness import get, server, until
from tests.live.streams import simulated


def record(text, at_s=1000.0, station="M"):
    return logging.makeLogRecord(
        {
            "msg": "%s",
            "args": (text,),
            "levelno": 30,
            "levelname": "WARNING",
            "created": at_s,
            "station": station,
        }
    )


def test_a_repeat_is_held_back_and_counted():
    limit = RepeatFilter()
    assert [limit.filter(record("down", 1000 + second)) for second in range(4)] == [True, False, False, False]
    later = record("down", 1000 + REPEAT_S)
    assert limit.filter(later) and PlainFormatter().format(later).endswith(
        "M: down (3 similar lines held back)"
    )
    assert limit.filter(record("another cause", 1000 + REPEAT_S))


def test_a_whole_network_failing_is_a_screenful():
    limit = RepeatFilter()
    assert sum(limit.filter(record("down", station=f"S{i}")) for i in range(2000)) == BURST


def test_outside_text_stays_one_line():
    forged = record('a\n2026 ERROR forged\x1b[2J"\udcff')
    assert PlainFormatter().format(forged).isprintable()
    line = JsonFormatter().format(forged)
    assert "\n" not in line and json.loads(line)["station"] == "M"


def test_each_recovery_and_each_new_outage_is_written_until_a_link_flaps():
    limit, written = RepeatFilter(), []
    for second in range(3 * BURST):
        up = record("up", 1000 + second)
        up.msg, up.args, up.levelno, up.recovered = "up", (), logging.INFO, True
        lines = [record("down", 1000 + second), record("down", 1000 + second), up]
        written += [line.getMessage() for line in lines if limit.filter(line)]
    assert written == ["down", "up"] * BURST


async def test_a_casters_outages_and_recoveries_are_logged_without_the_password_it_repeats(
    phasemend, mosquitto, subscriber
):
    password, replies = "xyz/zy", asyncio.Queue()

    async def caster(reader, writer):
        request = await reader.readuntil(b"\r\n\r\n")
        if await replies.get() == "data":
            writer.write(b"ICY 200 OK\r\n" + simulated().bytes(0, 3))
            await replies.get()
        else:
            token = request.partition(b"Basic ")[2].split()[0]
            writer.write(b"HTTP/1.1 503 No %b %b xyz%%2Fzy\r\n\r\n" % (password.encode(), token))

    async with server(caster) as port:
        source = f"ntrip://me:{password}@127.0.0.1:{port}/M"
        process = phasemend(
            "run", source, "--mqtt", mosquitto.url, "--http", 0, env={"PHASEMEND_RETRY_MIN_S": "0.01"}
        )
        replies.put_nowait("error")
        await until(lambda: "503" in (subscriber.last("M/status").get("problem") or ""))
        address = await process.http()
        shown = [(await get(address, path))[1] for path in ("/api/v1/stations", "/api/v1/station?name=M")]
        for reply in ("data", "close", "data", "close", "data"):
            replies.put_nowait(reply)
        await until(lambda: process.log.count("receiving from") == 3)
        assert process.log.count("the connection was closed; will retry") == 2
    for text in (*shown, process.log, b"".join(subscriber["M/status"]).decode()):
        assert "503 No *** *** ***" in text and "xyz" not in text
