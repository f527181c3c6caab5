"""How brokers break publishers: Mosquitto killed, restarted, deaf, or behind TLS."""

import signal
import subprocess
import time
from contextlib import asynccontextmanager

import pytest

from phasemend.lab.simulator import faults
from phasemend.live.monitor.logs import RepeatFilter
from phasemend.live.sinks.caster import Caster
from phasemend.live.sinks.mqtt import publisher
from tests.live.harness import Gate, Mosquitto, Subscriber, get, scrape, server, service, until
from tests.live.streams import cleaned, decoded, simulated
from tests.shared import tool

# Half cycles cannot be repaired, so they are flagged. By epoch 100 their lock times are longer than at 30.
FLAGGED = (faults.InjectedSlip(40, (0.5, 0, 0), ("G",)), faults.InjectedSlip(55, (0, 1.5, 0), ("E",)))

pytestmark = pytest.mark.usefixtures("quick_retries")


@asynccontextmanager
async def station(url, **mqtt):
    """Gives the service, with `send(data, epochs)`, which waits until that many more have been read."""
    async with Caster() as caster:
        caster.add("M")
        async with service(url, [caster.url("M")], mqtt=mqtt) as running:
            await until(lambda: caster.listeners("M"))
            running.publisher = running.runner.publisher

            def count():
                return running.runner.pipelines["M"].station.counts["epochs"]

            async def send(epochs):
                for at in range(0, len(epochs), 50):
                    goal = count() + len(epochs[at : at + 50])
                    caster.send("M", b"".join(epochs[at : at + 50]))
                    await until(lambda goal=goal: count() == goal)

            running.send = send
            yield running


def slip_ids(data):
    return [e.to_dict("M")["id"] for epoch in cleaned(data) for e in epoch.events if e.type == "slip"]


def distinct_ids(subscriber):
    return list(dict.fromkeys(event["id"] for event in subscriber.json("M/slips")))


async def test_killed_and_restarted_every_event_arrives_and_the_oldest_epochs_are_dropped(
    mosquitto, subscriber
):
    stream, gate = simulated(), Gate(mosquitto.port)
    async with server(gate) as port, station(f"mqtt://127.0.0.1:{port}", observation_queue_mb=0.1) as running:
        await until(lambda: running.publisher.connected)
        await running.send(stream.epochs[:5])
        await until(lambda: len(subscriber["M/obs"]) == 5)
        gate.open = False
        subscriber.subscribed.clear()
        mosquitto.kill()
        await until(lambda: not running.publisher.connected)
        await running.send(stream.epochs[5:])

        total = await scrape(running.http)
        assert total("mqtt_connected") == 0 and total("mqtt_queue_bytes", queue="observations") <= 1e5
        dropped = total("mqtt_dropped_total", queue="observations")
        assert dropped > 150 and total("mqtt_dropped_total", queue="events") == 0
        assert [(await get(running.http, path))[0] for path in ("/healthz", "/readyz")] == [200, 503]

        mosquitto.start()
        await until(subscriber.subscribed.is_set)
        gate.open = True
        await until(lambda: len(subscriber["M/rtcm"]) + len(subscriber["M/obs"]) == 200 - dropped)
        await until(lambda: distinct_ids(subscriber) == slip_ids(stream.bytes()))
        newest = [epoch.time_ns for epoch in decoded(stream.bytes())][-len(subscriber["M/rtcm"][5:]) :]
        assert [epoch.time_ns for epoch in decoded(b"".join(subscriber["M/rtcm"]))][5:] == newest
        with Subscriber(mosquitto.port) as late:  # the new broker was told the retained topics again
            await until(lambda: late["M/status"])


async def test_a_broker_that_stops_reading_holds_up_no_reader_and_no_queue_grows(mosquitto, subscriber):
    stream = simulated(1200, ())
    async with station(mosquitto.url, observation_queue_mb=0.5, timeout_s=60) as running:
        await until(lambda: running.publisher.connected)
        mosquitto.process.send_signal(signal.SIGSTOP)
        await running.send(stream.epochs)
        counts = running.publisher.observations.counts
        assert counts.dropped > 0 and counts.bytes <= 5e5
        assert len(running.publisher._client._client._out_packet) <= publisher.IN_FLIGHT + 3
        mosquitto.process.send_signal(signal.SIGCONT)
        await until(lambda: len(subscriber["M/rtcm"]) + len(subscriber["M/obs"]) == 2400 - counts.dropped)
        assert running.publisher.failures == 0


async def test_a_deaf_broker_is_given_up_and_unacknowledged_events_are_sent_again(
    mosquitto, subscriber, caplog
):
    stream = simulated()
    async with station(mosquitto.url, timeout_s=0.5) as running:
        await until(lambda: running.publisher.connected)
        mosquitto.process.send_signal(signal.SIGSTOP)
        await running.send(stream.epochs)
        await until(lambda: running.publisher.failures >= 2)
        assert f"lost the broker at {mosquitto.url}: it does not answer" in caplog.text
        mosquitto.process.send_signal(signal.SIGCONT)
        await until(lambda: sorted(distinct_ids(subscriber)) == sorted(slip_ids(stream.bytes())))
        await until(lambda: subscriber.last(next(t for t in subscriber.topics() if "_online" in t))["online"])


