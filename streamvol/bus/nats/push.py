"""What a push consumer sends, checked to be whole and alive."""

import asyncio
import time
from typing import NamedTuple

from nats.aio.msg import Msg

from streamvol.bus.links.reconnect import OutageError

_MISSED_HEARTBEATS = 3


class Arrival(NamedTuple):
    """A message. With none, the server is asking whether all that came before has been read."""

    partition: int  # 0 for a stream that is no partition.
    message: Msg | None
    reply: str


class PushReceiver:
    """Puts one consumer's messages in an inbox. `name` is what errors call its stream."""

    def __init__(
        self, name: str, heartbeat: float, inbox: asyncio.Queue[Arrival], partition: int = 0
    ) -> None:
        self._name, self._heartbeat = name, heartbeat
        self._inbox, self._partition = inbox, partition
        self._heard_at = time.monotonic()
        self._received = 0

    def check_alive(self) -> None:
        """A consumer or a stream that is deleted just falls silent."""
        if time.monotonic() - self._heard_at > _MISSED_HEARTBEATS * self._heartbeat:
            raise OutageError(f"the consumer of {self._name} has stopped")

    async def receive(self, message: Msg) -> None:
        self._heard_at = time.monotonic()
        # A publisher can set any header, so only the reply tells a bar from the server's own word.
        if not message.reply.startswith("$JS.ACK."):
            self._control(message)
            return
        position, count, _ = numbers_in(message.reply)
        self._received += 1
        self._check_count(count)
        if self._admits(position):
            self._inbox.put_nowait(Arrival(self._partition, message, message.reply))

    def _admits(self, position: int) -> bool:
        """Say whether to pass on the message with this number in the stream."""
        return True

    def _control(self, message: Msg) -> None:
        headers = message.headers or {}
        if sent := headers.get("Nats-Last-Consumer"):
            self._check_count(int(sent))
        stalled = headers.get("Nats-Consumer-Stalled") if self._inbox.empty() else None
        if reply := message.reply or stalled:
            self._inbox.put_nowait(Arrival(self._partition, None, reply))

    def _check_count(self, sent: int) -> None:
        """Between the servers of a cluster, a message can be lost with no connection ending."""
        if sent != self._received:
            self._received = -1  # Nothing after the hole may pass either.
            raise OutageError(f"a message of {self._name} was lost on the way")


def heartbeat_seconds(keepalive: float) -> float:
    return max(keepalive / 4, 0.1)


def numbers_in(reply: str) -> tuple[int, int, int]:
    """A message's number in its stream and its consumer, and its time. `Msg.metadata` is slower."""
    tokens = reply.split(".")
    first = 5 if len(tokens) == 9 else 7  # The longer form also names a domain and an account.
    return int(tokens[first]), int(tokens[first + 1]), int(tokens[first + 2])
