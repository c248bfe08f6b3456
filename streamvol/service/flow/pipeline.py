"""A live bar's way: queue, engine, journal, publication, acknowledgement."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import chain

import numpy as np

from streamvol.bus.links.link import Delivery, Rejection
from streamvol.engine.bars import Bar, Bars
from streamvol.engine.engine import Engine, Outcome
from streamvol.engine.ordering import Verdict, refusals
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.clock_guard import NOTE, Arrival, ClockGuard, refusal_of
from streamvol.service.flow.commits import Commits
from streamvol.service.state.durable_engine import Change
from streamvol.service.state.journal import Kind
from streamvol.service.status.advice import Advice
from streamvol.service.status.counters import Counters
from streamvol.service.status.rejections import Rejections

_BACKLOG_POLL_SECONDS = 0.1
_TURNS_TO_SEND = 3  # Of the event loop: the outbox's, the sink's, and the write's.


class _Group:
    """The bars of one commit, on the worker's thread."""

    def __init__(self, deliveries: Sequence[Delivery], engine: Engine, guard: ClockGuard) -> None:
        self._deliveries, self._engine, self._guard = deliveries, engine, guard
        self.rejected: list[tuple[str, Rejection]] = []
        self.restamped: list[tuple[Bar, int]] = []  # Corrections, each with its bar's own time.

    def __call__(self) -> tuple[Change, Mapping[str, object]]:
        given = list(chain.from_iterable(delivery.bars for delivery in self._deliveries))
        bars, arrivals, notes, guard = Bars.of(given), None, {}, self._guard
        if guard.is_needed(max(bars.rows["time"].tolist(), default=0)):
            held = guard.held()
            arrivals, self.rejected = guard.sort_out(
                self._arrivals(), self._engine.table.latest_time
            )
            given = [arrival.bar for arrival in arrivals]
            bars = Bars.of(given)
            if guard.held() != held:  # They are acknowledged, so they must outlive a crash.
                notes[NOTE] = guard.held()
        outcome = self._engine.process(bars)
        if outcome.verdicts.any():
            self._explain(outcome, bars, arrivals or self._arrivals())
        return [(Kind.LIVE, outcome.results)], notes

    def _arrivals(self) -> list[Arrival]:
        return [Arrival(each.source, bar) for each in self._deliveries for bar in each.bars]

    def _explain(self, outcome: Outcome, bars: Bars, arrivals: list[Arrival]) -> None:
        for row, reason, detail in refusals(bars, outcome.verdicts):
            source, bar, _ = arrivals[row]
            self.rejected.append((source, refusal_of(bar, reason, detail)))
        taken = np.flatnonzero(outcome.verdicts <= Verdict.CORRECTED)
        times = outcome.results.given().rows["time"]
        for place in np.flatnonzero(bars.rows["time"][taken] != times).tolist():
            self.restamped.append((arrivals[taken[place]].bar, int(times[place])))


class Pipeline:
    def __init__(
        self,
        queue: BarQueue,
        guard: ClockGuard,
        commits: Commits,
        counters: Counters,
        rejections: Rejections,
        advice: Advice,
        observe_latency: Callable[[float], None],
    ) -> None:
        self._queue, self._guard, self._commits = queue, guard, commits
        self._counters, self._rejections, self._advice = counters, rejections, advice
        self._observe_latency = observe_latency

    async def deliver(self, delivery: Delivery) -> None:
        """Even a message with no usable bar is queued, to be acknowledged in its turn."""
        await self._queue.put(delivery)
        for rejection in delivery.rejections:
            self._rejections.add(delivery.source, rejection)

    async def run(self) -> None:
        """Ends when the queue has been closed and emptied."""
        queue, commits = self._queue, self._commits
        while queue.depth or not queue.closed:
            deliveries = await queue.take()
            while commits.fanout.backlog_is_full() and not queue.closed:
                await asyncio.sleep(_BACKLOG_POLL_SECONDS)
            if any(delivery.bars for delivery in deliveries) or self._guard.is_due():
                await self._commit(deliveries)
            for delivery in deliveries:
                if delivery.acknowledge:
                    delivery.acknowledge()
            if commits.durable.is_due(busy=queue.depth > 0):
                await commits.seal()

    async def _commit(self, deliveries: Sequence[Delivery]) -> None:
        group = _Group(deliveries, self._commits.durable.engine, self._guard)
        received = [each.received for each in deliveries] or [time.monotonic()]
        ((_, results),) = await self._commits.make(group, received)
        if results:
            # With no bars waiting, let the results reach their sockets before the books are kept.
            for _turn in range(0 if self._queue.depth else _TURNS_TO_SEND):
                await asyncio.sleep(0)
            now = time.monotonic()
            for moment in received:
                self._observe_latency(now - moment)
            self._commits.fanout.note(results, live=True)
            self._counters.count(results.given())
            self._counters.last_bar = time.time()
        for bar, held_time in group.restamped:
            self._advice.restamped(bar, held_time)
        for source, rejection in group.rejected:
            self._rejections.add(source, rejection)
