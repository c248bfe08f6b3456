"""Publishing in order, with many messages in flight."""

import time
from collections import deque
from collections.abc import Iterable
from itertools import islice, takewhile

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.mqtt.connection import MqttConnection
from streamvol.bus.mqtt.packets import FIRST_REFUSAL, PACKET_TOO_LARGE, publish_packet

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


def _refusal(message: Message, code: int) -> RefusedPublishError:
    if code == PACKET_TOO_LARGE:  # Mosquitto's answer, though a PUBACK may not have it.
        return TooLargeError(message, None)
    try:
        reason = str(ReasonCode(PacketTypes.PUBACK, identifier=code))
    except KeyError, ValueError:
        reason = f"reason code {code:#x}"
    return RefusedPublishError(f"the broker refused a message on {message[0]}: {reason}", "refused")


class Publisher:
    """Sends over one connection, for one caller at a time."""

    def __init__(
        self, connection: MqttConnection, timeout: float = _CONFIRM_TIMEOUT, qos: int = 1
    ) -> None:
        self._connection = connection
        self.qos = min(qos, connection.max_qos)
        self._timeout = timeout
        self._in_flight: deque[int] = deque()
        self._answers = connection.answers
        self._waiting_since = 0.0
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
            sent = connection.publish(due, self.qos, retain)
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
            while in_flight and (code := answers[in_flight[0]]) is not None:
                del answers[in_flight.popleft()]
                if code >= FIRST_REFUSAL:
                    raise _refusal(messages[0], code)
                messages.popleft()

    async def send_all(self, messages: Iterable[Message], retain: bool) -> None:
        await self.send(deque(messages), retain)

    def _fits(self, message: Message) -> bool:
        """Only MQTT 5 states a limit."""
        size = len(publish_packet(*message, packet_id=self.qos, retain=False, is_v5=True))
        return size <= (self._connection.max_packet_bytes or size)

    async def _settle(self) -> None:
        """Wait out what an interrupted `send` left in flight."""
        while self._in_flight:
            await self._answered()
            del self._answers[self._in_flight.popleft()]

    async def _answered(self) -> None:
        self._waiting_since = time.monotonic()
        await self._connection.until(lambda: self._answers[self._in_flight[0]] is not None)

    def _check_progress(self) -> None:
        overdue = time.monotonic() - self._waiting_since > self._timeout
        if overdue and self._in_flight and self._answers[self._in_flight[0]] is None:
            detail = f"the broker confirmed nothing for {self._timeout:g} s"
            self._connection.fail(OutageError(detail, "silent"))
