"""The caster port, with RTKLIB's client, an HTTP client and raw sockets."""

import asyncio
import logging
import socket
import ssl
import subprocess
from base64 import b64encode

import aiohttp
import pytest

from phasemend import PhasemendError
from phasemend.live.config.parser import parse_config
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.caster import server as module
from phasemend.live.sources.source_table import fetch_table
from phasemend.rtcm import Description
from tests.live.harness import scrape, service, until
from tests.live.streams import cleaned_rtcm, simulated
from tests.shared import tool


async def ask(caster, request):
    reader, writer = await asyncio.open_connection(*caster.endpoint)
    writer.write(request)
    try:
        return await reader.read()
    finally:
        writer.close()


async def test_str2str_and_an_http_client_get_the_cleaned_stream(mosquitto, tmp_path):
    data, output = simulated().bytes(), tmp_path / "out.rtcm3"
    options = {"listen": "0", "user": "rover", "password": "secret"}
    async with Caster() as source:
        source.add("M")
        async with service(mosquitto.url, [source.url("M")], caster=options) as running:
            caster = running.hubs["caster"].caster
            assert caster.endpoint.host == "127.0.0.1"
            command = [
                tool("str2str"),
                "-in",
                f"ntrip://rover:secret@{caster.endpoint}/M",
                "-out",
                f"file://{output}",
            ]
            client = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)  # noqa: ASYNC220
            headers = {"Ntrip-Version": "Ntrip/2.0", "Authorization": "Basic cm92ZXI6c2VjcmV0"}
            try:
                async with (
                    aiohttp.ClientSession() as http,
                    http.get(f"http://{caster.endpoint}/M", headers=headers) as v2,
                ):
                    await until(lambda: caster.listeners("M") == 2 and source.listeners("M"))
                    source.send("M", data)
                    assert await v2.content.readexactly(len(cleaned_rtcm(data))) == cleaned_rtcm(data)
                    assert (await scrape(running.http))("caster_clients") == 2
                    await until(lambda: output.read_bytes().lstrip(b"\r\n") == cleaned_rtcm(data))
            finally:
                client.kill()
                client.wait()
            await until(lambda: b"1077" in caster.source_table())
            (table,) = parse_config({"source_tables": [caster.url()]}).source_tables
            (listed,) = await fetch_table(table.table_url, table)
            assert (listed.name, listed.latitude, listed.longitude) == ("M", "48.00", "11.00")
            assert "1077(1)" in listed.messages.split(",") and listed.carrier == "2"
            assert {"GPS", "GAL"} <= set(listed.systems.split("+"))


@pytest.mark.parametrize(
    ("request_", "start"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", b"SOURCETABLE 200 OK\r\n"),
        (b"GET /NONE HTTP/1.0\n\n", b"SOURCETABLE 200 OK\r\n"),
        (b"GET / HTTP/1.1\r\nNtrip-Version: Ntrip/2.0\r\n\r\n", b"HTTP/1.1 200 OK\r\n"),
        (b"GET /NONE HTTP/1.1\r\nntrip-version: Ntrip/2.0\r\n\r\n", b"HTTP/1.1 404 "),
        (b"GET /M HTTP/1.0\r\n\r\n", b"HTTP/1.0 401 "),
        (b"GET /M HTTP/1.0\r\nAuthorization: Basic \xff\xfe\r\n\r\n", b"HTTP/1.0 401 "),
        (b"GET http://caster.example:2101/M HTTP/1.0\r\n\r\n", b"HTTP/1.0 401 "),
        (b"\x16\x03\x01", b"HTTP/1.0 400 "),
        (b"SOURCE secret /M\r\n\r\n", b"HTTP/1.0 405 "),
        (b"\r\n\r\n", b"HTTP/1.0 405 "),
        (b"GET /" + b"x" * module.MAX_REQUEST_BYTES, b"HTTP/1.0 431 "),
    ],
)
async def test_answers(request_, start):
    async with Caster(credentials=("rover", "secret")) as caster:
        caster.add("M")
        assert (await ask(caster, request_)).startswith(start)


async def test_a_slow_client_is_dropped_and_the_others_lose_nothing():
    async with Caster() as caster:
        caster.add("M")
        with socket.create_connection(caster.endpoint) as slow:
            slow.sendall(b"GET /M HTTP/1.0\r\n\r\n")
            reader, writer = await asyncio.open_connection(*caster.endpoint)
            writer.write(b"GET /M HTTP/1.0\r\n\r\n")
            await reader.readuntil(b"\r\n\r\n")
            await until(lambda: caster.listeners("M") == 2)
            for number in range(200):
                caster.send("M", piece := bytes([number]) * 50_000)
                assert await reader.readexactly(len(piece)) == piece
            assert caster.dropped_clients == 1 and caster.listeners("M") == 1
            writer.close()


