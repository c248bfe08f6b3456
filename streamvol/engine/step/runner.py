"""Running steps through the filter and the search, on one thread or several."""

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.results import plain
from streamvol.engine.options.options import Options
from streamvol.engine.step.advance import Advance, SeriesArrays
from streamvol.engine.step.parallel import Parallel
from streamvol.engine.step.steps import NO_RESULT, NO_SEARCH, Steps
from streamvol.model.forecast import Queries, estimates_for
from streamvol.model.models import Floats
from streamvol.model.search.search import FixedSearch, FreshSearch, search_for

# Below this, handing rows to other threads costs more than it saves.
_LEAST_TO_SHARE = 256


def search_under(options: Options) -> FixedSearch | FreshSearch:
    return search_for(
        options.model, options.window, options.iterations, options.seed, options.fresh_draws
    )


def empty_queries(options: Options, count: int) -> Queries:
    windows, params = np.empty((count, options.window)), np.empty((count, 3))
    return Queries(windows, params, np.empty((count, 1 + len(options.horizons))))


class StepRunner:
    def __init__(self, options: Options, threads: int) -> None:
        self._options, self._layout = options, options.layout
        self._horizons = np.array(options.horizons, np.int64)
        self._width = self._layout.width
        self._search = search_under(options)
        self._advance = Advance(options)
        self._estimates = estimates_for(options.model)
        self._parallel = Parallel(threads) if threads > 1 else None

    def run(self, steps: Steps, series: SeriesArrays, y_hats: Floats) -> tuple[Records, Floats]:
        """Move the series on, and return the rows and values of the steps that give results."""
        rows, instructions = steps
        if self._parallel is None or len(rows) < _LEAST_TO_SHARE:
            values = self._compute(steps, series, y_hats, None)
        elif (np.diff(rows["series"]) >= 0).all():
            values = self._compute(steps, series, y_hats, self._parallel)
        else:
            order = np.argsort(rows["series"], kind="stable")
            by_series = Steps(rows.take(order), instructions[order])
            values = np.empty((len(rows), self._width))
            values[order] = self._compute(by_series, series, y_hats, self._parallel)
            plain(rows)[order] = plain(by_series.rows)
        if not np.count_nonzero(instructions):
            return rows, values
        has_result = instructions & NO_RESULT == 0
        return rows[has_result], values[has_result]

    def _compute(
        self, steps: Steps, series: SeriesArrays, y_hats: Floats, parallel: Parallel | None
    ) -> Floats:
        (rows, instructions), horizons = steps, self._horizons
        count, slots, seq = len(rows), rows["series"].copy(), rows["seq"]
        queries, values = empty_queries(self._options, count), np.empty((count, self._width))
        windows, params, scales = queries
        last_sizes, counts = np.empty(count), seq - self._options.window
        if skips := np.count_nonzero(instructions):
            counts[instructions & NO_SEARCH != 0] = 0

        def advance(part: slice) -> None:
            own = Queries(windows[part], params[part], scales[part])
            self._advance(Steps(rows[part], instructions[part]), series, own, values[part])

        def search(part: slice) -> None:
            some = np.arange(*part.indices(count))[counts[part] > 0] if skips else part
            last_sizes[some] = self._search.last_sizes(windows[some], params[some], seq[some])

        if parallel:
            parallel.run(slots, advance, search)
        else:
            advance(slice(None))
            search(slice(None))
        places = self._layout.of_bar, self._layout.of_horizons
        self._estimates(queries, last_sizes, slots, counts, horizons, y_hats, *places, values)
        return values
