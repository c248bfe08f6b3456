"""Series of one interval side by side: which bars share a row, and who is due in which rows.

A row is known by its *key*. That is its bars' time, or for a day or more, the midnight in UTC that
begins their date, week or month.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY, MINUTE, MONTH, WEEK
from streamvol.data.schedule import SCHEDULE
from streamvol.engine.series.same_bar import jitter_of, trading_day
from streamvol.engine.sessions.bar_end import bar_end
from streamvol.engine.sessions.calendars import SPAN_FIELDS, calendars_named
from streamvol.engine.sessions.clock import calendar_row, day_of
from streamvol.engine.sessions.hours import HOURS, closure_after
from streamvol.model.jit import Record, inner, kernel

type Integers = NDArray[np.int64]

NOBODY = -1  # In the place of a number of hours, for a series that does not count.

_SPAN = np.dtype([(name, "<i8") for name in SPAN_FIELDS])
# `phase` is a bar's time modulo its length, and `calendar` a place among the timetable's spans.
_STAMPED = np.dtype([("schedule", SCHEDULE), ("phase", "<i8"), ("calendar", "<i8")])
_KEPT_HOURS = np.dtype(
    [("hours", HOURS), ("phase", "<i8"), ("shut_weekdays", "<i8"), ("span", _SPAN)], align=True
)
_EVERY_WEEKDAY = 0b111_1111
_FIRST_SUNDAY = 3  # Days are counted from a Thursday.
_LONGEST_WALK = 1_000  # Closures or days. Hours that were learned could leave no bar at all.


class _Market(NamedTuple):
    length: int
    days: Records
    closures: Records


class Hours(NamedTuple):
    """The distinct hours that some results keep, and each result's number among them."""

    distinct: Records
    numbers: Integers


