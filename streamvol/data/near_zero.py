"""Telling a user that a series of log returns should be one of absolute changes."""

from collections.abc import Collection

import numpy as np

from streamvol.common.text import first_few
from streamvol.data.results import NEAR_ZERO, Results, any_flagged
from streamvol.data.verdicts import ABSOLUTE_ADVICE

_MOST_NAMED = 3


def symbols_near_zero(results: Results) -> set[str]:
    if not any_flagged(results.rows, NEAR_ZERO):
        return set()
    series = results.rows["series"][results.rows["flags"] & NEAR_ZERO != 0]
    return {results.keys[each].symbol for each in np.unique(series).tolist()}


def near_zero_warning(symbols: Collection[str]) -> str:
    names = first_few(sorted(symbols), _MOST_NAMED)
    return f"{names} came so near zero that log returns give a huge volatility; {ABSOLUTE_ADVICE}"
