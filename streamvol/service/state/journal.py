"""What the database holds, read and written as our own types.

A position counts the rows ever written to the journal. Entries, cursors, the checkpoint and archive
files are all placed by it.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamvol.engine.bars import SeriesKey
from streamvol.engine.layout import stored_layout
from streamvol.engine.results import RESULT, Results
from streamvol.engine.series.table import SavedPast, SavedPresent
from streamvol.service.state.database import FORMAT, FROM_FORMAT_1, DamagedError, Database

# Free pages are reused. Past this many, left by a long outage, they go back to the disk.
_SPARE_PAGES = 32_768


class Kind(IntEnum):
    LIVE = 0  # Bars that were accepted, and whose results are news.
    HISTORY = 1  # Bars that were accepted, and are not published.
    ANNOUNCEMENT = 2  # Earlier results, to be published now.


def news_of(kind: Kind, results: Results) -> Results:
    """Those that are to be published."""
    return results[:0] if kind == Kind.HISTORY else results.news() if kind == Kind.LIVE else results


# Results to store together: those of new bars, and earlier ones to publish.
Change = Sequence[tuple[Kind, Results]]


class Entry(NamedTuple):
    stop: int  # The position after its last row.
    kind: Kind
    results: Results

    @property
    def news(self) -> Results:
        return news_of(self.kind, self.results)


class Checkpoint(NamedTuple):
    slot: int
    present: SavedPresent | bytes  # Format 1 had bytes, and no past.
    past: SavedPast | None  # To save None leaves it as it is.
    latest: Results


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._sql = database.sql
        with database.errors():
            (self._format,) = self._sql.execute("PRAGMA user_version").fetchone()
            rows = self._sql.execute("SELECT slot, symbol, interval FROM series").fetchall()
        if [row[0] for row in rows] != list(range(len(rows))):
            raise self.damaged("series are missing")
        self.keys = [SeriesKey(symbol, interval) for _, symbol, interval in rows]

    def damaged(self, fault: str) -> DamagedError:
        return DamagedError(self._database.path, fault)

    def migrate(self) -> None:
        """Bring the tables to this format. Until then they can be read, and not written."""
        if self._format == FORMAT:
            return
        with self._database.transaction() as sql:
            for statement in FROM_FORMAT_1:
                sql.execute(statement)
            for entry in self.entries(0):
                sql.execute(
                    "UPDATE journal SET news = ? WHERE stop = ?", (len(entry.news), entry.stop)
                )
            sql.execute(f"PRAGMA user_version = {FORMAT}")
        self._format = FORMAT

    def note(self, name: str, default: Any = None) -> Any:
        with self._database.errors():
            row = self._sql.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return self._unpack(row[0]) if row else default

    def notes_from(self, prefix: str) -> Iterator[tuple[str, Any]]:
        """Those whose names start so, in order."""
        query = "SELECT name, value FROM notes WHERE name >= ? AND name < ? ORDER BY name"
        with self._database.errors():
            for name, packed in self._sql.execute(query, (prefix, f"{prefix}\U0010ffff")):
                yield name, self._unpack(packed)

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
                yield Entry(after, Kind(kind), self._results(self._unpack(packed)))

    def checkpoints(self) -> Iterator[Checkpoint]:
        query = "SELECT slot, state, NULL FROM checkpoints"
        if self._format > 1:
            query = (
                "SELECT slot, c.state, p.state FROM checkpoints c LEFT JOIN pasts p USING (slot)"
            )
        with self._database.errors():
            for slot, packed, past in self._sql.execute(query):
                present, latest = self._unpack(packed)
                if not isinstance(present, bytes):
                    present, past = SavedPresent(*present), SavedPast(*self._unpack(past))
                yield Checkpoint(slot, present, past, self._results(latest))

    def append(
        self, keys: Sequence[SeriesKey], entries: Sequence[Entry], notes: Mapping[str, object]
    ) -> None:
        new_keys = keys[len(self.keys) :]
        # One statement is a transaction by itself, and a live bar is quicker for it.
        is_single = len(entries) == 1 and not new_keys and not notes
        with self._database.errors() if is_single else self._database.transaction():
            self._add_series(keys)
            self._write_entries(entries)
            self._write_notes(notes)
        self.keys += new_keys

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

    def checkpoint(
        self,
        keys: Sequence[SeriesKey],
        checkpoints: Iterable[Checkpoint],
        notes: Mapping[str, object],
        entries: Sequence[Entry] = (),
        replace_all: bool = False,
    ) -> None:
        """Save series as they are at the position in the note `sealed`."""
        with self._database.transaction() as sql:
            self._add_series(keys)
            if replace_all:
                sql.execute("DELETE FROM checkpoints")
                sql.execute("DELETE FROM pasts")
            for slot, present, past, latest in checkpoints:
                row = slot, _pack((present, _fields(latest)))
                sql.execute("INSERT OR REPLACE INTO checkpoints VALUES (?, ?)", row)
                if past:
                    sql.execute("INSERT OR REPLACE INTO pasts VALUES (?, ?)", (slot, _pack(past)))
            # History is now in the archive, and no sink waits for it.
            sql.execute(
                "DELETE FROM journal WHERE stop > ? AND NOT news", (self.note("sealed", 0),)
            )
            self._write_entries(entries)
            self._write_notes(notes)
            self._trim()
        self.keys += keys[len(self.keys) :]

    def _write_entries(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            row = entry.stop, int(entry.kind), _pack(_fields(entry.results)), len(entry.news)
            self._sql.execute("INSERT OR REPLACE INTO journal VALUES (?, ?, ?, ?)", row)

    def _add_series(self, keys: Sequence[SeriesKey]) -> None:
        if len(keys) > len(self.keys):
            new = [(slot, *keys[slot]) for slot in range(len(self.keys), len(keys))]
            self._sql.executemany("INSERT OR REPLACE INTO series VALUES (?, ?, ?)", new)

    def _write_notes(self, notes: Mapping[str, object]) -> None:
        """None deletes a note."""
        for name, value in notes.items():
            if value is None:
                self._sql.execute("DELETE FROM notes WHERE name = ?", (name,))
                continue
            self._sql.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, _pack(value)))

    def _trim(self) -> None:
        needed = min([self.note("sealed", 0), *self.cursors().values()])
        self._sql.execute("DELETE FROM journal WHERE stop <= ?", (needed,))

    def _unpack(self, packed: object) -> Any:
        # SQLite checks its own structure, and not the bytes that it holds for us.
        if not isinstance(packed, bytes) or packed[:4] != zlib.crc32(packed[4:]).to_bytes(4):
            raise self.damaged("a record fails its checksum")
        return msgspec.msgpack.decode(packed[4:])

    def _results(self, fields: list[Any]) -> Results:
        layout, row_bytes, value_bytes = fields
        rows = np.frombuffer(row_bytes, RESULT)
        if rows["series"].max() >= len(self.keys):
            raise self.damaged("series are missing")
        values = np.frombuffer(value_bytes, "<f8").reshape(len(rows), -1)
        return Results(self.keys, stored_layout(layout), rows, values)


def _fields(results: Results) -> tuple[object, bytes, bytes]:
    return results.layout.stored(), results.rows.tobytes(), results.values.tobytes()


def _pack(value: object) -> bytes:
    packed = msgspec.msgpack.encode(value)
    return zlib.crc32(packed).to_bytes(4) + packed
