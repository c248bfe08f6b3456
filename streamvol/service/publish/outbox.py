"""Results on their way to one sink. They wait in the journal, and the newest in memory too."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from streamvol.bus.links.link import Outgoing, Sink
from streamvol.service.process.worker import Worker
from streamvol.service.publish.encoding import outgoing
from streamvol.store.durable_engine import DurableEngine

_MOST_IN_MEMORY = 20_000
_CHUNK = 1_000


class News(NamedTuple):
    """The journal's entries between two positions, ready to publish."""

    start: int
    stop: int
    results: list[Outgoing]
    received: Sequence[float]  # When each of its messages arrived.


class Outbox:
    def __init__(
        self,
        sink: Sink,
        cursor: int,
        durable: DurableEngine,
        worker: Worker,
        observe_latency: Callable[[float], None],
    ) -> None:
        self.sink = sink
        self.cursor = cursor  # The sink has confirmed everything up to this position.
        self._durable, self._worker, self._observe_latency = durable, worker, observe_latency
        self._offered = durable.position
        self._in_memory: deque[News] = deque()
        self._more = asyncio.Event()
        self.published = 0
        self._owed = durable.journal.news_after(cursor)  # Counting from the start of this run.

    @property
    def backlog(self) -> int:
        return max(0, self._owed - self.published)

    def offer(self, news: News) -> None:
        self._offered = news.stop
        self._owed += len(news.results)
        self._in_memory.append(news)
        while len(self._in_memory) > 1 and news.stop - self._in_memory[0].stop > _MOST_IN_MEMORY:
            self._in_memory.popleft()
        self._more.set()

    async def run(self) -> None:
        while True:
            while self.cursor >= self._offered:
                self._more.clear()
                await self._more.wait()
            news = self._from_memory() or await self._worker.persist(self._from_journal)
            if news.results:
                await self.sink.publish(news.results)
            self.cursor = news.stop
            self.published += len(news.results)
            now = time.monotonic()
            for received in news.received:
                self._observe_latency(now - received)

    def _from_memory(self) -> News | None:
        """What follows the cursor with no break, if memory still has it."""
        stop, waiting = self.cursor, self._in_memory
        results: list[Outgoing] = []
        received: list[float] = []
        while waiting and waiting[0].stop <= stop:
            waiting.popleft()
        while waiting and waiting[0].start == stop:
            _, stop, more_results, more_received = waiting.popleft()
            results += more_results
            received += more_received
            if len(results) >= _CHUNK:
                break
        return News(self.cursor, stop, results, received) if stop > self.cursor else None

    def _from_journal(self) -> News:
        stop, found = self._durable.news(self.cursor, _CHUNK)
        return News(
            self.cursor, stop, [each for results in found for each in outgoing(results)], ()
        )
