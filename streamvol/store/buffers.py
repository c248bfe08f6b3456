"""Results that are held in memory."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import SeriesKey
from streamvol.data.layout import ResultLayout
from streamvol.data.results import RESULT, Results, plain


class _Rows:
    """Result rows in arrays that grow by doubling."""

    def __init__(self, keys: Sequence[SeriesKey], layout: ResultLayout, size: int) -> None:
        width = layout.width
        self._all = Results(keys, layout, np.zeros(size, RESULT), np.zeros((size, width)))

    def _make_room(self, size: int) -> None:
        old = self._all
        if size > len(old):
            size = max(size, 2 * len(old))
            rows, values = np.zeros(size, RESULT), np.zeros((size, old.values.shape[1]))
            plain(rows)[: len(old)], values[: len(old)] = plain(old.rows), old.values
            self._all = Results(old.keys, old.layout, rows, values)


class ResultBuffer(_Rows):
    """Results in order. Rows are only added, so another thread may read a `view`."""

    def __init__(self, keys: Sequence[SeriesKey], layout: ResultLayout) -> None:
        super().__init__(keys, layout, 1024)
        self._count = 0
        self._run_lengths: list[int] = []
        self._run_times: list[int] = []

    def __len__(self) -> int:
        return self._count

    def reserve(self, rows: int) -> None:
        self._make_room(rows)

    def add(self, results: Results, published_at: int) -> None:
        stop = self._count + len(results)
        self._make_room(stop)
        plain(self._all.rows)[self._count : stop] = plain(results.rows)
        self._all.values[self._count : stop] = results.values
        self._count = stop
        self._run_lengths.append(len(results))
        self._run_times.append(published_at)

    def view(self) -> Results:
        count = self._count
        return self._all[:count]

    def published_at(self) -> NDArray[np.int64]:
        """Give the time at which each row was stored. Only the thread that adds may call it."""
        return np.repeat(np.array(self._run_times, np.int64), self._run_lengths)


class LatestResults(_Rows):
    """The last result of each series, by slot."""

    def __init__(self, keys: Sequence[SeriesKey], layout: ResultLayout) -> None:
        super().__init__(keys, layout, 1)

    def update(self, results: Results) -> NDArray[np.int64]:
        """Take newer results, and return the slots that changed."""
        last = results.last_of_each()
        slots: NDArray[np.int64] = last.rows["series"]
        self._make_room(len(self._all.keys))
        plain(self._all.rows)[slots], self._all.values[slots] = plain(last.rows), last.values
        return slots

    def of(self, slots: Sequence[int]) -> Results:
        """Give a copy. A series with no result has a row whose seq is 0."""
        self._make_room(len(self._all.keys))
        found = self._all[np.array(slots, np.int64)]
        found.rows["series"] = slots
        return found

    def clear(self, slots: Sequence[int]) -> None:
        self._make_room(len(self._all.keys))
        self._all.rows["seq"][list(slots)] = 0

    def view(self) -> Results:
        return self._all[self._all.rows["seq"] > 0]
