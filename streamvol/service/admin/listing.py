"""The series in a state folder, read from a snapshot, so that a running daemon never notices."""

from contextlib import closing
from pathlib import Path

from streamvol.data.bars import SeriesKey
from streamvol.store.database import Database
from streamvol.store.fingerprint import FINGERPRINT_NOTE
from streamvol.store.journal import Journal
from streamvol.store.recovery import Span, StoredSeries


def stored_spans(folder: Path) -> dict[SeriesKey, Span]:
    with closing(Database(folder, snapshot=True)) as database:
        journal = Journal(database)
        return StoredSeries(database, journal, journal.note(FINGERPRINT_NOTE, {})).spans
