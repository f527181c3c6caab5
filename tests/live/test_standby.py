"""Two copies with the same station: one publishes at a time, and no change of hands hides a jump."""

import random
import signal
import time
from contextlib import AsyncExitStack

import pytest

from phasemend.live.process.sharding import owner
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.mqtt import claims, election, presence
from phasemend.live.sinks.mqtt.tenure import Tenure
from tests.live.harness import Gate, Mosquitto, get, scrape, server, service, until
from tests.live.streams import simulated
from tests.live.test_state import restarted_at, send

pytestmark = pytest.mark.usefixtures("quick_retries")


@pytest.fixture
async def caster():
    async with Caster() as caster:
        for name in "MNOPQRST":
            caster.add(name)
        yield caster


def state(running, name="M"):
    return running.runner.pipelines[name].state


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["KILL", "TERM"])
async def test_a_second_copy_stands_by_and_takes_over(
    phasemend, caster, mosquitto, subscriber, caplog, number
):
    caplog.set_level("INFO")
    first = phasemend(
        "run", caster.url("M"), "--mqtt", mosquitto.url, "--http", "0"
    )  # of the same instance name
    await send(caster, subscriber, 0, 50)
    async with service(mosquitto.url, [caster.url("M"), caster.url("N")]) as second:
        await until(lambda: state(second) == "standby" and caster.listeners("N"))
        await send(caster, subscriber, 50, 60)
        assert caster.listeners("M") == 1 and "standby" in caplog.text
        assert (await scrape(second.http))("standby_stations") == 1
        assert (await get(second.http, "/readyz"))[0] == 200, "or a rolling update would never end"
        assert "standby" not in {status["state"] for status in subscriber.json("M/status")}
        await first.stop(number)
        await until(lambda: state(second) == "waiting")
        await send(caster, subscriber, 60, 100)
        assert (await scrape(second.http))("standby_stations") == 0 and "taking over" in caplog.text
    assert (restarted_at(subscriber, 50), restarted_at(subscriber, 60)) == (0, 1)


@pytest.mark.parametrize("standby", ["stays", "has stopped"])
async def test_a_copy_that_was_cut_off_sends_nothing_of_its_backlog(caster, mosquitto, subscriber, standby):
    gate = Gate(mosquitto.port)
    async with (
        server(gate) as port,
        service(f"mqtt://127.0.0.1:{port}", [caster.url("M")], mqtt={"instance": "a"}) as first,
        AsyncExitStack() as stack,
    ):
        await send(caster, subscriber, 0, 60)
        gate.close()
        second = await stack.enter_async_context(
            service(mosquitto.url, [caster.url("M")], mqtt={"instance": "b"})
        )
        await until(lambda: caster.listeners("M") == 2)
        await send(caster, subscriber, 60, 80)
        await until(lambda: first.runner.publisher.observations.counts.messages == 40)
        if standby == "has stopped":
            await stack.aclose()
        gate.open = True
        await until(lambda: state(first) == ("standby" if standby == "stays" else "waiting"))
        await until(lambda: caster.listeners("M") == 1)
        await send(caster, subscriber, 80, 100)
        assert state(second) in ("streaming", "stopped")
    assert len(subscriber["M/rtcm"]) == 100
    assert (restarted_at(subscriber, 60), restarted_at(subscriber, 80)) == (1, standby == "has stopped")


async def test_a_station_moved_to_another_service_during_an_outage_leaves_no_backlog(
    caster, mosquitto, subscriber
):
    gate = Gate(mosquitto.port)
    async with server(gate) as port, service(f"mqtt://127.0.0.1:{port}", [caster.url("M")]) as first:
        await send(caster, subscriber, 0, 60)
        gate.close()
        await until(lambda: not first.runner.publisher.connected)
        caster.send("M", simulated().bytes(60, 70))
        await until(lambda: first.runner.publisher.observations.counts.messages == 20)
        await first.runner.assign((), ())
        await until(lambda: not caster.listeners("M"))
        async with service(mosquitto.url, [caster.url("M")]):
            await send(caster, subscriber, 70, 90)
            gate.open = True
            await until(lambda: first.runner.publisher.connected and first.runner.publisher.events.idle)
            await send(caster, subscriber, 90, 100)
    assert len(subscriber["M/rtcm"]) == 90 and restarted_at(subscriber, 60) == 1


async def test_a_restart_of_the_broker_changes_no_hands(caster, mosquitto, subscriber):
    gate = Gate(mosquitto.port)
    async with server(gate) as port, service(f"mqtt://127.0.0.1:{port}", [caster.url("M")]) as first:
        await send(caster, subscriber, 0, 60)
        first.runner.publisher.observations.confirm(time.monotonic() + 2)  # as a later heartbeat does
        async with service(mosquitto.url, [caster.url("M")]) as second:
            await until(lambda: state(second) == "standby")
            gate.open = False
            subscriber.subscribed.clear()
            mosquitto.kill()
            await until(lambda: not second.runner.publisher.connected)
            mosquitto.start()
            await until(lambda: second.runner.publisher.connected and subscriber.subscribed.is_set())
            gate.open = True
            await send(caster, subscriber, 60, 100)
            assert state(second) == "standby"
    assert restarted_at(subscriber, 60) == 0


