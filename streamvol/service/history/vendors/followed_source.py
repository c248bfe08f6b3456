"""A source that has a history: which series it sends, and when it may have missed some bars."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

from streamvol.bus.links.link import SeriesTest
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.symbols import asked_series, by_feed_symbol, our_symbol
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import RejectedError
from streamvol.data.bars import SeriesKey
from streamvol.service.history.vendors.fetcher import Fetcher, Followed

log = logging.getLogger("streamvol")

_PROGRESS_SECONDS = 10.0
_BACKLOG_SECONDS = 2.0  # A broker that has been this quiet has sent what it kept for us.


class FollowedSource:
    def __init__(self, fetcher: Fetcher, settings: SourceSettings, warm_bars: int) -> None:
        self.warm_bars = warm_bars
        self.fetcher, self.link, self._settings = fetcher, fetcher.link, settings
        self.series: dict[SeriesKey, Followed] = {}
        self._is_broker = parse_address(settings.url or "").protocol != "websocket"
        only = [SeriesKey(symbol, settings.interval or "") for symbol in settings.symbols[:1]]
        self._named = [
            SeriesKey(fetcher.vendor.live_symbol(symbol), interval)
            for symbol, interval in asked_series(settings)[0] or only
            if "*" not in symbol
        ]
        self._looked_at: set[SeriesKey] = set()  # Of those heard.
        # When those were last heard that stay, though a series built from them was removed.
        self._resting: dict[SeriesKey, float] = {}
        self._connections = 0
        self._up_since = 0.0
        self._cold: deque[Followed] = deque()
        self._told_at = 0.0  # When progress was last logged, or 0 while there is none to tell of.

    def add(self, series: Followed) -> None:
        self.series[series.key] = series
        if series.coverage.is_cold:
            self._cold.append(series)

    def new_series(self) -> Iterator[tuple[SeriesKey, str]]:
        """Those that it names, then those that it turns out to send, with the vendor's symbols."""
        heard = self.link.heard
        unseen = list(takewhile(lambda key: key not in self._looked_at, reversed(heard)))[::-1]
        woken = [key for key, moment in self._resting.items() if heard.get(key) != moment]
        keys, self._named = [*self._named, *unseen, *woken], []
        self._looked_at.update(unseen)
        for key in woken:
            del self._resting[key]
        for symbol, interval in keys:
            if interval:
                with suppress(RejectedError):
                    yield SeriesKey(our_symbol(self._settings, symbol), interval), symbol

    def forget(self, is_gone: SeriesTest) -> list[Followed]:
        """Returns those that it followed. Each is followed anew if the source sends it again."""
        gone = [self.series.pop(key) for key in list(filter(is_gone, self.series))]
        is_gone, symbols = by_feed_symbol(self._settings, is_gone), {s.symbol for s in gone}
        self._named = [key for key in self._named if not is_gone(key)]
        for key in [key for key in self._looked_at if key.symbol in symbols or is_gone(key)]:
            if is_gone(key) or key not in self.link.heard:
                self._looked_at.remove(key)
                self._resting.pop(key, None)
            else:
                self._resting[key] = self.link.heard[key]
        for series in gone:
            self.fetcher.forget(series)
        return gone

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

    def tell_progress(self) -> None:
        """Of warming alone. Holes are filled without a word."""
        moment, name = time.monotonic(), self.link.name
        while self._cold and not self._cold[0].coverage.is_cold:
            self._cold.popleft()
        if not self._cold and self._told_at:
            log.info("source %s: fetched %s bars of history", name, f"{self.fetcher.bars:,}")
            self._told_at = 0.0
        elif self._cold and (not self._told_at or moment - self._told_at > _PROGRESS_SECONDS):
            self._cold = deque(series for series in self._cold if series.coverage.is_cold)
            if not self._told_at or "history" not in self.link.warnings:
                counts = f"{len(self._cold):,}", f"{len(self.series):,}"
                log.info("source %s: fetching history for %s of %s series", name, *counts)
            self._told_at = moment
