"""The symbols and intervals that a table's rows state."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamvol.common.errors import InputError, RejectedError
from streamvol.common.text import counted, quoted
from streamvol.data.bars import check_symbol
from streamvol.data.intervals import normalise_interval
from streamvol.files.arrays import Column, Integers, distinct_texts
from streamvol.files.layout.columns import ColumnPlan
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.results.output import FORMULA_START

# What keeps a spreadsheet from taking a symbol for a formula or a number.
_GUARDS = re.compile(rf"^'({FORMULA_START})|^=\"(\w+)\"$")


class Label(NamedTuple):
    """A series, as far as the file itself names it."""

    symbol: str | None
    interval: str | None


def read_labels(raw_table: RawTable, plan: ColumnPlan) -> tuple[list[Label], Integers]:
    """The distinct labels in the rows, and each row's index into them."""
    symbols, codes = [""], np.zeros(len(raw_table), np.int64)
    if plan.symbols:
        symbols, codes = raw_table.distinct(plan.symbols[0])
    for index in plan.symbols[1:]:
        symbols, more, codes = _paired(symbols, codes, raw_table.values(index))
        symbols = [f"{a.strip()} {b.strip()}" for a, b in zip(symbols, more, strict=True)]
    intervals = [""] * len(symbols)
    if plan.interval is not None:
        symbols, intervals, codes = _paired(symbols, codes, raw_table.values(plan.interval))
    labels: list[Label] = []
    try:
        labels.extend(map(label_of, symbols, intervals, strict=False))
    except RejectedError as error:
        row = int(np.argmax(codes == len(labels)))
        raise InputError(f"{raw_table.place(row)}: {error}") from None
    return labels, codes


def _paired(
    texts: list[str], codes: Integers, column: Column
) -> tuple[list[str], list[str], Integers]:
    """The pairs that coded texts make with a column's, and each row's index into them."""
    others, which = distinct_texts(column)
    if len(others) < 2:
        return texts, others * len(texts), codes
    pairs, codes = np.unique(codes * len(others) + which, return_inverse=True)
    left, right = np.divmod(pairs, len(others))
    return [texts[at] for at in left.tolist()], [others[at] for at in right.tolist()], codes


@lru_cache(maxsize=2**16)  # Each batch of a stream has the same symbols as the last.
def label_of(symbol: str, interval: str) -> Label:
    """An interval that is not written our way is left to the spacing."""
    try:
        stated = normalise_interval(interval)
    except RejectedError:
        stated = None
    symbol = _GUARDS.sub(r"\1\2", symbol.strip())
    return Label(check_symbol(symbol) if symbol else None, stated)


def lookalikes(symbols: Iterable[str]) -> list[str]:
    """Warn of symbols that are kept apart, though they are likely one that was typed two ways."""
    spellings: dict[str, list[str]] = defaultdict(list)
    for symbol in dict.fromkeys(symbols):
        spellings["".join(unicodedata.normalize("NFKC", symbol).casefold().split())].append(symbol)
    if not (alike := [own for own in spellings.values() if len(own) > 1]):
        return []
    # Two forms of one accented letter look the same unless they are escaped.
    look_same = len({unicodedata.normalize("NFC", symbol) for symbol in alike[0][:2]}) == 1
    pair = " and ".join(ascii(own) if look_same else quoted(own) for own in alike[0][:2])
    more = f" (and {counted(len(alike) - 1, 'more pair')})" * (len(alike) > 1)
    return [
        f"warning: {pair}{more} differ only in case, spacing or Unicode form, and are kept apart"
    ]


def number_labels(known: dict[Label, int], labels: list[Label], codes: Integers) -> Integers:
    """Each row's number in `known`, which gains the new labels in the order of their first rows."""
    if len(labels) == 1:
        number = known.setdefault(labels[0], len(known)) if len(codes) else 0
        return codes + number if number else codes
    numbers = np.array([known.get(label, -1) for label in labels], np.int64)
    if (new := codes[numbers[codes] < 0]).size:
        present, first = np.unique(new[np.diff(new, prepend=-1) != 0], return_index=True)
        for code in present[np.argsort(first)].tolist():
            numbers[code] = known.setdefault(labels[code], len(known))
    return numbers[codes]
