"""Real peers on loopback: Mosquitto, a subscriber, scripted casters and `phasemend` as a process."""

import asyncio
import getpass
import json
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from functools import cache

import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from phasemend.live import kernels
from phasemend.live.config.parser import parse_config
from phasemend.live.service import Service
from tests.shared import tool

PATIENCE_S = float(os.environ.get("TEST_PATIENCE_S", 90))


async def until(condition, timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        await asyncio.sleep(0.01)
    return result


def free_port():
    """Below those that the system hands out, or another test's socket could get it before it is used."""
    for _ in range(100):
        port = 10_000 + secrets.randbelow(22_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port on loopback is free")


def wait_for_port(port, process):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        assert process.poll() is None, f"{process.args[0]} ended"
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Mosquitto:
    def __init__(self, folder, options="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\nlog_dest none\nmax_queued_messages 0\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{options}\n"
        )

    def __enter__(self):
        self.process = subprocess.Popen([tool("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL)
        wait_for_port(self.port, self.process)
        return self

    start = __enter__

    def kill(self, *_):
        self.process.kill()
        self.process.wait()

    __exit__ = kill


class Subscriber:
    """Collects payloads by topic, with the prefix taken off. A `session` is persistent."""

    def __init__(self, port, topic="phasemend/#", session=""):
        self._payloads = defaultdict(list)
        self.retained = set()
        subscribed = threading.Event()
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, session, clean_session=not session
        )
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = self._receive
        client.reconnect_delay_set(0.05, 0.05)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(PATIENCE_S)
        self.subscribed = subscribed

    def _receive(self, client, userdata, message):
        topic = message.topic.partition("/")[2]
        if message.retain:
            self.retained.add(topic)
        self._payloads[topic].append(message.payload)

    def __getitem__(self, topic):
        return list(self._payloads.get(topic, ()))

    def topics(self):
        return set(self._payloads.copy())

    def json(self, topic):
        return [json.loads(payload) for payload in self[topic] if payload]

    def last(self, topic):
        return (self.json(topic) or [{}])[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


@asynccontextmanager
async def server(handle, ssl=None):
    """A TCP server that runs `handle(reader, writer)` for each client. Gives its port."""
    tasks = set()

    async def serve(reader, writer):
        tasks.add(asyncio.current_task())
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await handle(reader, writer)
        finally:
            writer.close()

    listener = await asyncio.start_server(serve, "127.0.0.1", 0, ssl=ssl)
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        listener.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Gate:
    """Stands before a broker, so that a test decides when the service can reach it."""

    def __init__(self, port):
        self.open, self.swallowing = True, False
        self._port, self._writers = port, []

    def close(self):
        self.open = False
        for writer in self._writers:
            writer.transport.abort()

    async def __call__(self, reader, writer):
        if not self.open:
            return
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [writer, far_writer]

        async def copy(source, target):
            with suppress(OSError, RuntimeError):
                while data := await source.read(1 << 16):
                    if not self.swallowing:
                        target.write(data)
            target.close()

        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


def service(broker_url, stations, *, mqtt=None, defaults=None, **more):
    """An in-process service that retries quickly."""
    document = {
        "http": "127.0.0.1:0",
        "mqtt": {"url": broker_url, **(mqtt or {})},
        "defaults": {"retry_min_s": 0.02, "retry_max_s": 0.1, **(defaults or {})},
        "stations": stations,
    }
    return Service(parse_config(document | more))


def _get(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{address}{path}", timeout=PATIENCE_S) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


async def get(address, path):
    return await asyncio.to_thread(_get, address, path)


async def scrape(address):
    """Gives `total(name, **labels)`: the sum of the matching samples, or None if there are none."""
    text = (await get(address, "/metrics"))[1]
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def total(name, **labels):
        names = (name, f"phasemend_{name}")
        values = [s.value for s in samples if s.name in names and labels.items() <= s.labels.items()]
        return sum(values) if values else None

    total.samples, total.text = samples, text
    return total


@cache
def compile_kernels():
    """Once, so that the processes of a test find them in the cache."""
    kernels.warm_up(["default"])


class Process:
    def __init__(self, log, *arguments, env=None, **options):
        compile_kernels()
        self._log = log
        with log.open("wb") as file:
            command = [sys.executable, "-m", "phasemend", *map(str, arguments)]
            self.popen = subprocess.Popen(command, stderr=file, env=os.environ | (env or {}), **options)

    @property
    def log(self):
        return self._log.read_text()

    async def says(self, pattern):
        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return await until(found)

    async def http(self):
        return (await self.says(r"http://([\d.:]+)/"))[1]

    async def ended(self):
        await until(lambda: self.popen.poll() is not None)
        assert "Traceback" not in self.log, self.log
        return self.popen.returncode

    async def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return await self.ended()

    def kill(self):
        self.popen.kill()
        self.popen.wait()
