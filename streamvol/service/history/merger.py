"""Merging history into the series while live bars go on, and computing series again for it."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import Self

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import BAR, FROM_HISTORY, Bars, SeriesKey, compacted
from streamvol.data.intervals import TRADES
from streamvol.data.verdicts import Verdict, Verdicts, refusals
from streamvol.engine.building.builder import Built, bars_of_trades
from streamvol.engine.building.odd_days import OddDays
from streamvol.engine.engine import Outcome, compile_kernels
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.service.flow.commands import Adopt, BuildReplacements, Replace, TakeHistory
from streamvol.service.flow.writer import Writer
from streamvol.service.status.counters import Counters
from streamvol.store.recompute import Recomputation
from streamvol.store.spool import Spool, in_portions
from streamvol.store.store import Store

log = logging.getLogger("streamvol")

_BATCH = 16_384
_MOST_NAMED = 5
_UNREMARKABLE = Verdict.ACCEPTED, Verdict.CORRECTED, Verdict.DUPLICATE, Verdict.LATE


@dataclass(eq=False)
class Merge:
    """What has become of some history so far."""

    policy: Policy
    announce: bool  # Whether each changed series' latest result is published at once.
    too_old: Spool  # Bars from before their series' revision window, which wait for `finish`.
    keys: set[SeriesKey] = field(default_factory=set)  # The series that it was for.
    rows: int = 0
    added: int = 0
    replaced: int = 0
    parts: int = 0  # Taken into bars that are being built.
    has_old_trades: bool = False
    is_over_limit: bool = False  # Whether `limits.series` kept a series out.
    fewer_parts: int = 0  # Built bars that saw less than those held.
    left_out: Counter[SeriesKey] = field(default_factory=Counter)  # For want of stored bars.
    odd_days: OddDays = field(default_factory=OddDays)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.too_old.close()


class Merger:
    def __init__(self, writer: Writer, counters: Counters) -> None:
        self._writer, self._store, self._counters = writer, writer.store, counters
        self._waiting: list[Merge] = []
        # Held by whatever computes series again, or removes one.
        self.background = asyncio.Lock()

    def begin(self, policy: Policy = Policy.HISTORY, announce: bool = True) -> Merge:
        return Merge(policy, announce, Spool(BAR, self._store.folder))

    async def take(
        self, merge: Merge, history: Iterable[Bars], vet: Callable[[Bars], Bars] = lambda bars: bars
    ) -> None:
        """Take what can be taken at once, each batch through `vet`. It may be read twice."""
        with closing(Spool(BAR, self._store.folder)) as replacements:
            async for bars in _in_background(map(vet, history)):
                merge.rows += len(bars)
                await self._take_batch(merge, bars, replacements)
            if merge.has_old_trades:
                async for bars in _in_background(self._of_old_trades(map(vet, history))):
                    await self._take_batch(merge, bars, replacements)
            async for bars in _in_background(_batches(replacements)):
                waiting = set(merge.too_old.keys)  # A series that has begun to wait does so whole.
                merge.too_old.add(bars.keys, bars.of_series(waiting).rows)
                bars = bars.of_series(set(bars.keys) - waiting)
                self._count(merge, bars, await self._writer.commit(Replace(bars)))
                await self._writer.write_what_is_due()
        for warning in merge.odd_days.warnings():
            log.warning("history: %s", warning)

    async def finish(self, merge: Merge) -> None:
        """Put in the bars that were too old. Merges that wait together share one recomputation."""
        if not len(merge.too_old):
            return
        self._waiting.append(merge)
        try:
            async with self.background:
                if merge in self._waiting:
                    alike = [each for each in self._waiting if each.policy == merge.policy]
                    await self._recompute(alike)
                    self._waiting = [each for each in self._waiting if each not in alike]
        finally:
            self._waiting = [each for each in self._waiting if each is not merge]

    async def reconfigure(self, options: Options) -> None:
        """Take other `[[series]]` tables while bars go on, or raise and change nothing."""
        # It also loads their calendars, which on the worker's thread would hold up bars.
        await asyncio.to_thread(compile_kernels, options)
        begin = partial(Store.begin_reconfiguration, options=options)
        async with self.background, self._computed(begin) as job:
            for key in job.lacking:
                remedy = "restart with --rebuild to go on from the rest"
                raise InputError(
                    f"the new [[series]] tables change {key.symbol} {key.interval}, which takes "
                    f"all its bars, and {self._store.why_bars_expire}; "
                    f"{remedy if self._store.folder else 'restart instead'}"
                )
            await self._writer.commit(Adopt(job))
        if job.keys:
            log.info("recomputed %s series under their new settings", f"{len(job.keys):,}")

    def warn_of_left_out(self, merge: Merge) -> None:
        for key, count in islice(merge.left_out.items(), _MOST_NAMED):
            log.warning(
                "history: left out %s older bars of %s %s. To put them in takes every bar of the "
                "series, and %s",
                f"{count:,}",
                *key,
                self._store.why_bars_expire,
            )
        if len(merge.left_out) > _MOST_NAMED:
            log.warning("history: the same for %d more series", len(merge.left_out) - _MOST_NAMED)

    async def _take_batch(self, merge: Merge, bars: Bars, replacements: Spool) -> None:
        """Take history, or for a replacement only build: each series then changes in one step."""
        writer, bars = self._writer, Bars(bars.keys, bars.rows.copy())
        bars.rows["source"] = FROM_HISTORY
        if needs := await writer.call(lambda store: store.parts_needed_for(bars)):
            # The commit reads them again, but a file's first reading is slow, and would delay bars.
            await asyncio.to_thread(self._store.read_parts, needs)
        if merge.policy == Policy.HISTORY:
            self._count(merge, bars, await writer.commit(TakeHistory(bars, merge.announce)))
        elif built := await writer.commit(BuildReplacements(bars)):
            self._count_parts(merge, bars, built)
            for each in (bars[built.passes], built.bars):
                replacements.add(each.keys, each.rows)
        else:
            replacements.add(bars.keys, bars.rows)
        await writer.write_what_is_due()

    def _count(self, merge: Merge, given: Bars, outcome: Outcome) -> None:
        results, verdicts, built = outcome
        revisions = results.given().rows["revision"]
        replaced = int(np.count_nonzero(revisions))
        merge.added += len(revisions) - replaced
        merge.replaced += replaced
        self._counters.history_bars += len(revisions) - replaced
        estimated = [(given, verdicts)]
        if built:
            self._count_parts(merge, given, built)
            passed = given[built.passes], verdicts[built.passes]
            estimated = [passed, (built.bars, built.bar_verdicts)]
        for bars, own in estimated:
            merge.keys.update(bars.keys)
            merge.too_old.add(bars.keys, bars.rows[own == Verdict.LATE])
            _count_refusals(merge, bars, own)

    def _count_parts(self, merge: Merge, given: Bars, built: Built) -> None:
        merge.parts += len(built.parts)
        merge.odd_days.add(built.odd_days)
        is_trade = np.array([key.interval == TRADES for key in given.keys])[given.rows["series"]]
        merge.has_old_trades |= bool((built.verdicts[is_trade] == Verdict.LATE).any())
        _count_refusals(merge, given[~built.passes], built.verdicts[~built.passes])

    def _of_old_trades(self, history: Iterable[Bars]) -> Iterator[Bars]:
        """Build trades by themselves, up to the bar that the daemon's own trades are building."""
        for bars in bars_of_trades(history, self._store.options):
            newest = [self._store.latest_time(key._replace(interval=TRADES)) for key in bars.keys]
            ends = bars.rows["time"] + bars.lengths()
            yield bars[ends <= np.array([each or 0 for each in newest])[bars.rows["series"]]]

    async def _recompute(self, merges: list[Merge]) -> None:
        keys = {key for merge in merges for key in merge.too_old.keys}
        given, policy = chain.from_iterable(_batches(m.too_old) for m in merges), merges[0].policy
        async with self._computed(lambda s: s.begin_recomputation(keys, given, policy)) as job:
            if job.keys:
                await self._writer.commit(Adopt(job))
        for merge in merges:
            for key in merge.too_old.keys:
                merge.added += job.added[key]
                merge.replaced += job.replaced[key]
                merge.fewer_parts += job.fewer_parts[key]
                merge.left_out += {key: job.lacking.get(key, 0)}
        self._counters.history_bars += job.added.total()
        if job.added.total():
            counts = f"{len(job.keys):,}", f"{job.added.total():,}"
            log.info("history: recomputed %s series to put in %s older bars", *counts)

    @asynccontextmanager
    async def _computed(
        self, begin: Callable[[Store], Recomputation]
    ) -> AsyncIterator[Recomputation]:
        async with self._writer.turn:
            job = await self._writer.call(begin)
        try:
            await asyncio.to_thread(job.compute)
            yield job
        finally:
            self._store.end_recomputation(job)


