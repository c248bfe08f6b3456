"""What earlier state formats need: their migration, and the checkpoints of format 1."""

import json
from collections.abc import Iterator
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from streamvol.bus.links.memory import Memory
from streamvol.data.results import Results
from streamvol.engine.series_state import FieldPlaces, SeriesState, read_field
from streamvol.model.forecast import SMOOTHING
from streamvol.store.database import FORMAT, Database
from streamvol.store.journal import Journal
from streamvol.store.notes import IDENTITY, REJECTIONS

# A checkpoint had its series' latest bar, the state after and before that bar, and then its rings.
_HEAD_BYTES, _STATE_BYTES = 24, 6384


def migrate(database: Database, journal: Journal) -> None:
    """Bring the tables to today's format. Until then they can be read, and not written."""
    if database.format == FORMAT:
        return
    with database.migrating() as older:
        for entry in journal.entries(0) if older == 1 else ():
            counts = len(entry.to_publish), entry.stop
            database.sql.execute("UPDATE journal SET news = ? WHERE stop = ?", counts)


def link_memory(journal: Journal) -> Memory:
    """Make up for the note that format 1 lacked. A folder that has an identity has been run."""
    if journal.note(IDENTITY) is None:
        return Memory()
    return Memory(earlier_names=sorted({each.source for each in journal.note(REJECTIONS) or ()}))


class Checkpoints1:
    """They stay in their table, a row for each series, until the rebuild that an upgrade makes."""

    def __init__(self, database: Database, journal: Journal, window: int) -> None:
        self._database, self._journal, self._window = database, journal, window
        self._places: FieldPlaces = json.loads(
            files(__package__).joinpath("layout-1.json").read_bytes()
        )

    def positions(self, otherwise: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Check each record. All were saved together, and a series with no bar needed none."""
        for _ in self._each():
            pass
        count = len(self._journal.keys)
        return np.full(count, otherwise), np.ones(count, bool)

    def latest(self) -> Iterator[tuple[Results, list[int]]]:
        """Yield each series' latest result, with the time of its first bar."""
        for _, saved, latest in self._each():
            yield latest, [int(read_field(saved[_HEAD_BYTES:], self._places, "clock.first_time"))]

    def states(self) -> Iterator[tuple[int, SeriesState]]:
        before = _HEAD_BYTES + _STATE_BYTES
        returns = before + _STATE_BYTES
        y_hats = returns + 8 * self._window
        for slot, saved, latest in self._each():
            seq, record = int(latest.rows["seq"][0]) - 1, saved[before:returns]
            state = SeriesState(seq, record, self._places, saved[returns:y_hats], latest.rows)
            yield slot, state._replace(y_hats=saved[y_hats:][: 8 * SMOOTHING])

    def _each(self) -> Iterator[tuple[int, bytes, Results]]:
        with self._database.errors():
            for slot, packed in self._database.sql.execute("SELECT slot, state FROM checkpoints"):
                saved, latest = self._database.unpack(packed)
                yield slot, saved, self._journal.results_from(*latest)
