"""Measuring a bar's prices and volume for the filter, and learning the patterns from them."""

import math

import numpy as np

from streamvol.data.bars import LARGEST_LEVEL, is_usable
from streamvol.data.intervals import DAY, HOUR
from streamvol.engine.sessions.intraday import bar_of_day, learn_pattern
from streamvol.engine.sessions.week import hour_of_week
from streamvol.engine.step.search_input import learn_tick
from streamvol.model.jit import Record, inner, share_with_kernels
from streamvol.model.season import MEAN_SIZE, NIGHT, learn_usual_volume, usual_volume
from streamvol.model.week import EXCESS, WEEKS_MEMORY, learn_cell, learn_weekday

_LEAST_CHANGE = 1e-13  # Anything less is rounding in the float, and no move of the price.
_LEAST_DIFFERENCE = 1e-11  # The same for a spread, which has the rounding of its larger legs.
_VOLUME_POWER = 0.5  # Over the week, volume goes as this power of the variance.

share_with_kernels(is_usable)


@inner
def measure_return(state: Record, row: Record) -> None:
    """Measure what needs no clock: the return, and whether the bar shows a trade."""
    move, close, last = state["move"], row["close"], state["close"]
    least = _LEAST_CHANGE * last
    if move["absolute"]:
        least = max(_LEAST_DIFFERENCE * max(abs(close), abs(last)), 1 / LARGEST_LEVEL)
    moved = abs(close - last) > least
    move["change"] = _change(move, last, close) if moved else 0.0
    tick = learn_tick(state["search"], abs(close - last) if moved else 0.0)
    move["tick"] = tick if move["absolute"] else min(tick / close, 1.0)
    move["has_volume"] = 0 < row["volume"] < math.inf
    # Some vendors carry the whole bar forward, and some only its close.
    new_range = row["high"] > row["low"] and (
        row["high"] != state["high"] or row["low"] != state["low"]
    )
    new_volume = move["has_volume"] and row["volume"] != state["volume"]
    move["carried"] = not (moved or new_range or new_volume)
    move["empty"] = move["carried"] and row["volume"] == 0 and state["volume"] > 0


@inner
def remember_prices(state: Record, row: Record) -> None:
    """Keep the close, range and volume, with which the next bar is compared."""
    state["close"] = row["close"]
    if row["high"] > row["low"]:
        state["high"], state["low"] = row["high"], row["low"]
    if row["volume"] > 0:
        state["volume"] = row["volume"]


@inner
def measure_bar(state: Record, row: Record, last_day: int) -> None:
    """Measure the bar's weight, night, range and volume, once the clock has placed it."""
    clock, move = state["clock"], state["move"]
    move["scale"], move["bars"] = math.sqrt(clock["span_weight"]), clock["span_bars"]
    # The value at risk was for the very next bar, so a return over a gap does not test it.
    move["checked"] = state["published"] and move["bars"] == 1
    intraday, excess = clock["length"] < DAY, 0.0
    if intraday:
        excess = clock["week"]["excess"][hour_of_week(clock, clock["time"])]
    elif clock["length"] == DAY:
        excess = np.float64(clock["weekdays"]["cells"][EXCESS, clock["day"] % 7])
    move["weekday"] = 1.0 if intraday or move["bars"] > 1 else math.sqrt(1 + excess)
    opens_day = move["bars"] == 1 and (clock["length"] == DAY or clock["closure"] >= NIGHT)
    move["day"], move["last_day"] = clock["day"], last_day if opens_day else clock["day"]
    move["day_weight"] = clock["day_weight"]

    _measure_prices(state, row)
    if intraday and opens_day:
        move["night"] = move["change"]
    if move["has_volume"]:
        move["volume"] = math.log(row["volume"]) - _VOLUME_POWER * math.log1p(excess)
        if intraday:
            move["volume"] -= usual_volume(clock["season"], bar_of_day(clock, clock["time"]))


@inner
def _measure_prices(state: Record, row: Record) -> None:
    """Measure the night's return, the range of the rest, and how far the bar's prices span."""
    clock, move, last = state["clock"], state["move"], state["close"]
    open, high, low, close = row["open"], row["high"], row["low"], row["close"]
    move["night"] = move["range"] = move["traded"] = 0.0
    if move["carried"]:
        return
    is_sound = is_usable(low, move["absolute"]) and is_usable(high, move["absolute"])
    if not (is_sound and low <= close <= high and low < high):
        if not low < high and is_usable(open, move["absolute"]):
            move["traded"] = abs(_change(move, open, close))
        return
    move["traded"] = _change(move, low, high)
    # Over a closure or a gap the range misses most of the path.
    if state["ranges"] <= 0 or move["bars"] > 1 or clock["closure"] >= 0:
        return
    if clock["length"] >= DAY and low <= open <= high:
        move["night"], move["range"] = _change(move, last, open), move["traded"]
    else:
        move["range"] = _change(move, min(low, last), max(high, last))


@inner
def _change(move: Record, start: float, end: float) -> float:
    return end - start if move["absolute"] else math.log(end) - math.log(start)


@inner
def learn_patterns(clock: Record, move: Record, deviation: float, smoothed: float) -> None:
    """Update the patterns of the day and the week from a bar that the filter has used.

    `deviation` is what was forecast for an ordinary bar before it. `smoothed` is how far the bar's
    size is only a coarse tick's flicker, and so counts as the usual one.
    """
    # A thin market's return spans bars without a trade, and tells of this hour if they are few.
    if move["bars"] > 1 and (move["bars"] * clock["length"] > HOUR or clock["closure"] >= 0):
        return
    if clock["length"] == DAY:
        learn_weekday(clock["weekdays"], clock["day"] % 7, move["size"])
    elif clock["length"] < DAY:
        size = abs(move["change"]) / (move["scale"] * deviation)
        learn_pattern(clock, size + smoothed * (MEAN_SIZE - size))
        if move["has_volume"]:
            bar = bar_of_day(clock, clock["time"])
            learn_usual_volume(clock["season"], bar, move["volume_surprise"])
        if clock["closure"] < 0:
            clock["weekdays"]["today"] += move["size"]
            clock["weekdays"]["bars_today"] += 1
            week, hour = clock["week"], hour_of_week(clock, clock["time"])
            memory = WEEKS_MEMORY * week["bars_per_hour"]
            learn_cell(week["cells"][:], hour, move["size"] / deviation, memory)
