"""The rows of a table of positions, or the cells of a wide one, as signed amounts."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvol.common.errors import InputError
from streamvol.common.text import counted, quoted
from streamvol.files.arrays import Floats, Integers, Mask, to_arrow, to_mask
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.positions.columns import PositionColumns
from streamvol.files.positions.names import (
    FLAGS,
    SIDES,
    is_short_flag,
    names_currency,
    position_meaning,
)
from streamvol.files.values.numbers import (
    currency_signs,
    decimal_mark,
    is_missing,
    marked_rows,
    read_numbers,
    unclear_mark,
)
from streamvol.files.values.vocabulary import name_key

_SAME_CURRENCY = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥"}
_NOTHING = re.compile("[\\s\xa0$€£¥–—-]*")  # Accountants write a dash for 0.


@dataclass
class Entries:
    """One for each row of a long table, or each cell of a wide one, in the order of the file."""

    table: RawTable
    columns: PositionColumns
    mark: str
    labels: list[str]  # The distinct symbols, or whatever stands in their place.
    codes: Integers  # Into `labels`.
    rows: Integers
    sources: Integers  # The column that each amount came from.
    amounts: Floats  # NaN where there is no number.
    notes: list[str]  # For the summary.

    @property
    def are_units(self) -> Mask:
        is_beside: Mask = self.sources == self.columns.quantity
        return is_beside | (self.columns.unit == "quantities")

    def label(self, entry: int) -> str:
        return self.labels[int(self.codes[entry])]

    def place(self, entry: int) -> str:
        return self.table.place(int(self.rows[entry]))

    def cell(self, entry: int) -> str:
        return self.table.cell(self.sources[entry], self.rows[entry])

    def cells_beside(self, entry: int) -> list[str]:
        """Give the whole row of a long table. In a wide one the others are other symbols'."""
        is_long = self.columns.symbol is not None
        width = len(self.table.names) * is_long
        return [self.table.cell(index, self.rows[entry]) for index in range(width)]

    def are_blank(self) -> Mask:
        blank = np.stack(
            [_are_blank(self.table, index) for index in self.columns.amounts], 1
        ).ravel()
        blank[self.sources == self.columns.quantity] = False
        return blank

    def tell(self, what: str, entries: Integers) -> None:
        """Note in the summary what was done with some entries, and name the first."""
        if entries.size:
            label = self.label(entries[0])
            example = f"{quoted(label, 30)} on " * bool(label) + self.place(entries[0])
            things = counted(len(entries), "cell" if self.columns.symbol is None else "row")
            self.notes.append(f"{what.format(things)} ({'first: ' * (len(entries) > 1)}{example})")


def read_entries(raw_table: RawTable, columns: PositionColumns, options: ReadOptions) -> Entries:
    numeric = [index for index in (*columns.amounts, columns.quantity) if index is not None]
    given = options.decimal
    mark, note = (given, "") if given else decimal_mark(raw_table, numeric, _likely_mark)
    amounts = np.stack([_numbers(raw_table, index, mark) for index in columns.amounts], 1).ravel()
    rows, places = np.divmod(np.arange(len(amounts)), len(columns.amounts))
    sources = np.array(columns.amounts)[places]
    if columns.symbol is None:
        labels, codes = [raw_table.names[index] for index in columns.amounts], places
    else:
        labels, codes = raw_table.distinct(columns.symbol)
    if columns.quantity is not None:
        lacks_value = is_missing(raw_table.values(columns.amounts[0]))
        stands_in = lacks_value & ~is_missing(raw_table.values(columns.quantity))
        sources[stands_in] = columns.quantity
        amounts[stands_in] = _numbers(raw_table, columns.quantity, mark)[stands_in]
    labels = [label.strip(" \t\xa0\ufeff\u200b") for label in labels]
    labels = ["" if _NOTHING.fullmatch(label) else label for label in labels]
    return Entries(
        raw_table, columns, mark, labels, codes, rows, sources, amounts, [note] * bool(note)
    )


def _are_blank(raw_table: RawTable, index: int) -> Mask:
    texts = raw_table.values(index).cast(pa.string())
    return ~to_mask(pc.invert(pc.match_substring_regex(texts, f"^{_NOTHING.pattern}$")))


