"""Accepted bars and their results, as Arrow files named by the journal positions they cover.

A file with no rows may name series that were removed there. Their earlier rows then count no more.
"""

import secrets
import threading
import time
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa

from streamvol.data.bars import SeriesKey, compacted
from streamvol.data.layout import ResultLayout
from streamvol.data.results import Results
from streamvol.files.arrays import Integers
from streamvol.files.results.archive_table import (
    CHANGE_KEY,
    REMOVED_AT_KEY,
    archive_schema,
    archive_table,
)
from streamvol.files.results.result_table import with_removed
from streamvol.files.results.stored_results import read_results, removed_in
from streamvol.store.drafts import Draft, DraftFiles
from streamvol.store.retention import Retention
from streamvol.store.segments import ExpiredError, Segment, SegmentFolder

FOLDER_NAME = "archive"

BATCH_ROWS = 16_384  # Written ahead at a time, so that no bar waits for a whole file.


class PendingFiles(Protocol):
    """Results that will join the archive all at once, or not at all."""

    def __bool__(self) -> bool: ...

    def add(self, results: Results) -> None: ...

    def names(self, start: int) -> list[str]:
        """Name the files that they will be, from this position on."""

    def enter(self, start: int) -> int:
        """Join the archive, and return the position after them. It may be called again."""

    def discard(self) -> None:
        """Drop whatever has not entered."""


class Archive:
    """Any thread may read. A read that needs a damaged file raises `DamagedFileError`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.files = folder, SegmentFolder(folder)
        self.retention = Retention(self.files)
        self._removals = _Removals(self.files)
        self._ahead: Draft | None = None

    @property
    def segments(self) -> list[Segment]:
        return self.files.segments

    @property
    def stop(self) -> int:
        return self.files.stop

    def covers(self, position: int, since: int = 0) -> bool:
        """Tell whether it has every bar up to a position, from the very first or from `since`."""
        return self.files.covers(position, since)

    @property
    def rows_ahead(self) -> int:
        return self._ahead.rows if self._ahead else 0

    def write_ahead(
        self, results: Results, published_at: Integers, settings: Mapping[str, object]
    ) -> None:
        """Write what is not yet written of the results that the next file begins with."""
        draft, self._ahead = self._ahead, None  # After a failure it starts again.
        draft = draft or Draft(self.files, archive_schema(results.layout, settings))
        for start in range(draft.rows, len(results), 4 * BATCH_ROWS):
            rows = slice(start, start + 4 * BATCH_ROWS)
            draft.write(_table(results[rows], published_at[rows], draft.schema))
        self._ahead = draft

    def add(
        self,
        results: Results,
        published_at: Integers,
        start: int,
        stop: int,
        settings: Mapping[str, object],
    ) -> None:
        self.write_ahead(results, published_at, settings)
        draft, self._ahead = self._ahead, None
        assert draft
        draft.enter(start, stop)

    def close(self) -> None:
        if self._ahead:
            self._ahead.discard()

    def read(
        self, segment: Segment, keys: Collection[SeriesKey] | None = None, values: bool = True
    ) -> Results:
        """Read a file, without the rows of series that were removed later."""
        removed = self._removals.back_to(segment)
        results = self.files.read(segment, lambda path: read_results(path, keys, values))
        if gone := removed and {k for k in results.keys if removed.get(k, 0) > segment.start}:
            return results.of_series(set(results.keys) - gone)
        return results

    def pending(self, settings: Mapping[str, object]) -> PendingFiles:
        return _PendingResults(self.files, settings)

    def removal(
        self, keys: Collection[SeriesKey], layout: ResultLayout, settings: Mapping[str, object]
    ) -> PendingFiles:
        """Draft the file that ends these series. It takes one position."""
        files = _PendingResults(self.files, settings)
        schema = with_removed(archive_schema(layout, settings), keys)
        schema = schema.with_metadata(schema.metadata | {REMOVED_AT_KEY: str(_now())})
        files.add_table(pa.Table.from_batches([], schema))
        return files

    def take_back(self, names: Sequence[str]) -> None:
        """Remove pending files whose entry a crash cut short, unless other files have followed."""
        self.files.take_back(names)
        self._removals = _Removals(self.files)

    def newest_first(
        self, keys: Collection[SeriesKey] | None, values: bool = True
    ) -> Iterator[Results]:
        """Read the files that there are now, each as it is asked for."""
        return self._read_all(self.segments[::-1], keys, values)

    def overlapping(
        self, keys: Collection[SeriesKey], spans: Collection[tuple[int, int]]
    ) -> Iterator[Results]:
        """Read these series' bars from the files that have times in the spans, oldest first."""
        for segment in self.files.overlapping(spans):
            with suppress(ExpiredError):
                yield self.read(segment, keys, values=False)

    def _read_all(
        self, segments: Sequence[Segment], keys: Collection[SeriesKey] | None, values: bool
    ) -> Iterator[Results]:
        for segment in segments:
            try:
                yield self.read(segment, keys, values)
            except ExpiredError:  # So have all that are older.
                return


class _Removals:
    """Where series were removed, learnt from the newest file back, as far as a reader goes."""

    def __init__(self, files: SegmentFolder) -> None:
        self._files, self._lock = files, threading.Lock()
        self._listed_until = 0
        self._unread: list[Segment] = []  # Files of one position, as a removal's is.
        self._ends: dict[SeriesKey, int] = {}

    def back_to(self, segment: Segment) -> Mapping[SeriesKey, int]:
        """Give each series that was removed after this file the position where that last was."""
        with self._lock:
            self._list_new_files()
            while self._unread and (newest := self._unread[-1]).start >= segment.stop:
                keys = self._files.read(newest, removed_in)
                if ends := {key: max(newest.stop, self._ends.get(key, 0)) for key in keys}:
                    self._ends = self._ends | ends
                self._unread.pop()
            return self._ends

    def _list_new_files(self) -> None:
        segments = self._files.segments
        if new := segments[bisect_left(segments, self._listed_until, key=lambda s: s.start) :]:
            oldest, self._listed_until = segments[0].start, new[-1].stop
            self._unread = [each for each in self._unread if each.start >= oldest]
            self._unread += [each for each in new if each.stop == each.start + 1]
            self._ends = {key: end for key, end in self._ends.items() if end > oldest}


class _PendingResults(DraftFiles):
    def __init__(self, folder: SegmentFolder, settings: Mapping[str, object]) -> None:
        super().__init__(folder)
        self._settings, self._change = settings, secrets.token_hex(8)

    def add(self, results: Results) -> None:
        schema = archive_schema(results.layout, self._settings)
        schema = schema.with_metadata(schema.metadata | {CHANGE_KEY: self._change})
        self.add_table(_table(results, np.full(len(results), _now()), schema))


def _now() -> int:
    return time.time_ns() // 1000


def _table(results: Results, published_at: Integers, schema: pa.Schema) -> pa.Table:
    keys, rows = compacted(results.keys, results.rows)
    return archive_table(Results(keys, results.layout, rows, results.values), published_at, schema)