async def test_idle_and_surplus_clients_are_turned_away(monkeypatch):
    async with Caster(max_clients=1) as caster:
        with socket.create_connection(caster.endpoint):
            await until(lambda: caster.connections)
            assert (await ask(caster, b"")).startswith(b"HTTP/1.0 503 ")
        await until(lambda: not caster.connections)
        monkeypatch.setattr(module, "REQUEST_TIMEOUT_S", 0.1)
        assert await ask(caster, b"") == b""


def get(name, login):
    return b"GET /%b HTTP/1.0\r\nAuthorization: Basic %b\r\n\r\n" % (name, b64encode(login))


async def test_logins_have_their_own_mountpoints_over_tls_and_all_is_logged(mosquitto, certificates, caplog):
    caplog.set_level(logging.INFO, "phasemend")
    options = {
        "listen": "0",
        "cert_file": certificates / "server.pem",
        "key_file": certificates / "server.key",
        "logins": [
            {"user": "ann", "password": "first-secret", "mountpoints": ["A*"]},
            {"user": "bob", "password": "second-secret"},
        ],
    }
    context = ssl.create_default_context(cafile=certificates / "ca.pem")
    async with (
        Caster() as source,
        service(mosquitto.url, [source.url("A1"), source.url("B1")], caster=options) as running,
    ):
        caster = running.hubs["caster"].caster

        async def first_line(request):
            reader, writer = await asyncio.open_connection(
                *caster.endpoint, ssl=context, server_hostname="localhost"
            )
            writer.write(request)
            try:
                return await reader.readline()
            finally:
                writer.close()

        for name, login, answer in (
            (b"A1", b"ann:first-secret", b"ICY 200"),
            (b"B1", b"bob:second-secret", b"ICY 200"),
            (b"B1", b"ann:first-secret", b" 403 "),
            (b"A1", b"ann:second-secret", b" 401 "),
            (b"C%0Aforged", b"ann:first-secret", b"SOURCETABLE"),
        ):
            assert answer in await first_line(get(name, login))
        assert b"ICY" not in await ask(caster, get(b"A1", b"ann:first-secret"))
        await until(lambda: "no TLS handshake" in caplog.text and caplog.text.count("left after") == 2)
        assert (await scrape(running.http))("caster_refusals_total") == 4
    for words in (
        "client ann at 127.0.0.1:",
        "on B1 connected",
        "ann may not read B1",
        "a wrong login for A1",
    ):
        assert words in caplog.text
    assert "-secret" not in caplog.text and "\nforged" not in caplog.text


async def test_no_chunk_is_too_long_for_ginan():
    async with Caster() as caster:
        caster.add("M")
        reader, writer = await asyncio.open_connection(*caster.endpoint)
        writer.write(b"GET /M HTTP/1.1\r\nNtrip-Version: Ntrip/2.0\r\nNtrip-GGA: $GPGGA,\r\n\r\n")
        await reader.readuntil(b"\r\n\r\n")
        caster.send("M", sent := bytes(range(250)) * 64)
        body = b""
        while len(body) < len(sent):
            size = int(await reader.readline(), 16)
            assert 0 < size <= 10_000
            body += (await reader.readexactly(size + 2))[:-2]
        assert body == sent
        writer.close()


def test_a_receivers_name_stays_one_field_of_the_table():
    caster = Caster()
    caster.add("ZIM200CHE0")
    caster.describe(
        "ZIM200CHE0", Description(receiver="a;b\r\nSTR;é", messages=((1075, 0.2), (1033, None))), 900
    )
    line, end = caster.source_table().decode("ascii").splitlines()
    fields = line.split(";")
    assert (len(fields), end) == (19, "ENDSOURCETABLE")
    assert [fields[i] for i in (4, 8, 13, 17)] == ["1075(0.2),1033", "CHE", "a_b__STR__", "900"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cert_file": __file__}, "not a usable"),
        ({"key_file": __file__}, "key_file needs cert_file"),
        ({"logins": [{"user": "ann"}]}, "needs a user and a password"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(PhasemendError, match=message):
        parse_config({"caster": {"listen": "0", **options}})
