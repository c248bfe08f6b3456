"""The part of a bar's work that must follow the bar before it."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import PARTIAL, Records
from streamvol.data.intervals import DAY
from streamvol.data.layout import ResultLayout
from streamvol.data.results import (
    ABSOLUTE,
    COARSE,
    FLAT,
    GAP,
    IGNORED,
    OVERLAP,
    PARTIAL_BAR,
    SUSPECT,
    WARMING,
)
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.bar_end import bar_end
from streamvol.engine.sessions.clock import allow_for_overlap, place_daily, place_long
from streamvol.engine.sessions.intraday import place_intraday, weigh_horizons
from streamvol.engine.sessions.week import is_filled_in, weigh_days
from streamvol.engine.step.backtest import score_return, write_backtest
from streamvol.engine.step.for_books import write_both_sides, write_schedule
from streamvol.engine.step.measure import (
    learn_patterns,
    measure_bar,
    measure_return,
    remember_prices,
)
from streamvol.engine.step.near_zero import watch_level
from streamvol.engine.step.search_input import is_coarse, rescale_params, size_for_search
from streamvol.engine.step.snapshots import Snapshots, restore_snapshot, take_snapshot
from streamvol.engine.step.splits import take_split
from streamvol.engine.step.steps import NO_SEARCH, RESTORES, Steps
from streamvol.model.direct_call import DirectCall
from streamvol.model.filter.members import Members
from streamvol.model.filter.mixtures import MIXTURES, READINGS, mixture_row
from streamvol.model.filter.outliers import CONFIRMED_BY_VOLUME, PROVISIONAL, STALLED, UNDONE, USED
from streamvol.model.filter.risk import (
    HorizonGrid,
    add_echoes,
    fill_horizon_grid,
    horizon_grid_for,
    lasting_share,
)
from streamvol.model.filter.rounding import chance_of_no_move, smoothing
from streamvol.model.filter.stalls import is_stalled, may_be_stale
from streamvol.model.filter.tails import (
    SHORT,
    Levels,
    at_level,
    inner_anchor,
    level_table,
    outer_anchors,
    with_leaps,
)
from streamvol.model.filter.update import (
    classify_return,
    has_scale,
    rescale_filter,
    resume_filter,
    update_filter,
)
from streamvol.model.forecast import MEDIAN_ABS_NORMAL, Queries
from streamvol.model.jit import Record, copy_record, inner, kernel
from streamvol.model.models import Floats

# Raise this when a change of code gives other numbers for the same bars and settings: stored state
# is then rebuilt from its bars.
NUMBERS_VERSION = 3

_INTERVAL_DEVIATIONS = 1.6449  # Either side of the median, for 90%.
_RANGE_VOTES = 20  # Bars with or without a range that it takes to change mixture.
_FIRST_CLOSURES = 5  # Until a kind of closure has this many, its weight may be far too low.


class SeriesArrays(NamedTuple):
    """The first four have a row for each series. A head says which days are its calendar's."""

    heads: Records
    states: Records
    returns: Floats
    snapshots: Snapshots
    days: Records
    closures: Records


class _Constants(NamedTuple):
    mixtures: Members
    readings: Records
    levels: Levels
    published: NDArray[np.int64]  # Where each horizon that was asked for is in the grid.
    # Where each estimate goes in a row of values.
    of_bar: Records
    of_horizons: Records
    of_levels: NDArray[np.int64]
    of_books: Records


