"""A named trading calendar, as arrays that the kernels can read."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
lazy import exchange_calendars
lazy import pandas as pd

from streamvol.common.errors import InputError
from streamvol.common.text import quoted, suggestion
from streamvol.data.intervals import DAY

# Fixed, so that results do not depend on today's date. Outside it, hours are learned from the bars.
FIRST_DAY, LAST_DAY = np.datetime64("1970-01-01"), np.datetime64("2060-12-31")

# `day` counts from 1970. `sessions` counts those up to and on it; `offset` is local time less UTC.
# `close` is that of the last of those sessions. `from_sunday` is 1 while weeks begin on a Sunday.
CALENDAR_DAY = np.dtype(
    [(name, "<i8") for name in ("day", "sessions", "offset", "close", "from_sunday")]
)
CLOSURE = np.dtype([(name, "<i8") for name in ("start", "end")])
SESSION = np.dtype([(name, "<i8") for name in ("day", "open", "close")])

FIRST_FRIDAY, FIRST_SATURDAY, FIRST_SUNDAY, FIRST_MONDAY = 1, 2, 3, 4  # Counted from 1970.

_WEEKS_COMPARED = 9  # So many that holidays cannot pass for a change of the trading week.
_ALWAYS, _WEEKDAYS = "24/7", "24/5"
_MOST_YEARS = 92  # From 1970.

_Edges = tuple[NDArray[np.int64], NDArray[np.int64]]


class Calendar(NamedTuple):
    days: NDArray[Any]  # Every day of its range.
    closures: NDArray[Any]  # Nights, weekends, holidays and breaks, in order.
    sessions: NDArray[Any]  # One may open on the evening before its day.


def check_calendar(name: object) -> str:
    """The calendar's name as exchange_calendars spells it."""
    if not isinstance(name, str):
        raise InputError(f"calendar must be a name such as XNYS or 24/7, not {quoted(name)}")
    if name in (_ALWAYS, _WEEKDAYS):
        return name
    names: list[str] = exchange_calendars.get_calendar_names()
    for known in names:
        if known.casefold() == name.casefold():
            return known
    raise InputError(f"unknown calendar {quoted(name)}; {suggestion(name, names)}")


@lru_cache(maxsize=16)
def calendar_named(name: str | None) -> Calendar:
    if name is None:
        return Calendar(np.zeros(0, CALENDAR_DAY), np.zeros(0, CLOSURE), np.zeros(0, SESSION))
    if name not in (_ALWAYS, _WEEKDAYS):
        return _exchange_calendar(name)
    dates = np.arange(FIRST_DAY, LAST_DAY + np.timedelta64(1, "D"))
    days = (dates if name == _ALWAYS else dates[np.is_busday(dates)]).astype(np.int64)
    edges = days * DAY, (days + 1) * DAY
    return _tables(days, edges, edges)


def is_exchange(name: str | None) -> bool:
    return name not in (None, _ALWAYS, _WEEKDAYS)


def last_known_day(name: str | None) -> np.datetime64 | None:
    """Where an exchange's calendar ends, because its later holidays are not known."""
    if not is_exchange(name) or (last := _exchange_kind(name).bound_max()) is None:
        return None
    return np.datetime64(last.date())


