"""The standby's election on one connection to the broker: subscriptions, the online topic and the pings."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import aiomqtt

from phasemend.live.config.keys import MqttConfig
from phasemend.live.process.turns import wait
from phasemend.live.sinks.mqtt.claims import ECHO_S, Claims
from phasemend.live.sinks.mqtt.client import MqttClient
from phasemend.live.sinks.mqtt.presence import GRACE_S, MAX_KEEPALIVE_S, Presence, json_object
from phasemend.live.sinks.mqtt.tenure import Tenure

log = logging.getLogger(__name__)

PING_S = GRACE_S / 4  # so that the lease does not lapse between two pings
REFUSALS = 2  # connections in a row that end at our first use of a marker, before markers are left alone
_TOPICS_AT_A_TIME = 100
_POLL_S = 0.05

_BLIND = (
    "The broker does not let this service read {0}/_online/+ and {0}/_owner/+. So saved state is not used, "
    "and a second copy would publish beside this one."
)
_NO_MARKERS = (
    "The broker does not let this service read and write {0}/_owner/+. So saved state is not used, "
    "and a standby takes over more slowly."
)
_NOT_RETAINED = (
    "The broker does not hand out retained messages. So saved state is not used, and a copy that starts "
    "takes the stations from the one that is running."
)


class Election:
    """Times are `time.monotonic()` values."""

    def __init__(self, config: MqttConfig, instance: str, acknowledged: Callable[[float], None]) -> None:
        """`acknowledged` is told the time until which the broker has read all that was sent."""
        self.run = secrets.token_hex(16)
        self.keepalive_s = min(max(round(config.timeout_s), 5), MAX_KEEPALIVE_S)
        self._presence = Presence(self.run, instance, self.keepalive_s)
        self.tenure = Tenure(contested=config.owner_topics)
        self.claims = Claims(self._presence, self.tenure, self._send_marker)
        self.limitations: list[str] = []
        self._config, self._acknowledged = config, acknowledged
        self._online_topic = f"{config.prefix}/_online/{instance}"
        self.will = aiomqtt.Will(self._online_topic, self._presence.payload(False), qos=1, retain=True)
        self._client: MqttClient | None = None
        self._dotted: dict[str, str] = {}  # stations, by their names with the dots as slashes
        self._said: dict[str, Any] = {}
        self._heard_at = self._said_at = self._joined_at = -math.inf
        self._echoed = self._retains = False
        self._marked_at, self._refusals = -math.inf, 0
        self._news = asyncio.Event()

    async def join(self, client: MqttClient) -> None:
        """Returns once it is settled which stations this run may go on publishing."""
        self._client, client.on_message = client, partial(self._heard, client)
        self._presence.forget()
        self._echoed = self._retains = False
        self._joined_at, returning = time.monotonic(), self.claims.serving
        if self._config.owner_topics:
            await client.subscribe(f"{self._config.prefix}/_online/+")
        await self._watch_markers(client)
        await self._say_online(client, joining=True, serving=returning)
        self._presence.announced(time.monotonic())
        if self._config.owner_topics:
            await client.subscribe(self._online_topic)  # its retained copy shows that the broker keeps them
            self._heard_at = time.monotonic()
            while not self._informed(time.monotonic()):
                self._news.clear()
                await wait(self._news, _POLL_S)
        now = time.monotonic()
        if returning:
            self.tenure.shared(now)
        self.claims.connected(now, blind=not self._echoed)
        self.claims.acknowledged(self._joined_at)
        self.tenure.renew(self._joined_at, sees_others=self._echoed)

    def _informed(self, now: float) -> bool:
        if not self._echoed:
            return now - self._heard_at > ECHO_S
        return self.claims.informed(self._joined_at, now)

    async def stay(self, client: MqttClient, *, until: asyncio.Event) -> None:
        """Keep the lease, and the other runs informed."""
        while not until.is_set():
            self._news.clear()
            await self._watch_markers(client)
            sent_at = time.monotonic()
            if sent_at > self._said_at + self._config.timeout_s / 2 or self._said != self.claims.about():
                await self._say_online(client)
            else:  # as a ping: every broker answers it, no access rule applies, and no subscriber sees it
                await client.unsubscribe(f"{self._config.prefix}/_ping")
                self._acknowledged(sent_at)
            self.claims.acknowledged(sent_at)
            self.tenure.renew(sent_at, sees_others=self._echoed)
            self._note_limitations(sent_at)
            await wait(self._news, PING_S)

    async def say_goodbye(self, client: MqttClient) -> None:
        self.claims.want(())
        await client.publish(self._online_topic, self._presence.payload(False), qos=1, retain=True)

    def leave(self) -> None:
        """The connection has ended. Some brokers do that when their access rules forbid a topic."""
        if self._uses_markers and not self.claims.markers_work:
            self._refusals = self._refusals + 1 if time.monotonic() < self._marked_at + ECHO_S else 0
            self.claims.markers_discarded |= not self._uses_markers
        self._client = None
        self.claims.disconnected()

    def wake(self) -> None:
        """Have `stay` do its round at once."""
        self._news.set()

    @property
    def _uses_markers(self) -> bool:
        return self._config.owner_topics and self._refusals < REFUSALS

    async def _watch_markers(self, client: MqttClient) -> None:
        """Each by its name, because RabbitMQ sends no retained message to a wildcard subscription."""
        while stations := list(islice(self.claims.unwatched, _TOPICS_AT_A_TIME)):
            if self._uses_markers:
                self._marked_at = time.monotonic()
                self._dotted |= {name.replace(".", "/"): name for name in stations if "." in name}
                await client.subscribe([(self._marker_topic(name), 0) for name in stations])
            self.claims.watched(stations, time.monotonic())

    async def _say_online(self, client: MqttClient, **more: object) -> None:
        self._said, self._said_at = self.claims.about(), time.monotonic()
        sent_at, payload = self._said_at, self._presence.payload(True, **self._said, **more)
        await client.publish(self._online_topic, payload, qos=1, retain=True)
        self._acknowledged(sent_at)

    def _marker_topic(self, station: str) -> str:
        return f"{self._config.prefix}/_owner/{station}"

    def _send_marker(self, station: str, payload: bytes) -> None:
        if self._client and self._uses_markers:
            self._marked_at = time.monotonic()
            self._client.retain(self._marker_topic(station), payload)

    def _heard(self, client: MqttClient, topic: str, payload: bytes, retained: bool) -> None:
        if client is not self._client:
            return
        self._heard_at = now = time.monotonic()
        kind, _, name = topic[len(self._config.prefix) + 1 :].partition("/")
        self._retains |= retained
        if kind == "_owner":  # RabbitMQ delivers a topic's dots as slashes
            self.claims.heard(self._dotted.get(name, name), payload, retained, now)
        elif (document := json_object(payload)).get("run") != self.run:
            self._heard_other(document, retained, now)
        elif document.get("online"):
            if not self._echoed:
                self.wake()
            self._echoed = True

    def _heard_other(self, document: dict[str, Any], retained: bool, now: float) -> None:
        run = str(document.get("run"))
        if self._presence.heard(document, retained, now) and not retained:
            self._said_at = -math.inf
            self.wake()
        if document.get("online") and not retained:
            self.tenure.heard(self._presence.peers[run].instance, now)
            if document.get("serving"):  # it has been serving without the broker
                self.tenure.shared(now)
        self.claims.heard_peer(run, now)

    def _note_limitations(self, now: float) -> None:
        limitation = None
        if self._config.owner_topics and not self._echoed:
            limitation = _BLIND
        elif self._config.owner_topics and self.claims.markers_discarded:
            limitation = _NO_MARKERS
        elif self._config.owner_topics and not self._retains and now > self._joined_at + 2 * ECHO_S:
            limitation = _NOT_RETAINED
        limitations = [limitation.format(self._config.prefix)] if limitation else []
        if limitations and limitations != self.limitations:
            log.warning("%s", *limitations)
        self.limitations = limitations
