"""Putting in bars that lie further back than a series' trail.

The series are computed again from their first bars, in an engine of their own, while live bars go
on. Only the bars that came meanwhile are left for the worker's thread.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamvol.engine.bars import Bars, Records, SeriesKey, by_series
from streamvol.engine.engine import Engine
from streamvol.engine.intervals import interval_length
from streamvol.engine.results import Results, joined_rows
from streamvol.engine.series.admission import not_among, with_inserted
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.service.state.archive import Staging
from streamvol.service.state.buffers import ResultBuffer
from streamvol.service.state.finals import Finals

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
    ) -> None:
        table, self._stored, self.staging = engine.table, stored, staging
        slots = {key: table.slots[key] for key in keys}
        self._extents = {
            key: Extent(table.first_time(s), table.settled_time(s), table.count(key))
            for key, s in slots.items()
        }
        self._slots = list(slots.values())
        self.engine = Engine(engine.options, threads=1, revise_bars=engine.revise_bars)
        self.inserted: dict[SeriesKey, int] = {}
        self.expired: dict[SeriesKey, int] = {}  # Bars left out, as the archive lacks the rest.
        self.cancelled = False
        self._unsettled: dict[SeriesKey, Records] = {}
        self._meanwhile = ResultBuffer(engine.keys, engine.options.layout)
        self._unstaged = self._new_buffer()

    def note(self, results: Results) -> None:
        """Take what the live engine has recorded."""
        self._meanwhile.add(results[np.isin(results.rows["series"], self._slots)])

    def compute(self, history: Iterable[Bars]) -> None:
        wanted = self._too_old(history)
        finals, newest_first = Finals(), defaultdict[SeriesKey, list[Records]](list)
        for results in self._stored:
            if self.cancelled:
                return
            for key, rows in by_series(results.keys, results.rows[finals.among(results)]):
                newest_first[key].append(rows)
        for key, bars in wanted.items():
            parts = newest_first.pop(key, [])
            if parts:
                held = joined_rows(parts[::-1])
                days = calendar_named(self.engine.options.of(key.symbol).calendar).days
                bars = bars[not_among(bars, held, interval_length(key.interval), days)]
            if not len(bars):
                continue
            first_time, _, count = self._extents[key]
            if finals.hold_all(key, first_time, count):
                self._insert(key, held, bars)
            else:
                self.expired[key] = len(bars)
        self._stage()

    def catch_up(self) -> Results:
        """Take the series to their present, and return the last results of each."""
        meanwhile = self._meanwhile.view()
        later = dict(by_series(meanwhile.keys, meanwhile.rows[Finals().among(meanwhile)]))
        for key, rows in self._unsettled.items():
            if key in later:
                rows = joined_rows([rows[rows["time"] < later[key]["time"][0]], later[key]])
            rows["series"] = 0
            rows["revision"] += 1
            self._unstaged.add(self.engine.replay([key], rows, np.ones(len(rows), bool)))
        last = self._unstaged.view()
        self._stage()
        return last

    def _too_old(self, history: Iterable[Bars]) -> Mapping[SeriesKey, Records]:
        parts = defaultdict[SeriesKey, list[Records]](list)
        for bars in history:
            ours = np.array([key in self._extents for key in bars.keys], bool)
            for key, rows in by_series(bars.keys, bars.rows[ours[bars.rows["series"]]]):
                parts[key].append(rows[rows["time"] < self._extents[key].settled_time])
        joined = {key: np.concatenate(each) for key, each in parts.items()}
        return {key: rows[np.argsort(rows["time"], kind="stable")] for key, rows in joined.items()}

    def _insert(self, key: SeriesKey, held: Records, bars: Records) -> None:
        settled = held["time"] < self._extents[key].settled_time
        self._unsettled[key], self.inserted[key] = held[~settled], len(bars)
        rows = with_inserted(held[settled], bars)
        rows["series"] = 0
        for start in range(0, len(rows), _CHUNK):
            if self.cancelled:
                return
            chunk = rows[start : start + _CHUNK]
            self._unstaged.add(self.engine.replay([key], chunk, chunk["time"] >= bars["time"][0]))
            if len(self._unstaged) >= _FILE_ROWS:
                self._stage()

    def _stage(self) -> None:
        if self._unstaged:
            self.staging.add(self._unstaged.view())
            self._unstaged = self._new_buffer()

    def _new_buffer(self) -> ResultBuffer:
        return ResultBuffer(self.engine.keys, self.engine.options.layout)
