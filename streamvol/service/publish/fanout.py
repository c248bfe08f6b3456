"""Handing committed results to the sinks and to `/stream`."""

from streamvol.bus.links.link import AnyOutgoing
from streamvol.service.committed import Committed
from streamvol.service.publish.encoding import book_outgoing
from streamvol.service.publish.latest import LatestMessages
from streamvol.service.publish.latest_books import LatestBooks
from streamvol.service.publish.outbox import Outbox, PublishedBatch
from streamvol.service.settings.resolved import ResolvedSettings


class Fanout:
    def __init__(self, latest: LatestMessages, backlog_limit: int) -> None:
        self.latest_books = LatestBooks()
        self.latest, self._backlog_limit = latest, backlog_limit
        self.outboxes: list[Outbox] = []

    def apply(self, resolved: ResolvedSettings) -> None:
        self._backlog_limit = resolved.settings.limits.backlog
        self.latest.label_at_most(resolved.settings.limits.labelled_series)

    def backlog_is_full(self) -> bool:
        return any(outbox.backlog >= self._backlog_limit for outbox in self.outboxes)

    def on_commit(self, event: Committed) -> None:
        stored, live = event.stored, event.live
        books = book_outgoing(stored.books)
        if stored.stop > stored.start:
            messages: list[AnyOutgoing] = [*event.messages, *books]
            received = live.received if live else ()
            for outbox in self.outboxes:
                outbox.offer(PublishedBatch(stored.start, stored.stop, messages, received))
        if books:
            self.latest_books.post(books)
        elif stored.removed:  # Its empty messages are for the sinks alone.
            self.latest.drop(stored.removed)
        else:
            self.latest.post(event.messages, live is not None)