async def test_resizing_in_one_step_publishes_each_station_once(caster, mosquitto, subscriber):
    names = list(caster.mounts)
    moved = [name for name in names if owner(name, 2) == 1]
    assert 0 < len(moved) < len(names)

    def pod(shard):
        return service(mosquitto.url, list(map(caster.url, names)), shard=shard)

    async with AsyncExitStack() as old:
        await old.enter_async_context(pod("0/1"))
        await until(lambda: all(map(caster.listeners, names)))
        async with pod("1/2") as added:
            await until(lambda: all(state(added, name) == "standby" for name in moved))
            assert set(map(caster.listeners, names)) == {1}
            await old.aclose()
            async with pod("0/2") as replaced:
                await until(
                    lambda: all(state(added if n in moved else replaced, n) == "waiting" for n in names)
                )
                await until(lambda: set(map(caster.listeners, names)) == {1})


@pytest.mark.parametrize(
    "rules", ["topic write #", "topic readwrite phasemend/M/#\ntopic readwrite phasemend/_online/#"]
)
async def test_a_broker_that_allows_no_markers_still_gets_the_data(caster, tmp_path, monkeypatch, rules):
    for module in (claims, election):
        monkeypatch.setattr(module, "ECHO_S", 0.2)
    (tmp_path / "acl").write_text(rules)
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker:
        async with service(broker.url, [caster.url("M")]) as running:
            await until(lambda: caster.listeners("M"))
            caster.send("M", simulated().bytes(0, 5))
            await until(lambda: running.runner.publisher.observations.counts.published == 10)


class Copy:
    """The protocol alone, with messages that wait in both directions."""

    def __init__(self, name, instance=None):
        self.up, self.down, self.online = [], [], False
        self.presence = presence.Presence(name, instance or name, 20)
        self.tenure = Tenure(contested=True)
        self.claims = claims.Claims(
            self.presence, self.tenure, lambda station, payload: self.up.append((station, payload))
        )
        self.claims.want(["M"])
        self.claims.watched(["M"], -1)
        self.claims.acknowledged(-1)

    def hear(self, topic, payload, retained, now):
        if topic == "M":
            self.claims.heard(topic, payload, retained, now)
        elif topic != self.presence.run:
            self.presence.heard(presence.json_object(payload), retained, now)


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_order_of_messages_and_outages_one_copy_ends_up_publishing(seed):
    rng, copies, retained = random.Random(seed), [Copy(name) for name in "abc"], {}

    def publish(topic, payload):
        retained[topic] = payload
        for copy in copies:
            if copy.online:
                copy.down.append((topic, payload))

    for step in range(3000):
        now, calm, copy = step / 20, step > 1500, rng.choice(copies)
        if not copy.online:
            copy.presence.forget()
            for topic, payload in retained.items():
                copy.hear(topic, payload, True, now)
            copy.online = True
            publish(copy.presence.run, copy.presence.payload(True))
            copy.presence.announced(now)
            copy.claims.watched(["M"], now)
            copy.claims.acknowledged(now)
            copy.claims.connected(now, blind=False)
        elif not calm and rng.random() < 0.03:
            copy.online, copy.up, copy.down = False, [], []
            copy.claims.disconnected()
            publish(copy.presence.run, copy.presence.payload(False))
            if rng.random() < 0.3:
                retained.clear()
        elif copy.up and rng.random() < 0.5:
            publish(*copy.up.pop(0))
        elif copy.down:
            copy.hear(*copy.down.pop(0), False, now)
        elif rng.random() < 0.1:
            publish(copy.presence.run, copy.presence.payload(True))
        copy.claims.review(now)
        if step > 2500:
            assert sum(copy.claims["M"].held for copy in copies) == 1


def test_a_holder_whose_will_was_lost_is_replaced_after_its_keepalive():
    holder, standby = Copy("a"), Copy("b")
    holder.claims.connected(0, blind=False)
    standby.hear("a", holder.presence.payload(True), True, 0)
    standby.hear(*holder.up[0], True, 0)
    standby.presence.announced(0)
    standby.claims.connected(0, blind=False)
    standby.claims.review(30)
    assert standby.claims["M"].holder == "a" and not standby.up
    standby.claims.review(36)
    standby.claims.review(100)
    assert not standby.claims["M"].held, "its own link may be what is broken"
    standby.hear(*standby.up.pop(), False, 100)
    assert standby.claims["M"].held and standby.claims["M"].previous == "a"


@pytest.mark.parametrize(("answers", "rivals"), [(False, set()), (True, {"a"})])
def test_a_run_of_our_own_name_is_a_rival_only_if_it_was_heard_alive(answers, rivals):
    before, after = Copy("before", instance="a"), Copy("after", instance="a")
    before.claims.connected(0, blind=False)
    after.hear("before", before.presence.payload(True), not answers, 0)
    after.hear(*before.up[0], True, 0)
    after.presence.announced(0)
    after.claims.connected(0, blind=False)
    after.claims.review(100)
    assert after.up and after.tenure.rivals.keys() == rivals
