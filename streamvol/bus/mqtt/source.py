"""Bars from an MQTT broker, acknowledged only when the daemon says so."""

import asyncio
import logging
from collections import deque
from functools import partial

from paho.mqtt.client import MQTTMessage

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Link
from streamvol.bus.links.reconnect import OutageError, keep_connected
from streamvol.bus.mqtt.connection import RECEIVE_WINDOW, MqttConnection
from streamvol.bus.mqtt.session import Session, client_id
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.topics import subscription

log = logging.getLogger("streamvol")

# Above the window, so that a daemon that is behind still reads the answers to its pings.
_MAX_WAITING = 2 * RECEIVE_WINDOW
_MAX_WAITING_BYTES = 64 * 1024 * 1024


class _Inbox:
    """Messages read and not yet delivered. The broker's window does not bound them at QoS 0."""

    def __init__(self, connection: MqttConnection) -> None:
        self._connection = connection
        self._messages: deque[tuple[bytes, str, int]] = deque()
        self._bytes = 0
        self._paused = False

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._messages.append((bytes(message.payload), topic, message.mid if message.qos else 0))
        self._bytes += len(message.payload) + len(topic)
        if not self._paused and self._is_full():
            self._paused = True
            self._connection.set_reading(False)

    def get(self) -> tuple[bytes, str, int]:
        payload, topic, _ = message = self._messages.popleft()
        self._bytes -= len(payload) + len(topic)
        if self._paused and not self._is_full():
            self._paused = False
            self._connection.set_reading(True)
        return message

    def _is_full(self) -> bool:
        return len(self._messages) > _MAX_WAITING or self._bytes > _MAX_WAITING_BYTES


class MqttSource:
    def __init__(
        self, name: str, settings: SourceSettings, endpoint: Endpoint, identity: str | None
    ) -> None:
        self.link = Link(name, "source")
        self._endpoint = endpoint
        self._session = Session(
            settings.client_id or client_id(identity, f"source {name}"),
            settings.mqtt_version,
            kept="long" if identity else "briefly",
        )
        self._filters = list(dict.fromkeys(map(subscription, settings.topics)))
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)

    async def run(self, deliver: Deliver) -> None:
        receive = partial(self._receive, deliver)
        await keep_connected(self.link, receive, self._backoff, self._endpoint.redact)

    async def _receive(self, deliver: Deliver) -> None:
        connection = MqttConnection(self._endpoint, self._session)
        inbox = _Inbox(connection)
        connection.on_message = inbox.put
        async with connection.opened():
            if self.link.connections and self._session.expiry and not connection.resumed:
                log.warning(
                    "source %s: the broker has forgotten our session, so bars published "
                    "while we were away are lost; turn on its persistence",
                    self.link.name,
                )
            self._receiver.connected(connection.resumed)
            # Reconnecting would not make a publisher speak, so silence is only reported.
            connection.on_tick = self._receiver.check_silence
            # A resumed session's backlog comes ahead of the answer to the subscription.
            subscribing = asyncio.create_task(self._subscribe(connection))
            try:
                await self._pass_on(connection, inbox, deliver)
            finally:
                subscribing.cancel()

    async def _subscribe(self, connection: MqttConnection) -> None:
        """Subscribe, and report an outage at once, even while the daemon holds up `deliver`."""
        try:
            codes = await connection.subscribe(self._filters)
            for topic, code in zip(self._filters, codes, strict=False):
                if code.is_failure:
                    detail = f"the broker refused the subscription to {topic}: {code}"
                    raise OutageError(detail, "refused")
                if code.value == 0:
                    log.warning(
                        "source %s: the broker grants only QoS 0, so bars can be lost",
                        self.link.name,
                    )
            self._receiver.subscribed()
            await connection.until(lambda: False)
        except OutageError as outage:
            connection.fail(outage)
            self._receiver.disconnected()
            self.link.report(outage.state, self._endpoint.redact(str(outage)))

    async def _pass_on(self, connection: MqttConnection, inbox: _Inbox, deliver: Deliver) -> None:
        """What was read is delivered even after an outage, since the broker may have lost it."""
        while True:
            await connection.until(inbox.__len__)
            while inbox:
                payload, topic, packet_id = inbox.get()
                acknowledge = partial(connection.acknowledge, packet_id) if packet_id else None
                await self._receiver.take(deliver, payload, topic, acknowledge)
