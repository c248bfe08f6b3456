"""What the daemon asks of every source and sink."""

import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from streamvol.engine.bars import Bar, SeriesKey

log = logging.getLogger("streamvol")

State = Literal["connecting", "up", "down", "refused", "silent"]


@dataclass(slots=True)
class Link:
    """The state of one connection, as the operator sees it. Its text never holds a secret."""

    name: str
    role: Literal["source", "sink"]
    state: State = "connecting"
    detail: str = ""
    connections: int = 0
    last_message: float | None = None  # Unix time

    def report(self, state: State, detail: str = "") -> None:
        """Record a state, and log it if it is news. `up` means subscribed, or able to publish."""
        if (state, detail) == (self.state, self.detail):
            return
        self.state, self.detail = state, detail
        level = logging.INFO if state in ("up", "connecting") else logging.WARNING
        log.log(level, "%s %s is %s%s", self.role, self.name, state, detail and f": {detail}")


class Rejection(NamedTuple):
    """A message, or one bar of it, that cannot be used."""

    reason: str
    detail: str
    excerpt: str  # The start of what arrived, printable and free of secrets.


@dataclass(slots=True)
class Delivery:
    """What one message held."""

    source: str  # The link's name.
    bars: list[Bar]
    rejections: list[Rejection]
    # Called on the event loop, in order of delivery, once the bars are durable.
    acknowledge: Callable[[], None] | None = None
    received: float = field(default_factory=time.monotonic)


# Waits while the daemon's queue is full.
Deliver = Callable[[Delivery], Awaitable[None]]


class Outgoing(NamedTuple):
    """One result, encoded. The key, time and revision identify it."""

    key: SeriesKey
    time: int
    revision: int
    payload: bytes


class Source(Protocol):
    link: Link

    async def run(self, deliver: Deliver) -> None:
        """Connect, subscribe and deliver, reconnecting for ever. Ends only by being cancelled.

        At shutdown the daemon first holds `deliver`, then acknowledges what it had taken, and
        then cancels: those acknowledgements must still go out before the connection closes.
        """


class Sink(Protocol):
    link: Link

    async def run(self) -> None:
        """Keep a connection, for ever. When cancelled, announce `offline` and close."""

    async def publish(self, results: Sequence[Outgoing]) -> None:
        """Return once the broker has confirmed them all, in order, waiting out any outage."""
