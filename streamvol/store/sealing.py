"""Moving the journal's rows on, to the archive and into checkpoints, a little at a time."""

import time
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from streamvol.data.results import Results, joined
from streamvol.engine.building.builder import StageKey
from streamvol.engine.options.options import Options
from streamvol.engine.series.saving import note_saved
from streamvol.engine.series.table import SeriesTable
from streamvol.store.archive import BATCH_ROWS, Archive, MemoryArchive, Staging
from streamvol.store.buffers import LatestResults, ResultBuffer
from streamvol.store.checkpoints import BLOCK, Checkpoints, PackedBlock, packed_block
from streamvol.store.database import Database
from streamvol.store.fingerprint import FINGERPRINT_NOTE, Fingerprint
from streamvol.store.inputs import Inputs
from streamvol.store.journal import SEALED_NOTE, Entry, Journal, Kind
from streamvol.store.unsaved import Unsaved

ENTERING_NOTE = "entering"  # Staged archive files whose change is not yet committed.

_ARCHIVED_NOTE = "archived"
# An archive file has this many rows, so that reading a series back opens few.
_LEAST_ROWS, _ROWS_FOR_A_SERIES = 50_000, 10


class Sealing:
    latest: LatestResults
    roll_seconds: float

    def __init__(
        self,
        database: Database,
        journal: Journal,
        archive: Archive | MemoryArchive,
        stored: Fingerprint,
        options: Options,
    ) -> None:
        self._journal, self._archive, self._stored = journal, archive, stored
        self._checkpoints, self._layout = Checkpoints(database, journal), options.layout
        self.position: int = max(journal.note(SEALED_NOTE, 0), journal.last_stop())
        self.archived: int = max(journal.note(_ARCHIVED_NOTE, 0), archive.stop)
        self.unarchived = ResultBuffer([], self._layout)
        self.unsaved = Unsaved[int]()  # Blocks, by the position of their first unsaved row.
        self._unarchived_from = self._stock_position = self.position
        self._unarchived_at, self._stock_rows = time.monotonic(), 0
        self._released: set[int] = set()

    def start(self, table: SeriesTable, inputs: Inputs, entries: Sequence[Entry]) -> None:
        """Take the journal's rows that the archive lacks."""
        self._table, self._inputs = table, inputs
        self.latest = LatestResults(table.keys, self._layout)
        self.unarchived = ResultBuffer(table.keys, self._layout)
        lacking = [entry for entry in entries if entry.stop > self.archived]
        if lacking and lacking[0].results.layout is not self._layout:
            self._add_file(joined([entry.results for entry in lacking]))
        elif lacking:
            self.unarchived.reserve(sum(len(entry.results) for entry in lacking))
            for entry in lacking:
                self.unarchived.add(entry.results)
            self._unarchived_from, self._stock_rows = lacking[0].start, len(self.unarchived)
        self._release()

    def note(self, entry: Entry) -> None:
        """It has just been journalled."""
        if entry.kind != Kind.ANNOUNCEMENT:
            if not self.unarchived:
                self._unarchived_from, self._unarchived_at = entry.start, time.monotonic()
            self.unarchived.add(entry.results)
        self.unsaved.credit += len(entry.results)
        self.position = entry.stop

    def is_due(self) -> bool:
        return (
            self.unsaved.is_due
            or self._inputs.is_due
            or len(self.unarchived) - self._archive.rows_ahead >= BATCH_ROWS
            or self._is_file_due()
        )

    def keep_up(self) -> None:
        ahead = self._archive.rows_ahead
        if len(self.unarchived) - ahead > 3 * BATCH_ROWS:  # As after a restart.
            some = self.unarchived.view()[: ahead + 3 * BATCH_ROWS]
            self._archive.write_ahead(some, self._stored["settings"])
        elif self._is_file_due():
            self.end_file()
            self.save()
        elif len(self.unarchived) - ahead >= BATCH_ROWS:
            self._archive.write_ahead(self.unarchived.view(), self._stored["settings"])
        if self.unsaved.is_due or self._inputs.is_due:
            self.save()

    def take_stock(self) -> None:
        """Look at the rows that have come since the last time. No live bar waits for this."""
        if new := self.unarchived.view()[self._stock_rows :]:
            blocks = np.unique(self.latest.update(new) // BLOCK)
            self.unsaved.add(blocks.tolist(), self._stock_position)
        self._stock_position, self._stock_rows = self.position, len(self.unarchived)

    def end_file(self) -> None:
        self.take_stock()
        if self.unarchived:
            rows = len(self.unarchived)
            self._add_file(self.unarchived.view())
            self.unarchived, self._stock_rows = ResultBuffer(self._table.keys, self._layout), 0
            self.unarchived.reserve(rows + rows // 4)

    def save(
        self,
        slots: Collection[int] = (),
        *,
        everything: bool = False,
        fingerprint: Fingerprint | None = None,
        entering: Staging | None = None,
        announced: Results | None = None,
        dropped: Collection[StageKey] = (),
        remove: bool = False,
    ) -> None:
        """Checkpoint the blocks whose turn has come, or else those of `slots`, all or none.

        With them, staged files enter the archive, results are `announced`, stages are `dropped`,
        and the `slots` may be removed. A crash before the end leaves none of it.
        """
        self._release()
        if fingerprint or entering:
            self.end_file()
        self.take_stock()
        table, start, archived = self._table, self.position, self.archived
        notes: dict[str, object] = {FINGERPRINT_NOTE: fingerprint} if fingerprint else {}
        entries, stop = [], start
        if entering:
            self._journal.append(table, (), {ENTERING_NOTE: entering.names(archived)})
            archived, notes[ENTERING_NOTE] = entering.enter(archived), []
            stop = max(archived, start + 1) + len(announced or ())
            entries = [Entry(start, stop, Kind.ANNOUNCEMENT, announced or self.latest.of([]))]
        removed = set(slots if remove else ())
        numbers = sorted({slot // BLOCK for slot in slots})
        # A block saved out of turn costs no credit, or frequent changes would starve the others.
        blocks = [self._packed(number, stop, removed) for number in numbers]
        blocks = blocks or list(self._packed_in_turn(stop, everything))
        inputs = self._inputs.to_save(everything or bool(dropped), dropped)
        sealed = self.unsaved.oldest(stop, without={block.number for block in blocks})
        sealed = min(sealed, self._unarchived_from) if self.unarchived else sealed
        notes |= {**inputs.notes, _ARCHIVED_NOTE: archived}
        with self._journal.sealing(table, sealed, notes, entries, removed):
            self._checkpoints.delete_pasts(removed)
            for block in blocks:
                self._checkpoints.write(block)
        self._saved(blocks)
        self._inputs.saved(inputs)
        for slot in removed:
            table.remove(table.keys[slot])
        self.latest.forget(list(removed))
        self._released -= removed
        self.position = self._stock_position = stop
        self.archived, self._stored = archived, fingerprint or self._stored

    def save_anew(self, fingerprint: Fingerprint) -> None:
        """Replace every checkpoint, after a rebuild."""
        self.end_file()
        table, position = self._table, max(self.position, self._archive.stop)
        notes = {FINGERPRINT_NOTE: fingerprint, _ARCHIVED_NOTE: self.archived}
        with self._journal.sealing(table, position, notes):
            self._checkpoints.delete_all()
            for number in range(-(-len(table.keys) // BLOCK)):
                self._checkpoints.write(packed_block(number, position, table, self.latest, ()))
        note_saved(table, np.fromiter(table.slots.values(), np.int64))
        self.position = self._stock_position = position
        self._stored = fingerprint

    def _packed(self, number: int, position: int, removed: Collection[int] = ()) -> PackedBlock:
        if isinstance(self._archive, MemoryArchive):
            return PackedBlock(number, [], b"", [])
        return packed_block(number, position, self._table, self.latest, removed)

    def _packed_in_turn(self, position: int, everything: bool) -> Iterator[PackedBlock]:
        for number in self.unsaved.in_turn(everything):
            block = self._packed(number, position)
            self.unsaved.credit -= block.cost(len(self._table.slots))
            yield block

    def _saved(self, blocks: Sequence[PackedBlock]) -> None:
        self.unsaved.saved(block.number for block in blocks)
        note_saved(self._table, np.array([s for block in blocks for s in block.slots], np.int64))

    def _is_file_due(self) -> bool:
        enough = max(_LEAST_ROWS, _ROWS_FOR_A_SERIES * len(self._table.slots))
        is_old = time.monotonic() - self._unarchived_at >= self.roll_seconds
        return len(self.unarchived) >= (1 if is_old else enough)

    def _add_file(self, results: Results) -> None:
        self._archive.add(results, self.archived, self.position, self._stored["settings"])
        self.archived = self.position

    def _release(self) -> None:
        """A removed series' slot is free once the journal has no row of it."""
        removed = self._journal.removed
        if waiting := removed.keys() - self._released:
            needed = self._journal.needed_from()
            for slot in waiting:
                if removed[slot] <= needed:
                    self._table.release(slot)
                    self._released.add(slot)
