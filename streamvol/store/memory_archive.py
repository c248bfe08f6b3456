"""What stands in for the archive in a daemon with no state folder."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results, joined, ranks_from_last
from streamvol.files.arrays import Integers
from streamvol.store.archive import PendingFiles
from streamvol.store.revisions import LatestRevisions

_MOST_IN_MEMORY = 100_000
_MOST_IN_MEMORY_OF_A_SERIES = 5_000
_MOST_FOR_BOOKS = 4_000_000


class MemoryArchive:
    """For a daemon with no state folder: each series' last results, so that it has a history."""

    stop = rows_ahead = 0

    def __init__(self) -> None:
        self._keys: list[SeriesKey] = []
        self._kept: Results | None = None
        self.least_of_a_series = 1  # Books need more.

    def write_ahead(
        self, results: Results, published_at: Integers, settings: Mapping[str, object]
    ) -> None:
        self.rows_ahead = len(results)

    def close(self) -> None:
        """It has no file."""

    def add(
        self,
        results: Results,
        published_at: Integers,
        start: int,
        stop: int,
        settings: Mapping[str, object],
    ) -> None:
        self.keep(results)

    def keep(self, results: Results) -> None:
        slots, self.rows_ahead = {key: slot for slot, key in enumerate(self._keys)}, 0
        for key in list(results.keys):
            if slots.setdefault(key, len(slots)) == len(self._keys):
                self._keys.append(key)
        rows = results.rows.copy()
        rows["series"] = np.array([slots[key] for key in results.keys])[rows["series"]]
        added = Results(self._keys, results.layout, rows, results.values)
        self._kept = self.last_few(joined([self._kept, added]) if self._kept else added)

    def pending(self, settings: Mapping[str, object]) -> PendingFiles:
        return _Pending(self)

    def newest_first(
        self, keys: Collection[SeriesKey] | None, values: bool = True
    ) -> Iterator[Results]:
        runs = [self._kept] if self._kept else []
        return (run if keys is None else run.of_series(keys) for run in runs)

    def overlapping(
        self, keys: Collection[SeriesKey], spans: Collection[tuple[int, int]]
    ) -> Iterator[Results]:
        return self.newest_first(keys)

    def last_few(self, results: Results) -> Results:
        series = len(results.keys)
        least = min(self.least_of_a_series, _MOST_FOR_BOOKS // series)
        each = min(_MOST_IN_MEMORY_OF_A_SERIES, max(1, least, _MOST_IN_MEMORY // series))
        results = results[LatestRevisions().among(results)]
        return results[ranks_from_last(results.rows["series"]) < each]


class _Pending:
    def __init__(self, archive: MemoryArchive) -> None:
        self._archive, self._kept, self._count = archive, list[Results](), 0

    def __bool__(self) -> bool:
        return self._count > 0

    def add(self, results: Results) -> None:
        self._kept = [self._archive.last_few(joined([*self._kept, results]))]
        self._count += len(results)

    def names(self, start: int) -> list[str]:
        return []

    def enter(self, start: int) -> int:
        while self._kept:
            self._archive.keep(self._kept.pop())
        return start + self._count

    def discard(self) -> None:
        self._kept.clear()
