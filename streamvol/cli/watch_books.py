"""What `watch --book` draws: each book's risk, who is missing, and then its members."""

import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

from rich.table import Table
from rich.text import Text

from streamvol.cli.watch_layout import Column, fitted_table, moment, one_line
from streamvol.client.inbox import Removed
from streamvol.common.text import printable
from streamvol.data.book_message import BookKey, BookPosition, BookResult, money_decimals

_MOST_NAMED = 40


class Member(NamedTuple):
    book: BookResult
    position: BookPosition
    is_missing: bool

    @property
    def contribution(self) -> float | None:
        share, risk = self.position.share, self.book.forecasts[0].value_at_risk
        return None if share is None or risk is None else share * risk


class WatchedBooks:
    """The latest result of each book that was asked for."""

    orders: ClassVar[dict[str, Callable[[Member], Any]]] = {
        # Those left out come first, since the risk does not show them.
        "share": lambda each: -math.inf if each.position.share is None else -each.position.share,
        "exposure": lambda each: -abs(each.position.exposure or 0),
        "symbol": lambda each: each.position.symbol,
    }
    when_empty = "no positions"

    def __init__(self, names: Iterable[str]) -> None:
        self._results: dict[str | None, BookResult | None] = dict.fromkeys(names)

    def __len__(self) -> int:
        return sum(len(result.positions) for result in self._present())

    def add(self, result: BookResult) -> None:
        self._results[result.book] = result

    def forget(self, key: Removed) -> None:
        if isinstance(key, BookKey) and key.book in self._results:
            self._results[key.book] = None

    def heading(self, width: int) -> list[Table | Text]:
        results = self._present()
        remarks = [_remark(name or "", result) for name, result in self._results.items()]
        summary = [fitted_table(_BOOK_COLUMNS, results, width)] if results else []
        return [*summary, *filter(None, remarks), Text()]

    def table(self, order: str, rows: slice, width: int) -> Table:
        results = self._present()
        members = [
            member for each in results for member in sorted(_members(each), key=self.orders[order])
        ]
        horizon = results[0].forecasts[0].h if results else 1
        columns = _member_columns(horizon, names_book=len(self._results) > 1)
        return fitted_table(columns, members[rows], width)

    def _present(self) -> list[BookResult]:
        return [result for result in self._results.values() if result]


def _members(book: BookResult) -> list[Member]:
    missing = set(book.missing)
    return [Member(book, position, position.symbol in missing) for position in book.positions]


def _remark(name: str, book: BookResult | None) -> Text | None:
    if book is None:
        return one_line((printable(f"{name}: no result yet; is it in [[books]]?"), "dim"))
    if not book.missing:
        return None
    named = ", ".join(book.missing[:_MOST_NAMED]) + "…" * (len(book.missing) > _MOST_NAMED)
    return one_line((printable(f"{name} is missing {len(book.missing):,}: {named}"), "yellow"))


def _money(book: BookResult, amount: float | None, style: str = "") -> Text:
    if amount is None:
        return Text("-", "dim")
    return Text(f"{amount:z,.{money_decimals(book)}f}", style)


def _share(share: float | None, style: str = "") -> Text:
    return Text("-", "dim") if share is None else Text(f"{share:z,.1%}", style)


def _alarm(book: BookResult) -> str:
    return "bold red" if "over_limit" in book.flags else ""


def _value_at_risk(book: BookResult) -> Text:
    if book.status == "warming":
        return Text("warming", "dim")
    return _money(book, book.next_bar.value_at_risk, _alarm(book))


def _used(book: BookResult) -> Text:
    risk = book.next_bar.value_at_risk
    return _share(risk / book.limit if book.limit and risk is not None else None, _alarm(book))


_BOOK_COLUMNS: list[Column[BookResult]] = [
    Column("Book", lambda book: Text(printable(book.book or ""), "bold"), 0, False),
    Column("Bar", lambda book: Text(printable(book.interval)), 10, False),
    Column("Time (UTC)", lambda b: Text(moment(b.time) if b.time else "-", "dim"), 5, False),
    Column("VaR 99% h1", _value_at_risk, 1),
    Column("Limit", lambda book: _money(book, book.limit), 3),
    Column("Used", _used, 4),
    Column("Shortfall", lambda book: _money(book, book.next_bar.expected_shortfall), 6),
    Column("P&L", lambda book: _money(book, book.pnl), 7),
    Column("Gross", lambda book: _money(book, book.gross), 8),
    Column("Net", lambda book: _money(book, book.net), 9),
    Column("Flags", lambda book: Text(printable(",".join(book.flags)), "yellow"), 2, False),
]


def _member_columns(horizon: int, names_book: bool) -> list[Column[Member]]:
    book = Column[Member]("Book", lambda each: Text(printable(each.book.book or "")), 2, False)
    return [
        Column("Symbol", lambda each: Text(printable(each.position.symbol), "bold"), 0, False),
        *([book] if names_book else []),
        Column("Exposure", lambda each: _money(each.book, each.position.exposure), 3),
        Column("Share", lambda each: _share(each.position.share), 1),
        Column(f"Of VaR h{horizon}", lambda each: _money(each.book, each.contribution), 5),
        Column("", lambda each: Text("missing" * each.is_missing, "yellow"), 4, False),
    ]
