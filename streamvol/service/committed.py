"""The one event that the daemon's parts are told of: a change is on disk."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from streamvol.bus.links.link import Outgoing, SeriesTest
from streamvol.engine.building.builder import Built
from streamvol.store.changes import Stored


class Arrivals(NamedTuple):
    """The live messages that led to a commit."""

    received: Sequence[float]  # When each came, by the monotonic clock.
    built: Built | None
    is_last: bool  # Whether no other was waiting.


class Committed(NamedTuple):
    stored: Stored
    messages: list[Outgoing]  # What is to be published, encoded.
    live: Arrivals | None = None
    # In a removal: true for its series, and for what a feed sends of them that is no series itself.
    is_gone: SeriesTest | None = None
    below_zero: Mapping[str, int] | None = None  # Each symbol's rows refused for their sign.


class Observer(Protocol):
    def on_commit(self, event: Committed) -> None:
        """Take the event on the event loop, before the next commit begins."""
