"""One connection to the broker, kept up for ever. Stations hand over their messages and never wait."""

import asyncio
import logging
import math
import secrets
import socket
import time
from collections.abc import Collection
from functools import partial

import aiomqtt
import numpy as np

from phasemend.gnss.jit import Array
from phasemend.live.config.address import Url
from phasemend.live.config.keys import MqttConfig
from phasemend.live.config.tls import client_context
from phasemend.live.process.turns import cancel, wait
from phasemend.live.sinks.mqtt.claims import ECHO_S, Claims
from phasemend.live.sinks.mqtt.client import MqttClient
from phasemend.live.sinks.mqtt.outages import Outages
from phasemend.live.sinks.mqtt.outbox import EventQueue, Observation, ObservationQueue
from phasemend.live.sinks.mqtt.presence import MAX_KEEPALIVE_S, Presence, json_object
from phasemend.live.sinks.restarts import Channel, keys_of
from phasemend.live.sources.backoff import Backoff

log = logging.getLogger(__name__)
_LIBRARY_LOG = logging.getLogger(f"{__name__}.paho")
_LIBRARY_LOG.disabled = True  # each failure is reported once, with its cause

IN_FLIGHT = 20  # unacknowledged events
_WINDOW = 500  # and observations at QoS 1: 10,000 a second over a round trip of 50 ms
RETRY_MIN_S, RETRY_MAX_S = 0.5, 5
# A backlog leaves at up to 10,000 messages a second, so as not to flood a broker that has just come back.
_BATCH, _BATCH_PAUSE_S = 20, 0.002
_POLL_S = 0.01
_ROOM_MESSAGES = 200


