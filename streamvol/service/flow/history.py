"""Merging history into the series. It fills what they lack, overrides nothing, and is no news."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from streamvol.engine.bars import Bars, SeriesKey
from streamvol.engine.ordering import Verdict, refusals
from streamvol.service.flow.commits import Commits
from streamvol.service.state.durable_engine import Change
from streamvol.service.state.journal import Kind
from streamvol.service.status.counters import Counters

log = logging.getLogger("streamvol")

_MOST_REWOUND = 4_000_000  # Bars in memory at once, unless one series has more.
_MOST_NAMED = 5


class Merged(NamedTuple):
    taken: int
    too_old: dict[SeriesKey, int]  # Bars before a series' trail, which need a deep rewind.


class _Request(NamedTuple):
    history: Iterable[Bars]
    too_old: Mapping[SeriesKey, int]


class History:
    def __init__(self, commits: Commits, counters: Counters) -> None:
        self._commits, self._counters = commits, counters
        self._requests: list[_Request] = []
        self._rewinding = asyncio.Lock()

    async def merge(self, bars: Bars, announce: bool) -> Merged:
        """Take what can be taken at once. `announce` publishes each changed series' latest."""
        engine, verdicts = self._commits.durable.engine, np.zeros(len(bars), np.int8)

        def compute() -> tuple[Change, dict[str, object]]:
            results, verdicts[:] = engine.merge(bars)
            latest = results.last_of_each() if announce else results[:0]
            return [(Kind.HISTORY, results), (Kind.ANNOUNCEMENT, latest)], {}

        (_, results), _ = await self._commits.make(compute)
        if results:
            self._commits.fanout.note(results, live=False)
        taken = int((verdicts == Verdict.ACCEPTED).sum())
        self._counters.history_bars += taken
        bad = ~np.isin(verdicts, (Verdict.ACCEPTED, Verdict.LATE, Verdict.DUPLICATE))
        for refusal in islice(refusals(bars[bad], verdicts[bad]), _MOST_NAMED):
            log.warning("history: left out (%s): %s", refusal.reason, refusal.detail)
        if self._commits.durable.is_due(busy=True):
            await self._commits.seal()
        old, counts = np.unique(bars.rows["series"][verdicts == Verdict.LATE], return_counts=True)
        return Merged(taken, {bars.keys[s]: int(n) for s, n in zip(old, counts, strict=True)})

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
                    await self._rewind(keys, chain.from_iterable(r.history for r in requests))
            except BaseException:
                requests = [request]  # The others try for themselves.
                raise
            finally:
                done = set(map(id, requests))
                self._requests = [each for each in self._requests if id(each) not in done]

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
