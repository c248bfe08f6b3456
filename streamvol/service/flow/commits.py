"""Changes to the series, one at a time: each is computed, made durable and only then published."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results
from streamvol.service.process.worker import Worker
from streamvol.service.publish.encoding import outgoing
from streamvol.service.publish.fanout import Fanout
from streamvol.service.publish.outbox import News
from streamvol.store.deep_rewind import DeepRewind
from streamvol.store.durable_engine import DurableEngine
from streamvol.store.journal import Change, news_of

# Moves the engine on, and returns what to store: results, and notes.
Compute = Callable[[], tuple[Change, Mapping[str, object]]]


class Commits:
    def __init__(self, durable: DurableEngine, worker: Worker, fanout: Fanout) -> None:
        self.durable, self.worker, self.fanout = durable, worker, fanout
        # While a write waits for room on the disk, nothing else may store the engine's state.
        self.turn = asyncio.Lock()

    async def make(self, compute: Compute, received: Sequence[float] = ()) -> Change:
        """`received` is when each message arrived, if the bars are live."""
        durable, computed = self.durable, list[tuple[Change, Mapping[str, object]]]()

        def job() -> News:
            if not computed:  # Called again after a failed write, it only writes again.
                computed.append(compute())
            start, stop = durable.position, durable.record(*computed[0])
            news = [each for part in computed[0][0] for each in outgoing(news_of(*part))]
            return News(start, stop, news, received)

        async with self.turn:
            news = await self.worker.persist(job)
            if news.stop > news.start:
                self.fanout.publish(news, live=bool(received))
        return computed[0][0]

    async def take_over(self, rewind: DeepRewind) -> None:
        durable, worker = self.durable, self.worker
        async with self.turn:
            start, caught_up = durable.position, await worker.call(rewind.catch_up)
            last: Results = await worker.persist(lambda: durable.commit_rewind(rewind, caught_up))
            news = await worker.call(lambda: outgoing(last.last_of_each()))
            self.fanout.publish(News(start, durable.position, news, ()), live=False)
            self.fanout.note(last, live=False)

    async def remove(self, keys: Collection[SeriesKey]) -> None:
        durable, worker = self.durable, self.worker
        async with self.turn:
            start, removal = (
                durable.position,
                await worker.call(partial(durable.begin_removal, keys)),
            )
            last = await worker.persist(partial(durable.commit_removal, removal))
            news = News(start, durable.position, outgoing(last), ())
            for outbox in self.fanout.outboxes:
                outbox.offer(news)
            self.fanout.forget(removal.slots)

    async def keep_up(self) -> None:
        """Write a little of the archive and of the checkpoints, if any is due."""
        if self.durable.is_due():
            async with self.turn:
                await self.worker.persist(self.durable.keep_up)
