"""`phasemend run` as a process: bad input, signals, shards, workers and the embedded broker."""

import asyncio
import json
import resource
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil
import pytest

from phasemend.live import kernels
from phasemend.live.process import children
from phasemend.live.process.sharding import owner
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.caster.server import Access
from phasemend.live.workers import pool
from tests.live.harness import Subscriber, compile_kernels, free_port, get, scrape, service, until
from tests.live.streams import cleaned_rtcm, simulated

NAMES = [f"S{i}" for i in range(12)]


@pytest.fixture
async def caster():
    async with Caster() as caster:
        for name in NAMES:
            caster.add(name)
        yield caster


def trouble(process):
    return [line for line in process.log.splitlines() if " INFO " not in line]


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


async def test_a_wrong_password_an_unknown_mountpoint_and_no_broker_get_one_line_each(phasemend, caster):
    caster.admit(Access("me", "right"))
    sources = (f"ntrip://me:wr0ng@{caster.endpoint}/S0", f"ntrip://me:right@{caster.endpoint}/NONE")
    quick = {"PHASEMEND_RETRY_MIN_S": "0.01", "PHASEMEND_RETRY_MAX_S": "0.01"}
    process = phasemend(
        "run", *sources, "--mqtt", f"mqtt://127.0.0.1:{free_port()}", "--http", "0", env=quick
    )
    address = await process.http()
    while ((await scrape(address))("connection_failures_total", station="NONE") or 0) < 3:  # noqa: ASYNC110
        await asyncio.sleep(0.1)
    assert await get(address, "/readyz") == (503, "not connected to the broker\n")
    causes = ("wrong or missing user or password", "mountpoint is not available", "cannot reach the broker")
    assert [process.log.count(cause) for cause in causes] == [1, 1, 1] and len(trouble(process)) == 3
    assert "connection refused" in process.log and "wr0ng" not in process.log


@pytest.mark.parametrize(
    ("content", "words"), [(None, "no such file"), (b"", "is empty"), (b"RINEX\n" * 99, "is not RTCM 3")]
)
async def test_a_bad_file_gets_one_line(phasemend, mosquitto, tmp_path, content, words):
    if content is not None:
        (tmp_path / "in").write_bytes(content)
    process = phasemend("run", tmp_path / "in", "--mqtt", mosquitto.url, "--http", "0")
    assert await process.ended() == 1
    (line,) = trouble(process)
    assert words in line


async def test_a_port_in_use_gets_one_line(phasemend, caster):
    process = phasemend("run", caster.url("S0"), "--http", caster.endpoint)
    assert await process.ended() == 1
    assert process.log == f"phasemend: cannot listen on {caster.endpoint} for HTTP: address already in use\n"


async def test_the_embedded_broker_standard_input_and_json_logs(phasemend):
    env = {"PHASEMEND_MQTT_EMBEDDED_PORT": "0", "PHASEMEND_LOG_FORMAT": "json"}
    env["PHASEMEND_STATUS_PERIOD_S"] = "0.5"  # the test waits for a status from the restarted broker
    process = phasemend("run", "-", "--http", "0", env=env, stdin=subprocess.PIPE)
    port = int((await process.says(r"embedded broker at mqtt://127.0.0.1:(\d+)"))[1])
    (broker,) = psutil.Process(process.popen.pid).children()
    broker.kill()
    await process.says("embedded broker failed: it ended")
    with Subscriber(port) as subscriber:
        await until(lambda: subscriber["stdin/status"])
        (broker,) = psutil.Process(process.popen.pid).children()
        await asyncio.to_thread(process.popen.stdin.write, simulated().bytes())
        process.popen.stdin.close()
        assert await process.ended() == 0
        await until(lambda: b"".join(subscriber["stdin/rtcm"]) == cleaned_rtcm(simulated().bytes()))
        await until(lambda: subscriber["stdin/slips"])
    assert gone(broker)
    assert {json.loads(line)["level"] for line in process.log.splitlines()} >= {"info", "error"}


async def test_no_child_outlives_kill_9(phasemend, caster):
    process = phasemend(
        "run", caster.url("S0"), "--http", "0", "--workers", "2", env={"PHASEMEND_MQTT_EMBEDDED_PORT": "0"}
    )
    await until(lambda: caster.listeners("S0"))
    children = psutil.Process(process.popen.pid).children()
    process.kill()
    await until(lambda: len(children) == 3 and all(map(gone, children)))


