"""The database's series, entries, cursors and notes, read and written as our own types.

A position counts the rows ever written to the journal. Entries, cursors, checkpoints and archive
files are all placed by it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.layout import stored_layout
from streamvol.data.results import RESULT, Results
from streamvol.engine.series.table import SeriesTable
from streamvol.store.database import FORMAT, FROM_FORMAT_1, Database, pack

# The checkpoints and the archive both have every row up to the position in this note.
SEALED_NOTE = "sealed"

# Free pages are reused. Past this many, left by a long outage, they go back to the disk.
_SPARE_PAGES = 32_768


class Kind(IntEnum):
    LIVE = 0  # Bars that were accepted, and whose results are news.
    HISTORY = 1  # Bars that were accepted, and are not published.
    ANNOUNCEMENT = 2  # Earlier results, to be published now.
    CORRECTIONS = 3  # Bars that were taken as live ones are, and are not published.


def news_of(kind: Kind, results: Results) -> Results:
    """Those that are to be published."""
    if kind == Kind.ANNOUNCEMENT:
        return results
    return results.news() if kind == Kind.LIVE else results[:0]


# Results to store together: those of new bars, and earlier ones to publish.
Change = Sequence[tuple[Kind, Results]]


class Entry(NamedTuple):
    start: int  # Before its first row, or further back if rows went straight to the archive.
    stop: int  # The position after its last row.
    kind: Kind
    results: Results

    @property
    def news(self) -> Results:
        return news_of(self.kind, self.results)


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._sql = database.sql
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

    def migrate(self) -> None:
        """Bring the tables to this format. Until then they can be read, and not written."""
        if self._database.format == FORMAT:
            return
        with self._database.transaction() as sql:
            for statement in FROM_FORMAT_1:
                sql.execute(statement)
            for entry in self.entries(0):
                sql.execute(
                    "UPDATE journal SET news = ? WHERE stop = ?", (len(entry.news), entry.stop)
                )
            sql.execute(f"PRAGMA user_version = {FORMAT}")
        self._database.format = FORMAT

    def note(self, name: str, default: Any = None) -> Any:
        with self._database.errors():
            row = self._sql.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return self._database.unpack(row[0]) if row else default

    def notes_from(self, prefix: str) -> Iterator[tuple[str, Any]]:
        """Those whose names start so, in order."""
        query = "SELECT name, value FROM notes WHERE name >= ? AND name < ? ORDER BY name"
        with self._database.errors():
            for name, packed in self._sql.execute(query, (prefix, f"{prefix}\U0010ffff")):
                yield name, self._database.unpack(packed)

    def cursors(self) -> dict[str, int]:
        with self._database.errors():
            return dict(self._sql.execute("SELECT sink, published FROM marks"))

    def last_stop(self) -> int:
        with self._database.errors():
            return int(self._sql.execute("SELECT ifnull(max(stop), 0) FROM journal").fetchone()[0])

    def news_after(self, position: int) -> int:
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
                layout, rows, values, *start = self._database.unpack(packed)
                results = self.results_from(layout, rows, values)
                yield Entry(start[0] if start else after - len(results), after, Kind(kind), results)

    def results_from(self, stored: object, row_bytes: bytes, value_bytes: bytes) -> Results:
        """The inverse of `result_fields`."""
        rows = np.frombuffer(row_bytes, RESULT)
        if rows["series"].max(initial=-1) >= len(self.keys):
            raise self._database.damaged("series are missing")
        layout = stored_layout(stored)
        values = np.frombuffer(value_bytes, "<f8").reshape(len(rows), len(layout.columns))
        return Results(self.keys, layout, rows, values)

    def needed_from(self) -> int:
        """No entry up to this position is kept."""
        position: int = min([self.note(SEALED_NOTE, 0), *self.cursors().values()])
        return position

    def append(
        self, table: SeriesTable, entries: Sequence[Entry], notes: Mapping[str, object]
    ) -> None:
        if len(entries) == 1 and not (notes or table.reused or len(table.keys) > len(self.keys)):
            # One statement is a transaction by itself, and a live bar is quicker for it.
            with self._database.errors():
                self._write_entries(entries)
        else:
            with self._with_series(table):
                self._write_entries(entries)
                self._write_notes(notes)

    def save_progress(self, cursors: Mapping[str, int], notes: Mapping[str, object]) -> None:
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

    @contextmanager
    def sealing(
        self,
        table: SeriesTable,
        sealed: int,
        notes: Mapping[str, object],
        entries: Sequence[Entry] = (),
        removed: Collection[int] = (),
    ) -> Iterator[None]:
        """A transaction in which to write checkpoints. `removed` slots end with the entries."""
        with self._with_series(table):
            yield
            # History is now in the archive, and no sink waits for it.
            self._sql.execute(
                "DELETE FROM journal WHERE stop > ? AND stop <= ? AND NOT news",
                (self.note(SEALED_NOTE, 0), sealed),
            )
            self._write_entries(entries)
            self._write_notes({**notes, SEALED_NOTE: sealed})
            ends = dict.fromkeys(removed, entries[-1].stop if entries else sealed)
            self._sql.executemany("UPDATE series SET removed = ?2 WHERE slot = ?1", ends.items())
            self._trim()
        self.removed |= ends

    @contextmanager
    def _with_series(self, table: SeriesTable) -> Iterator[None]:
        """A transaction that also names the table's new series."""
        new = [*table.reused, *range(len(self.keys), len(table.keys))]
        with self._database.transaction() as sql:
            rows = [(slot, *table.keys[slot]) for slot in new]
            sql.executemany("INSERT OR REPLACE INTO series VALUES (?, ?, ?, NULL)", rows)
            yield
        self.keys += table.keys[len(self.keys) :]
        while table.reused:
            slot = table.reused.pop()
            self.keys[slot] = table.keys[slot]
            del self.removed[slot]

    def _write_entries(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            start, stop, kind, results = entry
            fields = result_fields(results) + ((start,) if start + len(results) != stop else ())
            row = stop, int(kind), pack(fields), len(entry.news)
            self._sql.execute("INSERT OR REPLACE INTO journal VALUES (?, ?, ?, ?)", row)

    def _write_notes(self, notes: Mapping[str, object]) -> None:
        """None deletes a note."""
        for name, value in notes.items():
            if value is None:
                self._sql.execute("DELETE FROM notes WHERE name = ?", (name,))
                continue
            self._sql.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, pack(value)))

    def _trim(self) -> None:
        self._sql.execute("DELETE FROM journal WHERE stop <= ?", (self.needed_from(),))


def result_fields(results: Results) -> tuple[object, ...]:
    return results.layout.stored(), results.rows.tobytes(), results.values.tobytes()
