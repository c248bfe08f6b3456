"""A book as its report sees it: the rows of a period, and its members at the last of them."""

from typing import NamedTuple

import numpy as np

from streamvol.analysis.book import BookHistory
from streamvol.analysis.report.document import Cell, cell
from streamvol.analysis.report.time_axis import TimeAxis
from streamvol.books.panel import NO_RESULT
from streamvol.common.errors import InputError
from streamvol.data.book_message import BookPosition, money_decimals
from streamvol.data.periods import Period
from streamvol.data.results import ABSOLUTE, WARMING


class Member(NamedTuple):
    position: BookPosition
    last_time: int | None  # Of its latest bar, if it has had one.
    flags: int  # That bar's.
    is_missing: bool  # It is left out of the risk, or lacks a bar that was due.
    is_idle: bool  # Its market is shut in the next row, as a stock's is on a coin's Saturday.

    @property
    def is_absolute(self) -> bool:
        return bool(self.flags & ABSOLUTE)

    @property
    def is_left_out(self) -> bool:
        return self.last_time is None or bool(self.flags & WARMING)


class BookSubject(TimeAxis):
    """Its arrays have a value for each row of the period. Earlier rows have still been learned."""

    def __init__(self, history: BookHistory, period: Period) -> None:
        inside = np.flatnonzero(period.has(history.times))
        if not len(inside):
            raise InputError("the book has no bars in the period asked for")
        panel, rows, last = history.panel, history.rows, int(inside[-1])
        super().__init__(history.times[inside], panel.interval)
        self.symbols, self.latest = panel.symbols, history.result(last)
        next_bar = panel.options.layout.book_horizons.index(1)
        risk, shortfall = (
            each[:, next_bar, 0] for each in (rows.value_at_risk, rows.expected_shortfall)
        )
        self.risk, self.undiversified = risk[inside], rows.undiversified[inside, next_bar]
        self.risk_before = np.append(np.nan, risk)[inside]
        self.shortfall_before = np.append(np.nan, shortfall)[inside]
        self.pnl, self.breaches = rows.pnl[inside], history.breaches[inside]
        self.missing, self.totals = rows.missing[inside], history.totals
        # Positions that are dated after the last bar of all. No row holds them.
        later = history.timeline.keys[history.timeline.keys > rows.keys[-1]]
        self.unheld_from = int(later[0]) if len(later) and last == len(rows.keys) - 1 else None

        (places,) = panel.latest(rows.keys[last : last + 1])
        # No share is exactly 0 but a shut market's, or every one in a book with no risk.
        is_idle = (rows.shares[last, next_bar] == 0) & (self.risk[-1] > 0)
        self.members = list[Member]()
        for position in self.latest.positions:
            at, time, flags = panel.place[position.symbol], None, 0
            if places[at] != NO_RESULT:
                time, flags = panel.results.rows[["time", "flags"]][places[at]].item()
            self.members.append(Member(position, time, flags, rows.missing[last, at], is_idle[at]))

        self._decimals = money_decimals(self.latest)

    def money(self, amount: float | None) -> Cell:
        return cell(np.nan if amount is None else amount, f",.{self._decimals}f")
