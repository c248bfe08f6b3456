"""A book's row as the message that is published."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamvol.books.panel import Panel
from streamvol.books.risk import BookRows
from streamvol.data.bars import to_datetime
from streamvol.data.book_message import BookForecast, BookLevel, BookPosition, BookResult
from streamvol.data.message import SCHEMA, Backtest
from streamvol.data.zones import BASEL_TESTS, zone_of
from streamvol.model.models import Floats


class Heading(NamedTuple):
    """What a result says besides its row's own figures."""

    book: str | None
    limit: float | None
    span: tuple[int, int] | None  # The row's time and its end, once a member has a bar.
    symbols: Sequence[str]  # Those held, in the order in which they were given.
    breach: bool | None
    earlier_tests: Sequence[bool]  # Whether each was a breach.


def book_result(panel: Panel, rows: BookRows, row: int, heading: Heading) -> BookResult:
    """Make a row's result, as its revision 0."""
    places = np.fromiter(map(panel.place.__getitem__, heading.symbols), np.intp)
    exposures, shares = rows.exposures[row, places], rows.shares[row, 0, places]
    risk = rows.next_bar_risk(panel.options.layout)[row]
    is_over = heading.limit is not None and risk > heading.limit
    time, end = map(to_datetime, heading.span) if heading.span else (None, None)
    tests = [*heading.earlier_tests, *([] if heading.breach is None else [heading.breach])]
    count, breaches = min(len(tests), BASEL_TESTS), sum(tests[-BASEL_TESTS:])
    return BookResult(
        schema=SCHEMA,
        book=heading.book,
        interval=panel.interval,
        time=time,
        end=end,
        revision=0,
        status="warming" if rows.is_warming[row] else "ok",
        flags=rows.flags(row) + ["over_limit"] * bool(is_over),
        missing=list(compress(heading.symbols, rows.missing[row, places].tolist())),
        gross=float(np.nansum(np.abs(exposures))),
        net=float(np.nansum(exposures)),
        pnl=float(rows.pnl[row]) if heading.span else None,
        breach=heading.breach,
        backtest=Backtest(count, breaches, zone_of(count, breaches)),
        limit=heading.limit,
        forecasts=_forecasts(panel, rows, row),
        positions=list(
            map(BookPosition, heading.symbols, _known(exposures), _known(shares), strict=True)
        ),
    )


def _forecasts(panel: Panel, rows: BookRows, row: int) -> list[BookForecast]:
    layout, found = panel.options.layout, []
    variances, undiversified = _known(rows.variance[row]), _known(rows.undiversified[row])
    for at, h in enumerate(layout.book_horizons):
        risk, *risks = _known(rows.value_at_risk[row, at])
        shortfall, *shortfalls = _known(rows.expected_shortfall[row, at])
        levels = list(map(BookLevel, layout.levels, risks, shortfalls, strict=True))
        shown = levels if h in layout.horizons else []
        found.append(BookForecast(h, variances[at], risk, shortfall, undiversified[at], shown))
    return found


def _known(values: Floats) -> list[float | None]:
    found: list[float | None] = values.tolist()
    for at in np.flatnonzero(~np.isfinite(values)).tolist():
        found[at] = None
    return found