def _count_refusals(merge: Merge, bars: Bars, verdicts: Verdicts) -> None:
    merge.is_over_limit |= bool((verdicts == Verdict.TOO_MANY_SERIES).any())
    merge.fewer_parts += int(np.count_nonzero(verdicts == Verdict.FEWER_PARTS))
    is_bad = ~np.isin(verdicts, (*_UNREMARKABLE, Verdict.FEWER_PARTS))
    for refusal in islice(refusals(bars[is_bad], verdicts[is_bad]), _MOST_NAMED):
        log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)


def _batches(spool: Spool) -> Iterator[Bars]:
    """Yield the last version of each bar. A series' first batch has all of a revision window."""
    keys = spool.keys
    for rows in spool.groups(_BATCH):
        rows = rows[np.lexsort((rows["time"], rows["series"]))]
        is_last = np.append((np.diff(rows["time"]) != 0) | (np.diff(rows["series"]) != 0), True)
        for portion in in_portions(rows[is_last], _BATCH):
            yield Bars(*compacted(keys, portion))


async def _in_background(history: Iterable[Bars]) -> AsyncIterator[Bars]:
    """Get each batch on another thread, since it may take reading or building."""
    remaining = iter(history)
    while (bars := await asyncio.to_thread(next, remaining, None)) is not None:
        if len(bars):
            yield bars
