"""Removing series and importing bars, beside whatever else the engine is given."""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import counted, quoted, suggestion
from streamvol.data.bars import Bars, SeriesKey, format_time, places_by_series
from streamvol.data.intervals import interval_length
from streamvol.data.verdicts import Verdict
from streamvol.engine.series.admission import Verdicts
from streamvol.service.admin.protocol import Answer, Remove, Request
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commits import Commits
from streamvol.service.history.files import SLOW_CLOCK
from streamvol.service.history.merger import History, read_aside
from streamvol.store.journal import Change

_MOST_NAMED = 5


class _Stretch(NamedTuple):
    bars: int
    first_time: int
    last_time: int


@dataclass
class _Imported:
    added: int = 0
    replaced: int = 0
    refused: Counter[SeriesKey] = field(default_factory=Counter)


class SeriesChanges:
    def __init__(self, commits: Commits, history: History) -> None:
        self._commits, self._history = commits, history
        self._durable, self._worker = commits.durable, commits.worker

    async def make(self, request: Request, batches: Iterable[Bars]) -> Answer:
        """An `InputError` says that nothing was changed. `batches` may be read several times."""
        if isinstance(request, Remove):
            return await self._remove(request.symbols, request.interval)
        return await self._import(batches, request.replace)

    async def _remove(self, symbols: Collection[str], interval: str | None) -> Answer:
        async with self._history.aside:
            known = await self._worker.call(self._durable.series)
            keys = await asyncio.to_thread(_chosen, known, set(symbols), interval)
            count = self._durable.engine.table.count
            lines = [
                f"removed {k.symbol} {k.interval}, of {counted(count(k), 'bar')}" for k in keys
            ]
            await self._commits.remove(keys)
        return Answer(lines)

    async def _import(self, batches: Iterable[Bars], replace: bool) -> Answer:
        history, done = self._history, _Imported()
        given = await asyncio.to_thread(_stretches, batches)
        await self._worker.call(partial(self._check, given))
        mended = await self._replace(batches, done) if replace else set()
        spared = {key.symbol for key in done.refused}  # Their new bars would not fit the old.
        merged = await history.merge_all(
            batches, True, lambda bars: _of(bars, {k for k in bars.keys if k.symbol not in spared})
        )
        done.added += merged.taken
        too_old = {key: count for key, count in merged.too_old.items() if key not in mended}
        async with history.aside:
            await self._recompute(batches, too_old, False, done)

        rows = sum(stretch.bars for stretch in given.values())
        line = f"read {counted(rows, 'row')} of {len(given):,} series: added {done.added:,} bars"
        line += f" and replaced {done.replaced:,}" if replace else ", and kept those already held"
        if not done.refused:
            return Answer([line])
        names = ", ".join(" ".join(key) for key in list(done.refused)[:_MOST_NAMED])
        more = len(done.refused) - _MOST_NAMED
        return Answer(
            [line],
            f"left out {counted(done.refused.total(), 'bar')} of {names}"
            f"{f' and {more:,} more series' if more > 0 else ''}. To change a series so far back "
            f"takes all its bars, and {self._durable.why_bars_expire}. Import its whole history "
            "with --replace, or remove the series first",
        )

    def _check(self, given: Mapping[SeriesKey, _Stretch]) -> None:
        engine, moment, wanted = self._durable.engine, now(), set[SeriesKey]()
        for key, stretch in given.items():
            passes, stages = self._durable.inputs.builder.route(key)
            published = engine.options.of(key.symbol).resample
            wanted |= {key._replace(interval=each) for _, each in stages if each in published}
            wanted |= {key} if passes else set()
            if stretch.last_time - interval_length(key.interval) > moment + SLOW_CLOCK:
                raise InputError(
                    f"{key.symbol} {key.interval} ends in the future, at "
                    f"{format_time(stretch.last_time)}; if its file is in local time, name the "
                    "zone with --timezone"
                )
        total = len(wanted | engine.table.slots.keys())
        if total > max(engine.max_series, len(engine.table.slots)):
            raise InputError(
                f"that would make {total:,} series, and limits.series is {engine.max_series:,}"
            )

    async def _replace(self, batches: Iterable[Bars], done: _Imported) -> set[SeriesKey]:
        """Each series changes in one step, so that no half-adjusted result is published."""
        history = self._history
        built = await asyncio.to_thread(_stretches, history.built(batches))
        async with history.aside:
            recent, old = await self._worker.call(partial(self._by_depth, built))
            async for bars in read_aside(history.built(batches) if recent else ()):
                bars = _of(bars, recent)
                verdicts = await self._correct(bars)
                done.added += int((verdicts == Verdict.ACCEPTED).sum())
                done.replaced += int((verdicts == Verdict.CORRECTED).sum())
                old |= {bars.keys[at] for at in bars.rows["series"][verdicts == Verdict.LATE]}
            await self._recompute(batches, {key: built[key].bars for key in old}, True, done)
        return recent | old

    def _by_depth(
        self, built: Mapping[SeriesKey, _Stretch]
    ) -> tuple[set[SeriesKey], set[SeriesKey]]:
        """The held series whose bars a feed could still correct, and the other held ones."""
        table, behind = self._durable.engine.table, self._durable.engine.revise_bars
        held, recent = set(filter(table.count, built)), set()
        for key in held:
            slot = table.slots[key]
            first = max(table.count(key) - behind, int(table.heads[slot]["origin"]) + 1)
            if built[key].first_time >= table.held(slot, first)["time"][0]:
                recent.add(key)
        return recent, held - recent

    async def _correct(self, bars: Bars) -> Verdicts:
        verdicts = []

        def compute() -> tuple[Change, Mapping[str, object]]:
            change, given = self._durable.inputs.take_corrections(bars)
            verdicts.append(given)
            return change, {}

        (_, results), _ = await self._commits.make(compute)
        if results:
            self._commits.fanout.note(results, live=False)
        await self._commits.keep_up()
        return verdicts[0]

    async def _recompute(
        self,
        batches: Iterable[Bars],
        counts: Mapping[SeriesKey, int],
        replace: bool,
        done: _Imported,
    ) -> None:
        async for rewind in self._history.recompute([batches], counts, replace):
            done.added += sum(rewind.inserted.values())
            done.replaced += sum(rewind.replaced.values())
            done.refused.update(rewind.expired)