class Timetable:
    def __init__(self, length: int, calendars: Sequence[str | None]) -> None:
        """Take each series' calendar. A result's `series` is a place among them."""
        names = tuple(sorted({None, *calendars}, key=str))
        days, closures, spans = calendars_named(names)
        self._market = _Market(length, days, closures)
        self._spans = np.array([spans[name] for name in names], _SPAN)
        self._calendars = np.array([names.index(name) for name in calendars], np.int64)

    def keys_of(self, results: Records) -> Integers:
        """Give the key of each result's row."""
        length, times = self._market.length, results["time"].copy()
        if length < DAY:
            on_grid: Integers = (times + length // 2) // length * length
            return np.where(abs(times - on_grid) <= jitter_of(length), on_grid, times)
        days: Integers = np.empty_like(times)
        _trading_days(self._market, self._spans, self._calendars[results["series"]], times, days)
        if length % MONTH == 0:
            days = days.astype("M8[D]").astype("M8[M]").astype("M8[D]").astype(np.int64)
        elif length % WEEK == 0:  # A week may be stamped with its Sunday, or with a later day.
            days += 1 - (days - _FIRST_SUNDAY) % 7
        return days * DAY

    def hours_of(self, results: Records, keys: Integers) -> Hours:
        """Tell apart the hours of results, whose rows have these keys."""
        stamped, length = np.empty(len(results), _STAMPED), self._market.length
        stamped["schedule"] = results["schedule"]
        stamped["phase"] = (keys if length < DAY else results["time"]) % length
        stamped["calendar"] = self._calendars[results["series"]]
        plain = stamped.view((np.void, _STAMPED.itemsize))
        is_other = np.ones(len(plain), bool)
        is_other[1:] = plain[1:] != plain[:-1]
        starts = np.flatnonzero(is_other)
        samples: dict[bytes, int] = {}
        runs = zip(plain[starts].tolist(), starts.tolist(), strict=True)
        firsts, numbers = np.unique([samples.setdefault(*run) for run in runs], return_inverse=True)
        distinct = np.zeros(len(firsts), _KEPT_HOURS)
        for kept, first in zip(distinct, firsts.tolist(), strict=True):
            self._unpack(stamped[first], int(results["time"][first]), kept)
        return Hours(distinct, numbers[np.cumsum(is_other) - 1])

    def overdue(
        self, hours: Hours, numbers: Integers, last_keys: Integers, keys: Integers
    ) -> NDArray[np.bool_]:
        """Say, for each row and series, whether a bar has been due since the series' last."""
        found = np.zeros(numbers.shape, bool)
        _find_overdue(self._market, hours.distinct, numbers, last_keys, keys, found)
        return found

    def is_due_between(
        self, hours: Hours, numbers: Integers, earlier: Integers, later: Integers
    ) -> NDArray[np.bool_]:
        """Say, for each pair of rows, whether any of its series is due in a row between them."""
        if self._market.length > DAY:
            return np.zeros(len(later), bool)
        last_keys = earlier[:, None].repeat(numbers.shape[1], axis=1)
        found: NDArray[np.bool_] = self.overdue(hours, numbers, last_keys, later - 1).any(axis=1)
        return found

    def bars_due(
        self, hours: Hours, numbers: Integers, keys: Integers, horizons: Sequence[int]
    ) -> Integers:
        """Count, for each row, series and horizon h, the series' bars in the next h rows."""
        counts = np.zeros((*numbers.shape, len(horizons)), np.int64)
        walk = np.zeros((len(hours.distinct), 3 + len(horizons)), np.int64)
        _count_due(self._market, hours.distinct, numbers, keys, np.array(horizons), walk, counts)
        return counts

    def end_of(self, key: int, series: Integers) -> int:
        """Give the time at which the last of these series' bars in a row will end."""
        length, days, _ = self._market
        spans = self._spans[np.unique(self._calendars[series])].tolist()
        return max(int(bar_end(days[first:stop], key, length)) for first, stop, _, _ in spans)

    def _unpack(self, stamped: Record, time: int, kept: Record) -> None:
        schedule, hours, span = stamped["schedule"], kept["hours"], self._spans[stamped["calendar"]]
        kept["phase"], kept["span"] = stamped["phase"], span
        hours["by_calendar"] = schedule["by_calendar"]
        weekend, daily = (schedule[name].astype(np.int64) * MINUTE for name in ("weekend", "daily"))
        (hours["weekend_start"], hours["weekend_length"]), hours["daily"] = weekend, daily
        hours["daily_count"] = np.count_nonzero(schedule["daily"][:, 1])
        # With no calendar, a series' own clock takes Asia's midnight for the day before.
        days = self._market.days[span["first_day"] : span["days_end"]]
        shut = int(schedule["shut_weekdays"]) << (trading_day(time, days) - day_of(days, time)) % 7
        kept["shut_weekdays"] = (shut | shut >> 7) & _EVERY_WEEKDAY


@kernel
def _trading_days(
    market: _Market, spans: Records, calendars: Integers, times: Integers, days: Integers
) -> None:
    for at in range(len(times)):
        span = spans[calendars[at]]
        days[at] = trading_day(times[at], market.days[span["first_day"] : span["days_end"]])


@kernel
def _find_overdue(
    market: _Market,
    distinct: Records,
    numbers: Integers,
    last_keys: Integers,
    keys: Integers,
    found: NDArray[np.bool_],
) -> None:
    for row in range(len(keys)):
        for series in range(numbers.shape[1]):
            number, last = numbers[row, series], last_keys[row, series]
            if number != NOBODY and last < keys[row]:
                found[row, series] = _next_key(market, distinct[number], last) <= keys[row]


@kernel
def _count_due(
    market: _Market,
    distinct: Records,
    numbers: Integers,
    keys: Integers,
    horizons: Integers,
    walk: Integers,
    counts: Integers,
) -> None:
    """Walk on from each row, once for all the series that keep the same hours."""
    in_use, upcoming, seen_in, tallies = walk[:, 0], walk[:, 1], walk[:, 2], walk[:, 3:]
    for row in range(len(keys)):
        used = 0
        for number in numbers[row]:
            if number != NOBODY and seen_in[number] != row + 1:
                seen_in[number], in_use[used], used = row + 1, number, used + 1
                upcoming[number] = _next_key(market, distinct[number], keys[row])
                for at in range(len(horizons)):
                    tallies[number, at] = 0
        if used == 1:
            for at in range(len(horizons)):
                tallies[in_use[0], at] = horizons[at]
        elif used:
            _walk(market, distinct, in_use[:used], upcoming, horizons, tallies)
        for series in range(numbers.shape[1]):
            if numbers[row, series] != NOBODY:
                for at in range(len(horizons)):
                    counts[row, series, at] = tallies[numbers[row, series], at]


@inner
def _walk(
    market: _Market,
    distinct: Records,
    in_use: Integers,
    upcoming: Integers,
    horizons: Integers,
    tallies: Integers,
) -> None:
    longest = 0
    for horizon in horizons:
        longest = max(longest, horizon)
    for step in range(longest):
        key = upcoming[in_use[0]]
        for number in in_use:
            key = min(key, upcoming[number])
        for number in in_use:
            if upcoming[number] == key:
                upcoming[number] = _next_key(market, distinct[number], key)
                for at in range(len(horizons)):
                    tallies[number, at] += step < horizons[at]


@inner
def _next_key(market: _Market, kept: Record, key: int) -> int:
    """Give the key of the first row after this one in which such a series trades."""
    length, span = market.length, kept["span"]
    if length > DAY:  # No market is shut for so long, so it trades in any later row.
        return key + 1
    if length == DAY:
        days = market.days[span["first_day"] : span["days_end"]]
        return _next_day(kept, days, key // DAY) * DAY
    closures = market.closures[span["first_closure"] : span["closures_end"]]
    time = key + length - (key - kept["phase"]) % length
    for _ in range(_LONGEST_WALK):
        closed, opened = closure_after(kept["hours"], closures, time)
        if time < closed or opened < time + length:
            break
        time = opened - (opened - time) % length
    return int(time)


@inner
def _next_day(kept: Record, days: Records, today: int) -> int:
    for day in range(today + 1, today + _LONGEST_WALK):
        row = calendar_row(days, day)
        if kept["hours"]["by_calendar"] and row >= 0:
            if days[row]["sessions"] > days[row - 1]["sessions"]:
                return day
        elif not kept["shut_weekdays"] >> day % 7 & 1:
            return day
    return today + 1
