"""Rows of many series, which wait on disk once they are many, and come back series by series."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryFile, gettempdir
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, SeriesKey
from streamvol.store.database import CannotWriteError

_MOST_IN_MEMORY = 16 * 2**20  # Bytes.
_SORTED_AT_ONCE = 1_000_000  # Rows.


class Spool:
    """For one thread at a time. Its files have no names, so a crash leaves nothing behind."""

    def __init__(self, kind: np.dtype[Any], folder: Path | None) -> None:
        self._kind, self._where = kind, str(folder) if folder else gettempdir()
        self._file = SpooledTemporaryFile(_MOST_IN_MEMORY, dir=self._where)  # noqa: SIM115
        self._numbers: dict[SeriesKey, int] = {}
        self._counts: NDArray[np.int64] = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return int(self._counts.sum())

    @property
    def keys(self) -> list[SeriesKey]:
        """The series that have rows, by the numbers that `groups` gives them."""
        return list(self._numbers)

    def close(self) -> None:
        self._file.close()

    def add(self, keys: Sequence[SeriesKey], rows: Records) -> None:
        counts, numbers = np.bincount(rows["series"]), self._numbers
        used, rows = np.flatnonzero(counts), rows.take(np.arange(len(rows)))
        renumbered = np.zeros(len(counts), np.int64)
        renumbered[used] = [numbers.setdefault(keys[at], len(numbers)) for at in used.tolist()]
        rows["series"] = renumbered[rows["series"]]
        with self._writing():
            self._file.seek(len(self) * self._kind.itemsize)
            self._file.write(rows.data)
        self._counts = np.pad(self._counts, (0, len(numbers) - len(self._counts)))
        self._counts[renumbered[used]] += counts[used]

    def groups(self, least_rows: int) -> Iterator[Records]:
        """Yield whole series, about this many rows at a time. Each keeps its rows' order."""
        group_of = (np.cumsum(self._counts) - self._counts) // least_rows
        sizes = np.bincount(group_of, self._counts).astype(np.int64)
        if np.count_nonzero(sizes) <= 1:
            yield from map(_by_series, filter(len, [self._read(self._file, 0, len(self))]))
            return
        starts = np.cumsum(sizes) - sizes
        with self._writing(), TemporaryFile(dir=self._where) as grouped:
            ends = starts.copy()
            for start in range(0, len(self), _SORTED_AT_ONCE):
                rows = _by_series(self._read(self._file, start, _SORTED_AT_ONCE))
                groups, firsts = np.unique(group_of[rows["series"]], return_index=True)
                for group, own in zip(groups, np.split(rows, firsts[1:]), strict=True):
                    grouped.seek(ends[group] * self._kind.itemsize, os.SEEK_SET)
                    grouped.write(own.data)
                    ends[group] += len(own)
            for start, size in zip(starts[sizes > 0], sizes[sizes > 0], strict=True):
                yield _by_series(self._read(grouped, start, size))

    def _read(self, file: IO[bytes], start: int, count: int) -> Records:
        file.seek(start * self._kind.itemsize)
        return np.frombuffer(file.read(count * self._kind.itemsize), self._kind)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CannotWriteError(f"cannot write in {self._where}: {error.strerror}") from None


def in_portions(rows: Records, depth: int) -> Iterator[Records]:
    """Cut rows that are sorted by series: every series' first `depth`, then its next, and so on."""
    series = rows["series"]
    portions = (np.arange(len(rows)) - series.searchsorted(series)) // depth
    order = np.argsort(portions, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(portions[order])) + 1):
        yield rows.take(places)


def _by_series(rows: Records) -> Records:
    return rows.take(np.argsort(rows["series"], kind="stable"))
