"""The table that `watch` draws. Every cell is `Text`, so nothing in it is read as markup."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from rich.table import Table
from rich.text import Text

from streamvol.common.text import printable
from streamvol.data.message import Result, shown_loss, shown_size

_GAP = 2
_WIDEST_CELL = 32
_NARROWEST_SYMBOL = 10


@dataclass(slots=True)
class Row:
    result: Result
    earlier_sigma: float | None  # The filter's, at the bar seen before this one.
    received: float

    @property
    def change(self) -> float | None:
        sigma = self.result.filter.sigma
        return sigma / self.earlier_sigma - 1 if sigma and self.earlier_sigma else None

    @property
    def value_at_risk(self) -> float | None:
        return next((risk.value_at_risk for risk in self.result.filter.forecasts), None)


class Column(NamedTuple):
    title: str
    cell: Callable[[Row], Text]
    rank: int  # In a narrow terminal the highest ranks go first.
    is_number: bool = True


def _largest_first(value: float | None) -> float:
    return math.inf if value is None else -value


ORDERS: dict[str, Callable[[Row], Any]] = {
    "symbol": lambda row: (row.result.symbol, row.result.interval),
    # Points cannot be ranked among percentages, so they come after them.
    "volatility": lambda row: (
        row.result.changes == "absolute",
        _largest_first(row.result.filter.sigma_annual),
    ),
    "change": lambda row: _largest_first(row.change),
    "age": lambda row: row.received,
}


class WatchedSeries:
    """The latest result of each series. It follows a daemon that goes back in time, too."""

    def __init__(self) -> None:
        self.rows: dict[tuple[str, str], Row] = {}

    def add(self, result: Result) -> None:
        key = result.symbol, result.interval
        old, earlier_sigma = self.rows.get(key), None
        if old and old.result == result:
            return
        if old and old.result.changes != result.changes:
            old = None
        if old and old.result.time == result.time:
            earlier_sigma = old.earlier_sigma
        elif old and old.result.time < result.time:
            earlier_sigma = old.result.filter.sigma
        self.rows[key] = Row(result, earlier_sigma, time.monotonic())

    def in_order(self, order: str) -> list[Row]:
        return sorted(self.rows.values(), key=ORDERS[order])


def table_of(rows: list[Row], width: int) -> Table:
    """One line for each row, with as many columns as fit whole."""
    cells = {column: [column.cell(row) for row in rows] for column in _columns(rows)}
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


def _columns(rows: list[Row]) -> list[Column]:
    horizon = next((risk.h for row in rows for risk in row.result.filter.forecasts), 1)
    return [
        Column("Symbol", lambda row: Text(printable(row.result.symbol), "bold"), 0, False),
        Column("Bar", lambda row: Text(printable(row.result.interval)), 2, False),
        Column("Time (UTC)", lambda row: Text(_moment(row.result.time), "dim"), 8, False),
        Column("Close", lambda row: Text(_price(row.result.close)), 3),
        Column("Vol/year", _volatility, 1),
        Column("Change", _change, 6),
        Column("Vol/bar", lambda row: _size(row, row.result.filter.sigma, 3), 9),
        Column("Search", lambda row: _size(row, row.result.sigma_hat, 3), 10),
        Column(f"VaR h{horizon}", _value_at_risk, 4),
        Column("Age", lambda row: Text(_age(time.monotonic() - row.received), "dim"), 7),
        Column("Flags", _flags, 5, False),
    ]


def _moment(moment: datetime) -> str:
    return moment.isoformat(" ", "seconds")[:19]


def _price(price: float) -> str:
    size = abs(price) or 1.0
    if not 1e-6 <= size < 1e12:
        return f"{price:.4e}"
    return f"{price:z,.{max(2, 4 - math.floor(math.log10(size)))}f}"


def _size(row: Row, size: float | None, places: int) -> Text:
    if size is None:
        return Text("-", "dim")
    return Text(shown_size(size, row.result.changes, f",.{places}f"))


def _value_at_risk(row: Row) -> Text:
    if row.value_at_risk is None:
        return Text("-", "dim")
    return Text(shown_loss(row.value_at_risk, row.result.changes, ",.3f"))


def _volatility(row: Row) -> Text:
    if row.result.status == "warming":
        return Text("warming", "dim")
    return _size(row, row.result.filter.sigma_annual, 1)


def _change(row: Row) -> Text:
    change = row.change
    if change is None:
        return Text("-", "dim")
    return Text(f"{change:+z.1%}", "red" if change >= 0.05 else "cyan" if change <= -0.05 else "")


def _flags(row: Row) -> Text:
    flags = [*row.result.flags, *(["revised"] if row.result.revision else [])]
    return Text(printable(",".join(flags)), "yellow")


def _age(seconds: float) -> str:
    for unit, size in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f}{unit}"
    return f"{seconds:.0f}s"
