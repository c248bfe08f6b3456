"""What each series knows of time, and the rules for bars of a day or more."""

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY, HOUR, MONTH
from streamvol.engine.sessions.hours import HOURS
from streamvol.model.jit import Record, inner
from streamvol.model.season import SEASON, start_season
from streamvol.model.week import ROWS, WEEKDAYS

YEAR = 12 * MONTH
DAYS_IN_YEAR = YEAR / DAY
TRADING_DAYS = 252.0
HOURS_IN_DAY = 24

# The weights of an intraday series' hours of the week, each less one and with its weekday's in it.
_WEEK = np.dtype(
    [
        ("bars_per_hour", "<i8"),
        ("cells", "<f4", (ROWS, 7 * HOURS_IN_DAY)),
        ("excess", "<f8", (7 * HOURS_IN_DAY,)),
        ("excess_before", "<f8", (7 * HOURS_IN_DAY + 1,)),  # What they add to the earlier hours,
        ("before", "<f8", (HOURS_IN_DAY + 1,)),  # and those hours' weight by time of day alone.
    ]
)

CLOCK = np.dtype(
    [
        *((name, "<i8") for name in ("length", "first_time", "time", "day")),
        *((name, "<i8") for name in ("strays", "stray_time", "off_grid_time")),
        ("overlaps", "<i8"),  # Grows while bars start before the last has ended.
        # The latest bar: its own weight, and the bars and the weight that its return spans.
        *((name, "<f8") for name in ("weight", "span_bars", "span_weight")),
        ("closure", "<i8"),  # The kind that it follows, or -1.
        # An ordinary trading day. A daily bar is one day, of weight one.
        *((name, "<f8") for name in ("days_per_bar", "day_weight", "bars_per_year")),
        *((name, "<f8") for name in ("open_days", "holidays")),
        ("weekday_age", "<i8", (7,)),  # Days until each is taken to be no trading day.
        ("weekdays", WEEKDAYS),
        ("weights_ahead", "<f8", (7,)),  # Of the coming week's trading days, summed,
        ("days_ahead", "<i8", (7,)),  # and how far off each is.
        # For each weekday, or intraday each hour of the week: its bars in a row without a trade.
        ("idle", "<i2", (7 * HOURS_IN_DAY,)),
        *((name, "<f8") for name in ("follows", "follow_share")),  # How often trade follows trade.
        ("carried_bars", "<i8"),  # In a row, up to the latest.
        ("hours", HOURS),
        ("week", _WEEK),
        ("season", SEASON),
    ]
)

# A series with this many bars outside its calendar's sessions, each soon after the last, keeps
# hours of its own: extended hours, say, or a Sunday evening.
_MANY_STRAYS, _STRAY_MEMORY = 3, 16 * DAY

# A session's first or last bar may be short. This many in a row have a wrong interval.
_MANY_OVERLAPS, _SHORT_STEP = 3, 0.7

_LONGEST_HOLIDAY = 4  # Trading days. With no calendar, more than this in a row are a gap.
_WEEKDAY_MEMORY = 22  # Days.
_PRIOR_DAYS, _DAYS_MEMORY = 500, 0.999
_USUAL_HOLIDAYS = 1 - TRADING_DAYS / (DAYS_IN_YEAR * 5 / 7)

# Daily bars are stamped at a local midnight, an open or a close. No date turns near 20:00.
_DATE_TURNS = 4 * HOUR


