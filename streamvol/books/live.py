"""One book as it runs: it is given its members' results and new holdings, and gives its results.

Its numbers depend only on those, so after a restart it loads its members and goes on.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamvol.books.diversification import WINDOW, Integers
from streamvol.books.messages import Heading, book_result
from streamvol.books.panel import Mask, Panel
from streamvol.books.risk import NO_ROW, book_rows
from streamvol.books.timeline import ALWAYS, Dated, Timeline
from streamvol.books.waiting import Waiting
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME
from streamvol.data.book_message import BookResult
from streamvol.data.holdings import NOTHING, Holdings
from streamvol.data.results import Results
from streamvol.data.zones import BASEL_TESTS
from streamvol.engine.options.options import Options

_MOST_CAUGHT_UP = 64  # Of the rows that it finds on loading, it publishes no more than these.
DEPTH = WINDOW + _MOST_CAUGHT_UP + 1  # Results that it needs of a member that it loads.

_ROUNDING = 1e-9  # Sums in another order, or on another processor, are no reason to revise.


class Request(NamedTuple):
    """New holdings, which wait to be dated."""

    number: int  # It rises with each.
    holdings: Holdings
    as_of: int  # The time of the members' latest bar when they came, or `ALWAYS`.


class Progress(NamedTuple):
    """How far a book has published."""

    interval: str
    key: int = NO_ROW
    time: int = EARLIEST_TIME
    end: int = EARLIEST_TIME
    earlier_tests: Sequence[bool] = ()  # Before that row: whether each was a breach.
    request: int = 0  # The number of the last one dated.


class Published(NamedTuple):
    key: int
    time: int
    result: BookResult


class LiveBook:
    """For one thread at a time. Call `refit`, `take` and `load` what it asks for, then `step`."""

    def __init__(
        self,
        name: str | None,
        options: Options,
        progress: Progress,
        timeline: Sequence[Dated] = (),
        last: BookResult | None = None,
    ) -> None:
        self.name, self.progress, self.last = name, progress, last
        self.timeline = list(timeline)  # What was held during the published row, and since.
        self._is_stale = True  # Whether the published row may have changed.
        self._panel, self._waiting = Panel([], progress.interval, options), Waiting()
        self._limit: float | None = None
        self._requests: list[Request] = []
        self._followed: set[str] = set()  # The members of which the panel has the latest bars.
        self._tables: tuple[Timeline, Mask] | None = None  # Of the timeline, and who is held now.
        self._is_fitted = False  # Whether the panel has just the members that it needs.
        self._first_row = NO_ROW  # No earlier one is published any more.
        self._skips_to_newest = progress.key == NO_ROW

    @property
    def holdings(self) -> Holdings:
        return self.timeline[-1].holdings if self.timeline else NOTHING

    @property
    def needs_revision(self) -> bool:
        return self._is_stale and self.progress.key >= self._first_row

    @property
    def waiting_rows(self) -> int:
        return int(np.count_nonzero(self._panel.keys > max(self.progress.key, self._first_row)))

    @property
    def wakes_at(self) -> float:
        return self._waiting.until

    def copy(self) -> LiveBook:
        """Make a book that can be given other holdings, and leave this one as it is."""
        panel = self._panel
        other = LiveBook(self.name, panel.options, self.progress, self.timeline, self.last)
        other._panel, other._limit = panel.of(panel.symbols, panel.options), self._limit
        other._followed, other._waiting = set(self._followed), self._waiting.copy()
        other._first_row = self._first_row
        return other

    def must_refit(self, options: Options) -> bool:
        return not self._is_fitted or options is not self._panel.options

    def refit(self, options: Options, requests: Sequence[Request]) -> set[str]:
        """Take the options in force and new holdings. Give the members that it must `load`."""
        self._requests += requests
        self._is_fitted = True
        every = [each.holdings for each in self.timeline]
        every += [each.holdings for each in self._requests]
        symbols = sorted({symbol for each in every for symbol in chain(*each)})
        new = set(symbols) - self._panel.place.keys()
        if symbols != self._panel.symbols or options is not self._panel.options:
            self._panel, self._tables = self._panel.of(symbols, options), None
        wanted = [self.holdings, *(each.holdings for each in self._requests)]
        followed, self._followed = self._followed, {s for each in wanted for s in chain(*each)}
        lacking = new | (self._followed - followed)
        for _, holdings, _ in requests:  # With fewer members, the window may reach further back.
            if self._panel.whole_from(self._panel.mask(holdings.symbols())) > self.progress.key:
                lacking.update(holdings.symbols())
        return lacking

    @property
    def members(self) -> Collection[str]:
        return self._panel.place.keys()

    def take(self, results: Results, now: int, is_live: bool) -> None:
        """Take new and revised results. Of the rows that history adds, only the last is given."""
        if len(self._followed) < len(self.members):  # Those held before count only up to now.
            is_followed = np.array([key.symbol in self._followed for key in results.keys], bool)
            rows = results.rows
            results = results[is_followed[rows["series"]] | (rows["time"] <= self.progress.time)]
        keys = self._panel.add(results)
        self._waiting.hear(new := keys[keys > self.progress.key], now)
        self._is_stale |= len(new) < len(keys)
        self._skips_to_newest |= len(new) > 0 and not is_live

    def load(self, symbols: Collection[str], results: Results, is_history: bool) -> None:
        """Take all anew the last `DEPTH` results of some members."""
        panel = self._panel
        panel.replace(symbols, results)
        if len(panel.keys) > _MOST_CAUGHT_UP + 1:
            before, first = panel.keys[-_MOST_CAUGHT_UP - 1 :][:2].tolist()
            panel.trim(EARLIEST_TIME, before)
            self._first_row = max(self._first_row, first)
        self._is_stale = True
        self._skips_to_newest |= is_history

    def step(
        self, now: float, limit: float | None, may_revise: bool = True, until: int = LATEST_TIME
    ) -> list[Published]:
        """Give the rows that are ready, up to a time, or else a revision if one is needed."""
        self._is_stale |= limit != self._limit
        self._limit = limit
        found: list[Published] = []
        while self._requests:
            request = self._requests.pop(0)
            found += self._advance(now, request.as_of)
            self._date(request, now)
        found += self._advance(now, until)
        if self.needs_revision and may_revise:
            found += self._publish(np.array([self.progress.key]))
        self._skips_to_newest &= until < LATEST_TIME
        if found:
            self._trim()
        return found

    def _current(self) -> tuple[Timeline, Mask]:
        if self._tables is None:
            panel = self._panel
            self._tables = Timeline.of(self.timeline, panel), panel.mask(self.holdings.symbols())
        return self._tables

    def _ready(self, members: Mask, now: float, until: int) -> Integers:
        panel = self._panel
        rows = panel.rows_of(members, max(self.progress.key + 1, self._first_row))
        if until < LATEST_TIME and len(rows):
            rows = rows[panel.spans(rows)[0] <= until]
        return self._waiting.ready(panel, members, rows, now)

    def _advance(self, now: float, until: int) -> list[Published]:
        rows = self._ready(self._current()[1], now, until)
        if not len(rows):
            return []
        if self._skips_to_newest:
            rows, self._is_stale = rows[-1:], True
        return self._publish(rows)

    def _date(self, request: Request, now: float) -> None:
        """Hold them from the close of the last row that was ready when they came."""
        self.progress = self.progress._replace(request=request.number)
        if self.timeline and request.holdings == self.holdings:
            return
        ready = self._ready(self._panel.mask(request.holdings.symbols()), now, request.as_of)
        key = max(
            self.progress.key, self.timeline[-1].key if self.timeline else ALWAYS, *ready[-1:]
        )
        self._first_row = max(self._first_row, int(key))
        kept = [each for each in self.timeline if each.key < key]
        self.timeline = [*kept, Dated(int(key), request.holdings)]
        self._tables, self._is_stale, self._is_fitted = None, True, False

    def _publish(self, keys: Integers) -> list[Published]:
        panel, found = self._panel, list[Published]()
        if keys[0] != NO_ROW:
            panel.add_rows(keys)
        whole_from = panel.whole_from(self._current()[1])
        for key, span, result in self._results(keys):
            if key < whole_from:
                result.flags.append("short_history")
            last, time = self.last, self.progress.time
            if last and span[0] == time:
                result.revision = last.revision
                if key == self.progress.key and _is_same(*map(msgspec.to_builtins, (result, last))):
                    continue
                result.revision += 1
            tests = self._tests_before(key)
            self.progress = self.progress._replace(
                key=key, time=span[0], end=span[1], earlier_tests=tests
            )
            self.last = result
            found.append(Published(key, span[0], result))
        self._is_stale = False
        return found

    def _results(self, keys: Integers) -> Iterator[tuple[int, tuple[int, int], BookResult]]:
        """Yield each row's result. The caller moves `progress` on between them."""
        panel, layout = self._panel, self._panel.options.layout
        risk, spans = self._risk_before(int(keys[0])), zip(*panel.spans(keys), strict=True)
        symbols = self.holdings.symbols()
        for rows in book_rows(panel, self._current()[0], keys):
            breaches, risk = rows.breaches(risk, layout), rows.next_bar_risk(layout)[-1]
            for row, key in enumerate(rows.keys.tolist()):
                time, end = next(spans)
                span = max(int(time), self.progress.time), max(int(end), self.progress.end)
                breach = None if np.isnan(breaches[row]) else bool(breaches[row])
                shown = None if key == NO_ROW else span
                heading = Heading(
                    self.name, self._limit, shown, symbols, breach, self._tests_before(key)
                )
                yield key, span, book_result(panel, rows, row, heading)

    def _risk_before(self, key: int) -> float:
        """Give the one-bar value at risk of the row before this one."""
        panel = self._panel
        if self.last and not self._is_stale:  # Then that row is the one published.
            risk = self.last.next_bar.value_at_risk
            return math.nan if risk is None else risk
        earlier = panel.keys[panel.keys < key][-1:]
        rows = book_rows(panel, self._current()[0], earlier)
        return next((each.next_bar_risk(panel.options.layout)[0] for each in rows), math.nan)

    def _tests_before(self, key: int) -> Sequence[bool]:
        tests, last = self.progress.earlier_tests, self.last
        if key == self.progress.key or last is None or last.breach is None:
            return tests
        return [*tests, last.breach][-BASEL_TESTS:]

    def _trim(self) -> None:
        """Keep only what a revision of the published row, or a later row, could need."""
        panel, key = self._panel, self.progress.key
        earlier = sum(each.key < key for each in self.timeline)
        if earlier > 1:
            self.timeline, self._tables, self._is_fitted = self.timeline[earlier - 1 :], None, False
        before = int(np.append(NO_ROW, panel.keys[panel.keys < key])[-1])
        first_row = before
        for each in self.timeline:
            is_now = each is self.timeline[-1]
            rows = panel.rows_of(
                self._current()[1] if is_now else panel.mask(each.holdings.symbols())
            )
            first_row = int(rows[rows <= before][-WINDOW:].min(initial=first_row))
        panel.trim(first_row, before)
        self._waiting.forget_up_to(key)


def _is_same(one: Any, other: Any) -> bool:
    """Compare two results as plain values."""
    if isinstance(one, dict):
        return all(_is_same(value, other[name]) for name, value in one.items())
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_is_same, one, other, strict=True))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
    return bool(one == other)
