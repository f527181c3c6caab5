"""A network around one process under test: a caster that plays real recordings, Mosquitto and a subscriber.

The process under test gets one core. This process and Mosquitto share the others.
"""

import asyncio
import gc
import os
import re
import subprocess
import sys
import time
from collections import deque
from contextlib import asynccontextmanager, suppress
from functools import cache

import psutil

from phasemend import Station
from phasemend.live.process.open_files import make_room
from phasemend.live.sinks.caster import Caster
from tests.benchmarks.releases import PRESENT
from tests.live.harness import Mosquitto, until
from tests.shared import SCORED, SHARED

CORES = sorted(os.sched_getaffinity(0))
TICK_S = 0.001
STAGGER_EPOCHS = 60  # stations start at different epochs, so that their rare messages and relocks differ


@cache
def recordings():
    """The two five-system recordings, each as a list of its epochs' frames."""
    result = []
    for name in SCORED[:2]:
        path = SHARED / "data" / name
        if not path.exists():
            sys.exit(f"../shared/data/{name} is absent")
        result.append([epoch.rtcm for epoch in Station().feed(path.read_bytes())][1:])
    return result


class Network(asyncio.Protocol):
    """Sends each station an epoch a second, and, as an MQTT subscriber, times its return."""

    def __init__(self, caster, count):
        self.caster, self.names = caster, [f"S{i:04}" for i in range(count)]
        self.at_once = False
        self.subscribed = False
        self.latencies_s, self.heard_at = [], {}
        self.sent = 0
        self._waiting = {name: deque() for name in self.names}  # [bytes still to come, time sent]
        self._buffer = b""
        for name in self.names:
            caster.add(name)

    async def play(self):
        count, began_at, turn, streams = len(self.names), time.monotonic(), 0, recordings()
        while True:
            second, i = divmod(turn, count)
            early_s = began_at + second + (0 if self.at_once else i / count) - time.monotonic()
            if early_s > 0:
                await asyncio.sleep(max(early_s, TICK_S))
                continue
            name, stream = self.names[i], streams[i % 2]
            if self.caster.listeners(name):
                data = stream[(second + i // 2 % STAGGER_EPOCHS) % len(stream)]
                self._waiting[name].append([len(data), time.perf_counter()])
                self.caster.send(name, data)
                self.sent += 1
            turn += 1
            if turn % 50 == 0:
                await asyncio.sleep(0)  # to read what has come back

    def unanswered(self, older_than_s):
        limit = time.perf_counter() - older_than_s
        return sum(sent_at < limit for waiting in self._waiting.values() for _, sent_at in waiting)

    def forget(self):
        for waiting in self._waiting.values():
            waiting.clear()
        self.latencies_s.clear()

    def drop(self, names):
        for name in names:
            self.caster.remove(name)
            self.caster.add(name)

    async def subscribe(self, port):
        self._buffer, self.subscribed = b"", False
        await asyncio.get_running_loop().create_connection(lambda: self, "127.0.0.1", port)
        await until(lambda: self.subscribed)

    def connection_made(self, transport):
        """MQTT 3.1.1 by hand: a Python client library would be the slowest part of the rig."""
        self.transport = transport
        transport.write(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00" + b"\x82\x06\x00\x01\x00\x01#\x00")

    def data_received(self, data):
        now, data, at = time.perf_counter(), self._buffer + data, 0
        while len(data) - at >= 5:
            length, body = 0, at + 1
            for shift in range(0, 28, 7):
                length |= (data[body] & 127) << shift
                body += 1
                if data[body - 1] < 128:
                    break
            if body + length > len(data):
                break
            self.subscribed |= data[at] == 0x90
            if data[at] >> 4 == 3:
                size = int.from_bytes(data[body : body + 2])
                self._message(data[body + 2 : body + 2 + size].decode(), length - 2 - size, now)
            at = body + length
        self._buffer = data[at:]

    def _message(self, topic, size, now):
        _, name, kind = topic.split("/")
        if kind == "rtcm":
            self.heard_at[name], waiting = now, self._waiting[name]
            while waiting and size >= waiting[0][0]:
                remaining, sent_at = waiting.popleft()
                size -= remaining
                self.latencies_s.append(now - sent_at)
            if waiting:
                waiting[0][0] -= size


class Upload(asyncio.Protocol):
    """The far end of a push, which takes everything."""

    def connection_made(self, transport):
        self._transport, self._answer = transport, b"HTTP/1.1 200 OK\r\n\r\n"

    def data_received(self, data):
        self._transport.write(self._answer)
        self._answer = b""


class Subject:
    """The process under test."""

    def __init__(self, command, log, cores, release=PRESENT):
        self.log, self.began_at = log, time.perf_counter()
        with log.open("wb") as file:
            self.popen = subprocess.Popen(
                command,
                stderr=file,
                env=release.environment,
                preexec_fn=lambda: os.sched_setaffinity(0, cores),
            )

    def _family(self):
        process = psutil.Process(self.popen.pid)
        return [process, *process.children()]

    def cpu_s(self):
        return sum(sum(process.cpu_times()[:2]) for process in self._family())

    def rss_bytes(self):
        return sum(process.memory_info().rss for process in self._family())

    def kill(self):
        if self.popen.poll() is None:
            for process in self._family():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.popen.wait()

    async def scrape(self):
        """The text of /metrics. Read raw, so that the rig spends no time on it."""
        port = re.search(r"http://127.0.0.1:(\d+)", self.log.read_text())[1]
        reader, writer = await asyncio.open_connection("127.0.0.1", int(port))
        writer.write(b"GET /metrics HTTP/1.0\r\n\r\n")
        text = await reader.read()
        writer.close()
        return text


@asynccontextmanager
async def rig(folder, count, *, topics=None, workers=1, relay=False, flags=(), release=PRESENT):
    """Gives the network, the subject and the broker, once every station has been heard."""
    make_room(2 * count)
    recordings()
    gc.freeze()  # a collection in the rig would count as latency
    os.sched_setaffinity(0, CORES[:-1] or CORES)
    with Mosquitto(folder) as broker:
        async with Caster(max_clients=2 * count) as caster:
            network = Network(caster, count)
            await network.subscribe(broker.port)
            if relay:
                command = [
                    "-m",
                    "tests.benchmarks.live_relay",
                    caster.endpoint.port,
                    broker.port,
                    *network.names,
                ]
            else:
                config = folder / "config.toml"
                config.write_text(
                    "".join(f"[[stations]]\nsource = '{caster.url(n)}'\n" for n in network.names)
                )
                command = ["-m", "phasemend", "run", "--config", config, "--mqtt", broker.url, "--http", 0]
                command += ["--workers", workers, *(["--topics", topics] if topics else [])]
                command += flags
            subject = Subject([sys.executable, *map(str, command)], folder / "log", CORES[-workers:], release)
            playing = asyncio.create_task(network.play())
            try:
                await until(lambda: len(network.heard_at) == count or subject.popen.poll() is not None, 300)
                assert subject.popen.poll() is None, subject.log.read_text()
                yield network, subject, broker
            finally:
                playing.cancel()
                subject.kill()
                network.transport.abort()