class Advance:
    """The kernel, with what it needs of the options. Threads may share it, but no series."""

    def __init__(
        self, options: Options, mixtures: Members = MIXTURES, readings: Records = READINGS
    ) -> None:
        self._horizon_grid, layout = horizon_grid_for(options.horizons), options.layout
        self._constants = _Constants(
            mixtures,
            readings,
            level_table(options.levels),
            np.searchsorted(self._horizon_grid["bars"], options.horizons),
            layout.of_bar,
            layout.of_horizons,
            layout.of_levels,
            layout.of_books,
        )
        self._scratch = threading.local()

    def __call__(
        self, steps: Steps, series: SeriesArrays, queries: Queries, values: Floats
    ) -> None:
        """Move each row's series on by its bar; fill the row, its query and its filter values."""
        if (horizon_grid := getattr(self._scratch, "horizon_grid", None)) is None:
            horizon_grid = self._scratch.horizon_grid = self._horizon_grid.copy()
        _advance(steps, series, self._constants, horizon_grid, queries, values)

    def bound_to(self, steps: Steps, queries: Queries) -> Callable[[SeriesArrays, Floats], None]:
        """Give a quicker call, for one thread at a time, that always works on these arrays."""
        call, constants, grid = DirectCall(_advance), self._constants, self._horizon_grid.copy()
        return lambda series, values: call.run(steps, series, constants, grid, queries, values)


def resume_from(state: Record, sigma: float) -> None:
    """Start a series' filter, which has seen nothing, from an ordinary bar's known volatility."""
    is_intraday, is_absolute = state["clock"]["length"] < DAY, state["move"]["absolute"] != 0
    kind = state["filter"]["kind"] = mixture_row(is_intraday, False, is_absolute)
    resume_filter(state["filter"], MIXTURES[kind], state["clock"]["days_per_bar"], sigma)


def write_forecast(
    state: Record, closures: Records, bars: int, layout: ResultLayout, values: Floats
) -> None:
    """Fill the filter's values, with so many bars for the layout's one horizon.

    The kernel's own steps run as plain Python here, so a request never waits for the compiler.
    """
    grid, kind = horizon_grid_for([bars]), state["filter"]["kind"]
    shown, levels = np.searchsorted(grid["bars"], [bars]), level_table(layout.levels)
    _look_ahead(state, MIXTURES[kind], READINGS[kind], closures, grid)
    _write_values(state, grid, shown, layout.of_bar[0], layout.of_horizons, values)
    _write_levels(state, grid, shown, levels, layout.of_levels, values)


@kernel
def _advance(
    steps: Steps,
    series: SeriesArrays,
    constants: _Constants,
    horizon_grid: HorizonGrid,
    queries: Queries,
    values: Floats,
) -> None:
    returns, snapshots = series.returns, series.snapshots
    mixtures, readings, levels, published, of_bar, of_horizons, of_levels, of_books = constants
    for i in range(len(steps.rows)):
        row, slot = steps.rows[i], steps.rows[i]["series"]
        if steps.instructions[i] & RESTORES:
            restore_snapshot(snapshots, slot, row["seq"] - 1)
        if row["tags"] & PARTIAL:
            row["flags"] |= PARTIAL_BAR
        state, head = series.states[slot], series.heads[slot]
        days = series.days[head["first_day"] : head["days_end"]]
        closures = series.closures[head["first_closure"] : head["closures_end"]]

        clock, last_day, filled_in = state["clock"], state["clock"]["day"], False
        row["end"] = bar_end(days, row["time"], clock["length"])
        row["change"] = math.nan
        row["surprise"] = 0.0 if state["published"] else math.nan  # Unless the bar was traded.
        row["deviation"] = math.sqrt(state["backtest"]["variance"]) if state["published"] else 0.0
        if row["seq"] > 1:
            take_split(state, row)
            measure_return(state, row)
            row["change"] = state["move"]["change"]
            carried = state["move"]["carried"] != 0
            filled_in = is_filled_in(clock, days, closures, row["time"], carried)
        # A bar that a vendor filled in for a shut market is as if it had not come.
        if not filled_in:
            _place(clock, row, days, closures)
            _rescale(state, row, mixtures)
        members, reading = mixtures[state["filter"]["kind"]], readings[state["filter"]["kind"]]
        if filled_in:
            row["flags"] |= FLAT
            returns[slot, row["seq"] % returns.shape[1]] = _typical_size(state)
        elif row["seq"] > 1:
            measure_bar(state, row, last_day)
            size = _take_return(state, row, members, reading)
            returns[slot, row["seq"] % returns.shape[1]] = size
        remember_prices(state, row)
        if state["move"]["absolute"]:
            row["flags"] |= ABSOLUTE
        else:
            watch_level(state, row)
        write_backtest(state["backtest"], row)
        write_schedule(clock, days, row["schedule"])

        # A bar that gets no result needs only the next bar's forecast, which that bar will test.
        has_result = not steps.instructions[i] & NO_SEARCH
        grid = horizon_grid[: len(horizon_grid) if has_result else 1]
        shown = published[: len(published) if has_result else 0]
        _look_ahead(state, members, reading, closures, grid)
        state["backtest"]["variance"] = grid[0]["variance"]
        if has_result:
            _write_query(state, returns[slot], row["seq"], grid, shown, queries, i)

        if row["seq"] > returns.shape[1] and has_scale(state["filter"], state["move"]):
            state["published"] = True
            _keep_anchors(state["filter"]["losses"], grid[0])
            if has_result:
                _write_values(state, grid, shown, of_bar[0], of_horizons, values[i])
                write_both_sides(state, grid, of_books, values[i])
            if len(levels):
                _write_levels(state, grid, shown, levels, of_levels, values[i])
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
def _rescale(state: Record, row: Record, mixtures: Members) -> None:
    """Choose the mixture for this kind of bar, and rescale both estimators' constants to it."""
    clock, belief, vote = state["clock"], state["filter"], 1 if row["high"] > row["low"] else -1
    state["ranges"] = min(max(state["ranges"] + vote, -_RANGE_VOTES), _RANGE_VOTES)
    kind = mixture_row(clock["length"] < DAY, state["ranges"] > 0, state["move"]["absolute"] != 0)
    if kind != belief["kind"] or clock["days_per_bar"] != belief["days_per_bar"]:
        belief["kind"] = kind
        rescale_filter(belief, mixtures[kind], clock["days_per_bar"])
    rescale_params(state["search"], clock["days_per_bar"], clock["day_weight"])