def calendar_until(name: str | None, time: int) -> Calendar:
    """A calendar, and past its end the closures and sessions of its usual week.

    The estimators do not use the latter: a series' own bars show them the holidays too.
    """
    calendar = calendar_named(name)
    is_past = len(calendar.closures) and time > calendar.closures[-1]["end"]
    if is_past and last_known_day(name) is not None:
        return _carried_on(name, min(time // (365 * DAY) + 2, _MOST_YEARS))
    return calendar


def rows_on(calendar: Calendar, dates: NDArray[np.int64]) -> NDArray[Any]:
    """Give the row of `days` for each date, or for one outside the calendar, the nearest."""
    rows: NDArray[Any] = calendar.days.take(dates - calendar.days[0]["day"], mode="clip")
    return rows


def is_known_closed(calendar: Calendar, dates: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Find the dates that are within the calendar's years, and have no session."""
    if not len(days := calendar.sessions["day"]):
        return np.zeros(len(dates), bool)
    next_session = days.take(days.searchsorted(dates), mode="clip")
    is_closed: NDArray[np.bool_] = (days[0] < dates) & (dates < next_session)
    return is_closed


@lru_cache(maxsize=16)
def _carried_on(name: str, years: int) -> Calendar:
    days, closures, sessions = calendar_named(name)
    endless = type(name, (_exchange_kind(name),), {"bound_max": classmethod(lambda _: None)})
    first, last = (np.datetime64(int(d), "D") for d in (closures[-1]["start"] // DAY, 365 * years))
    _, later_closures, later_sessions = _schedule(endless(str(first), str(last)))
    return Calendar(
        days,
        np.concatenate([closures, later_closures[later_closures["start"] > closures[-1]["start"]]]),
        np.concatenate([sessions, later_sessions[later_sessions["day"] > sessions[-1]["day"]]]),
    )


@lru_cache(maxsize=16)
def _exchange_kind(name: str) -> Any:
    # Only an instance leads to the class, and so to the years for which it knows the holidays.
    return type(exchange_calendars.get_calendar(name, start="2022-01-03", end="2022-01-31"))


def _exchange_calendar(name: str) -> Calendar:
    kind, first, last = _exchange_kind(name), pd.Timestamp(FIRST_DAY), pd.Timestamp(LAST_DAY)
    return _schedule(
        kind(max(first, kind.bound_min() or first), min(last, kind.bound_max() or last))
    )


def _schedule(exchange: Any) -> Calendar:
    def times(*columns: str) -> NDArray[np.int64]:
        joined = pd.DatetimeIndex(pd.concat([exchange.schedule[c].dropna() for c in columns]))
        return np.sort(joined.as_unit("us").to_numpy("int64"))

    sessions = exchange.sessions.to_numpy("datetime64[D]").astype(np.int64)
    stretches = times("open", "break_end"), times("break_start", "close")
    calendar = _tables(sessions, (times("open"), times("close")), stretches)
    noons = pd.to_datetime(calendar.days["day"] * DAY + DAY // 2, unit="us")
    local = noons.tz_localize("UTC").tz_convert(exchange.tz).tz_localize(None)
    calendar.days["offset"] = (local - noons).to_numpy("timedelta64[us]").astype(np.int64)
    return calendar


def _tables(sessions: NDArray[np.int64], edges: _Edges, stretches: _Edges) -> Calendar:
    """`edges` are the opens and closes of sessions, and `stretches` those of unbroken trading."""
    opens, closes = stretches
    days = np.zeros(sessions[-1] - sessions[0] + 1, CALENDAR_DAY)
    days["day"] = np.arange(sessions[0], sessions[-1] + 1)
    days["sessions"] = np.searchsorted(sessions, days["day"], side="right")
    days["close"] = edges[1][days["sessions"] - 1]
    days["from_sunday"] = _trades_from_sunday(sessions, days["day"])
    apart = closes[:-1] < opens[1:]
    closures = np.zeros(apart.sum(), CLOSURE)
    closures["start"], closures["end"] = closes[:-1][apart], opens[1:][apart]
    whole = np.zeros(len(sessions), SESSION)
    whole["day"], (whole["open"], whole["close"]) = sessions, edges
    return Calendar(days, closures, whole)


def _trades_from_sunday(sessions: NDArray[np.int64], dates: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Say of each date whether the weekends around its Sunday have more Sundays than Fridays."""
    first = dates[0] // 7 - 1
    sundays, fridays = (
        np.bincount(sessions[sessions % 7 == day] // 7 - first, minlength=len(dates) // 7 + 3)
        for day in (FIRST_SUNDAY, FIRST_FRIDAY)
    )
    lead = np.convolve(sundays - fridays, np.ones(_WEEKS_COMPARED, int), "same")
    is_ahead: NDArray[np.bool_] = lead[(dates - FIRST_SUNDAY) // 7 - first] > 0
    return is_ahead
