"""Every part that bars were built from, so that older history can mend those bars.

Each commit's parts are a numbered note until they join a file in `parts/`, which is named by those
numbers. A later row takes the place of an earlier one of its time. Trades are not kept, only the
shortest bars that they made.
"""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from streamvol.data.bars import (
    BAR,
    EARLIEST_TIME,
    LATEST_TIME,
    Bars,
    SeriesKey,
    compacted,
    stored_bars,
)
from streamvol.engine.building.builder import Need
from streamvol.files.results.stored_parts import parts_table, read_parts
from streamvol.store.drafts import Draft
from streamvol.store.journal import Journal
from streamvol.store.notes import FILED_PARTS, UNFILED_PARTS, FiledParts, NoteUpdate, StoredBars
from streamvol.store.segments import ExpiredError, SegmentFolder

FOLDER_NAME = "parts"

_FILE_ROWS = 50_000
_MOST_IN_MEMORY = 500_000  # With no state folder.


class PartsArchive:
    """One thread may change it, and any may `read`."""

    def __init__(self, folder: Path | None, journal: Journal) -> None:
        self.files = SegmentFolder(folder / FOLDER_NAME, is_lazy=True) if folder else None
        filed = journal.note(FILED_PARTS) or FiledParts(0, [])
        self._dropped = dict(filed.dropped)  # Their rows in files before this number do not count.
        self._noted = filed.stop  # Notes from this number on may still be in the database.
        self._filed = max(filed.stop, self.files.stop if self.files else 0)
        if self.files:
            self.files.expect(self._filed)
        self._unfiled = [
            Bars(each.keys, stored_bars(each.rows, each.row_size))
            for number, each in journal.notes(UNFILED_PARTS)
            if int(number) >= self._filed
        ]
        self._rows, self._since = sum(map(len, self._unfiled)), time.monotonic()
        self._has_forgotten = False  # With no state folder.

    @property
    def lost_until(self) -> int:
        """Give a time from which on no part has expired: each is older than the file after it."""
        segments = self.files.segments if self.files else []
        if not (self._has_forgotten or (segments[0].start if segments else self._filed)):
            return EARLIEST_TIME
        with suppress(IndexError, OSError):
            return segments[0].path.stat().st_mtime_ns // 1000
        return LATEST_TIME

    def add(self, parts: Bars) -> list[NoteUpdate]:
        """Take a commit's parts, and give the note that must be stored with it."""
        if not len(parts):
            return []
        parts = Bars(*compacted(parts.keys, parts.rows))
        self._since = self._since if self._unfiled else time.monotonic()
        self._unfiled.append(parts)
        self._rows += len(parts)
        stored = StoredBars(list(parts.keys), parts.rows.tobytes(), BAR.itemsize)
        return [_note(self._filed + len(self._unfiled) - 1, stored)] if self.files else []

    def is_due(self, roll_seconds: float) -> bool:
        if not self.files:
            return self._rows > _MOST_IN_MEMORY or len(self._unfiled) > _FILE_ROWS
        is_old = time.monotonic() - self._since >= roll_seconds
        return self._rows >= (1 if is_old else _FILE_ROWS)

    def end_file(self) -> None:
        if not self._unfiled:
            return
        parts = Bars.joined(self._unfiled)
        if not self.files:
            self._unfiled = [parts[-_MOST_IN_MEMORY // 2 :]]
            self._rows = len(self._unfiled[0])
            self._has_forgotten |= self._rows < len(parts)
            return
        table, stop = parts_table(parts), self._filed + len(self._unfiled)
        draft = Draft(self.files, table.schema)
        draft.write(table)
        draft.enter(self._filed, stop)
        self._filed, self._unfiled, self._rows = stop, [], 0

    def drop(self, keys: Collection[SeriesKey]) -> None:
        """Let these series' parts count no more, once `to_save` is stored."""
        if keys and self.files:
            self.end_file()
            self._dropped = self._dropped | dict.fromkeys(keys, self._filed)
        elif keys:
            self._unfiled = [each.of_series(set(each.keys) - set(keys)) for each in self._unfiled]

    def to_save(self) -> list[NoteUpdate]:
        """Give the notes that say how far the files reach. Store them, then call `mark_saved`."""
        if not self.files or not self._filed:
            return []
        oldest = self.files.segments[0].start if self.files.segments else self._filed
        dropped = [(key, number) for key, number in self._dropped.items() if number > oldest]
        notes = [_note(number, None) for number in range(self._noted, self._filed)]
        return [*notes, FILED_PARTS.set(FiledParts(self._filed, dropped))]

    def mark_saved(self) -> None:
        self._noted = self._filed

    def read(self, needs: Sequence[Need]) -> Iterator[Bars]:
        """Yield runs that have all the parts that are needed, and maybe more, oldest first."""
        keys, unfiled, files = {need.key for need in needs}, list(self._unfiled), self.files
        for segment in files.overlapping([need[1:] for need in needs]) if files else ():
            assert files
            counted = {key for key in keys if self._dropped.get(key, 0) <= segment.start}
            with suppress(ExpiredError):
                yield files.read(segment, partial(read_parts, only=counted))
        for bars in unfiled:
            if not keys.isdisjoint(bars.keys):
                yield bars.of_series(keys)


def _note(number: int, parts: StoredBars | None) -> NoteUpdate:
    return UNFILED_PARTS.of(f"{number:012d}").set(parts)
