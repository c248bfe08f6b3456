"""Copy a state folder, whether or not its daemon is running.

usage: python3 backup.py STATE NEW_FOLDER

`deploy/backup.py` is a link to this file, and is run where streamvol is not installed. So it may
import only the standard library.
"""

from __future__ import annotations  # The machine's own Python may be older than streamvol's.

import os
import re
import shutil
import sqlite3
import struct
import sys
import zlib
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

_DATABASE, _ARCHIVE = "state.db", "archive"
_FOLDERS = (_ARCHIVE, "parts")


class BackupError(Exception):
    """The copy could not be made, and nothing of it is left."""


class WrongFolderError(BackupError):
    """A folder that was named is not fit for its part."""


class _DamageError(Exception):
    """What was read would not make a whole copy."""


def back_up(state: Path, copy: Path) -> int:
    """The copy gets its name only once it is whole and on the disk. Returns its size in bytes."""
    try:
        target = copy.resolve()
        draft = target.parent / f"{target.name}.partial"
        _check_folders(state, copy, draft)
        shutil.rmtree(draft, ignore_errors=True)
        try:
            size = _fill(draft, state)
            draft.rename(target)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            raise
        _sync(target.parent)
    # A RuntimeError is a loop of links.
    except (OSError, sqlite3.Error, _DamageError, RuntimeError) as error:
        raise BackupError(f"cannot copy {state} to {copy}: {_cause(error)}") from None
    return size


def hold_still(database: sqlite3.Connection, *folders: Path) -> list[Path]:
    """Open a read transaction, and list the folders' files as they were at that moment.

    One file too few would be a hole for ever, and one too many would force a rebuild. Files that
    are still entering are named in the database, and a start takes them back.
    """
    while True:
        before = _files_of(*folders)
        database.execute("BEGIN")
        database.execute("SELECT count(*) FROM sqlite_master").fetchall()
        if before == _files_of(*folders):
            return before
        database.execute("ROLLBACK")


def _files_of(*folders: Path) -> list[Path]:
    """Not `glob`, to which a folder that may not be read is an empty one."""
    files = (file for folder in folders if folder.exists() for file in folder.iterdir())
    return sorted(file for file in files if file.match("[0-9]*.arrow"))


def _check_folders(state: Path, copy: Path, draft: Path) -> None:
    if copy.exists() and (not copy.is_dir() or any(copy.iterdir())):
        raise WrongFolderError(f"{copy} exists already; name a new or an empty folder")
    if not (state / _DATABASE).exists():
        raise WrongFolderError(f"{state} is not a state folder: it has no {_DATABASE}")
    if any((state / name).resolve() in draft.parents for name in _FOLDERS):
        raise WrongFolderError(f"{copy} is inside the archive, where it would be read as bars")
    if draft in (state.resolve(), *state.resolve().parents):
        raise WrongFolderError(f"{draft} would hold the unfinished copy; choose another name")


def _fill(draft: Path, state: Path) -> int:
    draft.mkdir(mode=state.stat().st_mode & 0o777 | 0o700, parents=True)  # No more open than it.
    files = _copy_database(state, draft / _DATABASE)
    for name in _FOLDERS:
        if name == _ARCHIVE or (state / name).exists():
            (draft / name).mkdir()
            _copy_files([file for file in files if file.parent.name == name], draft / name)
            _check_copies(draft / name, state / name)
    _check_newest_file(draft, state)
    copied = list(draft.rglob("*"))
    for path in (*copied, draft):
        _sync(path)
    return sum(path.stat().st_size for path in copied if path.is_file())


def _copy_database(state: Path, copy: Path) -> list[Path]:
    """Copy it as of one moment, and list the files that the folders had then."""
    source = state / _DATABASE
    if fault := fault_of_log(state / f"{_DATABASE}-wal"):
        raise _DamageError(f"{source}-wal is damaged ({fault})")
    written = source.stat().st_mtime_ns
    with closing(sqlite3.connect(copy)) as snapshot:
        with closing(open_to_read(source)) as database:
            files = hold_still(database, *(state / name for name in _FOLDERS))
            database.backup(snapshot)
            is_unseen = database.execute("PRAGMA locking_mode").fetchone() == ("exclusive",)
        if is_unseen and source.stat().st_mtime_ns != written:
            raise _DamageError("a daemon started on it meanwhile; try again")
        (verdict,) = snapshot.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok" or not snapshot.execute("PRAGMA user_version").fetchone()[0]:
            fault = "it holds no state" if verdict == "ok" else verdict.splitlines()[-1]
            raise _DamageError(f"{_DATABASE} is damaged ({fault})")
    return files


