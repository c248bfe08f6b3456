"""Walking back through a vendor's history, newest bars first, in few requests."""

from collections.abc import AsyncGenerator, Awaitable, Callable

from streamvol.bus.decoding.candles import shifted
from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.request import DEFAULT_PAGE
from streamvol.bus.history.windows import Window, grid_around
from streamvol.bus.settings.history import HistorySettings
from streamvol.data.bars import Bar
from streamvol.data.intervals import DAY, interval_length

Ask = Callable[[int, int, bool], Awaitable[Window]]  # Start, end, and whether to follow pages.
Pages = AsyncGenerator[list[Bar]]

_EARLIEST = 365 * DAY  # Not 0, which a vendor may take for "not given".
_LONGEST_CLOSURE = 5 * DAY
_WIDEST = 200_000  # Bar lengths in a window whose pages are followed, which bounds memory.


class Walk:
    """`pages()` gives lists of bars, each oldest first and each older than the one before.

    `finished_until` holds from the first list on, and `exhausted` once the last has been taken.
    """

    def __init__(
        self,
        ask: Ask,
        history: HistorySettings,
        interval: str,
        start: int | None,
        end: int,
        most: int | None,
    ) -> None:
        self._ask, self._history, self._interval, self._most = ask, history, interval, most
        self._length = interval_length(interval)
        self._open_ended = start is None
        self._start, self._end = _EARLIEST if start is None else start, end
        self._found = 0
        self.finished_until = end
        self.exhausted = False

    async def pages(self) -> Pages:
        history = self._history
        if self._start >= self._end or self._most == 0:
            return
        if history.latest_only:
            pages = self._latest()
        elif (history.next_url or history.next_token) and not history.narrow:
            pages = self._by_links()
        else:
            pages = self._by_windows()
        try:
            async for bars in pages:
                wanted = len(bars) if self._most is None else self._most - self._found
                self._found += len(bars)
                if bars:
                    yield bars[-wanted:]
                if self._most is not None and self._found >= self._most:
                    self.exhausted = False
                    return
            self.exhausted |= self._open_ended
        except HistoryError as error:
            if error.cause != "too_old" or not self._found:
                raise
            self.exhausted = True
        finally:
            await pages.aclose()

    async def _window(self, start: int, end: int, follow: bool = True) -> Window:
        window = await self._ask(start, end, follow)
        # Once bars are found, a later window is older than they are and can only repeat this.
        if not self._found and not window.has_more and window.finished_until < end:
            self.finished_until = min(self.finished_until, window.finished_until)
        return window

    async def _latest(self) -> Pages:
        """For a vendor that serves only its latest bars, whatever is asked."""
        bars = (await self._window(self._start, self._end)).bars
        first = bars[0].time if bars else self.finished_until
        self.exhausted = first - self._length >= self._start
        yield bars

    async def _by_links(self) -> Pages:
        """For a vendor that takes any span, oldest first, and names its next page."""
        # A stock trades for a fifth of the week's minutes, and on five of its seven days.
        spread = 6 if self._length < DAY else 1.5
        widest = _WIDEST * self._length
        width = widest
        if self._most is not None:
            width = min(widest, int(self._most * spread) * self._length + _LONGEST_CLOSURE)
        floor, end, probed = self._start, self._end, False
        while end > floor:
            start = max(floor, end - width)
            yield (await self._window(start, end)).bars
            end, width = start, min(widest, 4 * width)
            if end > floor and not probed:
                # One page of all that is left shows where the history begins.
                probed, rest = True, await self._window(floor, end, follow=False)
                if not rest.has_more:
                    yield rest.bars
                    return
                floor = rest.bars[0].time if rest.bars else floor

    async def _by_windows(self) -> Pages:
        """For a vendor that cuts a long answer short, at either end, and does not say so.

        A reply is trusted only from its first bar to its last, so a wrong `page` loses nothing.
        """
        page = self._history.page or DEFAULT_PAGE
        span = (page - 2 if self._history.day_zone else page) * self._length
        end, empty = self._end, 0
        known: int | None = None  # A bar that a wide request has shown to lie before `end`.
        while end > self._start:
            width = span
            if self._most is not None and not empty:
                width = min(span, (2 * (self._most - self._found) + 2) * self._length)
            if known is not None and known < end:
                width = max(span, (end - known) // 2)
            elif empty and not self._history.narrow:
                width = end - self._start
            start = max(self._start, grid_around(end - width, self._interval)[1])
            window = await self._window(start, end)
            if not window.bars:
                end, empty = start, empty + 1
                if self._history.narrow and self._is_before_listing(empty, span):
                    self.exhausted = True
                    return
            elif end - window.bars[-1].time > span:
                known = window.bars[-1].time
            else:
                bars = await self._filled(window, end)
                yield bars
                whole = bars[0].time - self._length < start and not self._interval.endswith("mo")
                end, empty = start if whole else bars[0].time, 0

    async def _filled(self, window: Window, end: int) -> list[Bar]:
        """The window's bars, and any between its last and `end`."""
        bars = window.bars
        while (after := shifted(bars[-1].time, self._interval, 1)) < min(
            end, window.finished_until
        ):
            window = await self._window(after, end)
            # Only a vendor that keeps the oldest rows can have left newer ones out.
            if not window.bars:
                break
            bars += window.bars
        return bars

    def _is_before_listing(self, empty: int, span: int) -> bool:
        """A vendor that refuses wide spans cannot be asked where its history begins."""
        if not self._open_ended:
            return self._found > 0 and empty >= 400
        return empty >= (2 if self._found else 30) and empty * span >= _LONGEST_CLOSURE
