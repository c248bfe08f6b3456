"""Naming the series whose bars are overdue, by their own market's hours."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from streamvol.bus.links.link import Link
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.symbols import asked_series, our_symbol
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import RejectedError
from streamvol.engine.bars import SeriesKey
from streamvol.engine.intervals import SECOND, TRADES, interval_length
from streamvol.engine.sessions.calendar import calendar_until
from streamvol.service.settings.warnings import calendar_warning

log = logging.getLogger("streamvol")

_HOUR, _DAY = 3600.0, 86_400.0
_LONGEST_SESSION = 10 * _HOUR  # Of the markets that shut for longer than a long weekend.
_FIRST_CANDLE = 900.0  # A feed of unfinished candles need not wait for a bar's end.
_BETWEEN_TRADES = 900.0
_SERIES_A_SECOND = 5000  # Looking at more would take the event loop from the bars.
_MOST_NAMED = 20


class Silent(NamedTuple):
    key: SeriesKey
    source: str | None  # None for a stored series that no source has sent in this run.
    heard: float | None  # Unix time, or None if not in this run.


class _Source:
    def __init__(self, link: Link, given: SourceSettings) -> None:
        self.link, self._settings = link, resolve_source(given)
        self._asked, self.takes_others = asked_series(self._settings)
        form = self._settings.format
        self.sends_candles = bool(form and (form.closed or form.closed_by_next))

    def series(self) -> Iterator[tuple[SeriesKey, float | None]]:
        """Each that it has sent or should send, under our name, and when it last did."""
        heard: dict[SeriesKey, float | None] = dict(self.link.heard)
        if self._asked:
            # Binance takes a symbol in either case, and answers in one.
            known = {(s.casefold(), each) for s, interval in heard for each in (interval, "")}
            usual = next(iter(heard)).interval if heard else "1d"
            for symbol, interval in self._asked:
                if (symbol.casefold(), interval) not in known:
                    heard[SeriesKey(symbol, interval or usual)] = None
        if not (self._settings.rename or self._settings.symbol_prefix):
            yield from heard.items()
            return
        ours: dict[SeriesKey, float | None] = {}
        for (symbol, interval), moment in sorted(heard.items(), key=lambda item: item[1] or 0):
            with suppress(RejectedError):
                ours[SeriesKey(our_symbol(self._settings, symbol), interval)] = moment
        yield from ours.items()


class FeedWatch:
    def __init__(
        self,
        sources: Sequence[tuple[Link, SourceSettings]],
        held: Collection[SeriesKey],
        calendar_of: Callable[[SeriesKey], str | None],
        is_built: Callable[[SeriesKey], bool] = lambda _: False,
    ) -> None:
        self._sources = [_Source(*source) for source in sources]
        self._held, self._calendar_of, self._is_built = held, calendar_of, is_built
        self.silent: list[Silent] = []
        self.calendar_warnings: list[str] = []
        self._began: float | None = None
        self._logged: dict[object, float] = {}

    async def run(self) -> None:
        while True:
            count = self.look(time.time())
            await asyncio.sleep(max(1.0, count / _SERIES_A_SECOND))

    def look(self, now: float) -> int:
        """Bring the lists up to date. Returns how many series there were to look at."""
        began = self._began = self._began or now
        due_since = cache(partial(_due_since, now))
        silent, seen, calendars = [], set[SeriesKey](), set[str | None]()

        def check(key: SeriesKey, source: _Source | None, heard: float | None) -> None:
            calendars.add(calendar := self._calendar_of(key))
            early = heard is None and source is not None and source.sends_candles
            if max(heard or began, began) < due_since(calendar, key.interval, early):
                silent.append(Silent(key, source.link.name if source else None, heard))

        # That a whole source is down is said elsewhere.
        working = [s for s in self._sources if s.link.state not in ("connecting", "down")]
        for source in self._sources:
            for key, heard in source.series():
                seen.add(key)
                if source in working:
                    check(key, source, heard)
        if any(source.takes_others for source in working):
            parts = {key.symbol for key in seen}
            for key in self._held:
                if key not in seen and not (key.symbol in parts and self._is_built(key)):
                    check(key, None, None)
        self._log_news(silent, now)
        self.silent = silent
        self.calendar_warnings = sorted(filter(None, (calendar_warning(c, now) for c in calendars)))
        for warning in self.calendar_warnings:
            if self._is_time_to_log(warning, now, _DAY):
                log.warning("%s", warning)
        return max(len(seen), len(self._held))

    def _log_news(self, silent: list[Silent], now: float) -> None:
        """A thinly traded series comes and goes, so each is logged at most once an hour."""
        before = {each[:2] for each in self.silent}
        news = [
            s for s in silent if s[:2] not in before and self._is_time_to_log(s[:2], now, _HOUR)
        ]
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
        if now - self._logged.get(subject, -period) < period:
            return False
        self._logged[subject] = now
        return True


def _due_since(now: float, calendar: str | None, interval: str, early: bool) -> float:
    """A series that was last heard before this time is overdue."""
    if interval == TRADES:
        return _trading_ago(calendar, now, _BETWEEN_TRADES)
    length = interval_length(interval) / SECOND
    allowed = 3 * length + 10
    if early or length < _DAY:
        return _trading_ago(calendar, now, min(allowed, _FIRST_CANDLE) if early else allowed)
    return min(now - length - 4 * _DAY, _trading_ago(calendar, now, _LONGEST_SESSION))


def _trading_ago(calendar: str | None, now: float, seconds: float) -> float:
    """The time since which the market has been open for so long."""
    closures = calendar_until(calendar, int(now * SECOND)).closures
    moment = now
    for start, end in closures[: np.searchsorted(closures["start"], now * SECOND)][::-1]:
        stretch = max(0.0, moment - end / SECOND)
        if stretch >= seconds:
            break
        moment, seconds = start / SECOND, seconds - stretch
    return float(moment - seconds)
