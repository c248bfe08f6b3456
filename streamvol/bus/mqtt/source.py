"""Bars or positions from an MQTT broker, acknowledged only when the daemon says so."""

import asyncio
from collections import deque
from functools import partial

from streamvol.bus.decoding.receiver import Receiver
from streamvol.bus.links.backoff import Backoff
from streamvol.bus.links.endpoint import Endpoint
from streamvol.bus.links.link import Deliver, Delivery, Link, SeriesTest, Source
from streamvol.bus.links.memory import Memory
from streamvol.bus.links.reconnect import OutageError, keep_connected
from streamvol.bus.mqtt.connection import RECEIVE_WINDOW, MqttConnection
from streamvol.bus.mqtt.filters import Filters, filters_that_fit
from streamvol.bus.mqtt.packets import RETAINED, Incoming
from streamvol.bus.mqtt.session import Session
from streamvol.bus.settings.tables import SourceSettings
from streamvol.bus.settings.topics import subscription
from streamvol.common.text import quoted
from streamvol.data.trades import BarOrTrade

# Above the window, so that a daemon that is behind still reads the answers to its pings.
_MAX_WAITING = 2 * RECEIVE_WINDOW
_MAX_WAITING_BYTES = 64 * 1024 * 1024
# Messages that wait together share the cost of a delivery, up to these.
_MOST_TOGETHER, _MOST_BYTES_TOGETHER = 200, 64 * 1024
_MOST_STRAYS = 100  # Topics of a connection whose subscription is searched for.


class _Inbox:
    """Messages read and not yet delivered. The broker's window does not bound them at QoS 0."""

    def __init__(self, connection: MqttConnection, most_together: int) -> None:
        self._connection, self._most_together = connection, most_together
        self._messages: deque[Incoming] = deque()
        self._bytes = 0
        self._paused = False

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, messages: list[Incoming]) -> None:
        self._messages += messages
        self._bytes += sum(len(payload) + len(topic) for payload, topic, _, _ in messages)
        if not self._paused and self._is_full():
            self._paused = True
            self._connection.set_reading(False)

    def get(self) -> list[Incoming]:
        """Take the next message, and those behind it if all are short, and redelivered or not."""
        waiting, taken, size = self._messages, list[Incoming](), 0
        while waiting and len(taken) < self._most_together:
            more = len(waiting[0][0]) + len(waiting[0][1])
            if taken and (size + more > _MOST_BYTES_TOGETHER or waiting[0][3] != taken[0][3]):
                break
            taken.append(waiting.popleft())
            size += more
        self._bytes -= size
        if self._paused and not self._is_full():
            self._paused = False
            self._connection.set_reading(True)
        return taken

    def _is_full(self) -> bool:
        return len(self._messages) > _MAX_WAITING or self._bytes > _MAX_WAITING_BYTES


