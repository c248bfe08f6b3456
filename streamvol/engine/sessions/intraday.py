"""An intraday bar's place in the trading day, and the weights of the bars to come."""

from streamvol.data.bars import Records
from streamvol.data.intervals import DAY, HOUR, WEEK
from streamvol.engine.sessions.clock import (
    DAYS_IN_YEAR,
    TRADING_DAYS,
    YEAR,
    calendar_row,
    keeps_to_calendar,
    sessions_per_year,
)
from streamvol.engine.sessions.hours import (
    LONGEST_HOLIDAY,
    NEVER,
    SHORTEST_NIGHT,
    SHORTEST_WEEKEND,
    closure_after,
    follow_daylight_saving,
    learn_hours,
    learn_weekend,
    trades_weekends,
)
from streamvol.engine.sessions.week import end_day, hour_of_week, weigh_week, weight_since_thursday
from streamvol.model.filter.risk import HorizonGrid
from streamvol.model.jit import Record, inner
from streamvol.model.season import (
    BREAK,
    NIGHT,
    WEEKEND,
    closure_weight,
    learn_closure,
    learn_slot,
    smooth_season,
)

_EARLY_CLOSE = 2 * HOUR  # With no calendar, a day that ends this early was a half day.
_CLOSURES_AHEAD = 12  # Forecasts follow this many one by one, and take the rest as average days.
_DAYS_SURVEYED = 8
_LATE_PRINTS = HOUR // 2  # Bars this soon after a calendar's close are its last trades.