@pytest.mark.parametrize("level", [4, 7])
@pytest.mark.parametrize("lost", ["from the queue", "in the socket"])
async def test_dropped_epochs_hide_no_flag_from_a_simple_reader(mosquitto, subscriber, lost, level):
    stream, gate = simulated(130, FLAGGED, level), Gate(mosquitto.port)
    async with (
        server(gate) as port,
        station(f"mqtt://127.0.0.1:{port}", observation_queue_mb=0.05) as running,
    ):
        await until(lambda: running.publisher.connected)
        await running.send(stream.epochs[:30])
        await until(lambda: len(subscriber["M/obs"]) == 30)
        running.publisher.observations.confirm(time.monotonic() + 2)  # as a later heartbeat does
        if lost == "from the queue":
            gate.close()
            await until(lambda: not running.publisher.connected)
        gate.swallowing = True
        await running.send(stream.epochs[30:120])
        gate.close()
        await until(lambda: not running.publisher.connected)
        gate.open, gate.swallowing = True, False
        await until(
            lambda: running.publisher.connected and not running.publisher.observations.counts.messages
        )
        await running.send(stream.epochs[120:])
        await until(
            lambda: (
                subscriber.last("M/obs")["gps_seconds"] - subscriber.json("M/obs")[0]["gps_seconds"] == 129
            )
        )

    whole = [epoch.rtcm for epoch in cleaned(stream.bytes())]
    assert stream.read(b"".join(whole[:30] + whole[120:]))[0], "without help, this gap would hide flags"
    jumps, restarts = stream.read(b"".join(subscriber["M/rtcm"]))
    flagged = {
        (epoch.satellites[row], epoch.signals[row])
        for epoch in cleaned(stream.bytes())[30:120]
        for row in epoch.observations["lost_lock"].nonzero()[0]
    }
    assert not jumps and 0 < restarts.count(30) <= len(flagged) < 60
    assert subscriber["M/rtcm"][31:] == whole[-len(subscriber["M/rtcm"][31:]) :]
    obs = subscriber.json("M/obs")[30]
    rows = zip(obs["satellite"], obs["signal"], obs["lost_lock"], obs["lock_ms"], strict=True)
    assert {
        (satellite, signal) for satellite, signal, lost, lock_ms in rows if lost and not lock_ms
    } == flagged


async def test_a_backlog_expires_by_age(mosquitto, subscriber):
    stream, gate = simulated(), Gate(mosquitto.port)
    gate.close()
    async with (
        server(gate) as port,
        station(f"mqtt://127.0.0.1:{port}", observation_max_age_s=1e-4) as running,
    ):
        await running.send(stream.epochs)
        gate.open = True
        await until(lambda: distinct_ids(subscriber) == slip_ids(stream.bytes()))
        assert running.publisher.observations.counts.dropped == 200 and not subscriber["M/rtcm"]


async def test_a_full_event_queue_keeps_the_newest_and_counts_the_rest(mosquitto, subscriber):
    stream, gate = simulated(), Gate(mosquitto.port)
    gate.close()
    async with server(gate) as port, station(f"mqtt://127.0.0.1:{port}", event_queue_mb=0.01) as running:
        await running.send(stream.epochs)
        counts = running.publisher.events.counts
        assert counts.bytes <= 1e4 and counts.dropped > 20
        gate.open = True
        await until(lambda: distinct_ids(subscriber)[-5:] == slip_ids(stream.bytes())[-5:])


async def test_only_status_topics_are_retained(mosquitto, subscriber):
    async with station(mosquitto.url, instance="here") as running:
        await running.send(simulated().epochs)
        await until(lambda: subscriber["M/slips"] and subscriber.last("_online/here")["online"])
    with Subscriber(mosquitto.port) as late:
        await until(lambda: late["M/status"] and late["_online/here"])
        assert late.topics() <= {
            "M/status",
            "M/quality",
            "M/biases",
            "M/ionosphere",
            "_online/here",
            "_owner/M",
        }
        assert late.last("M/status")["state"] == "stopped" and not late.last("_online/here")["online"]


