"""Whether a bar's parts make the whole of it. Only a calendar tells a hole from a shut market."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.intervals import DAY, HOUR, MINUTE
from streamvol.engine.building.buckets import Buckets
from streamvol.engine.building.session_hours import Mask, Times
from streamvol.engine.sessions.calendar import calendar_until
from streamvol.engine.sessions.open_time import open_time

# A hole is long if it is this share of its bar, and the rest is this full. A thin market is sparse
# throughout, so for it only half the bar will do.
HOLE_SHARE, _FULL_SHARE = 1 / 8, 0.9
# A long hole of the first length makes a bar partial, and of the second leaves it only its close.
_LEAST_HOLE, _LEAST_OUTAGE = 10 * MINUTE, 30 * MINUTE
_SHORTEST_SESSION = 3 * HOUR


class Holes(NamedTuple):
    """An item for each bar."""

    has_any: Mask
    is_partial: Mask
    has_outage: Mask
    # The open time before its first part and after its last, or with no calendar, all of the time.
    before: Times
    after: Times


def holes_in(
    times: Times, firsts: NDArray[np.int64], buckets: Buckets, length: int, calendar: str | None
) -> Holes:
    """Look at parts of this length, each with its bucket. `firsts` are where each bar's begin."""
    lasts = np.append(firsts[1:], len(times)) - 1
    moments = np.concatenate([times, times + length, buckets.start, buckets.end])
    if calendar and length >= DAY:
        sessions = calendar_until(calendar, int(moments.max())).sessions["day"] * DAY
        moments = sessions.searchsorted(moments) * DAY
    elif calendar:
        moments = open_time(moments, calendar)
    starts, ends, opens, closes = np.split(moments, 4)
    since = np.append(0, ends[:-1])
    since[firsts] = opens[firsts]
    before, after = (starts - opens)[firsts], (closes - ends)[lasts]
    longest = np.maximum(np.maximum.reduceat(starts - since, firsts), after)
    whole, seen = (closes - opens)[firsts], np.add.reduceat(ends - starts, firsts)
    has_any, never = seen < whole, np.zeros(len(firsts), bool)
    if length >= DAY:
        return Holes(has_any, longest > 0 if calendar else never, never, before, after)
    if not calendar and (whole >= DAY - HOUR).any():  # A day, whose market may be shut for most.
        return Holes(has_any, whole - before - after < _SHORTEST_SESSION, never, before, after)
    is_dense = seen >= _FULL_SHARE * (whole - longest)
    is_long = (longest > np.where(is_dense, HOLE_SHARE, 0.5) * whole) & (longest >= 3 * length)
    has_outage = is_long & (longest >= _LEAST_OUTAGE) if calendar else never
    is_one_run = seen >= _FULL_SHARE * (whole - before - after)  # As a thin market's parts are not.
    is_long |= is_one_run & (longest > HOLE_SHARE * whole) & (longest >= 3 * length)
    return Holes(has_any, is_long & (longest >= _LEAST_HOLE), has_outage, before, after)
