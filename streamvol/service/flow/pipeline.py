"""A live bar's way: queue, engine, journal, publication, acknowledgement."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from itertools import chain, islice

import numpy as np

from streamvol.bus.links.link import Delivery, Rejection
from streamvol.engine.bars import Bar, Bars, format_time
from streamvol.engine.engine import Outcome
from streamvol.engine.ordering import refusals
from streamvol.service.flow import clock_guard
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.encoding import outgoing
from streamvol.service.flow.fanout import Fanout
from streamvol.service.flow.outbox import News
from streamvol.service.flow.worker import Worker
from streamvol.service.state.durable_engine import DurableEngine
from streamvol.service.state.journal import Kind
from streamvol.service.status.counters import Counters
from streamvol.service.status.rejections import Rejections

log = logging.getLogger("streamvol")

_BACKLOG_POLL_SECONDS = 0.1
_TURNS_TO_SEND = 3  # Of the event loop: the outbox's, the sink's, and the write's.


class _Group:
    """The worker's job for one commit. Called again after a failed write, it only writes again."""

    def __init__(
        self, deliveries: Sequence[Delivery], durable: DurableEngine, allowed: float
    ) -> None:
        self._deliveries, self._durable, self._allowed_seconds = deliveries, durable, allowed
        self.outcome: Outcome | None = None
        self.rejected: list[tuple[str, Rejection]] = []

    def __call__(self) -> News:
        results, _ = self.outcome = self.outcome or self._estimate()
        if not results:
            return News(self._durable.position, [], ())
        stop = self._durable.record(results, Kind.LIVE)
        return News(stop, outgoing(results), [each.received for each in self._deliveries])

    def _estimate(self) -> Outcome:
        given = list(chain.from_iterable(delivery.bars for delivery in self._deliveries))
        bars, refused = Bars.of(given), []
        places: Sequence[int] = range(len(given))
        ahead = clock_guard.too_far_ahead(bars, self._allowed_seconds)
        if ahead is not None:
            for row in np.flatnonzero(ahead).tolist():
                key, start = given[row][:2]
                detail = f"{key.symbol} {key.interval} at {format_time(start)} is in the future"
                refused.append((row, clock_guard.REASON, detail))
            bars, places = bars[~ahead], np.flatnonzero(~ahead).tolist()

        outcome = self._durable.engine.process(bars)
        if len(outcome.results) < len(bars):
            refused += [(places[r.row], *r[1:]) for r in refusals(bars, outcome.verdicts)]
        if refused:
            sources = [each.source for each in self._deliveries for _ in each.bars]
            self.rejected = [
                (sources[row], Rejection(reason, detail, _excerpt(given[row])))
                for row, reason, detail in refused
            ]
        return outcome


def _excerpt(bar: Bar) -> str:
    return f"{bar.key.symbol} {bar.key.interval} {format_time(bar.time)} close {bar.close}"


class Pipeline:
    def __init__(
        self,
        queue: BarQueue,
        durable: DurableEngine,
        worker: Worker,
        fanout: Fanout,
        counters: Counters,
        rejections: Rejections,
        future_seconds: float,
        observe_latency: Callable[[float], None],
    ) -> None:
        self._queue, self._durable, self._worker, self._fanout = queue, durable, worker, fanout
        self._counters, self._rejections = counters, rejections
        self._future_seconds, self._observe_latency = future_seconds, observe_latency
        self._series_seen = 0

    async def deliver(self, delivery: Delivery) -> None:
        """Even a message with no usable bar is queued, to be acknowledged in its turn."""
        await self._queue.put(delivery)
        for rejection in delivery.rejections:
            self._rejections.add(delivery.source, rejection)

    async def run(self) -> None:
        """Ends when the queue has been closed and emptied."""
        queue = self._queue
        while queue.depth or not queue.closed:
            deliveries = await queue.take()
            while self._fanout.backlog_is_full() and not queue.closed:
                await asyncio.sleep(_BACKLOG_POLL_SECONDS)
            if any(delivery.bars for delivery in deliveries):
                await self._commit(deliveries)
            for delivery in deliveries:
                if delivery.acknowledge:
                    delivery.acknowledge()
            if self._durable.is_due(busy=queue.depth > 0):
                await self._worker.persist(self._durable.seal)

    async def _commit(self, deliveries: Sequence[Delivery]) -> None:
        group = _Group(deliveries, self._durable, self._future_seconds)
        news = await self._worker.persist(group)
        if news.results:
            assert group.outcome
            self._fanout.publish(news, live=True)
            # With no bars waiting, let the results reach their sockets before the books are kept.
            for _ in range(0 if self._queue.depth else _TURNS_TO_SEND):
                await asyncio.sleep(0)
            now = time.monotonic()
            for received in news.received:
                self._observe_latency(now - received)
            self._fanout.note(group.outcome.results, live=True)
            self._counters.count(group.outcome.results)
            self._counters.last_bar = time.time()
            self._warn_of_overlooked_series()
        for source, rejection in group.rejected:
            self._rejections.add(source, rejection)

    def _warn_of_overlooked_series(self) -> None:
        engine = self._durable.engine
        new, self._series_seen = engine.keys[self._series_seen :], len(engine.keys)
        for key in islice(filter(engine.options.params.overlooks, new), 5):
            log.warning("the params file does not list %s %s, so it learns its own", *key)
