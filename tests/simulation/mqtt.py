"""An MQTT broker in memory, with the habits of Mosquitto, RabbitMQ or aedes, and a client for the service."""

import asyncio

import aiomqtt

from tests.simulation.clock import Process

LATENCY_S = 0.005
_OUTSIDE = Process()  # the broker runs on while its clients are paused


class Broker:
    def __init__(self, habits, persistent, allows_markers, on_message):
        self.up = True
        self.sessions, self._retained = {}, {}
        self._habits, self._persistent, self._allows_markers = habits, persistent, allows_markers
        self._on_message = on_message

    def stop(self):
        self.up = False
        for session in list(self.sessions.values()):
            self.end(session)
        if not self._persistent:
            self._retained = {}

    def begin(self, session):
        if old := self.sessions.get(session.identifier):
            self.end(old)
        self.sessions[session.identifier] = session

    def end(self, session):
        if self.sessions.get(session.identifier) is session:
            del self.sessions[session.identifier]
            session.down(session.closed)
            if session.will:
                self.publish(session.will.topic, session.will.payload, True)

    def expire(self, now):
        for session in list(self.sessions.values()):
            if now - session.heard_at > 1.5 * session.keepalive_s:
                self.end(session)

    def publish(self, topic, payload, retain):
        if "/_owner/" in topic and not self._allows_markers:
            return
        if retain:
            self._retained[topic] = payload
        if self.up:
            self._on_message(topic, payload)
            for session in self.sessions.values():
                if topic in session.topics or f"{topic.rpartition('/')[0]}/+" in session.topics:
                    session.down(session.heard, self._spelt(topic), payload, False)

    def subscribe(self, session, wanted):
        session.topics.update(wanted)
        for topic, payload in self._retained.items():
            by_wildcard = f"{topic.rpartition('/')[0]}/+" in wanted and self._habits != "rabbitmq"
            if payload and (topic in wanted or by_wildcard):
                late_s = 0.1 if self._habits == "aedes" else 0.0
                _OUTSIDE.call(session.down, session.heard, self._spelt(topic), payload, True, after_s=late_s)

    def _spelt(self, topic):
        return topic.replace(".", "/") if self._habits == "rabbitmq" else topic


class Route:
    """One host's way to the broker: "open", "silent" while packets are lost, or "refused"."""

    def __init__(self, broker):
        self.broker, self.state, self.clients = broker, "open", []

    def cut(self, state, broker_notices):
        self.state = state
        for client in self.clients:
            client.dead = True
            if state == "refused":
                client.process.call(client.closed)
            if broker_notices:
                self.broker.end(client)
        self.clients = []


class Client:
    """What the publisher uses of `MqttClient`."""

    def __init__(self, route, *_, identifier, will, timeout, keepalive, **__):
        self.identifier, self.will, self.keepalive_s = identifier, will, keepalive
        self.process, self.topics, self.dead = Process.current(), set(), False
        self._route, self._broker, self._timeout_s = route, route.broker, timeout
        self._loop = asyncio.get_running_loop()
        self._closed = asyncio.Event()
        self.heard_at = self._loop.time()
        self.messages = self._until_closed()

    async def __aenter__(self):
        if self._route.state == "refused" or (self._route.state == "open" and not self._broker.up):
            raise aiomqtt.MqttError("refused") from ConnectionRefusedError()
        self.dead = self._route.state == "silent"
        self._route.clients.append(self)
        await self._ask(self._begin, connecting=True)
        return self

    def _begin(self):
        if self._broker.up:
            self._broker.begin(self)

    async def __aexit__(self, kind, *_):
        if not kind:
            self._up(setattr, self, "will", None)
            self._up(self._broker.end, self)

    @property
    def writable(self):
        return not self._closed.is_set()

    def abort(self):
        self._up(self._broker.end, self)
        self.closed()

    def send(self, topic, payload, qos):
        self._up(self._broker.publish, topic, payload, False)
        if qos:
            self._up(self.down, lambda: self.on_acknowledged())

    def retain(self, topic, payload):
        self._up(self._broker.publish, topic, payload, True)

    async def publish(self, topic, payload, qos, retain):
        await self._ask(self._broker.publish, topic, payload, retain)

    async def subscribe(self, topics):
        await self._ask(self._broker.subscribe, self, [topics] if isinstance(topics, str) else dict(topics))

    async def unsubscribe(self, topic):
        await self._ask(self.topics.discard, topic)

    async def _ask(self, job, *arguments, connecting=False):
        answered = asyncio.Event()
        self._up(job, *arguments, connecting=connecting)
        self._up(self.down, answered.set)
        try:
            async with asyncio.timeout(self._timeout_s):
                await answered.wait()
        except TimeoutError as error:
            raise aiomqtt.MqttError("timed out") from error

    def _up(self, job, *arguments, connecting=False):
        def arrive():
            if not self.dead and (connecting or self._broker.sessions.get(self.identifier) is self):
                self.heard_at = self._loop.time()
                job(*arguments)

        if not (self.process.killed or self._closed.is_set()):
            _OUTSIDE.call(arrive, after_s=LATENCY_S)

    def down(self, job, *arguments):
        if not self.dead:
            self.process.call(lambda: self._closed.is_set() or job(*arguments), after_s=LATENCY_S)

    def heard(self, topic, payload, retained):
        self.on_message(topic, payload, retained)

    def closed(self):
        self._closed.set()

    async def _until_closed(self):
        await self._closed.wait()
        raise aiomqtt.MqttError("Disconnected")
        yield
