"""The state folder's SQLite database: making it, locking it, and refusing one that is not sound."""

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from streamvol.common.errors import InputError, StreamvolError
from streamvol.files.results.output import sync_folder
from streamvol.store.wal import fault_of_log, open_to_read

FORMAT = 3
FILE_NAME = "state.db"

_APPLICATION_ID = int.from_bytes(b"svol")
_LONGEST_PIECE = 16 * 2**20

# The column of each table that holds a record, or the number of one that is stored in `pieces`.
_RECORD_COLUMNS = {
    "notes": "value",
    "journal": "results",
    "blocks": "state",
    "pasts": "state",
    "book_results": "result",
}

# What each format added to the one before. A new database is one of format 1 with all of these.
_ADDED_BY_FORMAT = {
    2: (
        "ALTER TABLE journal ADD COLUMN news INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE series ADD COLUMN removed INTEGER",
        # These two take the place of `checkpoints`.
        "CREATE TABLE blocks (block INTEGER PRIMARY KEY, state BLOB NOT NULL)",
        "CREATE TABLE pasts (slot INTEGER PRIMARY KEY, state BLOB NOT NULL)",
    ),
    3: (
        "CREATE TABLE book_results (id INTEGER PRIMARY KEY, book TEXT NOT NULL, "
        "key INTEGER NOT NULL, time INTEGER NOT NULL, published_at INTEGER NOT NULL, "
        "result BLOB NOT NULL)",
        "CREATE INDEX book_rows ON book_results (book, key)",
        "CREATE TABLE pieces (record INTEGER, place INTEGER, piece BLOB NOT NULL, "
        "PRIMARY KEY (record, place))",
        *(
            f"CREATE TRIGGER {table}_pieces AFTER DELETE ON {table} "
            f"WHEN typeof(old.{column}) = 'integer' "
            f"BEGIN DELETE FROM pieces WHERE record = old.{column}; END"
            for table, column in _RECORD_COLUMNS.items()
        ),
    ),
}
_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE series (slot INTEGER PRIMARY KEY, symbol TEXT NOT NULL, interval TEXT NOT NULL);
CREATE TABLE journal (stop INTEGER PRIMARY KEY, kind INTEGER NOT NULL, results BLOB NOT NULL);
CREATE TABLE checkpoints (slot INTEGER PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE marks (sink TEXT PRIMARY KEY, published INTEGER NOT NULL);
{";".join(chain.from_iterable(_ADDED_BY_FORMAT.values()))};
"""
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)


class CannotWriteError(StreamvolError):
    """The disk refused a write, most often for being full. The same write can be tried again."""


class InUseError(StreamvolError):
    """Another process has the state folder."""


class DamagedError(InputError):
    def __init__(self, path: Path, fault: object) -> None:
        super().__init__(
            f"{path} is damaged ({fault}) and was left as it is; restore a backup, or move "
            f"{FILE_NAME}* out of the folder to rebuild the state from its archive"
        )


class Database:
    """With no folder, a scratch database that goes with the process. For one thread at a time.

    A `snapshot` only reads, and sees the database as it was when opened, whoever is writing it.
    """

    def __init__(self, folder: Path | None, snapshot: bool = False) -> None:
        self.path = folder / FILE_NAME if folder else Path("the scratch database")
        with ExitStack() as stack:
            if folder and not snapshot:
                stack.enter_context(_locked(folder))
            with self.errors():
                if folder:
                    _check(self.path) if snapshot or self.path.exists() else _create(self.path)
                sql = open_to_read(self.path) if snapshot else _connect(self.path if folder else "")
                self.sql = stack.enter_context(closing(sql))
                if snapshot:
                    self.sql.execute("BEGIN")
                elif folder:
                    self.sql.execute("PRAGMA journal_mode = WAL")
                    self.sql.execute("PRAGMA synchronous = FULL")
                    self.sql.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
                    # Some builds write zeros over all that is deleted, which doubles the writing.
                    self.sql.execute("PRAGMA secure_delete = OFF")
                else:
                    self.sql.executescript(_SCHEMA + "PRAGMA journal_mode = MEMORY;")
                # Without it, a row that is replaced would leave its pieces behind.
                self.sql.execute("PRAGMA recursive_triggers = ON")
                (self.format,) = self.sql.execute("PRAGMA user_version").fetchone()
            self.close = stack.pop_all().close

    def renew_snapshot(self) -> None:
        """See the database as it is now."""
        with self.errors():
            self.sql.execute("ROLLBACK")
            self.sql.execute("BEGIN")
            (self.format,) = self.sql.execute("PRAGMA user_version").fetchone()

    def damaged(self, fault: str) -> DamagedError:
        return DamagedError(self.path, fault)

    @contextmanager
    def migrating(self) -> Iterator[int]:
        """Bring the tables to this format, in a transaction in which to convert what they hold.

        It yields the format that they had.
        """
        with self.transaction() as sql:
            for newer in range(self.format + 1, FORMAT + 1):
                for statement in _ADDED_BY_FORMAT[newer]:
                    sql.execute(statement)
            yield self.format
            sql.execute(f"PRAGMA user_version = {FORMAT}")
        self.format = FORMAT

    def put(self, table: str, *row: object) -> None:
        """Insert or replace a row, all or none, whose one `bytes` is a record of any length."""
        assert table in _RECORD_COLUMNS
        insert = f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})"
        # SQLite's limit is on the whole row.
        most = min(_LONGEST_PIECE, self.sql.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) // 2)
        place, record = next((at, each) for at, each in enumerate(row) if isinstance(each, bytes))
        if len(record) <= most:
            self.sql.execute(insert, row)
            return
        with nullcontext() if self.sql.in_transaction else self.transaction():
            number = self._put_pieces(memoryview(record), most)
            self.sql.execute(insert, (*row[:place], number, *row[place + 1 :]))

    def checked(self, packed: object) -> memoryview:
        """Verify what a record's column holds. SQLite checks only its own structure."""
        if isinstance(packed, int) and self.format >= 3:
            packed = self._joined_pieces(packed)
        if isinstance(packed, bytes):
            body = memoryview(packed)[4:]
            if packed[:4] == zlib.crc32(body).to_bytes(4):
                return body
        raise self.damaged("a record fails its checksum")

    def unpack(self, packed: object) -> Any:
        return msgspec.msgpack.decode(self.checked(packed))

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Durable once the block has ended. If it raises, nothing was changed."""
        with self.errors(), self.sql:
            self.sql.execute("BEGIN IMMEDIATE")
            yield self.sql

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Sort SQLite's failures into those that may pass and those that will not."""
        try:
            yield
        except sqlite3.ProgrammingError:
            raise
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _NO_ROOM + _BUSY or code == sqlite3.SQLITE_READONLY:
                raise CannotWriteError(f"cannot write {self.path}: {error}") from None
            raise DamagedError(self.path, error) from None

    def _put_pieces(self, record: memoryview, size: int) -> int:
        """Store a record in pieces of this size, and return its number."""
        (number,) = self.sql.execute("SELECT ifnull(max(record), 0) + 1 FROM pieces").fetchone()
        pieces = ((number, at, record[at : at + size]) for at in range(0, len(record), size))
        self.sql.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)
        return int(number)

    def _joined_pieces(self, number: int) -> bytes:
        query = "SELECT CAST(piece AS BLOB) FROM pieces WHERE record = ? ORDER BY place"
        with self.errors():
            return b"".join(piece for (piece,) in self.sql.execute(query, (number,)))


