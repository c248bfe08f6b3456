"""A bar's place in the week: its weight, and whether the market ever trades then."""

import math

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY
from streamvol.engine.sessions.clock import HOURS_IN_DAY, calendar_row, day_of, is_on_calendar
from streamvol.engine.sessions.hours import closure_after
from streamvol.model.filter.risk import HorizonGrid
from streamvol.model.jit import Record, inner
from streamvol.model.season import weight_before
from streamvol.model.week import EXCESS, learn_weekday, shrink_cells

# Sources for all constants: docs/background/filter.md, "Constants".
_IDLE_CHANCE = 1e-3
_LEAST_IDLE_WEEKS = 2
_MOST_IDLE = 30_000
_FOLLOW_MEMORY = 200  # Bars.
_LONGEST_CLOSURE = 4  # Days. A longer run of carried closes is a halt, and no part of the week.

_WEEKEND = (2, 3)  # Days are counted from a Thursday.


@inner
def hour_of_week(clock: Record, time: int) -> int:
    """An hour is a whole number of bars, so a day of long bars has fewer than 24."""
    local = time + clock["hours"]["shift"]
    hour = local % DAY // (clock["length"] * clock["week"]["bars_per_hour"])
    return int(local // DAY % 7 * HOURS_IN_DAY + hour)


@inner
def is_filled_in(clock: Record, days: Records, closures: Records, time: int, carried: bool) -> bool:
    """Whether a bar only repeats the last close at a time when the market is shut."""
    if clock["length"] > DAY:
        return False
    daily = clock["length"] == DAY
    day = day_of(days, time) if daily else 0
    cell = day % 7 if daily else hour_of_week(clock, time)
    if not clock["carried_bars"]:
        clock["follows"] = min(clock["follows"] + 1, _FOLLOW_MEMORY)
        clock["follow_share"] += ((not carried) - clock["follow_share"]) / clock["follows"]
    if not carried:
        clock["carried_bars"] = clock["idle"][cell] = 0
        return False
    clock["carried_bars"] += 1
    idle = np.int64(clock["idle"][cell])
    if clock["carried_bars"] * clock["length"] <= _LONGEST_CLOSURE * DAY:
        clock["idle"][cell] = min(idle + 1, _MOST_IDLE)

    # How often a trade follows a trade tells a shut market from a thin one.
    weeks = idle if daily else idle / clock["week"]["bars_per_hour"]
    if weeks >= _LEAST_IDLE_WEEKS and math.pow(1 - clock["follow_share"], idle) < _IDLE_CHANCE:
        return True
    if daily:
        row = calendar_row(days, day)
        shut = row >= 0 and days[row]["sessions"] == days[row - 1]["sessions"]
        unseen = cell in _WEEKEND and clock["weekday_age"][cell] <= 0
        return bool(unseen or (shut and is_on_calendar(clock)))
    start, end = closure_after(clock["hours"], closures, time)
    return bool(clock["hours"]["by_calendar"] and start <= time and time + clock["length"] <= end)


@inner
def weigh_days(horizon_grid: HorizonGrid, clock: Record) -> None:
    """Add up the weights of the weekdays on which a daily series trades, and date each horizon."""
    weights, apart, count = clock["weights_ahead"], clock["days_ahead"], 0
    weekday, total = clock["day"] % 7, 0.0
    for step in range(1, 8):
        weekday = weekday + 1 if weekday < 6 else 0
        if clock["weekday_age"][weekday] > 0:
            total += 1 + np.float64(clock["weekdays"]["cells"][EXCESS, weekday])
            weights[count], apart[count], count = total, step, count + 1
    for at in range(len(horizon_grid)):
        horizon = horizon_grid[at]
        weeks, rest = divmod(horizon["bars"] - 1, count)
        horizon["weight"], horizon["last_weight"] = weeks * total + weights[rest], 1.0
        horizon["day"] = clock["day"] + 7 * weeks + apart[rest]


@inner
def end_day(clock: Record) -> None:
    """Learn from an intraday series' last day, and weigh the hours of the week anew."""
    weekdays = clock["weekdays"]
    if weekdays["bars_today"]:
        learn_weekday(weekdays, clock["day"] % 7, weekdays["today"] / weekdays["bars_today"])
    weekdays["today"] = weekdays["bars_today"] = 0.0
    shrink_cells(clock["week"]["cells"][:])
    clock["week"]["before"][HOURS_IN_DAY] = 0.0
    weigh_week(clock)


@inner
def weigh_week(clock: Record) -> None:
    """Lay the week's pattern over the day's, if that has changed: by learning, or by an upgrade."""
    weekdays, week, season = clock["weekdays"], clock["week"], clock["season"]
    per_day, step = (DAY + clock["length"] - 1) // clock["length"], week["bars_per_hour"]
    if week["before"][HOURS_IN_DAY] == weight_before(season, per_day):
        return
    for hour in range(HOURS_IN_DAY + 1):
        week["before"][hour] = weight_before(season, min(hour * step, per_day))
    for cell in range(7 * HOURS_IN_DAY):
        weekday, hour = cell // HOURS_IN_DAY, cell % HOURS_IN_DAY
        weight = 1 + np.float64(weekdays["cells"][EXCESS, weekday])
        week["excess"][cell] = weight * (1 + np.float64(week["cells"][EXCESS, cell])) - 1
        plain = week["before"][hour + 1] - week["before"][hour]
        week["excess_before"][cell + 1] = week["excess_before"][cell] + week["excess"][cell] * plain


@inner
def weight_since_thursday(clock: Record, bar: int, per_day: int) -> float:
    """The weights of the bars before this one, counted from the start of some Thursday."""
    week, season = clock["week"], clock["season"]
    days, bar = divmod(bar, per_day)
    hour, plain = bar // week["bars_per_hour"], weight_before(season, bar)
    cell = days % 7 * HOURS_IN_DAY + hour
    excess = days // 7 * week["excess_before"][7 * HOURS_IN_DAY] + week["excess_before"][cell]
    excess += week["excess"][cell] * (plain - week["before"][hour])
    return float(days * week["before"][HOURS_IN_DAY] + plain + excess)
