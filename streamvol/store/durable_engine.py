"""The engine with a memory: each result is journalled before anyone sees it.

The engine is deterministic, so the state at any moment is the checkpoints and the journal's bars
since. Between commits, `keep_up` writes a little of the archive and of the checkpoints.
"""

import logging
import secrets
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.data.message import Result
from streamvol.data.results import REMOVED, Results
from streamvol.engine.engine import Engine, compile_kernels
from streamvol.engine.options.options import Options
from streamvol.engine.series.saving import adopt
from streamvol.store.archive import FOLDER_NAME, Archive, MemoryArchive, Staging
from streamvol.store.database import Database
from streamvol.store.deep_rewind import DeepRewind
from streamvol.store.finals import Finals
from streamvol.store.fingerprint import FINGERPRINT_NOTE, Fingerprint, fingerprint_of
from streamvol.store.inputs import Inputs
from streamvol.store.journal import Change, Entry, Journal, Kind
from streamvol.store.recovery import Restart, StoredSeries
from streamvol.store.retuning import Retuning
from streamvol.store.sealing import ENTERING_NOTE, Sealing

log = logging.getLogger("streamvol")

_MOST_FILES_BACK = 1_000


class PendingRemoval(NamedTuple):
    slots: dict[SeriesKey, int]  # -1 for a series that has only an open bar.
    staging: Staging


