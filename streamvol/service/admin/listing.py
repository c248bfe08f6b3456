"""The series in a state folder, read from a snapshot, so that a running daemon never notices."""

from contextlib import closing
from pathlib import Path

from streamvol.engine.bars import SeriesKey
from streamvol.service.state.database import Database
from streamvol.service.state.fingerprint import FINGERPRINT_NOTE
from streamvol.service.state.journal import Journal
from streamvol.service.state.recovery import Span, StoredSeries


def stored_spans(folder: Path) -> dict[SeriesKey, Span]:
    with closing(Database(folder, snapshot=True)) as database:
        journal = Journal(database)
        return StoredSeries(database, journal, journal.note(FINGERPRINT_NOTE, {})).spans
