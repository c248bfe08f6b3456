"""Asking a vendor for one span of time, and telling which of its bars are finished."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamvol.bus.decoding.candles import shifted
from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.rate import asked_wait, limiter_for
from streamvol.bus.history.replies import Candle, ReplyReader
from streamvol.bus.history.request import RequestMaker
from streamvol.bus.history.transport import Transport
from streamvol.bus.settings.history import HistorySettings
from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import DAY, MINUTE, SECOND, interval_length

MAX_PAGES = 2000
MAX_WINDOW_BARS = 1_000_000

_ROWS_A_TURN = 250  # Converted between two turns of the event loop.
_DEFAULT_LAG = 900.0


@dataclass(frozen=True, slots=True)
class Retries:
    """How hard one request is tried. The default suits a caller that will itself come back."""

    attempts: int = 3
    patience: float = 5.0  # A vendor's wish for a longer wait, in seconds, is an error.
    when_down: bool = False
    on_wait: Callable[[HistoryError, float], None] | None = None


class Window(NamedTuple):
    """The answer for [start, end)."""

    bars: list[Bar]  # The finished ones, oldest first.
    finished_until: int  # A bar that starts here or later may be unfinished, or not yet served.
    has_more: bool  # The vendor named a next page, which was not asked for.


class WindowReader:
    """Must be made in the event loop that uses it."""

    def __init__(
        self, history: HistorySettings, maker: RequestMaker, reader: ReplyReader, retries: Retries
    ) -> None:
        self._history, self._maker, self._reader, self._retries = history, maker, reader, retries
        self._limiter = limiter_for(maker.origin, history.requests or 5, history.per_seconds or 1)
        self._transport = Transport(maker.endpoint)
        self._lag = round((_DEFAULT_LAG if history.lag is None else history.lag) * SECOND)
        self._withheld = 0  # The latest stretch that the plan has been seen to refuse.
        self._clock_behind = 0.0

    async def close(self) -> None:
        await self._transport.close()

    def latest_start(self, interval: str) -> int:
        """No bar that is worth asking for starts after this."""
        return self._reader.on_bar_clock(self._now(), interval)

    async def read(
        self, key: SeriesKey, their_interval: str, start: int, end: int, follow: bool = True
    ) -> Window:
        withheld = self._withheld
        try:
            return await self._read(key, their_interval, start, end, follow)
        except HistoryError as error:
            if error.cause != "too_recent" or withheld:
                raise
        self._withheld = self._lag + MINUTE
        return await self._read(key, their_interval, start, end, follow)

    def _now(self) -> int:
        return round((time.time() + self._clock_behind) * SECOND)

    async def _read(
        self, key: SeriesKey, their_interval: str, start: int, end: int, follow: bool
    ) -> Window:
        reader, withheld = self._reader, self._withheld
        since, until = self._widened(start, end, key.interval)
        if withheld or reader.is_dated(key.interval):
            until = min(until, self._now() - withheld)
        if until <= since:
            return Window([], start, has_more=False)
        first = self._maker.first(key.symbol, their_interval, since, until)
        url: str | None = first
        candles: dict[int, Candle] = {}
        moments: list[int] = []
        asked, delayed = set[str](), False
        while url and (follow or not asked):
            if url in asked or len(asked) >= MAX_PAGES or len(candles) > MAX_WINDOW_BARS:
                raise HistoryError("the vendor's pages do not come to an end", "symbol")
            asked.add(url)
            document, moment = await self._get(url)
            moments.append(moment)
            delayed = delayed or bool(reader.find("delayed", document))
            for count, row in enumerate(reader.rows(document), 1):
                candle = reader.candle(row, document, key)
                candles[candle.bar.time] = candle
                if count % _ROWS_A_TURN == 0:
                    await asyncio.sleep(0)
            url = self._next(document, first, url)
        ordered = [candles[time] for time in sorted(candles)]
        bars, finished = self._finished(ordered, key.interval, min(moments) - withheld, delayed)
        return Window([bar for bar in bars if start <= bar.time < end], finished, url is not None)

    def _widened(self, start: int, end: int, interval: str) -> tuple[int, int]:
        """Give the span to ask for, so that the bars which start in this one come whole."""
        if self._reader.is_dated(interval):  # Stamps lie around their dates.
            return start - DAY, end + DAY
        # Some vendors count their bars from wherever the request starts, and not by the clock.
        return grid_around(start, interval)[0], grid_around(end, interval)[1]

    def _next(self, document: object, first: str, current: str) -> str | None:
        if link := self._reader.find("next_url", document):
            return self._maker.following(current, str(link))
        token = self._reader.find("next_token", document)
        return self._maker.with_token(first, str(token)) if token else None

    def _finished(
        self, candles: list[Candle], interval: str, now: int, delayed: bool
    ) -> tuple[list[Bar], int]:
        """The finished bars, and the time from which bars may be unfinished or missing."""
        now -= round((self._history.settle or 0) * SECOND)
        now = self._reader.on_bar_clock(now, interval)
        if self._history.last_is_open and candles:
            return [candle.bar for candle in candles[:-1]], candles[-1].bar.time
        # A delayed plan serves a bar as it stood at the horizon. A later bar shows that it is not.
        if delayed and not (candles and candles[-1].bar.time > now - self._lag + MINUTE):
            now -= self._lag
        # Some delayed plans have nothing until the day is over.
        until = _first_unfinished(now - DAY * delayed, interval)
        bars: list[Bar] = []
        for bar, closed in candles:
            end = shifted(bar.time, interval, 1)
            if not (end <= now if closed is None else closed):
                if bar is candles[-1].bar or closed is None:
                    return bars, min(until, bar.time) if delayed or closed is False else until
                continue
            bars.append(bar)
            until = max(until, end)
        return bars, until

    async def _get(self, url: str) -> tuple[Any, int]:
        """A reply's JSON, and the vendor's time when it was made."""
        retries, attempt = self._retries, 0
        while True:
            attempt += 1
            await self._limiter.turn(retries.patience)
            try:
                return await self._get_once(url)
            except HistoryError as error:
                if error.retry_after:
                    self._limiter.hold(error.retry_after, error.detail)
                passes = error.cause == "rate" or (error.cause == "down" and retries.when_down)
                wait = error.retry_after or 0.25 * 2**attempt
                if not passes or attempt >= retries.attempts or wait > retries.patience:
                    raise
                if retries.on_wait:
                    retries.on_wait(error, wait)
            await asyncio.sleep(wait)

    async def _get_once(self, url: str) -> tuple[Any, int]:
        reply = await self._transport.get(url)
        # Small differences are the reply's own delay, and the header's rounding.
        behind = reply.asked_at - time.time()
        self._clock_behind = behind if abs(behind) > 5 else 0.0
        document = self._reader.document(reply)
        if wait := asked_wait(reply.headers, reply.asked_at, limited=False):
            self._limiter.hold(wait, "the vendor's allowance of requests is used up")
        return document, round(reply.asked_at * SECOND)


def grid_around(time: int, interval: str) -> tuple[int, int]:
    """Round a time down and up to the starts of intraday bars. Longer ones have no one grid."""
    step = length if (length := interval_length(interval)) < DAY else 1
    return time // step * step, -(-time // step) * step


def _first_unfinished(now: int, interval: str) -> int:
    """Every bar that starts before this has ended by `now`."""
    length = interval_length(interval)
    if 15 * MINUTE % length == 0:  # Such bars keep to one grid in every time zone.
        return now // length * length
    return now - (31 * DAY * int(interval[:-2]) if interval.endswith("mo") else length) + 1
