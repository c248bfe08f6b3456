"""A positions file as one book, or as a book for each of its dates."""

import os
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
lazy import pandas as pd

from streamvol.common.errors import InputError, RejectedError
from streamvol.common.text import counted, quoted
from streamvol.data.bars import format_time
from streamvol.files.arrays import Floats, Integers, Mask
from streamvol.files.layout.labels import label_of, lookalikes
from streamvol.files.layout.misreads import check_legible
from streamvol.files.layout.time_columns import find_time_columns
from streamvol.files.locations import find_inputs, shown
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.formats import input_files_in
from streamvol.files.parsers.raw_table import RawTable, reading
from streamvol.files.positions.columns import Unit, find_columns
from streamvol.files.positions.entries import (
    Entries,
    apply_multipliers,
    apply_sides,
    check_one_currency,
    check_sides,
    read_entries,
)
from streamvol.files.positions.other_rows import find_positions
from streamvol.files.positions.table import POSITION_TABLE
from streamvol.files.values.date_text import looks_like_date
from streamvol.files.values.times import read_times
from streamvol.files.values.vocabulary import name_key

# By symbol, or with a row for each time that is the whole book from then on.
type Held = dict[str, float] | pd.DataFrame | None

MAX_CELLS = 50_000_000  # Dates times symbols.

# The parsers name the flags for prices. Those for positions have a prefix.
_FLAG = re.compile(r"(?<!\S)--(?=(decimal|date-order|encoding|sheet|(time|symbol)-column)\b)")
_AS_USUAL = ReadOptions()


class Positions(NamedTuple):
    positions: Held  # Money.
    quantities: Held  # Units.
    summary: str  # One line, for the caller to print.


def read_positions(
    path: str | os.PathLike[str],
    options: ReadOptions = _AS_USUAL,
    *,
    column: str | None = None,
    unit: Unit | None = None,
) -> Positions:
    """Read a book in the forms that `estimate_book` takes.

    `options` are this file's own, and not those of the prices. `column` names the column of
    amounts, and `unit` says what they are, where the file leaves either open.
    """
    try:
        name, raw_table = _only_table(os.fspath(path), options)
        with reading(name):
            book = _read_book(raw_table, options, column, unit)
    except InputError as error:
        raise InputError(_FLAG.sub("--positions-", str(error))) from None
    return book._replace(summary=f"{name}: {_FLAG.sub('--positions-', book.summary)}")


def _only_table(location: str, options: ReadOptions) -> tuple[str, RawTable]:
    files = find_inputs([location])
    sources = [own for file in files[:2] for own in input_files_in(file, options, POSITION_TABLE)]
    if len(sources) != 1:
        raise InputError(f"{shown(location)}: holds several files; give the positions in one")
    with reading(sources[0].name):
        return sources[0].name, sources[0].load()


def _read_book(
    raw_table: RawTable, options: ReadOptions, column: str | None, unit: Unit | None
) -> Positions:
    if not len(raw_table):
        raise InputError("has no rows")
    entries = read_entries(raw_table, find_columns(raw_table, options, column, unit), options)
    books = _books(entries)
    apply_sides(entries)
    held = find_positions(entries, books)
    if not held.any():
        raise InputError("; ".join(["has no rows with a symbol and an amount", *entries.notes]))
    check_sides(entries, held)
    check_one_currency(entries, held)
    apply_multipliers(entries, held)
    symbols, which = _symbols(entries, held)
    times, when = _times(entries, held, books, options)
    if (size := max(len(times), 1) * len(symbols)) > MAX_CELLS:
        raise InputError(f"its dates and symbols make {size:,} cells; the limit is {MAX_CELLS:,}")
    cells = when * len(symbols) + which
    _tell_repeats(entries, held, cells)
    if len(times) > 1:
        _check_whole_books(entries, held, when, which, is_named=options.time_column is not None)

    def added_up(part: Mask) -> Held:
        if not part.any():
            return None
        sums = np.bincount(cells[part], entries.amounts[held][part], size).astype(np.float64)
        if not np.isfinite(sums).all():
            raise InputError("its amounts are too large to add up")
        own = np.unique(which[part])
        return _held(sums.reshape(-1, len(symbols))[:, own], [symbols[i] for i in own], times)

    are_units = entries.are_units[held]
    return Positions(
        added_up(~are_units), added_up(are_units), _summary(entries, held, symbols, times)
    )


def _held(amounts: Floats, symbols: list[str], times: Integers) -> Held:
    if not len(times):
        return dict(zip(symbols, amounts[0].tolist(), strict=True))
    index = pd.DatetimeIndex(times.astype("datetime64[us]"), tz="UTC", name="time")
    return pd.DataFrame(amounts, index, symbols)


def _books(entries: Entries) -> Integers:
    """Number the entries by their dates as written, which need not be readable yet."""
    if entries.columns.symbol is None:
        return entries.rows
    books = np.zeros(len(entries.rows), np.int64)
    for index in entries.columns.times:
        texts, codes = entries.table.distinct(index)
        books = np.unique(books * len(texts) + codes, return_inverse=True)[1]
    return books


