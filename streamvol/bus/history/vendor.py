"""A source's history, as the daemon and `fetch` use it."""

from functools import partial
from typing import NamedTuple, Self

from msgspec.structs import replace

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.replies import ReplyReader
from streamvol.bus.history.request import RequestMaker
from streamvol.bus.history.walk import Walk
from streamvol.bus.history.windows import Retries, WindowReader
from streamvol.bus.settings.history import HistorySettings
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import InputError, located
from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import normalise_interval

_FORMER_PRESET_URLS = ("wss://stream.binance.com:9443/ws",)


class Fetched(NamedTuple):
    bars: list[Bar]  # Oldest first.
    # At most the `end` asked for. Bars that start here or later may yet appear; none before will.
    finished_until: int
    # The vendor is known to have nothing older than these bars.
    exhausted: bool


class VendorHistory:
    """Use it in `async with`. Calls may be concurrent, and fail only with `HistoryError`."""

    def __init__(self, source: SourceSettings, history: HistorySettings, retries: Retries) -> None:
        self._history, self._retries = history, retries
        self._maker = RequestMaker(source, history)
        self._reader = ReplyReader(history, source.timezone, self._maker.endpoint)
        self._their_intervals = _intervals(source, history)
        self.intervals = tuple(self._their_intervals)
        self.origin = self._maker.origin

    async def __aenter__(self) -> Self:
        self._windows = WindowReader(self._history, self._maker, self._reader, self._retries)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._windows.close()

    def renew(self, fresh: VendorHistory) -> None:
        """Take the same settings' secrets and certificates, read again."""
        self._maker.renew(fresh._maker)

    def live_symbol(self, symbol: str) -> str:
        """A symbol of the settings, as the live feed and these bars spell it."""
        return self._maker.spelled(symbol)

    async def bars(
        self, symbol: str, interval: str, start: int | None, end: int, most: int | None
    ) -> Fetched:
        """The newest `most` finished bars that start in [start, end), in microseconds."""
        walk = self.walk(symbol, interval, start, end, most)
        pages = [page async for page in walk.pages()]
        bars = [bar for page in reversed(pages) for bar in page]
        return Fetched(bars, walk.finished_until, walk.exhausted)

    def walk(
        self, symbol: str, interval: str, start: int | None, end: int, most: int | None = None
    ) -> Walk:
        """The same bars page by page, in bounded memory."""
        if interval not in self.intervals:
            choices = ", ".join(self.intervals)
            raise HistoryError(f"the history has no {interval} bars, only {choices}", "symbol")
        self._maker.check_stream()
        key = SeriesKey(self.live_symbol(symbol), interval)
        ask = partial(self._windows.read, key, self._their_intervals[interval])
        end = min(end, self._windows.latest_start(interval))
        return Walk(ask, self._history, interval, start, end, most)


def open_history(given: SourceSettings, retries: Retries | None = None) -> VendorHistory | None:
    """Check a source's history, and connect nothing. None if there is none to be had."""
    source = resolve_source(given)
    if source.history is None:
        if source.history_url is not None:
            raise InputError("history_url: needs a feed or a history table")
        return None
    # Whoever points a preset at another server does not expect calls to the vendor.
    has_address = given.history_url is not None or (given.history and given.history.url)
    preset_url = given.feed and resolve_source(replace(given, url=None)).url
    if preset_url and source.url not in (preset_url, *_FORMER_PRESET_URLS) and not has_address:
        return None
    return VendorHistory(source, source.history, retries or Retries())


def _intervals(source: SourceSettings, history: HistorySettings) -> dict[str, str]:
    names = history.intervals or source.intervals
    if not names and source.interval:
        return {source.interval: source.interval}
    if not names:
        raise InputError("history.intervals: is needed when the source has no interval")
    with located("history.intervals"):
        return {normalise_interval(ours): theirs for ours, theirs in names.items()}
