"""One connection to the broker, kept up for ever. Stations hand over their messages and never wait."""

import asyncio
import logging
import re
import secrets
import socket
import time
from contextlib import suppress

import aiomqtt
import orjson

from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.live.config.address import Url, explain
from phasemend.live.config.keys import MqttConfig
from phasemend.live.config.tls import client_context
from phasemend.live.process.turns import cancel
from phasemend.live.sinks.mqtt.client import MqttClient
from phasemend.live.sinks.mqtt.outbox import EventQueue, Observation, ObservationQueue
from phasemend.live.sources.backoff import Backoff

log = logging.getLogger(__name__)
_LIBRARY_LOG = logging.getLogger(f"{__name__}.paho")
_LIBRARY_LOG.disabled = True  # each failure is reported here, once, with its cause

IN_FLIGHT = 20  # unacknowledged QoS 1 messages
RETRY_MIN_S, RETRY_MAX_S = 0.5, 5
# A backlog leaves at up to 10,000 messages a second, so as not to flood a broker that has just come back.
_BATCH, _BATCH_PAUSE_S = 20, 0.002
_POLL_S = 0.01
_ROOM_MESSAGES = 200


class Publisher:
    def __init__(self, config: MqttConfig, url: Url, instance: str) -> None:
        self.prefix = config.prefix
        self.observations, self.events = ObservationQueue(config), EventQueue(config)
        self.failures = 0
        self.problem: str | None = None
        """Why the last connection failed."""
        self.round_trip_s: float | None = None
        """Of the last message that the broker acknowledged."""
        self._config, self._url, self._instance = config, url, instance
        self._online_topic = f"{config.prefix}/_online/{instance}"
        # The same for every reconnection, so that the broker ends a dead session at once.
        self._identifier = f"phasemend-{instance}-{secrets.token_hex(4)}"
        self._tls = client_context(config.ca_file, config.cert_file, config.key_file) if url.tls else None
        self._client: MqttClient | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._events_waiting, self._closing = asyncio.Event(), asyncio.Event()
        self._task = asyncio.create_task(self._keep_connected())

    @property
    def connected(self) -> bool:
        return self._client is not None

    def observation(self, item: Observation) -> None:
        self.observations.put(item)
        self._send_observations(2)  # one more than came, so that a backlog shrinks however busy the loop is

    def event(self, topic: str, payload: bytes) -> None:
        self.events.put(topic, payload)
        self._events_waiting.set()

    def retain(self, topic: str, payload: bytes) -> None:
        self.events.retain(topic, payload)
        self._events_waiting.set()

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
        while count and client.writable and (message := queue.take(now)):
            client.send(*message)
            count -= 1
        if queue.counts.messages and not self._timer and client.writable:
            self._timer = asyncio.get_running_loop().call_later(_BATCH_PAUSE_S, self._send_backlog)

    def _send_backlog(self) -> None:
        self._timer = None
        self._send_observations()

    def _online(self, online: bool) -> bytes:
        return orjson.dumps(
            {"schema": SCHEMA_VERSION, "type": "online", "instance": self._instance, "online": online}
        )

    def _new_client(self) -> MqttClient:
        user, password = self._config.credentials(self._url) or (None, None)
        client = MqttClient(
            *self._url.endpoint,
            username=user,
            password=password,
            identifier=self._identifier,
            will=aiomqtt.Will(self._online_topic, self._online(False), qos=1, retain=True),
            timeout=self._config.timeout_s,
            keepalive=min(max(round(self._config.timeout_s), 5), 600),
            max_inflight_messages=0,  # limited here, so that paho keeps no backlog
            tls_context=self._tls,
            logger=_LIBRARY_LOG,
            # Without this, a QoS 1 publish after a QoS 0 one waits 40 ms for a delayed ACK.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = 2 * IN_FLIGHT
        client.on_writable = self._send_backlog_soon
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
                    log.info("connected to the broker at %s", self._url)
                    await self._session(client)
                return
            except (aiomqtt.MqttError, OSError) as error:
                verb = "lost" if connected_at else "cannot reach"
                self.problem = _cause(error)
                log.warning("%s the broker at %s: %s; will retry", verb, self._url, self.problem)
            except Exception:
                log.exception("the connection to the broker failed unexpectedly; will retry")
            finally:
                client.abort()
            self.failures += 1
            await asyncio.sleep(
                backoff.delay_s(worked_s=time.monotonic() - connected_at if connected_at else 0)
            )

    async def _session(self, client: MqttClient) -> None:
        """Returns once `close` has been carried out; raises when the connection fails."""
        self._client = client
        jobs = [
            self._announce(client),
            _disconnection(client),
            *(self._send_events(client) for _ in range(IN_FLIGHT)),
        ]
        tasks = [asyncio.create_task(job) for job in jobs]
        self._send_backlog_soon()
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except BaseException:
            client.abort()
            self.observations.connection_lost()
            self.events.connection_lost()
            raise
        finally:
            self._client = None
            await cancel(tasks)
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _send_events(self, client: MqttClient) -> None:
        while self._client is client:
            if message := self.events.take():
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

    async def _announce(self, client: MqttClient) -> None:
        """Repeat the online topic: its acknowledgement proves that the broker still reads."""
        while not self._closing.is_set():
            await self._publish(client, self._online_topic, self._online(True), retain=True)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), self._config.timeout_s / 2)
        while self.observations.counts.messages or not self.events.idle:  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        await self._publish(client, self._online_topic, self._online(False), retain=True)


async def _disconnection(client: MqttClient) -> None:
    async for _ in client.messages:  # we subscribe to nothing, so this only ever raises
        pass


def _cause(error: BaseException) -> str:
    """aiomqtt wraps the socket's error, and a failed goodbye wraps that."""
    link: BaseException | None = error
    while link:
        text = str(link).lower()
        if isinstance(link, TimeoutError):
            return "it does not answer"
        if isinstance(link, OSError):
            return explain(link)
        if "not authorized" in text or "bad user" in text:
            return "it refused the user, password or certificate"
        link = link.__cause__ or link.__context__
    return (
        "the connection was closed"
        if re.search("isconnect|not currently|not publish|was lost", str(error))
        else str(error)
    )