async def test_sighup_adds_and_removes_stations_and_refuses_a_bad_file(
    phasemend, caster, mosquitto, subscriber, tmp_path
):
    def configure(*names, more=""):
        listed = "".join(f"[[stations]]\nsource = '{caster.url(name)}'\n" for name in names)
        (tmp_path / "c.toml").write_text(f"http = '0'\n[mqtt]\nurl = '{mosquitto.url}'\n{listed}{more}")

    configure("S0", "S1")
    process, stream = phasemend("run", "--config", tmp_path / "c.toml"), simulated()
    await until(lambda: caster.listeners("S0") and caster.listeners("S1") and subscriber["S1/status"])
    connection = set(caster.mounts["S0"].clients)
    caster.send("S0", stream.bytes(0, 50))

    configure("S2", more="profil = 'paper'")
    process.popen.send_signal(signal.SIGHUP)
    await process.says("refused.*did you mean 'profile'")
    assert (await scrape(await process.http()))("config_reload_success") == 0 and caster.listeners("S1")

    configure("S0", "S2")
    process.popen.send_signal(signal.SIGHUP)
    await until(
        lambda: caster.listeners("S2") and not caster.listeners("S1") and subscriber["S1/status"][-1] == b""
    )
    caster.send("S0", stream.bytes(50))
    await until(lambda: b"".join(subscriber["S0/rtcm"]) == cleaned_rtcm(stream.bytes()))
    total = await scrape(await process.http())
    assert caster.mounts["S0"].clients == connection
    assert total("config_reload_success") == 1 and total("station_up", station="S1") is None
    assert await process.stop(signal.SIGINT) == 0


async def test_three_shards_cover_each_station_exactly_once(
    phasemend, caster, mosquitto, subscriber, tmp_path
):
    (tmp_path / "c.toml").write_text(f"[[source_tables]]\nurl = '{caster.url()}'")
    arguments = ("run", "--config", tmp_path / "c.toml", "--mqtt", mosquitto.url, "--http", "0")
    shards = [phasemend(*arguments, "--shard", shard) for shard in ("0/3", "1/3")]
    shards.append(phasemend(*arguments, env={"PHASEMEND_SHARD": "phasemend-2/3"}))
    await until(lambda: all(map(caster.listeners, NAMES)))
    for name in NAMES:
        caster.send(name, simulated().bytes(0, 3))
    await until(lambda: all(len(subscriber[f"{name}/rtcm"]) >= 3 for name in NAMES))
    counts = [(await scrape(await shard.http()))("stations") for shard in shards]
    assert [await shard.stop() for shard in shards] == [0, 0, 0]
    assert sum(counts) == len(NAMES) and min(counts) > 0
    assert all(len(subscriber[f"{name}/rtcm"]) == 3 for name in NAMES)
    assert sum("_online" in topic for topic in subscriber.topics()) == 3


async def test_workers_share_one_set_of_ports_and_one_that_dies_is_restarted(
    phasemend, caster, mosquitto, subscriber, tmp_path
):
    options = (
        "--mqtt",
        mosquitto.url,
        "--http",
        "0",
        "--caster",
        "0",
        "--workers",
        "2",
        "--state-dir",
        tmp_path,
    )
    process, stream = phasemend("run", *map(caster.url, NAMES), *options), simulated()
    address, port = await process.http(), int((await process.says(r"caster at ntrip://127.0.0.1:(\d+)"))[1])
    await until(lambda: all(map(caster.listeners, NAMES)))
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET /S0 HTTP/1.0\r\n\r\n")
    await reader.readuntil(b"\r\n\r\n")
    for name in NAMES:
        caster.send(name, stream.bytes(0, 60))
    await until(lambda: all(len(subscriber[f"{name}/rtcm"]) == 60 for name in NAMES))
    assert await reader.readexactly(len(served := b"".join(subscriber["S0/rtcm"]))) == served
    writer.close()
    total = await scrape(address)
    assert total("epochs_total") == 60 * len(NAMES) and total("process_resident_memory_bytes", worker="1") > 0
    assert len(json.loads((await get(address, "/api/v1/stations"))[1])["stations"]) == len(NAMES)
    assert json.loads((await get(address, "/api/v1/station?name=S3"))[1])["satellites"]

    before = set(caster.connections)
    psutil.Process(process.popen.pid).children()[0].kill()
    number = int((await process.says(r"worker (\d) failed: it ended"))[1])
    await until(
        lambda: (
            all(map(caster.listeners, NAMES))
            and len(caster.connections & before) < len(NAMES) == len(caster.connections)
        )
    )
    for name in NAMES:
        caster.send(name, stream.bytes(60))
    await until(lambda: all(len(subscriber[f"{name}/rtcm"]) == 100 for name in NAMES))
    for name in NAMES[:6]:
        jumps, restarts = stream.read(b"".join(subscriber[f"{name}/rtcm"]))
        assert not jumps and (60 in restarts) == (owner(name, 2, b"worker") == number)
    assert (await scrape(address))("worker_restarts_total") == 1
    assert await process.stop() == 0 and len(list(tmp_path.glob("*.state"))) == 2


