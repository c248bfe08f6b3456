"""Copy a state folder, whether or not its daemon is running.

usage: python3 backup.py STATE NEW_FOLDER

`deploy/backup.py` is a link to this file, and is run where streamvol is not installed. So it may
import only the standard library.
"""

import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

_DATABASE, _ARCHIVE = "state.db", "archive"


class BackupError(Exception):
    """The copy could not be made, and nothing of it is left."""


class WrongFolderError(BackupError):
    """A folder that was named is not fit for its part."""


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
    except (OSError, sqlite3.Error, RuntimeError) as error:  # The last is a loop of links.
        raise BackupError(f"cannot copy {state} to {copy}: {_cause(error)}") from None
    return size


def hold_still(database: sqlite3.Connection, archive: Path) -> list[Path]:
    """Open a read transaction, and list the archive as it was at that moment.

    One file too few would be a hole for ever, and one too many would force a rebuild. Files that
    are still entering are named in the database, and a start takes them back.
    """
    while True:
        before = _files_of(archive)
        database.execute("BEGIN")
        database.execute("SELECT count(*) FROM sqlite_master").fetchall()
        if before == _files_of(archive):
            return before
        database.execute("ROLLBACK")


def _files_of(archive: Path) -> list[Path]:
    """Not `glob`, to which a folder that may not be read is an empty one."""
    files = archive.iterdir() if archive.exists() else ()
    return sorted(file for file in files if file.match("[0-9]*.arrow"))


def _check_folders(state: Path, copy: Path, draft: Path) -> None:
    if copy.exists() and (not copy.is_dir() or any(copy.iterdir())):
        raise WrongFolderError(f"{copy} exists already; name a new or an empty folder")
    if not (state / _DATABASE).exists():
        raise WrongFolderError(f"{state} is not a state folder: it has no {_DATABASE}")
    if (state / _ARCHIVE).resolve() in draft.parents:
        raise WrongFolderError(f"{copy} is inside the archive, where it would be read as bars")
    if draft in (state.resolve(), *state.resolve().parents):
        raise WrongFolderError(f"{draft} would hold the unfinished copy; choose another name")


def _fill(draft: Path, state: Path) -> int:
    draft.mkdir(mode=state.stat().st_mode & 0o777 | 0o700, parents=True)  # No more open than it.
    (draft / _ARCHIVE).mkdir()
    source = f"{(state / _DATABASE).absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(draft / _DATABASE)) as snapshot:
        with closing(sqlite3.connect(source, uri=True, isolation_level=None)) as database:
            files = hold_still(database, state / _ARCHIVE)
            database.backup(snapshot)
        (verdict,) = snapshot.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok" or not snapshot.execute("PRAGMA user_version").fetchone()[0]:
            fault = "it holds no state" if verdict == "ok" else verdict.splitlines()[-1]
            raise sqlite3.DatabaseError(f"{_DATABASE} is damaged ({fault})")
    _copy_archive(files, draft / _ARCHIVE)
    copied = [draft / _DATABASE, *(draft / _ARCHIVE).iterdir()]
    for path in (*copied, draft / _ARCHIVE, draft):
        _sync(path)
    return sum(path.stat().st_size for path in copied)


def _copy_archive(files: list[Path], folder: Path) -> None:
    for place, file in enumerate(files):
        try:
            shutil.copy2(file, folder)  # Retention goes by the time that this keeps.
        except FileNotFoundError:
            if file.exists():
                raise
            # It has expired since it was listed. So have those before it, which would leave a hole.
            for earlier in files[: place + 1]:
                if not earlier.exists():
                    (folder / earlier.name).unlink(missing_ok=True)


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


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: python3 backup.py STATE NEW_FOLDER")
    try:
        back_up(*map(Path, sys.argv[1:]))
    except BackupError as failure:
        sys.exit(f"backup: {failure}")
