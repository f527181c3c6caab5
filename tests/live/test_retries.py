"""Deadlines, retries and the pace at one caster, on a virtual clock."""

import asyncio
import math
import random
from collections import defaultdict
from itertools import pairwise

import pytest

from phasemend.live.config.keys import StationConfig
from phasemend.live.process import supervisor
from phasemend.live.process.backoff import SUSTAINED_S, Backoff
from phasemend.live.process.turns import cancel
from phasemend.live.sources.connection import keep_connected
from phasemend.live.sources.feed import Feed
from phasemend.live.sources.pacer import FAILING_CONNECTS_PER_S, Pacer
from phasemend.live.sources.scheduler import ReadScheduler
from tests.simulation.clock import Process, virtual_time
from tests.simulation.ntrip import Wire

OK, FRAME = b"ICY 200 OK\r\n", b"\xd3\x00\x00\x47\xea\x4b"
REFUSALS = {
    "404": b"HTTP/1.1 404 Not Found\r\n\r\n",
    "source table": b"SOURCETABLE 200 OK\r\n\r\nENDSOURCETABLE\r\n",
    "503": b"HTTP/1.1 503 Service Unavailable\r\n\r\n",
    "noise": OK + b"noise" * 100,
    "accepts and hangs up": OK,
    "401": b"HTTP/1.1 401 Unauthorized\r\n\r\n",
}
# "silent" accepts a client and never serves it; "patient" serves it once the station is back.
OUTAGES = ["404", "source table", "503", "silent", "patient", "no reply", "hangs up", "down", "unreachable"]


class Station(Feed):
    """Notes when its epochs came."""

    def __init__(self, config, interval_s):
        super().__init__(config)
        self.times, self._interval_s = [], interval_s

    @property
    def interval_s(self):
        return self._interval_s if len(self.times) > 1 else None

    def decode(self, data, now):
        if FRAME in data:
            self.frame_at = now
            self.times.append(now - Network.START)
        return []

    def finish(self):
        return []

    def deliver(self, epoch, arrived_at):
        raise AssertionError


class Network:
    """A caster that behaves as `outage` says while `away(mountpoint, time)`, and its clients."""

    START = 1000.0

    def __init__(self, outage, away, *, stations=1, interval_s=1, start_s=lambda at: 0, **options):
        self.attempts, self.process = defaultdict(list), Process()
        self._outage, self._away, self._interval_s, self._start_s = outage, away, interval_s, start_s
        self._served = {}
        configs = [
            StationConfig(source=f"ntrip://127.0.0.1/{i}", name=str(i), **options) for i in range(stations)
        ]
        self.stations = [Station(config, interval_s) for config in configs]

    @property
    def now(self):
        return self._loop.now - self.START

    def run(self, seconds, *also):
        random.seed(1)
        with virtual_time(1.8e9) as self._loop:
            self._loop.connect = self._connect
            self._loop.run_until_complete(self._run(seconds, also))
        return self

    async def _run(self, seconds, also):
        pacer, scheduler = Pacer(), ReadScheduler()
        tasks = [self.process.start(keep_connected(station, pacer, scheduler)) for station in self.stations]
        tasks += [asyncio.create_task(job(self)) for job in also]
        for second in range(1, seconds):
            await asyncio.sleep(second - self.now)
            for wire, (name, from_s) in list(self._served.items()):
                if not self._away(name, second):
                    if second % self._interval_s == 0 and second >= from_s:
                        wire.send(FRAME)
                elif self._outage in ("silent", "no reply", "unreachable"):
                    del self._served[wire]
                elif self._outage != "patient":
                    wire.hang_up()
        assert (
            not any(task.done() for task in tasks[: len(self.stations)]) and not supervisor.failures().count
        )
        await cancel(tasks)

    async def _connect(self, protocol, *_):
        if self._outage in ("down", "unreachable") and self._away("0", self.now):
            self.attempts["0"].append(self.now)
            await asyncio.sleep(0.01 if self._outage == "down" else 1000)
            raise ConnectionRefusedError
        self.wire = Wire(self.process, protocol, self)
        protocol.connection_made(self.wire)
        return self.wire, protocol

    def received(self, wire, data):
        name = data.split()[1][1:].decode()
        self.attempts[name].append(self.now)
        if not self._away(name, self.now) or self._outage == "patient":
            wire.send(OK)
            self._served[wire] = name, self.now + self._start_s(self.now)
        elif self._outage == "hangs up":
            wire.hang_up()
        elif self._outage != "no reply":
            wire.send(REFUSALS.get(self._outage, OK))
            if self._outage == "accepts and hangs up":
                wire.hang_up()

    def ended(self, wire):
        self._served.pop(wire, None)

    def late_s(self, returned_at, station=0):
        return next((at for at in self.stations[station].times if at >= returned_at), math.inf) - returned_at

    def rate(self, start, end):
        return sum(start <= at < end for times in self.attempts.values() for at in times) / (end - start)


def between(start, end):
    return lambda name, at: start <= at < end


@pytest.mark.parametrize("outage", OUTAGES)
def test_a_station_is_back_within_15_s_of_its_return(outage):
    for away_s in (2, 5, 11, 17, 33, 100, 104, 108, 230, 235, 500):
        network = Network(outage, between(60, 60 + away_s)).run(80 + away_s)
        assert network.late_s(60 + away_s) <= 15
        assert away_s < 100 or network.rate(90, 60 + away_s) < 1 / 8


