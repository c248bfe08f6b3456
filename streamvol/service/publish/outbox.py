"""Results on their way to one sink. They wait in the journal, and the newest in memory too."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from streamvol.bus.links.link import AnyOutgoing, Sink
from streamvol.service.publish.encoding import all_outgoing, book_outgoing
from streamvol.store.store import Store

_MOST_IN_MEMORY = 20_000
_CHUNK = 1_000


class PublishedBatch(NamedTuple):
    """The journal's entries between two positions, ready to publish."""

    start: int
    stop: int
    results: list[AnyOutgoing]
    received: Sequence[float]  # When each of its messages arrived.


class Journalled(Protocol):
    """The writer, as an outbox needs it."""

    store: Store

    async def persist(self, job: Callable[[Store], PublishedBatch]) -> PublishedBatch: ...


class Outbox:
    def __init__(
        self,
        sink: Sink,
        cursor: int,
        journal: Journalled,
        observe_latency: Callable[[float], None],
    ) -> None:
        self.sink = sink
        self.cursor = cursor  # The sink has confirmed everything up to this position.
        self._journal, self._observe_latency, store = journal, observe_latency, journal.store
        self._offered = store.position
        self._in_memory: deque[PublishedBatch] = deque()
        self._more = asyncio.Event()
        self.published = 0
        self._owed = store.count_unpublished(cursor)  # Counting from the start of this run.

    @property
    def backlog(self) -> int:
        return max(0, self._owed - self.published)

    def offer(self, batch: PublishedBatch) -> None:
        self._offered = batch.stop
        self._owed += len(batch.results)
        self._in_memory.append(batch)
        while len(self._in_memory) > 1 and batch.stop - self._in_memory[0].stop > _MOST_IN_MEMORY:
            self._in_memory.popleft()
        self._more.set()

    async def run(self) -> None:
        while True:
            while self.cursor >= self._offered:
                self._more.clear()
                await self._more.wait()
            batch = self._from_memory() or await self._journal.persist(self._from_journal)
            if batch.results:
                await self.sink.publish(batch.results)
            self.cursor = batch.stop
            self.published += len(batch.results)
            now = time.monotonic()
            for received in batch.received:
                self._observe_latency(now - received)

    def _from_memory(self) -> PublishedBatch | None:
        """Give what follows the cursor with no break, if memory still has it."""
        stop, waiting = self.cursor, self._in_memory
        results: list[AnyOutgoing] = []
        received: list[float] = []
        while waiting and waiting[0].stop <= stop:
            waiting.popleft()
        while waiting and waiting[0].start == stop:
            _, stop, more_results, more_received = waiting.popleft()
            results += more_results
            received += more_received
            if len(results) >= _CHUNK:
                break
        return PublishedBatch(self.cursor, stop, results, received) if stop > self.cursor else None

    def _from_journal(self, store: Store) -> PublishedBatch:
        stored = store.unpublished(self.cursor, _CHUNK)
        messages: list[AnyOutgoing] = [
            *all_outgoing(stored.to_publish),
            *book_outgoing(stored.books),
        ]
        return PublishedBatch(self.cursor, stored.stop, messages, ())