def start_clock(clock: Record, length: int) -> None:
    """Until its bars or a calendar say otherwise, an intraday series trades round the clock."""
    clock["length"], clock["closure"] = length, -1
    clock["weight"] = clock["day_weight"] = clock["days_per_bar"] = 1.0
    clock["bars_per_year"] = YEAR / length
    if length > DAY:
        clock["days_per_bar"] = length / YEAR * TRADING_DAYS
        clock["day_weight"] = 1 / clock["days_per_bar"]
    elif length < DAY:
        hours, season = clock["hours"], clock["season"]
        start_season(season, bars_per_day=-(-DAY // length))
        hours["length"], hours["slots"] = length, season["slots"]
        hours["slot_length"] = length * season["bars_per_slot"]
        clock["days_per_bar"] = length / DAY
        clock["week"]["bars_per_hour"] = -(-HOUR // length)


@inner
def calendar_row(days: Records, day: int) -> int:
    """The day's row in the calendar, or -1 outside its range."""
    row = day - days[0]["day"] if len(days) else -1
    return row if 0 < row < len(days) else -1


@inner
def sessions_per_year(days: Records, row: int) -> float:
    low, high = max(row - 1826, 0), min(row + 1827, len(days) - 1)
    return float((days[high]["sessions"] - days[low]["sessions"]) / (high - low) * DAYS_IN_YEAR)


@inner
def keeps_to_calendar(clock: Record, time: int, stray: bool) -> bool:
    if time - clock["stray_time"] > _STRAY_MEMORY:
        clock["strays"] = 0
    if stray:
        clock["strays"] += 1
        clock["stray_time"] = time
    return is_on_calendar(clock)


@inner
def is_on_calendar(clock: Record) -> bool:
    return bool(clock["strays"] < _MANY_STRAYS)


@inner
def day_of(days: Records, time: int) -> int:
    """A daily bar's date, in days since 1970."""
    row = calendar_row(days, time // DAY)
    offset = days[row]["offset"] if row >= 0 and time % DAY else 0
    return int((time + offset + _DATE_TURNS) // DAY)


@inner
def place_daily(clock: Record, days: Records, time: int) -> None:
    day = day_of(days, time)
    last_day = day - 1 if time == clock["first_time"] else min(clock["day"], day - 1)
    missing = _missing_weekdays(clock, last_day, day)

    row, last_row = calendar_row(days, day), calendar_row(days, last_day)
    if row >= 0 and last_row >= 0:
        before = days[row - 1]["sessions"]
        if keeps_to_calendar(clock, time, days[row]["sessions"] == before):
            missing = before - days[last_row]["sessions"]
            clock["bars_per_year"] = sessions_per_year(days, row)
    clock["day"] = day
    clock["span_bars"] = clock["span_weight"] = 1 + missing


@inner
def _missing_weekdays(clock: Record, last_day: int, day: int) -> int:
    """Days missing by the series' own week, unless they pass for a holiday."""
    missing = weekdays = 0
    for weekday in range(7):
        if clock["weekday_age"][weekday] > 0:
            missing += (day - 1 - weekday) // 7 - (last_day - weekday) // 7
            weekdays += 1
            clock["weekday_age"][weekday] -= min(day - last_day, 3)
    clock["weekday_age"][day % 7] = _WEEKDAY_MEMORY
    if weekdays == 7:
        clock["bars_per_year"] = DAYS_IN_YEAR
        return missing

    holidays = missing if missing <= _LONGEST_HOLIDAY else 0
    clock["open_days"] = _DAYS_MEMORY * clock["open_days"] + 1 + holidays
    clock["holidays"] = _DAYS_MEMORY * clock["holidays"] + holidays
    prior = max(_PRIOR_DAYS - clock["open_days"], 0.0)
    share = (clock["holidays"] + prior * _USUAL_HOLIDAYS) / (clock["open_days"] + prior)
    clock["bars_per_year"] = max(weekdays, 5) / 7 * DAYS_IN_YEAR * (1 - share)
    return missing - holidays


@inner
def allow_for_overlap(clock: Record, time: int) -> bool:
    """Whether bars keep coming sooner than their interval. If so, a return spans only its step."""
    share = (time - clock["time"]) / clock["length"]
    if share >= _SHORT_STEP:
        clock["overlaps"] = _MANY_OVERLAPS - 1 if clock["overlaps"] >= _MANY_OVERLAPS else 0
        return False
    clock["overlaps"] = min(clock["overlaps"] + 1, _MANY_OVERLAPS)
    if clock["overlaps"] < _MANY_OVERLAPS:
        return False
    clock["span_weight"] *= share
    return True


@inner
def place_long(clock: Record, time: int) -> None:
    """Bars of several days, weeks or months. A weekend or a short month is no missing bar."""
    apart, length = time - clock["time"], clock["length"]
    bars = (apart + length // 2) // length if apart > length + 3 * DAY else 1
    clock["span_bars"] = clock["span_weight"] = bars
