"""What waits for the broker, in bounded memory. No I/O.

Observations are worth less as they age, so they are dropped oldest first. Events wait in a queue of their
own until the broker has acknowledged them. Of a retained topic only the latest payload is kept.
"""

import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakSet

from phasemend.live.config.keys import MqttConfig
from phasemend.live.sinks.continuity import Arcs, Reader, Signal

_OVERHEAD_BYTES = 200  # of the Python objects around a payload
# An acknowledgement shows that the broker has read what was sent before, not yet that it has passed it on.
_FORWARDING_S = 2.0


class Channel(NamedTuple):
    """One station's `rtcm` or `obs` topic. Its reader is the broker."""

    topic: str
    reader: Reader
    flag: Callable[[bytes, Collection[Signal], Arcs], bytes]

    def outgoing(self, payload: bytes, arcs: Arcs, now: float) -> bytes:
        """The payload as it must be sent now."""
        missed = self.reader.missed(arcs, now)
        return self.flag(payload, missed, arcs) if missed else payload


class QueuedEpoch(NamedTuple):
    channel: Channel
    payload: bytes
    arcs: Arcs
    queued_at: float

    @property
    def size(self) -> int:
        return len(self.payload) + len(self.arcs.ids)


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


@dataclass(slots=True)
class QueueCounts:
    published: int = 0
    dropped: int = 0
    messages: int = 0
    bytes: int = 0

    def add(self, size: int) -> None:
        self.messages += 1
        self.bytes += size + _OVERHEAD_BYTES

    def remove(self, size: int) -> None:
        self.messages -= 1
        self.bytes -= size + _OVERHEAD_BYTES


def _station(topic: str) -> str:
    return topic.rsplit("/", 2)[-2]


class ObservationQueue:
    """Times are `time.monotonic()` values."""

    def __init__(self, config: MqttConfig) -> None:
        self.counts = QueueCounts()
        self.readers: WeakSet[Reader] = WeakSet()
        """Those of all channels."""
        self._max_bytes, self._max_age_s = config.observation_queue_mb * 1e6, config.observation_max_age_s
        self._items: deque[QueuedEpoch] = deque()
        self._keep_sent = config.observation_qos == 1
        self._in_flight: deque[QueuedEpoch] = deque()
        self._confirmed_at = -math.inf

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    def passes(self, waited_s: float) -> bool:
        """Whether a message can be sent at once, unqueued. If so, it is counted."""
        if self._items or self._keep_sent or waited_s > self._max_age_s:
            return False
        self.counts.published += 1
        return True

    def put(self, item: QueuedEpoch) -> None:
        self._items.append(item)
        self.counts.add(item.size)
        while self.counts.bytes > self._max_bytes:
            self._drop(self._items.popleft())
        self._expire(item.queued_at)

    def take(self, now: float) -> tuple[str, bytes] | None:
        """The next topic and payload to send."""
        self._expire(now)
        if not self._items:
            return None
        item = self._items.popleft()
        self.counts.remove(item.size)
        if self._keep_sent:
            self._in_flight.append(item)
        else:
            self.counts.published += 1
        return item.channel.topic, item.channel.outgoing(item.payload, item.arcs, now)

    def acknowledged(self) -> None:
        """At QoS 1: the broker has the oldest message in flight."""
        self.counts.published += 1
        self._in_flight.popleft()

    def confirm(self, sent_at: float) -> None:
        """The broker has answered something that was sent then."""
        self._confirmed_at = max(self._confirmed_at, sent_at - _FORWARDING_S)

    def connection_lost(self) -> None:
        """What was still in a socket or in the broker may be gone."""
        while self._in_flight:
            if (item := self._in_flight.pop()).payload:
                self._items.appendleft(item)
                self.counts.add(item.size)
        for reader in self.readers:
            reader.lose(self._confirmed_at)

    def discard(self, stations: Collection[str]) -> None:
        """Another run publishes these. Any that are in flight at QoS 1 are not sent again."""
        self._in_flight = deque(
            item._replace(payload=b"") if _station(item.channel.topic) in stations else item
            for item in self._in_flight
        )
        items, self._items = self._items, deque()
        for item in items:
            if _station(item.channel.topic) in stations:
                self._drop(item)
            else:
                self._items.append(item)

    def abandon(self) -> None:
        while self._items:
            self._drop(self._items.popleft())

    def _expire(self, now: float) -> None:
        while self._items and now - self._items[0].queued_at > self._max_age_s:
            self._drop(self._items.popleft())

    def _drop(self, item: QueuedEpoch) -> None:
        self.counts.remove(item.size)
        self.counts.dropped += 1


class EventQueue:
    """Events in order, then the retained topics that have changed."""

    def __init__(self, config: MqttConfig) -> None:
        self.counts = QueueCounts()
        self._max_bytes = config.event_queue_mb * 1e6
        self._events: deque[Message] = deque()
        self._retained: dict[str, bytes] = {}
        self._changed: dict[str, None] = {}  # an ordered set
        self._in_flight: list[Message] = []

    @property
    def idle(self) -> bool:
        return not (self._events or self._changed or self._in_flight)

    def put(self, topic: str, payload: bytes) -> None:
        self._events.append(Message(topic, payload))
        self.counts.add(len(payload))
        while self._events and self.counts.bytes > self._max_bytes:
            self.counts.remove(len(self._events.popleft().payload))
            self.counts.dropped += 1

    def retain(self, topic: str, payload: bytes) -> None:
        """An empty payload clears the topic."""
        self._retained[topic] = payload
        self._changed[topic] = None

    def discard(self, stations: Collection[str]) -> None:
        """Another run publishes these, so events of phases that nobody got must not reach subscribers."""
        for topic in [topic for topic in self._retained if _station(topic) in stations]:
            del self._retained[topic]
            self._changed.pop(topic, None)
        events, self._events = self._events, deque()
        for message in events:
            if _station(message.topic) in stations:
                self.counts.remove(len(message.payload))
                self.counts.dropped += 1
            else:
                self._events.append(message)

    def take(self) -> Message | None:
        if self._events:
            message = self._events.popleft()
        elif self._changed:
            topic = next(iter(self._changed))
            del self._changed[topic]
            message = Message(topic, self._retained[topic], retain=True)
        else:
            return None
        self._in_flight.append(message)
        return message

    def acknowledged(self, message: Message) -> None:
        self._in_flight.remove(message)
        if not message.retain:
            self.counts.remove(len(message.payload))
            self.counts.published += 1
        elif self._retained.get(message.topic) == b"" and message.topic not in self._changed:
            del self._retained[message.topic]

    def connection_lost(self) -> None:
        """Send again what was not acknowledged, and the retained topics, which a broker may forget."""
        self._events.extendleft(message for message in reversed(self._in_flight) if not message.retain)
        self._in_flight.clear()
        self._changed = dict.fromkeys(self._retained)
