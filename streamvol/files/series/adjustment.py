"""Prices that come with an adjusted close or an adjustment factor beside them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.files.arrays import Floats
from streamvol.files.series.returns import runs_of

Columns = dict[str, NDArray[Any]]  # Named as in BAR. `series` indexes the reader's labels.


def scaled(prices: Columns, factor: Floats) -> Columns:
    """The whole bar is adjusted alike, or the close would lie outside its own range."""
    with np.errstate(all="ignore"):
        roles = prices.keys() & {"open", "high", "low", "close"}
        return prices | {role: prices[role] * factor for role in roles}


def apply_factor(columns: Columns) -> tuple[Columns, bool]:
    """Use the ordered rows' `factor` in the way that removes the jumps where it changes, if any.

    Vendors differ on whether it multiplies or divides, and on whether it is applied already.
    Each series' last close stays as it is.
    """
    columns = dict(columns)
    with np.errstate(all="ignore"):
        moves = np.diff(np.log(columns["close"]), append=np.nan)
        steps = _steps(np.log(columns.pop("factor")), moves, columns["series"])
    changes = np.isfinite(moves) & (steps != 0)
    jumps = {power: np.abs(moves[changes] + power * steps[changes]).sum() for power in (0, 1, -1)}
    power = min(jumps, key=jumps.__getitem__)
    if jumps[power] >= jumps[0] / 2:
        return columns, False
    columns.pop("split", None)
    still_to_come = np.where(changes, steps, 0)
    for _, rows in runs_of(columns["series"]):
        still_to_come[rows] = np.cumsum(still_to_come[rows][::-1])[::-1]
    return scaled(columns, np.exp(-power * still_to_come)), True


def _steps(log_factors: Floats, moves: Floats, series: NDArray[Any]) -> Floats:
    """The change after each row. Across empty factors, it falls where the price moves most."""
    known, steps = np.flatnonzero(np.isfinite(log_factors)), np.zeros(len(moves))
    changes = (np.diff(log_factors[known]) != 0) & (np.diff(series[known]) == 0)
    before, after = known[:-1][changes], known[1:][changes]
    places = before.copy()
    for at in np.flatnonzero(after - before > 1):
        places[at] += np.argmax(np.nan_to_num(np.abs(moves[before[at] : after[at]])))
    steps[places] = log_factors[after] - log_factors[before]
    return steps