@pytest.mark.parametrize(
    "login", ["password", "certificate", "wrong password", "no certificate", "unknown CA"]
)
async def test_tls(tmp_path, certificates, caplog, monkeypatch, login):
    monkeypatch.setattr("phasemend.live.fleet.DRAIN_S", 1)
    passwords = tmp_path / "passwords"
    subprocess.run([tool("mosquitto_passwd"), "-b", "-c", passwords, "me", "s3#cret"], check=True)  # noqa: ASYNC221
    options = (
        f"cafile {certificates}/ca.pem\ncertfile {certificates}/server.pem\n"
        + f"keyfile {certificates}/server.key\n"
    )
    mqtt = {} if login == "unknown CA" else {"ca_file": certificates / "ca.pem"}
    if "certificate" in login:
        options += "require_certificate true\nuse_identity_as_username true"
    else:
        options += f"password_file {passwords}"
        mqtt |= {"user": "me", "password": "s3#cret" if login == "password" else "s3#cond"}
    if login == "certificate":
        mqtt |= {"cert_file": certificates / "client.pem", "key_file": certificates / "client.key"}
    with Mosquitto(tmp_path, options) as broker:
        async with station(f"mqtts://localhost:{broker.port}", **mqtt, timeout_s=3) as running:
            if login in ("password", "certificate"):
                await running.send(simulated().epochs)
                await until(lambda: running.publisher.events.counts.published > 30)
                await until(lambda: running.publisher.observations.counts.published == 200)
            else:
                await until(lambda: running.publisher.failures)
                words = {"wrong password": "refused the user", "unknown CA": "not trusted"}.get(
                    login, "cannot reach"
                )
                assert words in caplog.text and "s3#" not in caplog.text and "Traceback" not in caplog.text


async def test_at_qos_1_a_subscriber_that_returns_after_the_service_loses_no_epoch(tmp_path):
    stream = simulated(130, FLAGGED)
    with Mosquitto(
        tmp_path, f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/"
    ) as broker:
        with Subscriber(broker.port, session="late"):
            pass
        gate = Gate(broker.port)
        async with server(gate) as port, station(f"mqtt://127.0.0.1:{port}", observation_qos=1) as running:
            await running.send(stream.epochs[:30])
            await until(lambda: running.publisher.observations.counts.published == 60)
            gate.swallowing = True
            await running.send(stream.epochs[30:60])
            broker.process.terminate()
            await until(lambda: broker.process.poll() is not None and not running.publisher.connected)
            await running.send(stream.epochs[60:])
            gate.swallowing = False
            broker.start()
        with Subscriber(broker.port, session="late") as late:
            await until(lambda: len(late["M/rtcm"]) == len(late["M/obs"]) == 130)
    assert late["M/rtcm"][31:] == [epoch.rtcm for epoch in cleaned(stream.bytes())][31:]
    assert running.succeeded and not stream.read(b"".join(late["M/rtcm"]))[0]


async def test_the_embedded_broker_queues_events_for_a_persistent_session():
    stream = simulated()
    async with station(None, embedded_port=0) as running:
        port = running.broker.endpoint.port
        with Subscriber(port, session="away"):
            pass
        with Subscriber(port) as present:
            await running.send(stream.epochs)
            await until(lambda: distinct_ids(present) == slip_ids(stream.bytes()))
            await until(lambda: len(present["M/rtcm"]) >= len(stream.epochs))
        with Subscriber(port, session="away") as returned:
            await until(lambda: distinct_ids(returned) == slip_ids(stream.bytes()))
    assert not returned["M/rtcm"] and "M/slips" not in returned.retained


async def test_the_log_tells_each_outage_and_its_end(mosquitto, caplog):
    caplog.set_level("INFO")
    caplog.handler.addFilter(repeats := RepeatFilter())
    gate = Gate(mosquitto.port)
    try:
        async with server(gate) as port, station(f"mqtt://127.0.0.1:{port}") as running:
            for failures in (1, 2):
                await until(lambda: running.publisher.connected)
                gate.close()
                gate.open = True
                await until(
                    lambda n=failures: running.publisher.failures == n and running.publisher.connected
                )
    finally:
        caplog.handler.removeFilter(repeats)
    lines = [line.split()[0] for line in caplog.messages if "the broker at" in line]
    assert lines == ["connected", "lost", "connected", "lost", "connected"]


@pytest.mark.parametrize("limit", ["retain_available false", "max_packet_size 500"])
async def test_a_broker_that_closes_at_once_gets_its_likely_causes_named(
    tmp_path, caplog, monkeypatch, limit
):
    monkeypatch.setattr("phasemend.live.fleet.DRAIN_S", 0.1)
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit}") as broker:
        async with station(broker.url):
            await until(lambda: limit.split()[0] in caplog.text)


async def test_payloads_arrive_whole_on_both_sides_of_each_length_field(mosquitto, subscriber):
    topic = "phasemend/é" + "x" * 20
    overhead = 2 + len(topic.encode())
    sizes = [limit - overhead + step for limit in (1 << 7, 1 << 14, 1 << 21) for step in (-1, 0)]
    payloads = [bytes([number]) * size for number, size in enumerate(sizes)]
    async with station(mosquitto.url) as running:
        await until(lambda: running.publisher.connected)
        for payload in payloads:
            running.publisher._client.send(topic, payload, 0)
        await until(lambda: len(subscriber[topic.partition("/")[2]]) == len(payloads))
    assert subscriber[topic.partition("/")[2]] == payloads
