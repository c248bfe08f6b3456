"""The table of series that `watch` draws."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from rich.table import Table
from rich.text import Text

from streamvol.cli.watch_layout import Column, fitted_table, moment
from streamvol.client.inbox import Removed
from streamvol.common.text import printable
from streamvol.data.message import Result, shown_loss, shown_size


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


def _largest_first(value: float | None) -> float:
    return math.inf if value is None else -value


class WatchedSeries:
    """The latest result of each series. It follows a daemon that goes back in time, too."""

    orders: ClassVar[dict[str, Callable[[Row], Any]]] = {
        "symbol": lambda row: (row.result.symbol, row.result.interval),
        # Points cannot be ranked among percentages, so they come after them.
        "volatility": lambda row: (
            row.result.changes == "absolute",
            _largest_first(row.result.filter.sigma_annual),
        ),
        "change": lambda row: _largest_first(row.change),
        "age": lambda row: row.received,
    }
    when_empty = "no results yet"

    def __init__(self) -> None:
        self._rows: dict[tuple[str, ...], Row] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, result: Result) -> None:
        key = result.symbol, result.interval
        old, earlier_sigma = self._rows.get(key), None
        if old and old.result == result:
            return
        if old and old.result.changes != result.changes:
            old = None
        if old and old.result.time == result.time:
            earlier_sigma = old.earlier_sigma
        elif old and old.result.time < result.time:
            earlier_sigma = old.result.filter.sigma
        self._rows[key] = Row(result, earlier_sigma, time.monotonic())

    def forget(self, key: Removed) -> None:
        self._rows.pop(key, None)

    def heading(self, width: int) -> list[Table | Text]:
        return []

    def table(self, order: str, rows: slice, width: int) -> Table:
        shown = sorted(self._rows.values(), key=self.orders[order])[rows]
        return fitted_table(_columns(shown), shown, width)


def _columns(rows: list[Row]) -> list[Column[Row]]:
    horizon = next((risk.h for row in rows for risk in row.result.filter.forecasts), 1)
    return [
        Column("Symbol", lambda row: Text(printable(row.result.symbol), "bold"), 0, False),
        Column("Bar", lambda row: Text(printable(row.result.interval)), 2, False),
        Column("Time (UTC)", lambda row: Text(moment(row.result.time), "dim"), 8, False),
        Column("Close", lambda row: Text(_price(row.result.close)), 3),
        Column("Vol/year", _volatility, 1),
        Column("Change", _change, 6),
        Column("Vol/bar", lambda row: _size(row, row.result.filter.sigma, 3), 9),
        Column("Search", lambda row: _size(row, row.result.sigma_hat, 3), 10),
        Column(f"VaR h{horizon}", _value_at_risk, 4),
        Column("Age", lambda row: Text(_age(time.monotonic() - row.received), "dim"), 7),
        Column("Flags", _flags, 5, False),
    ]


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
