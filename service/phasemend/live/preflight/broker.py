"""Trying the broker's login and access rules.

The trial has a client id of its own, no will and no lasting session. It retains nothing, and publishes only
on topics that end in its own random name, so no station's topic or marker is touched.
"""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import orjson
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from phasemend.errors import PhasemendError
from phasemend.gnss.events import SCHEMA_VERSION
from phasemend.live.config.address import Url, explain
from phasemend.live.config.keys import MqttConfig
from phasemend.live.config.tls import client_context
from phasemend.live.preflight.finding import Finding

ECHO_S = 2.0  # for a message to come back once the broker has acknowledged it
LARGEST_MESSAGE_BYTES = 64 << 10  # a generous `obs`


class _Session:
    """One connection, driven by the calling thread. Every failure is a `PhasemendError`."""

    def __init__(self, url: Url, config: MqttConfig, protocol: MQTTProtocolVersion) -> None:
        self.name = f"phasemend-check-{secrets.token_hex(3)}"
        self._url, self._timeout_s = url, config.timeout_s
        self._answers: dict[str, Any] = {}
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, self.name, protocol=protocol, reconnect_on_failure=False
        )
        client.connect_timeout = config.timeout_s
        if login := config.credentials(url):
            client.username_pw_set(*login)
        if url.tls:
            client.tls_set_context(client_context(config.ca_file, config.cert_file, config.key_file))
        client.on_connect = lambda _, __, ___, code, limits: self._answers.update(login=code, limits=limits)
        client.on_subscribe = lambda _, __, ___, codes, ____: self._answers.update(subscription=codes[0])
        client.on_publish = lambda _, __, ___, code, ____: self._answers.update(publication=code)
        client.on_message = lambda _, __, message: self._answers.update({message.topic: True})
        client.on_log = self._note_error
        self._error = ""

    def _note_error(self, client: object, userdata: object, level: int, text: str) -> None:
        """paho gives the socket's error, such as a TLS alert, only to its log."""
        if level == paho.MQTT_LOG_ERR:
            self._error = text

    def _await(self, answer: str, timeout_s: float) -> Any:
        """None if it does not come in time."""
        deadline = time.monotonic() + timeout_s
        while answer not in self._answers and time.monotonic() < deadline:
            if self._client.loop(0.1) and answer not in self._answers:
                raise PhasemendError(
                    "it closed the connection" + (f" ({self._error})" if self._error else "")
                )
        return self._answers.get(answer)

    def _require(self, answer: str) -> None:
        if (code := self._await(answer, self._timeout_s)) is None:
            raise PhasemendError(f"it did not answer the {answer} within {self._timeout_s:g} s")
        if code.is_failure:
            raise PhasemendError(f"it refused the {answer} ({str(code).lower()})")

    def log_in(self) -> Any:
        """Gives the limits that an MQTT 5 broker states."""
        try:
            self._client.connect(*self._url.endpoint)
        except OSError as error:
            raise PhasemendError(f"cannot connect: {explain(error)}") from None
        self._require("login")
        return self._answers["limits"]

    def subscribe(self, topics: str) -> None:
        self._client.subscribe(topics)
        self._require("subscription")

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload, qos=1)
        self._require("publication")

    def comes_back(self, topic: str) -> bool:
        return bool(self._await(topic, ECHO_S))

    def close(self) -> None:
        self._client.disconnect()
        if sock := self._client.socket():
            sock.close()


def try_broker(url: Url, config: MqttConfig) -> list[Finding]:
    """The login is tried by MQTT 3.1.1, as the service does, and the rest by MQTT 5, which names refusals."""
    subject = f"broker {url}"
    try:
        with closing(_Session(url, config, paho.MQTTv311)) as session:
            session.log_in()
    except PhasemendError as error:
        wants_certificate = url.tls and str(error).startswith("it closed")
        hint = (
            "; it probably wants a client certificate that it trusts (cert_file)" if wants_certificate else ""
        )
        return [Finding("FAILED", subject, f"{error}{hint}")]
    findings = [Finding("ok", subject, "it accepts the login")]
    protocol = paho.MQTTv5
    try:
        with closing(_Session(url, config, protocol)) as session:
            findings += [Finding("FAILED", subject, problem) for problem in _limits(session.log_in())]
    except PhasemendError:
        protocol = paho.MQTTv311

    def failure(trial: Callable[[_Session], None]) -> str | None:
        """Each trial has its own connection, because some brokers refuse by closing it."""
        try:
            with closing(_Session(url, config, protocol)) as session:
                session.log_in()
                trial(session)
        except PhasemendError as error:
            return str(error)
        return None

    for base in (f"{config.prefix}/_online", f"{config.prefix}/_owner") if config.owner_topics else ():
        if problem := failure(partial(_echo, base)):
            detail = f"{problem}; the standby and saved state need them read and written"
            findings.append(Finding("FAILED", f"topics {base}/+", detail))
        else:
            findings.append(Finding("ok", f"topics {base}/+", "they may be read and written"))
    base, subject = f"{config.prefix}/_check", f"topics {config.prefix}/#"
    if problem := failure(partial(_write if protocol == paho.MQTTv5 else _echo, base)):
        detail = (
            f"under {base}, {problem}. The stations' own topics are not tried, as their users would notice"
        )
        return [*findings, Finding("unknown", subject, detail)]
    return [*findings, Finding("ok", subject, f"{base}, which stands in for a station, may be written")]


def _limits(stated: object) -> Iterator[str]:
    if not getattr(stated, "RetainAvailable", True):
        yield "it retains no messages (retain_available), which the service needs"
    if (size := getattr(stated, "MaximumPacketSize", LARGEST_MESSAGE_BYTES)) < LARGEST_MESSAGE_BYTES:
        yield f"it takes packets of only {size} bytes (max_packet_size); allow {LARGEST_MESSAGE_BYTES}"


def _write(base: str, session: _Session) -> None:
    """Anyone who listens to every topic hears that there is no such marker, or that this client has left."""
    fields = {"schema": SCHEMA_VERSION, "type": "online", "instance": session.name, "online": False}
    goodbye = orjson.dumps(fields | {"run": secrets.token_hex(16), "keepalive_s": 60})
    session.publish(f"{base}/{session.name}", b"" if base.endswith("/_owner") else goodbye)


def _echo(base: str, session: _Session) -> None:
    session.subscribe(f"{base}/+")
    _write(base, session)
    if not session.comes_back(f"{base}/{session.name}"):
        raise PhasemendError("a message that was sent did not come back")
