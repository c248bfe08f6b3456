"""Bar intervals: their one spelling, and their length."""

import re
from functools import lru_cache

from streamvol.common.errors import RejectedError
from streamvol.common.text import quoted

SECOND = 1_000_000  # Times are microseconds since 1970, in UTC.
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND  # The mean Gregorian month.

TRADES = "trades"  # Stands for the interval of trades, whose length is 0. No user can give it.

_UNITS = {"mo": MONTH, "w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}
_SPELLINGS = {
    "s": ("sec", "secs", "second", "seconds"),
    "m": ("min", "mins", "minute", "minutes"),
    "h": ("hr", "hour", "hours"),
    "d": ("day", "days"),
    "w": ("wk", "week", "weeks"),
    "mo": ("mon", "month", "months"),
}
_UNIT_OF = {name: unit for unit, names in _SPELLINGS.items() for name in (unit, *names)}
_LONGEST = 12 * MONTH


@lru_cache(maxsize=1024)
def normalise_interval(text: str) -> str:
    """The one spelling of an interval, so that `60min` and `1H` name the same series."""
    found = re.fullmatch(r"\s*([0-9]{1,6})\s*([A-Za-z]+)\s*", text)
    # Exchanges write a month as 1M, and a minute as 1m.
    unit = found and ("mo" if found[2] == "M" else _UNIT_OF.get(found[2].lower()))
    if not found or not unit or not 0 < int(found[1]) * _UNITS[unit] <= _LONGEST:
        raise RejectedError(
            "bad_interval",
            f"interval {quoted(text)} is not like 1s, 5m, 1h, 1d, 1w or 1mo (12mo at most)",
        )
    return interval_name(int(found[1]) * _UNITS[unit])


def interval_name(length: int) -> str:
    """Spell a whole number of seconds, given in microseconds, in the largest unit that fits."""
    unit, size = next((unit, size) for unit, size in _UNITS.items() if length % size == 0)
    return f"{length // size}{unit}"


@lru_cache(maxsize=1024)
def interval_length(interval: str) -> int:
    """Microseconds in a normalised interval."""
    if interval == TRADES:
        return 0
    unit = interval.lstrip("0123456789")
    return int(interval.removesuffix(unit)) * _UNITS[unit]
