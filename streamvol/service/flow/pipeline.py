"""A live bar's way: queue, engine, journal, publication, acknowledgement."""

import asyncio
import math
import time
import zlib
from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamvol.bus.links.link import Delivery, Rejection
from streamvol.data.bars import FROM_HISTORY, REDELIVERED, Bar, Bars
from streamvol.data.verdicts import Verdict, refusals, refused_for_sign
from streamvol.engine.engine import Outcome
from streamvol.engine.policy import Policy
from streamvol.service.committed import Arrivals, Committed
from streamvol.service.flow.bar_queue import BarQueue
from streamvol.service.flow.clock_guard import ClockGuard, now, refusal_of
from streamvol.service.flow.writer import Computed, Writer
from streamvol.service.status.advice import Advice
from streamvol.service.status.rejections import Rejections
from streamvol.store.changes import NewResults
from streamvol.store.notes import LAST_TAKEN, SourcedBar
from streamvol.store.store import Store

_BACKLOG_POLL_SECONDS = 0.1


class Remarks(NamedTuple):
    """What an operator should hear of some live bars."""

    rejected: list[tuple[str, Rejection]]  # Each with its source's name.
    restamped: list[tuple[Bar, int]]  # Corrections, each with the time of the bar it corrected.


class TakeLive(NamedTuple):
    """Take the bars of some messages, and any that time alone has finished or freed."""

    deliveries: Sequence[Delivery]
    guard: ClockGuard
    is_last: bool  # With no input waiting, the open bars' timers can be trusted.
    is_end: bool = False  # No input will follow, so every open bar is given as it stands.

    def compute(self, store: Store) -> Computed[Remarks]:
        bars = Bars.of([bar for delivery in self.deliveries for bar in delivery.bars])
        _set_origins(bars, [(d.source, d.is_redelivered, len(d.bars)) for d in self.deliveries])
        arrivals, remarks, moment = None, Remarks([], []), now()
        if self.guard.is_needed(max(bars.rows["time"].tolist(), default=0)):
            arrivals, refused = self.guard.sort_out(
                self._arrivals(), store.latest_time, store.options
            )
            bars, remarks = Bars.of(arrival.bar for arrival in arrivals), Remarks(refused, [])
            _set_origins(bars, [(each.source, each.is_redelivered, 1) for each in arrivals])
        close_by = math.inf if self.is_end else moment if self.is_last else -math.inf
        outcome, change = store.take(bars, Policy.LIVE, moment, close_by)
        below_zero = None
        if np.count_nonzero(outcome.verdicts):  # Far quicker than `any` for a lone bar.
            _remark_on(bars, arrivals or self._arrivals(), outcome, remarks)
            below_zero = refused_for_sign(bars, outcome.verdicts)
        if built := outcome.built:
            for _, reason, detail in refusals(built.bars, built.bar_verdicts):
                if reason not in ("duplicate", "fewer_parts"):
                    remarks.rejected.append(("resample", Rejection(reason, detail, "")))
            for part in built.missed:
                remarks.rejected.append(("resample", Rejection("late", part.detail, "")))
        # The guard's bars are about to be acknowledged, so they must outlive a crash.
        notes = [*change.notes, *self.guard.notes()]
        ends = dict(each.ends_at for each in self.deliveries if each.ends_at)
        notes += [LAST_TAKEN.of(stream).set(mark) for stream, mark in ends.items()]
        change = NewResults(change.runs, notes)
        received = [each.received for each in self.deliveries for _ in range(each.messages)]
        return Computed(
            remarks,
            change,
            Arrivals(received or [time.monotonic()], built, self.is_last),
            below_zero,
        )

    def _arrivals(self) -> list[SourcedBar]:
        return [
            SourcedBar(d.source, bar.as_bar(), None, d.is_redelivered)
            for d in self.deliveries
            for bar in d.bars
        ]


