"""Deciding when a series may lack bars: at the start, after a reconnection, and at a hole."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack
from itertools import islice
from typing import Any, NamedTuple

from streamvol.bus.history.vendor import VendorHistory
from streamvol.bus.links.link import Link, SeriesTest
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.tables import DEFAULT_WARM_BARS, SourceSettings
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, Records, SeriesKey
from streamvol.service.committed import Committed
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commands import SaveNotes
from streamvol.service.flow.writer import Writer
from streamvol.service.history.merger import Merger
from streamvol.service.history.vendors.coverage import Hole, TimeCoverage
from streamvol.service.history.vendors.fetcher import Fetcher, Followed
from streamvol.service.history.vendors.followed_source import FollowedSource
from streamvol.service.history.vendors.jumps import Jumps
from streamvol.service.history.vendors.needs import series_with_gaps, to_fetch
from streamvol.service.process.tasks import Tasks
from streamvol.store.notes import VENDOR_PROGRESS, Note, NoteUpdate, VendorProgress
from streamvol.store.segments import DamagedFileError
from streamvol.store.store import Store

_TICK_SECONDS = 0.1
_SAVE_SECONDS = 600.0  # An older note only makes the next start ask for a little more.
_SERIES_A_TURN = 1000  # Of the event loop, and of a commit.

Sources = Sequence[tuple[Link, SourceSettings]]


class _Stored(NamedTuple):
    bars: int
    latest: int | None
    jumps: Jumps | None
    whole_until: int = LATEST_TIME
    warmed_with: int = 0  # The `warm_bars` that the vendor has answered for.


class CatchUp:
    """Where several sources have a history for one series, the first is asked."""

    def __init__(self, tasks: Tasks, writer: Writer, merger: Merger) -> None:
        self._tasks, self._writer, self._merger = tasks, writer, merger
        self._sources: list[FollowedSource] = []
        self._made_from: object = None
        self._followed: dict[SeriesKey, tuple[FollowedSource, Followed]] = {}
        self._unsaved: set[SeriesKey] = set()  # The note of one that is not followed is deleted.
        self._due: list[tuple[FollowedSource, Followed]] = []
        self._with_jumps: set[SeriesKey] = set()  # The vendor is to be asked about them again.
        self._removals: list[SeriesTest] = []  # Since it began to look at a source.
        self._earlier_errors = 0
        self._running: list[asyncio.Task[Any]] = []

    def lacking(self) -> int:
        """Count the series that may lack bars."""
        return sum(bool(series.coverage.holes) for _, series in list(self._followed.values()))

    def errors(self) -> int:
        return self._earlier_errors + sum(source.fetcher.errors for source in self._sources)

    def on_commit(self, event: Committed) -> None:
        if event.is_gone:
            self._drop(event.stored.removed, event.is_gone)
        if event.live and self._followed:
            built = event.live.built
            for each in (*event.stored.results, *((built.parts, built.made) if built else ())):
                self._look_for_holes(each.keys, each.rows)

    async def drop_stale_notes(self) -> None:
        """Call it before any bar: a series may have been removed while no daemon ran."""

        def stale(store: Store) -> list[NoteUpdate]:
            keys = (
                SeriesKey(*name.split(" ", 1)[::-1]) for name, _ in store.notes(VENDOR_PROGRESS)
            )
            return [_note_of(key).set(None) for key in keys if store.latest_time(key) is None]

        await self._writer.commit(SaveNotes(await self._writer.call(stale)))

    async def follow(self, sources: Sources, vendors: Mapping[str, VendorHistory]) -> None:
        """Note what the series lack, before a live bar can hide where they ended.

        After a change it starts afresh from its notes, as after a restart. Then call `start`.
        """
        warm_bars = {link.name: _warm_bars(given) for link, given in sources}
        wanted = [each for each in sources if each[0].name in vendors and warm_bars[each[0].name]]
        store = self._writer.store
        made_from = store.options, store.max_series, [(id(link), s) for link, s in wanted]
        if made_from == self._made_from:
            for source in self._sources:
                source.fetcher.vendor.renew(vendors[source.link.name])
            return
        await self.stop()
        await self.save(everything=True)
        for source in self._sources:
            source.fetcher.withdraw_warnings()
        self._earlier_errors, self._sources = self.errors(), []
        self._made_from, self._followed, self._due = made_from, {}, []
        for link, given in wanted:
            fetcher = Fetcher(
                link, vendors[link.name], self._writer, self._merger, self._note_progress
            )
            source = FollowedSource(fetcher, resolve_source(given), warm_bars[link.name])
            self._sources.append(source)
            await self._look_at(source)
        await self.save(everything=True)

    def start(self) -> None:
        if not self._running:
            self._running.append(self._tasks.start("fetching history", self._run()))

    async def stop(self) -> None:
        async with self._writer.turn:  # So that no change is left computed and not stored.
            await self._tasks.cancel(*self._running)
        self._running.clear()

    async def save(self, everything: bool) -> None:
        """Note how far each series is whole, so that a restart does not ask again."""
        keys = [*self._unsaved, *(self._followed if everything else ())]
        async for some in _in_turns(keys):
            unsaved = self._unsaved.intersection(some)
            try:
                await self._writer.commit(SaveNotes(self._notes(some)))
            except BaseException:
                self._unsaved |= unsaved
                raise

    def _notes(self, keys: list[SeriesKey]) -> list[NoteUpdate]:
        notes = []
        for key in keys:
            self._unsaved.discard(key)
            (_, series), progress = self._followed.get(key, (None, None)), None
            if series and (until := series.whole_until) > EARLIEST_TIME:
                progress = VendorProgress(until, 0 if series.coverage.is_cold else series.warm_bars)
            notes.append(_note_of(key).set(progress))
        return notes

    def _look_for_holes(self, keys: Sequence[SeriesKey], rows: Records) -> None:
        columns = (rows[name].tolist() for name in ("series", "time", "close", "split"))
        for slot, start, close, split in zip(*columns, strict=True):
            if (found := self._followed.get(keys[slot])) and found[1].saw(start, close, split):
                self._due.append(found)

    def _drop(self, keys: Iterable[SeriesKey], is_gone: SeriesTest) -> None:
        """Stop following removed series. One that comes back is fetched afresh."""
        self._unsaved.update(keys)
        self._removals.append(is_gone)
        for source in self._sources:
            for series in source.forget(is_gone):
                del self._followed[series.key]
                self._unsaved.add(series.key)

    def _note_progress(self, series: Followed) -> None:
        self._unsaved.add(series.key)
        self._note_jumps(series)

    def _note_jumps(self, series: Followed) -> None:
        if series.jumps and series.jumps.times:
            self._with_jumps.add(series.key)

    def _ask_about_jumps(self) -> None:
        moment = time.monotonic()
        for key in list(self._with_jumps):
            source, series = self._followed.get(key, (None, None))
            if not (source and series and series.jumps and series.jumps.times):
                self._with_jumps.remove(key)
            elif series.jumps.due <= moment:
                series.coverage.holes.append(series.jumps.try_again())
                self._due.append((source, series))

    async def _run(self) -> None:
        saved_at = time.monotonic()
        async with AsyncExitStack() as stack:
            for source in self._sources:
                await stack.enter_async_context(source.fetcher.vendor)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            while True:
                self._removals.clear()
                for source in self._sources:
                    await self._look_at(source)
                self._ask_about_jumps()
                due, self._due = self._due, []
                async for some in _in_turns(due):
                    for source, series in some:
                        if series.coverage.holes and not series.task:
                            series.task = tasks.create_task(source.fetcher.fetch(series))
                await asyncio.sleep(_TICK_SECONDS if self._sources else 10 * _TICK_SECONDS)
                if everything := time.monotonic() - saved_at > _SAVE_SECONDS:
                    saved_at = time.monotonic()
                await self.save(everything)

    async def _look_at(self, source: FollowedSource) -> None:
        options, intervals = self._writer.store.options, source.fetcher.vendor.intervals
        new: dict[SeriesKey, tuple[str, int]] = {}
        self._removals.clear()
        async for some in _in_turns(source.new_series()):
            new |= {
                wanted: (symbol, bars)
                for key, symbol in some
                for wanted, bars in to_fetch(key, options, intervals, source.warm_bars)
                if wanted not in self._followed
            }
        if new:
            await self._follow(source, new)
        if source.has_reconnected():
            async for keys in _in_turns(list(source.series)):
                for series in filter(None, map(source.series.get, keys)):
                    series.coverage.look_from(series.coverage.end, now())
                    series.wake.set()
                    self._due.append((source, series))
        source.tell_progress()

    async def _follow(self, source: FollowedSource, new: dict[SeriesKey, tuple[str, int]]) -> None:
        """Follow series, each given with its symbol at the vendor and the bars that warm it."""
        store = self._writer.store

        def stored_of(key: SeriesKey) -> _Stored:
            count, latest = store.count(key), store.latest_time(key)
            is_stale = latest is None or key in self._unsaved  # As after a removal.
            progress = () if is_stale else store.note(_note_of(key)) or ()
            bars = count or int(latest is not None)  # Parts count as 1.
            return _Stored(bars, latest, _jumps_of(store, key), *progress)

        stored = await self._writer.call(lambda _: {key: stored_of(key) for key in new})
        unvetted = {
            key: each.bars - new[key][1]
            for key, each in stored.items()
            if each.bars >= new[key][1] and not each.warmed_with
        }
        try:
            with_gaps = await asyncio.to_thread(series_with_gaps, store, unvetted)
        except DamagedFileError:  # Any of them may have a gap.
            with_gaps = set(unvetted)
        async for some in _in_turns(stored.items()):
            for key, each in some:
                if not any(is_gone(key) for is_gone in self._removals):
                    self._add(source, key, *new[key], each, has_gaps=key in with_gaps)

    def _add(
        self,
        source: FollowedSource,
        key: SeriesKey,
        symbol: str,
        warm_bars: int,
        stored: _Stored,
        has_gaps: bool,
    ) -> None:
        bars, latest, jumps, whole_until, warmed_with = stored
        coverage = TimeCoverage(key.interval, latest)
        if not bars or max(bars, warmed_with) < warm_bars or has_gaps:
            coverage.look_from(EARLIEST_TIME, now())
        if whole_until < coverage.end:
            coverage.holes.append(Hole(whole_until, coverage.end))
        if bars and not source.awaits_broker:
            coverage.look_from(coverage.end, now())
        series = Followed(key, symbol, coverage, warm_bars, jumps)
        series.after = source.series.get(key._replace(interval="1d"))
        source.add(series)
        self._note_jumps(series)
        self._followed[key] = source, series
        self._due.append((source, series))


async def _in_turns[T](items: Iterable[T]) -> AsyncIterator[list[T]]:
    remaining = iter(items)
    while some := list(islice(remaining, _SERIES_A_TURN)):
        yield some
        await asyncio.sleep(0)


def _jumps_of(store: Store, key: SeriesKey) -> Jumps | None:
    """Begin with the jumps among a series' last bars, which came before it was followed."""
    if store.options.of(key.symbol).is_absolute:
        return None
    jumps = Jumps(key.interval)
    jumps.look_at(store.recent_bars(key), Hole(EARLIEST_TIME, LATEST_TIME))
    return jumps


def _warm_bars(given: SourceSettings) -> int:
    asked = resolve_source(given).warm_bars
    return DEFAULT_WARM_BARS if asked is None else asked


def _note_of(key: SeriesKey) -> Note[VendorProgress]:
    return VENDOR_PROGRESS.of(f"{key.interval} {key.symbol}")
