"""One series' state: all that its next bar needs of those before."""

import numpy as np

from streamvol.engine.bars import SeriesKey
from streamvol.engine.intervals import interval_length
from streamvol.engine.options import Options
from streamvol.engine.search_input import SEARCH_INPUT
from streamvol.engine.sessions.clock import CLOCK, start_clock
from streamvol.model.filter.risk import LOSSES
from streamvol.model.filter.track import BAR_MOVE, FILTER
from streamvol.model.models import PAPER

SERIES = np.dtype(
    [
        ("close", "<f8"),
        ("published", "<i8"),  # Whether the last bar's result had estimates.
        ("mixture", "<i8"),  # The row of MIXTURES that the filter is rescaled for.
        ("ranges", "<i8"),  # Above zero while most bars have a high and a low.
        ("move", BAR_MOVE),
        ("search", SEARCH_INPUT),
        ("losses", LOSSES),
        ("filter", FILTER),
        ("clock", CLOCK),
    ],
    align=True,
)
# What only intraday series use comes last, so that a daily series' snapshots can leave it out.
DAILY_BYTES: int = SERIES.fields["clock"][1] + CLOCK.fields["hours"][1]  # type: ignore[index]


def start_series(state: np.void, key: SeriesKey, options: Options) -> None:
    start_clock(state["clock"], interval_length(key.interval))
    search, per_day = state["search"], options.params.per_day
    search["fixed_tick"] = options.tick or 0
    if given := options.params.per_bar.get(key):
        search["m"], search["alpha"], search["k"], search["drift"] = given
    else:
        search["per_day"], search["learns"] = per_day or PAPER, per_day is None
