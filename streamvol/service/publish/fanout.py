"""Handing durable results to all who want them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from streamvol.bus.links.link import SeriesTest
from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.publish.outbox import News, Outbox

# Takes results under the engine's keys, and whether their bars came live.
Observer = Callable[[Results, bool], None]


class Removal(NamedTuple):
    slots: Mapping[SeriesKey, int]  # The series removed, and their slots, or -1 for none.
    # True for those, and for what a feed sends of their symbols that is no series of its own.
    is_gone: SeriesTest


class Fanout:
    def __init__(
        self,
        outboxes: list[Outbox],
        latest: LatestMessages,
        observers: Sequence[Observer],
        backlog_limit: int,
    ) -> None:
        self.outboxes, self.latest = outboxes, latest
        self._observers, self.backlog_limit = observers, backlog_limit
        self.forgetters: list[Callable[[Removal], None]] = []

    def backlog_is_full(self) -> bool:
        return any(outbox.backlog >= self.backlog_limit for outbox in self.outboxes)

    def publish(self, news: News, live: bool) -> None:
        for outbox in self.outboxes:
            outbox.offer(news)
        self.latest.post(news.results, live)

    def note(self, results: Results, live: bool) -> None:
        """Apart from `publish`, so that keeping the books never delays a result."""
        for observe in self._observers:
            observe(results, live)

    def forget(self, keys: Mapping[SeriesKey, int]) -> None:
        """Clear removed series, given with their slots, from all that is held of live ones.

        Call it on the event loop while holding `Commits.turn`: it cancels their fetches of history,
        which is safe only between commits.
        """
        self.latest.forget(keys)
        symbols, remaining = {key.symbol for key in keys}, self.latest.payloads
        removal = Removal(keys, lambda key: key.symbol in symbols and key not in remaining)
        for forget in self.forgetters:
            forget(removal)
