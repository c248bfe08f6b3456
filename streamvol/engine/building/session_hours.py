"""What belongs to a calendar's sessions, each of which ends with its closing auction.

Days are built from minutes, and a minute cannot be cut in two. So what comes in an auction's last,
incomplete minute is counted in the minute before, and the rest of that minute is in no session.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, SeriesKey, places_by_series
from streamvol.data.intervals import DAY, MINUTE, interval_length
from streamvol.engine.options.options import Options
from streamvol.engine.options.resampling import auction_length
from streamvol.engine.sessions.calendar import calendar_until, is_exchange
from streamvol.engine.sessions.hours import NEVER

Times = NDArray[np.int64]
Mask = NDArray[np.bool_]


def days_are_sessions(options: Options) -> bool:
    return bool(options.calendar) and not options.day_ends


def builds_days(options: Options) -> bool:
    return bool(options.resample) and interval_length(options.resample[-1]) >= DAY


def auction_of(options: Options, length: int) -> int:
    """Give how long after a close a part of this length, or with 0 a trade, may still begin."""
    if not is_exchange(options.calendar) or not (options.regular_hours or builds_days(options)):
        return 0
    return auction_length(options.closing_auction, of_trades=not length)


def closures_at(times: Times, calendar: str | None) -> Records:
    """Give for each time the last closure that had begun, or else the first. There must be one."""
    closures = calendar_until(calendar, int(times.max(initial=0))).closures
    found: Records = closures[(np.searchsorted(closures["start"], times, "right") - 1).clip(0)]
    return found


def next_closure(time: int, calendar: str | None) -> tuple[int, int]:
    """Give the start and end of the first closure that ends later. Most live rows need no more."""
    return _next_closure(time // MINUTE * MINUTE, calendar)


def has_closures(calendar: str | None) -> bool:
    return bool(len(calendar_until(calendar, 0).closures))


def outside_hours(times: Times, length: int, options: Options) -> Mask:
    """Find the bars or trades that have no moment in a session."""
    if length >= DAY or _is_open_throughout(times, options.calendar):
        return np.zeros(len(times), bool)
    closure = closures_at(times, options.calendar)
    shut = closure["start"] + auction_of(options, length)
    outside: Mask = (shut <= times) & (times + max(length, 1) <= closure["end"])
    return outside


def left_out(keys: Sequence[SeriesKey], rows: Records, options: Options) -> Mask:
    """Find the rows that are outside the hours of a series that keeps to `regular_hours`."""
    outside = np.zeros(len(rows), bool)
    for key, places in places_by_series(keys, rows["series"]) if options.builds else ():
        if (own := options.of(key.symbol)).regular_hours:
            length = interval_length(key.interval)
            outside[places] = outside_hours(rows["time"][places], length, own)
    return outside


def counted_at(times: Times, length: int, options: Options) -> Times:
    """Give the time at which each trade, or each part under a minute, counts in a longer bar."""
    auction = auction_of(options, length)
    if length >= MINUTE or not auction % MINUTE or _is_open_throughout(times, options.calendar):
        return times
    closure = closures_at(times, options.calendar)
    last_minute = closure["start"] + auction // MINUTE * MINUTE
    is_moved = (last_minute <= times) & (
        times < (closure["start"] + auction).clip(max=closure["end"])
    )
    return np.where(is_moved, last_minute - 1, times)


def overtime(end: int, length: int, options: Options) -> int:
    """Give how long after its end a bar still takes trades, or parts of this length."""
    auction = auction_of(options, length)
    if length >= MINUTE or not auction % MINUTE:
        return 0
    close = end - auction // MINUTE * MINUTE
    return auction % MINUTE if next_closure(close, options.calendar)[0] == close else 0


def _is_open_throughout(times: Times, calendar: str | None) -> bool:
    return bool(times.max() < next_closure(int(times.min()), calendar)[0])


@lru_cache(maxsize=4096)
def _next_closure(minute: int, calendar: str | None) -> tuple[int, int]:
    closures = calendar_until(calendar, minute + MINUTE).closures
    place = closures["end"].searchsorted(minute, "right")
    found: tuple[int, int] = closures[place].item() if place < len(closures) else (NEVER, NEVER)
    return found
