"""Days that show the settings not to fit a market's hours, and the words for them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from streamvol.common.text import first_few
from streamvol.data.intervals import DAY, WEEK, interval_length
from streamvol.engine.building.buckets import of_clock_days
from streamvol.engine.building.session_hours import Mask, Times, closures_at, next_closure
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import (
    FIRST_SATURDAY,
    FIRST_SUNDAY,
    calendar_until,
    is_exchange,
    is_known_closed,
    rows_on,
)
from streamvol.engine.sessions.hours import SHORTEST_WEEKEND

_MOST_DATES, _MOST_SYMBOLS = 10, 3  # That one warning names.


class Oddity(Enum):
    NO_SESSION = auto()
    SATURDAY_STUB = auto()
    SUNDAY_STUB = auto()
    SUNDAY_ENDS_WEEK = auto()


class OddDay(NamedTuple):
    oddity: Oddity
    calendar: str | None
    symbol: str
    date: int  # Counted from 1970.

    @property
    def advice(self) -> str:
        return _advice(self.oddity, self.calendar, {self.date})


class OddDays:
    """Those of a whole input, gathered into one warning for each cause."""

    def __init__(self) -> None:
        self._symbols = defaultdict[tuple[Oddity, str | None], set[str]](set)
        self._dates = defaultdict[tuple[Oddity, str | None], set[int]](set)

    def add(self, days: Iterable[OddDay]) -> None:
        for oddity, calendar, symbol, date in days:
            self._symbols[oddity, calendar].add(symbol)
            self._dates[oddity, calendar].add(date)

    def merge(self, other: OddDays) -> None:
        for cause, symbols in other._symbols.items():
            self._symbols[cause] |= symbols
            self._dates[cause] |= other._dates[cause]

    def warnings(self) -> list[str]:
        return sorted(
            f"{first_few(sorted(symbols), _MOST_SYMBOLS)}: {_advice(*cause, self._dates[cause])}"
            for cause, symbols in self._symbols.items()
        )


def days_with_no_session(symbol: str, outside: Times, name: str | None) -> Iterator[OddDay]:
    """Yield the local dates, of times outside the sessions, that the calendar takes for shut."""
    last = int(outside.max())
    start, end = next_closure(int(outside.min()), name)
    if last < end <= start + DAY:  # They are of one night.
        return
    calendar = calendar_until(name, last)
    offsets = rows_on(calendar, outside // DAY)["offset"]
    dates = (outside + offsets) // DAY
    # A session may open on the evening before its date.
    dates = np.unique(dates[dates < (closures_at(outside, name)["end"] + offsets) // DAY])
    for date in dates[is_known_closed(calendar, dates)].tolist():
        yield OddDay(Oddity.NO_SESSION, name, symbol, date)


def odd_weekends(
    symbol: str, part: str, target: str, latest: int | None, times: Times, options: Options
) -> Iterator[OddDay]:
    """Yield the days beside a weekend's pause that only a calendar would place rightly.

    `times` are those of new parts, and `latest` that of the part before them.
    """
    first = int(times[0]) if latest is None else latest
    length = interval_length(target)
    if options.calendar or length < DAY or times[-1] - first < SHORTEST_WEEKEND:
        return
    times = np.maximum.accumulate(np.append(first, times))
    pauses = np.flatnonzero(np.diff(times) >= SHORTEST_WEEKEND)
    found = {}
    if length == DAY:
        before, after = times[pauses], times[pauses + 1]
        part_length = interval_length(part)
        dates, is_early = _dates_and_halves(before, part_length, options)
        found[Oddity.SATURDAY_STUB] = dates[is_early & (dates % 7 == FIRST_SATURDAY)]
        dates, is_early = _dates_and_halves(after, part_length, options)
        found[Oddity.SUNDAY_STUB] = dates[~is_early & (dates % 7 == FIRST_SUNDAY)]
    elif part == "1d" and length % WEEK == 0:
        dates = (times[pauses + 1] + DAY // 2) // DAY
        found[Oddity.SUNDAY_ENDS_WEEK] = dates[dates % 7 == FIRST_SUNDAY]
    for oddity, dates in found.items():
        yield from (OddDay(oddity, None, symbol, date) for date in dates.tolist())


def _dates_and_halves(times: Times, length: int, options: Options) -> tuple[Times, Mask]:
    """Give the date of each part's day, and whether the part is in that day's first half."""
    if not len(times):
        return times, np.zeros(0, bool)
    label, start, end = of_clock_days(times, length, options)
    return label // DAY, times - start < end - times


def _advice(oddity: Oddity, calendar: str | None, days: set[int]) -> str:
    when = first_few([str(np.datetime64(day, "D")) for day in sorted(days)], _MOST_DATES)
    match oddity:
        case Oddity.NO_SESSION:
            remedy = "To count them in the next day, set day_ends and not regular_hours"
            if is_exchange(calendar):
                remedy = "If the market was open, upgrade exchange_calendars, or supply a daily bar"
            return (
                f"the calendar {calendar} has no session on {when}, so the bars or trades "
                f"from then are in no day. {remedy}"
            )
        case Oddity.SATURDAY_STUB:
            return (
                f"Friday night makes a stub of a day on Saturday {when}. To count it in "
                "Monday, give the calendar 24/5 or the exchange's, together with day_ends"
            )
        case Oddity.SUNDAY_STUB:
            return (
                f"the week's first hours make a stub of a day on Sunday {when}. To count "
                "them in Monday, set day_ends, such as '17:00 America/New_York'"
            )
        case Oddity.SUNDAY_ENDS_WEEK:
            return (
                f"trading starts again on Sunday {when}, which with no calendar ends a "
                "week. Give the market's calendar, or 24/5 if it has none"
            )
