"""A state folder's stored rows as of one moment, read without its lock and without changing it."""

from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError
from streamvol.data.layout import layout_for
from streamvol.data.results import Results
from streamvol.files.arrays import Integers
from streamvol.files.results.archive_table import UNKNOWN_TIME, archive_schema, archive_table
from streamvol.store.archive import FOLDER_NAME
from streamvol.store.database import Database, check_state_folder
from streamvol.store.journal import Entry, Journal, Kind, buffer_of
from streamvol.store.notes import ARCHIVED, CHECKPOINTED, FINGERPRINT, PENDING_FILES
from streamvol.store.segments import SegmentFolder
from streamvol.store.stored_series import StoredSeries


class FolderView:
    """The archive's files, and as tables of the same kind, the journal's rows that they lack.

    The database is closed before any file is read, since a reader makes a daemon's log grow.
    """

    def __init__(self, folder: Path, with_checkpoints: bool) -> None:
        """`with_checkpoints` also reads each series' last result, if any file has expired."""
        check_state_folder(folder)
        with closing(Database(folder, snapshot=True)) as database:
            self.files = files = _files_at_one_moment(database, folder / FOLDER_NAME)
            journal = Journal(database)
            files.take_back(journal.note(PENDING_FILES) or ())
            archived = max(journal.note(ARCHIVED) or 0, files.stop)
            if archived and not files.path.is_dir():
                raise InputError(f"{files.path} is missing; copy it back from a backup")
            files.expect(archived)
            checkpointed = journal.note(CHECKPOINTED) or 0

            self.series = set(journal.slots())
            # A database that is older than the archive, as after a restore, may lack some.
            self.knows_every_series = archived <= max(checkpointed, journal.last_stop())
            self.has_expired = not files.covers(archived)
            entries = _unarchived_entries(database, journal, archived, checkpointed)
            self.unarchived: list[pa.Table] = []
            for _, alike in groupby(entries, lambda entry: entry.results.layout):
                rows = buffer_of(list(alike), journal.keys)
                self.unarchived.append(_table(rows.view(), rows.published_at()))

            fingerprint = journal.note(FINGERPRINT) or {}
            self.checkpointed: list[pa.Table] = []  # From the newest back.
            if with_checkpoints and self.has_expired:
                for last in StoredSeries(database, journal, fingerprint).latest():
                    self.checkpointed.append(_table(last, np.full(len(last), UNKNOWN_TIME)))
        settings = fingerprint.get("settings", {})
        layout = layout_for(tuple(settings.get("horizons", ())), tuple(settings.get("levels", ())))
        self.schema = archive_schema(layout, settings)  # What the folder's next file would have.


def _files_at_one_moment(database: Database, path: Path) -> SegmentFolder:
    """List the files, and bring the snapshot to a moment at which there were just those."""
    files = SegmentFolder(path, is_ours=False)
    while True:
        database.renew_snapshot()
        before, files = files, SegmentFolder(path, is_ours=False)
        if files.segments == before.segments:
            return files


def _unarchived_entries(
    database: Database, journal: Journal, archived: int, checkpointed: int
) -> Iterator[Entry]:
    # From the archive's end to the checkpoints there were only announcements, which may be gone.
    reached = max(archived, checkpointed)
    for entry in journal.entries(archived):
        if entry.start > reached:
            raise database.damaged("part of the journal is missing")
        reached = max(reached, entry.stop)
        if entry.kind != Kind.ANNOUNCEMENT:
            yield entry


def _table(results: Results, published_at: Integers) -> pa.Table:
    return archive_table(results, published_at, archive_schema(results.layout, {}))