class Publisher:
    def __init__(self, config: MqttConfig, url: Url, instance: str) -> None:
        self.prefix = config.prefix
        self.run = secrets.token_hex(16)
        self.observations, self.events = ObservationQueue(config), EventQueue(config)
        self.failures = 0
        self.problem: str | None = None
        self.round_trip_s: float | None = None
        self._presence = Presence(self.run, instance, min(max(round(config.timeout_s), 5), MAX_KEEPALIVE_S))
        self.claims = Claims(self._presence, self._send_marker)
        self._config, self._url, self._qos = config, url, config.observation_qos
        self._online_topic = f"{config.prefix}/_online/{instance}"
        # The same for every reconnection, so that the broker ends a dead session at once.
        self._identifier = f"phasemend-{instance}-{self.run[:8]}"
        self._tls = client_context(config.ca_file, config.cert_file, config.key_file) if url.tls else None
        self._joined: MqttClient | None = None  # logged in
        self._client: MqttClient | None = None  # and the claims are settled, so that data may go
        self._timer: asyncio.TimerHandle | None = None
        self._heard_at, self._echo = -math.inf, asyncio.Event()
        self._events_waiting, self._repeat_online = asyncio.Event(), asyncio.Event()
        self._closing = False
        self._outages = Outages(url)
        self._task = asyncio.create_task(self._keep_connected())

    @property
    def connected(self) -> bool:
        return self._client is not None

    def epoch(
        self, channel: Channel, payload: bytes, rows: Array, restarts: bytes, arrived_at: float
    ) -> None:
        """As `observation`. One that has nothing to wait for, as most have not, goes past the queue."""
        client, waited_s = self._client, time.monotonic() - arrived_at
        if client and client.writable and not restarts and self.observations.passes(channel, waited_s):
            client.send(channel.topic, payload, 0)
        else:
            phases = keys_of(rows)[np.isfinite(rows["phase_m"])].tobytes()
            self.observation(Observation(channel, payload, phases, restarts, arrived_at))

    def observation(self, item: Observation) -> None:
        self.observations.put(item)
        self._send_observations(2)  # one more than came, so that a backlog shrinks however busy the loop is

    def event(self, topic: str, payload: bytes) -> None:
        self.events.put(topic, payload)
        self._events_waiting.set()

    def retain(self, topic: str, payload: bytes) -> None:
        self.events.retain(topic, payload)
        self._events_waiting.set()

    def discard(self, stations: Collection[str]) -> None:
        self.observations.discard(stations)
        self.events.discard(stations)

    def tend(self, now: float) -> None:
        if self.claims.review(now):
            self._repeat_online.set()

    async def room(self) -> None:
        """For a source that can wait: return once the broker has caught up, or is known to be away."""
        while (  # noqa: ASYNC110 - polled, to keep signalling out of the live path
            self.observations.counts.messages + self.events.counts.messages > _ROOM_MESSAGES
            if self.connected
            else not self.failures
        ):
            await asyncio.sleep(_POLL_S)

    async def close(self, timeout_s: float) -> bool:
        """Send what is queued and say goodbye. False if that did not succeed in time."""
        self._closing = True
        self._repeat_online.set()
        done, _ = await asyncio.wait([self._task], timeout=timeout_s)
        if not done:
            await cancel([self._task])
            self.observations.abandon()
        return bool(done)

    def _send_observations(self, count: int = _BATCH) -> None:
        client, queue = self._client, self.observations
        if client is None:
            return
        now = time.monotonic()
        while count and client.writable and queue.in_flight < _WINDOW and (message := queue.take(now)):
            client.send(*message, self._qos)
            count -= 1
        if queue.counts.messages and not self._timer and client.writable and queue.in_flight < _WINDOW:
            self._timer = asyncio.get_running_loop().call_later(_BATCH_PAUSE_S, self._send_backlog)

    def _send_backlog(self) -> None:
        self._timer = None
        self._send_observations()

    def _acknowledged(self) -> None:
        self.observations.acknowledged()
        self._send_backlog_soon()

    def _send_marker(self, station: str, payload: bytes) -> None:
        if self._joined and self._config.owner_topics:
            self._joined.retain(f"{self.prefix}/_owner/{station}", payload)

    def _heard(self, client: MqttClient, topic: str, payload: bytes, retained: bool) -> None:
        if client is not self._joined:
            return
        kind, _, name = topic.removeprefix(f"{self.prefix}/").partition("/")
        self._heard_at = now = time.monotonic()
        if kind == "_owner":
            self.claims.heard(name, payload, retained, now)
        elif (document := json_object(payload)).get("run") != self.run:
            if self._presence.heard(document, retained, now) and not retained:
                self._repeat_online.set()
        elif document.get("online") and not retained:
            self._echo.set()

    def _new_client(self) -> MqttClient:
        user, password = self._config.credentials(self._url) or (None, None)
        client = MqttClient(
            *self._url.endpoint,
            username=user,
            password=password,
            identifier=self._identifier,
            will=aiomqtt.Will(self._online_topic, self._presence.payload(False), qos=1, retain=True),
            timeout=self._config.timeout_s,
            keepalive=self._presence.keepalive_s,
            max_inflight_messages=0,  # limited here, so that paho keeps no backlog
            tls_context=self._tls,
            logger=_LIBRARY_LOG,
            # Without this, a QoS 1 publish after a QoS 0 one waits 40 ms for a delayed ACK.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = 2 * IN_FLIGHT
        client.on_writable, client.on_acknowledged = self._send_backlog_soon, self._acknowledged
        client.on_message = partial(self._heard, client)
        return client

    def _send_backlog_soon(self) -> None:
        self._send_observations(0)

    async def _keep_connected(self) -> None:
        backoff = Backoff(RETRY_MIN_S, RETRY_MAX_S)
        while True:
            client, connected_at = self._new_client(), None
            try:
                async with client:
                    connected_at = time.monotonic()
                    await self._session(client)
                return
            except Exception as error:
                worked_s = None if connected_at is None else time.monotonic() - connected_at
                self.problem = self._outages.failed(error, worked_s)
            finally:
                client.abort()
            self.failures += 1
            await asyncio.sleep(backoff.delay_s(worked_s=worked_s or 0))

    async def _session(self, client: MqttClient) -> None:
        """Returns once `close` has been carried out; raises when the connection fails."""
        self._joined = client
        jobs = [
            self._announce(client),
            _disconnection(client),
            *(self._send_events(client) for _ in range(IN_FLIGHT)),
        ]
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except BaseException:
            client.abort()
            client.on_acknowledged = lambda: None
            self.observations.connection_lost()
            self.events.connection_lost()
            raise
        finally:
            self._joined = self._client = None
            self.claims.disconnected()
            await cancel(tasks)
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _settle_claims(self, client: MqttClient) -> None:
        """Before any data. Our own online topic comes back behind all that the broker has retained."""
        self._presence.forget()
        self._echo.clear()
        if self._config.owner_topics:
            await client.subscribe([(f"{self.prefix}/_online/+", 0), (f"{self.prefix}/_owner/+", 0)])
        await self._say_online(client, True)
        self._heard_at = time.monotonic()
        while self._config.owner_topics and not self._echo.is_set():
            if time.monotonic() - self._heard_at > ECHO_S:
                log.warning(
                    "the broker does not let us read %s/_online/+ and %s/_owner/+, so saved state is "
                    "not used and a second copy would publish beside this one",
                    *(self.prefix, self.prefix),
                )
                break
            await wait(self._echo, _POLL_S * 10)
        self._presence.announced(time.monotonic())
        self.claims.connected(time.monotonic(), blind=not self._echo.is_set())

    async def _send_events(self, client: MqttClient) -> None:
        while self._joined is client:
            if self._client and (message := self.events.take()):
                await self._publish(client, *message)
                if self._client is client:
                    self.events.acknowledged(message)
            else:
                self._events_waiting.clear()
                await self._events_waiting.wait()

    async def _publish(self, client: MqttClient, topic: str, payload: bytes, retain: bool) -> None:
        sent_at = time.monotonic()
        await client.publish(topic, payload, qos=1, retain=retain)
        self.round_trip_s = time.monotonic() - sent_at
        self.observations.confirm(sent_at)
        self.claims.acknowledged(sent_at)

    async def _say_online(self, client: MqttClient, online: bool) -> None:
        await self._publish(client, self._online_topic, self._presence.payload(online), retain=True)

    async def _announce(self, client: MqttClient) -> None:
        """Repeat the online topic: its acknowledgement proves that the broker still reads."""
        await self._settle_claims(client)
        self._client, self.problem = client, None
        self._outages.connected()
        self._events_waiting.set()
        self._send_backlog_soon()
        while not self._closing:
            await wait(self._repeat_online, self._config.timeout_s / 2)
            self._repeat_online.clear()
            await self._say_online(client, True)
        observations = self.observations
        while observations.counts.messages or observations.in_flight or not self.events.idle:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        self.claims.want((), time.monotonic())
        await self._say_online(client, False)


async def _disconnection(client: MqttClient) -> None:
    async for _ in client.messages:  # messages go to `on_message`, so this only ever raises
        pass