def _copy_files(files: list[Path], folder: Path) -> None:
    for place, file in enumerate(files):
        try:
            shutil.copy2(file, folder)  # Retention goes by the time that this keeps.
        except FileNotFoundError:
            if file.exists():
                raise
            if any(earlier.exists() for earlier in files[:place]):
                raise _DamageError(f"{file} is missing") from None
            # It has expired since it was listed. So have those before it, which would leave a hole.
            for earlier in files[:place]:
                (folder / earlier.name).unlink(missing_ok=True)


def _check_copies(copies: Path, folder: Path) -> None:
    """Refuse a copy that is damaged, or a hole between two, by its name in `folder`."""
    reached = None
    for copy, start, stop in _segments_of(copies):
        if reached is not None and reached < start:
            raise _missing(folder, reached, start)
        with copy.open("rb") as file:
            if fault := fault_of_contents(file):
                raise _DamageError(f"{folder / copy.name} {fault}")
        reached = stop


def _check_newest_file(draft: Path, state: Path) -> None:
    """Refuse an archive that ends before the position that the database has for its end."""
    with closing(sqlite3.connect(draft / _DATABASE)) as snapshot:
        note = snapshot.execute("SELECT value FROM notes WHERE name = 'archived'").fetchone()
    if note and (segments := _segments_of(draft / _ARCHIVE)):
        # After its checksum comes MessagePack: a small number, or a byte of type and a large one.
        archived, reached = int.from_bytes(note[0][5:] or note[0][4:], "big"), segments[-1][2]
        if reached < archived:
            raise _missing(state / _ARCHIVE, reached, archived)


def _segments_of(folder: Path) -> list[tuple[Path, int, int]]:
    """List the files in order, each with the positions at which it starts and stops."""
    names = filter(None, (FILE_NAME.fullmatch(file.name) for file in _files_of(folder)))
    return [(folder / name[0], int(name[1]), int(name[2])) for name in names]


def _missing(folder: Path, start: int, stop: int) -> _DamageError:
    return _DamageError(f"{folder}/{start:014d}-{stop:014d}.arrow is missing")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


# From here to the end of the functions, all is copied from `files/archive_names.py`,
# `files/results/checksums.py` and `store/wal.py`. Change it there first: a test compares them.

FILE_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")
_MAGIC = b"ARROW1"
_STORED_KEY = b"\x12\0\0\0streamvol.checksum\0"
_STORED_SUM = re.compile(rb"\x0e\0\0\0crc32:([0-9a-f]{8})\0")
_CHUNK = 2**20  # Far more than the last batch takes.
_LOST = "has lost its checksum"
_LOG_HEADER = struct.Struct(">4I8s2I")  # Magic, version, page size, resets, salts, checksum.
_FRAME_HEADER = struct.Struct(">2I8s2I")  # Page, 0 unless it ends a commit, salts, checksum.
_SECTOR = 512


def fault_of_ends(file: BinaryIO) -> str:
    """Say what a look at its first and last bytes shows to be wrong with a file, if anything."""
    size = file.seek(0, os.SEEK_END)
    if size < 24 or _read(file, size - 6, 6) != _MAGIC:
        return "is cut short"
    return "" if _read(file, 0, 6) == _MAGIC else "is damaged at its start"


def fault_of_contents(file: BinaryIO) -> str:
    """Read a whole file, and say what is wrong with it. Those of 0.1 and 0.2 have no checksum."""
    if fault := fault_of_ends(file):
        return fault
    size = file.seek(0, os.SEEK_END)
    is_promised, place = _find_checksum(file, size)
    if place is None:
        return _LOST if is_promised else ""
    crc = _crc_of(file, place + 8, size, _crc_of(file, 0, place, 0))
    return "" if _read(file, place, 8) == b"%08x" % crc else "fails its checksum"


