"""The part of a bar's work that must follow the bar before it."""

import math

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import Records, SeriesKey
from streamvol.engine.intervals import DAY, interval_length
from streamvol.engine.options import Options
from streamvol.engine.results import BREACH, CHECKED, FIRST_FORECAST, WARMING
from streamvol.model.forecast import Queries
from streamvol.model.jit import inlined, kernel
from streamvol.model.models import PAPER, Floats

# Raise this when the same bars and settings would give other numbers, or SERIES changes: stored
# state is then rebuilt from its bars.
NUMBERS_VERSION = 1

SERIES = np.dtype(
    [
        (name, "<f8")
        for name in (
            *("learns", "m", "alpha", "k", "drift", "fixed_tick"),
            *("close", "moves", "least_move", "earlier_least_move"),
            *("count", "sum_returns", "sum_log_sizes", "variance"),
        )
    ]
)

_MEAN_LOG_ABS_NORMAL = -(np.euler_gamma + math.log(2)) / 2
_TICK_MEMORY = 250  # The tick is the least of the last one to two times this many moves.
_DRIFT_PRIOR = 250  # Bars of zero drift that the mean return starts from.


def start_series(state: np.void, key: SeriesKey, options: Options) -> None:
    given = options.params.per_bar.get(key)
    per_day = options.params.per_day
    params = given or (per_day or PAPER).over(interval_length(key.interval) / DAY)
    state["m"], state["alpha"], state["k"], state["drift"] = params
    state["learns"] = not (given or per_day)
    state["fixed_tick"] = options.tick or 0
    state["least_move"] = state["earlier_least_move"] = math.inf


@inlined
def _tick(state: np.void, move: float) -> float:
    """The price step, or infinity until the price has moved."""
    if move > 0:
        if state["moves"] % _TICK_MEMORY == 0:
            state["earlier_least_move"], state["least_move"] = state["least_move"], move
        state["moves"] += 1
        state["least_move"] = min(state["least_move"], move)
    if state["fixed_tick"] > 0:
        return float(state["fixed_tick"])
    return float(min(state["least_move"], state["earlier_least_move"]))


@inlined
def _size_for_search(state: np.void, close: float, change: float) -> float:
    """|r - drift|, kept away from zero, whose logarithm would wreck the window."""
    tick = _tick(state, abs(close - state["close"]))
    if tick == math.inf:
        return 0.0
    floor = min(tick / close, 1.0) / 4
    size = max(abs(change - state["drift"]), floor) if change else max(floor, state["m"] / 100)
    if state["learns"]:
        state["count"] += 1
        state["sum_returns"] += change
        state["sum_log_sizes"] += math.log(size)
        state["m"] = math.exp(state["sum_log_sizes"] / state["count"] - _MEAN_LOG_ABS_NORMAL)
        state["drift"] = state["sum_returns"] / (state["count"] + _DRIFT_PRIOR)
    return float(size)


@kernel
def advance(
    rows: Records,
    now: Records,
    before: Records,
    returns: Floats,
    horizons: NDArray[np.int64],
    queries: Queries,
    values: Floats,
) -> None:
    """Move each row's series on by its bar; fill its marks, its query and its filter values."""
    windows, params, scales = queries
    window = returns.shape[1]
    for i in range(len(rows)):
        row, slot = rows[i], rows[i]["series"]
        if row["revision"]:
            now[slot] = before[slot]
        else:
            before[slot] = now[slot]
        state = now[slot]

        if row["seq"] > 1:
            change = math.log(row["close"]) - math.log(state["close"])
            returns[slot, row["seq"] % window] = _size_for_search(state, row["close"], change)
            if row["seq"] > window + 1:
                row["marks"] |= CHECKED | BREACH * (-change > 2.6 * math.sqrt(state["variance"]))
            state["variance"] += (change**2 - state["variance"]) * max(0.06, 1 / (row["seq"] - 1))
        state["close"] = row["close"]

        for j in range(window):
            size = returns[slot, (row["seq"] + 1 + j) % window]
            windows[i, j] = size if size > 0 else state["m"] / 100
        params[i, 0], params[i, 1], params[i, 2] = state["m"], state["alpha"], state["k"]
        scales[i, :] = 1.0
        if row["seq"] <= window:
            row["marks"] |= WARMING
            values[i, :] = math.nan
            continue

        # An EWMA stands where the filter will.
        at, sigma = FIRST_FORECAST + 2 * len(horizons), math.sqrt(state["variance"])
        values[i, at], values[i, at + 1], values[i, at + 2] = sigma, 0.7 * sigma, 1.4 * sigma
        values[i, at + 3] = sigma * math.sqrt(252)
        for j in range(len(horizons)):
            spread = sigma * math.sqrt(horizons[j])
            values[i, at + 4 + 3 * j] = spread**2
            values[i, at + 5 + 3 * j], values[i, at + 6 + 3 * j] = 2.6 * spread, 3.3 * spread
