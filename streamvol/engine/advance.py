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
    FLAT,
    GAP,
    OVERLAP,
    RESTORES,
    SUSPECT,
    WARMING,
)
from streamvol.engine.search_input import is_coarse, learn_tick, rescale_params, size_for_search
from streamvol.engine.series.snapshots import Snapshots, restore_snapshot, take_snapshot
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.engine.sessions.clock import allow_for_overlap, place_daily, place_long
from streamvol.engine.sessions.intraday import learn_pattern, place_intraday, weigh_horizons
from streamvol.model.filter.members import Members
from streamvol.model.filter.mixtures import MIXTURES, mixture_row
from streamvol.model.filter.risk import (
    HorizonGrid,
    fill_horizon_grid,
    horizon_grid_for,
    learn_from_loss,
)
from streamvol.model.filter.track import (
    DISCARDED,
    STALLED,
    USED,
    rescale_filter,
    resume_filter,
    track,
)
from streamvol.model.forecast import MEDIAN_ABS_NORMAL, Queries
from streamvol.model.jit import Record, inner, kernel
from streamvol.model.models import Floats

# Raise this when the same bars and settings would give other numbers, or SERIES changes: stored
# state is then rebuilt from its bars.
NUMBERS_VERSION = 1

_INTERVAL_DEVIATIONS = 1.6449  # Either side of the median, for 90%.
_RANGE_VOTES = 20  # Bars with or without a range that it takes to change mixture.
_LEAST_CHANGE = 1e-13  # Anything less is rounding in the float, and no move of the price.


class Advance:
    """The kernel, with what it needs of the options. Threads may share it, but no series."""

    def __init__(self, options: Options, mixtures: Members = MIXTURES) -> None:
        self._fixed = mixtures, *calendar_named(options.calendar)
        self._horizon_grid = horizon_grid_for(options.horizons)
        self._published = np.searchsorted(self._horizon_grid["bars"], options.horizons)
        self._places = options.layout.of_bar, options.layout.of_horizons
        self._scratch = threading.local()

    def __call__(self, rows: Records, table: SeriesTable, queries: Queries, values: Floats) -> None:
        """Move each row's series on by its bar; fill its flags, its query and its filter values."""
        if (horizon_grid := getattr(self._scratch, "horizon_grid", None)) is None:
            horizon_grid = self._scratch.horizon_grid = self._horizon_grid.copy()
        state = table.now, table.returns, table.snapshots
        _advance(
            rows,
            *state,
            *self._fixed,
            horizon_grid,
            self._published,
            *self._places,
            queries,
            values,
        )


def resume_from(state: Record, sigma: float) -> None:
    """Start a series' filter, which has seen nothing, from an ordinary bar's known volatility."""
    state["mixture"] = mixture_row(state["clock"]["length"] < DAY, False)
    resume_filter(
        state["filter"], MIXTURES[state["mixture"]], state["clock"]["days_per_bar"], sigma
    )


@kernel
def _advance(
    rows: Records,
    now: Records,
    returns: Floats,
    snapshots: Snapshots,
    mixtures: Members,
    days: Records,
    closures: Records,
    horizon_grid: HorizonGrid,
    published: NDArray[np.int64],
    of_bar: Records,
    of_horizons: Records,
    queries: Queries,
    values: Floats,
) -> None:
    for i in range(len(rows)):
        row, slot = rows[i], rows[i]["series"]
        if row["flags"] & RESTORES:
            row["flags"] ^= RESTORES
            restore_snapshot(snapshots, slot, row["seq"] - 1)
        state = now[slot]

        _place(state["clock"], row, days, closures)
        members = mixtures[_rescale(state, row, mixtures)]
        if row["seq"] > 1:
            returns[slot, row["seq"] % returns.shape[1]] = _take_return(state, row, members)
        state["close"] = row["close"]
        _look_ahead(state, members, closures, horizon_grid)
        _write_query(state, returns[slot], row["seq"], horizon_grid, published, queries, i)

        if row["seq"] > returns.shape[1]:
            state["published"] = True
            _write_values(state, horizon_grid, published, of_bar[0], of_horizons, values[i])
        else:
            row["flags"] |= WARMING
            for column in range(values.shape[1]):
                values[i, column] = math.nan
        if row["seq"] % snapshots.period == 0:
            take_snapshot(snapshots, slot, row["seq"])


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
    if allow_for_overlap(clock, time):
        row["flags"] |= OVERLAP
    clock["time"] = time
    if clock["span_bars"] > 1:
        row["flags"] |= GAP