@inner
def _take_return(state: Record, row: Record, members: Members, reading: Record) -> float:
    """Give the bar to the filter, and return its size for the search."""
    clock, move, search, belief = state["clock"], state["move"], state["search"], state["filter"]
    expected = math.sqrt(belief["variance"] * belief["correction"])
    treatment = STALLED
    deviation = math.sqrt(belief["variance"]) if belief["observed"] else 0.0
    if not is_stalled(state["stall"], move, deviation, chance_of_no_move(belief["rounding"])):
        if state["published"]:
            score_return(state["backtest"], belief, move, row)
        treatment = classify_return(belief, state["saved_filter"], state["trial"], move)
        if treatment == UNDONE:
            copy_record(state["saved_search"], search)
            state["undone_seq"] = state["suspect_seq"]
        elif treatment != USED:
            copy_record(search, state["saved_search"])
            state["suspect_seq"] = row["seq"]
    if treatment == STALLED and move["carried"]:
        row["flags"] |= FLAT
    else:  # A stalled bar that has traded is one from before the first move.
        move["coarse"] = is_coarse(search, move, expected if deviation else 0.0)
        if move["coarse"]:
            row["flags"] |= COARSE
    if treatment != USED and treatment != STALLED:
        row["flags"] |= SUSPECT if treatment == PROVISIONAL else SUSPECT | IGNORED
    if treatment != USED and treatment != PROVISIONAL:
        return _typical_size(state)

    update_filter(belief, members, reading, move, treatment, state["trial"]["witness"])
    # The patterns cannot be taken back, so they learn from no bar that might be.
    sure = treatment == USED and not may_be_stale(state["stall"], move)
    if treatment != USED and clock["closure"] >= 0:
        first = clock["season"]["closure_count"][clock["closure"]] < _FIRST_CLOSURES
        sure = first or state["trial"]["witness"] == CONFIRMED_BY_VOLUME
    if sure and clock["span_bars"] == 1 and state["published"]:
        learn_patterns(clock, move, expected, smoothing(belief["rounding"], move))
    return size_for_search(search, move, treatment == USED)