def _chosen(known: set[SeriesKey], symbols: set[str], interval: str | None) -> list[SeriesKey]:
    of_symbols = sorted(key for key in known if key.symbol in symbols)
    for symbol in sorted(symbols - {key.symbol for key in of_symbols}):
        others = {key.symbol for key in known}
        hint = suggestion(symbol, others) if others else "there are none at all"
        raise InputError(f"no series has the symbol {quoted(symbol)}; {hint}")
    chosen = [key for key in of_symbols if interval in (None, key.interval)]
    for symbol in sorted(symbols - {key.symbol for key in chosen}):
        intervals = ", ".join(key.interval for key in of_symbols if key.symbol == symbol)
        raise InputError(f"{quoted(symbol)} has no series of {interval}, only of {intervals}")
    return chosen


def _stretches(batches: Iterable[Bars]) -> dict[SeriesKey, _Stretch]:
    found: dict[SeriesKey, _Stretch] = {}
    for bars in batches:
        for key, places in places_by_series(bars.keys, bars.rows["series"]):
            times = bars.rows["time"][places]
            count, first, _ = found.get(key) or (0, int(times[0]), 0)
            found[key] = _Stretch(count + len(times), first, int(times[-1]))
    return found


def _of(bars: Bars, keys: Collection[SeriesKey]) -> Bars:
    return bars[np.array([key in keys for key in bars.keys], bool)[bars.rows["series"]]]
