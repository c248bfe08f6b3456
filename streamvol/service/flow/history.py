"""Merging history into the series. It fills what they lack, overrides nothing, and is no news."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from streamvol.engine.bars import Bars, SeriesKey
from streamvol.engine.building.builder import built_batches
from streamvol.engine.ordering import Verdict, refusals
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commits import Commits
from streamvol.service.state.inputs import HistoryStep
from streamvol.service.state.journal import Change, Kind
from streamvol.service.status.counters import Counters

log = logging.getLogger("streamvol")

_MOST_REWOUND = 4_000_000  # Bars in memory at once, unless one series has more.
_MOST_NAMED = 5


class Merged(NamedTuple):
    taken: int
    too_old: Counter[SeriesKey]  # Bars before a series' trail, which need a deep rewind.
    has_old_parts: bool  # Parts of bars that are no longer open, for `merge_old_parts`.
    keys: set[SeriesKey]  # The series that it was for.
    parts: int = 0  # Taken into bars that are being built.


class _Request(NamedTuple):
    history: Iterable[Bars]
    too_old: Mapping[SeriesKey, int]


class History:
    def __init__(self, commits: Commits, counters: Counters) -> None:
        self._commits, self._counters = commits, counters
        self._requests: list[_Request] = []
        self._rewinding = asyncio.Lock()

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
        if commits.durable.is_due(busy=True):
            await commits.seal()
        keys = {key for each, _ in step.outcomes for key in each.keys}
        old_parts, parts = (
            int((step.parts[1] == v).sum()) for v in (Verdict.LATE, Verdict.ACCEPTED)
        )
        return Merged(taken, too_old, old_parts > 0, keys, parts)

    async def merge_old_parts(self, history: Iterable[Bars], announce: bool) -> Merged:
        """Build the history by itself, and merge the bars that it gives."""
        total, built = Merged(0, Counter(), False, set()), self._built(history)
        while (bars := await asyncio.to_thread(next, built, None)) is not None:
            merged = await self.merge(bars, announce, is_built=True)
            total.too_old.update(merged.too_old)
            total.keys.update(merged.keys)
            total = total._replace(taken=total.taken + merged.taken)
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
        async with self._rewinding:
            if not any(each is request for each in self._requests):
                return
            requests = list(self._requests)
            try:
                for keys in self._groups(requests):
                    await self._rewind(
                        keys, chain.from_iterable(self._built(r.history) for r in requests)
                    )
            except BaseException:
                requests = [request]  # The others try for themselves.
                raise
            finally:
                done = set(map(id, requests))
                self._requests = [each for each in self._requests if id(each) not in done]

    def _built(self, history: Iterable[Bars]) -> Iterator[Bars]:
        return built_batches(history, self._commits.durable.engine.options, to_the_end=False)

    def _groups(self, requests: list[_Request]) -> list[set[SeriesKey]]:
        table, room = self._commits.durable.engine.table, 0
        groups: list[set[SeriesKey]] = []
        for key, count in chain.from_iterable(request.too_old.items() for request in requests):
            if room <= 0:
                groups.append(set())
                room = _MOST_REWOUND
            groups[-1].add(key)
            room -= count + table.count(key)
        return groups

    async def _rewind(self, keys: set[SeriesKey], history: Iterable[Bars]) -> None:
        commits = self._commits
        async with commits.turn:
            rewind = await commits.worker.call(partial(commits.durable.begin_rewind, keys))
        try:
            await asyncio.to_thread(rewind.compute, history)
            if rewind.inserted:
                await commits.take_over(rewind)
        finally:
            commits.durable.end_rewind()
        if inserted := sum(rewind.inserted.values()):
            self._counters.history_bars += inserted
            counts = f"{len(rewind.inserted):,}", f"{inserted:,}"
            log.info("history: recomputed %s series to put in %s older bars", *counts)
        for key, count in islice(rewind.expired.items(), _MOST_NAMED):
            log.warning(
                "history: left out %s older bars of %s %s. To put them in takes every bar of the "
                "series, and %s",
                f"{count:,}",
                *key,
                commits.durable.why_bars_expire,
            )
        if len(rewind.expired) > _MOST_NAMED:
            log.warning("history: the same for %d more series", len(rewind.expired) - _MOST_NAMED)
