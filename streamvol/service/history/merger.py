"""Merging history into the series. It fills what they lack, overrides nothing, and is no news."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.verdicts import Verdict, refusals
from streamvol.engine.building.builder import built_batches
from streamvol.engine.engine import compile_kernels
from streamvol.engine.options.options import Options
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commits import Commits
from streamvol.service.status.counters import Counters
from streamvol.store.deep_rewind import DeepRewind
from streamvol.store.inputs import HistoryStep
from streamvol.store.journal import Change, Kind

log = logging.getLogger("streamvol")

_MOST_REWOUND = 4_000_000  # Bars in memory at once, unless one series has more.
_MOST_NAMED = 5


class Merged(NamedTuple):
    taken: int
    too_old: Counter[SeriesKey]  # Bars before a series' trail, which need a deep rewind.
    has_old_parts: bool  # Parts of bars that are no longer open, for `merge_old_parts`.
    keys: set[SeriesKey]  # The series that it was for.
    parts: int = 0  # Taken into bars that are being built.
    seen: int = 0

    def add(self, more: "Merged") -> "Merged":
        self.too_old.update(more.too_old)
        self.keys.update(more.keys)
        return self._replace(
            taken=self.taken + more.taken,
            has_old_parts=self.has_old_parts or more.has_old_parts,
            parts=self.parts + more.parts,
        )


class _Request(NamedTuple):
    history: Iterable[Bars]
    too_old: Mapping[SeriesKey, int]


class History:
    def __init__(self, commits: Commits, counters: Counters) -> None:
        self._commits, self._counters = commits, counters
        self._requests: list[_Request] = []
        # Held by whatever computes series aside from the live engine, or removes one.
        self.aside = asyncio.Lock()

    async def merge(self, bars: Bars, announce: bool, is_built: bool = False) -> Merged:
        """Take what can be taken at once. `announce` publishes each changed series' latest."""
        commits, steps = self._commits, list[HistoryStep]()

        def compute() -> tuple[Change, Mapping[str, object]]:
            steps.append(commits.durable.inputs.take_history(bars, now(), announce, is_built))
            return steps[0].change, steps[0].notes

        for kind, results in await commits.make(compute):
            if results and kind != Kind.ANNOUNCEMENT:
                commits.fanout.note(results, live=False)
        (step,), too_old, taken = steps, Counter[SeriesKey](), 0
        for each, verdicts in step.outcomes:
            taken += int((verdicts == Verdict.ACCEPTED).sum())
            old, counts = np.unique(
                each.rows["series"][verdicts == Verdict.LATE], return_counts=True
            )
            too_old.update({each.keys[s]: int(n) for s, n in zip(old, counts, strict=True)})
        for each, verdicts in (*step.outcomes, step.parts):
            bad = ~np.isin(verdicts, (Verdict.ACCEPTED, Verdict.LATE, Verdict.DUPLICATE))
            for refusal in islice(refusals(each[bad], verdicts[bad]), _MOST_NAMED):
                log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)
        self._counters.history_bars += taken
        await commits.keep_up()
        keys = {key for each, _ in step.outcomes for key in each.keys}
        old_parts, parts = (
            int((step.parts[1] == v).sum()) for v in (Verdict.LATE, Verdict.ACCEPTED)
        )
        return Merged(taken, too_old, old_parts > 0, keys, parts)

    async def merge_all(
        self, history: Iterable[Bars], announce: bool, vet: Callable[[Bars], Bars]
    ) -> Merged:
        """Batch by batch, each through `vet`. `history` may be read twice."""
        total, seen = Merged(0, Counter(), False, set()), 0
        async for bars in read_aside(history):
            seen += len(bars := vet(bars))
            total = total.add(await self.merge(bars, announce))
        if total.has_old_parts:
            total = total.add(await self.merge_old_parts(map(vet, history), announce))
        return total._replace(seen=seen)

    async def merge_old_parts(self, history: Iterable[Bars], announce: bool) -> Merged:
        """Build the history by itself, and merge the bars that it gives."""
        total = Merged(0, Counter(), False, set())
        async for bars in read_aside(self.built(history)):
            total = total.add(await self.merge(bars, announce, is_built=True))
        return total

    async def announce(self, keys: Iterable[SeriesKey], notes: Mapping[str, object]) -> int:
        """Publish the latest result of these series, and return how many there are."""
        durable = self._commits.durable

        def compute() -> tuple[Change, Mapping[str, object]]:
            return [(Kind.ANNOUNCEMENT, durable.latest().of_series(set(keys)))], notes

        ((_, latest),) = await self._commits.make(compute)
        return len(latest)

    async def rewind(self, history: Iterable[Bars], too_old: Mapping[SeriesKey, int]) -> None:
        """Put in the bars that `merge` found too old, while other bars go on.

        `history` may be read several times. Requests that wait together share a look through the
        archive.
        """
        request = _Request(history, too_old)
        self._requests.append(request)
        async with self.aside:
            if not any(each is request for each in self._requests):
                return
            requests = list(self._requests)
            try:
                too_old = sum((Counter(each.too_old) for each in requests), Counter[SeriesKey]())
                histories = [each.history for each in requests]
                async for rewind in self.recompute(histories, too_old, replace=False):
                    self._report(rewind)
            except BaseException:
                requests = [request]  # The others try for themselves.
                raise
            finally:
                done = set(map(id, requests))
                self._requests = [each for each in self._requests if id(each) not in done]

    async def recompute(
        self, histories: list[Iterable[Bars]], counts: Mapping[SeriesKey, int], replace: bool
    ) -> AsyncIterator[DeepRewind]:
        """Some series at a time, by how many bars the histories have for each. Hold `aside`."""
        commits = self._commits
        for keys in self._groups(counts):
            async with commits.turn:
                begin = partial(commits.durable.begin_rewind, keys, replace)
                rewind = await commits.worker.call(begin)
            try:
                built = chain.from_iterable(map(self.built, histories))
                await asyncio.to_thread(rewind.compute, built)
                if rewind.inserted:
                    await commits.take_over(rewind)
            finally:
                commits.durable.end_aside()
            self._counters.history_bars += sum(rewind.inserted.values())
            yield rewind

    async def reconfigure(self, options: Options) -> None:
        """Take other `[[series]]` tables while bars go on, or raise and change nothing."""
        commits = self._commits
        durable, worker = commits.durable, commits.worker
        # It also loads their calendars, which on the worker's thread would hold up bars.
        await asyncio.to_thread(compile_kernels, options)
        async with self.aside:
            async with commits.turn:
                retuning = await worker.persist(partial(durable.begin_retuning, options))
            try:
                await asyncio.to_thread(retuning.compute)
                async with commits.turn:
                    await worker.persist(partial(durable.commit_retuning, retuning))
            finally:
                durable.end_aside()
        if retuning.touched:
            log.info("recomputed %s series under their new settings", f"{len(retuning.touched):,}")

    def built(self, history: Iterable[Bars]) -> Iterator[Bars]:
        return built_batches(history, self._commits.durable.engine.options, to_the_end=False)

    def _groups(self, counts: Mapping[SeriesKey, int]) -> list[set[SeriesKey]]:
        table, room = self._commits.durable.engine.table, 0
        groups: list[set[SeriesKey]] = []
        for key, count in counts.items():
            if room <= 0:
                groups.append(set())
                room = _MOST_REWOUND
            groups[-1].add(key)
            room -= count + table.count(key)
        return groups

    def _report(self, rewind: DeepRewind) -> None:
        if inserted := sum(rewind.inserted.values()):
            counts = f"{len(rewind.inserted):,}", f"{inserted:,}"
            log.info("history: recomputed %s series to put in %s older bars", *counts)
        for key, count in islice(rewind.expired.items(), _MOST_NAMED):
            log.warning(
                "history: left out %s older bars of %s %s. To put them in takes every bar of the "
                "series, and %s",
                f"{count:,}",
                *key,
                self._commits.durable.why_bars_expire,
            )
        if len(rewind.expired) > _MOST_NAMED:
            log.warning("history: the same for %d more series", len(rewind.expired) - _MOST_NAMED)


async def read_aside(history: Iterable[Bars]) -> AsyncIterator[Bars]:
    """On another thread, since a batch may take reading or building."""
    remaining = iter(history)
    while (bars := await asyncio.to_thread(next, remaining, None)) is not None:
        yield bars