def _numbers(raw_table: RawTable, index: int, mark: str) -> Floats:
    numbers = read_numbers(raw_table.values(index), mark, multiples=True)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _likely_mark(raw_table: RawTable, among: list[int]) -> tuple[str, str]:
    """Decide on 1,234 or 1.234. Amounts differ at will, so their sizes show nothing."""
    for index in among:
        if not (rows := marked_rows(raw_table.values(index))).size:
            continue
        example = raw_table.cell(index, rows[0])
        if "," in example and (raw_table.separator == "," or "$" in example):
            return ".", f"the comma in {quoted(example)} taken to divide thousands (see --decimal)"
        # A workbook's or JSON's own numbers come as text with a point, and never end in 0.
        is_own = not raw_table.separator and "," not in example
        if (is_own or raw_table.separator == ",") and not re.search(r"\.\d\d0|€", example):
            return ".", f"the point in {quoted(example)} taken as decimal (see --decimal)"
        raise unclear_mark(raw_table, index, rows[0])
    return ".", ""


def apply_sides(entries: Entries) -> None:
    """Make shorts negative, where a side or a negative quantity marks them."""
    table, columns, amounts = entries.table, entries.columns, entries.amounts
    if columns.quantity is not None:
        unsigned = (_numbers(table, columns.quantity, entries.mark) < 0) & (amounts > 0)
        entries.tell("{} short, going by the quantity", np.flatnonzero(unsigned))
        amounts[unsigned] *= -1
    if columns.side is not None:
        shorts = _sides(entries, columns.side) < 0
        amounts[shorts] = -np.abs(amounts[shorts])


def check_sides(entries: Entries, held: Mask) -> None:
    if (side := entries.columns.side) is None:
        return
    sides = _sides(entries, side)
    faults = {
        "is neither long nor short": np.isnan(sides),
        "does not go with a negative amount": (sides > 0) & (entries.amounts < 0),
    }
    for fault, which in faults.items():
        if (rows := np.flatnonzero(which & held)).size:
            cell = quoted(entries.table.cell(side, rows[0]))
            raise InputError(
                f"{entries.place(rows[0])}: {cell} under {entries.table.title(side)} {fault}"
            )


def _sides(entries: Entries, side: int) -> Floats:
    """Give 1 for long, -1 for short, 0 where nothing is said and NaN for another word."""
    texts, codes = entries.table.distinct(side)
    name = entries.table.names[side]
    known = {"": 0, "flat": 0, "1": 1} | (FLAGS if is_short_flag(name) else SIDES)
    # A column of kinds may have "Cash" and "Margin" beside "Short".
    other = np.nan if position_meaning(name).role == "side" else 0
    signs = [-1 if text.strip() == "-1" else known.get(name_key(text), other) for text in texts]
    return np.array(signs, float)[codes]


def apply_multipliers(entries: Entries, held: Mask) -> None:
    """Turn numbers of contracts into units."""
    table, index = entries.table, entries.columns.multiplier
    if index is None or not (which := held & entries.are_units).any():
        return
    sizes = np.where(is_missing(table.values(index)), 1, _numbers(table, index, entries.mark))
    if (odd := np.flatnonzero(which & ~(sizes > 0))).size:
        raise InputError(
            f"{entries.place(odd[0])}: {quoted(table.cell(index, odd[0]))} under "
            f"{table.title(index)} is not a positive number"
        )
    entries.amounts[which] *= sizes[which]
    entries.notes.append(f"quantities multiplied by {table.title(index)}")


def check_one_currency(entries: Entries, held: Mask) -> None:
    """Refuse amounts that cannot be added up, since nothing converts them."""
    table, columns = entries.table, entries.columns
    rows = to_arrow(np.unique(entries.rows[held]))
    written = [table.values(index).take(rows) for index in columns.amounts]
    signs = {_SAME_CURRENCY.get(s, s) for column in written for s in currency_signs(column)}
    advice = "and currencies are not converted; give all amounts and prices in one"
    if len(signs) > 1:
        raise InputError(f"its amounts are in {' and '.join(sorted(signs)[:5])}, {advice}")
    if columns.currency is None:
        return
    texts, codes = table.distinct(columns.currency)
    stated = sorted({name_key(texts[code]).upper() for code in np.unique(codes[held])} - {""})
    if len(stated) < 2:
        return
    told = f"{table.title(columns.currency)} has {' and '.join(map(quoted, stated[:5]))}"
    amount = columns.amounts[0]
    if not (columns.is_amount_named or signs or names_currency(table.names[amount])):
        raise InputError(
            f"{told}, {advice}, or if they are, say so with --positions-column "
            + table.reference(amount)
        )
    entries.notes.append(f"{told}, and nothing was converted")
