"""A book's result, as it is published and as Python callers get it. Its sums are money."""

import math
from datetime import datetime
from typing import Literal, NamedTuple

from streamvol.common.text import printable
from streamvol.data.message import Backtest, Fields

BOOK_FLAGS = ("incomplete", "over_limit", "split", "short_history")


def risk_column(field: str, horizon: int, level: float | None = None) -> str:
    """Give the flat name of a field of `BookForecast`, or with a level, of `BookLevel`."""
    ending = "" if level is None else f"_{100 * level:g}".replace(".", "_")
    return f"{field}_h{horizon}{ending}"


class BookKey(NamedTuple):
    """Stands where a series' key would, for a result that is a book's."""

    book: str


class BookLevel(Fields):
    """The losses at one of the `levels` asked for."""

    level: float
    value_at_risk: float | None
    expected_shortfall: float | None


class BookForecast(Fields):
    """The risk over the book's next `h` rows. Losses are positive, and at 99% unless named."""

    h: int
    variance: float | None
    value_at_risk: float | None
    expected_shortfall: float | None
    undiversified_value_at_risk: float | None
    risk: list[BookLevel]


class BookPosition(Fields):
    """A member. Its contribution to any measure of risk is its `share` times that."""

    symbol: str
    exposure: float | None  # Unknown for a quantity of a series that has no close.
    share: float | None  # Of the first horizon's risk. Unknown for a member that is left out.


class BookResult(Fields):
    """One row of a book. The forecasts are null while the status is `warming`.

    Attributes:
        schema: The version of these fields.
        book, interval: The book's name, and the interval of its members' bars.
        time, end: When the row's bars began and ended. None until a member has a bar.
        revision: How often this row's result has changed.
        status, flags: "warming" or "ok", and reasons for care, such as "incomplete".
        missing: The members that are left out, or that lack a bar which was due.
        gross, net: The sum of the exposures' sizes, and that of the exposures.
        pnl: What the positions held before this row made in it.
        breach: Whether that loss passed the value at risk before it. None if the row is no test.
        backtest: The count of those tests and breaches, and Basel's zone for it.
        limit: The limit on the 99% one-bar value at risk, if there is one.
        forecasts: One for each horizon. If 1 is none of them, it comes last.
        positions: Each member's exposure and share of the risk.

    Example:
        >>> import streamvol
        >>> def passes(result: streamvol.BookResult) -> bool:
        ...     return result.status == "ok" and not result.flags
    """

    schema: int
    book: str | None  # None in the answer to a what-if that names no book.
    interval: str
    time: datetime | None
    end: datetime | None
    revision: int
    status: Literal["warming", "ok"]
    flags: list[str]
    missing: list[str]
    gross: float
    net: float
    pnl: float | None
    breach: bool | None
    backtest: Backtest
    limit: float | None
    forecasts: list[BookForecast]
    positions: list[BookPosition]

    @property
    def next_bar(self) -> BookForecast:
        """The forecast for one row, to which the limit applies."""
        return next(each for each in self.forecasts if each.h == 1)

    def __repr__(self) -> str:
        risk = self.next_bar.value_at_risk
        parts = [
            self.time.isoformat().replace("+00:00", "Z") if self.time else "no bar yet",
            self.status if risk is None else f"1-bar 99% VaR {risk:,.2f}",
            *([f"revision {self.revision}"] if self.revision else []),
            *self.flags,
        ]
        return printable(f"<BookResult {self.book} {self.interval}: {', '.join(parts)}>")


def money_decimals(result: BookResult) -> int:
    """Choose whole units of money, unless they would leave the risk with under three digits."""
    scale = result.next_bar.undiversified_value_at_risk or result.gross / 100 or 100
    return max(0, 2 - math.floor(math.log10(abs(scale))))
