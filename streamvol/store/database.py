"""The state folder's SQLite database: making it, locking it, and refusing one that is not sound."""

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from streamvol.common.errors import InputError, StreamvolError

FORMAT = 2
FILE_NAME = "state.db"

_APPLICATION_ID = int.from_bytes(b"svol")
# What format 2 added. It keeps its checkpoints in `blocks` and `pasts`, and none in `checkpoints`.
FROM_FORMAT_1 = (
    "ALTER TABLE journal ADD COLUMN news INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE series ADD COLUMN removed INTEGER",
    "CREATE TABLE blocks (block INTEGER PRIMARY KEY, state BLOB NOT NULL)",
    "CREATE TABLE pasts (slot INTEGER PRIMARY KEY, state BLOB NOT NULL)",
)
_SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE series (slot INTEGER PRIMARY KEY, symbol TEXT NOT NULL, interval TEXT NOT NULL);
CREATE TABLE journal (stop INTEGER PRIMARY KEY, kind INTEGER NOT NULL, results BLOB NOT NULL);
CREATE TABLE checkpoints (slot INTEGER PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE marks (sink TEXT PRIMARY KEY, published INTEGER NOT NULL);
{";".join(FROM_FORMAT_1)};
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
                self.sql = stack.enter_context(
                    closing(
                        _reader(self.path) if snapshot else _connect(self.path if folder else "")
                    )
                )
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
                (self.format,) = self.sql.execute("PRAGMA user_version").fetchone()
            self.close = stack.pop_all().close

    def damaged(self, fault: str) -> DamagedError:
        return DamagedError(self.path, fault)

    def checked(self, packed: object) -> memoryview:
        """SQLite checks its own structure, and not the bytes that it holds for us."""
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


def check_state_folder(folder: Path) -> None:
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} is not a state folder: it has no {FILE_NAME}")


def pack(value: object) -> bytes:
    packed = msgspec.msgpack.encode(value)
    return zlib.crc32(packed).to_bytes(4) + packed


def _reader(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)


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


def _check(path: Path) -> None:
    """Read only: an ordinary connection would fold the log into the file as it closed."""
    if not path.stat().st_size:
        raise DamagedError(path, "it is empty")
    with closing(_reader(path)) as sql:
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
