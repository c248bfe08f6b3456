"""Publishing in order, with many messages in flight."""

import time
from collections import deque
from collections.abc import Iterable

from paho.mqtt.reasoncodes import ReasonCode

from streamvol.bus.links.reconnect import OutageError
from streamvol.bus.mqtt.connection import MqttConnection

Message = tuple[str, bytes]  # A topic and a payload.

_CONFIRM_TIMEOUT = 30.0


class RefusedPublishError(OutageError):
    """The broker answered a message with a refusal. The connection is still good."""


class Publisher:
    """Sends over one connection, for one caller at a time."""

    def __init__(self, connection: MqttConnection, timeout: float = _CONFIRM_TIMEOUT) -> None:
        self._connection = connection
        self._timeout = timeout
        self._in_flight: deque[int] = deque()
        self._answers: dict[int, ReasonCode] = {}
        self._waiting_since = 0.0
        connection.on_confirmed = self._answers.__setitem__
        connection.on_tick = self._check_progress

    async def send(self, messages: deque[Message], retain: bool) -> None:
        """Publish them all. Each leaves `messages` once it and all before it are confirmed."""
        await self._settle()
        connection, in_flight, answers = self._connection, self._in_flight, self._answers
        while messages:
            for place in range(len(in_flight), min(len(messages), connection.send_window)):
                in_flight.append(connection.publish(*messages[place], retain))
            await self._answered()
            while in_flight and in_flight[0] in answers:
                code = answers.pop(in_flight.popleft())
                if code.is_failure:
                    detail = f"the broker refused a message on {messages[0][0]}: {code}"
                    raise RefusedPublishError(detail, "refused")
                messages.popleft()

    async def send_all(self, messages: Iterable[Message], retain: bool) -> None:
        await self.send(deque(messages), retain)

    async def _settle(self) -> None:
        """Wait out what an interrupted `send` left in flight."""
        while self._in_flight:
            await self._answered()
            del self._answers[self._in_flight.popleft()]

    async def _answered(self) -> None:
        self._waiting_since = time.monotonic()
        await self._connection.until(lambda: self._in_flight[0] in self._answers)

    def _check_progress(self) -> None:
        overdue = time.monotonic() - self._waiting_since > self._timeout
        if overdue and self._in_flight and self._in_flight[0] not in self._answers:
            detail = f"the broker confirmed nothing for {self._timeout:g} s"
            self._connection.fail(OutageError(detail, "silent"))
