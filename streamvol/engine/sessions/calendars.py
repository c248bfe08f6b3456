"""Several calendars end to end, so that one kernel serves series of different markets."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import Records
from streamvol.engine.sessions.calendar import calendar_named

SPAN_FIELDS = ("first_day", "days_end", "first_closure", "closures_end")


class Calendars(NamedTuple):
    days: Records
    closures: Records
    spans: dict[str | None, tuple[int, ...]]  # Each calendar's rows, as in `SPAN_FIELDS`.


@lru_cache(maxsize=8)
def calendars_named(names: tuple[str | None, ...]) -> Calendars:
    calendars, spans, days, closures = list(map(calendar_named, names)), {}, 0, 0
    for name, calendar in zip(names, calendars, strict=True):
        spans[name] = (
            days,
            days := days + len(calendar.days),
            closures,
            closures := closures + len(calendar.closures),
        )
    all_days = np.concatenate([calendar.days for calendar in calendars])
    return Calendars(all_days, np.concatenate([each.closures for each in calendars]), dict(spans))