WORKER_WITH_A_BUG = """
import os
from phasemend.live import fleet
from phasemend.live.process import supervisor
from phasemend.live.workers.worker import main

async def fail():
    raise KeyError

async def assign(self, *stations, assign=fleet.Fleet.assign):
    if os.environ["BUG"] and self.worker.number == 0:
        supervisor.start("the job", fail())
    await assign(self, *stations)

fleet.Fleet.assign = assign
"""


async def test_a_workers_dead_task_fails_healthz_and_a_worker_that_hangs_is_replaced(
    caster, mosquitto, monkeypatch, tmp_path
):
    compile_kernels()
    (tmp_path / "buggy_worker.py").write_text(WORKER_WITH_A_BUG)
    spawn, started = children.spawn, []

    async def spawn_with_a_bug(_, *arguments):
        started.append(starting := asyncio.create_task(spawn("buggy_worker", *arguments)))
        return await starting

    monkeypatch.setattr(children, "spawn", spawn_with_a_bug)
    monkeypatch.setattr(pool, "ANSWER_S", 0.1)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("BUG", "1")
    async with service(mosquitto.url, list(map(caster.url, NAMES)), workers=2) as running:
        await until(lambda: all(map(caster.listeners, NAMES)) and running.not_healthy())
        assert await get(running.http, "/healthz") == (503, "failed and not started again: the job\n")
        monkeypatch.setenv("BUG", "")
        monkeypatch.setattr(pool, "HUNG_S", 1)
        worker = psutil.Process(started[0].result().pid)
        worker.suspend()
        await until(lambda: gone(worker) and running.runner.restarts)
        assert await get(running.http, "/healthz") == (200, "ok\n")


async def test_a_profile_that_a_reload_brings_is_compiled_while_the_others_run(caster, mosquitto, subscriber):
    async with service(mosquitto.url, [caster.url("S0")]) as running:
        await until(lambda: caster.listeners("S0"))
        listed = [caster.url("S0"), {"source": caster.url("S1"), "profile": "paper"}]
        caster.send("S0", simulated().epochs[0])
        reloading = asyncio.create_task(running.reload(service(mosquitto.url, listed).config))
        await until(lambda: running.runner.pipelines["S0"].state == "streaming")
        assert not reloading.done()
        await reloading
        await until(lambda: subscriber.last("S1/status").get("profile") == "paper")


async def test_the_open_file_limit_is_raised_or_explained(phasemend, mosquitto):
    process = phasemend(
        *("run", f"tcp://127.0.0.1:{free_port()}", "--mqtt", mosquitto.url, "--http", "0"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (50, 60)),
    )
    await process.says("need 65 open files, but the limit is 60; raise it")


async def test_the_probes_answer_while_the_kernels_compile(mosquitto, caster, monkeypatch):
    compiled, port = threading.Event(), free_port()
    monkeypatch.setattr(kernels, "warm_up", lambda profiles: compiled.wait())

    async def probe():
        try:
            replies = [await get(f"127.0.0.1:{port}", path) for path in ("/healthz", "/readyz")]
            return replies, caster.listeners("S0")
        finally:
            compiled.set()

    probing = asyncio.create_task(probe())
    async with service(mosquitto.url, [caster.url("S0")], http=port):
        assert await probing == ([(200, "ok\n"), (503, "starting\n")], 0)


def test_help_loads_nothing_heavy():
    code = "import sys; from phasemend.cli import _parsers; _parsers(None); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "phasemend.cli.run" in loaded and not {"numpy", "pydantic", "asyncio"} & set(loaded)
