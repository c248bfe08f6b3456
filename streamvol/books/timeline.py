"""A book's holdings over time, as tables with a column for each member of a panel."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamvol.books.diversification import Integers
from streamvol.books.panel import Panel
from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.holdings import Holdings
from streamvol.model.models import Floats

ALWAYS = EARLIEST_TIME  # As the key of holdings that were held before any row.


class Dated(NamedTuple):
    key: int  # They are held from the close of the row that has it.
    holdings: Holdings


class Timeline(NamedTuple):
    """A row for each change, in order. The first holds nothing, and is before all."""

    keys: Integers
    money: Floats
    units: Floats

    @classmethod
    def of(cls, changes: Sequence[Dated], panel: Panel) -> Self:
        tables = np.zeros((2, 1 + len(changes), len(panel.symbols)))
        for row, (_, holdings) in enumerate(changes, 1):
            for table, sizes in zip(tables, holdings, strict=True):
                table[row, [panel.place[symbol] for symbol in sizes]] = list(sizes.values())
        return cls(np.array([ALWAYS - 1, *(each.key for each in changes)]), *tables)

    def after(self, keys: Integers) -> Integers:
        """Find what is held after each of these rows."""
        return self.keys.searchsorted(keys, "right") - 1

    def during(self, keys: Integers) -> Integers:
        return self.keys.searchsorted(keys, "left") - 1
