"""The demo's estimates on standard output: a table on a terminal, plain lines in a pipe."""

import logging
import select
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

lazy from rich import box
lazy from rich.console import Console, Group
lazy from rich.live import Live
lazy from rich.table import Column, Table

from streamvol.data.book_message import BookResult
from streamvol.data.message import Result, share_lost
from streamvol.service.demo.market import ANNUALISE


class Line(NamedTuple):
    time: str
    symbol: str
    close: str
    sigma_hat: str
    filter: str
    truth: str
    value_at_risk: float | None  # A log return in a pipe, and a share in the table.
    flags: str


Show = Callable[[Sequence[Line], Sequence[BookResult]], None]  # Takes what is new of each.

_NUMBER_HEADINGS = ("Close", "Paper's σ̂", "Filter", "Truth", "99% VaR")
_UNITS = "Volatilities are annualised. Value at risk is for the next bar, of one second."


def line_of(result: Result, true_sigma: float | None) -> Line:
    return Line(
        f"{result.time:%H:%M:%S}",
        result.symbol,
        f"{result.close:#.7g}",
        _percent(result.sigma_hat, ANNUALISE),
        _percent(result.filter.sigma_annual),
        _percent(true_sigma, ANNUALISE),
        result.filter.forecasts[0].value_at_risk,
        ",".join(result.flags),
    )


@contextmanager
def printout(address: str) -> Iterator[Show]:
    """What a stalled reader has no room for is dropped, since a write would stop the daemon."""
    invitation = f"Dashboard: {address}  (Ctrl-C stops the demo)"
    with (_table if sys.stdout.isatty() else _plain_lines)(invitation) as show:
        yield lambda lines, books: show(lines, books) if _has_room() else None


def _has_room() -> bool:
    return bool(select.select([], [sys.stdout], [], 0)[1])


@contextmanager
def _plain_lines(invitation: str) -> Iterator[Show]:
    preamble = [invitation, _UNITS]

    def show(lines: Sequence[Line], books: Sequence[BookResult]) -> None:
        print("\n".join([*preamble, *map(_plain, lines), *map(_plain_book, books)]), flush=True)
        preamble.clear()

    yield show


def _plain(line: Line) -> str:
    return (
        f"{line.time} {line.symbol:9} close={line.close:9} sigma_hat={line.sigma_hat:7} "
        f"filter={line.filter:7} truth={line.truth:7} "
        f"value_at_risk={_percent(line.value_at_risk, decimals=4)} {line.flags}"
    ).rstrip()


def _plain_book(book: BookResult) -> str:
    risk, limit, pnl = _sums(book)
    sums = f"value_at_risk={risk} limit={limit} pnl={pnl}"
    return f"{book.time:%H:%M:%S} book={book.book} {sums} {','.join(book.flags)}".rstrip()


def _book_in_words(book: BookResult) -> str:
    risk, limit, pnl = _sums(book, separator=",")
    flags = " ".join(book.flags)
    return f"Book {book.book}: 99% VaR {risk} of a limit of {limit}; profit {pnl}  {flags}".rstrip()


def _sums(book: BookResult, separator: str = "") -> list[str]:
    sums = book.next_bar.value_at_risk, book.limit, book.pnl
    return ["-" if money is None else f"{money:z{separator}.0f}" for money in sums]


@contextmanager
def _table(invitation: str) -> Iterator[Show]:
    latest_lines: dict[str, Line] = {}
    latest_books: dict[str | None, BookResult] = {}

    def show(lines: Sequence[Line], books: Sequence[BookResult]) -> None:
        latest_lines.update((line.symbol, line) for line in lines)
        latest_books.update((book.book, book) for book in books)
        numbers = (Column(name, justify="right", min_width=7) for name in _NUMBER_HEADINGS)
        table = Table("UTC", "Symbol", *numbers, "Flags", box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        for line in latest_lines.values():
            loss = _percent(share_lost(line.value_at_risk), decimals=4)
            estimates = line.sigma_hat, line.filter, line.truth, loss
            table.add_row(line.time, line.symbol, line.close, *estimates, line.flags)
        live.update(Group(table, *map(_book_in_words, latest_books.values())), refresh=True)

    # A line of the log would tear the table.
    logging.getLogger("streamvol").setLevel(logging.WARNING)
    console = Console(highlight=False, markup=False)
    console.print(f"\n{invitation}", style="bold")
    console.print(_UNITS, style="dim")
    with Live(console=console, auto_refresh=False) as live:
        yield show


def _percent(fraction: float | None, scale: float = 1.0, decimals: int = 1) -> str:
    return "-" if fraction is None else f"{fraction * scale:.{decimals}%}"