def _symbols(entries: Entries, held: Mask) -> tuple[list[str], Integers]:
    """List the symbols in the order of the file, and give each position's index into them."""
    known: dict[str, int] = {}
    numbers = np.zeros(len(entries.labels), np.int64)
    first = np.unique(entries.codes[held], return_index=True)[1]
    for entry in np.flatnonzero(held)[np.sort(first)].tolist():
        try:
            symbol = str(label_of(entries.label(entry), "").symbol)
        except RejectedError as error:
            raise InputError(f"{entries.place(entry)}: {error}") from None
        numbers[entries.codes[entry]] = known.setdefault(symbol, len(known))
    if entries.table.may_be_garbled:
        check_legible(list(known))
    return list(known), numbers[entries.codes[held]]


def _times(
    entries: Entries, held: Mask, books: Integers, options: ReadOptions
) -> tuple[Integers, Integers]:
    """List the times at which the book changes, if any, and give each position's index."""
    table, among = entries.table, entries.columns.times
    undated = np.empty(0, np.int64), np.zeros(held.sum(), np.int64)
    if not among:
        return undated
    # A date with nothing but cash or blanks is an empty book.
    texts, codes = table.distinct(among[0])
    is_date = np.array([looks_like_date(text) or text.isdigit() for text in texts])[codes]
    is_row = held | is_date[entries.rows]
    if options.time_column is None and not np.ptp(books[is_row]):
        date = quoted(table.cell(among[0], entries.rows[held][0]))
        entries.notes.append(f"all dated {date}, and taken as held throughout (see --time-column)")
        return undated
    if options.time_column is None:
        names, columns = [table.names[i] for i in among], [table.columns[i] for i in among]
        table = replace(table, names=names, columns=columns, groups=[])
    found = find_time_columns(table, options)
    has_position = np.isin(np.arange(len(table)), entries.rows[held])
    times = read_times(table, found, np.zeros(len(table), np.int64), options, has_position)
    if (odd := np.flatnonzero(held & ~times.valid[entries.rows])).size:
        cell = table.cell(found.main, entries.rows[odd[0]])
        fault = f"a time that cannot be read, {quoted(cell)}" if cell else "no time"
        raise InputError(f"{entries.place(odd[0])}: {table.title(found.main)} has {fault}")
    titles = " and ".join(map(table.title, found.used))
    entries.notes.insert(0, f"time {titles}" + f" ({times.note})" * bool(times.note))
    distinct = np.unique(times.utc[entries.rows[is_row & times.valid[entries.rows]]])
    return distinct, np.searchsorted(distinct, times.utc[entries.rows[held]])


def _tell_repeats(entries: Entries, held: Mask, cells: Integers) -> None:
    """Lots and accounts add up, but a wide table's row is a whole book."""
    is_first = np.zeros(len(cells), bool)
    is_first[np.unique(cells, return_index=True)[1]] = True
    repeats = np.flatnonzero(held)[~is_first]
    if entries.columns.symbol is None and repeats.size:
        raise InputError(
            f"{entries.place(repeats[0])} gives {quoted(entries.label(repeats[0]))} a second "
            "amount for one time; keep one row for each time, and one column for each symbol"
        )
    entries.tell("added {} to an earlier one of the same symbol", repeats)


def _check_whole_books(
    entries: Entries, held: Mask, when: Integers, which: Integers, is_named: bool
) -> None:
    """Refuse lots or trades with their own dates, of which only the last day's would be held."""
    side = entries.columns.side
    if entries.columns.symbol is None:
        return
    first, last = np.full(which.max() + 1, when.max()), np.zeros(which.max() + 1, np.int64)
    np.minimum.at(first, which, when)
    np.maximum.at(last, which, when)
    words = [] if side is None else entries.table.distinct(side)[0]
    are_trades = any(name_key(word) in ("buy", "sell", "bought", "sold") for word in words)
    if not is_named and (are_trades or (when.max() > 1 and (first == last).all())):
        dates = entries.table.reference(entries.columns.times[0])
        raise InputError(
            "its rows look like trades or lots, each with its own date; take the dates out to add "
            f"them up, or if each date's rows are the whole book, say so with --time-column {dates}"
        )
    closed = np.flatnonzero(held)[(when == last[which]) & (when < when.max())]
    entries.tell("each date's rows are the whole book, so the next date closes {}", closed)


def _summary(entries: Entries, held: Mask, symbols: list[str], times: Integers) -> str:
    table, columns = entries.table, entries.columns
    found = counted(len(symbols), "position")
    if len(times):
        span = " to ".join(dict.fromkeys(format_time(int(time)) for time in times[[0, -1]]))
        found += f" at {counted(len(times), 'time')}, {span.replace('T00:00:00Z', '')}"
    amounts = f"{columns.unit} {table.titles(columns.amounts)}"
    if columns.is_unit_assumed:
        amounts = f"{table.titles(columns.amounts)} taken as money (see --positions-as)"
    if columns.quantity is not None:
        quantity, standing_in = table.title(columns.quantity), int(entries.are_units[held].sum())
        if standing_in:
            amounts += f", and quantities {quantity} for {counted(standing_in, 'row')} with none"
        else:
            amounts += f", not {quantity} (see --positions-as)"
    named = {"symbol": columns.symbol, "side": columns.side}
    titles = [f"{role} {table.title(index)}" for role, index in named.items() if index is not None]
    return "; ".join([found, amounts, *titles, *entries.notes, *lookalikes(symbols), *table.notes])
