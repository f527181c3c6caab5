import numpy as np

from phasemend.gnss.epoch import ARC_TIME_BITS
from phasemend.live.config.keys import MqttConfig
from phasemend.live.sinks.continuity import Arcs, Reader
from phasemend.live.sinks.mqtt.outbox import Channel, EventQueue, ObservationQueue, QueuedEpoch

ARCS = Arcs(1, np.array([7 << ARC_TIME_BITS]).tobytes())


def channel_of(queue):
    """Its payloads say whether they were flagged."""
    channel = Channel("topic", Reader(), lambda *_: b"flagged")
    queue.readers.add(channel.reader)
    return channel


def test_a_flag_that_is_lost_is_given_again_until_the_broker_has_confirmed_it():
    queue = ObservationQueue(MqttConfig())
    channel = channel_of(queue)

    def send(now):
        queue.put(QueuedEpoch(channel, b"", ARCS._replace(time_ns=round(now)), now))
        return queue.take(now)[1]

    assert send(1.0) == b"flagged"
    queue.confirm(1.5)  # the broker may not have passed it on yet
    queue.connection_lost()
    assert send(2.0) == b"flagged"
    queue.confirm(10.0)
    queue.connection_lost()
    assert send(11.0) == b""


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
    config = MqttConfig()
    queue = ObservationQueue(config)
    assert queue.passes(0.0)
    assert not queue.passes(config.observation_max_age_s + 1)
    assert not ObservationQueue(MqttConfig(observation_qos=1)).passes(0.0)
    queue.put(QueuedEpoch(channel_of(queue), b"", ARCS, 0.0))
    assert not queue.passes(0.0)  # it would overtake
    assert queue.counts.published == 1
