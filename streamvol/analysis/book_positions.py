"""A caller's positions and quantities, fixed or dated, as tables."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from streamvol.books.diversification import Integers
from streamvol.books.panel import Panel
from streamvol.books.timeline import ALWAYS, Timeline
from streamvol.common.errors import InputError, located
from streamvol.common.text import quoted
from streamvol.data.holdings import MAX_SIZE, check_member_count, checked_holdings
from streamvol.data.intervals import DAY, interval_length

type Sizes = Mapping[str, float] | pd.Series[Any] | pd.DataFrame | None

_TIME_COLUMNS = ("time", "date")


class GivenBook(NamedTuple):
    """Each table has a column for each symbol held. A fixed one has a row, whose time is NaT."""

    money: pd.DataFrame
    units: pd.DataFrame

    @property
    def symbols(self) -> list[str]:
        return list(dict.fromkeys([*self.money.columns, *self.units.columns]))

    def timeline(self, panel: Panel, timezone: str | None) -> Timeline:
        """Date each change by the panel's rows. Times that state no zone are in `timezone`."""
        dates = [_keys(pd.DatetimeIndex(table.index), panel, timezone) for table in self]
        keys = np.unique(np.concatenate([[ALWAYS - 1], *dates]))
        tables = np.zeros((2, len(keys), len(panel.symbols)))
        for target, table, dated in zip(tables, self, dates, strict=True):
            with_nothing = np.pad(table.to_numpy(float), [(1, 0), (0, 0)])
            columns = [panel.place[symbol] for symbol in table.columns]
            target[:, columns] = with_nothing[dated.searchsorted(keys, "right")]
        return Timeline(keys, *tables)


def given_book(positions: Sizes, quantities: Sizes) -> GivenBook:
    if positions is None and quantities is None:
        raise InputError("give positions in money, or quantities, such as {'AAPL': 1_000_000}")
    book = GivenBook(_table("positions", positions), _table("quantities", quantities))
    check_member_count(len(book.symbols))
    if not book.symbols:
        raise InputError("the book holds nothing: it has no position that is not 0")
    return book


def _table(name: str, given: Sizes) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        with located(name):
            return _dated_table(given)
    if isinstance(given, pd.Series):
        if given.index.has_duplicates:
            raise InputError(
                f"{name}: {quoted(given.index[given.index.duplicated()][0])} is given twice"
            )
        given = given.to_dict()  # type: ignore[assignment]
    holdings = checked_holdings(**{"positions": None, "quantities": None, name: given})
    return pd.DataFrame([getattr(holdings, name)], pd.DatetimeIndex([pd.NaT]), dtype=float)


def _dated_table(given: pd.DataFrame) -> pd.DataFrame:
    if given.columns.has_duplicates:
        raise InputError(f"{quoted(given.columns[given.columns.duplicated()][0])} is given twice")
    named = [column for column in given.columns if str(column).lower() in _TIME_COLUMNS]
    if named and not isinstance(given.index, pd.DatetimeIndex):
        given = given.set_index(named[0])
    table = given.set_axis(_times(given.index)).sort_index(kind="stable")
    if table.index.has_duplicates:
        raise InputError(f"{table.index[table.index.duplicated()][0]} has more than one row")
    symbols = checked_holdings(dict.fromkeys(table.columns, 1), None).symbols()
    table = pd.DataFrame(dict(zip(symbols, (_sizes(*each) for each in table.items()), strict=True)))
    _warn_of_holes(table)
    table = table.fillna(0.0)
    return table.loc[:, (table != 0).any()]


def _times(index: pd.Index[Any]) -> pd.DatetimeIndex:
    advice = "needs a row for each time at which they changed, such as a DatetimeIndex"
    if isinstance(index, pd.PeriodIndex):
        return index.start_time
    if pd.api.types.is_numeric_dtype(index) or index.nlevels > 1 or not len(index):
        raise InputError(f"a DataFrame {advice}, and a column for each symbol")
    try:
        times = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    except TypeError, ValueError:
        raise InputError(f"a DataFrame {advice}, or dates like 2024-01-31 in one zone") from None
    if times.hasnans:
        raise InputError("a row has no time")
    return times


def _sizes(symbol: object, column: pd.Series[Any]) -> pd.Series[float]:
    if not pd.api.types.is_bool_dtype(column) and not any(isinstance(v, str) for v in column[:1]):
        try:
            if not ((sizes := column.astype(float)).abs() > MAX_SIZE).any():
                return sizes
        except TypeError, ValueError:
            pass
    raise InputError(f"the column {quoted(symbol)} must hold numbers of at most {MAX_SIZE:g}")


def _warn_of_holes(table: pd.DataFrame) -> None:
    """An empty cell after a position could be meant as "no change"."""
    rows, columns = np.nonzero((table.isna() & table.shift().fillna(0.0).ne(0)).to_numpy())
    if len(rows):
        warnings.warn(
            f"{table.columns[columns[0]]} has no size at {table.index[rows[0]]}, and so is not "
            "held from then: each row is the whole book. Use ffill() to keep sizes, or fillna(0)",
            skip_file_prefixes=(str(Path(__file__).parents[1]),),
        )


def _keys(times: pd.DatetimeIndex, panel: Panel, timezone: str | None) -> Integers:
    """Give the key of the row in which each time lies, or for one between rows, the time."""
    if times.hasnans:
        return np.array([ALWAYS])
    length, wall = interval_length(panel.interval), times.tz_localize(None)
    if times.tz is None:
        times = times.tz_localize(timezone or "UTC", np.ones(len(times), bool), "shift_forward")
    moments = times.as_unit("us").to_numpy("int64")
    if length >= DAY:  # A midnight stands for its date, in whatever zone.
        moments = np.where(wall == wall.normalize(), wall.as_unit("us").to_numpy("int64"), moments)
    stamps, _ = panel.spans(panel.keys)
    rows = (np.minimum(panel.keys, stamps).searchsorted(moments, "right") - 1).clip(min=0)
    is_inside = abs(moments - panel.keys[rows]) < length
    is_inside &= moments >= np.minimum(panel.keys, stamps)[rows]
    return np.maximum.accumulate(np.where(is_inside, panel.keys[rows], moments))
