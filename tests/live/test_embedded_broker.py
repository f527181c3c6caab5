"""The embedded broker's limits, and what it does with a release of amqtt that it does not know."""

import socket
from contextlib import suppress

import aiomqtt
import pytest

from phasemend.live.process import children
from phasemend.live.sinks.mqtt.broker import EmbeddedBroker
from tests.live.harness import Subscriber, until

CONNECT = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x"
SUBSCRIBE_TO_ALL = b"\x82\x06\x00\x01\x00\x01#\x00"


@pytest.fixture
def broker(tmp_path, monkeypatch):
    """Gives a broker whose process runs some statements first."""

    def with_changes(statements):
        (tmp_path / "changed.py").write_text(
            "from phasemend.live.sinks.mqtt import amqtt_sessions, broker\n"
            f"{statements}\nfrom phasemend.live.sinks.mqtt.amqtt_broker import main\n"
        )
        return EmbeddedBroker(0)

    spawn = children.spawn
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr("phasemend.live.sinks.mqtt.broker._marker_folder", lambda: str(tmp_path / "owners"))
    monkeypatch.setattr(children, "spawn", lambda _, *arguments: spawn("changed", *arguments))
    return with_changes


def dropped(running):
    return [figure.value for figure in running.figures()]


async def test_a_subscriber_that_stops_reading_is_dropped_and_the_others_lose_nothing(broker, caplog):
    async with broker("broker.BEHIND_BYTES, broker.BEHIND_S = 1 << 20, 0.2") as running:
        endpoint, sent = running.url.endpoint, 0
        with socket.create_connection(endpoint) as deaf, Subscriber(endpoint.port) as reader:
            for packet in (CONNECT, SUBSCRIBE_TO_ALL):
                deaf.sendall(packet)
                deaf.recv(16)
            async with aiomqtt.Client(*endpoint) as client:
                while not dropped(running)[0]:
                    assert sent < 1000
                    await client.publish("phasemend/M/obs", bytes(200_000))
                    sent += 1
                    await until(lambda sent=sent: len(reader["M/obs"]) == sent)
            deaf.settimeout(10)
            with suppress(ConnectionResetError):
                while deaf.recv(1 << 20):
                    pass
            assert f"dropped the subscriber at 127.0.0.1:{deaf.getsockname()[1]}" in caplog.text
        assert dropped(running) == [1, 0]


async def test_a_full_session_keeps_the_newest_and_counts_the_rest(broker, caplog):
    async with broker("amqtt_sessions.SESSION_MESSAGES = 5") as running:
        endpoint = running.url.endpoint
        with Subscriber(endpoint.port, session="away"):
            pass
        async with aiomqtt.Client(*endpoint) as client:
            for number in range(8):
                await client.publish("phasemend/M/rtcm", "not queued")
                await client.publish("phasemend/M/slips", number, qos=1)
        await until(lambda: dropped(running) == [0, 3])
        with Subscriber(endpoint.port, session="away") as returned:
            await until(lambda: returned.json("M/slips") == [3, 4, 5, 6, 7])
    assert "session 'away' is full" in caplog.text
    assert returned.topics() == {"M/slips"} and not returned.retained


async def test_another_release_of_amqtt_still_serves_and_the_log_says_what_it_lacks(broker, caplog):
    async with broker("amqtt_sessions.TESTED_RELEASE = '0.0'") as running:
        with Subscriber(running.url.endpoint.port) as reader:
            async with aiomqtt.Client(*running.url.endpoint) as client:
                await client.publish("phasemend/M/slips", "1", qos=1)
            await until(lambda: reader["M/slips"])
    assert "keeps no persistent sessions" in caplog.text
