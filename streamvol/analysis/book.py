"""A book's whole history, from its members' bars."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamvol.analysis.backfill import estimate_batches
from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.analysis.book_positions import GivenBook
from streamvol.books.diversification import Integers
from streamvol.books.messages import Heading, book_result
from streamvol.books.panel import Panel
from streamvol.books.risk import BookRows, book_rows
from streamvol.books.timeline import Timeline
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.book_message import BookResult
from streamvol.data.results import Results, joined
from streamvol.engine.options.options import Options
from streamvol.engine.step.parallel import usable_cores
from streamvol.model.models import Floats

_MOST_NAMED = 10


class BookHistory(NamedTuple):
    """The arrays have a row for each of `rows`, whose members are those of `panel.symbols`."""

    panel: Panel
    timeline: Timeline
    rows: BookRows
    times: Integers
    ends: Integers
    breaches: Floats  # 1 or 0, or NaN where the row is no test.
    totals: BackfillTotals  # What became of the members' bars.

    def result(self, row: int) -> BookResult:
        """Make a row's result. A negative row counts from the end."""
        breach = self.breaches[row]
        heading = Heading(
            book=None,
            limit=None,
            span=(int(self.times[row]), int(self.ends[row])),
            symbols=[self.panel.symbols[at] for at in np.flatnonzero(self.rows.exposures[row])],
            breach=None if np.isnan(breach) else bool(breach),
            earlier_tests=[bool(each) for each in self.breaches[:row] if not np.isnan(each)],
        )
        return book_result(self.panel, self.rows, row, heading)


def book_history(
    bars: Bars,
    book: GivenBook,
    options: Options,
    threads: int | None = None,
    timezone: str | None = None,
) -> BookHistory:
    """Estimate the members, whose bars are in the order of time, and work out every row."""
    # A book reads only the filter, so the search is left a single candidate.
    quick, parts = replace(options, iterations=1, fresh_draws=False), list[Results]()
    given = [_members_bars(bars, book)]
    totals = estimate_batches(given, parts.append, quick, threads or usable_cores())
    if not parts:
        raise InputError(f"no bar can be used: {' '.join(totals.warnings())}")
    results = joined(parts)
    used = [results.keys[series] for series in np.unique(results.rows["series"]).tolist()]
    panel = Panel(book.symbols, _interval_of(used, book.symbols), options)
    panel.add(results)
    timeline = book.timeline(panel, timezone)
    portions = book_rows(panel, timeline, panel.keys)
    rows = BookRows(*map(np.concatenate, zip(*portions, strict=True)))
    times, ends = panel.spans(panel.keys)
    breaches = rows.breaches(np.nan, options.layout)
    return BookHistory(panel, timeline, rows, times, ends, breaches, totals)


def _members_bars(bars: Bars, book: GivenBook) -> Bars:
    """Keep the bars of a book's members, and refuse a member that has none."""
    known, held = {key.symbol for key in bars.keys}, book.symbols
    if unknown := [symbol for symbol in held if symbol not in known]:
        named = [_with_near_matches(symbol, known) for symbol in unknown[:_MOST_NAMED]]
        more = f"; and {len(unknown) - len(named):,} more" if unknown[len(named) :] else ""
        raise InputError(f"the prices have no symbol {'; '.join(named)}{more}")
    wanted = set(held)
    keys = {key for key in bars.keys if key.symbol in wanted}
    return bars if len(keys) == len(bars.keys) else bars.of_series(keys)


def _with_near_matches(symbol: str, known: Collection[str]) -> str:
    by_folded = {each.casefold(): each for each in known}
    folded = symbol.casefold()
    near = difflib.get_close_matches(folded, by_folded, n=3)
    near = near or [each for each in by_folded if folded in each or each in folded][:3]
    if near:
        return f"{quoted(symbol)} (did you mean {' or '.join(repr(by_folded[n]) for n in near)}?)"
    return (
        f"{quoted(symbol)} (they have {', '.join(sorted(known)[:3])}{', ...' * (len(known) > 3)})"
    )


def _interval_of(keys: Sequence[SeriesKey], symbols: Sequence[str]) -> str:
    """Find the one interval in which every member has results."""
    intervals: dict[str, set[str]] = {symbol: set() for symbol in symbols}
    for symbol, interval in keys:
        intervals[symbol].add(interval)
    shared = set.intersection(*intervals.values())
    if len(shared) == 1:
        return shared.pop()
    if shared:
        raise InputError(f"a book has one interval, and these have {', '.join(sorted(shared))}")
    if lacking := [symbol for symbol, own in intervals.items() if not own]:
        raise InputError(f"no bar of {quoted(lacking[0])} can be used")
    kinds = {", ".join(sorted(own)): symbol for symbol, own in intervals.items()}
    told = " and ".join(f"{quoted(symbol)} has {own}" for own, symbol in list(kinds.items())[:3])
    raise InputError(f"a book has one interval, but {told}; resample can build the longer bars")
