"""The unit is valid, and its commands work with its variables. No systemd runs them here."""

import asyncio
import shlex
import subprocess
import sys

from tests.live.harness import Mosquitto, Process, Subscriber, server, until
from tests.live.streams import simulated
from tests.shared import ROOT, tool

UNIT = (ROOT / "deploy/systemd/phasemend.service").read_text()
PROGRAM = "/opt/phasemend/bin/phasemend"


def values(key):
    return [line.partition("=")[2] for line in UNIT.splitlines() if line.startswith(f"{key}=")]


def test_systemd_accepts_the_unit_and_notices_a_mistake(tmp_path):
    def complaints(text):
        path = tmp_path / "phasemend.service"
        path.write_text(text.replace(PROGRAM, sys.executable).replace("/bin/kill", sys.executable))
        result = subprocess.run([tool("systemd-analyze"), "verify", path], capture_output=True, text=True)
        return [line for line in result.stderr.splitlines() if path.name in line]

    assert complaints(UNIT) == []
    assert complaints(UNIT.replace("KillMode=mixed", "KillMode=mix"))


async def test_its_commands_start_check_and_stop_the_service(tmp_path):
    async def stream(reader, writer):
        writer.write(simulated().bytes(0, 20))
        await reader.read()

    variables = dict(value.split("=") for value in values("Environment"))
    assert variables.pop("NUMBA_CACHE_DIR") == f"/var/cache/{values('CacheDirectory')[0]}"
    variables = {name: f"{tmp_path}{path}" for name, path in variables.items()}
    etc, lib = tmp_path / "etc", tmp_path / "var/lib"
    etc, lib = etc / values("ConfigurationDirectory")[0], lib / values("StateDirectory")[0]
    etc.mkdir(parents=True)
    lib.mkdir(parents=True)
    (_, *start), (_, *check) = (shlex.split(values(key)[0]) for key in ("ExecStart", "ExecReload"))
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        async with server(stream) as port:
            (etc / "phasemend.toml").write_text(f"""
                http = "127.0.0.1:0"
                mqtt = {{url = "{broker.url}"}}
                stations = [{{name = "M", source = "tcp://127.0.0.1:{port}"}}]
            """)
            service = Process(tmp_path / "log", *start, env=variables)
            try:
                await until(lambda: len(subscriber["M/rtcm"]) == 20)
                assert await Process(tmp_path / "check", *check, env=variables).ended() == 0
                assert await service.stop() == 0
            finally:
                service.kill()
    assert await asyncio.to_thread(lambda: list(lib.rglob("*.state")))