@inner
def _rescale(state: Record, row: Record, mixtures: Members) -> int:
    """Choose the mixture for this kind of bar, and rescale both estimators' constants to it."""
    clock, vote = state["clock"], 1 if row["high"] > row["low"] else -1
    state["ranges"] = min(max(state["ranges"] + vote, -_RANGE_VOTES), _RANGE_VOTES)
    mixture = mixture_row(clock["length"] < DAY, state["ranges"] > 0)
    if mixture != state["mixture"] or clock["days_per_bar"] != state["filter"]["days_per_bar"]:
        state["mixture"] = mixture
        rescale_filter(state["filter"], mixtures[mixture], clock["days_per_bar"])
    rescale_params(state["search"], clock["days_per_bar"], clock["day_weight"])
    return mixture


@inner
def _take_return(state: Record, row: Record, members: Members) -> float:
    """Give the bar to the filter, and return its size for the search."""
    clock, move, search = state["clock"], state["move"], state["search"]
    _measure(state, row)
    expected = math.sqrt(state["filter"]["variance"] * state["filter"]["correction"])
    verdict = track(state["filter"], members, move)

    if verdict != USED:
        row["flags"] |= FLAT if verdict == STALLED else SUSPECT
    if verdict != STALLED and is_coarse(search, move, expected):
        row["flags"] |= COARSE
    believed = verdict != STALLED and verdict != DISCARDED
    # The value at risk was for the very next bar, so a return over a gap does not test it.
    if state["published"] and clock["span_bars"] == 1:
        row["flags"] |= CHECKED | BREACH * (-move["change"] > state["losses"]["limit"])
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
def _look_ahead(
    state: Record, members: Members, closures: Records, horizon_grid: HorizonGrid
) -> None:
    if state["clock"]["length"] < DAY:
        weigh_horizons(horizon_grid, state["clock"], closures)
    else:
        for at in range(len(horizon_grid)):
            horizon_grid[at]["weight"], horizon_grid[at]["last_weight"] = (
                horizon_grid[at]["bars"],
                1.0,
            )
    fill_horizon_grid(horizon_grid, state["filter"], members, state["losses"])


@inner
def _write_query(
    state: Record,
    sizes: Floats,
    seq: int,
    horizon_grid: HorizonGrid,
    published: NDArray[np.int64],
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
    for j in range(len(published)):
        scales[i, 1 + j] = math.sqrt(horizon_grid[published[j]]["last_weight"])


@inner
def _write_values(
    state: Record,
    horizon_grid: HorizonGrid,
    published: NDArray[np.int64],
    place: Record,
    of_horizons: Records,
    values: Floats,
) -> None:
    weight = state["clock"]["weight"] * state["filter"]["correction"]
    sigma = math.exp(state["filter"]["mean"]) * math.sqrt(weight)
    band = math.exp(_INTERVAL_DEVIATIONS * math.sqrt(state["filter"]["y_variance"]))
    values[place["filter_sigma"]] = sigma
    values[place["filter_sigma_lo"]], values[place["filter_sigma_hi"]] = sigma / band, sigma * band
    values[place["filter_sigma_annual"]] = sigma * math.sqrt(state["clock"]["bars_per_year"])
    for j in range(len(published)):
        horizon, at = horizon_grid[published[j]], of_horizons[j]
        values[at["filter_variance"]] = horizon["variance"]
        values[at["filter_value_at_risk"]] = horizon["value_at_risk"]
        values[at["filter_expected_shortfall"]] = horizon["expected_shortfall"]
