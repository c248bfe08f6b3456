"""Fitting `watch`'s tables to a terminal. Every cell is `Text`, so none is read as markup."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from rich.table import Table
from rich.text import Text

_GAP = 2
_WIDEST_CELL = 32
_NARROWEST_SYMBOL = 10


class Column[Row](NamedTuple):
    title: str
    cell: Callable[[Row], Text]
    rank: int  # In a narrow terminal the highest ranks go first.
    is_number: bool = True


def fitted_table[Row](columns: Sequence[Column[Row]], rows: Sequence[Row], width: int) -> Table:
    """Give a line for each row, with as many columns as fit whole. The first may be cut."""
    cells = {column: [column.cell(row) for row in rows] for column in columns}
    widths = {
        column: min(_WIDEST_CELL, max([len(column.title), *(cell.cell_len for cell in texts)]))
        for column, texts in cells.items()
    }
    symbol = next(iter(widths))
    wanted, widths[symbol] = widths[symbol], min(widths[symbol], _NARROWEST_SYMBOL)

    def spare() -> int:
        return width - sum(widths.values()) - _GAP * (len(widths) - 1)

    while spare() < 0 and len(widths) > 2:
        del widths[max(widths, key=lambda column: column.rank)]
    widths[symbol] = max(1, min(wanted, widths[symbol] + spare()))

    table = Table(box=None, padding=(0, _GAP // 2), pad_edge=False, header_style="bold underline")
    for column, size in widths.items():
        table.add_column(
            column.title, justify="right" if column.is_number else "left", width=size, no_wrap=True
        )
    for line in zip(*(cells[column] for column in widths), strict=True):
        table.add_row(*line)
    return table


def one_line(*parts: str | tuple[str, str]) -> Text:
    return Text.assemble(*parts, no_wrap=True, overflow="ellipsis")


def moment(time: datetime) -> str:
    return time.isoformat(" ", "seconds")[:19]
