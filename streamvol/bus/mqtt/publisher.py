"""Publishing in order, with many messages in flight."""

import time
from collections import deque
from collections.abc import Iterable
from itertools import islice, takewhile

from paho.mqtt.reasoncodes import ReasonCode

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.mqtt.connection import MqttConnection

Message = tuple[str, bytes]  # A topic and a payload.

_CONFIRM_TIMEOUT = 30.0


class RefusedPublishError(OutageError):
    """The broker answered a message with a refusal. The connection is still good."""


class TooLargeError(RefusedPublishError):
    def __init__(self, message: Message, limit: int | None) -> None:
        named = (
            f"maximum packet size of {limit:,} bytes"
            if limit
            else "size limit (Mosquitto's message_size_limit)"
        )
        topic, payload = message
        detail = f"a message of {len(payload):,} bytes on {topic} is over the broker's {named}"
        super().__init__(detail, "refused")


class Publisher:
    """Sends over one connection, for one caller at a time."""

    def __init__(
        self, connection: MqttConnection, timeout: float = _CONFIRM_TIMEOUT, qos: int = 1
    ) -> None:
        self._connection = connection
        self.qos = min(qos, connection.max_qos)
        self._timeout = timeout
        self._in_flight: deque[int] = deque()
        self._answers: dict[int, ReasonCode] = {}
        self._waiting_since = 0.0
        if self.qos:
            connection.on_confirmed = self._answers.__setitem__
        connection.on_tick = self._check_progress

    async def send(self, messages: deque[Message], retain: bool) -> None:
        """Publish them all. Each leaves `messages` once it and all before it are confirmed."""
        await self._settle()
        connection, in_flight, answers = self._connection, self._in_flight, self._answers
        await connection.until(lambda: connection.is_open)  # Its limits end with it.
        while messages:
            due: Iterable[Message] = islice(messages, len(in_flight), connection.send_window)
            if connection.max_packet_bytes:  # A larger one would cost the connection.
                due = takewhile(self._fits, due)
            sent = [connection.publish(*message, self.qos, retain) for message in due]
            if not sent and not in_flight:
                raise TooLargeError(messages[0], connection.max_packet_bytes)
            if not self.qos:
                # Nothing confirms these, but the answer to a later request shows they were read.
                await connection.unsubscribe([messages[0][0]])
                for _ in sent:
                    messages.popleft()
                continue
            in_flight.extend(sent)
            await self._answered()
            while in_flight and in_flight[0] in answers:
                code = answers.pop(packet_id := in_flight.popleft())
                if code.is_failure:
                    if connection.was_too_large(packet_id):
                        raise TooLargeError(messages[0], None)
                    detail = f"the broker refused a message on {messages[0][0]}: {code}"
                    raise RefusedPublishError(detail, "refused")
                messages.popleft()

    async def send_all(self, messages: Iterable[Message], retain: bool) -> None:
        await self.send(deque(messages), retain)

    def _fits(self, message: Message) -> bool:
        topic, payload = message
        # The topic's length, the packet's id at QoS 1, and an empty list of properties.
        rest = 2 + len(topic.encode()) + 2 * self.qos + 1 + len(payload)
        header = 1 + -(-rest.bit_length() // 7)
        return header + rest <= (self._connection.max_packet_bytes or header + rest)

    async def _settle(self) -> None:
        """Wait out what an interrupted `send` left in flight."""
        while self._in_flight:
            await self._answered()
            del self._answers[packet_id := self._in_flight.popleft()]
            self._connection.was_too_large(packet_id)

    async def _answered(self) -> None:
        self._waiting_since = time.monotonic()
        await self._connection.until(lambda: self._in_flight[0] in self._answers)

    def _check_progress(self) -> None:
        overdue = time.monotonic() - self._waiting_since > self._timeout
        if overdue and self._in_flight and self._in_flight[0] not in self._answers:
            detail = f"the broker confirmed nothing for {self._timeout:g} s"
            self._connection.fail(OutageError(detail, "silent"))
