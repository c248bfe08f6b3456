"""Moving the journal's rows on, to the archive and into checkpoints, a little at a time."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamvol.data.results import Results
from streamvol.engine.building.builder import StageKey
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.store.archive import BATCH_ROWS, Archive, PendingFiles
from streamvol.store.budget import Unsaved
from streamvol.store.buffers import LatestResults, ResultBuffer
from streamvol.store.checkpoints import BLOCK, Checkpoints, PackedBlock, packed_block
from streamvol.store.database import Database
from streamvol.store.journal import Entry, Journal, Kind, buffer_of
from streamvol.store.memory_archive import MemoryArchive
from streamvol.store.notes import (
    ARCHIVED,
    CHECKPOINTED,
    FINGERPRINT,
    PENDING_FILES,
    Fingerprint,
    NoteUpdate,
)
from streamvol.store.open_bars import OpenBarsLog

# An archive file has this many rows, so that reading a series back opens few.
_LEAST_ROWS, _ROWS_FOR_A_SERIES = 50_000, 10


class Rewrite(NamedTuple):
    """Series that have changed by more than new results. A crash leaves all of it, or none."""

    slots: Collection[int]  # Their checkpoints are written anew.
    files: PendingFiles
    announced: Results
    fingerprint: Fingerprint  # From now on.
    dropped_stages: Collection[StageKey] = ()
    removes: bool = False  # Whether the series end here.
    notes: Sequence[NoteUpdate] = ()


class Checkpointer:
    def __init__(
        self,
        database: Database,
        journal: Journal,
        archive: Archive | MemoryArchive,
        fingerprint: Fingerprint,
        options: Options,
    ) -> None:
        self._journal, self._archive, self.fingerprint = journal, archive, fingerprint
        self._checkpoints, self._layout = Checkpoints(database), options.layout
        self.position = max(journal.note(CHECKPOINTED) or 0, journal.last_stop())
        self.archived = max(journal.note(ARCHIVED) or 0, archive.stop)
        self.roll_seconds = 3600.0
        self.unarchived = ResultBuffer([], self._layout)
        self.unsaved = Unsaved[int]()  # Blocks, by the position of their first unsaved row.
        self._unarchived_from, self._unarchived_at = self.position, time.monotonic()
        # How far `latest` and `unsaved` have been brought up: a position, and rows of `unarchived`.
        self._seen_position, self._seen_rows = self.position, 0
        self._released: set[int] = set()

    def start(self, engine: Engine, open_bars: OpenBarsLog, entries: Sequence[Entry]) -> None:
        """Take the journal's rows that the archive lacks."""
        self._engine, self._open_bars = engine, open_bars
        self._latest = LatestResults(engine.keys, self._layout)
        self.unarchived = ResultBuffer(engine.keys, self._layout)
        lacking = [entry for entry in entries if entry.stop > self.archived]
        if lacking and lacking[0].results.layout is not self._layout:
            self._add_file(buffer_of(lacking, engine.keys))
        elif lacking:
            self.unarchived = buffer_of(lacking, engine.keys)
            self._unarchived_from, self._seen_rows = lacking[0].start, len(self.unarchived)
        self._release_slots()

    def add(self, entry: Entry) -> None:
        """Take an entry that has just been journalled."""
        if entry.kind != Kind.ANNOUNCEMENT:
            if not self.unarchived:
                self._unarchived_from, self._unarchived_at = entry.start, time.monotonic()
            self.unarchived.add(entry.results, entry.published_at)
        self.unsaved.budget += entry.stop - entry.start
        self.position = entry.stop

    def latest(self) -> LatestResults:
        """Look at the rows that have come since the last call, so that no live bar has to."""
        if new := self.unarchived.view()[self._seen_rows :]:
            blocks = np.unique(self._latest.update(new) // BLOCK)
            self.unsaved.add(blocks.tolist(), self._seen_position)
        self._seen_position, self._seen_rows = self.position, len(self.unarchived)
        return self._latest

    def is_due(self) -> bool:
        return (
            self.unsaved.is_due
            or self._open_bars.is_due(self.roll_seconds)
            or len(self.unarchived) - self._archive.rows_ahead >= BATCH_ROWS
            or self._is_file_due()
        )

    def write_what_is_due(self) -> None:
        ahead = self._archive.rows_ahead
        if len(self.unarchived) - ahead > 3 * BATCH_ROWS:  # As after a restart.
            self._write_ahead(ahead + 3 * BATCH_ROWS)
        elif self._is_file_due():
            self.end_file()
            self.checkpoint()
        elif len(self.unarchived) - ahead >= BATCH_ROWS:
            self._write_ahead(len(self.unarchived))
        if self.unsaved.is_due or self._open_bars.is_due(self.roll_seconds):
            self.checkpoint()

    def end_file(self) -> None:
        self.latest()
        if rows := len(self.unarchived):
            self._add_file(self.unarchived)
            self.unarchived, self._seen_rows = ResultBuffer(self._engine.keys, self._layout), 0
            self.unarchived.reserve(rows + rows // 4)

    def checkpoint(self, everything: bool = False) -> None:
        """Save the blocks and the open bars whose turn has come."""
        self._release_slots()
        self.latest()
        if everything or self._open_bars.parts.is_due(self.roll_seconds):
            self._open_bars.parts.end_file()
        blocks = list(self._packed_in_turn(everything))
        open_bars = self._open_bars.to_save(everything)
        notes = [*open_bars.notes, ARCHIVED.set(self.archived)]
        saved = {block.number: block.slots for block in blocks}
        with self._journal.checkpointing(self._engine, self._reached(saved, self.position), notes):
            for block in blocks:
                self._checkpoints.write(block)
        self._mark_saved(saved)
        self._open_bars.mark_saved(open_bars)

    def rewrite(self, change: Rewrite) -> None:
        """Commit the change. Call `end_file` before the engine or `latest` takes any part of it."""
        engine, start, removed = self._engine, self.position, change.slots if change.removes else ()
        self._release_slots()
        archived, stop = self._enter(change.files, len(change.announced))
        entries = [Entry(start, stop, Kind.ANNOUNCEMENT, change.announced)] if stop > start else []
        # A block saved out of turn costs no budget, or frequent changes would starve the others.
        numbers = sorted({slot // BLOCK for slot in change.slots})
        is_sweeping = bool(change.dropped_stages) or change.fingerprint != self.fingerprint
        open_bars = self._open_bars.to_save(is_sweeping, change.dropped_stages)
        notes = [*open_bars.notes, ARCHIVED.set(archived), PENDING_FILES.set([])]
        notes += [FINGERPRINT.set(change.fingerprint), *change.notes]
        reached, gone, saved = self._reached(set(numbers), stop), set(removed), {}
        with self._journal.checkpointing(engine, reached, notes, entries, removed):
            self._checkpoints.clear(change.slots)
            for number in numbers:  # One at a time, since they may be all that there are.
                self._checkpoints.write(block := self._packed(number, stop, gone))
                saved[number] = block.slots
        self._mark_saved(saved)
        self._open_bars.mark_saved(open_bars)
        for slot in removed:
            engine.remove(engine.keys[slot])
        self._latest.clear(list(removed))
        self._released.difference_update(removed)
        self.position = self._seen_position = stop
        self.archived, self.fingerprint = archived, change.fingerprint

    def _enter(self, files: PendingFiles, announced: int) -> tuple[int, int]:
        """Let files into the archive. Return its position then, and the journal's after them."""
        if not files:
            return self.archived, max(self.archived, self.position) + announced
        self._journal.append(self._engine, (), [PENDING_FILES.set(files.names(self.archived))])
        archived = files.enter(self.archived)
        return archived, max(archived, self.position + 1) + announced

    def _reached(self, blocks: Collection[int], stop: int) -> int:
        """Give the position up to which no journal row is needed, once these blocks are saved."""
        saved = self.unsaved.oldest(stop, without=blocks)
        return min(saved, self._unarchived_from) if self.unarchived else saved

    def _packed(self, number: int, position: int, without: Collection[int] = ()) -> PackedBlock:
        if isinstance(self._archive, MemoryArchive):
            return PackedBlock(number, [], b"", [])
        return packed_block(number, position, self._engine, self._latest, without)

    def _packed_in_turn(self, everything: bool) -> Iterator[PackedBlock]:
        for number in self.unsaved.in_turn(everything):
            block = self._packed(number, self.position)
            self.unsaved.budget -= block.cost(len(self._engine.slots))
            yield block

    def _mark_saved(self, slots_by_block: Mapping[int, list[int]]) -> None:
        self.unsaved.saved(slots_by_block)
        self._engine.mark_saved(np.fromiter(chain(*slots_by_block.values()), np.int64))

    def _is_file_due(self) -> bool:
        enough = max(_LEAST_ROWS, _ROWS_FOR_A_SERIES * len(self._engine.slots))
        is_old = time.monotonic() - self._unarchived_at >= self.roll_seconds
        return len(self.unarchived) >= (1 if is_old else enough)

    def _write_ahead(self, rows: int) -> None:
        results, published_at = self.unarchived.view()[:rows], self.unarchived.published_at()[:rows]
        self._archive.write_ahead(results, published_at, self.fingerprint["settings"])

    def _add_file(self, rows: ResultBuffer) -> None:
        settings = self.fingerprint["settings"]
        self._archive.add(rows.view(), rows.published_at(), self.archived, self.position, settings)
        self.archived = self.position

    def _release_slots(self) -> None:
        """Free each removed series' slot once the journal has no row of it."""
        removed = self._journal.removed
        if waiting := removed.keys() - self._released:
            needed = self._journal.needed_from()
            for slot in waiting:
                if removed[slot] <= needed:
                    self._engine.release(slot)
                    self._released.add(slot)
