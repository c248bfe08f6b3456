"""The engine: a batch of bars in, their results out. A live bar is a batch of one."""

import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import BAR, Bar, Bars, Records, SeriesKey
from streamvol.data.intervals import DAY
from streamvol.data.results import (
    UNCHANGED,
    UNSEARCHED,
    Results,
    any_flagged,
    joined,
    ranks_from_last,
)
from streamvol.data.verdicts import Verdict
from streamvol.engine.building.buckets import left_out
from streamvol.engine.building.from_trades import compile_trade_kernel
from streamvol.engine.options.options import Options
from streamvol.engine.series.admission import APPEND_ONLY, Verdicts, admit, admit_history, is_price
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.series.trail import SEARCH_MARGIN
from streamvol.engine.step.advance import Advance
from streamvol.engine.step.parallel import Parallel, usable_cores
from streamvol.model.forecast import SMOOTHING, Queries, estimates_for
from streamvol.model.models import MODELS, PAPER, Floats
from streamvol.model.search.search import search_for
from streamvol.model.simulation import sample_path

# Below this, handing rows to other threads costs more than it saves.
_LEAST_TO_SHARE = 256


class Outcome(NamedTuple):
    results: Results  # Of each bar that is new, corrected or replayed. Its keys are the engine's.
    verdicts: Verdicts  # One `Verdict` for each bar given.


