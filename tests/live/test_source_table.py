import asyncio
import json

import pytest

from phasemend import PhasemendError
from phasemend.cli import main
from phasemend.live.config.parser import parse_config
from phasemend.live.sinks.caster import Caster
from phasemend.live.sources.source_table import fetch_table
from tests.live.harness import server, service, until

TABLE = (
    b"CAS;host;2101;\r\n"
    b"STR;WTZR00DEU0;K\xf6tzting\x1b[2J;RTCM 3.3;1077(1);2;GPS+GLO;IGS;DEU;49.14;12.88;0\r\n"
    b"STR;OLD00DEU0;;RTCM 2.3\r\nSTR;A/B #DEU0;;RTCM3\r\nSTR;SKIP00DEU0\r\nSTR;ZIM200CHE0;;RTCM 3\r\nSTR;\r\n"
    b"ENDSOURCETABLE\r\n"
)
ENDLESS = TABLE.removesuffix(b"ENDSOURCETABLE\r\n")


def serving(reply, endless=b""):
    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply)
        while endless and not writer.is_closing():
            writer.write(endless)
            await writer.drain()
            await asyncio.sleep(0.001)

    return server(handle)


async def fetch(port, **options):
    table = parse_config({"source_tables": [{"url": f"ntrip://127.0.0.1:{port}", **options}]}).source_tables[
        0
    ]
    return await fetch_table(table.table_url, table)


@pytest.mark.parametrize(
    "reply",
    [
        b"SOURCETABLE 200 OK\r\nServer: x\r\n\r\n" + TABLE,
        b"SOURCETABLE 200 OK\r\n" + TABLE,
        b"HTTP/1.1 200 OK\r\nServer: x\r\n" + TABLE,
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(TABLE), TABLE),
        b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(ENDLESS), ENDLESS),
        b"SOURCETABLE 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(ENDLESS), ENDLESS),
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n"
        % (len(ENDLESS), ENDLESS),
        b"HTTP/1.1 200 OK\r\nContent-Length: 20\r\n\r\n" + TABLE,
    ],
    ids=[
        "v1",
        "v1 without an empty line",
        "v2 without an empty line",
        "v2 chunked",
        "v2 ended by its length",
        "v1 ended by its length",
        "ended by its last chunk",
        "a wrong length",
    ],
)
async def test_every_shape_of_table(reply):
    async with serving(reply) as port:
        table = await fetch(port)
    assert len(table) == 5 and (table[0].name, table[0].systems) == ("WTZR00DEU0", "GPS+GLO")


@pytest.mark.parametrize(
    ("endless", "options", "words"),
    [
        (b"STR;AGAIN;\r\n" * 20_000, {}, "exceeds 8 MiB"),
        (b"S", {"reply_timeout_s": 0.1}, "timed out"),
        (b"", {}, "without ENDSOURCETABLE"),
    ],
    ids=["endless", "dripping", "cut short"],
)
async def test_a_table_without_an_end_is_refused(endless, options, words):
    async with serving(b"SOURCETABLE 200 OK\r\nSTR;A;\r\n", endless) as port:
        with pytest.raises(PhasemendError, match=words):
            await fetch(port, **options)


@pytest.mark.parametrize(
    ("body", "words"),
    [(b"STR;A;\r\n", "without ENDSOURCETABLE"), (b"<html>Access denied</html>", "not a source table")],
)
async def test_a_length_makes_no_table_of_half_of_one_or_of_a_web_page(body, words):
    async with serving(b"HTTP/1.1 200 OK\r\nContent-Length: 26\r\n\r\n" + body) as port:
        with pytest.raises(PhasemendError, match=words):
            await fetch(port)


async def test_the_sources_command(capsys):
    async with serving(b"SOURCETABLE 200 OK\r\n" + TABLE) as port:
        assert await asyncio.to_thread(main, ["sources", f"127.0.0.1:{port}"]) == 0
        out = capsys.readouterr().out
        assert len(out.splitlines()) == 6 and "GPS+GLO" in out and "\x1b" not in out
        await asyncio.to_thread(main, ["sources", f"ntrip://127.0.0.1:{port}/", "--match", "Z*", "--json"])
        assert [row["name"] for row in json.loads(capsys.readouterr().out)] == ["ZIM200CHE0"]
    assert await asyncio.to_thread(main, ["sources", f"ntrip://me:secret@127.0.0.1:{port}"]) == 1
    assert capsys.readouterr().err.endswith(f"ntrip://127.0.0.1:{port}: cannot connect: connection refused\n")


async def test_stations_are_chosen_by_pattern_and_a_listed_one_takes_precedence(mosquitto):
    async with serving(b"SOURCETABLE 200 OK\r\n" + TABLE) as port:
        url = f"ntrip://127.0.0.1:{port}"
        tables = [{"url": url, "match": ["*DEU0"], "exclude": ["SKIP*"], "mask_deg": 15}]
        listed = [{"source": f"{url}/WTZR00DEU0", "name": "WTZR"}]
        async with service(mosquitto.url, listed, source_tables=tables) as running:
            await until(lambda: len(running.runner.pipelines) > 1)
            masks = {name: p.config.settings.mask_deg for name, p in running.runner.pipelines.items()}
    assert masks == {"WTZR": None, "A_B__DEU0": 15}


async def test_a_table_is_followed_and_a_station_that_goes_offline_is_kept(mosquitto):
    async with Caster(credentials=("me", "secret")) as caster:
        caster.add("FIRST")
        tables = [{"url": caster.url().replace("//", "//me:secret@"), "refresh_s": 0.05}]
        async with service(mosquitto.url, [], source_tables=tables) as running:
            await until(lambda: caster.listeners("FIRST"))
            caster.remove("FIRST")
            caster.add("SECOND")
            await until(lambda: caster.listeners("SECOND"))
            assert set(running.runner.pipelines) == {"FIRST", "SECOND"}
