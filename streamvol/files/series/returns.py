"""Returns in the place of prices: knowing them, and compounding them into an index."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.data.bars import Records
from streamvol.files.arrays import Floats, Integers, is_text, to_mask
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.vocabulary import return_rank

BASE = 100.0  # The index before the first return.
FEWEST_LOSSES = 0.15  # As a share of returns. Even a bond fund has so many.

_PERCENT_SIGN = r"\s*%$"
_PERCENT_UNIT = re.compile(r" ?[(\[]?%[)\]]?$")
_FEWEST = 8
_PERSISTENT = 0.7  # An autocorrelation that returns never reach, and that levels pass.
_NO_RETURN = (-99.99, -999.0)  # Ken French's codes.
_NO_FRACTION = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)  # CRSP's.
_TOO_GOOD = 0.1  # No asset gains this much in most bars and never loses.


def runs_of(series: Integers) -> Iterator[tuple[int, slice]]:
    """Each series and its rows, of rows that are grouped by series."""
    starts = np.flatnonzero(np.diff(series, prepend=-1)).tolist()
    return ((int(series[a]), slice(a, b)) for a, b in pairwise([*starts, len(series)]))


def series_like_returns(series: Integers, close: Floats) -> list[int]:
    """The rows are in order of series and then time."""
    if not close.size or close.min() >= 0:
        return []
    return [number for number, rows in runs_of(series) if _look_like_returns(close[rows])]


def _look_like_returns(values: Floats) -> bool:
    """Returns change sign as a coin does. A yield or a spread stays for long on one side of 0."""
    values = values[values != 0]
    if len(values) < _FEWEST:
        return False
    losses = values < 0
    share, changes = losses.mean(), np.count_nonzero(np.diff(losses))
    by_chance = 2 * share * (1 - share) * len(values)
    if min(share, 1 - share) < FEWEST_LOSSES or changes < max(3, by_chance / 2):
        return False
    values = values / np.abs(values).max()
    values -= values.mean()
    return bool(values[1:] @ values[:-1] < _PERSISTENT * (values @ values))


def plain_returns(raw_table: RawTable, unit: str) -> RawTable:
    """Without percent signs, and without the letters by which CRSP says why a return is missing."""
    columns = list(raw_table.columns)
    for index, name in enumerate(raw_table.names):
        if not is_text(columns[index].type):
            continue
        if return_rank(name) is not None:
            columns[index] = pc.replace_substring_regex(columns[index], "^[A-E]$", "")
        if unit == "percent" and _has_percent_signs(raw_table, index):
            columns[index] = pc.replace_substring_regex(columns[index], _PERCENT_SIGN, "")
    return replace(raw_table, columns=columns)


def percents_as_levels(raw_table: RawTable, keeps_names: bool) -> RawTable:
    """Take the percent signs from the cells and names of columns that are not named as returns."""
    names, columns = list(raw_table.names), list(raw_table.columns)
    for index, name in enumerate(raw_table.names):
        if return_rank(name) is not None:
            continue
        if not keeps_names:
            names[index] = _PERCENT_UNIT.sub("", name)
        if is_text(columns[index].type) and _has_percent_signs(raw_table, index):
            columns[index] = pc.replace_substring_regex(columns[index], _PERCENT_SIGN, "")
    return replace(raw_table, names=names, columns=columns)


def _has_percent_signs(raw_table: RawTable, index: int) -> bool:
    return bool(to_mask(pc.ends_with(raw_table.sample(index), "%")).any())


def as_fractions(values: Floats, unit: str) -> Floats:
    """NaN where a code says that there is no return."""
    codes = _NO_RETURN + _NO_FRACTION * (unit != "percent")
    values = np.where(np.isin(values, codes), np.nan, values)
    with np.errstate(over="ignore"):
        return np.expm1(values) if unit == "log" else values / (100 if unit == "percent" else 1)


def look_like_prices(fractions: Floats) -> bool:
    return len(fractions) > 2 and bool(fractions.min() > 0 and np.median(fractions) > _TOO_GOOD)


def check_returns(fractions: Floats, unit: str, title: str) -> None:
    """Refuse a column that cannot hold returns in this unit."""
    fractions = fractions[np.isfinite(fractions)]
    if look_like_prices(fractions):
        raise InputError(
            f"{title} looks like prices; leave out --returns, "
            "or name the returns with --close-column NAME"
        )
    # As a logarithm, a loss of over 63% is rare enough.
    ruinous = (fractions < -1).any() or (
        unit == "log" and 30 * (fractions < -0.63).sum() > len(fractions)
    )
    if ruinous and unit != "percent":
        raise InputError(f"{title} has losses too large for its unit; try --returns percent")
    if ruinous:
        raise InputError(f"{title} has a loss of more than 100%, so it does not hold returns")


def compound(rows: Records) -> None:
    """Turn the returns in `close`, as fractions and in order, into each series' index."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _, own in runs_of(rows["series"]):
            rows["close"][own] = BASE * np.cumprod(1 + rows["close"][own])