class DurableEngine:
    """One thread at a time may call it, but any may call `look_back` and `recent`.

    A method that raises `CannotWriteError` can be called again with the same arguments.
    """

    engine: Engine
    inputs: Inputs

    def __init__(
        self, folder: Path | None, options: Options, archive: Any, revise_bars: int
    ) -> None:
        self._folder, self._options = folder, options
        self._wanted = fingerprint_of(options, revise_bars)
        self._database = Database(folder)
        try:
            self.journal = journal = Journal(self._database)
            self._archive = (
                Archive(folder / FOLDER_NAME, archive.retention_days) if folder else MemoryArchive()
            )
            if isinstance(self._archive, Archive):
                self._archive.take_back(journal.note(ENTERING_NOTE, ()))
            self.identity: str = journal.note("identity") or secrets.token_hex(6)
            self._stored: Fingerprint = journal.note(FINGERPRINT_NOTE) or self._wanted
            self._sealing = Sealing(self._database, journal, self._archive, self._stored, options)
        except BaseException:
            self._database.close()
            raise
        self._sealing.roll_seconds = archive.roll_seconds
        self._found: tuple[StoredSeries, Restart] | None = None  # Until it is restored.
        self._aside: DeepRewind | Retuning | None = None

    @property
    def position(self) -> int:
        return self._sealing.position

    @property
    def why_bars_expire(self) -> str:
        if self._folder:
            return "the archive no longer holds them all (see archive.retention_days)"
        return "without --state only the last few thousand are kept"

    def close(self) -> None:
        self._archive.close()
        self._database.close()

    def check(self, rebuild: bool) -> None:
        """Refuse state that cannot be carried on from, before anything has been written to it."""
        if not isinstance(self._archive, Archive):
            return
        stored = StoredSeries(self._database, self.journal, self._stored)
        positions = self._sealing.archived, self.position
        restart = Restart(stored, self._archive, positions, self._options, self._wanted)
        if not rebuild and restart.would_lose_bars():
            raise InputError(
                f"{self._folder}: {restart.why}, and its archive no longer holds every bar. Go "
                "back to what made it, or run once with --rebuild to start from the bars that are "
                "left"
            )
        self._found = stored, restart

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Each sink's cursor. A new name may be an old sink moved, so it takes the backlog."""
        self.journal.migrate()
        stored = self.journal.cursors()
        oldest = min(stored.values(), default=self.position)
        cursors = {sink: stored.get(sink, oldest) for sink in sinks}
        for sink in stored.keys() - cursors.keys():
            if stored[sink] < min(cursors.values(), default=self.position):
                log.warning("the sink %s is gone from the settings, and so is its backlog", sink)
        self.journal.save_progress(cursors, {"identity": self.identity})
        return cursors

    def restore(self, threads: int | None, max_series: int, rebuild: bool = False) -> None:
        """Compile, and bring the engine to where it was. `check` must have come first."""
        compile_kernels(self._options)
        journal, sealing = self.journal, self._sealing
        journal.migrate()
        journal.save_progress(
            journal.cursors(), {FINGERPRINT_NOTE: self._stored, ENTERING_NOTE: []}
        )
        self.engine = Engine(self._options, threads, max_series, self._wanted["revise_bars"])
        self.engine.table.add_all(journal.keys, journal.removed)
        self.inputs = Inputs(self.engine, journal, max_series, is_kept=bool(self._folder))
        self.inputs.restore(time.time_ns() // 1000)
        sealing.start(self.engine.table, self.inputs, self._found[0].entries if self._found else ())
        if self._found:
            (stored, restart), self._found = self._found, None
            if rebuild or restart.needs_rebuild:
                restart.rebuild(self.engine, sealing.latest, forced=rebuild)
                sealing.save_anew(self._wanted)
            else:
                stored.load(self.engine, sealing.latest, sealing.unsaved)
                if self._stored != self._wanted:
                    sealing.save(fingerprint=self._wanted)

    def set_limits(self, max_series: int, archive: Any) -> None:
        self.engine.max_series = self.inputs.builder.max_series = max_series
        self._sealing.roll_seconds = archive.roll_seconds
        if isinstance(self._archive, Archive):
            self._archive.retention_days = archive.retention_days

    def record(self, change: Change, notes: Mapping[str, object]) -> int:
        """Make results durable, all or none. Returns the position after them."""
        entries, stop = [], self.position
        for kind, results in change:
            if results:
                entries.append(Entry(stop, stop := stop + len(results), kind, results))
        if entries or notes:
            self.journal.append(self.engine.table, entries, notes)
        for entry in entries:
            self._sealing.note(entry)
            if self._aside and entry.kind != Kind.ANNOUNCEMENT:
                self._aside.note(entry.kind, entry.results)
        return stop

    def is_due(self) -> bool:
        """Whether `keep_up` has work."""
        return self._sealing.is_due()

    def keep_up(self) -> None:
        self._sealing.keep_up()

    def seal(self) -> None:
        """Archive and checkpoint everything, so that the next start has nothing to take again."""
        self._sealing.end_file()
        self._sealing.save(everything=True)

    def begin_rewind(self, keys: Collection[SeriesKey], replace: bool = False) -> DeepRewind:
        """One rewind or retuning at a time. End it with `end_aside`, whatever becomes of it."""
        staging = self._archive.staging(self._wanted["settings"])
        keys = set(filter(self.engine.table.count, keys))
        self._aside = DeepRewind(self.engine, keys, self.look_back(keys), staging, replace)
        return self._aside

    def commit_rewind(self, rewind: DeepRewind, last: Results) -> Results:
        """Take over the series that it has caught up.

        Returns the `last` results under our keys. The latest of each is now to be published.
        """
        sealing, slots = self._sealing, self._adopt(rewind.engine, rewind.engine.keys)
        last = self._under_our_keys(last)
        sealing.latest.update(last)
        sealing.save(slots, entering=rewind.staging, announced=last.last_of_each())
        return last

    def begin_retuning(self, options: Options) -> Retuning:
        self._sealing.end_file()
        fingerprints = self._wanted, fingerprint_of(options, self.engine.revise_bars)
        self._aside = Retuning(self.engine, options, fingerprints, self._archive)
        return self._aside

    def commit_retuning(self, retuning: Retuning) -> None:
        """Nothing is published: each series' next result is the first under its new settings."""
        retuning.catch_up()
        sealing, dropped = self._sealing, self.inputs.stages_unfit_for(retuning.options)
        self.engine.use(retuning.options)
        slots = self._adopt(retuning.engine, retuning.touched)
        sealing.latest.forget(slots)
        sealing.latest.update(self._under_our_keys(retuning.latest.view()))
        sealing.save(slots, fingerprint=retuning.fingerprint, dropped=dropped)
        self.inputs.use(retuning.options)
        self._wanted = retuning.fingerprint

    def end_aside(self) -> None:
        aside, self._aside = self._aside, None
        if aside:
            aside.cancelled = True
        if isinstance(aside, DeepRewind):
            aside.staging.discard()

    def series(self) -> set[SeriesKey]:
        return self.engine.table.slots.keys() | self.inputs.series()

    def begin_removal(self, keys: Collection[SeriesKey]) -> PendingRemoval:
        assert isinstance(self._archive, Archive)
        staging = self._archive.removal(keys, self._options.layout, self._wanted["settings"])
        return PendingRemoval({key: self.engine.table.slots.get(key, -1) for key in keys}, staging)

    def commit_removal(self, removal: PendingRemoval) -> Results:
        """Returns what tells the sinks: each series' last result, marked `REMOVED`."""
        sealing, slots = self._sealing, [slot for slot in removal.slots.values() if slot >= 0]
        sealing.end_file()
        last = sealing.latest.of(slots)
        last = last[last.rows["seq"] > 0]
        last.rows["flags"] |= REMOVED
        dropped = self.inputs.stages_of(removal.slots)
        sealing.save(slots, entering=removal.staging, announced=last, dropped=dropped, remove=True)
        return last

    def latest(self) -> Results:
        """The last result of every series."""
        self._sealing.take_stock()
        return self._sealing.latest.view()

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
        unarchived = self._sealing.unarchived.view()
        newest = unarchived if keys is None else unarchived.of_series(keys)
        return chain([newest], self._archive.newest_first(keys))

    def recent(self, key: SeriesKey, limit: int) -> list[Result]:
        """A series' last results, oldest first, each in its last revision."""
        finals, found = Finals(), list[Result]()
        for results in islice(self.look_back({key}), 1 + _MOST_FILES_BACK):
            found[:0] = results[finals.among(results)][len(found) - limit :].messages()
            if len(found) == limit or (found and found[0].seq == 1):
                break
        return found

    def _adopt(self, other: Engine, keys: Collection[SeriesKey]) -> list[int]:
        """All that they gave so far goes to the archive first, under the settings that made it."""
        self._sealing.end_file()
        table = self.engine.table
        slots = [table.slots[key] for key in keys]
        for slot in slots:
            adopt(table, slot, other.table)
        return slots

    def _under_our_keys(self, results: Results) -> Results:
        table, rows = self.engine.table, results.rows.copy()
        slots = np.array([table.slots[key] for key in results.keys], np.int64)
        rows["series"] = slots[rows["series"]]
        return Results(table.keys, results.layout, rows, results.values)