def _find_checksum(file: BinaryIO, size: int) -> tuple[bool, int | None]:
    """Tell whether the file promises a checksum, and where its digits are."""
    footer = size - 10 - int.from_bytes(_read(file, size - 10, 4), "little")
    start = max(footer - _CHUNK, 0)
    tail = _read(file, start, size - start)
    places = [start + found.start(1) for found in _STORED_SUM.finditer(tail)]
    return _STORED_KEY in tail, max(places, default=None)


def _crc_of(file: BinaryIO, start: int, stop: int, crc: int) -> int:
    for place in range(start, stop, _CHUNK):
        crc = zlib.crc32(_read(file, place, min(_CHUNK, stop - place)), crc)
    return crc


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def fault_of_log(log: Path) -> str:
    """Say where a log is damaged, if it is. A torn last commit is no damage."""
    try:
        # A log that is being written can look broken, but not twice in one place.
        with log.open("rb") as first, log.open("rb") as second:
            found = _find_break(first)
            if not found or found != _find_break(second):
                return ""
    except FileNotFoundError:
        return ""
    place, _ = found
    return f"commits follow a break at byte {place:,}" if place else "its header is spoilt"


def open_to_read(database: Path) -> sqlite3.Connection:
    """Connect without changing the database or its log, even in a folder that is read-only."""
    address = f"{database.absolute().as_uri()}?mode=ro"
    has_log, has_index = (Path(f"{database}-{suffix}").exists() for suffix in ("wal", "shm"))
    if (has_log and has_index) or os.access(database.parent, os.W_OK):
        return sqlite3.connect(address, uri=True, isolation_level=None)
    # No daemon has it, and SQLite can make no file here. So it keeps the log's index in memory.
    address += "&vfs=unix-none" if has_log else "&immutable=1"
    connection = sqlite3.connect(address, uri=True, isolation_level=None)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def _find_break(log: BinaryIO) -> tuple[int, bytes] | None:
    """Find the first bad frame, and the log's salts, if that frame had been synced.

    A commit is synced before the next begins. So a frame was synced if the end of its commit, or
    of a later one, has a sound frame after it. Frames from before a reset have other salts.
    """
    header, size = log.read(_LOG_HEADER.size), os.fstat(log.fileno()).st_size
    if len(header) < _LOG_HEADER.size or size <= _LOG_HEADER.size:
        return None
    magic, _, page_size, _, salts, *sums = _LOG_HEADER.unpack(header)
    order = ">" if magic & 1 else "<"
    if magic >> 1 != 0x377F0682 >> 1 or _summed(header[:24], order, [0, 0]) != sums:
        return 0, salts  # The header is synced before any frame is written.
    broken_at, follows_commit, length = 0, False, _FRAME_HEADER.size + page_size
    for place in range(_LOG_HEADER.size, size, length):
        if len(frame := log.read(length)) < length:
            break
        _, ends_commit, frame_salts, *frame_sums = _FRAME_HEADER.unpack_from(frame)
        is_ours = frame_salts == salts
        is_sound = is_ours and _summed(frame[:8] + frame[24:], order, sums) == frame_sums
        if is_sound and follows_commit:
            return broken_at, salts
        if not is_sound and not broken_at:
            broken_at = place
        # A power cut can leave a header that lies in two sectors half old and half new.
        is_header_whole = is_sound or place % _SECTOR + _FRAME_HEADER.size <= _SECTOR
        follows_commit = bool(broken_at and ends_commit and is_ours and is_header_whole)
        sums = frame_sums
    return None


def _summed(data: bytes, order: str, sums: list[int]) -> list[int]:
    """Carry SQLite's checksum on over these bytes."""
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return [first, second]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: python3 backup.py STATE NEW_FOLDER")
    try:
        back_up(*map(Path, sys.argv[1:]))
    except BackupError as failure:
        sys.exit(f"backup: {failure}")
