"""Entries that are not positions: totals, cash, headings and notes."""

import re
from collections.abc import Iterable

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Floats, Integers, Mask
from streamvol.files.positions.entries import Entries
from streamvol.files.positions.table import names_positions
from streamvol.files.values.numbers import is_missing, looks_like_number
from streamvol.files.values.vocabulary import is_ticker

_TOTALS = (
    r"(sub-?)?total(s|e|es|t)?|totaal|(gesamt|zwischen)?summe|gesamt|somme|summa|razem|итого|всего"
    r"|[合总總小][计計]|합계"
)
_TOTAL = re.compile(rf"(?i)(.*\s)?({_TOTALS})\W*(\(.*\)\W*)?")
# These may be a company's name or a ticker too, so the amount must show that they are totals.
_MAYBE_TOTAL = re.compile(rf"(?i)\W*({_TOTALS}|sum|net|gross|portfolio)(\W*|\s.*)")
_CASH = re.compile(r"(?i)\W*(([a-z]{3}|total|net)[ _])?cash(\W*|[ _](?!.* (equity|index)$).*)")
_LIKE_CASH = re.compile(r"(?i)\b(cash|money market|pending)\b")
_SHORTS = re.compile(r"(?i)\W*shorts?( (positions?|book|stocks?|equit\w+))?\W*")
_ROUNDING = 1e-4


def find_positions(entries: Entries, books: Integers) -> Mask:
    """Say which entries are positions, and refuse any that cannot be told from one.

    `books` is the same for the entries of one date.
    """
    cash = _labelled(entries, _CASH) & ~_labelled(entries, _TOTAL) | _unlabelled_cash(entries)
    totals = _find_totals(entries, books, cash)
    rest, has_amount = ~cash & ~totals, np.isfinite(entries.amounts)
    if (nameless := np.flatnonzero(rest & has_amount & _are_nameless(entries))).size:
        raise InputError(
            f"{entries.place(nameless[0])} has the amount {quoted(entries.cell(nameless[0]))} but "
            "no symbol; give it one, or take the row out"
        )
    _check_headings(entries, rest & ~has_amount)
    entries.tell("left out {} of cash", np.flatnonzero(cash))
    entries.tell("skipped {} of totals", np.flatnonzero(totals))
    entries.tell("skipped {} with no amount", _without_amounts(entries, rest & ~has_amount))
    return rest & has_amount


def _labelled(entries: Entries, pattern: re.Pattern[str]) -> Mask:
    return np.array([bool(pattern.fullmatch(text[:100])) for text in entries.labels])[entries.codes]


def _are_nameless(entries: Entries) -> Mask:
    return np.array([not label for label in entries.labels])[entries.codes]


def _unlabelled_cash(entries: Entries) -> Mask:
    """Find rows that speak of cash, and lack the symbol or the quantity which the others have."""
    odd = _are_nameless(entries)
    if (quantity := entries.columns.quantity) is not None:
        lacking = is_missing(entries.table.values(quantity))
        if (~lacking & ~entries.are_units).any():
            odd |= lacking & ~_labelled(entries, _TOTAL)
    cash = np.zeros(len(odd), bool)
    for entry in np.flatnonzero(odd & np.isfinite(entries.amounts)).tolist():
        cash[entry] = any(map(_LIKE_CASH.search, entries.cells_beside(entry)))
    return cash


