"""The engine with a memory: each result is journalled before anyone sees it.

The engine is deterministic, so the state at any moment is the last checkpoint and the bars in the
journal since. Sealing writes those bars to the archive and takes a new checkpoint.
"""

import logging
import secrets
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from streamvol.common.errors import InputError
from streamvol.engine.bars import SeriesKey
from streamvol.engine.engine import Engine, compile_kernels
from streamvol.engine.message import Result
from streamvol.engine.options import Options
from streamvol.engine.results import Results, joined
from streamvol.service.settings.tables import ArchiveSettings
from streamvol.service.state.archive import FOLDER_NAME, Archive, MemoryArchive
from streamvol.service.state.buffers import LatestResults, ResultBuffer
from streamvol.service.state.database import Database
from streamvol.service.state.deep_rewind import DeepRewind
from streamvol.service.state.finals import Finals
from streamvol.service.state.fingerprint import (
    Fingerprint,
    changed_settings,
    fingerprint_of,
    touched_series,
)
from streamvol.service.state.inputs import Inputs
from streamvol.service.state.journal import Change, Checkpoint, Entry, Journal, Kind
from streamvol.service.state.rebuild import Rebuild
from streamvol.service.state.upgrade import resumption_of, stored_layout

log = logging.getLogger("streamvol")

# A checkpoint costs in proportion to the series, and a restart in proportion to the bars since.
_LEAST_BARS_TO_SEAL = 50_000
_BARS_TO_SEAL_PER_SERIES = 10
_MOST_FILES_BACK = 1_000

_FINGERPRINT_NOTE = "recipe"
_ENTERING_NOTE = "entering"  # The files of a deep rewind that is not yet committed.


