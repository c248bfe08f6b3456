"""What the daemon asks of every source and sink."""

import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from streamvol.bus.links.memory import StreamMark
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey
from streamvol.data.holdings import NewHoldings
from streamvol.data.trades import BarOrTrade

log = logging.getLogger("streamvol")

State = Literal["connecting", "up", "down", "refused", "silent"]


class Newest(NamedTuple):
    """The latest bar, candle or trade that a source has sent of a series."""

    bar: BarOrTrade
    since: float  # Unix time at which it first sent one of that time.


@dataclass(slots=True)
class Link:
    """The state of one connection, as the operator sees it. Its text never holds a secret."""

    name: str
    role: Literal["source", "sink"]
    state: State = "connecting"
    detail: str = ""
    connections: int = 0
    last_message: float | None = None  # Unix time
    warnings: dict[str, str] = field(default_factory=dict)  # What is amiss though it works.
    session_expiry: int | None = None  # Seconds for which an MQTT broker keeps a source's bars.
    losses: int = 0  # Times that a broker has lost what it kept for a source.
    last_loss: float = 0.0  # Unix time
    # When each series last sent a bar or a candle, in Unix time and by the feed's own symbol.
    heard: dict[SeriesKey, float] = field(default_factory=dict)
    # Under the same keys. A repeat is heard, but does not change this.
    newest: dict[SeriesKey, Newest] = field(default_factory=dict)

    def warn(self, subject: str, text: str) -> None:
        """Hold one warning on a subject, and log it if it is news. No text withdraws it."""
        if not text:
            self.warnings.pop(subject, None)
        elif self.warnings.get(subject) != text:
            self.warnings[subject] = text
            log.warning("%s %s: %s", self.role, self.name, text)

    def report_loss(self, text: str) -> None:
        self.losses, self.last_loss = self.losses + 1, time.time()
        self.warnings.pop("loss", None)  # Each is news.
        self.warn("loss", text)

    def report(self, state: State, detail: str = "") -> None:
        """Record a state, and log it if it is news. `up` means subscribed, or able to publish."""
        if (state, detail) == (self.state, self.detail):
            return
        self.state, self.detail = state, detail
        level = logging.INFO if state in ("up", "connecting") else logging.WARNING
        said = f"{state}: {detail}" if detail else state
        log.log(level, "%s %s is %s", self.role, self.name, said)


class Rejection(NamedTuple):
    """A message, or one bar of it, that cannot be used."""

    reason: str
    detail: str
    excerpt: str  # The start of what arrived, printable and free of secrets.


@dataclass(slots=True)
class Delivery:
    """What one message held, or several that were waiting together."""

    source: str  # The link's name.
    bars: list[BarOrTrade]
    rejections: list[Rejection]
    # Called on the event loop, in order of delivery, once what it held is durable.
    acknowledge: Callable[[], None] | None = None
    received: float = field(default_factory=time.monotonic)
    messages: int = 1
    is_redelivered: bool = False  # Whether the daemon may have had these bars before.
    ends_at: tuple[str, StreamMark] | None = None  # Its stream, and its place there.
    holdings: Sequence[NewHoldings] = ()  # From a source of positions, oldest first.
    # Whether a broker had kept it from before we subscribed, so that it may be out of date.
    is_retained: bool = False


# Waits while the daemon's queue is full.
Deliver = Callable[[Delivery], Awaitable[None]]

SeriesTest = Callable[[SeriesKey], bool]


class Outgoing[Key: SeriesKey | BookKey = SeriesKey](NamedTuple):
    """One result, encoded. The key, time and revision identify it.

    With no payload, it says that the series or the book has been removed. A book that has no bar
    yet has `EARLIEST_TIME`.
    """

    key: Key
    time: int
    revision: int
    payload: bytes


type AnyOutgoing = Outgoing[SeriesKey] | Outgoing[BookKey]


class Source(Protocol):
    link: Link

    async def run(self, deliver: Deliver) -> None:
        """Connect, subscribe and deliver, reconnecting for ever. Ends only by being cancelled.

        At shutdown the daemon first holds `deliver`, then acknowledges what it had taken, and
        then cancels: those acknowledgements must still go out before the connection closes.
        """

    def succeed(self, earlier: Source) -> list[BarOrTrade]:
        """Take over what applies of a stopped source's memory. Returns any bars this finishes."""

    def forget(self, is_gone: SeriesTest) -> None:
        """Drop what it holds of some series, which the test knows by our symbols."""


@runtime_checkable
class Overlapper(Source, Protocol):
    """A source whose server keeps nothing for it, so that it must overlap the one it replaces."""

    def shadow(self, earlier: Source) -> None:
        """Before `run`: this source will go on until we are subscribed."""

    @property
    def is_subscribing(self) -> bool:
        """Whether its first connection has neither failed nor got all that it can."""

    async def finish(self) -> None:
        """Deliver all that the server has sent by now, and connect no more."""


class Sink(Protocol):
    link: Link

    async def run(self) -> None:
        """Keep a connection, for ever. When cancelled, announce `offline` and close."""

    async def publish(self, results: Sequence[AnyOutgoing]) -> None:
        """Return once the broker has confirmed them all, in order, waiting out any outage."""


@runtime_checkable
class Retainer(Protocol):
    """A sink that puts the last results back when its broker may have lost them."""

    def recall(self, results: Sequence[AnyOutgoing]) -> None:
        """Take the last results that earlier runs published."""

    def outlive(self, other: Sink) -> None:
        """Another sink has signed off, perhaps on a status topic that we share."""