def _find_totals(entries: Entries, books: Integers, cash: Mask) -> Mask:
    amounts, nameless = entries.amounts, _are_nameless(entries) & ~cash
    totals = _labelled(entries, _TOTAL) | _have_total_for_time(entries)
    for entry in np.flatnonzero(nameless & np.isfinite(amounts)).tolist():
        totals[entry] |= any(_TOTAL.fullmatch(cell[:100]) for cell in entries.cells_beside(entry))
    doubtful = (_labelled(entries, _MAYBE_TOTAL) | nameless) & ~totals & ~cash
    tickers = doubtful & np.array([*map(is_ticker, entries.labels)])[entries.codes]
    parts = np.nan_to_num(np.where(totals | (doubtful & ~tickers), 0, amounts))
    _check_last_ticker(entries, books, parts, tickers)
    sides = np.stack([np.maximum(parts, 0), np.minimum(parts, 0)])
    by_book = np.stack([np.bincount(books, side) for side in sides], dtype=np.float64)
    so_far = np.cumsum(np.pad([*sides, parts != 0], ((0, 0), (1, 0))), axis=1)
    start, wrong, has_right = 0, None, False
    for entry in np.flatnonzero((totals | doubtful) & ~tickers & np.isfinite(amounts)).tolist():
        *above, count = so_far[:, entry] - so_far[:, start]
        is_sum = _is_sum(amounts[entry], above, by_book[:, books[entry]], so_far[:2, -1])
        # A bare amount under one position may as well be a second lot of it.
        if totals[entry] or (is_sum and (entries.label(entry) or count != 1)):
            totals[entry], start = True, entry + 1
            has_right |= is_sum
            wrong = wrong if is_sum else entry
    is_money = entries.columns.symbol is not None and not entries.are_units.any()
    if wrong is not None and not has_right and is_money:
        entries.notes.append(
            f"warning: the total on {entries.place(wrong)}, {quoted(entries.cell(wrong))}, is not "
            "the sum of the amounts that were read"
        )
    return totals


def _have_total_for_time(entries: Entries) -> Mask:
    if not entries.columns.times:
        return np.zeros(len(entries.rows), bool)
    texts, codes = entries.table.distinct(entries.columns.times[0])
    return np.array([bool(_TOTAL.fullmatch(text[:100])) for text in texts])[codes][entries.rows]


def _check_last_ticker(entries: Entries, books: Integers, parts: Floats, tickers: Mask) -> None:
    """Refuse a NET or a SUM that ends each book, and is the sum of the rest."""
    is_last = np.append(books[1:] != books[:-1], True)
    if not (last := np.flatnonzero(tickers & is_last & (parts != 0))).size:
        return
    rest = np.bincount(books, parts)[books[last]] - parts[last]
    has_several = np.bincount(books, parts != 0)[books[last]] > 2
    if has_several.any() and np.allclose(rest, parts[last], rtol=_ROUNDING, atol=0):
        raise InputError(
            f"{entries.place(last[0])}: {quoted(entries.label(last[0]))} could be a symbol or the "
            "sum of the others; call a total 'Total', or put another position last"
        )


def _is_sum(amount: float, *sums: Iterable[float]) -> bool:
    """Say whether this is the net, the gross or one side of any of these longs and shorts."""
    sizes = np.abs([(long + short, long - short, long, short) for long, short in sums])
    slack = _ROUNDING * sizes.max(axis=1, keepdims=True)
    return bool((np.abs(sizes - abs(amount)) <= slack).any())


def _check_headings(entries: Entries, without_amount: Mask) -> None:
    """Refuse shorts that only a heading above them marks, since nothing says where they end."""
    if entries.columns.symbol is None:
        return
    for entry in np.flatnonzero(without_amount).tolist():
        cells = [*filter(None, entries.cells_beside(entry))]
        if len(cells) == 1 and _SHORTS.fullmatch(cells[0]):
            below = entries.amounts[entry:]
            if (below > 0).any() and below[np.isfinite(below)][0] > 0:
                raise InputError(
                    f"{entries.place(entry)}: the amounts under the heading {quoted(cells[0])} are "
                    "positive; give shorts a minus sign, or a column that says long or short"
                )


def _without_amounts(entries: Entries, which: Mask) -> Integers:
    """List the entries that have a label and no amount. Refuse amounts that cannot be read."""
    blank = entries.are_blank()
    for entry in np.flatnonzero(which & ~blank).tolist():
        cells = entries.cells_beside(entry)
        if _repeats_header(entries, entry, cells):
            continue
        if names_positions(cells):
            raise InputError(
                f"{entries.place(entry)} starts another table; put the positions in one table"
            )
        if entries.label(entry) or looks_like_number(entries.cell(entry)):
            raise InputError(
                f"{entries.place(entry)}: {quoted(entries.cell(entry))} under "
                f"{entries.table.title(entries.sources[entry])} is not a number; "
                "mend it, or see --positions-column and --decimal"
            )
    return np.flatnonzero(which & blank & ~_are_nameless(entries))


def _repeats_header(entries: Entries, entry: int, cells: list[str]) -> bool:
    names = entries.table.names
    return cells == names if cells else entries.cell(entry) == entries.label(entry)
