"""The engine: a batch of bars in, their results out. A live bar is a batch of one."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.advance import Advance
from streamvol.engine.bars import Bar, Bars, Records, SeriesKey
from streamvol.engine.intervals import DAY
from streamvol.engine.options import Options
from streamvol.engine.ordering import admit
from streamvol.engine.parallel import Parallel, usable_cores
from streamvol.engine.results import Results
from streamvol.engine.state import SeriesTable
from streamvol.model.forecast import Queries, estimates_for
from streamvol.model.models import Floats
from streamvol.model.search.search import search_for

# Below this, handing rows to other threads costs more than it saves.
_LEAST_TO_SHARE = 256


class Outcome(NamedTuple):
    results: Results  # One for each bar accepted or corrected. Its keys are the engine's.
    verdicts: NDArray[np.int8]  # One `Verdict` for each bar given.


class Engine:
    """Holds many series. One thread at a time may call it; `threads` is how many it may use."""

    def __init__(
        self, options: Options, threads: int | None = None, max_series: int = sys.maxsize
    ) -> None:
        self.options = options
        self.table = SeriesTable(options)
        self._max_series = max_series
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
        """Every series so far, by slot. The list only grows."""
        return self.table.keys

    def process(self, bars: Bars, corrections: bool = True) -> Outcome:
        """Take bars in order of arrival. Without `corrections`, a series' latest bar is final."""
        slots = self._slots(bars)
        revisions = self.table.revisions if corrections else None
        rows, verdicts = admit(bars.rows, slots, self.table.latest, revisions)
        if self._parallel is None or len(rows) < _LEAST_TO_SHARE:
            values = self._compute(rows, None)
        elif (np.diff(rows["series"]) >= 0).all():
            values = self._compute(rows, self._parallel)
        else:
            by_series = np.argsort(rows["series"], kind="stable")
            sorted_rows, values = rows.take(by_series), np.empty((len(rows), self._width))
            values[by_series] = self._compute(sorted_rows, self._parallel)
            rows["flags"][by_series] = sorted_rows["flags"]
        return Outcome(Results(self.table.keys, self._layout, rows, values), verdicts)

    def _slots(self, bars: Bars) -> NDArray[np.int64]:
        """Each key's slot, or -1. Only a bar that will be accepted starts a series."""
        known = self.table.slots
        slots = [known.get(key, -1) for key in bars.keys]
        if -1 in slots:
            close = bars.rows["close"]
            for place in np.unique(bars.rows["series"][(close > 0) & (close < math.inf)]).tolist():
                key = bars.keys[place]
                if key not in known and len(known) < self._max_series:
                    self.table.add(key)
                slots[place] = known.get(key, -1)
        return np.array(slots, np.int64)

    def _compute(self, rows: Records, parallel: Parallel | None) -> Floats:
        count, table, horizons = len(rows), self.table, self._horizons
        windows, params = np.empty((count, self.options.window)), np.empty((count, 3))
        scales, values = np.empty((count, 1 + len(horizons))), np.empty((count, self._width))
        last_sizes, series = np.empty(count), rows["series"].copy()
        seq = rows["seq"]

        def follow_series(part: slice) -> None:
            queries = Queries(windows[part], params[part], scales[part])
            self._advance(rows[part], table, queries, values[part])

        def search(part: slice) -> None:
            last_sizes[part] = self._search.last_sizes(windows[part], params[part], seq[part])

        if parallel:
            parallel.run(series, follow_series, search)
        else:
            follow_series(slice(None))
            search(slice(None))
        queries, counts = Queries(windows, params, scales), seq - self.options.window
        places = self._layout.of_bar, self._layout.of_horizons
        self._estimates(
            queries, last_sizes, series, counts, horizons, table.y_hats, *places, values
        )
        return values


def compile_kernels(options: Options) -> None:
    """Compile, or load, all that these options need, so that no real bar waits for it."""
    key = SeriesKey("warm-up", "1d")
    Engine(options, threads=1).process(Bars.of(Bar(key, day * DAY, 1.0 + day) for day in (0, 1)))