@pytest.mark.parametrize("outage", ["404", "silent"])
@pytest.mark.parametrize(("interval_s", "late_s"), [(5, 15), (30, 30)])
def test_a_slow_stream_keeps_its_connection_and_comes_back_too(outage, interval_s, late_s):
    network = Network(outage, between(600, 780), interval_s=interval_s).run(900)
    assert network.rate(1, 600) == 0 and network.late_s(780) <= late_s + 0.1


def test_a_stream_that_is_slow_to_start_is_waited_for():
    network = Network("404", between(100, 110), start_s=lambda at: 25).run(200)
    assert network.late_s(110) < 15 + 25


def test_a_stream_that_has_become_slow_to_start_is_not_dropped_for_ever():
    network = Network("404", between(100, 110), start_s=lambda at: 40 * (at > 100)).run(900)
    assert network.late_s(110) < 700 and network.stations[0].state == "streaming"


def test_a_process_that_was_paused_reads_what_waits_before_it_hangs_up():
    async def pause(network):
        await asyncio.sleep(50.5)
        network.process.paused = True
        await asyncio.sleep(30)
        network.process.resume()

    assert Network("404", between(0, 0)).run(100, pause).rate(1, 100) == 0


@pytest.mark.parametrize(
    ("outage", "seconds", "words"),
    [
        ("no reply", 10, "no reply within 10 s"),
        ("unreachable", 10, "no answer within 10 s"),
        ("silent", 65, "gga"),
        ("noise", 65, "not RTCM 3"),
    ],
)
def test_each_deadline_is_kept_and_named(outage, seconds, words):
    def problem(after_s):
        return Network(outage, between(0, 100)).run(after_s + 1).stations[0].problem

    assert problem(seconds - 1) is None and words in problem(seconds + 1)


def test_the_data_deadline_starts_when_the_caster_accepts():
    async def reply_late(network):
        await asyncio.sleep(8)
        network.wire.send(OK)
        await asyncio.sleep(4)
        network.wire.send(FRAME)

    station = Network("no reply", between(0, 100), data_timeout_s=5).run(15, reply_late).stations[0]
    assert station.times and not station.failures


def test_a_back_off_is_jittered_and_reset_only_by_sustained_work():
    delays = Backoff(1, 8)
    for least in (1, 2, 4, 8, 8):
        assert least <= delays.delay_s(worked_s=SUSTAINED_S - 1) <= 1.5 * least
    assert delays.delay_s(worked_s=SUSTAINED_S) <= 1.5
    assert len({Backoff(1, 8).delay_s() for _ in range(10)}) == 10


def test_limits_that_are_set_hold():
    assert Network("patient", between(60, 150), data_timeout_s=100).run(200).rate(1, 200) == 0
    times = Network("404", between(60, 2000), retry_max_s=120).run(2000).attempts["0"]
    assert 120 <= times[-1] - times[-2] <= 181
    times = Network("silent", between(60, 300), retry_min_s=30).run(300).attempts["0"]
    assert len(times) > 3 and min(b - a for a, b in pairwise(times)) >= 30


@pytest.mark.parametrize("from_s", [0, 60], ids=["from the start", "after it worked"])
def test_a_wrong_password_keeps_the_long_back_off(from_s):
    times = [at for at in Network("401", between(from_s, 5000)).run(5000).attempts["0"] if at >= from_s]
    assert len(times) > 8
    assert all(b - a >= min(10 * 2**i, 600) for i, (a, b) in enumerate(pairwise(times)))


@pytest.mark.parametrize(
    ("outage", "first_s"), [("404", 10), ("hangs up", 1), ("accepts and hangs up", 1), ("down", 1)]
)
def test_a_mountpoint_that_never_worked_is_asked_about_once_a_minute(outage, first_s):
    times = Network(outage, between(0, 1000)).run(1000).attempts["0"]
    waits = [b - a for a, b in pairwise(times)]
    assert len(waits) > 10 and all(1 <= wait / min(first_s * 2**i, 60) < 1.55 for i, wait in enumerate(waits))


def test_a_connection_that_ends_after_one_frame_does_not_escape_the_back_off():
    network = Network("hangs up", lambda name, at: at == int(at) and at % 2).run(200)
    assert len(network.stations[0].times) > 5 and network.rate(30, 200) < 1 / 8


@pytest.mark.parametrize("outage", ["404", "silent", "down"])
def test_a_caster_that_loses_a_thousand_stations_is_not_stormed(outage):
    network = Network(outage, between(10, 70), stations=1000, interval_s=2).run(90)
    assert network.rate(10, 70) < FAILING_CONNECTS_PER_S + 1
    assert max(network.late_s(70, station) for station in range(1000)) <= 15


def test_a_station_that_just_left_goes_before_hundreds_that_have_never_worked():
    network = Network("404", lambda name, at: name != "0" or 200 <= at < 300, stations=800).run(330)
    assert network.late_s(300) <= 15 and network.rate(200, 300) < FAILING_CONNECTS_PER_S + 0.5
    assert min(map(len, network.attempts.values())) >= 2
