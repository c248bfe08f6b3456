"""Accepted bars and their results, as Arrow files named by the journal positions they cover.

A file with no rows may name series that were removed there. Their earlier rows then count no more.
"""

import os
import re
import secrets
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey, compacted
from streamvol.data.layout import ResultLayout
from streamvol.data.results import Results, joined, ranks_from_last
from streamvol.files.locations import reason_of
from streamvol.files.results.output import sync_folder
from streamvol.files.results.result_table import result_schema, result_table, with_removed
from streamvol.files.results.stored_results import read_results, removed_in
from streamvol.store.database import CannotWriteError
from streamvol.store.revisions import LatestRevisions

FOLDER_NAME = "archive"

_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")
BATCH_ROWS = 16_384  # Written ahead at a time, so that no bar waits for a whole file.

_MOST_IN_MEMORY = 100_000
_MOST_IN_MEMORY_OF_A_SERIES = 5_000


class Segment(NamedTuple):
    start: int
    stop: int
    path: Path


class PendingFiles(Protocol):
    """Results that will join the archive all at once, or not at all."""

    def __bool__(self) -> bool: ...

    def add(self, results: Results) -> None: ...

    def names(self, start: int) -> list[str]:
        """The files that they will be, from this position on."""

    def enter(self, start: int) -> int:
        """Join the archive, and return the position after them. It may be called again."""

    def discard(self) -> None:
        """Drop whatever has not entered."""


