"""Tables that stand side by side, each with its own dates, as Bloomberg saves them."""

import re
from dataclasses import replace
from itertools import pairwise

from streamvol.files.arrays import distinct_texts
from streamvol.files.layout.time_columns import date_columns
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.numbers import holds_numbers, is_missing
from streamvol.files.values.vocabulary import meaning, names_close

_COPY_NUMBER = re.compile(r"\.\d+$")  # pandas calls a second "Date" "Date.1".
_TIME_WORD = re.compile(r"(?i)(?<![a-z])(dates?|time|datetime|timestamp)(?![a-z])|^unnamed: \d+")


def tables_in(raw_table: RawTable, options: ReadOptions) -> list[RawTable]:
    """The tables that have the columns which the flags name. Most files are one table."""
    if len(starts := _starts(raw_table)) < 2:
        return [raw_table]
    tables = [_table(raw_table, *span) for span in pairwise([*starts, len(raw_table.names)])]
    tables = [t for n, t in enumerate(tables) if not any(_is_copy(t, old) for old in tables[:n])]
    for wanted in filter(None, (options.time_column, options.close_column)):
        tables = [table for table in tables if table.matching(wanted)]
    return tables or [raw_table]


def _starts(raw_table: RawTable) -> list[int]:
    """Each table's first column, if the runs from one column of dates to the next are alike."""
    if len(dates := date_columns(raw_table)) < 2:
        return []
    names = [_COPY_NUMBER.sub("", name) for name in raw_table.names]
    lead = dates[0]  # Each table may have its symbols, or its prices, before its dates.
    if dates[-1] != len(names) - 1 and any(names[at - lead : at] != names[:lead] for at in dates):
        lead = 0
    starts = [at - lead for at in dates]
    runs = [
        [index for index in range(*span) if index not in dates and _has_numbers(raw_table, index)]
        for span in pairwise([*starts, len(names)])
    ]
    if not any(runs) or any(b - a < 2 for a, b in pairwise([*dates, len(names) + lead])):
        return []
    # An expiry or a bar's end, with more numbers after it, starts no table.
    if names[dates[0]] and len({names[at] for at in dates}) == 1:
        alike = True
    elif any(names):
        shapes = {(len(run), any(names_close(names[i]) for i in run)) for run in runs if run}
        styles = {bool(_TIME_WORD.search(names[at])) for at in dates if names[at]}
        alike = len(shapes) == 1 and len(styles) < 2 and all(_varies(raw_table, i) for i in dates)
    else:
        alike = all(len(run) == 1 for run in runs)
    return [0, *starts[1:]] if alike else []


def _varies(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    return bool(2 * len(distinct_texts(sample)[0]) > (~is_missing(sample)).sum())


def _has_numbers(raw_table: RawTable, index: int) -> bool:
    sample = raw_table.sample(index)
    is_blank = not raw_table.names[index] and is_missing(sample).all()
    return not is_blank and holds_numbers(sample)


def _is_copy(one: RawTable, other: RawTable) -> bool:
    """Say whether two tables are the same, but for an empty column that follows one."""
    named = zip(one.names, other.names, one.columns, other.columns, strict=False)
    is_same = one.groups[:1] == other.groups[:1]
    return is_same and all(a == b and own.equals(others) for a, b, own, others in named)


def _table(raw_table: RawTable, start: int, stop: int) -> RawTable:
    """These columns alone, with the symbol that their names give, as "Date_aaa" does."""
    table = replace(
        raw_table,
        names=raw_table.names[start:stop],
        columns=raw_table.columns[start:stop],
        groups=raw_table.groups[start:stop],
        first_column=start + 1,
    )
    names = (_COPY_NUMBER.sub("", name) for name in table.names)
    symbols = (_TIME_WORD.sub("", name).strip(" _.-()") for name in names if not meaning(name).role)
    table.symbol = next(filter(None, symbols), None)
    return table
