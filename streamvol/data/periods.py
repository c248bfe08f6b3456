"""The times and periods that a user asks for, with a flag, a keyword or a query."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME
from streamvol.data.intervals import DAY
from streamvol.data.times import parse_time


class Period(NamedTuple):
    start: int
    stop: int  # The first moment after it.

    def has(self, times: NDArray[np.int64]) -> NDArray[np.bool_]:
        return (self.start <= times) & (times < self.stop)


ALL_TIME = Period(EARLIEST_TIME, LATEST_TIME + 1)


def given_time(name: str, value: object) -> int:
    """Read a date or a time. An error calls it by `name`."""
    if len(str(value).strip()) >= len("19930401"):  # A bare year would pass for seconds since 1970.
        with suppress(InputError):
            return parse_time(value)
    raise InputError(
        f"{name} {quoted(value)} is not a date like 2024-01-31, or a time like 2024-01-31T14:30:00Z"
    )


def given_stop(name: str, value: object, is_included: bool) -> int:
    """Give the first moment after a period's end. A date takes in its whole day, in UTC."""
    is_date = re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}", str(value).strip())
    return given_time(name, value) + (DAY if is_date else is_included)


def period_between(start: object, end: object, prefix: str = "") -> Period:
    """Read a period that includes both its ends. None leaves one open. Flags have a `prefix`."""
    period = Period(
        ALL_TIME.start if start is None else given_time(f"{prefix}start", start),
        ALL_TIME.stop if end is None else given_stop(f"{prefix}end", end, is_included=True),
    )
    if period.stop <= period.start:
        raise InputError(f"{prefix}end {quoted(end)} is before {prefix}start {quoted(start)}")
    return period
