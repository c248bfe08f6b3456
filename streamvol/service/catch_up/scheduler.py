"""Deciding when a series may lack bars: at the start, after a reconnection, and at a hole."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from itertools import islice
from typing import NamedTuple

from streamvol.bus.history.vendor import open_history
from streamvol.bus.links.link import Link
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.symbols import asked_series, our_symbol
from streamvol.bus.settings.tables import DEFAULT_WARM_BARS, SourceSettings
from streamvol.common.errors import RejectedError
from streamvol.engine.bars import EARLIEST_TIME, LATEST_TIME, Records, SeriesKey
from streamvol.service.catch_up.coverage import Hole, TimeCoverage
from streamvol.service.catch_up.fetcher import Fetcher, Followed
from streamvol.service.catch_up.needs import series_with_gaps, to_fetch
from streamvol.service.flow.clock_guard import now
from streamvol.service.flow.commits import Commits
from streamvol.service.flow.history import History

log = logging.getLogger("streamvol")

_TICK_SECONDS = 0.1
_PROGRESS_SECONDS = 10.0
_SAVE_SECONDS = 600.0  # An older note only makes the next start ask for a little more.
_BACKLOG_SECONDS = 2.0  # A broker that has been this quiet has sent what it kept for us.


class _Stored(NamedTuple):
    bars: int
    latest: int | None
    whole_until: int = LATEST_TIME
    warmed_with: int = 0  # The `warm_bars` that the vendor has answered for.


class _FollowedSource:
    def __init__(self, fetcher: Fetcher, settings: SourceSettings, warm_bars: int) -> None:
        self.warm_bars = warm_bars
        self.fetcher, self.link, self._settings = fetcher, fetcher.link, settings
        self.series: list[Followed] = []
        self._is_broker = parse_address(settings.url or "").protocol != "websocket"
        only = [SeriesKey(symbol, settings.interval or "") for symbol in settings.symbols[:1]]
        self._named = [key for key in asked_series(settings)[0] or only if "*" not in key.symbol]
        self._heard = self._connections = 0
        self._up_since = 0.0
        self.told_at = 0.0  # When progress was last logged, or 0 while there is none to tell of.

    def new_series(self) -> Iterator[tuple[SeriesKey, str]]:
        """Those that it names, then those that it turns out to send, with the vendor's symbols."""
        vendor, heard = self.fetcher.vendor, self.link.heard
        keys = [SeriesKey(vendor.live_symbol(symbol), interval) for symbol, interval in self._named]
        if len(heard) > self._heard:
            keys += islice(heard, self._heard, None)
        self._named, self._heard = [], len(heard)
        for symbol, interval in keys:
            if interval:
                with suppress(RejectedError):
                    yield SeriesKey(our_symbol(self._settings, symbol), interval), symbol

    def has_reconnected(self) -> bool:
        """True once for each connection. Bars that a broker kept come first, as live ones."""
        link, moment = self.link, time.time()
        if link.connections == self._connections or link.state in ("connecting", "down"):
            self._up_since = moment
            return False
        quiet = moment - max(self._up_since, link.last_message or 0)
        if self._is_broker and quiet < _BACKLOG_SECONDS:
            return False
        self._connections = link.connections
        return True

    @property
    def awaits_broker(self) -> bool:
        return self._is_broker and not self._connections


