"""The series as the database has them: checkpoints, and the journal's rows since."""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results, joined
from streamvol.engine.engine import Engine, Span
from streamvol.store.budget import Unsaved
from streamvol.store.buffers import LatestResults
from streamvol.store.checkpoints import BLOCK, SavedBlocks
from streamvol.store.database import Database
from streamvol.store.journal import Entry, Journal, Kind
from streamvol.store.legacy import Checkpoints1
from streamvol.store.notes import CHECKPOINTED, FINGERPRINT, Fingerprint

_REDONE_AT_ONCE = 400_000  # Rows. A series' bars cost less together, and all take memory.


class StoredSeries:
    def __init__(self, database: Database, journal: Journal, fingerprint: Fingerprint) -> None:
        """Refuse a database that is not whole."""
        self.fingerprint, self.checkpointed = fingerprint, journal.note(CHECKPOINTED) or 0
        self.keys, self.slots = journal.keys, journal.slots()
        self.checkpoints: SavedBlocks | Checkpoints1
        if "period" in fingerprint:
            self.checkpoints = SavedBlocks(database, journal, fingerprint)
        else:
            window = fingerprint.get("settings", {}).get("window", 0)
            self.checkpoints = Checkpoints1(database, journal, window)
        self._saved_at, is_known = self.checkpoints.positions(otherwise=self.checkpointed)
        self.entries: list[Entry] = []  # Those of bars.
        reached = self.checkpointed
        for entry in journal.entries(reached):
            if entry.start != reached:
                raise database.damaged("part of the journal is missing")
            reached, rows = entry.stop, entry.results.rows
            if entry.kind != Kind.ANNOUNCEMENT:
                self.entries.append(entry)
                is_known[rows["series"][rows["seq"] == 1]] = True
        if not is_known[list(self.slots.values())].all():
            raise database.damaged("part of a checkpoint is missing")

    def unsaved(self, entry: Entry) -> Results:
        """Give its rows that their series' checkpoints lack."""
        is_new = self._saved_at[entry.results.rows["series"]] < entry.stop
        return entry.results if is_new.all() else entry.results[is_new]

    @cached_property
    def spans(self) -> dict[SeriesKey, Span]:
        bars, last = np.zeros((2, len(self.keys)), np.int64)
        first = np.full(len(self.keys), np.iinfo(np.int64).max)
        for latest, first_times in self.checkpoints.latest():
            slots, rows = latest.rows["series"], latest.rows
            bars[slots], last[slots] = rows["seq"], rows["time"]
            first[slots] = np.where(rows["seq"] > 0, first_times, first[slots])
        for entry in self.entries:
            rows = self.unsaved(entry).rows
            bars[rows["series"]], last[rows["series"]] = rows["seq"], rows["time"]
            np.minimum.at(first, rows["series"], rows["time"])
        spans = list(map(Span, bars.tolist(), first.tolist(), last.tolist(), strict=True))
        return {key: spans[slot] for key, slot in self.slots.items() if spans[slot].bars}

    def latest(self) -> Iterator[Results]:
        """Yield runs that end with each series' last result, from the newest back."""
        if unsaved := list(filter(len, map(self.unsaved, self.entries))):
            yield joined(unsaved)
        for latest, _ in self.checkpoints.latest():
            yield latest[latest.rows["seq"] > 0]

    def load(self, engine: Engine, latest: LatestResults, unsaved: Unsaved[int]) -> None:
        """Load into an engine of the same numbers and period, which has the series' slots."""
        assert isinstance(self.checkpoints, SavedBlocks)
        for saved, results in self.checkpoints.each():
            engine.load(saved)
            latest.update(results)
        last_saved = max(self.checkpointed, int(self._saved_at.max(initial=0)))
        unsaved.budget = sum(len(e.results) for e in self.entries if e.stop > last_saved)
        for start, results in self._to_redo():
            engine.redo(results)
            blocks = np.unique(latest.update(results) // BLOCK)
            # Those saved longest ago take the first turns again.
            unsaved.add(blocks[np.argsort(self._saved_at[blocks * BLOCK])].tolist(), start)

    def _to_redo(self) -> Iterator[tuple[int, Results]]:
        """Yield runs of the rows that the checkpoints lack, each with its position."""
        waiting, count, start = list[Results](), 0, 0
        for entry in self.entries:
            if results := self.unsaved(entry):
                start = start if waiting else entry.start
                waiting.append(results)
                count += len(results)
            if waiting and (count >= _REDONE_AT_ONCE or entry is self.entries[-1]):
                yield start, joined(waiting)
                waiting, count = [], 0


def stored_spans(folder: Path) -> dict[SeriesKey, Span]:
    """Read a folder's series from a snapshot, so that a running daemon never notices."""
    with closing(Database(folder, snapshot=True)) as database:
        journal = Journal(database)
        return StoredSeries(database, journal, journal.note(FINGERPRINT) or {}).spans


def stored_fingerprint(folder: Path) -> Fingerprint:
    """Read what a folder that no daemon has was last run with. It is empty for a new one."""
    with closing(Database(folder)) as database:
        return Journal(database).note(FINGERPRINT) or {}
