"""What waits on disk once there is much of it. Files have no names, so a crash leaves none."""

import math
import os
import pickle
import sys
import weakref
from collections.abc import Iterator, Sequence
from compression import zstd
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryFile, gettempdir
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records, SeriesKey
from streamvol.store.database import CannotWriteError

_MOST_IN_MEMORY = 16 * 2**20  # Bytes.
_SORTED_AT_ONCE = 250_000  # Rows.


class Spool:
    """Rows of many series, which come back series by series. For one thread at a time."""

    def __init__(self, kind: np.dtype[Any], folder: Path | None) -> None:
        self._kind, self._folder, self._file = kind, folder, _scratch_file(folder)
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
        with _writing_in(self._folder):
            self._file.seek(len(self) * self._kind.itemsize)
            self._file.write(rows.data)
        self._counts = np.pad(self._counts, (0, len(numbers) - len(self._counts)))
        self._counts[renumbered[used]] += counts[used]

    def groups(self, least_rows: int, most_series: int = sys.maxsize) -> Iterator[Records]:
        """Yield whole series, about this many rows at a time. Each keeps its rows' order."""
        room = np.maximum(self._counts, math.ceil(least_rows / most_series))
        group_of = (np.cumsum(room) - room) // least_rows
        sizes = np.bincount(group_of, self._counts).astype(np.int64)
        if np.count_nonzero(sizes) <= 1:
            yield from map(_by_series, filter(len, [self._read(self._file, 0, len(self))]))
            return
        starts = np.cumsum(sizes) - sizes
        with _writing_in(self._folder), TemporaryFile(dir=self._folder) as grouped:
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


class Shelf[T]:
    """Values that come back one by one, in order. For one thread at a time."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._file = folder, _scratch_file(folder)
        self._sizes: list[int] = []
        weakref.finalize(self, self._file.close)

    def add(self, value: T) -> None:
        packed = zstd.compress(pickle.dumps(value), level=1)
        with _writing_in(self._folder):
            self._file.write(packed)
            self._file.flush()  # A full disk must show now, while nothing has changed.
        self._sizes.append(len(packed))

    def __iter__(self) -> Iterator[T]:
        self._file.seek(0)
        for size in self._sizes:
            yield pickle.loads(zstd.decompress(self._file.read(size)))


def in_portions(rows: Records, depth: int) -> Iterator[Records]:
    """Cut rows that are sorted by series: every series' first `depth`, then its next, and so on."""
    series = rows["series"]
    portions = (np.arange(len(rows)) - series.searchsorted(series)) // depth
    order = np.argsort(portions, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(portions[order])) + 1):
        yield rows.take(places)


def _by_series(rows: Records) -> Records:
    return rows.take(np.argsort(rows["series"], kind="stable"))


def _scratch_file(folder: Path | None) -> IO[bytes]:
    """Open a file that is in memory while it is small, and then has no name in the folder."""
    return SpooledTemporaryFile(_MOST_IN_MEMORY, dir=str(folder or gettempdir()))


@contextmanager
def _writing_in(folder: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = folder or gettempdir()
        raise CannotWriteError(f"cannot write in {where}: {error.strerror}") from None