@inner
def _typical_size(state: Record) -> float:
    """What the search is given in place of a return that is not believed."""
    if state["move"]["absolute"] and not state["filter"]["observed"]:
        return 0.0  # No size is known yet. The search takes its m for this, once it has one.
    return float(MEDIAN_ABS_NORMAL * math.exp(state["filter"]["mean"]))


@inner
def _look_ahead(
    state: Record, members: Members, reading: Record, closures: Records, horizon_grid: HorizonGrid
) -> None:
    clock = state["clock"]
    if clock["length"] < DAY:
        weigh_horizons(horizon_grid, clock, closures)
    elif clock["length"] == DAY:
        weigh_days(horizon_grid, clock)
    else:
        for at in range(len(horizon_grid)):
            horizon = horizon_grid[at]
            horizon["weight"], horizon["last_weight"] = horizon["bars"], 1.0
    echo = state["filter"]["echo"]
    add_echoes(horizon_grid, echo, reading["echo_gain"], clock["day"], clock["day_weight"])
    fill_horizon_grid(horizon_grid, state["filter"], members)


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
    if state["undone_seq"] and seq - state["undone_seq"] < len(sizes):
        windows[i, len(sizes) - 1 - (seq - state["undone_seq"])] = _typical_size(state)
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
    sigma = math.exp(state["filter"]["mean"]) * math.sqrt(weight) * state["move"]["weekday"]
    band = math.exp(_INTERVAL_DEVIATIONS * math.sqrt(state["filter"]["y_variance"]))
    values[place["filter_sigma"]] = sigma
    values[place["filter_sigma_lo"]], values[place["filter_sigma_hi"]] = sigma / band, sigma * band
    # Bounce and rounding are in a sum of returns only once, so other bars add only this share.
    clock, lasting = state["clock"], lasting_share(state["filter"])
    year = 1 + (clock["bars_per_year"] - 1) * lasting
    values[place["filter_sigma_annual"]] = sigma * math.sqrt(year)
    average = clock["day_weight"] * clock["days_per_bar"] * state["filter"]["correction"]
    adjusted = math.exp(state["filter"]["mean"]) * math.sqrt(average * year)
    values[place["filter_sigma_annual_adjusted"]] = adjusted
    for j in range(len(published)):
        horizon, at = horizon_grid[published[j]], of_horizons[j]
        values[at["filter_variance"]] = horizon["variance"]
        values[at["filter_value_at_risk"]] = horizon["value_at_risk"]
        values[at["filter_expected_shortfall"]] = horizon["expected_shortfall"]
        per_bar = (horizon["variance"] - horizon["flicker"]) / (1 + (horizon["bars"] - 1) * lasting)
        values[at["filter_volatility_annual"]] = math.sqrt(per_bar * year)


@inner
def _write_levels(
    state: Record,
    horizon_grid: HorizonGrid,
    published: NDArray[np.int64],
    levels: Levels,
    of_levels: NDArray[np.int64],
    values: Floats,
) -> None:
    for j in range(len(published)):
        horizon = horizon_grid[published[j]]
        for side in range(2):
            near, outer, shortfall = _anchors(horizon, state["filter"]["losses"], side)
            if side == SHORT:
                shortfall = with_leaps(horizon, state["move"], outer, shortfall)
            for k in range(len(levels)):
                risk, beyond = at_level(levels[k], near, outer, shortfall)
                values[of_levels[j, k, side, 0]], values[of_levels[j, k, side, 1]] = risk, beyond


@inner
def _keep_anchors(losses: Record, next_bar: Record) -> None:
    """Keep the next bar's anchors, which its return will test."""
    for side in range(2):
        near, outer, shortfall = _anchors(next_bar, losses, side)
        losses["inner_limit"][side], losses["limit"][side] = near, outer
        losses["shortfall"][side] = shortfall


@inner
def _anchors(horizon: Record, losses: Record, side: int) -> tuple[float, float, float]:
    """Give a side's 5% and 1% losses, and its mean loss past the second."""
    deviation = math.sqrt(horizon["variance"])
    outer, shortfall = outer_anchors(horizon, losses, side)
    near = inner_anchor(horizon, losses, side, outer)
    return near * deviation, outer * deviation, shortfall * deviation