class CatchUp:
    """Where several sources have a history for one series, the first is asked."""

    def __init__(
        self, sources: Sequence[tuple[Link, SourceSettings]], history: History, commits: Commits
    ) -> None:
        self._commits, self._sources = commits, list[_FollowedSource]()
        self._followed: dict[SeriesKey, tuple[_FollowedSource, Followed]] = {}
        self._unsaved: set[Followed] = set()
        self._due: list[tuple[_FollowedSource, Followed]] = []
        for link, given in sources:
            settings = resolve_source(given)
            warm_bars = DEFAULT_WARM_BARS if settings.warm_bars is None else settings.warm_bars
            if warm_bars and (vendor := open_history(given)):
                fetcher = Fetcher(link, vendor, history, self._unsaved.add)
                self._sources.append(_FollowedSource(fetcher, settings, warm_bars))

    def lacking(self) -> int:
        """How many series may lack bars."""
        return sum(bool(series.coverage.holes) for _, series in list(self._followed.values()))

    def errors(self) -> int:
        return sum(source.fetcher.errors for source in self._sources)

    def note(self, keys: Sequence[SeriesKey], rows: Records) -> None:
        """Take live bars and parts that have been stored."""
        if self._followed:
            for slot, start in zip(rows["series"].tolist(), rows["time"].tolist(), strict=True):
                if (found := self._followed.get(keys[slot])) and found[1].coverage.saw(start):
                    found[1].note_new_hole()
                    self._due.append(found)

    async def start(self) -> None:
        """Note what the series lack, before a live bar can hide where they ended."""
        for source in self._sources:
            await self._look_at(source)
        await self.save(everything=True)

    async def run(self) -> None:
        saved_at = time.monotonic()
        async with AsyncExitStack() as stack:
            for source in self._sources:
                await stack.enter_async_context(source.fetcher.vendor)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            while self._sources:
                for source in self._sources:
                    await self._look_at(source)
                due, self._due = self._due, []
                for source, series in due:
                    if series.coverage.holes and not series.is_tended:
                        series.is_tended = True
                        tasks.create_task(source.fetcher.tend(series))
                await asyncio.sleep(_TICK_SECONDS)
                if everything := time.monotonic() - saved_at > _SAVE_SECONDS:
                    saved_at = time.monotonic()
                await self.save(everything)

    async def save(self, everything: bool) -> None:
        """Note how far each series is whole, so that a restart does not ask again."""
        notes = {}
        for key in self._followed if everything else [series.key for series in self._unsaved]:
            _, series = self._followed[key]
            if (until := series.coverage.whole_until) > EARLIEST_TIME:
                warmed_with = 0 if series.coverage.is_cold else series.warm_bars
                notes[_note_name(key)] = until, warmed_with
        self._unsaved.clear()
        if notes:
            await self._commits.make(lambda: ((), notes))

    async def _look_at(self, source: _FollowedSource) -> None:
        options, intervals = self._commits.durable.engine.options, source.fetcher.vendor.intervals
        new = {
            wanted: (symbol, bars)
            for key, symbol in source.new_series()
            for wanted, bars in to_fetch(key, options, intervals, source.warm_bars)
            if wanted not in self._followed
        }
        if new:
            await self._follow(source, new)
        if source.has_reconnected():
            for series in source.series:
                series.coverage.look_from(series.coverage.end, now())
                series.hurry.set()
                self._due.append((source, series))
        self._tell_progress(source)

    async def _follow(self, source: _FollowedSource, new: dict[SeriesKey, tuple[str, int]]) -> None:
        """`new` has each series' symbol at the vendor, and the bars that warm it."""
        durable = self._commits.durable

        def stored_of(key: SeriesKey) -> _Stored:
            count, latest = durable.engine.table.count(key), durable.inputs.latest_time(key)
            note = durable.journal.note(_note_name(key), ())
            return _Stored(count or int(latest is not None), latest, *note)  # Parts go uncounted.

        stored = await self._commits.worker.call(lambda: {key: stored_of(key) for key in new})
        unvetted = {
            key: each.bars - new[key][1]
            for key, each in stored.items()
            if each.bars >= new[key][1] and not each.warmed_with
        }
        with_gaps = await asyncio.to_thread(series_with_gaps, durable, unvetted)
        for key, (bars, latest, whole_until, warmed_with) in stored.items():
            coverage, (symbol, warm_bars) = TimeCoverage(key.interval, latest), new[key]
            if not bars or max(bars, warmed_with) < warm_bars or key in with_gaps:
                coverage.look_from(EARLIEST_TIME, now())
            if whole_until < coverage.end:
                coverage.holes.append(Hole(whole_until, coverage.end))
            if bars and not source.awaits_broker:
                coverage.look_from(coverage.end, now())
            series = Followed(key, symbol, coverage, warm_bars)
            if days := self._followed.get(key._replace(interval="1d")):
                series.after = days[1] if days[0] is source else None
            source.series.append(series)
            self._followed[key] = source, series
            self._due.append((source, series))

    def _tell_progress(self, source: _FollowedSource) -> None:
        """Of warming alone. Holes are filled without a word."""
        moment = time.monotonic()
        if not source.told_at and not any(s.coverage.is_cold for _, s in self._due):
            return
        cold, total = sum(s.coverage.is_cold for s in source.series), len(source.series)
        if not cold and source.told_at:
            bars = f"{source.fetcher.bars:,}"
            log.info("source %s: fetched %s bars of history", source.link.name, bars)
            source.told_at = 0.0
        elif cold and (not source.told_at or moment - source.told_at > _PROGRESS_SECONDS):
            if not source.told_at or "history" not in source.link.warnings:
                counts = f"{cold:,}", f"{total:,}"
                log.info(
                    "source %s: fetching history for %s of %s series", source.link.name, *counts
                )
            source.told_at = moment


def _note_name(key: SeriesKey) -> str:
    return f"whole {key.interval} {key.symbol}"
