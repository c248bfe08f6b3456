"""Handing durable results to all who want them."""

from collections.abc import Callable, Sequence

from streamvol.engine.results import Results
from streamvol.service.flow.latest import LatestMessages
from streamvol.service.flow.outbox import News, Outbox

# Takes results under the engine's keys, and whether their bars came live.
Observer = Callable[[Results, bool], None]


class Fanout:
    def __init__(
        self,
        outboxes: Sequence[Outbox],
        latest: LatestMessages,
        observers: Sequence[Observer],
        backlog_limit: int,
    ) -> None:
        self.outboxes, self.latest = outboxes, latest
        self._observers, self._backlog_limit = observers, backlog_limit

    def backlog_is_full(self) -> bool:
        return any(outbox.backlog >= self._backlog_limit for outbox in self.outboxes)

    def publish(self, news: News, live: bool) -> None:
        for outbox in self.outboxes:
            outbox.offer(news)
        self.latest.post(news.results, live)

    def note(self, results: Results, live: bool) -> None:
        """Apart from `publish`, so that keeping the books never delays a result."""
        for observe in self._observers:
            observe(results, live)
