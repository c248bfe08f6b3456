"""Copy a state folder, whether or not its daemon is running. Needs only the standard library.

usage: python3 backup.py STATE NEW_FOLDER
"""

import shutil
import sqlite3
import sys
from contextlib import closing, suppress
from pathlib import Path


def back_up(state: Path, copy: Path) -> None:
    """The copy gets its name only once it is whole."""
    draft = copy.with_name(f"{copy.name}.partial")
    shutil.rmtree(draft, ignore_errors=True)
    (draft / "archive").mkdir(parents=True)
    source = f"{(state / 'state.db').absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(source, uri=True, isolation_level=None)) as database:
        archive = hold_still(database, state / "archive")
        with closing(sqlite3.connect(draft / "state.db")) as snapshot:
            database.backup(snapshot)
    for file in archive:
        with suppress(FileNotFoundError):  # Past its retention since it was listed.
            shutil.copy2(file, draft / "archive")  # Retention goes by the time that this keeps.
    draft.rename(copy)


def hold_still(database: sqlite3.Connection, archive: Path) -> list[Path]:
    """Open a read transaction, and list the archive as it was at that moment.

    One file too few would be a hole for ever, and one too many would force a rebuild.
    """
    while True:
        before = sorted(archive.glob("[0-9]*.arrow"))
        database.execute("BEGIN")
        database.execute("SELECT count(*) FROM sqlite_master").fetchall()
        if before == sorted(archive.glob("[0-9]*.arrow")):
            return before
        database.execute("ROLLBACK")


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit("usage: python3 backup.py STATE NEW_FOLDER")
    state, copy = map(Path, sys.argv[1:])
    try:
        if copy.exists():
            sys.exit(f"backup: {copy} exists already")
        if not (state / "state.db").exists():
            sys.exit(f"backup: {state} is not a state folder: it has no state.db")
        back_up(state, copy)
    except (OSError, sqlite3.Error) as error:
        sys.exit(f"backup: cannot copy {state} to {copy}: {error}")


if __name__ == "__main__":
    main()
