"""Telling finished bars from candles that are still changing. Times are in microseconds."""

import struct
from array import array
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from streamvol.data.bars import EPOCH, MICROSECOND, Bar, SeriesKey, to_datetime
from streamvol.data.intervals import DAY, interval_length

MAX_SERIES = 200_000
REMEMBERED = 256  # Finished bars of each series, at 16 bytes a bar.

_pack_prices = struct.Struct("6d").pack


def shifted(time: int, interval: str, count: int) -> int:
    """The start of the bar `count` intervals away. Months differ in length."""
    if not interval.endswith("mo"):
        return time + count * interval_length(interval)
    # From the nearest first of a month, so that the bars of other zones work too.
    near = to_datetime(time + DAY)
    first = near.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    year, month = divmod(12 * near.year + near.month - 1 + count * int(interval[:-2]), 12)
    target = datetime(min(max(year, 2), 9998), month + 1, 1, tzinfo=EPOCH.tzinfo)
    return time + (target - first) // MICROSECOND


@dataclass(slots=True)
class _Open:
    bar: Bar
    due: int | None  # When the timer may close it.


class _Finished:
    """The times of a series' last finished bars, in order, and a hash of the prices of each."""

    __slots__ = ("hashes", "times")

    def __init__(self) -> None:
        self.times, self.hashes = array("q"), array("q")

    def is_before_all(self, time: int) -> bool:
        return len(self.times) == REMEMBERED and time < self.times[0]

    def add(self, bar: Bar) -> bool:
        """False if it is there already, with the same prices."""
        place, prices = bisect_left(self.times, bar.time), hash(_pack_prices(*bar[2:]))
        if place < len(self.times) and self.times[place] == bar.time:
            before, self.hashes[place] = self.hashes[place], prices
            return before != prices
        self.times.insert(place, bar.time)
        self.hashes.insert(place, prices)
        del self.times[:-REMEMBERED], self.hashes[:-REMEMBERED]
        return True


class CandleCloser:
    """Gives each finished bar once, and again only if the feed revises it.

    `grace` is how long after a candle's end the timer closes it, or 0 for no timer.
    """

    def __init__(self, grace: int = 0) -> None:
        self._grace = grace
        self._open: dict[SeriesKey, _Open] = {}
        self._given: dict[SeriesKey, _Finished] = {}
        self._caught_up_at = 0
        self._swept_at = 0

    def finished(self, bar: Bar, now: int, alone: bool = False) -> list[Bar]:
        """Take a bar that is known to be finished. Snapshots repeat those that we have given.

        One too old to remember is taken for a repeat, unless it came `alone`, in no snapshot.
        """
        given = self._given.get(bar.key)
        # A wrong time must not make every later candle look finished.
        if bar.time > now or (not given and len(self._given) >= MAX_SERIES):
            return [bar]
        given = given or self._given.setdefault(bar.key, _Finished())
        is_news = alone if given.is_before_all(bar.time) else given.add(bar)
        return [bar] if is_news else []

    def update(self, bar: Bar, now: int, alone: bool = False) -> list[Bar]:
        """Take a candle that has no flag. The first of a later one finishes it."""
        self._caught_up_at = self._caught_up_at or now
        held, given = self._open.get(bar.key), self._given.get(bar.key)
        # A held candle that has not yet begun had a wrong time, and gives way.
        if (given and bar.time <= given.times[-1]) or (held and bar.time < held.bar.time <= now):
            return self.finished(bar, now, alone)
        if held or len(self._open) < MAX_SERIES:
            self._open[bar.key] = _Open(bar, self._due(bar, now))
        return self.finished(held.bar, now) if held and held.bar.time < bar.time else []

    def caught_up(self, now: int) -> list[Bar]:
        """Note that the feed has just spoken and nothing waits to be read; run the timer."""
        if not self._grace:
            return []
        if not 0 <= now - self._caught_up_at <= self._grace:  # The feed, or we, have stalled.
            for held in self._open.values():
                held.due = None
        self._caught_up_at = now
        if 0 <= now - self._swept_at < self._grace // 10:
            return []
        self._swept_at = now
        due = [held.bar for held in self._open.values() if held.due and held.due <= now]
        for bar in due:
            del self._open[bar.key]
        return [closed for bar in due for closed in self.finished(bar, now)]

    def interrupted(self) -> None:
        """Forget open candles: their last updates may have been missed."""
        self._open.clear()
        self._caught_up_at = 0

    def succeed(self, earlier: CandleCloser, stays: Callable[[SeriesKey], bool]) -> list[Bar]:
        """Take over open candles, of which no update has been missed. Returns those finished."""
        finished = []
        for key, held in earlier._open.items():
            given = self._given.get(key)
            if stays(key) and not (given and held.bar.time <= given.times[-1]):
                later = self._open.setdefault(key, held).bar.time
                finished += self.finished(held.bar, later) if held.bar.time < later else []
        return finished

    def forget(self, is_gone: Callable[[SeriesKey], bool]) -> None:
        for held in (self._open, self._given):
            for key in list(filter(is_gone, held)):
                del held[key]

    def _due(self, bar: Bar, now: int) -> int | None:
        """Our clock says nothing about a candle that was not live by it, as in a replay."""
        due = shifted(bar.time, bar.key.interval, 1) + self._grace
        return due if self._grace and bar.time - self._grace <= now < due else None
