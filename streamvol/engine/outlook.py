"""A series' forecast for any number of bars, or through a date in its own trading hours."""

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import Records, SeriesKey, format_time
from streamvol.data.intervals import DAY, MONTH, WEEK
from streamvol.data.layout import layout_for
from streamvol.data.message import RiskForecast
from streamvol.data.results import RESULT, WARMING, Results
from streamvol.data.times import Until
from streamvol.engine.options.options import MAX_HORIZON, Options
from streamvol.engine.sessions.calendar import Calendar, calendar_named, calendar_until
from streamvol.engine.sessions.clock import YEAR, calendar_row, day_of, is_on_calendar
from streamvol.engine.sessions.hours import closure_after
from streamvol.engine.sessions.intraday import next_run
from streamvol.engine.step.advance import write_forecast

_MOST_YEARS = 50


class Outlook:
    """It has its own copy of the series' state, so any one thread may use it."""

    def __init__(self, key: SeriesKey, state: Records, options: Options) -> None:
        self._key, self._levels = key, options.levels
        self._calendar_name = options.of(key.symbol).calendar
        self._state = state.copy()[0]
        self._clock = self._state["clock"]
        self._length, self._last = int(self._clock["length"]), int(self._clock["time"])

    def forecast(self, h: int) -> RiskForecast:
        """Give what the latest result would hold if `h` were among the horizons."""
        most = max(MAX_HORIZON, _MOST_YEARS * YEAR // self._length)
        if not 1 <= h <= most:
            raise InputError(f"h must be a number of bars from 1 to {most:,}")
        # Layouts are kept for ever, so one serves every horizon.
        layout, rows = layout_for((1,), self._levels), np.zeros(1, RESULT)
        values = np.full((1, layout.width), np.nan)
        if self._state["published"]:
            closures = calendar_named(self._calendar_name).closures
            write_forecast(self._state, closures, h, layout, values[0])
        else:
            rows["flags"] = WARMING
        (forecast,) = Results([self._key], layout, rows, values).messages()[0].filter.forecasts
        forecast.h = h
        return forecast

    def bars_until(self, until: Until) -> int:
        """Count the bars to come that are of this date or earlier, or begin before this time."""
        shown = format_time(until.time)[: 10 if until.is_date else None]
        if until.time - self._last > _MOST_YEARS * YEAR:
            raise InputError(f"until: {shown} is over {_MOST_YEARS} years after the latest bar")
        calendar = calendar_until(self._calendar_name, until.time + WEEK)
        if self._keeps_to(calendar) and until.time > calendar.sessions[-1]["close"]:
            raise InputError(f"until: {shown} is past the end of {self._calendar_name}")
        if self._length < DAY:
            count = self._intraday_bars(until, calendar)
        elif self._length == DAY:
            count = self._days(until, calendar)
        else:
            count = self._longer_bars(until, calendar)
        if count < 1:
            raise InputError(
                f"until: no bar of {' '.join(self._key)} is due by {shown}; "
                f"its latest began at {format_time(self._last)}"
            )
        return count

    def _keeps_to(self, calendar: Calendar) -> bool:
        """Say whether the series goes by the calendar, and not by hours that it has learned."""
        if self._length < DAY:
            return bool(self._clock["hours"]["by_calendar"])
        is_known = calendar_row(calendar.days, self._clock["day"]) >= 0
        return self._length == DAY and is_known and is_on_calendar(self._clock)

    def _intraday_bars(self, until: Until, calendar: Calendar) -> int:
        """Walk on as the forecast does, from each closure to the next."""
        stop = self._end_of_date(until.time, calendar) if until.is_date else until.time
        count, first = -1, self._last  # The first stretch begins with a bar that has come.
        while first < stop:
            run, reopened = next_run(self._clock, calendar.closures, first)
            if first == self._last or not self._is_holiday(first, run, calendar):
                count += 1 + min(run, (stop - 1 - first) // self._length)
            first = reopened
        return int(count)

    def _is_holiday(self, first: int, run: int, calendar: Calendar) -> bool:
        """Say whether a stretch of learned hours, such as extended ones, is on a weekday off."""
        if self._keeps_to(calendar) or run * self._length > DAY:
            return False
        day = int(first + run * self._length // 2 + self._clock["hours"]["shift"]) // DAY
        row, sessions = calendar_row(calendar.days, day), calendar.days["sessions"]
        is_weekday = np.is_busday(np.datetime64(day, "D"))
        return bool(row >= 0 and is_weekday and sessions[row] == sessions[row - 1])

    def _end_of_date(self, date: int, calendar: Calendar) -> int:
        """Find when a date's trading ends. A session over midnight belongs to its longer side."""
        if self._keeps_to(calendar):
            closes = calendar.sessions["close"][calendar.sessions["day"] * DAY <= date]
            return int(closes[-1]) if len(closes) else date
        hours = self._clock["hours"]
        midnight = int(date + DAY - hours["shift"])
        opened = midnight - DAY
        closed, reopened = closure_after(hours, calendar.closures, opened)
        while reopened <= midnight:
            opened = reopened
            closed, reopened = closure_after(hours, calendar.closures, opened)
        if closed <= midnight or closed - opened > DAY:  # It is shut then, or has no night.
            return midnight
        return int(closed if midnight - opened > closed - midnight else opened)

    def _days(self, until: Until, calendar: Calendar) -> int:
        today = int(self._clock["day"])
        if self._keeps_to(calendar):
            later = calendar.sessions[calendar.sessions["day"] > today]
            is_due = later["day"] <= until.day if until.is_date else later["open"] < until.time
        else:
            is_due = self._clock["weekday_age"][np.arange(today + 1, until.day + 1) % 7] > 0
        return int(np.count_nonzero(is_due))

    def _longer_bars(self, until: Until, calendar: Calendar) -> int:
        first = day_of(calendar.days, self._last)
        if self._length % MONTH:
            return (until.day - first) * DAY // self._length
        months = np.array([first, until.day], "M8[D]").astype("M8[M]").astype(np.int64)
        return int(months[1] - months[0]) * MONTH // self._length
