"""Signs that cells were read without a fault, and yet are not what they were taken for."""

import re
from collections.abc import Mapping

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.files.arrays import Floats, Integers, Mask, neighbours
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.vocabulary import meaning

_LEAP_STEPS = 30


def check_not_shifted(raw_table: RawTable, prices: Mapping[str, Floats]) -> None:
    """The last columns may lack names or cells. If another column does, the bars show it."""
    if not raw_table.may_be_shifted or not prices.keys() >= {"high", "low"}:
        return
    if ((prices["close"] > prices["high"]) | (prices["close"] < prices["low"])).mean() > 0.2:
        raise InputError(
            "its rows do not have as many cells as its header has names, and the closes are not "
            "between the lows and the highs; mend the header"
        )


def check_ragged_rows(
    raw_table: RawTable, closes: Floats, codes: Integers, keep: Mask, are_signed: Mask
) -> None:
    """A row may lack last cells, or have a spare. If an earlier one, its close is out of line.

    `are_signed` says which of the series that `codes` index may cross zero.
    """
    ragged = np.zeros(len(keep), bool)
    ragged[raw_table.ragged_rows] = True
    one, other = neighbours(codes, keep)
    size, next_size = np.abs(closes[one]) / 3, np.abs(closes[other]) / 3
    leaps = (size / 3 > next_size) | (next_size / 3 > size)
    if (is_signed := are_signed[codes[one]]).any():  # Near zero, any step is a large ratio.
        steps = np.abs(closes[one] / 2 - closes[other] / 2)
        usual = np.median(steps[steps > 0]) if steps.any() else 0.0
        leaps &= ~is_signed | (steps / _LEAP_STEPS > usual)
    if (odd := np.flatnonzero(leaps & (ragged[one] ^ ragged[other]))).size:
        row = one[odd[0]] if ragged[one[odd[0]]] else other[odd[0]]
        raise InputError(
            f"{raw_table.place(row)} has too few cells or too many, "
            f"and {closes[row]:g} in the place of the close "
            "is far from its neighbours; mend the line"
        )


def check_headers(raw_table: RawTable, rows: Integers, time: int, close: int) -> None:
    """Files that were joined end to end repeat their header, which must not have changed."""
    for row in rows[:1000].tolist():
        name, own = raw_table.cell(close, row), meaning(raw_table.names[close])
        is_header = row > 2 and meaning(raw_table.cell(time, row)).role == "time" and name
        if is_header and (
            meaning(name) != own or (not own.role and name != raw_table.names[close])
        ):
            raise InputError(
                f"{raw_table.place(row)} starts another table, with {quoted(name)} in the place of "
                f"{raw_table.title(close)}; put each table in a file of its own"
            )


def check_legible(symbols: list[str]) -> None:
    """Western words have an accent here and there. Other scripts, misread, have nothing else."""
    for symbol in symbols:
        if re.search(r"[^\0-\x7f]{3}", symbol):
            raise InputError(
                f"is not UTF-8, and its symbol {quoted(symbol)} is garbled; "
                "give its encoding, such as cp1251, gbk or shift_jis, with --encoding NAME"
            )