class MqttSource:
    def __init__(
        self,
        name: str,
        settings: SourceSettings,
        endpoint: Endpoint,
        identity: str | None,
        memory: Memory,
    ) -> None:
        self.link = Link(name, "source")
        self._endpoint, self._memory = endpoint, memory
        self._is_of_positions = bool(settings.positions)
        self._cargo = "positions" if settings.positions else "bars"
        self._kept = kept = next(each for each in memory.sessions if each.name == name)
        self._session = Session(
            kept.client_id, settings.mqtt_version, kept="long" if identity else "briefly"
        )
        self._filters = list(dict.fromkeys(map(subscription, settings.topics)))
        self._wanted = Filters(self._filters)
        # What waits for a topic that has moved to another source is only in this session.
        others = [each for each in memory.sessions if each is not kept]
        self._moved = Filters(
            f for each in others if each.origin == kept.origin for f in each.filters
        )
        self._has_strays = kept.has_unknown_filters or set(kept.filters) != set(self._filters)
        self._strays: dict[str, bool] = {}  # Each topic, and whether it has been dealt with.
        self._backoff = Backoff(endpoint.reconnect_delay)
        self._receiver = Receiver(self.link, settings, self._backoff, endpoint.redact)

    async def run(self, deliver: Deliver) -> None:
        receive = partial(self._receive, deliver)
        await keep_connected(self.link, receive, self._backoff, self._endpoint.redact)

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        if isinstance(earlier, MqttSource) and earlier._kept.client_id == self._kept.client_id:
            return self._receiver.succeed(earlier._receiver)
        return []

    def forget(self, is_gone: SeriesTest) -> None:
        self._receiver.forget(is_gone)

    async def _receive(self, deliver: Deliver) -> None:
        if self._kept.earlier_ids:
            await self._find_earlier_session()
        connection = MqttConnection(self._endpoint, self._session)
        inbox = _Inbox(connection, 1 if self._is_of_positions else _MOST_TOGETHER)
        connection.on_messages = inbox.put
        async with connection.opened():
            self._check_session(connection)
            self._receiver.connected(connection.resumed)
            # Reconnecting would not make a publisher speak, so silence is only reported.
            connection.on_tick = self._receiver.check_silence
            # A resumed session's backlog comes ahead of the answer to the subscription.
            subscribing = asyncio.create_task(self._subscribe(connection))
            try:
                await self._pass_on(connection, inbox, deliver)
            finally:
                subscribing.cancel()

    async def _find_earlier_session(self) -> None:
        """Try each id that release 0.1 may have used. What arrives meanwhile will come again."""
        kept = self._kept
        for guess in dict.fromkeys([kept.client_id, *kept.earlier_ids]):
            if any(each.client_id == guess for each in self._memory.sessions if each is not kept):
                continue
            self._session.client_id = guess
            async with MqttConnection(self._endpoint, self._session).opened() as connection:
                if connection.resumed:
                    kept.client_id = guess
                    break
            # Asking made a session, and a clean start removes it.
            async with MqttConnection(
                self._endpoint, Session(guess, self._session.version)
            ).opened():
                pass
        self._session.client_id, kept.earlier_ids = kept.client_id, []

    def _check_session(self, connection: MqttConnection) -> None:
        kept, asked, granted = self._kept, self._session.expiry, connection.expiry
        if not connection.resumed:
            if kept.exists and asked:
                self.link.report_loss(
                    f"the broker has forgotten our session, so any {self._cargo} published while "
                    "we were away are lost; turn on its persistence, and see how long it keeps a "
                    "session"
                )
            kept.filters, kept.has_unknown_filters = list(self._filters), False
            self._has_strays = False
        kept.exists = True
        self._strays.clear()
        self.link.session_expiry = granted if self._session.is_v5 else None
        shorter = (
            f"the broker keeps our session for {granted:,} s, not the {asked:,} s that we asked "
            f"for; {self._cargo} are lost if we are away for longer"
        )
        self.link.warn("expiry", shorter if granted < asked else "")

    async def _subscribe(self, connection: MqttConnection) -> None:
        """Subscribe, and report an outage at once, even while the daemon holds up `deliver`."""
        try:
            # A broker may queue nothing sent at QoS 0, and then only its retained copy tells us.
            codes = await connection.subscribe(self._filters, retained_again=self._is_of_positions)
            for topic, code in zip(self._filters, codes, strict=False):
                if code.is_failure:
                    detail = f"the broker refused the subscription to {topic}: {code}"
                    raise OutageError(detail, "refused")
            warning = f"the broker grants only QoS 0, so {self._cargo} can be lost"
            self.link.warn("qos", warning if any(code.value == 0 for code in codes) else "")
            # Only now, so that a topic which both an old and a new filter fit has no gap.
            dropped = [each for each in self._kept.filters if each not in self._filters]
            if not any(code.is_failure for code in await connection.unsubscribe(dropped)):
                self._kept.filters = list(self._filters)
            self._receiver.subscribed()
            while True:
                await connection.until(lambda: not all(self._strays.values()))
                topic = next(topic for topic, done in self._strays.items() if not done)
                self._strays[topic] = True
                await connection.unsubscribe(filters_that_fit(topic))
        except OutageError as outage:
            connection.fail(outage)
            self._receiver.disconnected()
            self.link.report(outage.state, self._endpoint.redact(str(outage)))

    async def _pass_on(self, connection: MqttConnection, inbox: _Inbox, deliver: Deliver) -> None:
        """What was read is delivered even after an outage, since the broker may have lost it."""
        while True:
            await connection.until(inbox.__len__)
            while inbox:
                taken = inbox.get()
                answers = b"".join([answer for _, _, answer, _ in taken])
                acknowledge = partial(connection.acknowledge, answers) if answers else None
                wanted = [
                    (payload, topic)
                    for payload, topic, _, _ in taken
                    if not (self._has_strays and self._is_stray(connection, topic))
                ]
                if wanted:
                    flags = taken[0][3]
                    screen = partial(_mark_repeat, flags) if flags else None
                    await self._receiver.take_together(deliver, wanted, acknowledge, screen)
                elif acknowledge:  # In its turn.
                    await deliver(Delivery(self.link.name, [], [], acknowledge))

    def _is_stray(self, connection: MqttConnection, topic: str) -> bool:
        """Whether a message came by a subscription that the settings no longer have."""
        if not topic or self._wanted.match(topic):
            return False
        if self._kept.has_unknown_filters and len(self._strays) < _MOST_STRAYS:
            self._strays.setdefault(topic, False)
            connection.wake()
        if self._moved.match(topic):
            return False
        if "strays" not in self.link.warnings:
            text = f"messages on topics that were taken out, such as {quoted(topic)}, are left out"
            self.link.warn("strays", self._endpoint.redact(text))
        return True


def _mark_repeat(flags: int, delivery: Delivery) -> None:
    delivery.is_redelivered, delivery.is_retained = True, bool(flags & RETAINED)
