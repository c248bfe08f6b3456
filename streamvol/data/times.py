"""One bar's time, from the forms that messages and Python callers use."""

import math
import re
from datetime import UTC, date, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import RejectedError, located
from streamvol.common.text import quoted
from streamvol.data.bars import EARLIEST_TIME, EPOCH, LATEST_TIME, MICROSECOND
from streamvol.data.intervals import DAY, interval_length

NANOSECONDS_IN = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}

_MIDNIGHT, _EPOCH_ORDINAL = datetime.min.time(), EPOCH.toordinal()
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")


class Until(NamedTuple):
    """Where a forecast ends: at a moment, or with the trading of a date."""

    time: int  # For a date, its midnight in UTC.
    is_date: bool

    @property
    def day(self) -> int:
        """The last date that it reaches into, in days since 1970."""
        return self.time // DAY if self.is_date else (self.time - 1) // DAY


def epoch_unit(size: float) -> str:
    """The unit that puts an epoch number of this size within a thousand years of 1970."""
    return "s" if size < 3e10 else "ms" if size < 3e13 else "us" if size < 3e16 else "ns"


def parse_time(
    value: object, unit: str | None = None, zone: tzinfo = UTC, interval: str = "1s"
) -> int:
    """Microseconds since 1970. `zone` is for a time of day with no offset; a date is UTC.

    For bars of a day or more, midnight in any zone stands for its date, as it does in a file.
    """
    try:
        time = _microseconds(value, unit, zone, interval_length(interval) >= DAY)
    except ValueError, OverflowError, TypeError:
        time = None
    if time is None or not EARLIEST_TIME <= time <= LATEST_TIME:
        raise RejectedError(
            "bad_time", f"time {quoted(value)} is not RFC 3339, a date or an epoch number"
        )
    return time


def parse_until(value: object, interval: str, zone: tzinfo = UTC) -> Until:
    """Read it as a bar's time is read. Midnight with no zone is also a date, as in pandas."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    with located("until"):
        time = parse_time(value, None, zone, interval)
    given = _from_text(value.strip()) if isinstance(value, str) else value
    if not isinstance(given, datetime):
        is_compact = isinstance(given, int | np.integer) and _compact_date(int(given)) is not None
        return Until(time, is_compact or isinstance(given, date))
    is_midnight = given.time() == _MIDNIGHT
    if is_midnight and (given.tzinfo is None or interval_length(interval) >= DAY):
        return Until(parse_time(given.date()), True)
    return Until(time, False)


def _microseconds(value: object, unit: str | None, zone: tzinfo, daily: bool) -> int | None:
    if isinstance(value, str):
        value = _from_text(value.strip())
    elif isinstance(value, np.datetime64):
        return int(value.astype("datetime64[us]").astype(np.int64))
    elif isinstance(value, np.generic):
        value = value.item()

    if isinstance(value, datetime) and not (daily and value.time() == _MIDNIGHT):
        return int(((value if value.tzinfo else value.replace(tzinfo=zone)) - EPOCH) // MICROSECOND)
    if isinstance(value, date):
        return (value.toordinal() - _EPOCH_ORDINAL) * DAY
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if unit is None and isinstance(value, int) and (day := _compact_date(value)):
        return _microseconds(day, unit, zone, daily)
    scale = NANOSECONDS_IN[unit or epoch_unit(abs(value))]
    whole = math.floor(value)
    return whole * scale // 1000 + round((value - whole) * scale / 1000)


def _from_text(text: str) -> date | float:
    if _NUMBER.fullmatch(text):
        return float(text) if "." in text else int(text)
    return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text.upper())


def _compact_date(number: int) -> date | None:
    """20060526 is a date. As an epoch it would be a moment in August 1970, and not a midnight."""
    if not 18000101 <= number <= 21001231 or number % 86_400 == 0:
        return None
    try:
        return date.fromisoformat(str(number))
    except ValueError:
        return None
