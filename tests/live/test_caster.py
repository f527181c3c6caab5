"""The caster port, with RTKLIB's client, an HTTP client and raw sockets."""

import asyncio
import socket
import subprocess

import aiohttp
import pytest

from phasemend.live.sinks import caster as module
from phasemend.live.sinks.caster import Caster
from phasemend.live.sources.source_table import parse_table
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
            await until(lambda: caster.mounts["M"].latitude_deg)
            (listed,) = parse_table(await ask(caster, b"GET / HTTP/1.0\r\n\r\n"))
            assert (listed.name, listed.latitude, listed.longitude) == ("M", "48.00", "11.00")


@pytest.mark.parametrize(
    ("request_", "start"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", b"SOURCETABLE 200 OK\r\n"),
        (b"GET /NONE HTTP/1.0\n\n", b"SOURCETABLE 200 OK\r\n"),
        (b"GET / HTTP/1.1\r\nNtrip-Version: Ntrip/2.0\r\n\r\n", b"HTTP/1.1 200 OK\r\n"),
        (b"GET /NONE HTTP/1.1\r\nntrip-version: Ntrip/2.0\r\n\r\n", b"HTTP/1.1 404 "),
        (b"GET /M HTTP/1.0\r\n\r\n", b"HTTP/1.0 401 "),
        (b"GET /M HTTP/1.0\r\nAuthorization: Basic \xff\xfe\r\n\r\n", b"HTTP/1.0 401 "),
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
