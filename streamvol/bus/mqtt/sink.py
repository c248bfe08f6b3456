"""Results to an MQTT broker, and the daemon's status beside them."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Sequence

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Link, Outgoing
from streamvol.bus.links.reconnect import CLOSE_TIMEOUT, OutageError, keep_connected
from streamvol.bus.mqtt.connection import MqttConnection
from streamvol.bus.mqtt.publisher import Message, Publisher, RefusedPublishError
from streamvol.bus.mqtt.session import Session, client_id
from streamvol.bus.settings.tables import DEFAULT_PREFIX, DEFAULT_STATUS_TOPIC, SinkSettings
from streamvol.bus.settings.topics import check_topic, series_topic
from streamvol.common.errors import InputError

log = logging.getLogger("streamvol")


class MqttSink:
    def __init__(
        self, name: str, settings: SinkSettings, endpoint: Endpoint, identity: str | None
    ) -> None:
        self.link = Link(name, "sink")
        self._prefix = check_topic(settings.prefix or DEFAULT_PREFIX, "prefix")
        self._status = check_topic(settings.status_topic or DEFAULT_STATUS_TOPIC, "status_topic")
        if f"{self._status}/".startswith(f"{self._prefix}/"):
            raise InputError(
                f"status_topic: {self._status} is under the prefix {self._prefix}, "
                "where subscribers expect only results"
            )
        self._endpoint = endpoint
        self._session = Session(
            settings.client_id or client_id(identity, f"sink {name}"),
            settings.mqtt_version,
            will=(self._status, b"offline"),
        )
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._unconfirmed: deque[Message] = deque()
        self._drained = asyncio.Event()
        self._connection: MqttConnection | None = None

    async def run(self) -> None:
        await keep_connected(self.link, self._serve, self._backoff, self._endpoint.redact)

    async def publish(self, results: Sequence[Outgoing]) -> None:
        if not results:
            return
        self._unconfirmed.extend((series_topic(self._prefix, r.key), r.payload) for r in results)
        self._drained.clear()
        if self._connection:
            self._connection.wake()
        await self._drained.wait()

    async def _serve(self) -> None:
        self._connection = connection = MqttConnection(self._endpoint, self._session)
        async with connection.opened():
            self.link.connections += 1
            publisher = Publisher(connection, 2 * self._endpoint.keepalive)
            try:
                await self._announce(publisher, b"online")
                self.link.report("up")
                while True:
                    await connection.until(self._unconfirmed.__len__)
                    await self._drain(publisher)
            except asyncio.CancelledError:
                await self._sign_off(connection, publisher)
                raise

    async def _drain(self, publisher: Publisher) -> None:
        try:
            await publisher.send(self._unconfirmed, retain=True)
        except RefusedPublishError as refusal:
            self.link.report("refused", self._endpoint.redact(str(refusal)))
            await asyncio.sleep(self._backoff.next_delay())
        else:
            self._backoff.reset()
            self.link.last_message = time.time()
            self.link.report("up")
            self._drained.set()

    async def _announce(self, publisher: Publisher, status: bytes) -> None:
        try:
            await publisher.send_all([(self._status, status)], retain=True)
        except RefusedPublishError as refusal:
            # Results matter more than the status, and may well be allowed.
            log.warning("sink %s cannot announce its status: %s", self.link.name, refusal)

    async def _sign_off(self, connection: MqttConnection, publisher: Publisher) -> None:
        with contextlib.suppress(OutageError, TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await self._announce(publisher, b"offline")
            return
        # Without a goodbye, the broker publishes the will.
        connection.fail(OutageError("closed"))
