"""A live bar's way: queue, engine, journal, publication, acknowledgement."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from streamvol.bus.links.link import Delivery, Rejection
from streamvol.data.bars import Bar, Bars, Records, SeriesKey
from streamvol.data.verdicts import refusals
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.clock_guard import NOTE, ClockGuard, SourcedBar, now, refusal_of
from streamvol.service.flow.commits import Commits
from streamvol.service.status.advice import Advice
from streamvol.service.status.counters import Counters
from streamvol.service.status.rejections import Rejections
from streamvol.store.inputs import Inputs, LiveStep
from streamvol.store.journal import Change

_BACKLOG_POLL_SECONDS = 0.1
_TURNS_TO_SEND = 3  # Of the event loop: the outbox's, the sink's, and the write's.


class _Group:
    """The bars of one commit, on the worker's thread."""

    step: LiveStep

    def __init__(
        self, deliveries: Sequence[Delivery], inputs: Inputs, guard: ClockGuard, is_last: bool
    ) -> None:
        self._deliveries, self._inputs, self._guard = deliveries, inputs, guard
        self._is_last = is_last  # Whether no other bar is waiting.
        self.rejected: list[tuple[str, Rejection]] = []
        self.restamped: list[tuple[Bar, int]] = []  # Corrections, each with its bar's own time.

    def __call__(self) -> tuple[Change, Mapping[str, object]]:
        given = [bar for delivery in self._deliveries for bar in delivery.bars]
        bars, arrivals, notes, guard = Bars.of(given), None, {}, self._guard
        if guard.is_needed(max(bars.rows["time"].tolist(), default=0)):
            held = guard.held()
            arrivals, self.rejected = guard.sort_out(self._arrivals(), self._inputs.latest_time)
            bars = Bars.of(arrival.bar for arrival in arrivals)
            if guard.held() != held:  # They are acknowledged, so they must outlive a crash.
                notes[NOTE] = guard.held()
        self.step = step = self._inputs.take_live(bars, now(), self._is_last)
        if np.count_nonzero(step.verdicts):  # Far quicker than `any` for a lone bar.
            arrivals = arrivals or self._arrivals()
            for row, reason, detail in refusals(bars, step.verdicts):
                source, bar, _ = arrivals[row]
                self.rejected.append((source, refusal_of(bar, reason, detail)))
            self.restamped = [(arrivals[row].bar, time) for row, time in step.restamped]
        self.rejected += [("resample", Rejection(*each[1:], "")) for each in step.refused_built]
        return step.change, {**notes, **step.notes}

    def _arrivals(self) -> list[SourcedBar]:
        return [SourcedBar(each.source, bar) for each in self._deliveries for bar in each.bars]


class Pipeline:
    def __init__(
        self,
        queue: BarQueue,
        guard: ClockGuard,
        commits: Commits,
        counters: Counters,
        rejections: Rejections,
        advice: Advice,
        note_bars: Callable[[Sequence[SeriesKey], Records], None],
        observe_latency: Callable[[float], None],
    ) -> None:
        self._queue, self._guard, self._commits = queue, guard, commits
        self._counters, self._rejections, self._advice = counters, rejections, advice
        self._note_bars, self._observe_latency = note_bars, observe_latency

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
            if any(delivery.bars for delivery in deliveries) or self._is_due():
                await self._commit(deliveries)
            for delivery in deliveries:
                if delivery.acknowledge:
                    delivery.acknowledge()
            await commits.keep_up()

    def _is_due(self) -> bool:
        """Whether time alone has finished a bar, or freed one that was held."""
        return self._guard.is_due() or now() >= self._commits.durable.inputs.builder.next_due

    async def _commit(self, deliveries: Sequence[Delivery]) -> None:
        group = _Group(deliveries, self._commits.durable.inputs, self._guard, not self._queue.depth)
        received = [each.received for each in deliveries for _ in range(each.messages)]
        received = received or [time.monotonic()]
        ((_, results),) = await self._commits.make(group, received)
        if results:
            # With no bars waiting, let the results reach their sockets before the books are kept.
            for _turn in range(0 if self._queue.depth else _TURNS_TO_SEND):
                await asyncio.sleep(0)
            sent = time.monotonic()
            for moment in received:
                self._observe_latency(sent - moment)
            self._commits.fanout.note(results, live=True)
            self._counters.count(results.given())
            self._note_bars(results.keys, results.rows)
        for parts in group.step.parts:
            self._note_bars(parts.keys, parts.rows)
        taken = len(group.step.parts[0]) if group.step.parts else 0
        self._counters.parts += taken
        self._counters.outside_hours += group.step.left_out
        if results or taken:
            self._counters.last_bar = time.time()
        for bar, held_time in group.restamped:
            self._advice.restamped(bar, held_time)
        for source, rejection in group.rejected:
            self._rejections.add(source, rejection)
