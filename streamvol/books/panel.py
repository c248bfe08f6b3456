"""A book's members side by side: their returns row by row, and their latest results whole."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.books.diversification import WINDOW, Integers, Past
from streamvol.data.bars import EARLIEST_TIME, LATEST_TIME, Records, SeriesKey
from streamvol.data.intervals import interval_length
from streamvol.data.results import ABSOLUTE, IGNORED, RESULT, SPLIT, SUSPECT, Results, joined
from streamvol.engine.options.options import Options
from streamvol.engine.timetable import Hours, Timetable
from streamvol.model.models import Floats

type Mask = NDArray[np.bool_]

NO_RESULT = -1

_SPARE_ROWS = 16


class Flagged(NamedTuple):
    """A bar that is suspect, or has a split."""

    flags: int
    change: float


def simple_returns(rows: Records) -> Floats:
    """Give what each bar made for a unit of exposure. That is 0 for a series' first."""
    change = np.nan_to_num(rows["change"])
    with np.errstate(over="ignore"):  # A change in points can be of any size.
        returns: Floats = np.where(rows["flags"] & ABSOLUTE, change, np.expm1(change))
    return returns


class Panel:
    """For one thread at a time. Members are known by their places in `symbols`."""

    def __init__(self, symbols: Sequence[str], interval: str, options: Options) -> None:
        self.symbols, self.interval, self.options = list(symbols), interval, options
        self.place = {symbol: place for place, symbol in enumerate(symbols)}
        calendars = [options.of(symbol).calendar for symbol in symbols]
        self.timetable = Timetable(interval_length(interval), calendars)
        self.keys: Integers = np.zeros(0, np.int64)  # Of its rows, in order.
        # The tables' rows are reused and never moved, so a new one costs no copy of the others.
        empty = np.zeros((0, len(symbols)))
        self.past = Past(empty, empty.copy(), empty.astype(bool), self.keys.copy())
        self.flagged: dict[tuple[int, int], Flagged] = {}  # By member and key.
        # From this key on, none of a member's bars is lacking.
        self.known_from = np.full(len(symbols), EARLIEST_TIME)
        # Results in the order of their coming, so that a later one stands for an earlier version.
        members, layout = [SeriesKey(symbol, interval) for symbol in symbols], options.layout
        self.results = Results(members, layout, np.zeros(0, RESULT), np.zeros((0, layout.width)))
        self.result_keys = self.keys.copy()
        self._place_of_key = {key: place for place, key in enumerate(members)}

    def add(self, results: Results) -> Integers:
        """Take new and revised results, pass over other series', and give their rows' keys."""
        results = self._own(results)
        rows, keys = results.rows, self.timetable.keys_of(results.rows)
        self.results = joined([self.results, results]) if self.results else results
        self.result_keys = np.concatenate([self.result_keys, keys])
        self.add_rows(keys)
        cells = self.past.places[self.keys.searchsorted(keys)], rows["series"]
        deviations = np.where(rows["flags"] & IGNORED, 0.0, rows["deviation"])
        self.past.has_bar[cells], self.past.deviations[cells] = True, deviations
        self.past.returns[cells] = np.where(deviations > 0, simple_returns(rows), 0.0)
        is_flagged = rows["flags"] & (SUSPECT | SPLIT) != 0
        for at in np.flatnonzero(is_flagged | (rows["revision"] > 0)).tolist():
            cell = int(rows["series"][at]), int(keys[at])
            self.flagged.pop(cell, None)
            if is_flagged[at]:
                self.flagged[cell] = Flagged(int(rows["flags"][at]), float(rows["change"][at]))
        return keys

    def replace(self, symbols: Iterable[str], results: Results) -> None:
        """Forget these members, and take their last results, each member's in the order of time."""
        gone = self.mask(symbols)
        for table in self.past[:3]:
            table[:, gone] = 0
        self.flagged = {cell: each for cell, each in self.flagged.items() if not gone[cell[0]]}
        self._keep_results(~gone[self.results.rows["series"]])
        rows, keys = self._own(results).rows, self.add(results)
        members, firsts = np.unique(rows["series"], return_index=True)
        self.known_from[gone] = EARLIEST_TIME
        self.known_from[members] = np.where(rows["seq"][firsts] > 1, keys[firsts], EARLIEST_TIME)

    def of(self, symbols: Sequence[str], options: Options) -> Panel:
        """Copy it for these members. Those that are new to it have no bar."""
        other = Panel(symbols, self.interval, options)
        ours = np.array([at for at, each in enumerate(self.symbols) if each in other.place], int)
        theirs = np.full(len(self.symbols), NO_RESULT)
        theirs[ours] = [other.place[self.symbols[at]] for at in ours.tolist()]
        other.add_rows(self.keys)
        for source, target in zip(self.past[:3], other.past[:3], strict=True):
            target[np.ix_(other.past.places, theirs[ours])] = source[np.ix_(self.past.places, ours)]
        other.known_from[theirs[ours]] = self.known_from[ours]
        other.flagged = {
            (int(theirs[member]), key): each
            for (member, key), each in self.flagged.items()
            if theirs[member] != NO_RESULT
        }
        is_kept = theirs[self.results.rows["series"]] != NO_RESULT
        other.results = other._own(self.results[is_kept])
        other.result_keys = self.result_keys[is_kept]
        return other

    def add_rows(self, keys: Integers) -> None:
        """Make an empty row for each of these keys that has none."""
        new = np.unique(
            keys[np.append(self.keys, LATEST_TIME + 1)[self.keys.searchsorted(keys)] != keys]
        )
        if not len(new):
            return
        tables: list[NDArray[Any]] = list(self.past[:3])
        places = self.past.places
        if (lacking := len(places) + len(new) - len(tables[0])) > 0:
            tables = [np.pad(table, [(0, lacking + _SPARE_ROWS), (0, 0)]) for table in tables]
        free = np.flatnonzero(np.bincount(places, minlength=len(tables[0])) == 0)[: len(new)]
        for table in tables:
            table[free] = 0
        where = self.keys.searchsorted(new)
        self.keys = np.insert(self.keys, where, new)
        self.past = Past(tables[0], tables[1], tables[2], np.insert(places, where, free))

    def trim(self, first_row: int, first_result: int) -> None:
        """Drop the rows before one key, and the results that no row from another key on needs."""
        dropped = int(self.keys.searchsorted(first_row))
        self.known_from[self.past.has_bar[self.past.places[:dropped]].any(axis=0)] = first_row
        self.keys = self.keys[dropped:]
        self.past = self.past._replace(places=self.past.places[dropped:])
        self.flagged = {cell: each for cell, each in self.flagged.items() if cell[1] >= first_row}
        is_needed = self.result_keys > first_result
        (latest,) = self.latest(np.array([first_result]))
        is_needed[latest[latest != NO_RESULT]] = True
        self._keep_results(is_needed)

    def mask(self, symbols: Iterable[str]) -> Mask:
        chosen = np.zeros(len(self.symbols), bool)
        chosen[[self.place[symbol] for symbol in symbols]] = True
        return chosen

    def rows_of(self, members: Mask, start: int = EARLIEST_TIME) -> Integers:
        """Give the keys of the rows, from one on, in which any of these members has a bar."""
        first = self.keys.searchsorted(start)
        return self.keys[first:][
            (self.past.has_bar[self.past.places[first:]] & members).any(axis=1)
        ]

    def whole_from(self, members: Mask) -> int:
        """Give the key of the first row in whose window no bar of these members is lacking."""
        start = self.known_from[members].max(initial=EARLIEST_TIME)
        if start == EARLIEST_TIME:
            return EARLIEST_TIME
        rows = self.rows_of(members, start)
        return int(rows[WINDOW - 1]) if len(rows) >= WINDOW else LATEST_TIME

    def latest(self, keys: Integers) -> Integers:
        """Find in `results` each member's last as of each of these rows, or `NO_RESULT`."""
        found = np.full((len(keys) + 1, len(self.symbols)), NO_RESULT)
        cells = keys.searchsorted(self.result_keys), self.results.rows["series"]
        np.maximum.at(found, cells, np.arange(len(self.results)))
        return np.maximum.accumulate(found[:-1])

    def hours(self) -> Hours:
        """Give the hours that each of `results` keeps."""
        return self.timetable.hours_of(self.results.rows, self.result_keys)

    def spans(self, keys: Integers) -> tuple[Integers, Integers]:
        """Give the latest time and the latest end among each row's bars, or else its key."""
        rows = keys.searchsorted(self.result_keys).clip(max=len(keys) - 1)
        is_wanted = keys[rows] == self.result_keys
        spans = np.full((2, len(keys)), EARLIEST_TIME)
        for found, field in zip(spans, ("time", "end"), strict=True):
            np.maximum.at(found, rows[is_wanted], self.results.rows[field][is_wanted])
        times, ends = np.where(spans == EARLIEST_TIME, keys, spans)
        return times, ends

    def bad_prices(self) -> list[tuple[int, int, int]]:
        """List the suspect bars that a later one undid: that one's key, their own, and member."""
        found, suspects = [], sorted(c for c, each in self.flagged.items() if each.flags & SUSPECT)
        for earlier, later in pairwise(suspects):
            first, second = self.flagged[earlier], self.flagged[later]
            is_reversal = abs(first.change + second.change) < abs(first.change) / 2
            if earlier[0] == later[0] and second.flags & IGNORED and is_reversal:
                found.append((later[1], earlier[1], earlier[0]))
        return sorted(found)

    @contextmanager
    def without(self, bars: Sequence[tuple[int, int]]) -> Iterator[None]:
        """Leave some bars, each a key and a member, out of the `past` for a while."""
        keys, members = np.array(bars, np.int64).reshape(-1, 2).T
        cells = self.past.places[self.keys.searchsorted(keys)], members
        kept = self.past.returns[cells], self.past.deviations[cells]
        self.past.returns[cells] = self.past.deviations[cells] = 0.0
        try:
            yield
        finally:
            self.past.returns[cells], self.past.deviations[cells] = kept

    def _own(self, results: Results) -> Results:
        """Keep the members' results, numbered by their places here."""
        of_keys = map(self._place_of_key.get, results.keys, repeat(NO_RESULT), strict=False)
        places = np.fromiter(of_keys, np.int64)[results.rows["series"]]
        is_own = places != NO_RESULT
        rows = results.rows.compress(is_own)
        rows["series"] = places[is_own]
        values = results.values if is_own.all() else results.values[is_own]
        return Results(self.results.keys, results.layout, rows, values)

    def _keep_results(self, is_kept: Mask) -> None:
        self.results, self.result_keys = self.results[is_kept], self.result_keys[is_kept]
