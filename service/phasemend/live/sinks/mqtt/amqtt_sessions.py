"""Persistent sessions for the embedded broker: the one place that uses amqtt's private methods.

Measured with amqtt 0.12.1, for a subscriber who was away for 100 events at QoS 1, 1,000 epochs of 20 kB at
QoS 0 and 50 retained reports. With this class it gets the 100 events and nothing else.

| Without | It happens that |
|---|---|
| the whole class | the subscriber gets none of the events |
| `_retain_broadcast_message`, `_handle_message_delivery` | the epochs are queued too: 21 MB, with no limit |
| `_publish_session_retained_messages` | the events arrive marked as retained |
| `_publish_retained_messages_for_subscription` | a client of another topic is sent all 50 reports |
"""

import asyncio
from importlib.metadata import version
from typing import Any

from amqtt.broker import Broker
from amqtt.plugins.base import BaseAuthPlugin

SESSION_MESSAGES = 10_000  # that wait for a subscriber who is away; the oldest are dropped
TESTED_RELEASE = "0.12"


def supported() -> bool:
    """With any other release of amqtt, the plain `Broker` is used, which queues nothing."""
    return version("amqtt").startswith(f"{TESTED_RELEASE}.")


class AdmitEveryone(BaseAuthPlugin):  # type: ignore[misc]
    """amqtt's own plug-in would mark each session as anonymous, and nothing is queued for those."""

    async def authenticate(self, *, session: Any) -> bool:
        return True


class SessionBroker(Broker):  # type: ignore[misc]
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config | {"plugins": {f"{__name__}.AdmitEveryone": {}}})
        self._published_qos: dict[str, int] = {}

    def session_overflowed(self, client_id: str) -> None:
        """Called for each message that is dropped from a full queue."""

    async def _handle_message_delivery(self, session: Any, handler: Any, delivery: Any) -> bool:
        if message := delivery.result():
            self._published_qos[message.topic] = message.qos
        return bool(await super()._handle_message_delivery(session, handler, delivery))

    async def _retain_broadcast_message(self, broadcast: dict[str, Any], qos: int, session: Any) -> None:
        """amqtt would queue without a limit, and QoS 0 too."""
        if self._published_qos.get(broadcast["topic"], 1):
            if session.retained_messages.qsize() >= SESSION_MESSAGES:
                session.retained_messages.get_nowait()
                self.session_overflowed(session.client_id)
            await super()._retain_broadcast_message(broadcast, qos, session)

    async def _publish_session_retained_messages(self, session: Any) -> None:
        """amqtt would set the retain flag, which some clients take for stale news."""
        handler, queue = self._get_handler(session), session.retained_messages
        while not queue.empty():
            message = queue.get_nowait()
            sending = handler.mqtt_publish(message.topic, message.data, message.qos, retain=False)
            self._tasks_queue.append(asyncio.ensure_future(sending))

    async def _publish_retained_messages_for_subscription(self, wish: tuple[str, int], session: Any) -> None:
        """amqtt would greet each client with the retained messages of everybody's subscriptions.

        At QoS 1 it would also wait for their acknowledgement, and so miss that the client has left.
        """
        if any(other.client_id == session.client_id for other, _ in self._subscriptions.get(wish[0], ())):
            await super()._publish_retained_messages_for_subscription((wish[0], 0), session)
