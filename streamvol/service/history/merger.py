"""Merging history into the series while live bars go on, and computing series again for it."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Self

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import BAR, Bars, SeriesKey, compacted
from streamvol.data.verdicts import Verdict, refusals
from streamvol.engine.building.builder import Builder
from streamvol.engine.engine import compile_kernels
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.service.flow.commands import Adopt, TakeHistory
from streamvol.service.flow.writer import Writer
from streamvol.service.status.counters import Counters
from streamvol.store.recompute import Recomputation
from streamvol.store.spool import Spool, in_portions
from streamvol.store.store import Store

log = logging.getLogger("streamvol")

_BATCH = 16_384
_MOST_NAMED = 5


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
    has_old_parts: bool = False
    left_out: Counter[SeriesKey] = field(default_factory=Counter)  # For want of stored bars.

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
        if merge.policy == Policy.REPLACE:
            await self._replace(merge, history)
            return
        async for bars in _in_background(map(vet, history)):
            merge.rows += len(bars)
            await self._commit(merge, bars, is_built=False)
        if merge.has_old_parts:
            async for bars in _in_background(self._built(map(vet, history))):
                await self._commit(merge, bars, is_built=True)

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
        async with (
            self.background,
            self._computed(lambda s: s.begin_reconfiguration(options)) as job,
        ):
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

    async def _replace(self, merge: Merge, history: Iterable[Bars]) -> None:
        """Gather each series' bars first, so that no half-adjusted result is published."""
        with closing(Spool(BAR, self._store.folder)) as spool:
            async for bars in _in_background(self._built(history)):
                spool.add(bars.keys, bars.rows)
            async for bars in _in_background(_batches(spool)):
                waits = bars.of_series(set(merge.too_old.keys))
                merge.too_old.add(waits.keys, waits.rows)
                rest = bars.of_series(set(bars.keys) - set(merge.too_old.keys))
                await self._commit(merge, rest, is_built=True)

    async def _commit(self, merge: Merge, given: Bars, is_built: bool) -> None:
        command = TakeHistory(given, merge.policy, merge.announce, is_built)
        results, verdicts, built = await self._writer.commit(command)
        added = int(np.count_nonzero(results.given().rows["revision"] == 0))
        merge.added, merge.replaced = (
            merge.added + added,
            merge.replaced + len(results.given()) - added,
        )
        self._counters.history_bars += added
        estimated = [(given, verdicts)]
        if built:
            estimated = [
                (given[built.passes], verdicts[built.passes]),
                (built.bars, built.bar_verdicts),
            ]
            merge.parts += len(built.parts)
            merge.has_old_parts |= bool((verdicts == Verdict.LATE).any())
        for bars, own in estimated:
            merge.keys.update(bars.keys)
            merge.too_old.add(bars.keys, bars.rows[own == Verdict.LATE])
        is_bad = (verdicts > Verdict.DUPLICATE) & (verdicts != Verdict.LATE)
        for refusal in islice(refusals(given[is_bad], verdicts[is_bad]), _MOST_NAMED):
            log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)
        await self._writer.write_what_is_due()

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

    def _built(self, history: Iterable[Bars]) -> Iterator[Bars]:
        """Build the history by itself. Its last bars stay open, and are left out."""
        builder = Builder(self._store.options)
        for bars, _ in builder.in_order(history):
            built = builder.take(bars, Policy.FINAL)
            yield from filter(len, (bars[built.passes], built.bars))


def _batches(spool: Spool) -> Iterator[Bars]:
    """Yield a spool's bars, so that each series' first batch has all of a revision window."""
    keys = spool.keys
    for rows in spool.groups(_BATCH):
        for portion in in_portions(rows, _BATCH):
            yield Bars(*compacted(keys, portion))


async def _in_background(history: Iterable[Bars]) -> AsyncIterator[Bars]:
    """Get each batch on another thread, since it may take reading or building."""
    remaining = iter(history)
    while (bars := await asyncio.to_thread(next, remaining, None)) is not None:
        yield bars
