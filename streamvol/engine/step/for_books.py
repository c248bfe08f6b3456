"""What books read of a result, whatever the horizons and levels. No message has it."""

import math

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY, MINUTE, WEEK
from streamvol.data.schedule import MOST_DAILY_CLOSURES
from streamvol.engine.sessions.clock import calendar_row, is_on_calendar
from streamvol.model.filter.risk import HorizonGrid
from streamvol.model.filter.tails import SHORT, outer_anchors, with_leaps
from streamvol.model.jit import Record, inner
from streamvol.model.models import Floats


@inner
def write_both_sides(
    state: Record, horizon_grid: HorizonGrid, of_books: Records, values: Floats
) -> None:
    """Write the variance and the 99% losses, long and short, for the next bar and each horizon."""
    for place in of_books:
        at = 0
        while horizon_grid[at]["bars"] != place["bars"]:
            at += 1
        horizon = horizon_grid[at]
        quantile, shortfall = outer_anchors(horizon, state["filter"]["losses"], SHORT)
        deviation = math.sqrt(horizon["variance"])
        values[place["variance"]] = horizon["variance"]
        values[place["long_value_at_risk"]] = horizon["value_at_risk"]
        values[place["long_expected_shortfall"]] = horizon["expected_shortfall"]
        risk = values[place["short_value_at_risk"]] = quantile * deviation
        shortfall = with_leaps(horizon, state["move"], risk, shortfall * deviation)
        values[place["short_expected_shortfall"]] = shortfall


@inner
def write_schedule(clock: Record, days: Records, schedule: Record) -> None:
    """Write the hours that the series keeps now."""
    schedule["by_calendar"] = schedule["shut_weekdays"] = 0
    schedule["weekend"][0] = schedule["weekend"][1] = 0
    for at in range(MOST_DAILY_CLOSURES):
        schedule["daily"][at, 0] = schedule["daily"][at, 1] = 0
    hours = clock["hours"]
    if clock["length"] == DAY:
        schedule["by_calendar"] = calendar_row(days, clock["day"]) >= 0 and is_on_calendar(clock)
        for weekday in range(7):
            if clock["weekday_age"][weekday] <= 0:
                schedule["shut_weekdays"] |= 1 << weekday
    elif clock["length"] < DAY and hours["by_calendar"]:
        schedule["by_calendar"] = True
    elif clock["length"] < DAY:
        if hours["weekend_length"]:
            schedule["weekend"][0] = (hours["weekend_start"] - hours["shift"]) % WEEK // MINUTE
            schedule["weekend"][1] = hours["weekend_length"] // MINUTE
        for at in range(hours["daily_count"]):
            schedule["daily"][at, 0] = (hours["daily"][at, 0] - hours["shift"]) % DAY // MINUTE
            schedule["daily"][at, 1] = hours["daily"][at, 1] // MINUTE
