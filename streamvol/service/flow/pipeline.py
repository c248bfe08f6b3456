"""A live bar's way: intake, engine, journal, publication, acknowledgement."""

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
from streamvol.service.flow.encoding import outgoing
from streamvol.service.flow.outbox import News
from streamvol.service.parts import Parts
from streamvol.service.state.durable_engine import Ledger
from streamvol.service.state.journal import Kind

log = logging.getLogger("streamvol")

_BACKLOG_POLL_SECONDS = 0.1
_TURNS_TO_SEND = 3  # Of the event loop: the outbox's, the sink's, and the write's.


class _Group:
    """The worker's job for one commit. Called again after a failed write, it only writes again."""

    def __init__(self, deliveries: Sequence[Delivery], ledger: Ledger, allowed: float) -> None:
        self._deliveries, self._ledger, self._allowed_seconds = deliveries, ledger, allowed
        self.outcome: Outcome | None = None
        self.rejected: list[tuple[str, Rejection]] = []

    def __call__(self) -> News:
        results, _ = self.outcome = self.outcome or self._estimate()
        if not results:
            return News(self._ledger.position, [], ())
        stop = self._ledger.record(results, Kind.LIVE)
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

        outcome = self._ledger.engine.process(bars)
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
    def __init__(self, parts: Parts, observe_latency: Callable[[float], None]) -> None:
        self._parts, self._observe_latency = parts, observe_latency
        self._series_seen = 0

    async def deliver(self, delivery: Delivery) -> None:
        """Even a message with no usable bar is queued, to be acknowledged in its turn."""
        await self._parts.intake.put(delivery)
        for rejection in delivery.rejections:
            self._parts.rejections.add(delivery.source, rejection)

    async def run(self) -> None:
        """Ends when the intake has been closed and emptied."""
        parts, intake = self._parts, self._parts.intake
        while intake.depth or not intake.closed:
            deliveries = await intake.take()
            while parts.backlog_is_full and not intake.closed:
                await asyncio.sleep(_BACKLOG_POLL_SECONDS)
            if any(delivery.bars for delivery in deliveries):
                await self._commit(deliveries)
            for delivery in deliveries:
                if delivery.acknowledge:
                    delivery.acknowledge()
            if parts.ledger.is_due(parts.settings.archive.roll_seconds, busy=intake.depth > 0):
                await parts.worker.persist(parts.ledger.seal)

    async def _commit(self, deliveries: Sequence[Delivery]) -> None:
        parts = self._parts
        group = _Group(deliveries, parts.ledger, parts.settings.limits.future_seconds)
        news = await parts.worker.persist(group)
        if news.results:
            assert group.outcome
            parts.publish(news, live=True)
            # With no bars waiting, let the results reach their sockets before the books are kept.
            for _ in range(0 if parts.intake.depth else _TURNS_TO_SEND):
                await asyncio.sleep(0)
            now = time.monotonic()
            for received in news.received:
                self._observe_latency(now - received)
            parts.overview.note(group.outcome.results, live=True)
            parts.tally.count(group.outcome.results)
            parts.tally.last_bar = time.time()
            self._warn_of_overlooked_series()
        for source, rejection in group.rejected:
            parts.rejections.add(source, rejection)

    def _warn_of_overlooked_series(self) -> None:
        engine = self._parts.ledger.engine
        new, self._series_seen = engine.keys[self._series_seen :], len(engine.keys)
        for key in islice(filter(engine.options.params.overlooks, new), 5):
            log.warning("the params file does not list %s %s, so it learns its own", *key)