class Archive:
    """Files are only added and expired, never changed. Any thread may read."""

    def __init__(self, folder: Path, retention_days: float | None) -> None:
        self.folder = folder
        self.retention_days = retention_days
        try:
            folder.mkdir(exist_ok=True)
            names = sorted(path.name for path in folder.iterdir())
            for draft in folder.glob(".*.tmp"):  # What a crash left half written.
                draft.unlink()
        except OSError as error:
            raise InputError(f"cannot keep the archive in {folder}: {error.strerror}") from None
        found = filter(None, map(_NAME.fullmatch, names))
        self.segments = [Segment(int(m[1]), int(m[2]), folder / m[0]) for m in found]
        self._removed: dict[SeriesKey, int] = {}  # Their rows before this position do not count.
        self._ahead: _Draft | None = None
        self.note_removals(self.segments)

    @property
    def stop(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def covers(self, position: int, since: int = 0) -> bool:
        """Whether it holds every bar up to this position, from the very first or from `since`."""
        for start, stop, _ in self.segments:
            since = max(since, stop) if start <= since else since
        return since >= position

    @property
    def rows_ahead(self) -> int:
        return self._ahead.rows if self._ahead else 0

    def write_ahead(self, results: Results, settings: Mapping[str, object]) -> None:
        """Write what is not yet written of the results that the next file begins with."""
        draft, self._ahead = self._ahead, None  # After a failure it starts again.
        draft = draft or _Draft(self.folder, result_schema(results.layout, settings, archive=True))
        for start in range(draft.rows, len(results), 4 * BATCH_ROWS):
            draft.write(results[start : start + 4 * BATCH_ROWS])
        self._ahead = draft

    def add(self, results: Results, start: int, stop: int, settings: Mapping[str, object]) -> None:
        self.write_ahead(results, settings)
        draft, self._ahead = self._ahead, None
        assert draft
        draft.finish(path := self.folder / _name(start, stop))
        sync_folder(self.folder)
        self.segments = [*self.segments, Segment(start, stop, path)]

    def close(self) -> None:
        if self._ahead:
            self._ahead.discard()

    def note_removals(self, segments: Sequence[Segment]) -> None:
        for start, stop, path in segments:
            if stop == start + 1:
                self._removed = self._removed | dict.fromkeys(removed_in(path), stop)

    def read(
        self, segment: Segment, keys: Collection[SeriesKey] | None = None, values: bool = True
    ) -> Results:
        results, removed = read_results(segment.path, keys, values), self._removed
        if gone := removed and {k for k in results.keys if removed.get(k, 0) > segment.start}:
            return results.of_series(set(results.keys) - gone)
        return results

    def pending(self, settings: Mapping[str, object]) -> PendingFiles:
        return _Drafts(self, settings)

    def removal(
        self, keys: Collection[SeriesKey], layout: ResultLayout, settings: Mapping[str, object]
    ) -> PendingFiles:
        """The file that ends these series. It takes one position."""
        draft = _Draft(self.folder, with_removed(result_schema(layout, settings, True), keys))
        draft.finish()
        return _Drafts(self, settings, [(draft.path, 1)])

    def take_back(self, names: Sequence[str]) -> None:
        """Remove staged files whose entry a crash cut short, unless other files have followed."""
        while self.segments and self.segments[-1].path.name in names:
            self.segments.pop().path.unlink()
        if names:
            self._removed = {}
            self.note_removals(self.segments)

    def expire(self) -> None:
        if self.retention_days is None:
            return
        oldest_kept = time.time() - self.retention_days * 86_400
        while self.segments:
            with suppress(FileNotFoundError):
                if self.segments[0].path.stat().st_mtime >= oldest_kept:
                    return
                self.segments[0].path.unlink()
            expired, *self.segments = self.segments
            if expired.stop == expired.start + 1:
                self._removed = {k: at for k, at in self._removed.items() if at > expired.stop}

    def newest_first(
        self, keys: Collection[SeriesKey] | None, values: bool = True
    ) -> Iterator[Results]:
        """Read the files that there are now, as they are asked for."""
        return self._read_all(self.segments[::-1], keys, values)

    def _read_all(
        self, segments: Sequence[Segment], keys: Collection[SeriesKey] | None, values: bool
    ) -> Iterator[Results]:
        for segment in segments:
            try:
                yield self.read(segment, keys, values)
            except InputError:
                if segment.path.exists():
                    raise
                return  # It has expired since it was listed.


class _Draft:
    """A file that is being written, under a name that no reader takes. A failure discards it."""

    def __init__(self, folder: Path, schema: pa.Schema) -> None:
        self.path, self._schema, self.rows = folder / f".{secrets.token_hex(8)}.tmp", schema, 0
        self._file: BinaryIO | None = None
        with self._writing():
            self._file = self.path.open("xb")
            self._writer = pa.ipc.new_file(self._file, schema)

    def write(self, results: Results) -> None:
        keys, rows = compacted(results.keys, results.rows)
        with self._writing():
            table = result_table(Results(keys, results.layout, rows, results.values), self._schema)
            self._writer.write(table)
            self._sync()
        self.rows += len(results)

    def finish(self, name: Path | None = None) -> None:
        with self._writing():
            self._writer.close()
            self._sync().close()
            if name:
                self.path.replace(name)

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()
        with suppress(OSError):
            if self._file:
                self._file.close()

    def _sync(self) -> BinaryIO:
        assert self._file
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.discard()
            raise CannotWriteError(f"cannot write {self.path.parent}: {reason_of(error)}") from None


class _Drafts:
    def __init__(
        self,
        archive: Archive,
        settings: Mapping[str, object],
        drafts: Sequence[tuple[Path, int]] = (),
    ) -> None:
        self._archive, self._settings, self._drafts = archive, settings, list(drafts)

    def __bool__(self) -> bool:
        return bool(self._drafts)

    def add(self, results: Results) -> None:
        schema = result_schema(results.layout, self._settings, archive=True)
        draft = _Draft(self._archive.folder, schema)
        draft.write(results)
        draft.finish()
        self._drafts.append((draft.path, len(results)))

    def names(self, start: int) -> list[str]:
        return [segment.path.name for segment in self._segments(start)]

    def enter(self, start: int) -> int:
        archive, segments = self._archive, self._segments(start)
        try:
            for (draft, _), segment in zip(self._drafts, segments, strict=True):
                if draft.exists():
                    draft.replace(segment.path)
        except OSError as error:
            raise CannotWriteError(f"cannot write {archive.folder}: {error.strerror}") from None
        sync_folder(archive.folder)
        archive.segments = [*(s for s in archive.segments if s.stop <= start), *segments]
        archive.note_removals(segments)
        return segments[-1].stop

    def discard(self) -> None:
        for draft, _ in self._drafts:
            with suppress(OSError):
                draft.unlink()

    def _segments(self, start: int) -> list[Segment]:
        ends = pairwise(accumulate((rows for _, rows in self._drafts), initial=start))
        return [Segment(*each, self._archive.folder / _name(*each)) for each in ends]


class MemoryArchive:
    """For a daemon with no state folder: each series' last results, so that it has a history."""

    stop = rows_ahead = 0

    def __init__(self) -> None:
        self._keys: list[SeriesKey] = []
        self._kept: Results | None = None

    def write_ahead(self, results: Results, settings: Mapping[str, object]) -> None:
        self.rows_ahead = len(results)

    def close(self) -> None:
        """It has no file."""

    def add(self, results: Results, start: int, stop: int, settings: Mapping[str, object]) -> None:
        slots, self.rows_ahead = {key: slot for slot, key in enumerate(self._keys)}, 0
        for key in list(results.keys):
            if slots.setdefault(key, len(slots)) == len(self._keys):
                self._keys.append(key)
        rows = results.rows.copy()
        rows["series"] = np.array([slots[key] for key in results.keys])[rows["series"]]
        added = Results(self._keys, results.layout, rows, results.values)
        self._kept = _last_few(joined([self._kept, added]) if self._kept else added)

    def pending(self, settings: Mapping[str, object]) -> PendingFiles:
        return _Pending(self)

    def expire(self) -> None:
        """It is bounded by count."""

    def newest_first(
        self, keys: Collection[SeriesKey] | None, values: bool = True
    ) -> Iterator[Results]:
        runs = [self._kept] if self._kept else []
        return (run if keys is None else run.of_series(keys) for run in runs)


class _Pending:
    def __init__(self, archive: MemoryArchive) -> None:
        self._archive, self._kept, self._count = archive, list[Results](), 0

    def __bool__(self) -> bool:
        return self._count > 0

    def add(self, results: Results) -> None:
        self._kept = [_last_few(joined([*self._kept, results]))]
        self._count += len(results)

    def names(self, start: int) -> list[str]:
        return []

    def enter(self, start: int) -> int:
        while self._kept:
            self._archive.add(self._kept.pop(), start, start + self._count, {})
        return start + self._count

    def discard(self) -> None:
        self._kept.clear()


def _last_few(results: Results) -> Results:
    each = min(_MOST_IN_MEMORY_OF_A_SERIES, max(1, _MOST_IN_MEMORY // len(results.keys)))
    results = results[LatestRevisions().among(results)]
    return results[ranks_from_last(results.rows["series"]) < each]


def _name(start: int, stop: int) -> str:
    return f"{start:014d}-{stop:014d}.arrow"
