"""How each series of one file moves through time: its ends, its steps and its repeats."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.intervals import DAY, HOUR, SECOND
from streamvol.files.arrays import Floats, Integers, Mask, joined

_ENDS = np.dtype(
    [(name, "<i8") for name in ("rows", "first", "last", "last_row", "first_id", "last_id")]
    + [("first_close", "<f8"), ("last_close", "<f8")]
)
_STEP_BITS = 26  # Seconds: two years, which is longer than any interval.


class Timeline:
    """Takes rows a batch at a time, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.ends = np.zeros(0, _ENDS)  # By series.
        self.rows = 0
        self.conflicts = 0  # Rows that were replaced by a later one with another close.
        self._replaced: list[Integers] = []
        self._kinds = np.empty(0, np.int64)  # A series and a step in seconds, packed.
        self._counts = np.empty(0, np.int64)

    def take(self, columns: dict[str, NDArray[Any]]) -> bool:
        return self.add(columns["series"], columns["time"], columns["close"])

    def add(self, series: Integers, time: Integers, close: Floats) -> bool:
        """Take the next rows. False, with nothing taken, if a series steps back in time."""
        if not len(series):
            return True
        order = None if (series[1:] >= series[:-1]).all() else grouping_order(series)
        if order is not None:
            series, time, close = series[order], time[order], close[order]
        starts, stops, ends = self._runs(series)
        seen = ends["rows"] > 0

        steps = np.empty(len(time), np.int64)
        np.subtract(time[1:], time[:-1], out=steps[1:])
        steps[starts] = np.where(seen, time[starts] - ends["last"], np.iinfo(np.int64).max)
        if steps.min() < 0:
            return False

        def row_of(places: Integers) -> Integers:
            return self.rows + (places if order is None else order[places])

        repeats = np.flatnonzero(steps == 0)
        run = np.searchsorted(starts, repeats, "right") - 1
        carried = repeats == starts[run]
        if repeats.size:
            self._replaced.append(np.where(carried, ends["last_row"][run], row_of(repeats - 1)))
            earlier = np.where(carried, ends["last_close"][run], close[repeats - 1])
            self.conflicts += int(differ(earlier, close[repeats]).sum())
        steps[starts[~seen]] = 0
        self._count(series, steps, starts)

        ends["first"][~seen], ends["first_close"][~seen] = time[starts[~seen]], close[starts[~seen]]
        ends["last"], ends["last_close"], ends["last_row"] = (
            time[stops],
            close[stops],
            row_of(stops),
        )
        ends["rows"] += stops + 1 - starts - np.bincount(run, minlength=len(starts))
        self.ends[series[starts]] = ends
        self.rows += len(series)
        return True

    def replaced_rows(self) -> Integers:
        """The rows, counted from 0 as they were added, that a later row has the same time as."""
        return np.sort(joined(self._replaced, np.int64))

    def steps(self) -> Iterator[tuple[int, int, int]]:
        """Each series, a step in seconds, and how often the series takes it."""
        series, seconds = np.divmod(self._kinds, 1 << _STEP_BITS)
        return zip(series.tolist(), seconds.tolist(), self._counts.tolist(), strict=True)

    def _runs(self, grouped: Integers) -> tuple[Integers, Integers, NDArray[Any]]:
        """Each series' first and last place among these rows, and a copy of its ends so far."""
        if (more := grouped[-1] + 1 - len(self.ends)) > 0:
            self.ends = np.append(self.ends, np.zeros(more, _ENDS))
        starts = np.append(0, np.flatnonzero(grouped[1:] != grouped[:-1]) + 1)
        return starts, np.append(starts[1:], len(grouped)) - 1, self.ends[grouped[starts]]

    def _count(self, series: Integers, steps: Integers, starts: Integers) -> None:
        changes = np.append(True, steps[1:] != steps[:-1])
        changes[starts] = True
        runs = np.flatnonzero(changes)
        lengths, real = np.diff(runs, append=len(steps)), steps[runs] > 0
        kinds = series[runs] << _STEP_BITS | rounded_seconds(steps[runs])
        self._kinds, which = np.unique(np.append(self._kinds, kinds[real]), return_inverse=True)
        self._counts = np.bincount(which, np.append(self._counts, lengths[real])).astype(np.int64)


def rounded_seconds(steps: Integers) -> Integers:
    """Steps of about a day or more are whole days, whatever the clocks did meanwhile."""
    days = (steps + DAY // 2) // DAY * (DAY // SECOND)
    seconds = np.where(steps >= 22 * HOUR, days, (steps + SECOND // 10) // SECOND)
    return np.minimum(seconds, (1 << _STEP_BITS) - 1)


def grouping_order(series: Integers) -> Integers:
    # NumPy sorts 16-bit keys by radix, in linear time.
    keys = series.astype(np.uint16) if series.max(initial=0) < 2**16 else series
    return np.argsort(keys, kind="stable")


def time_order(series: Integers, time: Integers) -> Integers | None:
    """The stable order by series and then time, or None if the rows are in it already."""
    order = None if (series[1:] >= series[:-1]).all() else grouping_order(series)
    grouped, times = (series, time) if order is None else (series[order], time[order])
    if ((times[1:] >= times[:-1]) | (grouped[1:] != grouped[:-1])).all():
        return order
    by_time = np.argsort(time, kind="stable")
    return by_time[grouping_order(series[by_time])]


def differ(one: Floats, other: Floats, share: float = 1e-9) -> Mask:
    return np.abs(one / 2 - other / 2) > share * np.abs(other / 2)
