"""Telling finished bars from candles that are still changing. Times are in microseconds."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from streamvol.engine.bars import EPOCH, MICROSECOND, Bar, SeriesKey, to_datetime
from streamvol.engine.intervals import DAY, interval_length

MAX_SERIES = 200_000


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


class CandleCloser:
    """Gives each finished bar once, and again only if the feed revises it.

    `grace` is how long after a candle's end the timer closes it, or 0 for no timer.
    """

    def __init__(self, grace: int = 0) -> None:
        self._grace = grace
        self._open: dict[SeriesKey, _Open] = {}
        self._latest: dict[SeriesKey, Bar] = {}
        self._caught_up_at = 0
        self._swept_at = 0

    def finished(self, bar: Bar, now: int) -> list[Bar]:
        """Take a bar that is known to be finished. Snapshots repeat those that we have given."""
        latest = self._latest.get(bar.key)
        if latest and (bar.time < latest.time or _same(bar, latest)):
            return []
        # A wrong time must not make every later bar look old.
        if bar.time <= now and (latest or len(self._latest) < MAX_SERIES):
            self._latest[bar.key] = bar
        return [bar]

    def update(self, bar: Bar, now: int) -> list[Bar]:
        """Take a candle that has no flag. The first of a later one finishes it."""
        self._caught_up_at = self._caught_up_at or now
        held, latest = self._open.get(bar.key), self._latest.get(bar.key)
        if latest and bar.time <= latest.time:
            return self.finished(bar, now)
        # A held candle that has not yet begun had a wrong time, and gives way.
        if held and bar.time < held.bar.time <= now:
            return []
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

    def _due(self, bar: Bar, now: int) -> int | None:
        """Our clock says nothing about a candle that was not live by it, as in a replay."""
        due = shifted(bar.time, bar.key.interval, 1) + self._grace
        return due if self._grace and bar.time - self._grace <= now < due else None


def _same(one: Bar, other: Bar) -> bool:
    pairs: Iterable[tuple[object, object]] = zip(one, other, strict=True)
    return all(a == b or (a != a and b != b) for a, b in pairs)
