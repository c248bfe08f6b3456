"""The database's series, entries, cursors and notes, read and written as our own types.

A position counts the rows ever written to the journal. Entries, cursors, checkpoints and archive
files are all placed by it.
"""

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamvol.data.bars import SeriesKey, widened
from streamvol.data.layout import stored_layout
from streamvol.data.results import RESULT, Results
from streamvol.engine.engine import Engine
from streamvol.files.results.archive_table import UNKNOWN_TIME
from streamvol.store.book_results import BookRecord, BookResults
from streamvol.store.buffers import ResultBuffer
from streamvol.store.database import CannotWriteError, Database, pack
from streamvol.store.notes import BOOK_PROGRESS, CHECKPOINTED, Note, NoteUpdate

# Free pages are reused. Past this many, left by a long outage, they go back to the disk.
_SPARE_PAGES = 32_768


class Kind(IntEnum):
    LIVE = 0  # Bars that were accepted, and whose results are published.
    HISTORY = 1  # Bars that were accepted, and are not published.
    ANNOUNCEMENT = 2  # Earlier results, to be published now.
    CORRECTIONS = 3  # Bars that replaced others, and are not published.


class Entry(NamedTuple):
    start: int  # Before its first row, or further back if rows went straight to the archive.
    stop: int  # The position after its last row.
    kind: Kind
    results: Results
    published_at: int = UNKNOWN_TIME  # When it was stored. An announcement needs none.
    books: Sequence[BookRecord] = ()  # To be published. They are an announcement of their own.

    @property
    def to_publish(self) -> Results:
        if self.kind == Kind.ANNOUNCEMENT:
            return self.results
        return self.results.to_publish() if self.kind == Kind.LIVE else self.results[:0]


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._sql, self.book_results = database.sql, BookResults(database)
        removed = "removed" if database.format > 1 else "NULL"
        with database.errors():
            rows = self._sql.execute(
                f"SELECT slot, symbol, interval, {removed} FROM series"
            ).fetchall()
        if [row[0] for row in rows] != list(range(len(rows))):
            raise database.damaged("series are missing")
        self.keys = [SeriesKey(symbol, interval) for _, symbol, interval, _ in rows]
        # The slots of removed series, each with the position after its last row.
        self.removed: dict[int, int] = {row[0]: row[3] for row in rows if row[3] is not None}

    def slots(self) -> dict[SeriesKey, int]:
        return {key: slot for slot, key in enumerate(self.keys) if slot not in self.removed}

    def note[T](self, note: Note[T]) -> T | None:
        query = "SELECT value FROM notes WHERE name = ?"
        with self._database.errors():
            row = self._sql.execute(query, (note.name,)).fetchone()
        return msgspec.convert(self._database.unpack(row[0]), note.kind) if row else None

    def notes[T](self, family: Note[T]) -> Iterator[tuple[str, T]]:
        """Yield a family's notes in the order of their names, each with its name's ending."""
        query = "SELECT name, value FROM notes WHERE name >= ? AND name < ? ORDER BY name"
        with self._database.errors():
            for name, packed in self._sql.execute(query, (family.name, f"{family.name}\U0010ffff")):
                value = msgspec.convert(self._database.unpack(packed), family.kind)
                yield name.removeprefix(family.name), value

    def has_notes(self, *families: Note[Any]) -> bool:
        return any(next(self.notes(family), None) for family in families)

    def cursors(self) -> dict[str, int]:
        with self._database.errors():
            return dict(self._sql.execute("SELECT sink, published FROM marks"))

    def last_stop(self) -> int:
        with self._database.errors():
            return int(self._sql.execute("SELECT ifnull(max(stop), 0) FROM journal").fetchone()[0])

    def count_to_publish(self, position: int) -> int:
        query = "SELECT ifnull(sum(news), 0) FROM journal WHERE stop > ?"
        with self._database.errors():
            return int(self._sql.execute(query, (position,)).fetchone()[0])

    def entries(self, after: int) -> Iterator[Entry]:
        query = "SELECT stop, kind, results FROM journal WHERE stop > ? ORDER BY stop LIMIT 64"
        while True:
            # A page at a time, so that no cursor is open while the caller writes.
            with self._database.errors():
                page = self._sql.execute(query, (after,)).fetchall()
            if not page:
                return
            for after, kind, packed in page:
                layout, rows, values, *rest = self._database.unpack(packed)
                results = self.results_from(layout, rows, values)
                # Formats 1 and 2 had no time, and a start only where the rows did not tell it.
                start, *published_at = rest[:2] or [after - len(results)]
                entry = Entry(start, after, Kind(kind), results, *published_at)
                yield entry._replace(books=[BookRecord(*each) for each in rest[2:]])

    def results_from(self, stored: object, row_bytes: bytes, value_bytes: bytes) -> Results:
        """Undo `result_fields`."""
        layout = stored_layout(stored)
        values = np.frombuffer(value_bytes, "<f8").reshape(-1, layout.width)
        size = len(row_bytes) // len(values) if len(values) else RESULT.itemsize
        rows = widened(row_bytes, size, RESULT)
        if rows["series"].max(initial=-1) >= len(self.keys):
            raise self._database.damaged("series are missing")
        return Results(self.keys, layout, rows, values)

    def needed_from(self) -> int:
        """Give the position up to which no entry is kept."""
        return min([self.note(CHECKPOINTED) or 0, *self.cursors().values()])

    def append(self, engine: Engine, entries: Sequence[Entry], notes: Sequence[NoteUpdate]) -> None:
        has_new_series = engine.reused_slots or len(engine.keys) > len(self.keys)
        if len(entries) == 1 and not (notes or has_new_series or entries[0].books):
            # One statement is a transaction by itself, and a live bar is quicker for it.
            with self._database.errors():
                self._write_entries(entries)
        else:
            with self._with_series(engine):
                self._write_entries(entries)
                self._write_notes(notes)

    def save_progress(self, cursors: Mapping[str, int], notes: Sequence[NoteUpdate]) -> None:
        """Record how far each sink has got, and drop the entries that nothing needs any more."""
        with self._database.transaction() as sql:
            self._write_notes(notes)
            sql.execute("DELETE FROM marks")
            sql.executemany("INSERT INTO marks VALUES (?, ?)", cursors.items())
            self._trim()
        with self._database.errors():
            (free,) = self._sql.execute("PRAGMA freelist_count").fetchone()
            if free > _SPARE_PAGES:
                self._sql.executescript(f"PRAGMA incremental_vacuum({_SPARE_PAGES // 4})")

    def expire_book_results(self, published_before: int, most_kept: int = sys.maxsize) -> None:
        latest = {(name, each.key) for name, each in self.notes(BOOK_PROGRESS)}
        with suppress(CannotWriteError):  # They will go when the disk has room.
            self.book_results.expire(published_before, most_kept, latest)

    @contextmanager
    def checkpointing(
        self,
        engine: Engine,
        reached: int,
        notes: Sequence[NoteUpdate],
        entries: Sequence[Entry] = (),
        removed: Collection[int] = (),
    ) -> Iterator[None]:
        """Open a transaction for writing checkpoints. `removed` slots end with the entries."""
        with self._with_series(engine):
            yield
            # History is now in the archive, and no sink waits for it.
            self._sql.execute(
                "DELETE FROM journal WHERE stop > ? AND stop <= ? AND NOT news",
                (self.note(CHECKPOINTED) or 0, reached),
            )
            self._write_entries(entries)
            self._write_notes([*notes, CHECKPOINTED.set(reached)])
            ends = dict.fromkeys(removed, entries[-1].stop if entries else reached)
            self._sql.executemany("UPDATE series SET removed = ?2 WHERE slot = ?1", ends.items())
            self._trim()
        self.removed |= ends

    @contextmanager
    def _with_series(self, engine: Engine) -> Iterator[None]:
        """Open a transaction that also names the engine's new series."""
        new = [*engine.reused_slots, *range(len(self.keys), len(engine.keys))]
        with self._database.transaction() as sql:
            rows = [(slot, *engine.keys[slot]) for slot in new]
            sql.executemany("INSERT OR REPLACE INTO series VALUES (?, ?, ?, NULL)", rows)
            yield
        self.keys += engine.keys[len(self.keys) :]
        while engine.reused_slots:
            slot = engine.reused_slots.pop()
            self.keys[slot] = engine.keys[slot]
            del self.removed[slot]

    def _write_entries(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            start, stop, kind, results, published_at, books = entry
            record = pack((*result_fields(results), start, published_at, *books))
            self._database.put(
                "journal", stop, int(kind), record, len(entry.to_publish) + len(books)
            )
            if books:
                self.book_results.write(books, published_at)

    def _write_notes(self, notes: Sequence[NoteUpdate]) -> None:
        for name, value in notes:
            if value is None:
                self._sql.execute("DELETE FROM notes WHERE name = ?", (name,))
                continue
            self._database.put("notes", name, pack(value))

    def _trim(self) -> None:
        self._sql.execute("DELETE FROM journal WHERE stop <= ?", (self.needed_from(),))


def buffer_of(entries: Sequence[Entry], keys: Sequence[SeriesKey]) -> ResultBuffer:
    """Join entries that have one layout."""
    buffer = ResultBuffer(keys, entries[0].results.layout)
    buffer.reserve(sum(len(entry.results) for entry in entries))
    for entry in entries:
        buffer.add(entry.results, entry.published_at)
    return buffer


def result_fields(results: Results) -> tuple[object, ...]:
    return results.layout.stored(), results.rows.tobytes(), results.values.tobytes()
