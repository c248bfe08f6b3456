"""Which built bar each part belongs to. A *bucket* is the span of time of one built bar."""

from typing import NamedTuple

import numpy as np

from streamvol.data.bars import BUILT, Records
from streamvol.data.intervals import DAY, MINUTE, MONTH, WEEK, interval_length
from streamvol.engine.building.session_hours import (
    Times,
    auction_of,
    closures_at,
    counted_at,
    days_are_sessions,
    has_closures,
    overtime,
)
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import (
    FIRST_MONDAY,
    FIRST_SUNDAY,
    Calendar,
    calendar_until,
    is_exchange,
    is_known_closed,
    rows_on,
)
from streamvol.engine.sessions.day_ends import day_ends_of, ends_of

_LONGEST_CLOSURE = 2 * WEEK  # That a night session waits through, for the day to which it belongs.


class Buckets(NamedTuple):
    """A row for each part. For parts of a day or more, these are midnights of dates."""

    label: Times  # The built bar's time.
    start: Times
    end: Times


def buckets_of(parts: Records, part: str, target: str, options: Options) -> Buckets:
    """Place parts, which are in order. One that is in no bucket ends before the one it is given."""
    times, part_length, length = parts["time"], interval_length(part), interval_length(target)
    if length < DAY:
        return _of_short_bars(parts, part_length, length, options)
    if part_length >= DAY:
        return _of_dates(times, target, options.calendar)
    if days_are_sessions(options):
        return _of_sessions(parts, part_length, options)
    return of_clock_days(times, part_length, options)


def reach(options: Options) -> int:
    """Give the furthest that a built day's time can be from its parts'."""
    return 2 * DAY + (_LONGEST_CLOSURE if options.calendar and options.day_ends else 0)


def of_clock_days(times: Times, part_length: int, options: Options) -> Buckets:
    """Cut days at `day_ends`. With a calendar, a date that has no session joins the next."""
    around = reach(options) // DAY + 1
    dates = np.unique(np.unique(times // DAY)[:, None] + np.arange(-around, around + 1))
    calendar = calendar_until(options.calendar, int(dates[-1]) * DAY)
    is_day = ~is_known_closed(calendar, dates)
    is_day[[0, -1]] = True
    dates = dates[is_day]
    ends = ends_of(dates, day_ends_of(options.day_ends or "24:00"))
    if is_exchange(options.calendar) and (auction := auction_of(options, part_length)):
        own = calendar.sessions[calendar.sessions["day"].searchsorted(dates, "right") - 1]
        auction_ends = _with_auction(own["close"], auction, part_length)
        ends = np.where(own["day"] == dates, np.maximum(ends, auction_ends), ends)
    places = np.searchsorted(ends, times, "right")
    return Buckets(dates[places] * DAY, ends[places - 1], ends[places])


def _on_grid(times: Times, length: int) -> Buckets:
    label = times // length * length
    return Buckets(label, label.copy(), label + length)


def _with_auction(closes: Times, auction: int, part_length: int) -> Times:
    """Give the end of the last part that belongs to each session."""
    return -(-(closes + auction) // part_length) * part_length if auction else closes.copy()


def _of_short_bars(parts: Records, part_length: int, length: int, options: Options) -> Buckets:
    """Count from 1970, in UTC. With regular hours, a closure cuts a bucket short."""
    times, auction = parts["time"], auction_of(options, part_length)
    _, start, end = buckets = _on_grid(times, length)
    if auction and part_length < MINUTE:
        # Our own parts were made of trades, which have been moved already.
        times = np.where(parts["tags"] & BUILT, times, counted_at(times, part_length, options))
        _, start, end = buckets = _on_grid(times, length)
        ends, places = np.unique(end, return_inverse=True)
        end += np.array([overtime(each, part_length, options) for each in ends.tolist()])[places]
    if options.regular_hours and has_closures(options.calendar):
        for edge, inside in ((start, start), (end, end - 1)):
            closure = closures_at(inside, options.calendar)
            shut = _with_auction(closure["start"], auction, part_length)
            is_shut = (shut <= inside) & (inside < closure["end"])
            edge[is_shut] = (closure["end"] if edge is start else shut)[is_shut]
    return buckets


def _of_sessions(parts: Records, part_length: int, options: Options) -> Buckets:
    times, auction = parts["time"], auction_of(options, part_length)
    sessions = calendar_until(options.calendar, int(times[-1])).sessions
    places = np.searchsorted(sessions["close"], times, "right")
    if auction:
        # Our own minutes have the auction's last seconds in the minute before them.
        allowed = np.where(parts["tags"] & BUILT, auction // part_length * part_length, auction)
        is_shut = times + part_length <= sessions["open"][places.clip(max=len(sessions) - 1)]
        places -= is_shut & (places > 0) & (times < sessions["close"][places - 1] + allowed)
    own = sessions[places.clip(max=len(sessions) - 1)]
    end = _with_auction(own["close"], auction, part_length)
    buckets = Buckets(own["day"] * DAY, own["open"].copy(), end)
    # Beyond the calendar's years, a day is one of UTC.
    beyond = (places == len(sessions)) | (times < (sessions[0]["day"] - 1) * DAY)
    for column, value in zip(buckets, _on_grid(times[beyond], DAY), strict=True):
        column[beyond] = value
    return buckets


def _of_dates(times: Times, target: str, name: str | None) -> Buckets:
    """Group dates. With a calendar, a bucket reaches from its first session to its last."""
    length = interval_length(target)
    calendar = calendar_until(name, int(times[-1]) + length + DAY)
    if target.endswith("mo"):
        count = length // MONTH
        first = times.astype("M8[us]").astype("M8[M]").astype(np.int64) // count * count
        label, end = (
            m.astype("M8[M]").astype("M8[us]").astype(np.int64) for m in (first, first + count)
        )
    elif length % WEEK:
        label, _, end = _on_grid(times, length)
    else:
        label, end = (each * DAY for each in _weeks(times // DAY, length // DAY, calendar))
    if name is None:
        return Buckets(label, label, end)
    dates = calendar.sessions["day"] * DAY
    first, after = np.searchsorted(dates, label), np.searchsorted(dates, end)
    known = (first < after) & (after < len(dates))
    start = np.minimum(np.where(known, dates[first.clip(max=len(dates) - 1)], label), times)
    return Buckets(label, start, np.where(known, dates[after - 1] + DAY, end))


def _weeks(dates: Times, days: int, calendar: Calendar) -> tuple[Times, Times]:
    """Give the first date of each date's week, and that of the next.

    A Sunday ends a week only if it is a session of a market whose weeks begin on Monday.
    """

    def from_sunday(some: Times) -> Times:
        return rows_on(calendar, some)["from_sunday"] if len(calendar.days) else 0 * some

    begins_week = (dates % 7 == FIRST_SUNDAY) & (
        is_known_closed(calendar, dates) | (from_sunday(dates) != 0)
    )
    monday = (dates + begins_week - FIRST_MONDAY) // days * days + FIRST_MONDAY
    return monday - from_sunday(monday), monday + days - from_sunday(monday + days)
