"""One connection to the broker, kept up for ever. Stations hand over their messages and never wait."""

import asyncio
import logging
import socket
import time
from collections.abc import Collection

from phasemend.live.config.address import Url
from phasemend.live.config.keys import MqttConfig
from phasemend.live.config.tls import client_context
from phasemend.live.process import supervisor
from phasemend.live.process.backoff import Backoff
from phasemend.live.process.turns import cancel
from phasemend.live.sinks.continuity import Arcs
from phasemend.live.sinks.mqtt.claims import Claims
from phasemend.live.sinks.mqtt.client import MqttClient
from phasemend.live.sinks.mqtt.election import Election
from phasemend.live.sinks.mqtt.outages import BrokerOutageLog
from phasemend.live.sinks.mqtt.outbox import Channel, EventQueue, ObservationQueue, QueuedEpoch
from phasemend.live.sinks.mqtt.tenure import Tenure

log = logging.getLogger(__name__)
_LIBRARY_LOG = logging.getLogger(f"{__name__}.paho")
_LIBRARY_LOG.disabled = True  # each failure is reported once, with its cause

IN_FLIGHT = 20  # unacknowledged events
_WINDOW = 500  # and observations at QoS 1: 10,000 a second over a round trip of 50 ms
RETRY_MIN_S, RETRY_MAX_S = 0.5, 2
# A backlog leaves at up to 10,000 messages a second, so as not to flood a broker that has just come back.
_BATCH, _BATCH_PAUSE_S = 20, 0.002
_POLL_S = 0.01
_ROOM_MESSAGES = 200


class Publisher:
    def __init__(self, config: MqttConfig, url: Url, instance: str) -> None:
        self.prefix = config.prefix
        self.observations, self.events = ObservationQueue(config), EventQueue(config)
        self.failures = 0
        self.unreachable = False
        """The last attempt did not get as far as logging in."""
        self.problem: str | None = None
        self.round_trip_s: float | None = None
        self._election = Election(config, instance, self._acknowledged_until)
        self.run = self._election.run
        self.claims: Claims = self._election.claims
        self.tenure: Tenure = self._election.tenure
        self._config, self._url, self._qos = config, url, config.observation_qos
        # The same for every reconnection, so that the broker ends a dead session at once.
        self._identifier = f"phasemend-{instance}-{self.run[:8]}"
        self._tls = client_context(config.ca_file, config.cert_file, config.key_file) if url.tls else None
        self._joined: MqttClient | None = None  # logged in
        self._client: MqttClient | None = None  # and the claims are settled, so that data may go
        self._timer: asyncio.TimerHandle | None = None
        self._events_waiting, self._closing = asyncio.Event(), asyncio.Event()
        self._outages = BrokerOutageLog(url)
        self._task = supervisor.keep_running("the connection to the broker", self._keep_connected)

    @property
    def connected(self) -> bool:
        return self._client is not None

    @property
    def logged_in(self) -> bool:
        """The broker has let us in, though the claims may not be settled yet."""
        return self._joined is not None

    @property
    def limitations(self) -> list[str]:
        """What this broker, or its access rules, cannot support."""
        return self._election.limitations

    def epoch(self, channel: Channel, payload: bytes, arcs: Arcs, arrived_at: float) -> None:
        """One that has nothing to wait for, as most have not, goes past the queue."""
        client, now = self._client, time.monotonic()
        if client and client.writable and self.observations.passes(now - arrived_at):
            client.send(channel.topic, channel.outgoing(payload, arcs, now), 0)
        else:
            self.observations.put(QueuedEpoch(channel, payload, arcs, arrived_at))
            self._send_observations(2)  # one more than came, so that a backlog shrinks on a busy loop too

    def event(self, topic: str, payload: bytes) -> None:
        self.events.put(topic, payload)
        self._events_waiting.set()

    def retain(self, topic: str, payload: bytes) -> None:
        self.events.retain(topic, payload)
        self._events_waiting.set()

    def discard(self, stations: Collection[str]) -> None:
        self.observations.discard(stations)
        self.events.discard(stations)

    def want(self, stations: Collection[str]) -> None:
        """Claim these stations from now on, and give up the others."""
        self.claims.want(stations)
        self._election.wake()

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
        self._closing.set()
        self._election.wake()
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

    def _acknowledged_until(self, sent_at: float) -> None:
        self.round_trip_s = time.monotonic() - sent_at
        self.observations.confirm(sent_at)

    def _new_client(self) -> MqttClient:
        user, password = self._config.credentials(self._url) or (None, None)
        client = MqttClient(
            *self._url.endpoint,
            username=user,
            password=password,
            identifier=self._identifier,
            will=self._election.will,
            timeout=self._config.timeout_s,
            keepalive=self._election.keepalive_s,
            max_inflight_messages=0,  # limited here, so that paho keeps no backlog
            tls_context=self._tls,
            logger=_LIBRARY_LOG,
            # Without this, a QoS 1 publish after a QoS 0 one waits 40 ms for a delayed ACK.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = 2 * IN_FLIGHT
        client.on_writable, client.on_acknowledged = self._send_backlog_soon, self._acknowledged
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
            self.failures, self.unreachable = self.failures + 1, connected_at is None
            await asyncio.sleep(backoff.delay_s(worked_s=worked_s or 0))

    async def _session(self, client: MqttClient) -> None:
        """Returns once `close` has been carried out; raises when the connection fails."""
        self._joined = client
        jobs = [
            self._publish_until_closed(client),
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
            self._election.leave()
            await cancel(tasks)
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send_events(self, client: MqttClient) -> None:
        while self._joined is client:
            if self._client and (message := self.events.take()):
                sent_at = time.monotonic()
                await client.publish(message.topic, message.payload, qos=1, retain=message.retain)
                self._acknowledged_until(sent_at)
                if self._client is client:
                    self.events.acknowledged(message)
            else:
                self._events_waiting.clear()
                await self._events_waiting.wait()

    async def _publish_until_closed(self, client: MqttClient) -> None:
        await self._election.join(client)
        self._client, self.problem = client, None
        self._outages.connected()
        self._events_waiting.set()
        self._send_backlog_soon()
        await self._election.stay(client, until=self._closing)
        observations = self.observations
        while observations.counts.messages or observations.in_flight or not self.events.idle:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        await self._election.say_goodbye(client)


async def _disconnection(client: MqttClient) -> None:
    async for _ in client.messages:  # messages go to `on_message`, so this only ever raises
        pass