def _set_origins(bars: Bars, runs: Sequence[tuple[str, bool, int]]) -> None:
    """Say which source sent each run of so many bars, and whether it may have done so before."""
    sources, tags, start = bars.rows["source"], bars.rows["tags"], 0
    for name, is_redelivered, count in runs:
        sources[start : start + count] = 1 + zlib.crc32(name.encode()) % (FROM_HISTORY - 1)
        if is_redelivered:
            tags[start : start + count] = REDELIVERED
        start += count


def _remark_on(bars: Bars, arrivals: list[SourcedBar], outcome: Outcome, remarks: Remarks) -> None:
    for row, reason, detail in refusals(bars, outcome.verdicts):
        source, bar = arrivals[row][:2]
        remarks.rejected.append((source, refusal_of(bar, reason, detail)))
    is_estimated = outcome.built.passes if outcome.built else True
    taken = np.flatnonzero((outcome.verdicts <= Verdict.CORRECTED) & is_estimated)
    held_times = outcome.results.given().rows["time"][: len(taken)]  # Built bars' come after.
    for at in np.flatnonzero(bars.rows["time"][taken] != held_times).tolist():
        remarks.restamped.append((arrivals[taken[at]].bar, int(held_times[at])))


class Pipeline:
    def __init__(
        self,
        queue: BarQueue,
        guard: ClockGuard,
        writer: Writer,
        must_wait: Callable[[], bool],
        has_unread_input: Callable[[], bool],
        rejections: Rejections,
        advice: Advice,
        take_holdings: Callable[[Sequence[Delivery]], Awaitable[None]],
    ) -> None:
        self._take_holdings = take_holdings
        self._queue, self._guard, self._writer = queue, guard, writer
        self._must_wait, self._rejections, self._advice = must_wait, rejections, advice
        self._has_unread_input = has_unread_input

    async def deliver(self, delivery: Delivery) -> None:
        """Queue a message, even one with no usable bar, to be acknowledged in its turn."""
        await self._queue.put(delivery)
        for rejection in delivery.rejections:
            self._rejections.add(delivery.source, rejection)

    async def run(self) -> None:
        """Commit what gathers in the queue, until it has been closed and emptied."""
        queue, writer = self._queue, self._writer
        while queue.depth or not queue.closed:
            deliveries = await queue.take()
            while self._must_wait() and not queue.closed:
                await asyncio.sleep(_BACKLOG_POLL_SECONDS)
            await self._commit_in_order(deliveries)
            for delivery in deliveries:
                if delivery.acknowledge:
                    delivery.acknowledge()
            await writer.write_what_is_due()

    async def close_open_bars(self) -> None:
        """Give each bar that is being built as it stands, as a backfill does at its end."""
        await self._commit(TakeLive((), self._guard, is_last=True, is_end=True))

    def on_commit(self, event: Committed) -> None:
        if event.is_gone:
            self._guard.drop(event.is_gone)
            self._queue.nudge()

    async def _commit_in_order(self, deliveries: Sequence[Delivery]) -> None:
        """Keep holdings in their place among the bars, since that place dates them."""
        runs = [list(run) for _, run in groupby(deliveries, lambda each: bool(each.holdings))]
        for run in runs or [[]]:
            if run and run[0].holdings:
                await self._take_holdings(run)
            elif any(delivery.bars for delivery in run) or self._is_due():
                is_waiting = self._queue.depth or self._has_unread_input()
                is_last = not is_waiting and (not run or run[-1] is deliveries[-1])
                await self._commit(TakeLive(run, self._guard, is_last))

    async def _commit(self, command: TakeLive) -> None:
        remarks = await self._writer.commit(command)
        for bar, held_time in remarks.restamped:
            self._advice.restamped(bar, held_time)
        for source, rejection in remarks.rejected:
            self._rejections.add(source, rejection)

    def _is_due(self) -> bool:
        return self._guard.is_due() or now() >= self._writer.store.next_close