class Engine:
    """Holds many series. One thread at a time may call it; `threads` is how many it may use."""

    def __init__(
        self,
        options: Options,
        threads: int | None = None,
        max_series: int = sys.maxsize,
        revise_bars: int = 0,
    ) -> None:
        self.options = options
        self.table = SeriesTable(options, revise_bars)
        self.revise_bars = revise_bars
        self.max_series = max_series
        self._horizons = np.array(options.horizons, np.int64)
        self._layout = options.layout
        self._width = len(self._layout.columns)
        self._search = search_for(
            options.model, options.window, options.iterations, options.seed, options.fresh_draws
        )
        self._advance = Advance(options)
        self._estimates = estimates_for(options.model)
        threads = threads or usable_cores()
        self._parallel = Parallel(threads) if threads > 1 else None

    @property
    def keys(self) -> Sequence[SeriesKey]:
        """Every series so far, by slot."""
        return self.table.keys

    def process(self, bars: Bars, corrections: bool = True, trusted: bool = False) -> Outcome:
        """Take bars in order of arrival. Without `corrections`, only a later bar counts.

        `trusted` bars have been vetted already, so none is taken for a redelivery.
        """
        depth = self.revise_bars if corrections else APPEND_ONLY
        parts = [
            Outcome(self._run(steps), verdicts)
            for steps, verdicts in self._admitted(bars, depth, trusted)
        ]
        if len(parts) == 1:
            return parts[0]
        verdicts = np.concatenate([part.verdicts for part in parts])
        return Outcome(joined([part.results for part in parts]), verdicts)

    def merge(self, history: Bars) -> Outcome:
        """Take bars, each series' in time order, that fill holes or extend it and override nothing.

        Those that lie further back than a series can go by itself are `LATE`.
        """
        steps, verdicts = admit_history(history.rows, self._slots(history), self.table)
        return Outcome(self._run(steps), verdicts)

    def redo(self, results: Results, is_history: bool) -> None:
        """Take again the bars that gave these results here, whose searches need no repeating."""
        bars = results.given().bars()
        for steps, _ in (
            [admit_history(bars.rows, self._slots(bars), self.table)]
            if is_history
            else self._admitted(bars, self.revise_bars, trusted=True)
        ):
            steps["flags"] |= UNSEARCHED | UNCHANGED
            self._run(steps)
        counts = results.rows["seq"] - self.options.window
        places = results.rows["series"][counts > 0], (counts[counts > 0] - 1) % SMOOTHING
        self.table.y_hats[places] = results.column("y_hat")[counts > 0]

    def use(self, options: Options) -> None:
        """Take options that differ only in their `[[series]]` tables."""
        self.options = options
        self.table.use(options)

    def replay(
        self,
        keys: Sequence[SeriesKey],
        rows: Records,
        wanted: NDArray[np.bool_] | None = None,
        to_come: NDArray[np.int64] | None = None,
    ) -> Results:
        """Append rows that are known to be final, with their revisions.

        Only the `wanted` rows, which end their series, get results. By default that is the last.
        `to_come` is how many rows of each key later calls will bring, none of them wanted but the
        last. Rows that far from their series' end are spared the search.
        """
        if self.options.builds:
            inside = ~left_out(keys, rows, self.options)
            rows, wanted = rows[inside], None if wanted is None else wanted[inside]
        bars = Bars.from_columns(keys, **{name: rows[name] for name in BAR.names or ()})
        given = self._slots(bars), self.table, APPEND_ONLY, rows["revision"].copy()
        steps, verdicts = admit(bars.rows, *given)
        taken, ranks = verdicts == Verdict.ACCEPTED, ranks_from_last(steps["series"])
        if to_come is not None:
            ranks += to_come[rows["series"][taken]]
        if wanted is None:
            skipped, ranks = ranks > 0, ranks[ranks > 0] - 1
        else:
            skipped = ~wanted[taken]
            ranks = ranks_from_last(steps["series"][skipped])
        steps["flags"][skipped] = np.where(ranks < SEARCH_MARGIN, 0, UNSEARCHED) | UNCHANGED
        return self._run(steps)

    def _admitted(
        self, bars: Bars, depth: int, trusted: bool
    ) -> Iterator[tuple[Records, Verdicts]]:
        """Each run of steps must be taken before the next is asked for."""
        slots, taken = self._slots(bars), 0
        while True:
            steps, verdicts = admit(bars.rows[taken:], slots, self.table, depth, trusted=trusted)
            yield steps, verdicts
            taken += len(verdicts)
            if taken == len(bars):
                return

    def _run(self, steps: Records) -> Results:
        goes_back = any_flagged(steps, UNCHANGED)
        if self._parallel is None or len(steps) < _LEAST_TO_SHARE:
            values = self._compute(steps, None, goes_back)
        elif (np.diff(steps["series"]) >= 0).all():
            values = self._compute(steps, self._parallel, goes_back)
        else:
            by_series = np.argsort(steps["series"], kind="stable")
            in_order, values = steps.take(by_series), np.empty((len(steps), self._width))
            values[by_series] = self._compute(in_order, self._parallel, goes_back)
            steps["flags"][by_series] = in_order["flags"]
        results = Results(self.table.keys, self._layout, steps, values)
        return results[steps["flags"] & UNCHANGED == 0] if goes_back else results

    def _slots(self, bars: Bars) -> NDArray[np.int64]:
        """Each key's slot, or -1. Only a bar that will be accepted starts a series."""
        known = self.table.slots
        slots = [known.get(key, -1) for key in bars.keys]
        if -1 in slots:
            for place in np.unique(bars.rows["series"][is_price(bars.rows["close"])]).tolist():
                key = bars.keys[place]
                if key not in known and len(known) < self.max_series:
                    self.table.add(key)
                slots[place] = known.get(key, -1)
        return np.array(slots, np.int64)

    def _compute(self, rows: Records, parallel: Parallel | None, goes_back: bool) -> Floats:
        count, table, horizons = len(rows), self.table, self._horizons
        windows, params = np.empty((count, self.options.window)), np.empty((count, 3))
        scales, values = np.empty((count, 1 + len(horizons))), np.empty((count, self._width))
        last_sizes, series = np.empty(count), rows["series"].copy()
        seq = rows["seq"]
        counts = seq - self.options.window
        if goes_back:
            counts[rows["flags"] & UNSEARCHED != 0] = 0

        def follow_series(part: slice) -> None:
            queries = Queries(windows[part], params[part], scales[part])
            self._advance(rows[part], table, queries, values[part])

        def search(part: slice) -> None:
            some = np.arange(*part.indices(count))[counts[part] > 0] if goes_back else part
            last_sizes[some] = self._search.last_sizes(windows[some], params[some], seq[some])

        if parallel:
            parallel.run(series, follow_series, search)
        else:
            follow_series(slice(None))
            search(slice(None))
        queries = Queries(windows, params, scales)
        places = self._layout.of_bar, self._layout.of_horizons
        self._estimates(
            queries, last_sizes, series, counts, horizons, table.y_hats, *places, values
        )
        return values


def compile_kernels(options: Options) -> None:
    """Compile, or load, all that these options need, so that no real bar waits for it."""
    key = SeriesKey("warm-up", "1d")
    Engine(options, threads=1).merge(Bars.of(Bar(key, day * DAY, 1.0 + day) for day in (0, 1)))
    if options.builds:
        compile_trade_kernel()


def compile_every_kernel() -> None:
    """The same for any options with a shipped model, and for simulating one."""
    for model in MODELS.values():
        for fresh_draws in (False, True):
            compile_kernels(Options(model=model, iterations=1, fresh_draws=fresh_draws))
        sample_path(model, PAPER, 1, 0)
    compile_trade_kernel()