@inner
def place_intraday(clock: Record, days: Records, closures: Records, time: int) -> None:
    hours, length = clock["hours"], clock["length"]
    start = min(clock["time"] + length, time)  # Of the stretch without bars.
    row, shift = calendar_row(days, time // DAY), hours["shift"]
    _choose_hours(clock, days, closures, row, time)
    if not hours["by_calendar"] and time - start >= SHORTEST_NIGHT:
        follow_daylight_saving(hours, closures, start, time)
        start = min(
            start + shift - hours["shift"], time
        )  # The market shut by the clocks of that day.
    learn_weekend(hours, start, time)
    weigh_week(clock)

    missing, shut = _examine(clock, closures, start, time) if time > start else (0, 0)
    clock["closure"] = _kind(shut)
    if shut:
        clock["weight"] = closure_weight(clock["season"], _kind(shut), 1 / clock["days_per_bar"])
        if (time - clock["time"]) % length:
            clock["off_grid_time"] = time
    else:
        clock["weight"] = _weight_of_run(clock, time, 1)
    clock["span_bars"], clock["span_weight"] = 1 + missing, clock["weight"]
    if missing and shut:
        clock["span_weight"] += missing * clock["day_weight"] * clock["days_per_bar"]
    elif missing:
        clock["span_weight"] += _weight_of_run(clock, start, missing)

    learn_hours(hours, start, time)
    day = (time + hours["shift"]) // DAY
    if day != clock["day"]:
        smooth_season(clock["season"])
        end_day(clock)
    if day != clock["day"] or hours["changed"]:
        _survey_day(clock, closures, time)
        year = sessions_per_year(days, row) if hours["by_calendar"] else _days_per_year(clock, time)
        clock["bars_per_year"] = year / clock["days_per_bar"]
        clock["day"], hours["changed"] = day, False


@inner
def _choose_hours(clock: Record, days: Records, closures: Records, row: int, time: int) -> None:
    hours = clock["hours"]
    before, hours["by_calendar"] = hours["by_calendar"], row >= 0
    if row >= 0:
        hours["shift"] += days[row]["offset"] - hours["offset"]
        hours["offset"] = days[row]["offset"]
        start, end = closure_after(hours, closures, time)
        stray = start <= time and time + clock["length"] <= end
        if time - start < _LATE_PRINTS and time - clock["stray_time"] < _LATE_PRINTS:
            stray = False  # However many there are, they count once.
        hours["by_calendar"] = keeps_to_calendar(clock, time, stray)
    if hours["by_calendar"] != before or time == clock["first_time"]:
        hours["changed"] = True


@inner
def _kind(shut: int) -> int:
    if shut >= SHORTEST_NIGHT:
        return WEEKEND if shut >= SHORTEST_WEEKEND else NIGHT
    return BREAK if shut else -1


@inner
def _examine(clock: Record, closures: Records, start: int, end: int) -> tuple[int, int]:
    """The bars missing from a stretch that has none, and the longest closure in it."""
    hours, length, stretch = clock["hours"], clock["length"], end - start
    if not hours["by_calendar"]:
        if stretch > LONGEST_HOLIDAY:
            shut = stretch if hours["weekend_length"] or hours["daily_count"] else 0
            return int(stretch / YEAR * clock["bars_per_year"]), shut
        if stretch >= SHORTEST_NIGHT and start - clock["first_time"] < DAY:
            return 0, stretch  # The first night, which nothing could have foretold.

    earlier, longest, reopened = 0, 0, start  # `earlier` is open time before the last closure.
    while reopened < end:
        closed, opened = closure_after(hours, closures, reopened)
        if closed >= end:
            break
        closed, opened = max(closed, reopened), min(opened, end)
        earlier += closed - reopened
        longest, reopened = max(longest, opened - closed), opened

    missing = earlier + end - reopened
    if not hours["by_calendar"] and stretch >= SHORTEST_NIGHT:
        # Holidays and half days end when the market usually opens.
        reopening = hours["weekend_start"] + hours["weekend_length"] - hours["shift"]
        if hours["daily_count"] and longest and earlier >= _EARLY_CLOSE:
            missing, longest = end - reopened, reopened - start
        elif hours["weekend_length"] and (end - reopening + HOUR) % DAY <= 2 * HOUR <= missing / 4:
            missing, longest = 0, stretch
    return (missing + length // 2) // length, longest


@inner
def _survey_day(clock: Record, closures: Records, time: int) -> None:
    """Count the bars and the weight of the fullest day to come, so that half days do not count."""
    hours, length = clock["hours"], clock["length"]
    most, breaks, nights, first = 0, 0, 0, time
    for _ in range(_DAYS_SURVEYED):
        _, opened = closure_after(hours, closures, first)
        first = opened if opened < NEVER else first
        bars, short, long, reopened = 0, 0, 0, first
        while reopened < first + DAY:
            closed, opened = closure_after(hours, closures, reopened)
            bars += (min(closed, first + DAY) - reopened + length - 1) // length
            if closed < first + DAY and opened - closed >= length:
                short += opened - closed < SHORTEST_NIGHT
                long += opened - closed >= SHORTEST_NIGHT
            reopened = opened
        if bars > most:
            most, breaks, nights = bars, short, long
    most = max(most, 1)
    clock["days_per_bar"] = 1 / most
    clock["day_weight"] = most - breaks - nights
    clock["day_weight"] += breaks * closure_weight(clock["season"], BREAK, float(most))
    clock["day_weight"] += nights * closure_weight(clock["season"], NIGHT, float(most))


@inner
def _days_per_year(clock: Record, time: int) -> float:
    hours = clock["hours"]
    night = 0
    for i in range(hours["daily_count"]):
        night = max(night, hours["daily"][i, 1])
    if hours["weekend_length"]:
        weekdays = round((WEEK - hours["weekend_length"] + night) / DAY)
        return float(weekdays / 5 * TRADING_DAYS if night else weekdays / 7 * DAYS_IN_YEAR)
    return TRADING_DAYS if night and not trades_weekends(hours, time) else DAYS_IN_YEAR


@inner
def _weight_of_run(clock: Record, time: int, bars: int) -> float:
    """The weights of some bars in a row, from the one that starts at `time`."""
    per_day = (DAY + clock["length"] - 1) // clock["length"]
    first = (time + clock["hours"]["shift"]) // DAY % 7 * per_day + bar_of_day(clock, time)
    before = weight_since_thursday(clock, first, per_day)
    return weight_since_thursday(clock, first + bars, per_day) - before


@inner
def bar_of_day(clock: Record, time: int) -> int:
    return int((time + clock["hours"]["shift"]) % DAY // clock["length"])


@inner
def learn_pattern(clock: Record, deviations: float) -> None:
    """Take the size of the latest bar's return, in forecast deviations."""
    if clock["closure"] >= 0:
        learn_closure(clock["season"], clock["closure"], deviations, clock["weight"])
    else:
        week = 1 + clock["week"]["excess"][hour_of_week(clock, clock["time"])]
        bar = bar_of_day(clock, clock["time"])
        learn_slot(clock["season"], bar, deviations, clock["weight"] / week)


@inner
def weigh_horizons(horizon_grid: HorizonGrid, clock: Record, closures: Records) -> None:
    """Walk on from the latest bar: a run of ordinary bars, the bar after a closure, and again."""
    length, last, shift = clock["length"], clock["time"], clock["hours"]["shift"]
    at, passed, weight = 0, 0, 0.0
    for _ in range(_CLOSURES_AHEAD):
        run, reopened = next_run(clock, closures, last)
        while at < len(horizon_grid) and horizon_grid[at]["bars"] - passed <= run:
            ahead = horizon_grid[at]["bars"] - passed
            horizon_grid[at]["weight"] = weight + _weight_of_run(clock, last + length, ahead)
            horizon_grid[at]["last_weight"] = _weight_of_run(clock, last + ahead * length, 1)
            horizon_grid[at]["day"] = (last + ahead * length + shift) // DAY
            at += 1
        if at == len(horizon_grid):
            return
        kind = _kind(reopened - last - (run + 1) * length)
        if kind >= 0:
            first = closure_weight(clock["season"], kind, 1 / clock["days_per_bar"])
        else:
            first = _weight_of_run(clock, reopened, 1)
        weight += _weight_of_run(clock, last + length, run) + first
        passed, last = passed + run + 1, reopened
        if horizon_grid[at]["bars"] == passed:
            horizon_grid[at]["weight"], horizon_grid[at]["last_weight"] = weight, first
            horizon_grid[at]["day"] = (last + shift) // DAY
            at += 1
    average = clock["day_weight"] * clock["days_per_bar"]
    for rest in range(at, len(horizon_grid)):
        horizon, ahead = horizon_grid[rest], horizon_grid[rest]["bars"] - passed
        horizon["weight"], horizon["last_weight"] = weight + ahead * average, average
        days = int(ahead * DAYS_IN_YEAR / clock["bars_per_year"])
        horizon["day"] = (last + shift) // DAY + days


@inner
def next_run(clock: Record, closures: Records, last: int) -> tuple[int, int]:
    """How many bars follow the one at `last` before a closure, and the time of the next bar."""
    length = clock["length"]
    closed, opened = closure_after(clock["hours"], closures, last)
    if clock["hours"]["by_calendar"] and closed <= last < closed + _LATE_PRINTS < opened - length:
        closed = last + 1
    elif closed <= last:  # A bar has come, so that closure did not hold.
        closed, opened = closure_after(clock["hours"], closures, opened)
    run = (closed - last - 1) // length
    # Most feeds keep their grid: hourly bars start at 9:00 though the market opens at 9:30.
    if not (clock["off_grid_time"] and clock["time"] - clock["off_grid_time"] < WEEK):
        opened -= (opened - last) % length
    return run, max(opened, last + (run + 1) * length)
