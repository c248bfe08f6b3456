"""Rows that share a symbol and a time, and that another column shows to be different series."""

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Integers, distinct_texts
from streamvol.files.layout.columns import ColumnPlan
from streamvol.files.layout.labels import read_labels
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.date_text import looks_like_date
from streamvol.files.values.numbers import decimal_mark, read_numbers
from streamvol.files.values.times import read_times

_MOST_COLUMNS = 3  # That together name a series.
_FIRST_COLUMNS = 10  # Where an id stands.
_LEFT_OVER = 0.1  # The share of the clashes that may still be corrections.


def check_shared_times(raw_table: RawTable, plan: ColumnPlan, options: ReadOptions) -> None:
    """A share and its bonds, or one stock on two venues, must not pass for corrections."""
    earlier, later = _clashes(raw_table, plan, options)
    if not earlier.size:
        return
    differs = {}
    # An id with an unknown name passes for one of a wide table's series, until its times repeat.
    is_long = len(plan.series) > 1 and 3 * len(earlier) > len(raw_table)
    for index in plan.spare + plan.closes[:_FIRST_COLUMNS] * is_long:
        texts, codes = distinct_texts(raw_table.values(index))
        if _are_labels(texts, len(codes)):
            differs[index] = codes[earlier] != codes[later]
    found: list[int] = []
    left = np.ones(len(earlier), bool)
    while left.mean() > _LEFT_OVER:
        if len(found) == min(len(differs), _MOST_COLUMNS):
            return
        found.append(max(differs, key=lambda index: (differs[index] & left).sum()))
        left &= ~differs[found[-1]]
    first = int(np.argmax(differs[found[0]]))
    rows = int(earlier[first]), int(later[first])
    cells = " and ".join(quoted(raw_table.cell(found[0], row)) for row in rows)
    columns = ",".join(map(raw_table.reference, [*plan.symbols, *found]))
    raise InputError(
        f"{' and '.join(map(raw_table.place, rows))} have one time but different prices, and "
        f"differ in {raw_table.title(found[0])} ({cells}); "
        f"keep such series apart with --symbol-column {columns}"
    )


def _clashes(
    raw_table: RawTable, plan: ColumnPlan, options: ReadOptions
) -> tuple[Integers, Integers]:
    """Pairs of rows with one label and one time, and different closes."""
    labels, series = read_labels(raw_table, plan)
    mark = options.decimal or decimal_mark(raw_table, plan.closes)[0]
    closes = np.nansum([read_numbers(raw_table.values(i), mark) for i in plan.closes], axis=0)
    times = read_times(raw_table, plan.time, series, options, closes != 0)
    usable = times.valid & (closes != 0)
    if any(picked := [bool(options.symbol) and own.symbol == options.symbol for own in labels]):
        usable &= np.array(picked)[series]
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((times.utc[rows], series[rows]))]
    same = (np.diff(series[rows]) == 0) & (np.diff(times.utc[rows]) == 0)
    clashes = np.flatnonzero(same & (closes[rows[:-1]] != closes[rows[1:]]))
    return rows[clashes], rows[clashes + 1]


def _are_labels(texts: list[str], rows: int) -> bool:
    """Labels recur, unlike a row's number, and are not the times at which rows were saved."""
    return 1 < len(texts) <= rows / 2 and not any(
        ":" in text and looks_like_date(text) for text in texts[:5]
    )
