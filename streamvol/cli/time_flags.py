"""The times that `--start` and `--end` give."""

import re
from contextlib import suppress

from streamvol.common.errors import InputError
from streamvol.common.text import quoted


def flag_time(flag: str, text: str) -> int:
    from streamvol.data.times import parse_time

    if len(text.strip()) >= len("19930401"):  # A bare year would pass for seconds since 1970.
        with suppress(InputError):
            return parse_time(text)
    raise InputError(
        f"{flag} {quoted(text)} is not a date like 2024-01-31, or a time like 2024-01-31T14:30:00Z"
    )


def end_time(text: str, is_included: bool) -> int:
    """The first moment after the span. A date always takes in its whole day, in UTC."""
    from streamvol.data.intervals import DAY

    is_date = re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}", text.strip())
    return flag_time("--end", text) + (DAY if is_date else is_included)
