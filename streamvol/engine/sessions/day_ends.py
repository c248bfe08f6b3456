"""Days that end at a time of the clock, in some time zone."""

import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.common.zones import zone_named
from streamvol.data.bars import EPOCH, MICROSECOND
from streamvol.data.intervals import DAY, HOUR, MINUTE
from streamvol.engine.sessions.calendar import calendar_named

Integers = NDArray[np.int64]

_SESSIONS_CHECKED = 250


class DayEnds(NamedTuple):
    time_of_day: int  # Above 0, and at most a day.
    zone: str


@lru_cache(maxsize=64)
def day_ends_of(text: str) -> DayEnds:
    found = re.fullmatch(r"\s*([01]?[0-9]|2[0-4]):([0-5][0-9])(?:\s+(\S+))?\s*", text)
    time_of_day = int(found[1]) * HOUR + int(found[2]) * MINUTE if found else 2 * DAY
    if not found or time_of_day > DAY:
        raise InputError(f"day_ends {quoted(text)} is not like '17:00 America/New_York'")
    zone_named(found[3] or "UTC", "day_ends: time zone")
    return DayEnds(time_of_day or DAY, found[3] or "UTC")


def ends_of(dates: Integers, day_ends: DayEnds) -> Integers:
    """Give the time at which each date, counted from 1970, ends."""
    distinct, places = np.unique(dates, return_inverse=True)
    return np.array([_end_of(date, day_ends) for date in distinct.tolist()], np.int64)[places]


@lru_cache(maxsize=64)
def holds_sessions(day_ends: DayEnds, calendar: str) -> bool:
    """Say whether an exchange's usual session closes within the day of its own date."""
    sessions = calendar_named(calendar).sessions[-_SESSIONS_CHECKED:]
    starts, ends = (ends_of(sessions["day"] - before, day_ends) for before in (1, 0))
    return bool(np.mean((starts < sessions["close"]) & (sessions["close"] <= ends)) > 0.9)


@lru_cache(maxsize=4096)
def _end_of(date: int, day_ends: DayEnds) -> int:
    on_the_wall = datetime(1970, 1, 1) + timedelta(min(max(date, -719_000), 2_932_000))
    on_the_wall += day_ends.time_of_day * MICROSECOND
    return (on_the_wall.replace(tzinfo=ZoneInfo(day_ends.zone)) - EPOCH) // MICROSECOND
