"""The part of a bar's work that must follow the bar before it."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import Records
from streamvol.engine.intervals import DAY
from streamvol.engine.options import Options
from streamvol.engine.results import (
    BREACH,
    CHECKED,
    COARSE,
    FIRST_FORECAST,
    FLAT,
    GAP,
    SUSPECT,
    WARMING,
)
from streamvol.engine.search_input import is_coarse, learn_tick, pace_params, size_for_search
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.engine.sessions.clock import place_daily, place_long
from streamvol.engine.sessions.intraday import learn_pattern, place_intraday, weigh_ladder
from streamvol.engine.state import SeriesTable
from streamvol.model.filter.members import Members
from streamvol.model.filter.mixtures import BANKS, bank_row
from streamvol.model.filter.risk import Ladder, fill_ladder, ladder_for, learn_from_loss
from streamvol.model.filter.track import DISCARDED, STALLED, USED, pace_filter, track
from streamvol.model.forecast import MEDIAN_ABS_NORMAL, Queries
from streamvol.model.jit import Record, inner, kernel
from streamvol.model.models import Floats

# Raise this when the same bars and settings would give other numbers, or SERIES changes: stored
# state is then rebuilt from its bars.
NUMBERS_VERSION = 1

_INTERVAL_DEVIATIONS = 1.6449  # Either side of the median, for 90%.
_RANGE_VOTES = 20  # Bars with or without a range that it takes to change bank.
_LEAST_CHANGE = 1e-13  # Anything less is rounding in the float, and no move of the price.


class Advance:
    """The kernel, with what it needs of the options. Threads may share it, but no series."""

    def __init__(self, options: Options, banks: Members = BANKS) -> None:
        self._fixed = banks, *calendar_named(options.calendar)
        self._ladder = ladder_for(options.horizons)
        self._rungs = np.searchsorted(self._ladder["bars"], options.horizons)
        self._scratch = threading.local()

    def __call__(self, rows: Records, table: SeriesTable, queries: Queries, values: Floats) -> None:
        """Move each row's series on by its bar; fill its marks, its query and its filter values."""
        if (ladder := getattr(self._scratch, "ladder", None)) is None:
            ladder = self._scratch.ladder = self._ladder.copy()
        state = table.now, table.before, table.returns
        _advance(rows, *state, *self._fixed, ladder, self._rungs, queries, values)


@kernel
def _advance(
    rows: Records,
    now: Records,
    before: Records,
    returns: Floats,
    banks: Members,
    days: Records,
    closures: Records,
    ladder: Ladder,
    rungs: NDArray[np.int64],
    queries: Queries,
    values: Floats,
) -> None:
    for i in range(len(rows)):
        row, slot = rows[i], rows[i]["series"]
        if row["revision"]:
            now[slot] = before[slot]
        elif i + 1 == len(rows) or rows[i + 1]["series"] != slot or rows[i + 1]["revision"]:
            before[slot] = now[slot]
        state = now[slot]

        _place(state["clock"], row, days, closures)
        members = banks[_pace(state, row, banks)]
        if row["seq"] > 1:
            returns[slot, row["seq"] % returns.shape[1]] = _take_return(state, row, members)
        state["close"] = row["close"]
        _look_ahead(state, members, closures, ladder)
        _write_query(state, returns[slot], row["seq"], ladder, rungs, queries, i)

        if row["seq"] > returns.shape[1]:
            state["published"] = True
            _write_values(state, ladder, rungs, values[i])
        else:
            row["marks"] |= WARMING
            for column in range(values.shape[1]):
                values[i, column] = math.nan


@inner
def _place(clock: Record, row: Record, days: Records, closures: Records) -> None:
    time = row["time"]
    if row["seq"] == 1:
        clock["first_time"], clock["time"] = time, time - clock["length"]
    if clock["length"] < DAY:
        place_intraday(clock, days, closures, time)
    elif clock["length"] == DAY:
        place_daily(clock, days, time)
    else:
        place_long(clock, time)
    clock["time"] = time
    if clock["span_bars"] > 1:
        row["marks"] |= GAP


@inner
def _pace(state: Record, row: Record, banks: Members) -> int:
    """Choose the bank for this kind of bar, and keep both estimators' constants to its length."""
    clock, vote = state["clock"], 1 if row["high"] > row["low"] else -1
    state["ranges"] = min(max(state["ranges"] + vote, -_RANGE_VOTES), _RANGE_VOTES)
    bank = bank_row(clock["length"] < DAY, state["ranges"] > 0)
    if bank != state["bank"] or clock["days_per_bar"] != state["filter"]["days_per_bar"]:
        state["bank"] = bank
        pace_filter(state["filter"], banks[bank], clock["days_per_bar"])
    pace_params(state["search"], clock["days_per_bar"], clock["day_weight"])
    return bank


