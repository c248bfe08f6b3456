"""The column of a bar's split.

Only the exact name counts: vendors' "Stock Splits" stand beside prices that are already adjusted.
"""

from collections.abc import Iterable

import numpy as np

from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import NO_SPLIT
from streamvol.data.splits import SPLIT_MEANING, is_valid_split
from streamvol.files.arrays import Floats, Mask
from streamvol.files.layout.closes import Fields
from streamvol.files.parsers.raw_table import RawTable
from streamvol.files.values.numbers import holds_numbers, is_missing, read_numbers


def with_splits(raw_table: RawTable, series: dict[str, Fields]) -> dict[str, Fields]:
    """Give the column to a table's only series, or to the one whose symbol stands above it."""
    read = {index for fields in series.values() for index in fields.values()}
    series = dict(series)
    for index, name in enumerate(raw_table.names):
        if name == "split" and index not in read and holds_numbers(raw_table.sample(index)):
            owners = [raw_table.groups[index]] if any(raw_table.groups) else list(series)
            if len(owners) == 1 and owners[0] in series:
                series[owners[0]] = {"split": index} | series[owners[0]]
    return series


def near_splits(raw_table: RawTable, unread: Iterable[int]) -> list[int]:
    """Find the columns of numbers that are named for a split but for their case."""
    named = (index for index in unread if raw_table.names[index].casefold() == "split")
    return [index for index in named if holds_numbers(raw_table.sample(index))]


def read_splits(raw_table: RawTable, index: int, mark: str, is_bar: Mask) -> Floats:
    """Refuse a cell that is no split, since passing over it would leave a false crash."""
    cells = raw_table.values(index)
    splits = np.where(is_missing(cells), NO_SPLIT, read_numbers(cells, mark))
    for row in np.flatnonzero(is_bar & ~is_valid_split(splits))[:1].tolist():
        cell = quoted(raw_table.cell(index, row))
        raise InputError(f"{raw_table.place(row)}: the split {cell} must be {SPLIT_MEANING}")
    return splits