class DurableEngine:
    """One thread at a time may call it, but any may call `look_back` and `recent`.

    A method that raises `CannotWriteError` can be called again with the same arguments.
    """

    engine: Engine
    inputs: Inputs

    def __init__(
        self, folder: Path | None, options: Options, archive: ArchiveSettings, revise_bars: int
    ) -> None:
        self._folder, self._options = folder, options
        self._wanted = fingerprint_of(options, revise_bars)
        self._roll_seconds = archive.roll_seconds
        self._database = Database(folder)
        try:
            self.journal = Journal(self._database)
            self._archive = (
                Archive(folder / FOLDER_NAME, archive.retention_days) if folder else MemoryArchive()
            )
            if isinstance(self._archive, Archive):
                self._archive.take_back(self.journal.note(_ENTERING_NOTE, ()))
            self._sealed: int = self.journal.note("sealed", 0)
            self._archived: int = max(self.journal.note("archived", 0), self._archive.stop)
            self.position = max(self._sealed, self.journal.last_stop())
            self.identity: str = self.journal.note("identity") or secrets.token_hex(6)
            self._stored: Fingerprint = self.journal.note(_FINGERPRINT_NOTE) or self._wanted
        except BaseException:
            self._database.close()
            raise
        self._unsealed = ResultBuffer([], options.layout)
        self._unsealed_since = time.monotonic()
        self._has_parts = False
        self._rewind: DeepRewind | None = None

    @property
    def why_bars_expire(self) -> str:
        if self._folder:
            return "the archive no longer holds them all (see archive.retention_days)"
        return "without --state only the last few thousand are kept"

    def close(self) -> None:
        self._database.close()

    def check(self, rebuild: bool) -> None:
        """Refuse state that cannot be carried on from, before anything has been written to it."""
        for _ in chain(self.journal.checkpoints(), self._unsealed_entries()):
            pass
        why, touched = self._to_start_again()
        if why and not rebuild and not self._holds_all(touched):
            raise InputError(
                f"{self._folder}: {why}, and its archive no longer holds every bar. Go back to "
                "what made it, or run once with --rebuild to start from the bars that are left"
            )

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Each sink's cursor. A new name may be an old sink moved, so it takes the backlog."""
        self.journal.migrate()
        stored = self.journal.cursors()
        oldest = min(stored.values(), default=self.position)
        cursors = {sink: stored.get(sink, oldest) for sink in sinks}
        for sink in stored.keys() - cursors.keys():
            if stored[sink] < min(cursors.values(), default=self.position):
                log.warning("the sink %s is gone from the settings, and so is its backlog", sink)
        notes = {"identity": self.identity, _FINGERPRINT_NOTE: self._stored, _ENTERING_NOTE: []}
        self.journal.save_progress(cursors, notes)
        return cursors

    def restore(self, threads: int | None, max_series: int, rebuild: bool = False) -> None:
        """Compile, and bring the engine to where it was."""
        compile_kernels(self._options)
        self.engine = Engine(self._options, threads, max_series, self._wanted["revise_bars"])
        for key in self.journal.keys:
            self.engine.table.add(key)
        self._latest = LatestResults(self.engine.keys, self._options.layout)
        self._changed: set[int] = set()
        self._unsealed = ResultBuffer(self.engine.keys, self._options.layout)
        self.inputs = Inputs(self.engine, self.journal, max_series, is_kept=bool(self._folder))
        self.inputs.restore(time.time_ns() // 1000)
        if isinstance(self._archive, Archive) and (rebuild or self._needs_rebuilding()):
            why, touched = self._to_start_again()
            self._rebuild(
                self._archive, *(("--rebuild was given", None) if rebuild else (why, touched))
            )
        else:
            self._replay_journal()

    def record(self, change: Change, notes: Mapping[str, object]) -> int:
        """Make results durable, all or none. Returns the position after them."""
        entries, stop = [], self.position
        for kind, results in change:
            if results:
                entries.append(Entry(stop := stop + len(results), kind, results))
        if entries or notes:
            self.journal.append(self.engine.keys, entries, notes)
        self.position = stop
        if not self._unsealed and not self._has_parts:
            self._unsealed_since = time.monotonic()
        self._has_parts = self.inputs.unsealed > 0
        for _, kind, results in entries:
            if kind != Kind.ANNOUNCEMENT:
                self._unsealed.add(results)
                if rewind := self._rewind:
                    rewind.note(results)
        return stop

    def begin_rewind(self, keys: Collection[SeriesKey]) -> DeepRewind:
        """One at a time. End it with `end_rewind`, whatever becomes of it."""
        staging = self._archive.staging(self._wanted["settings"])
        self._rewind = DeepRewind(self.engine, keys, self.look_back(keys), staging)
        return self._rewind

    def commit_rewind(self, rewind: DeepRewind, last: Results) -> Results:
        """Take over the series that it has caught up, just after a seal.

        Returns the `last` results under our keys. The latest of each is now to be published.
        """
        table, theirs = self.engine.table, rewind.engine.table
        slots = np.array([table.slots[key] for key in theirs.keys])
        last = Results(table.keys, last.layout, last.rows.copy(), last.values)
        last.rows["series"] = slots[last.rows["series"]]

        self.journal.append(table.keys, (), {_ENTERING_NOTE: rewind.staging.names(self._archived)})
        archived = rewind.staging.enter(self._archived)
        for at, slot in enumerate(slots.tolist()):
            present, past = theirs.save(at)
            assert past
            table.load(slot, present, past)
        self._note_latest(last)
        latest = last.last_of_each()
        entry = Entry(max(archived, self.position) + len(latest), Kind.ANNOUNCEMENT, latest)
        self._checkpoint({_ENTERING_NOTE: [], "sealed": entry.stop, "archived": archived}, [entry])
        self._archived, self._sealed, self.position = archived, entry.stop, entry.stop
        return last

    def end_rewind(self) -> None:
        rewind, self._rewind = self._rewind, None
        if rewind:
            rewind.cancelled = True
            rewind.staging.discard()

    def latest(self) -> Results:
        """The last result of every series."""
        self._note_latest(self._unsealed.view())
        return self._latest.view()

    def is_due(self, busy: bool) -> bool:
        """Whether to seal now. While bars are waiting, it holds out for a lull."""
        enough = max(_LEAST_BARS_TO_SEAL, _BARS_TO_SEAL_PER_SERIES * len(self.engine.keys))
        enough *= 2 if busy else 1
        waited = time.monotonic() - self._unsealed_since
        return len(self._unsealed) + self.inputs.unsealed >= (
            1 if waited >= self._roll_seconds else enough
        )

    def seal(self) -> None:
        """Archive, then checkpoint. A crash between the two only makes the next start replay."""
        if self._unsealed:
            results = self._unsealed.view()
            self._note_latest(results)
            self._add_to_archive(results)
            self._unsealed = ResultBuffer(self.engine.keys, self._options.layout)
        if self._changed or self.inputs.unsealed:
            self._checkpoint({})

    def expire(self) -> None:
        self._archive.expire()

    def news(self, after: int, enough: int) -> tuple[int, list[Results]]:
        """Results to publish from a position on, and the position that they reach."""
        found, count = [], 0
        for entry in self.journal.entries(after):
            count += len(entry.results)
            if news := entry.news:
                found.append(news)
            if count >= enough:
                return entry.stop, found
        return self.position, found

    def look_back(self, keys: Collection[SeriesKey] | None = None) -> Iterator[Results]:
        """Runs of the results stored so far, of some series or of all, from the newest back."""
        unsealed = self._unsealed.view()
        newest = unsealed if keys is None else unsealed.of_series(keys)
        return chain([newest], self._archive.newest_first(keys))

    def recent(self, key: SeriesKey, limit: int) -> list[Result]:
        """A series' last results, oldest first, each in its last revision."""
        finals, found = Finals(), list[Result]()
        for results in islice(self.look_back({key}), 1 + _MOST_FILES_BACK):
            found[:0] = results[finals.among(results)][len(found) - limit :].messages()
            if len(found) == limit or (found and found[0].seq == 1):
                break
        return found

    def _to_start_again(self) -> tuple[str, set[SeriesKey] | None]:
        """Why some checkpoints are of no use, if any are, and whose. None stands for all."""
        if self._archive.stop > self.position:
            return "the database is older than the archive", None
        touched = touched_series(self._stored, self._wanted, self.journal.keys)
        changes = ", ".join(changed_settings(self._stored, self._wanted).values())
        some = "" if len(touched) == len(self.journal.keys) else f" for {len(touched):,} series"
        return f"the settings have changed{some}: {changes}" if touched else "", touched

    def _holds_all(self, keys: set[SeriesKey] | None) -> bool:
        """Whether the archive and the journal have every bar of these series, or of all."""
        if not isinstance(self._archive, Archive) or self._archive.covers(self._archived):
            return True
        if keys is None:
            return False
        finals, layout = Finals(), stored_layout(self._stored)
        for results in self._archive.newest_first(keys):
            finals.among(results)
        return all(
            resumption_of(checkpoint, self._stored).is_within(finals, key, layout)
            for checkpoint in self.journal.checkpoints()
            if (key := self.journal.keys[checkpoint.slot]) in keys
        )

    def _needs_rebuilding(self) -> bool:
        parts = "engine", "revise_bars", "settings"
        differs = any(self._stored.get(part) != self._wanted[part] for part in parts)
        return differs or self._archive.stop > self.position

    def _unsealed_entries(self) -> Iterator[Entry]:
        reached = self._sealed
        for entry in self.journal.entries(reached):
            if entry.stop - len(entry.results) != reached:
                raise self.journal.damaged("part of the journal is missing")
            reached = entry.stop
            yield entry

    def _replay_journal(self) -> None:
        table, loaded = self.engine.table, []
        for slot, present, past, latest in self.journal.checkpoints():
            assert past
            assert not isinstance(present, bytes)
            table.load(slot, present, past)
            self._latest.put(slot, latest)
            loaded.append(slot)
        table.note_saved(loaded)
        for kind, entries in groupby(self.journal.entries(self._sealed), lambda e: e.kind):
            given = [entry.results.given() for entry in entries]
            if kind == Kind.LIVE:
                self._note_latest(self.engine.process(joined(given).bars(), trusted=True).results)
            elif kind == Kind.HISTORY:  # Each revises the later bars once, so they stay apart.
                for results in given:
                    self._note_latest(self.engine.merge(results.bars()).results)
        if unarchived := self._unarchived():
            self._unsealed.add(unarchived)

    def _unarchived(self) -> Results | None:
        """The journal's results that the archive lacks, under the settings that made them."""
        entries = self.journal.entries(self._archived)
        parts = [entry.results for entry in entries if entry.kind != Kind.ANNOUNCEMENT]
        return joined(parts) if parts else None

    def _note_latest(self, results: Results) -> None:
        self._changed.update(self._latest.update(results).tolist())

    def _add_to_archive(self, results: Results) -> None:
        self._archive.add(results, self._archived, self.position, self._stored["settings"])
        self._archived = self.position

    def _rebuild(self, archive: Archive, why: str, touched: set[SeriesKey] | None) -> None:
        """The touched series start again. In an upgrade, so does each that has all its bars."""
        stored, wanted, keys = self._stored, self._wanted, self.engine.keys
        is_upgrade = stored["engine"] != wanted["engine"]
        if is_upgrade and not why:
            why = "the state was made by a version that computes other numbers"
        if why:
            log.warning("%s: %s; rebuilding from the archive", self._folder, why)
        if unarchived := self._unarchived():
            self._add_to_archive(unarchived)
        segments = [each for each in archive.segments if why or each.stop > self._sealed]
        rebuild, resumptions, layout = Rebuild(self.engine, segments), {}, stored_layout(stored)
        for checkpoint in () if touched is None else self.journal.checkpoints():
            if (key := keys[checkpoint.slot]) not in (touched or ()):
                resumption = resumption_of(checkpoint, stored)
                if not (is_upgrade and resumption.is_within(rebuild.finals, key, layout)):
                    resumptions[key] = resumption
        if is_upgrade and resumptions:
            log.warning(
                "%s series have bars that the archive no longer holds; they go on from their "
                "checkpoints, so the filter's numbers will differ a little from a backfill's",
                f"{len(resumptions):,}",
            )
        for results in rebuild.run(resumptions, layout if is_upgrade else None):
            self._note_latest(results)
        self.position = max(self.position, archive.stop)
        self._checkpoint({_FINGERPRINT_NOTE: wanted}, replace_all=True)
        self._stored = wanted

    def _checkpoint(
        self, notes: Mapping[str, object], entries: Sequence[Entry] = (), replace_all: bool = False
    ) -> None:
        table, slots = self.engine.table, sorted(self._changed) if self._folder else []
        saved = (Checkpoint(slot, *table.save(slot), self._latest.of(slot)) for slot in slots)
        notes = {
            "sealed": self.position,
            "archived": self._archived,
            **self.inputs.to_seal(),
            **notes,
        }
        self.journal.checkpoint(table.keys, saved, notes, entries, replace_all)
        table.note_saved(slots)
        self.inputs.sealed()
        self._has_parts = False
        self._sealed = self.position
        self._changed.clear()
