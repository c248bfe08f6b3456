"""One series' state: all that its next bar needs of those before."""

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.intervals import interval_length
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.clock import CLOCK, start_clock
from streamvol.engine.step.backtest import BACKTEST
from streamvol.engine.step.search_input import SEARCH_INPUT
from streamvol.model.filter.move import BAR_MOVE
from streamvol.model.filter.outliers import OUTLIER_TEST
from streamvol.model.filter.stalls import STALL
from streamvol.model.filter.update import FILTER
from streamvol.model.models import PAPER

SERIES = np.dtype(
    [
        ("close", "<f8"),
        *((name, "<f8") for name in ("high", "low", "volume")),  # The last that a bar had.
        *((name, "<f8") for name in ("usual_close", "wild_variance")),  # For `near_zero`.
        ("published", "<i8"),  # Whether the last bar's result had estimates.
        ("ranges", "<i8"),  # Above zero while most bars have a high and a low.
        ("move", BAR_MOVE),
        ("search", SEARCH_INPUT),
        ("filter", FILTER),
        ("stall", STALL),
        # The last suspect bar's test, both estimators before it, and whether it was a bad price.
        ("trial", OUTLIER_TEST),
        ("saved_search", SEARCH_INPUT),
        ("saved_filter", FILTER),
        *((name, "<i8") for name in ("suspect_seq", "undone_seq")),
        ("backtest", BACKTEST),
        ("clock", CLOCK),
    ],
    align=True,
)
CARRIED = ("close", "search", "clock")  # These keep their meaning from release to release.
# What only intraday series use comes last, so that a daily series' snapshots can leave it out.
DAILY_BYTES: int = SERIES.fields["clock"][1] + CLOCK.fields["hours"][1]  # type: ignore[index]


def start_series(state: np.void, key: SeriesKey, options: Options) -> None:
    """Set up a zeroed state for a series' first bar."""
    options = options.of(key.symbol)
    start_clock(state["clock"], interval_length(key.interval))
    state["move"]["weekday"], state["move"]["absolute"] = 1.0, options.is_absolute
    search, per_day = state["search"], options.params.per_day
    search["fixed_tick"] = options.tick or 0
    if given := options.params.per_bar.get(key):
        search["m"], search["alpha"], search["k"], search["drift"] = given
    else:
        # The paper's m is a log return, and says nothing of a series' own units.
        learns = per_day is None or (options.is_absolute and per_day == PAPER)
        search["per_day"], search["learns"] = per_day or PAPER, learns
