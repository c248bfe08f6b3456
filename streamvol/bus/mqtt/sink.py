"""Results to an MQTT broker, and the daemon's status beside them."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Sequence
from itertools import islice, product

from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import AnyOutgoing, Link, Sink
from streamvol.bus.links.reconnect import CLOSE_TIMEOUT, OutageError, keep_connected
from streamvol.bus.mqtt.connection import MqttConnection, WillRefusedError
from streamvol.bus.mqtt.publisher import Message, Publisher, RefusedPublishError, TooLargeError
from streamvol.bus.mqtt.session import Session, Will, client_id
from streamvol.bus.settings.tables import DEFAULT_PREFIX, DEFAULT_STATUS_TOPIC, SinkSettings
from streamvol.bus.settings.topics import book_topic, books_prefix, check_topic, series_topic
from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey

log = logging.getLogger("streamvol")

_PUT_BACK_AT_ONCE = 200  # New results wait for no more than these.
_HANG_UPS_BY_CHANCE = 2
_SMALLER = "raise it, or make results smaller with fewer estimation.horizons or levels"


class MqttSink:
    def __init__(
        self, name: str, settings: SinkSettings, endpoint: Endpoint, identity: str | None
    ) -> None:
        self.link = Link(name, "sink")
        self._prefix = check_topic(settings.prefix or DEFAULT_PREFIX, "prefix")
        self._books_prefix = books_prefix(settings.books_prefix, self._prefix)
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
            # It holds nothing. That it is gone tells us that the retained results are too.
            kept="long" if identity else "not",
        )
        qos, retain = 0 if settings.qos == 0 else 1, settings.retain is not False
        lesser = dict.fromkeys(product((qos, 0), (retain, False)))
        self._wills = [Will(self._status, b"offline", *terms) for terms in lesser]
        self._suspected: Will | None = None
        self._retain = retain
        self._retained: dict[str, bytes] = {}  # The last result of each topic.
        self._to_put_back: dict[str, None] = {}
        self._broker_forgot = self._is_shown_offline = False
        self._hang_ups = 0  # In a row, while results were in flight.
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._unconfirmed: deque[Message] = deque()
        self._drained = asyncio.Event()
        self._connection: MqttConnection | None = None

    async def run(self) -> None:
        await keep_connected(self.link, self._serve, self._backoff, self._endpoint.redact)

    async def publish(self, results: Sequence[AnyOutgoing]) -> None:
        if not results:
            return
        messages = [(self._topic(r.key), r.payload) for r in results]
        self._unconfirmed.extend(messages)
        self._retained.update(messages)
        for topic, payload in messages:
            if not payload and not self._retained.get(topic):
                self._retained.pop(topic, None)
        for topic, _ in messages if self._to_put_back else ():
            self._to_put_back.pop(topic, None)
        self._drained.clear()
        if self._connection:
            self._connection.wake()
        await self._drained.wait()

    def recall(self, results: Sequence[AnyOutgoing]) -> None:
        for result in results:
            if (topic := self._topic(result.key)) not in self._retained:
                self._retained[topic] = result.payload
                if self._broker_forgot and self._retain:
                    self._to_put_back[topic] = None
        if self._connection:
            self._connection.wake()

    def outlive(self, other: Sink) -> None:
        if isinstance(other, MqttSink) and self._connection:
            places = {(each._endpoint.address.origin, each._status) for each in (self, other)}
            self._is_shown_offline |= len(places) == 1
            self._connection.wake()

    def _topic(self, key: SeriesKey | BookKey) -> str:
        if isinstance(key, BookKey):
            return book_topic(self._books_prefix, key)
        return series_topic(self._prefix, key)

    async def _serve(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            connection, will = await self._log_in(stack)
            self._connection = connection
            publisher = Publisher(connection, 2 * self._endpoint.keepalive, will.qos)
            self._retain = will.retain and connection.can_retain
            self._warn_of_what_is_given_up(publisher.qos)
            # A broker that crashed may have kept our session and still lost the latest results.
            self._broker_forgot |= self.link.connections > 0 or not connection.resumed
            lost = self._retained if self._broker_forgot and self._retain else {}
            coming = {topic for topic, _ in self._unconfirmed}
            self._to_put_back = dict.fromkeys(topic for topic in lost if topic not in coming)
            self.link.connections += 1
            try:
                await self._announce(publisher, b"online")
                if not (self._unconfirmed and self.link.state == "refused"):
                    self.link.report("up")
                while True:
                    await connection.until(
                        lambda: self._unconfirmed or self._to_put_back or self._is_shown_offline
                    )
                    if self._is_shown_offline:
                        await self._announce(publisher, b"online")
                    if self._unconfirmed:
                        await self._drain(publisher)
                    if self._to_put_back and not self._unconfirmed:
                        await self._put_back(publisher)
            except asyncio.CancelledError:
                await self._sign_off(connection, publisher)
                raise

    async def _log_in(self, stack: contextlib.AsyncExitStack) -> tuple[MqttConnection, Will]:
        """With the first will that the broker takes, which shows what it allows of results."""
        for will in self._wills:
            self._session.will = will
            connection = MqttConnection(self._endpoint, self._session)
            try:
                await stack.enter_async_context(connection.opened())
                break
            except WillRefusedError:
                if will is self._wills[-1]:
                    raise
        suspected, self._suspected = self._suspected, None
        # Under 3.1.1 the hanging up may have been chance, so it must happen twice.
        if not self._session.is_v5 and will not in (self._wills[0], suspected):
            self._suspected = will
            self._broker_forgot |= not connection.resumed
            raise OutageError("finding out what the broker allows", "connecting")
        return connection, will

    def _warn_of_what_is_given_up(self, qos: int) -> None:
        wanted, losses = self._wills[0], []
        if qos < wanted.qos:
            losses.append("allows only QoS 0, so a result can be lost on its way to a subscriber")
        if wanted.retain and not self._retain:
            losses.append("cannot retain, so a new subscriber sees nothing until the next bar")
        self.link.warn("terms", "; ".join(f"the broker {loss}" for loss in losses))

    async def _drain(self, publisher: Publisher) -> None:
        try:
            await self._send(publisher)
        except RefusedPublishError as refusal:
            advice = f"; {_SMALLER}" if isinstance(refusal, TooLargeError) else ""
            self.link.report("refused", self._endpoint.redact(f"{refusal}{advice}"))
            await asyncio.sleep(self._backoff.next_delay())
        else:
            self._backoff.reset()
            self.link.last_message = time.time()
            self.link.report("up")
            self._drained.set()

    async def _send(self, publisher: Publisher) -> None:
        if not self._retain:  # An empty message only clears what is retained.
            self._unconfirmed = deque(message for message in self._unconfirmed if message[1])
        waiting = len(self._unconfirmed)
        try:
            await publisher.send(self._unconfirmed, self._retain)
        except RefusedPublishError:
            raise
        except OutageError as outage:
            stuck = outage.state != "silent" and len(self._unconfirmed) >= waiting
            self._hang_ups = self._hang_ups + 1 if stuck else 0
            if self._hang_ups < _HANG_UPS_BY_CHANCE:
                raise
            topic, payload = self._unconfirmed[0]
            raise OutageError(
                f"{outage}, each time that it was sent a result of {len(payload):,} bytes on "
                f"{topic}; if that is over its size limit, {_SMALLER}",
                "refused",
            ) from None
        self._hang_ups = 0

    async def _put_back(self, publisher: Publisher) -> None:
        """Only while no result waits, so that what is retained never goes backward."""
        topics = list(islice(self._to_put_back, _PUT_BACK_AT_ONCE))
        for topic in topics:
            del self._to_put_back[topic]
        try:
            await publisher.send_all([(t, self._retained[t]) for t in topics], retain=True)
        except RefusedPublishError as refusal:
            self.link.warn("retained", f"not every retained result was put back: {refusal}")

    async def _announce(self, publisher: Publisher, status: bytes) -> None:
        self._is_shown_offline = False
        try:
            await publisher.send_all([(self._status, status)], self._retain)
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
