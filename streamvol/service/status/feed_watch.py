"""Naming the series whose bars are overdue, by their own market's hours."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from streamvol.bus.links.link import Link, Newest, SeriesTest
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.symbols import asked_series, by_feed_symbol
from streamvol.bus.settings.tables import SourceSettings
from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import SECOND, TRADES, interval_length
from streamvol.data.results import Results
from streamvol.engine.sessions.open_time import trading_ago
from streamvol.service.committed import Committed
from streamvol.service.settings.warnings import calendar_warning

log = logging.getLogger("streamvol")

_HOUR, _DAY = 3600.0, 86_400.0
_LONGEST_SESSION = 10 * _HOUR  # Of the markets that shut for longer than a long weekend.
_FIRST_CANDLE = 900.0  # A feed of unfinished candles need not wait for a bar's end.
_BETWEEN_TRADES = 900.0
_SERIES_A_SECOND = 5000  # Looking at more would take the event loop from the bars.
_SERIES_A_TURN = 500  # Of the event loop.
_MOST_NAMED = 20


class Silent(NamedTuple):
    key: SeriesKey
    source: str | None  # None for a stored series that no source has sent in this run.
    heard: float | None  # Unix time of its last new bar, or None if it has had none in this run.


class _Source:
    def __init__(self, link: Link, given: SourceSettings) -> None:
        self.link, self._settings = link, resolve_source(given)
        self._asked, self.takes_others = asked_series(self._settings)
        form = self._settings.format
        self.sends_candles = bool(form and (form.closed or form.closed_by_next))
        self.began: float | None = None

    def series(self) -> Iterator[tuple[SeriesKey, Newest | None]]:
        """Give each that it has sent or should send, under our name, with the newest it sent."""
        heard, known = self.link.newest.copy(), set[tuple[str, str]]()
        prefix, rename = self._settings.symbol_prefix or "", self._settings.rename
        renamed: dict[SeriesKey, Newest | None] = {}  # Several may have one name.
        targets = set(rename.values())

        def every() -> Iterator[tuple[SeriesKey, Newest | None]]:
            for key, newest in heard.items():
                if self._asked:  # Binance takes a symbol in either case, and answers in one.
                    known.update([(folded := key.symbol.casefold(), key.interval), (folded, "")])
                yield key, newest
            usual = next(iter(heard)).interval if heard else "1d"
            for symbol, interval in self._asked:
                if (symbol.casefold(), interval) not in known:
                    yield SeriesKey(symbol, interval or usual), None

        for key, newest in every():
            symbol = rename.get(key.symbol, key.symbol)
            ours = SeriesKey(prefix + symbol, key.interval) if prefix or rename else key
            if symbol not in targets:
                yield ours, newest
            elif not (other := renamed.get(ours)) or (newest and newest.since >= other.since):
                renamed[ours] = newest
        yield from renamed.items()

    def forget(self, is_gone: SeriesTest) -> None:
        """A series that was removed is not awaited, even if the settings still name it."""
        is_gone = by_feed_symbol(self._settings, is_gone)
        self._asked = [
            key
            for key in self._asked
            if not (is_gone(key) or is_gone(key._replace(symbol=key.symbol.upper())))
        ]


class FeedWatch:
    def __init__(
        self,
        sources: Sequence[tuple[Link, SourceSettings]],
        held: Collection[SeriesKey],
        calendar_of: Callable[[SeriesKey], str | None],
        is_built: Callable[[SeriesKey], bool] = lambda _: False,
    ) -> None:
        self._sources: list[_Source] = []
        self._held, self._calendar_of, self._is_built = held, calendar_of, is_built
        self.silent: list[Silent] = []
        self.calendar_warnings: list[str] = []
        self._quiet_until: dict[object, float] = {}  # For each subject that was logged.
        self._changes = 0
        self._latest_at_start: dict[SeriesKey, int] = {}  # The time of each series' latest bar.
        self.follow(sources)

    def start_with(self, latest: Results) -> None:
        """Take the series as they stand before any live bar, so that a repeat is not news."""
        times = latest.rows[["series", "time"]].tolist()
        self._latest_at_start = {latest.keys[slot]: moment for slot, moment in times}

    def follow(self, sources: Sequence[tuple[Link, SourceSettings]]) -> None:
        """A source that is new has as long to speak as it would after a start."""
        known = {id(source.link): source for source in self._sources}
        self._sources = [known.get(id(link)) or _Source(link, given) for link, given in sources]
        names = {None, *(s.link.name for s in self._sources if s.began)}
        self.silent = [each for each in self.silent if each.source in names]
        self._changes += 1

    def on_commit(self, event: Committed) -> None:
        if not (is_gone := event.is_gone):
            return
        for source in self._sources:
            source.forget(is_gone)
        for key in event.stored.removed:
            self._latest_at_start.pop(key, None)
        self.silent = [each for each in self.silent if not is_gone(each.key)]
        self._changes += 1

    async def run(self) -> None:
        while True:
            for step, _ in enumerate(self._looking(time.time()), 1):
                if step % _SERIES_A_TURN == 0:
                    await asyncio.sleep(0)
            count = max(len(self._held), sum(len(each.link.heard) for each in self._sources))
            await asyncio.sleep(max(1.0, count / _SERIES_A_SECOND))

    def look(self, now: float) -> None:
        """Bring the lists up to date."""
        for _ in self._looking(now):
            pass

    def _looking(self, now: float) -> Iterator[None]:
        """A step for each series."""
        sources, changes = self._sources, self._changes
        due_since = cache(partial(_due_since, now))
        silent, seen, calendars = [], set[SeriesKey](), set[str | None]()

        def check(
            key: SeriesKey, source: _Source | None, newest: Newest | None, began: float
        ) -> None:
            calendars.add(calendar := self._calendar_of(key))
            early = newest is None and source is not None and source.sends_candles
            stored = self._latest_at_start.get(key, -math.inf)
            heard = newest.since if newest and newest.bar.time > stored else None
            if max(heard or began, began) < due_since(calendar, key.interval, early):
                silent.append(Silent(key, source.link.name if source else None, heard))

        others_began, symbols = [], set[str]()
        for source in sources:
            began = source.began = source.began or now
            # That a whole source is down is said elsewhere.
            is_working = source.link.state not in ("connecting", "down")
            others_began += [began] * (is_working and source.takes_others)
            for key, newest in source.series():
                seen.add(key)
                symbols.add(key.symbol)
                if is_working:
                    check(key, source, newest, began)
                yield
        for key in list(self._held) if others_began else ():
            if key not in seen and not (key.symbol in symbols and self._is_built(key)):
                check(key, None, None, max(others_began))
            yield
        news: list[Silent] = []
        yield from self._find_news(silent, now, news)
        if changes != self._changes:  # What was found may be of a source or series that is gone.
            return
        self._log_news(news, now)
        self.silent = silent
        self.calendar_warnings = sorted(filter(None, (calendar_warning(c, now) for c in calendars)))
        for warning in self.calendar_warnings:
            if self._is_time_to_log(warning, now, _DAY):
                log.warning("%s", warning)

    def _find_news(self, silent: list[Silent], now: float, news: list[Silent]) -> Iterator[None]:
        """A thinly traded series comes and goes, so each is logged at most once an hour."""
        before = set()
        for each in self.silent:
            before.add(each[:2])
            yield
        for subject in list(self._quiet_until):
            if self._quiet_until[subject] <= now:
                del self._quiet_until[subject]
            yield
        for each in silent:
            if each[:2] not in before and self._is_time_to_log(each[:2], now, _HOUR):
                news.append(each)
            yield

    def _log_news(self, news: list[Silent], now: float) -> None:
        for key, source, heard in news[:_MOST_NAMED]:
            cause = (
                f"no bar for {now - heard:,.0f} s"
                if heard
                else "no bar since the start; is it misspelled, or delisted?"
            )
            log.warning("%s %s%s is silent: %s", *key, f" of {source}" if source else "", cause)
        if news[_MOST_NAMED:]:
            log.warning("%d more series are silent; see /api/status", len(news) - _MOST_NAMED)

    def _is_time_to_log(self, subject: object, now: float, period: float) -> bool:
        if subject in self._quiet_until:
            return False
        self._quiet_until[subject] = now + period
        return True


def _due_since(now: float, calendar: str | None, interval: str, early: bool) -> float:
    """A series that was last heard before this time is overdue."""
    if interval == TRADES:
        return trading_ago(calendar, now, _BETWEEN_TRADES)
    length = interval_length(interval) / SECOND
    allowed = 3 * length + 10
    if early or length < _DAY:
        return trading_ago(calendar, now, min(allowed, _FIRST_CANDLE) if early else allowed)
    return min(now - length - 4 * _DAY, trading_ago(calendar, now, _LONGEST_SESSION))