@inner
def _take_return(state: Record, row: Record, members: Members) -> float:
    """Give the bar to the filter, and return its size for the search."""
    clock, move, search = state["clock"], state["move"], state["search"]
    _measure(state, row)
    expected = math.sqrt(state["filter"]["variance"] * state["filter"]["correction"])
    verdict = track(state["filter"], members, move)

    if verdict != USED:
        row["marks"] |= FLAT if verdict == STALLED else SUSPECT
    if verdict != STALLED and is_coarse(search, move, expected):
        row["marks"] |= COARSE
    believed = verdict != STALLED and verdict != DISCARDED
    # The value at risk was for the very next bar, so a return over a gap does not test it.
    if state["published"] and clock["span_bars"] == 1:
        row["marks"] |= CHECKED | BREACH * (-move["change"] > state["losses"]["limit"])
        if believed and move["bars"] == 1:
            learn_from_loss(state["losses"], -move["change"])
    if not believed:
        return float(MEDIAN_ABS_NORMAL * math.exp(state["filter"]["mean"]))
    typical = move["bars"] == 1 and (verdict == USED or clock["closure"] >= 0)
    if typical and clock["length"] < DAY and state["published"]:
        learn_pattern(clock, abs(move["change"]) / (move["scale"] * expected))
    return size_for_search(search, move, verdict == USED)


@inner
def _measure(state: Record, row: Record) -> None:
    clock, move, close, last = state["clock"], state["move"], row["close"], state["close"]
    change = math.log(close) - math.log(last)
    move["change"] = change if abs(close - last) > _LEAST_CHANGE * last else 0.0
    move["tick"] = learn_tick(state["search"], abs(close - last) if move["change"] else 0.0, close)
    move["scale"], move["bars"] = math.sqrt(clock["span_weight"]), clock["span_bars"]
    # Over a closure or a gap the range misses most of the path.
    whole = state["ranges"] > 0 and move["bars"] == 1 and clock["closure"] < 0
    move["range"] = 0.0
    if whole and 0 < row["low"] <= close <= row["high"] < math.inf and row["low"] < row["high"]:
        move["range"] = math.log(max(row["high"], last)) - math.log(min(row["low"], last))


@inner
def _look_ahead(state: Record, members: Members, closures: Records, ladder: Ladder) -> None:
    if state["clock"]["length"] < DAY:
        weigh_ladder(ladder, state["clock"], closures)
    else:
        for at in range(len(ladder)):
            ladder[at]["weight"], ladder[at]["last_weight"] = ladder[at]["bars"], 1.0
    fill_ladder(ladder, state["filter"], members, state["losses"])


@inner
def _write_query(
    state: Record,
    sizes: Floats,
    seq: int,
    ladder: Ladder,
    rungs: NDArray[np.int64],
    queries: Queries,
    i: int,
) -> None:
    windows, params, scales = queries
    search, oldest = state["search"], (seq + 1) % len(sizes)
    for j in range(len(sizes)):
        size = sizes[oldest + j - (len(sizes) if oldest + j >= len(sizes) else 0)]
        windows[i, j] = size if size > 0 else search["m"]
    params[i, 0], params[i, 1], params[i, 2] = search["m"], search["alpha"], search["k"]
    scales[i, 0] = math.sqrt(state["clock"]["weight"])
    for j in range(len(rungs)):
        scales[i, 1 + j] = math.sqrt(ladder[rungs[j]]["last_weight"])


@inner
def _write_values(state: Record, ladder: Ladder, rungs: NDArray[np.int64], values: Floats) -> None:
    at = FIRST_FORECAST + 2 * len(rungs)
    weight = state["clock"]["weight"] * state["filter"]["correction"]
    sigma = math.exp(state["filter"]["mean"]) * math.sqrt(weight)
    band = math.exp(_INTERVAL_DEVIATIONS * math.sqrt(state["filter"]["doubt"]))
    values[at], values[at + 1], values[at + 2] = sigma, sigma / band, sigma * band
    values[at + 3] = sigma * math.sqrt(state["clock"]["bars_per_year"])
    for j in range(len(rungs)):
        rung = ladder[rungs[j]]
        values[at + 4 + 3 * j] = rung["variance"]
        values[at + 5 + 3 * j] = rung["value_at_risk"]
        values[at + 6 + 3 * j] = rung["expected_shortfall"]
