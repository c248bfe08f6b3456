"""Which built bar each part belongs to. A *bucket* is the span of time of one built bar."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import EPOCH, MICROSECOND, Records, SeriesKey, places_by_series
from streamvol.data.intervals import DAY, MONTH, WEEK, interval_length
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import DayEnds, day_ends_of
from streamvol.engine.sessions.calendar import calendar_until, is_exchange

Times = NDArray[np.int64]

_FIRST_MONDAY = 4 * DAY


class Buckets(NamedTuple):
    """A row for each part. For parts of a day or more, these are midnights of dates."""

    label: Times  # The built bar's time.
    start: Times
    end: Times


def buckets_of(times: Times, part: str, target: str, options: Options) -> Buckets:
    """Place times, which are in order. A part in no bucket ends before the one it is given."""
    length = interval_length(target)
    if length < DAY:
        return _on_grid(times, length, options.calendar if options.regular_hours else None)
    if interval_length(part) >= DAY:
        return _of_dates(times, target, options.calendar)
    if options.calendar and days_are_sessions(options):
        return _of_sessions(times, options.calendar)
    return _of_clock_days(times, day_ends_of(options.day_ends or "24:00"))


def days_are_sessions(options: Options) -> bool:
    return bool(options.calendar) and (is_exchange(options.calendar) or not options.day_ends)


def outside_hours(times: Times, length: int, calendar: str) -> NDArray[np.bool_]:
    """Find the bars or trades that have no moment in a session."""
    closures = calendar_until(calendar, int(times.max(initial=0))).closures
    if length >= DAY or not len(closures):
        return np.zeros(len(times), bool)
    closure = closures[(np.searchsorted(closures["start"], times, "right") - 1).clip(0)]
    outside: NDArray[np.bool_] = (closure["start"] <= times) & (
        times + max(length, 1) <= closure["end"]
    )
    return outside


def left_out(keys: Sequence[SeriesKey], rows: Records, options: Options) -> NDArray[np.bool_]:
    """Find the rows that are outside the hours of a series that keeps to `regular_hours`."""
    outside = np.zeros(len(rows), bool)
    for key, places in places_by_series(keys, rows["series"]) if options.builds else ():
        if (own := options.of(key.symbol)).regular_hours and own.calendar:
            length = interval_length(key.interval)
            outside[places] = outside_hours(rows["time"][places], length, own.calendar)
    return outside


def _on_grid(times: Times, length: int, calendar: str | None) -> Buckets:
    """Count from 1970, in UTC. With regular hours, a closure cuts a bucket short."""
    label = times // length * length
    start, end = label.copy(), label + length
    if calendar and len(closures := calendar_until(calendar, int(times[-1])).closures):
        for edge, inside, bound in ((start, start, "end"), (end, end - 1, "start")):
            closure = closures[(np.searchsorted(closures["start"], inside, "right") - 1).clip(0)]
            is_shut = (closure["start"] <= inside) & (inside < closure["end"])
            edge[is_shut] = closure[bound][is_shut]
    return Buckets(label, start, end)


def _of_sessions(times: Times, calendar: str) -> Buckets:
    sessions = calendar_until(calendar, int(times[-1])).sessions
    places = np.searchsorted(sessions["close"], times, "right")
    own = sessions[places.clip(max=len(sessions) - 1)]
    buckets = Buckets(own["day"] * DAY, own["open"].copy(), own["close"].copy())
    # Beyond the calendar's years, a day is one of UTC.
    beyond = (places == len(sessions)) | (times < (sessions[0]["day"] - 1) * DAY)
    for column, value in zip(buckets, _on_grid(times[beyond], DAY, None), strict=True):
        column[beyond] = value
    return buckets


def _of_clock_days(times: Times, day_ends: DayEnds) -> Buckets:
    dates = np.unique(np.unique(times // DAY)[:, None] + np.arange(-3, 3))
    ends = np.array([_end_of(date, day_ends) for date in dates.tolist()])
    places = np.searchsorted(ends, times, "right")
    return Buckets(dates[places] * DAY, ends[places - 1], ends[places])


@lru_cache(maxsize=4096)
def _end_of(date: int, day_ends: DayEnds) -> int:
    on_the_wall = datetime(1970, 1, 1) + timedelta(min(max(date, -719_000), 2_932_000))
    on_the_wall += day_ends.time_of_day * MICROSECOND
    return (on_the_wall.replace(tzinfo=ZoneInfo(day_ends.zone)) - EPOCH) // MICROSECOND


def _of_dates(times: Times, target: str, calendar: str | None) -> Buckets:
    """A week starts on a Monday, and a month on its first day."""
    length = interval_length(target)
    if target.endswith("mo"):
        count = length // MONTH
        first = times.astype("M8[us]").astype("M8[M]").astype(np.int64) // count * count
        label, end = (
            m.astype("M8[M]").astype("M8[us]").astype(np.int64) for m in (first, first + count)
        )
    else:
        origin = _FIRST_MONDAY if length % WEEK == 0 else 0
        label = (times - origin) // length * length + origin
        end = label + length
    if calendar is None:
        return Buckets(label, label, end)
    dates = calendar_until(calendar, int(end[-1])).sessions["day"] * DAY
    first, after = np.searchsorted(dates, label), np.searchsorted(dates, end)
    known = (first < after) & (after < len(dates))
    start = np.where(known, np.minimum(dates[first.clip(max=len(dates) - 1)], times), label)
    return Buckets(label, start, np.where(known, dates[after - 1] + DAY, end))