def check_state_folder(folder: Path) -> None:
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} is not a state folder: it has no {FILE_NAME}")


def pack(value: object) -> bytes:
    return with_checksum(msgspec.msgpack.encode(value))


def with_checksum(record: bytes) -> bytes:
    return zlib.crc32(record).to_bytes(4) + record


def _connect(path: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=1)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The kernel frees this lock however the process ends, so it is never stale."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        why = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot keep state in {folder}: {why}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUseError(
                f"{folder} is in use by another streamvol; each daemon needs its own state folder"
            ) from None
        yield
    finally:
        os.close(lock)


def _create(path: Path) -> None:
    """Made whole under another name, so that an empty file is always damage and never new."""
    log = path.with_name(f"{path.name}-wal")
    if log.exists() and log.stat().st_size:
        raise DamagedError(path, f"it is missing, but {log.name} is there")
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with closing(_connect(draft)) as sql:
        sql.executescript("PRAGMA journal_mode = MEMORY;" + _SCHEMA)
    draft.replace(path)
    for folder in path.resolve().parents:  # Any of them may be as new as the file.
        sync_folder(folder)


def _check(path: Path) -> None:
    """Read only: an ordinary connection would fold the log into the file as it closed."""
    if not path.stat().st_size:
        raise DamagedError(path, "it is empty")
    log = path.with_name(f"{path.name}-wal")
    try:
        if fault := fault_of_log(log):
            raise DamagedError(log, fault)
    except OSError as error:
        raise InputError(f"cannot read {log}: {error.strerror}") from None
    with closing(open_to_read(path)) as sql:
        (found,) = sql.execute("PRAGMA user_version").fetchone()
        if sql.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,) or found < 1:
            raise DamagedError(path, "it is not a streamvol database")
        if found > FORMAT:
            raise InputError(
                f"{path} has format {found}, from a newer streamvol, and this one reads up to "
                f"{FORMAT}; it was left as it is: upgrade streamvol, or use another folder"
            )
        (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise DamagedError(path, verdict.splitlines()[-1])
