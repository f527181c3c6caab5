from dataclasses import fields

from phasemend.live.config.keys import MqttConfig
from phasemend.live.sinks.mqtt.outbox import EventQueue, Observation, ObservationQueue
from phasemend.live.sinks.restarts import ABSENT_S, Channel
from phasemend.settings import Settings

A, B = b"AAAA", b"BBBB"


def lose_restarts_of_a_and_b():
    """Gives `send(phases, now)`, which tells the signals that the delivered epoch restarts again."""
    queue = ObservationQueue(MqttConfig())
    channel = Channel("topic", lambda payload, keys: b"".join(sorted(keys)))
    queue.put(Observation(channel, b"", A + B, A + B, 0.0))
    queue.abandon()

    def send(phases, now):
        queue.put(Observation(channel, b"", phases, b"", now))
        return queue.take(now)[1]

    return queue, send


def test_a_missed_restart_waits_for_its_signal_and_is_given_once():
    _, send = lose_restarts_of_a_and_b()
    assert [send(phases, 5000.0) for phases in (A, A, A + B, A + B)] == [A, b"", B, b""]


def test_a_restart_that_is_lost_again_is_given_again_until_the_broker_has_confirmed_it():
    queue, send = lose_restarts_of_a_and_b()
    assert send(A, 1.0) == A
    queue.confirm(1.5)  # the broker may not have passed it on yet
    queue.connection_lost()
    assert send(A, 2.0) == A
    queue.confirm(10.0)
    queue.connection_lost()
    assert send(A, 11.0) == b""


def test_a_missed_restart_outlasts_the_longest_gap_that_can_be_bridged():
    longest_s = next(item.metadata["range"][1] for item in fields(Settings) if item.name == "max_gap_s")
    _, send = lose_restarts_of_a_and_b()
    send(A, 1.0)
    assert send(A + B, 1.0 + longest_s) == B


def test_a_satellite_that_has_set_is_forgotten():
    _, send = lose_restarts_of_a_and_b()
    send(A, 1.0)
    assert send(A + B, 2.0 + ABSENT_S) == b""


def test_unacknowledged_events_go_first_again_and_only_the_latest_status_is_kept():
    queue = EventQueue(MqttConfig())
    for payload in (b"1", b"2", b"3", b"4"):
        queue.retain("status", b"status " + payload)
        queue.put("slips", payload)
    first, _, _ = queue.take(), queue.take(), queue.take()
    queue.acknowledged(first)
    queue.connection_lost()
    assert [message.payload for message in iter(queue.take, None)] == [b"2", b"3", b"4", b"status 4"]


def test_an_epoch_goes_past_the_queue_only_if_that_changes_nothing():
    config, channel = MqttConfig(), Channel("topic", lambda payload, keys: payload)
    queue = ObservationQueue(config)
    assert queue.passes(channel, 0.0)
    assert not queue.passes(channel, config.observation_max_age_s + 1)
    assert not ObservationQueue(MqttConfig(observation_qos=1)).passes(channel, 0.0)
    queue.put(Observation(channel, b"", A, A, 0.0))
    assert not queue.passes(channel, 0.0)  # it would overtake
    queue.abandon()
    assert not queue.passes(channel, 0.0)  # it owes a restart
    assert queue.counts.published == 1
