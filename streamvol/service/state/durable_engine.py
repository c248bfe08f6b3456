"""The engine with a memory: each result is journalled before anyone sees it.

The engine is deterministic, so the state at any moment is the last checkpoint and the bars in the
journal since. Sealing writes those bars to the archive and takes a new checkpoint.
"""

import logging
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from streamvol.common.errors import InputError
from streamvol.engine.bars import SeriesKey
from streamvol.engine.engine import Engine, compile_kernels
from streamvol.engine.message import Result
from streamvol.engine.options import Options
from streamvol.engine.results import Results
from streamvol.service.settings.tables import ArchiveSettings
from streamvol.service.state.archive import FOLDER_NAME, Archive, MemoryArchive
from streamvol.service.state.buffers import LatestResults, ResultBuffer
from streamvol.service.state.database import Database
from streamvol.service.state.fingerprint import differences, fingerprint_of
from streamvol.service.state.journal import Entry, Journal, Kind

log = logging.getLogger("streamvol")

# A checkpoint costs in proportion to the series, and a restart in proportion to the bars since.
_LEAST_BARS_TO_SEAL = 50_000
_BARS_TO_SEAL_PER_SERIES = 10
_MOST_FILES_BACK = 1_000


class DurableEngine:
    """One thread at a time may call it, but any may call `look_back` and `recent`.

    A method that raises `CannotWriteError` can be called again with the same arguments.
    """

    engine: Engine

    def __init__(self, folder: Path | None, options: Options, archive: ArchiveSettings) -> None:
        self._folder, self._options = folder, options
        self._roll_seconds = archive.roll_seconds
        self._database = Database(folder)
        try:
            self.journal = Journal(self._database)
            self._archive = (
                Archive(folder / FOLDER_NAME, archive.retention_days) if folder else MemoryArchive()
            )
            self._sealed: int = self.journal.note("sealed", 0)
            self._archived: int = max(self.journal.note("archived", 0), self._archive.stop)
            self.position = max(self._sealed, self.journal.last_stop())
            self.identity: str = self.journal.note("identity") or secrets.token_hex(6)
            self._fingerprint: dict[str, Any] = self.journal.note("recipe") or fingerprint_of(
                options
            )
        except BaseException:
            self._database.close()
            raise
        self._unsealed = ResultBuffer([], options.layout)
        self._unsealed_since = time.monotonic()

    def close(self) -> None:
        self._database.close()

    def check(self, rebuild: bool) -> None:
        """Refuse state that cannot be carried on from, before anything has been written to it."""
        for _ in chain(self.journal.checkpoints(), self._unsealed_entries()):
            pass
        why = self._why_rebuild()
        whole = not isinstance(self._archive, Archive) or self._archive.covers(self._archived)
        if why and not whole and not rebuild:
            raise InputError(
                f"{self._folder}: {why}, and its archive no longer holds every bar. Go back to "
                "what made it, or run once with --rebuild to start from the bars that are left"
            )

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Each sink's cursor. A new name may be an old sink moved, so it takes the backlog."""
        stored = self.journal.cursors()
        oldest = min(stored.values(), default=self.position)
        cursors = {sink: stored.get(sink, oldest) for sink in sinks}
        for sink in stored.keys() - cursors.keys():
            if stored[sink] < min(cursors.values(), default=self.position):
                log.warning("the sink %s is gone from the settings, and so is its backlog", sink)
        self.journal.save_progress(
            cursors, {"identity": self.identity, "recipe": self._fingerprint}
        )
        return cursors

    def restore(self, threads: int | None, max_series: int, rebuild: bool = False) -> None:
        """Compile, and bring the engine to where it was."""
        compile_kernels(self._options)
        self.engine = Engine(self._options, threads, max_series)
        for key in self.journal.keys:
            self.engine.table.add(key)
        self._latest = LatestResults(self.engine.keys, self._options.layout)
        self._changed: set[int] = set()
        self._unsealed = ResultBuffer(self.engine.keys, self._options.layout)
        why = self._why_rebuild() or (rebuild and "--rebuild was given")
        if why and isinstance(self._archive, Archive):
            log.warning("%s: %s; rebuilding from the archive", self._folder, why)
            self._rebuild(self._archive)
            return

        for slot, state, latest in self.journal.checkpoints():
            self.engine.table.load(slot, state)
            self._latest.put(slot, latest)
        if replayed := self._gather(self._sealed):
            self._note_latest(self.engine.process(replayed.view().bars()).results)
        if unarchived := self._gather(self._archived):
            self._unsealed.add(unarchived.view())

    def record(self, results: Results, kind: Kind, **notes: object) -> int:
        """Make results durable. Returns the position after them."""
        self.journal.append(Entry(self.position + len(results), kind, results), notes)
        self.position += len(results)
        if kind != Kind.ANNOUNCEMENT:
            if not self._unsealed:
                self._unsealed_since = time.monotonic()
            self._unsealed.add(results)
        return self.position

    def latest(self) -> Results:
        """The last result of every series."""
        self._note_latest(self._unsealed.view())
        return self._latest.view()

    def is_due(self, busy: bool) -> bool:
        """Whether to seal now. While bars are waiting, it holds out for a lull."""
        enough = max(_LEAST_BARS_TO_SEAL, _BARS_TO_SEAL_PER_SERIES * len(self.engine.keys))
        enough *= 2 if busy else 1
        waited = time.monotonic() - self._unsealed_since
        return len(self._unsealed) >= (1 if waited >= self._roll_seconds else enough)

    def seal(self) -> None:
        """Archive, then checkpoint. A crash between the two only makes the next start replay."""
        if self._unsealed:
            results = self._unsealed.view()
            self._note_latest(results)
            self._add_to_archive(results)
            self._unsealed = ResultBuffer(self.engine.keys, self._options.layout)
        if self._changed:
            self._checkpoint({})

    def expire(self) -> None:
        self._archive.expire()

    def news(self, after: int, enough: int) -> tuple[int, list[Results]]:
        """Results to publish from a position on, and the position that they reach."""
        found, count = [], 0
        for entry in self.journal.entries(after):
            count += len(entry.results)
            if entry.kind != Kind.HISTORY:
                found.append(entry.results)
            if count >= enough:
                return entry.stop, found
        return self.position, found

    def look_back(self, key: SeriesKey | None = None) -> Iterator[Results]:
        """Runs of results, of one series or of all, from the newest back."""
        unsealed = self._unsealed.view()
        yield unsealed.of_series(key) if key else unsealed
        yield from islice(self._archive.newest_first(key), _MOST_FILES_BACK)

    def recent(self, key: SeriesKey, limit: int) -> list[Result]:
        """A series' last results, oldest first, each in its last revision."""
        by_time: dict[Any, Result] = {}
        for results in self.look_back(key):
            while results and len(by_time) < limit:
                for result in reversed(results[-limit:].messages()):
                    by_time.setdefault(result.time, result)
                results = results[:-limit]
            reached_first = by_time and next(reversed(by_time.values())).seq == 1
            if len(by_time) >= limit or reached_first:
                break
        return [by_time[moment] for moment in sorted(by_time)[-limit:]]

    def _why_rebuild(self) -> str:
        if self._archive.stop > self.position:
            return "the database is older than the archive"
        return differences(self._fingerprint, fingerprint_of(self._options))

    def _unsealed_entries(self) -> Iterator[Entry]:
        reached = self._sealed
        for entry in self.journal.entries(reached):
            if entry.stop - len(entry.results) != reached:
                raise self.journal.damaged("part of the journal is missing")
            reached = entry.stop
            yield entry

    def _gather(self, after: int) -> ResultBuffer:
        """The journal's bars and results from a position on, under the settings that made them."""
        parts = [e.results for e in self.journal.entries(after) if e.kind != Kind.ANNOUNCEMENT]
        gathered = ResultBuffer(self.engine.keys, (parts[0] if parts else self._options).layout)
        for results in parts:
            gathered.add(results)
        return gathered

    def _note_latest(self, results: Results) -> None:
        self._changed.update(self._latest.update(results).tolist())

    def _add_to_archive(self, results: Results) -> None:
        self._archive.add(results, self._archived, self.position, self._fingerprint["settings"])
        self._archived = self.position

    def _rebuild(self, archive: Archive) -> None:
        if unarchived := self._gather(self._archived):
            self._add_to_archive(unarchived.view())
        for results in archive.everything():
            self._note_latest(self.engine.process(results.bars()).results)
        self.position = max(self.position, archive.stop)
        fingerprint = fingerprint_of(self._options)
        self._checkpoint({"recipe": fingerprint}, replace_all=True)
        self._fingerprint = fingerprint

    def _checkpoint(self, notes: Mapping[str, object], replace_all: bool = False) -> None:
        table, slots = self.engine.table, sorted(self._changed) if self._folder else []
        states = ((slot, table.save(slot), self._latest.of(slot)) for slot in slots)
        notes = {**notes, "sealed": self.position, "archived": self._archived}
        self.journal.checkpoint(table.keys, states, notes, replace_all)
        self._sealed = self.position
        self._changed.clear()
