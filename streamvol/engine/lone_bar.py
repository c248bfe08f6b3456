"""A short way for one bar that extends its series, as most live bars do.

It calls the kernels that `admit` and `StepRunner` call, on arrays of one row that are made once.
"""

import numpy as np

from streamvol.data.bars import BAR, Records
from streamvol.data.results import RESULT
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.engine.series.admission import NO_REVISIONS, append_bars
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.step.advance import Advance
from streamvol.engine.step.runner import empty_queries, search_under
from streamvol.engine.step.steps import plain_steps
from streamvol.model.direct_call import DirectCall
from streamvol.model.forecast import estimates_for
from streamvol.model.models import Floats

_ONLY_APPEND = Policy.FINAL.value, 0


class LoneBar:
    def __init__(self, options: Options, table: SeriesTable) -> None:
        self._table, self._window, self._layout = table, options.window, options.layout
        self._horizons = np.array(options.horizons, np.int64)
        # NumPy is slow to make or copy records, so that is done to their bytes.
        self._bar_bytes, self._row_bytes = bytearray(BAR.itemsize), bytearray(RESULT.itemsize)
        self._bar = np.frombuffer(self._bar_bytes, BAR)
        self._row = np.frombuffer(self._row_bytes, RESULT)
        self._seq, self._verdict = self._row["seq"], np.zeros(1, np.int8)
        self._slot, self._count = np.zeros((2, 1), np.int64)
        self._query = empty_queries(options, 1)
        self._append = DirectCall(append_bars)
        self._advance = Advance(options).bound_to(plain_steps(self._row), self._query)
        self._search = search_under(options)
        self._estimates = DirectCall(estimates_for(options.model))

    def take(self, slot: int, bar: bytes) -> tuple[Records, Floats] | None:
        """Give a bar's row and values, or change nothing if it does not extend its series.

        `bar` is a row of `BAR` whose `series` is 0.
        """
        table, layout, query = self._table, self._layout, self._query
        self._bar_bytes[:], self._slot[0] = bar, slot
        series = table.heads, table.recent, table.calendars.days
        _, kept, _ = self._append.run(
            self._bar,
            self._slot,
            NO_REVISIONS,
            series,
            _ONLY_APPEND,
            self._row,
            self._verdict,
            0,
            0,
        )
        if not kept:
            return None
        values = np.empty((1, layout.width))
        self._advance(table.arrays, values)
        last_size = self._search.last_sizes(query.windows, query.params, self._seq)
        self._count[0] = self._seq.item() - self._window
        self._estimates.run(
            query,
            last_size,
            self._slot,
            self._count,
            self._horizons,
            table.y_hats,
            layout.of_bar,
            layout.of_horizons,
            values,
        )
        return np.frombuffer(self._row_bytes.copy(), RESULT), values
