"""One series made ready for study: its results, and its returns cleaned with hindsight."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from streamvol.common.progress import Advance, ignore_progress
from streamvol.data.bars import EARLIEST_TIME, Bars, SeriesKey
from streamvol.data.results import ABSOLUTE, GAP, Results, any_flagged, joined
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.model.models import Floats

Mask = NDArray[np.bool_]

NEIGHBOURS = 41  # The bars around a return that say what size was usual there.

_STRAY = 50  # Times the median move nearby. The crash of 1987 was 19.
_TICK_MEMORY = 251
_ZEROS_PER_TICK = 0.27  # The share of Gaussian returns within a tick as wide as their median size.
_BATCH = 16_384
_FRESH_BATCH = 16


@dataclass(frozen=True)
class Sample:
    """Each array has a value for each accepted bar, or NaN where the bar has none."""

    key: SeriesKey
    results: Results
    before: Results  # The last result of the bars that only warmed the engine, if any did.
    is_absolute: bool  # Its returns are changes in its own units, and not log returns.
    refused: int  # Bars that the engine did not accept.
    returns: Floats  # But for those over gaps and those of stray prices.
    scales: Floats  # What the engine divides out of a return for the time of day.
    sizes: Floats  # |return - drift| / scale, above zero. Halts have none.
    drift: float
    gaps: int
    strays: int
    halted: int

    def __len__(self) -> int:
        return len(self.results)

    def published_before(self, column: str) -> Floats:
        """Give each bar the value that the result before it had."""
        first = self.before.column(column) if self.before else np.nan
        return np.append(first, self.results.column(column))[:-1]

    def moves(self) -> int:
        """How many returns can be used and are not zero."""
        return int(np.count_nonzero(self.returns[np.isfinite(self.sizes)]))

    def notes(self) -> list[str]:
        """What a reader of any figure from this series should know."""
        counts = {
            "bars refused for their price or time": self.refused,
            "returns over missing bars": self.gaps,
            f"returns over {_STRAY} times the usual, such as stray prices and splits": self.strays,
            "bars at a halted or stale price": self.halted,
        }
        notes = [f"left out {what}: {count:,}" for what, count in counts.items() if count]
        used = np.count_nonzero(np.isfinite(self.sizes))
        if self.moves() < 0.8 * used:
            notes.append(
                f"{1 - self.moves() / used:.0%} of the returns are zero and count as a quarter "
                "of a tick, which lifts m and hides calm spells; longer bars would do better"
            )
        return notes


def each_series(bars: Bars) -> Iterator[Bars]:
    """The bars of each series in turn, as a batch with one key."""
    order = np.argsort(bars.rows["series"], kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(bars.rows["series"][order])) + 1):
        if len(places):
            rows = bars.rows[places]
            key = bars.keys[rows["series"][0]]
            rows["series"] = 0
            yield Bars([key], rows)


def sample_of(
    bars: Bars, options: Options, advance: Advance = ignore_progress, start: int = EARLIEST_TIME
) -> Sample:
    """Run the engine, with the expOU model, over one series. Bars before `start` only warm it."""
    key = bars.keys[0]
    before, results = _results_of(bars, options, advance, start)
    refused = int(np.count_nonzero(bars.rows["time"] >= start)) - len(results)
    close, returns = results.rows["close"], results.rows["change"].copy()
    scales = results.column("sigma_hat") / (results.column("m") * np.exp(results.column("y_hat")))

    gap = results.rows["flags"] & GAP != 0
    returns[gap] = np.nan
    stray = _stray(returns / np.nan_to_num(scales, nan=1.0))
    returns[stray] = np.nan
    is_absolute = any_flagged(results.rows, ABSOLUTE)
    ticks = _ticks(close, returns, options.of(key.symbol).tick)
    if not is_absolute:
        ticks = np.minimum(ticks / close, 1.0)
    halted = _halted(returns, ticks)
    usable = np.isfinite(returns) & np.isfinite(scales) & ~halted
    drift = float(returns[usable].mean()) if usable.any() else 0.0
    # As in the search, a size that is zero or nearly so counts as a quarter of a tick.
    sizes = np.maximum(np.abs(returns - drift), ticks / 4) / scales
    sizes[~usable] = np.nan
    counts = int(gap.sum()), int(stray.sum()), int(halted.sum())
    return Sample(
        key, results, before, is_absolute, refused, returns, scales, sizes, drift, *counts
    )


def _results_of(
    bars: Bars, options: Options, advance: Advance, start: int
) -> tuple[Results, Results]:
    """Give the last result before `start`, if there is one, and all those from there on."""
    engine, earlier, later = Engine(options), [], []
    step = _FRESH_BATCH if options.fresh_draws else _BATCH
    for first in range(0, len(bars), step):
        batch = bars[first : first + step]
        results = engine.estimate(batch, Policy.FINAL).results
        is_early = results.rows["time"] < start
        earlier.append(results[np.flatnonzero(is_early)[-1:]])
        later.append(results[~is_early])
        advance(len(batch))
    return joined(earlier)[-1:], joined(later)


def _nearby(values: Floats, among: Mask, bars: int, statistic: Literal["median", "min"]) -> Floats:
    """A statistic of the closest chosen values, at every place."""
    window = pd.Series(values)[among].rolling(bars, center=True, min_periods=1)
    return np.asarray(window.agg(statistic).reindex(range(len(values))).ffill().bfill())


def _stray(returns: Floats) -> Mask:
    sizes = np.abs(returns)
    return sizes > _STRAY * _nearby(sizes, sizes > 0, NEIGHBOURS, "median")


def _ticks(close: Floats, returns: Floats, tick: float | None) -> Floats:
    if tick:
        return np.full(len(close), tick)
    moves = np.abs(np.diff(close, prepend=np.nan))
    return _nearby(moves, np.abs(returns) > 0, _TICK_MEMORY, "min")


def _halted(returns: Floats, ticks: Floats) -> Mask:
    """The zero returns that rounding to the tick cannot explain: halts, and filled-in holidays."""
    zero, sizes = np.asarray(returns == 0), np.abs(returns)
    if not (zero.any() and (sizes > 0).any()):
        return zero
    runs = np.cumsum(~zero)
    lengths = np.bincount(runs, zero)
    chance = np.count_nonzero(lengths) / (len(lengths) + 1)  # That a zero follows a move.
    by_rounding = np.mean(ticks / _nearby(sizes, sizes > 0, NEIGHBOURS, "median")) * _ZEROS_PER_TICK
    if chance > 4 * by_rounding:
        return zero
    longest = max(4, math.log(0.01 / len(returns)) / math.log(chance))
    return np.asarray(zero & (lengths[runs] > longest))
