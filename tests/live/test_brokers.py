"""The standby and saved state on real brokers, which differ in how they hand out retained messages."""

import secrets
import signal
import time
from contextlib import AsyncExitStack

import pytest

from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.mqtt import claims
from tests.live.brokers import NAMES, broker_named
from tests.live.harness import Gate, Mosquitto, Subscriber, server, service, until
from tests.live.streams import simulated

STATION = "M.1"  # RabbitMQ delivers a dot as a slash

pytestmark = pytest.mark.usefixtures("quick_retries")


@pytest.fixture(scope="module", params=NAMES)
def broker(request, tmp_path_factory):
    with broker_named(request.param, tmp_path_factory.mktemp("broker")) as started:
        yield started


class Station:
    """One source, and what a subscriber reads of it."""

    def __init__(self, caster, subscriber, prefix):
        self.caster, self.prefix, self._subscriber = caster, prefix, subscriber

    def copy(self, url, instance, **more):
        return service(
            url, [self.caster.url(STATION)], mqtt={"prefix": self.prefix, "instance": instance}, **more
        )

    @property
    def epochs(self):
        return self._subscriber[f"{STATION}/rtcm"] or self._subscriber[f"{STATION.replace('.', '/')}/rtcm"]

    async def send(self, start, stop, readers=1):
        await until(lambda: self.caster.listeners(STATION) == readers)
        goal = len(self.epochs) + stop - start
        self.caster.send(STATION, simulated().bytes(start, stop))
        await until(lambda: len(self.epochs) >= goal)

    def restarts(self):
        """The epochs at which lock times restart. Each is there once, and none has a silent jump."""
        jumps, restarts = simulated().read(b"".join(self.epochs))
        assert not jumps and len(self.epochs) == 100
        return sorted({number for number in restarts if restarts.count(number) > 50})


@pytest.fixture
async def station(broker):
    prefix = secrets.token_hex(4)
    async with Caster() as caster:
        caster.add(STATION)
        with Subscriber(broker.port, f"{prefix}/#") as subscriber:
            yield Station(caster, subscriber, prefix)


def status(running):
    return running.runner.pipelines[STATION].status()


async def test_saved_state_is_used(broker, station, tmp_path):
    for start, stop in ((0, 60), (60, 100)):
        async with station.copy(broker.url, "a", state_dir=tmp_path):
            await station.send(start, stop)
        await until(lambda: not station.caster.listeners(STATION))
    assert station.restarts() == []


async def test_a_newcomer_stands_by_and_a_short_cut_changes_no_hands(broker, station):
    gate = Gate(broker.port)
    async with server(gate) as port, station.copy(f"mqtt://127.0.0.1:{port}", "a") as first:
        await station.send(0, 60)
        async with station.copy(broker.url, "b") as second:
            await until(lambda: status(second)["state"] == "standby")
            confirmed_at = time.monotonic()
            await until(lambda: first.runner.publisher.observations._confirmed_at > confirmed_at)
            gate.close()
            gate.open = True
            await until(lambda: first.runner.publisher.failures and first.runner.publisher.connected)
            await station.send(60, 100)
            assert status(second)["state"] == "standby" and not status(first)["notices"]
    assert station.restarts() == []


@pytest.mark.parametrize("standby", ["stays", "has stopped"])
async def test_a_holder_that_was_cut_off_and_replaced_sends_nothing_old(broker, station, standby):
    gate = Gate(broker.port)
    async with (
        server(gate) as port,
        station.copy(f"mqtt://127.0.0.1:{port}", "a") as first,
        AsyncExitStack() as stack,
    ):
        await station.send(0, 60)
        second = await stack.enter_async_context(station.copy(broker.url, "b"))
        await until(lambda: status(second)["state"] == "standby")
        gate.close()
        await station.send(60, 80, readers=2)
        if standby == "has stopped":
            await stack.aclose()
        gate.open = True
        await until(lambda: status(first)["state"] == ("standby" if standby == "stays" else "waiting"))
        await station.send(80, 100)
    assert station.restarts() == ([60] if standby == "stays" else [60, 80])


async def test_a_holder_that_was_frozen_and_replaced_sends_nothing_old(broker, station, phasemend):
    variables = {"PHASEMEND_MQTT_PREFIX": station.prefix, "PHASEMEND_MQTT_TIMEOUT_S": "5"}
    first = phasemend("run", station.caster.url(STATION), "--mqtt", broker.url, "--http", "0", env=variables)
    await station.send(0, 60)
    async with station.copy(broker.url, "b") as second:
        await until(lambda: status(second)["state"] == "standby")
        first.popen.send_signal(signal.SIGSTOP)
        await station.send(60, 80, readers=2)
        first.popen.send_signal(signal.SIGCONT)
        await first.says("standby: b publishes")
        await station.send(80, 100)
    assert station.restarts() == [60]


@pytest.mark.parametrize("denied", ["are discarded", "close the connection"])
async def test_without_the_right_to_markers_one_copy_publishes_and_says_so(
    tmp_path, monkeypatch, caplog, denied
):
    monkeypatch.setattr(claims, "ECHO_S", 0.3)
    monkeypatch.setattr(claims, "STANDBY_REJOIN_S", 1)  # waited for after each closed connection
    (tmp_path / "acl").write_text(f"topic readwrite p/{STATION}/#\ntopic readwrite p/_online/+")
    limit = "max_queued_messages 1000" if denied == "are discarded" else ""  # so Mosquitto 2.0.11 behaves
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl\n{limit}") as broker,
        Subscriber(broker.port, "p/#") as subscriber,
    ):
        async with Caster() as caster, AsyncExitStack() as stack:
            caster.add(STATION)
            station = Station(caster, subscriber, "p")
            first = await stack.enter_async_context(station.copy(broker.url, "a"))
            await station.send(0, 60)
            assert "p/_owner/+" in (await until(lambda: status(first)["notices"]))[0]
            async with station.copy(broker.url, "b") as second:
                await until(lambda: status(second)["state"] == "standby")
                await station.send(60, 80)
                await stack.aclose()
                await until(lambda: status(second)["state"] == "waiting")
                await station.send(80, 100)
        assert station.restarts() == [80] and "p/_owner/+" in caplog.text
