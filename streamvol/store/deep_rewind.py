"""Putting in, or replacing, bars that lie further back than a series' trail.

The series are computed again from their first bars, in an engine of their own, while live bars go
on. Only the bars that came meanwhile are left for the worker's thread.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import LATEST_TIME, PRICE_FIELDS, Bars, Records, SeriesKey, by_series
from streamvol.data.intervals import interval_length
from streamvol.data.results import Results, joined_rows
from streamvol.engine.engine import Engine
from streamvol.engine.series.admission import MISSING, places_among
from streamvol.engine.series.table import as_rows
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.store.archive import Staging
from streamvol.store.buffers import ResultBuffer
from streamvol.store.finals import Finals
from streamvol.store.journal import Kind

_CHUNK = 16_384  # Rows between two looks at whether to stop.
_FILE_ROWS = 65_536


class Extent(NamedTuple):
    """A series as it was when the rewind began."""

    first_time: int
    settled_time: int  # No live bar can change it up to here.
    bars: int


class DeepRewind:
    """Made on the worker's thread. `compute` runs on any other, and `catch_up` on the worker's."""

    def __init__(
        self,
        engine: Engine,
        keys: Iterable[SeriesKey],
        stored: Iterator[Results],
        staging: Staging,
        replace: bool,
    ) -> None:
        """With `replace` the history's bars win over those held, and the newest count too."""
        self._replace = replace
        table, self._stored, self.staging = engine.table, stored, staging
        slots = {key: table.slots[key] for key in keys}
        self._extents = {
            key: Extent(table.first_time(s), table.settled_time(s), table.count(key))
            for key, s in slots.items()
        }
        self._slots = list(slots.values())
        self.engine = Engine(engine.options, threads=1, revise_bars=engine.revise_bars)
        self.inserted: dict[SeriesKey, int] = {}  # For every series that has changed.
        self.replaced: dict[SeriesKey, int] = {}
        self.expired: dict[SeriesKey, int] = {}  # Bars left out, as the archive lacks the rest.
        self.cancelled = False
        self._unsettled: dict[SeriesKey, tuple[Records, Records]] = {}  # Held, and to put in.
        self._meanwhile = ResultBuffer(engine.keys, engine.options.layout)
        self._unstaged = self._new_buffer()

    def note(self, kind: Kind, results: Results) -> None:
        """Take what the live engine has recorded."""
        self._meanwhile.add(results[np.isin(results.rows["series"], self._slots)])

    def compute(self, history: Iterable[Bars]) -> None:
        wanted = self._of_each(history)
        finals, newest_first = Finals(), defaultdict[SeriesKey, list[Records]](list)
        for results in self._stored:
            if self.cancelled:
                return
            for key, rows in by_series(results.keys, results.rows[finals.among(results)]):
                newest_first[key].append(rows)
        for key, bars in wanted.items():
            held = joined_rows([as_rows(bars[:0], 0, 0), *newest_first.pop(key, [])[::-1]])
            new, winners = self._changes(key, held, bars)
            first_time, _, count = self._extents[key]
            if not len(new) and not len(winners):
                continue
            if finals.hold_all(key, first_time, count) or self._has_the_rest(key, held, bars):
                self.inserted[key], self.replaced[key] = len(new), len(winners)
                self._recompute(key, held, joined_rows([new, winners]))
            else:
                self.expired[key] = len(new) + len(winners)
        self._stage()

    def catch_up(self) -> Results:
        """Take the series to their present, and return the last results of each."""
        meanwhile = self._meanwhile.view()
        later = dict(by_series(meanwhile.keys, meanwhile.rows[Finals().among(meanwhile)]))
        for key, (held, bars) in self._unsettled.items():
            if key in later:
                held = joined_rows([held[held["time"] < later[key]["time"][0]], later[key]])
            rows = _overlaid(held, bars, since=held["time"][0])
            self._unstaged.add(self.engine.replay([key], rows, np.ones(len(rows), bool)))
            table = self.engine.table
            for row in held[np.isin(held["time"], bars["time"])]:  # A redelivery undoes nothing.
                table.versions.add(table.slots[key], row)
        last = self._unstaged.view()
        self._stage()
        return last

    def _of_each(self, history: Iterable[Bars]) -> Mapping[SeriesKey, Records]:
        parts = defaultdict[SeriesKey, list[Records]](list)
        for bars in history:
            ours = np.array([key in self._extents for key in bars.keys], bool)
            for key, rows in by_series(bars.keys, bars.rows[ours[bars.rows["series"]]]):
                is_old = rows["time"] < self._extents[key].settled_time
                parts[key].append(rows if self._replace else rows[is_old])
        joined = {key: np.concatenate(each) for key, each in parts.items()}
        return {key: rows[np.argsort(rows["time"], kind="stable")] for key, rows in joined.items()}

    def _changes(self, key: SeriesKey, held: Records, bars: Records) -> tuple[Records, Records]:
        """The bars that are new, and those that replace one. These keep the time first given."""
        days = calendar_named(self.engine.options.of(key.symbol).calendar).days
        places = places_among(bars, held, interval_length(key.interval), days)
        rows, is_held = as_rows(bars, 0, 0), (places >= 0) & self._replace
        old, winners = held[places[is_held]], rows[is_held]
        winners["time"] = old["time"]
        differs = np.zeros(len(old), bool)
        for name in PRICE_FIELDS:
            differs |= (winners[name] != old[name]) & ~np.isnan(winners[name])
        differs[:-1] &= old["time"][:-1] != old["time"][1:]
        return rows[places == MISSING], winners[differs]

    def _has_the_rest(self, key: SeriesKey, held: Records, bars: Records) -> bool:
        """Whether bars that win reach over all that the archive no longer holds."""
        if not (self._replace and len(bars)):
            return False
        first_time, settled_time, _ = self._extents[key]
        slack = interval_length(key.interval)  # Sources stamp one bar in different ways.
        kept_from = held["time"][0] if len(held) else LATEST_TIME
        reaches = bars["time"][0] < first_time + slack and bars["time"][-1] > kept_from - slack
        return bool(reaches and kept_from <= settled_time)

    def _recompute(self, key: SeriesKey, held: Records, bars: Records) -> None:
        settled_time, since = self._extents[key].settled_time, bars["time"].min()
        settled, early = held["time"] < settled_time, bars["time"] < settled_time
        self._unsettled[key] = held[~settled], bars[~early]
        rows = _overlaid(held[settled], bars[early], since)
        for start in range(0, len(rows), _CHUNK):
            if self.cancelled:
                return
            chunk = rows[start : start + _CHUNK]
            self._unstaged.add(self.engine.replay([key], chunk, chunk["time"] >= since))
            if len(self._unstaged) >= _FILE_ROWS:
                self._stage()

    def _stage(self) -> None:
        if self._unstaged:
            self.staging.add(self._unstaged.view())
            self._unstaged = self._new_buffer()

    def _new_buffer(self) -> ResultBuffer:
        return ResultBuffer(self.engine.keys, self.engine.options.layout)


def _overlaid(held: Records, bars: Records, since: int) -> Records:
    """One series' rows, with bars put among them or in their place. Those `since` are revised."""
    rows: Records = joined_rows([held, bars])
    rows["series"], rows["revision"][len(held) :] = 0, 0
    rows["revision"][: len(held)] += held["time"] >= since
    rows = rows[np.argsort(rows["time"], kind="stable")]
    replaced = np.flatnonzero(rows["time"][:-1] == rows["time"][1:])
    rows["revision"][replaced + 1] = rows["revision"][replaced]
    return np.delete(rows, replaced)
