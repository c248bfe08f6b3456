"""The one door to a state folder: an engine whose every result is stored before anyone sees it.

The engine is deterministic, so the state at any moment is the checkpoints and the journal's bars
since. Between commits, `write_what_is_due` writes a little of the archive and of the checkpoints.
"""

import logging
import math
import secrets
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

from streamvol.books.live import DEPTH
from streamvol.bus.links.memory import Memory
from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.bars import EARLIEST_TIME, Bars, Records, SeriesKey, compacted
from streamvol.data.message import Result
from streamvol.data.periods import ALL_TIME, Period
from streamvol.data.results import REMOVED, Results
from streamvol.engine.building.builder import Built, Need, StageKey
from streamvol.engine.engine import Engine, Outcome, Span, compile_kernels
from streamvol.engine.options.options import Options
from streamvol.engine.outlook import Outlook
from streamvol.engine.policy import Policy
from streamvol.files.estimation import described_options
from streamvol.store import legacy
from streamvol.store.adoption import Adopted, adopted_beside
from streamvol.store.archive import FOLDER_NAME, Archive
from streamvol.store.changes import Adoption, Change, NewResults, Removal, Stored, next_to_publish
from streamvol.store.checkpointer import Checkpointer, Rewrite
from streamvol.store.damage import DamageWatch
from streamvol.store.database import Database
from streamvol.store.fingerprint import fingerprint_of, touched_series
from streamvol.store.journal import Journal, Kind
from streamvol.store.lookup import recent_messages
from streamvol.store.memory_archive import MemoryArchive
from streamvol.store.notes import (
    FINGERPRINT,
    HISTORY_FILES,
    IDENTITY,
    LAST_TAKEN,
    LINKS,
    OPEN_BARS,
    PARTS,
    PENDING_FILES,
    VENDOR_PROGRESS,
    Note,
    NoteUpdate,
)
from streamvol.store.open_bars import OpenBarsLog
from streamvol.store.parts import PartsArchive
from streamvol.store.recompute import Recomputation, Request
from streamvol.store.recovery import Restart
from streamvol.store.segments import DamagedFileError, SegmentFolder
from streamvol.store.stored_series import StoredSeries

log = logging.getLogger("streamvol")


_MOST_BOOK_RESULTS_IN_MEMORY = 20_000
_KINDS = {Policy.LIVE: Kind.LIVE, Policy.HISTORY: Kind.HISTORY, Policy.REPLACE: Kind.CORRECTIONS}


class Store:
    """Open it, `check` it, and `restore` it. With no folder it goes with the process.

    One thread at a time may call it, but any may read its properties, `look_back`, `recent`
    and `read_parts`.
    A method that raises `CannotWriteError` can be called again with the same arguments.
    """

    _engine: Engine
    _open_bars: OpenBarsLog

    def __init__(self, folder: Path | None, options: Options, revise_bars: int) -> None:
        self.folder, self.options = folder, options
        self._wanted = fingerprint_of(options, revise_bars)
        self._database = database = Database(folder)
        try:
            self._journal = journal = Journal(database)
            self._archive = Archive(folder / FOLDER_NAME) if folder else MemoryArchive()
            if isinstance(self._archive, Archive):
                self._archive.take_back(journal.note(PENDING_FILES) or ())
            self._parts = PartsArchive(folder, journal)
            self.identity = journal.note(IDENTITY) or secrets.token_hex(6)
            stored = journal.note(FINGERPRINT) or self._wanted
            self._checkpointer = Checkpointer(database, journal, self._archive, stored, options)
        except BaseException:
            database.close()
            raise
        self._folders: list[SegmentFolder] = []
        if isinstance(self._archive, Archive) and self._parts.files:
            self._archive.files.expect(self._checkpointer.archived)
            self._folders = [self._archive.files, self._parts.files]
        self.damage = DamageWatch(self._folders)
        self.book_results = journal.book_results
        self._held: Collection[SeriesKey] = ()
        self._retention_days: float | None = None
        self._restart: Restart | None = None  # Until it is restored.
        self._backlog: list[Records] | None = None  # The rows stored during a recomputation.
        self._adopted: tuple[Adopted, list[StageKey]] | None = None
        # Whether the engine may hold what the disk does not. Only the commit in hand mends that.
        self.is_ahead = False

    def close(self) -> None:
        self._archive.close()
        self._database.close()

    def check(self, rebuild: bool) -> None:
        """Refuse state that cannot be carried on from, before anything has been written to it."""
        if isinstance(self._archive, Archive):
            stored = StoredSeries(self._database, self._journal, self._checkpointer.fingerprint)
            positions = self._checkpointer.archived, self.position
            self._restart = Restart(stored, self._archive, positions, self.options, self._wanted)
            if not rebuild and self._restart.would_lose_bars():
                raise InputError(
                    f"{self.folder}: {self._restart.why}, and its archive no longer holds every "
                    "bar. Go back to what made it, or run once with --rebuild to start from the "
                    "bars that are left"
                )
        legacy.migrate(self._database, self._journal)

    def restore(self, threads: int | None, max_series: int, rebuild: bool = False) -> None:
        """Compile, and bring the engine to where it was."""
        compile_kernels(self.options)
        journal, checkpointer, wanted = self._journal, self._checkpointer, self._wanted
        self.save_progress(None, [FINGERPRINT.set(checkpointer.fingerprint), PENDING_FILES.set([])])
        self._engine = engine = Engine(self.options, threads, max_series, wanted["revise_bars"])
        engine.set_slots(journal.keys, journal.removed)
        self._open_bars = OpenBarsLog(engine.builder, self._parts)
        before = checkpointer.fingerprint["settings"]
        is_alike = before == wanted["settings"] or not journal.has_notes(OPEN_BARS, PARTS)
        self._open_bars.restore(journal, self.options if is_alike else described_options(before))
        dropped = self._build_under(self.options)
        engine.builder.renew_timers(time.time_ns() // 1000)
        restart, self._restart = self._restart, None
        checkpointer.start(engine, self._open_bars, restart.stored.entries if restart else ())
        if restart and (rebuild or restart.needs_rebuild):
            self._rebuild(restart, rebuild, dropped)
        elif restart:
            restart.stored.load(engine, checkpointer.latest(), checkpointer.unsaved)
            if checkpointer.fingerprint != wanted:
                checkpointer.end_file()
                nothing = self._archive.pending({}), checkpointer.latest().of([])
                checkpointer.rewrite(Rewrite((), *nothing, wanted, dropped))

    def set_limits(
        self, max_series: int, roll_seconds: float, retention_days: float | None
    ) -> None:
        self._engine.builder.max_series = max_series
        self._checkpointer.roll_seconds = roll_seconds
        self._retention_days = retention_days

    def keep_for_books(self, held: Collection[SeriesKey], has_books: bool) -> None:
        """Keep what books need of the past. That of `held` series follows a change of settings."""
        self._held = held
        if isinstance(self._archive, MemoryArchive):
            self._archive.least_of_a_series = DEPTH if has_books else 1

    # Changes. Each is computed once, and then given to `commit`.

    def take(
        self, bars: Bars, policy: Policy, now: int = 0, close_by: float = -math.inf
    ) -> tuple[Outcome, NewResults]:
        """Give bars to the engine, as `Engine.process` does."""
        self._begin_taking(bars, policy)
        outcome = self._engine.process(bars, policy, now, close_by)
        notes = self._open_bars.notes_for(bars, outcome.built, policy)
        return outcome, NewResults([(_KINDS[policy], outcome.results)], notes)

    def build(self, bars: Bars, policy: Policy, now: int) -> tuple[Built | None, NewResults]:
        """Do the first half of `take`, if there is anything to build."""
        self._begin_taking(bars, policy)
        built = self._engine.builder.take(bars, policy, now) if self.options.builds else None
        return built, NewResults(notes=self._open_bars.notes_for(bars, built, policy))

    def estimate(self, bars: Bars, policy: Policy) -> tuple[Outcome, NewResults]:
        """Do the second half."""
        self.is_ahead = True
        outcome = self._engine.estimate(bars, policy)
        return outcome, NewResults([(_KINDS[policy], outcome.results)])

    def begin_recomputation(
        self, keys: Collection[SeriesKey], given: Iterable[Bars], policy: Policy
    ) -> Recomputation:
        """Prepare to put bars into these series' past. Always call `end_recomputation` after."""
        return self._begin(self.options, keys, given, policy)

    def begin_reconfiguration(self, options: Options) -> Recomputation:
        """Prepare in the same way to take other `[[series]]` tables."""
        touched = touched_series(self._wanted, self._fingerprint_of(options), self.slots)
        return self._begin(options, touched, (), Policy.HISTORY)

    def end_recomputation(self, recomputation: Recomputation) -> None:
        self._backlog = self._adopted = None
        recomputation.cancel()

    def commit(self, change: Change) -> Stored:
        """Make a change durable, whole or not at all."""
        self.is_ahead = True
        match change:
            case NewResults():
                stored = self._append(change)
            case Adoption():
                stored = self._adopt(change.recomputation)
            case Removal():
                stored = self._remove(change.keys)
        self.is_ahead = False
        return stored

    def check_in_step(self) -> None:
        """Refuse to go on from an engine that holds what was never stored."""
        if self.is_ahead:
            raise StreamvolError("a change was computed and could not be stored")

    @property
    def is_due(self) -> bool:
        return self._checkpointer.is_due()

    def write_what_is_due(self) -> None:
        self.check_in_step()
        self._checkpointer.write_what_is_due()

    def write_everything(self) -> None:
        """Archive and checkpoint it all, so that the next start has nothing to take again."""
        self.check_in_step()
        self._checkpointer.end_file()
        self._checkpointer.checkpoint(everything=True)

    def expire(self) -> None:
        if not isinstance(self._archive, Archive):
            self._journal.expire_book_results(EARLIEST_TIME, _MOST_BOOK_RESULTS_IN_MEMORY)
            return
        retention, days = self._archive.retention, self._retention_days
        for folder in self._folders:
            retention.expire(folder, days)
        if days:
            self._journal.expire_book_results(retention.oldest_kept(days))

    def renew_timers(self, now: int) -> None:
        self._engine.builder.renew_timers(now)

    # The series.

    @property
    def slots(self) -> Mapping[SeriesKey, int]:
        return self._engine.slots

    @property
    def max_series(self) -> int:
        return self._engine.max_series

    @property
    def next_close(self) -> float:
        """No open bar's time is up before this."""
        return self._engine.builder.next_due

    @property
    def why_bars_expire(self) -> str:
        if self.folder:
            return "the archive no longer holds them all (see archive.retention_days)"
        return "without --state only the last few thousand are kept"

    def series(self) -> set[SeriesKey]:
        """List the series, with those that have only an open bar."""
        return self.slots.keys() | {key.series for key in self._engine.builder.stages}

    def span(self, key: SeriesKey) -> Span | None:
        return self._engine.span(key)

    def count(self, key: SeriesKey) -> int:
        span = self.span(key)
        return span.bars if span else 0

    def latest_time(self, key: SeriesKey) -> int | None:
        return self._engine.latest_time(key)

    def recent_bars(self, key: SeriesKey) -> Records:
        return self._engine.recent_bars(key)

    def outlook(self, key: SeriesKey) -> Outlook | None:
        """Give what forecasts a series from its last stored bar, if it has one."""
        self.check_in_step()
        return self._engine.outlook(key)

    def latest(self) -> Results:
        """Give the last result of every series."""
        return self._checkpointer.latest().view()

    def look_back(
        self, keys: Collection[SeriesKey] | None = None, values: bool = True
    ) -> Iterator[Results]:
        """Give runs of the stored results, of some series or of all, from the newest back."""
        unarchived = self._checkpointer.unarchived.view()
        newest = unarchived if keys is None else unarchived.of_series(keys)
        return chain([newest], self._archive.newest_first(keys, values))

    def past_of(self, keys: Collection[SeriesKey]) -> tuple[Results, Iterator[Results]]:
        """Give the last result of each of these series that has one, and their `look_back`."""
        latest = self._checkpointer.latest().of([self.slots[k] for k in keys if k in self.slots])
        latest = latest[latest.rows["seq"] > 0]
        own, rows = compacted(latest.keys, latest.rows)
        return Results(own, latest.layout, rows, latest.values), self.look_back(set(own))

    def recent(self, key: SeriesKey, limit: int, period: Period = ALL_TIME) -> list[Result]:
        """Give a series' last results in a period, oldest first, each in its last revision."""
        return recent_messages(self.look_back({key}), limit, period)

    def parts_needed_for(self, history: Bars) -> list[Need]:
        builder = self._engine.builder
        return builder.needs_for_history(history, self.slots) if self.options.builds else []

    def read_parts(self, needs: Sequence[Need]) -> Bars:
        """Read parts in order of storing. Those from before any were kept may be published bars."""
        runs, keys = list[Bars](), {need.key for need in needs if need.key in self.slots}
        if keys:
            unarchived = self._checkpointer.unarchived.view().of_series(keys)
            archived = self._archive.overlapping(keys, [need[1:] for need in needs])
            runs += (Bars.from_rows(each.keys, each.rows) for each in (*archived, unarchived))
        return Bars.joined([*runs, *self._parts.read(needs)])

    # Notes, and the sinks' progress.

    @property
    def position(self) -> int:
        return self._checkpointer.position

    def note[T](self, note: Note[T]) -> T | None:
        return self._journal.note(note)

    def notes[T](self, family: Note[T]) -> Iterator[tuple[str, T]]:
        return self._journal.notes(family)

    def link_memory(self) -> Memory:
        """Give what the sources need of earlier runs. Call it before `enrol`."""
        memory = self.note(LINKS) or legacy.link_memory(self._journal)
        memory.taken = dict(self.notes(LAST_TAKEN))
        return memory

    def cursors(self) -> dict[str, int]:
        return self._journal.cursors()

    def enrol(self, sinks: Sequence[str]) -> dict[str, int]:
        """Give each sink its cursor. A new name may be an old sink moved, and takes its backlog."""
        stored = self.cursors()
        oldest = min(stored.values(), default=self.position)
        cursors = {sink: stored.get(sink, oldest) for sink in sinks}
        for sink in stored.keys() - cursors.keys():
            if stored[sink] < min(cursors.values(), default=self.position):
                log.warning("the sink %s is gone from the settings, and so is its backlog", sink)
        self.save_progress(cursors, [IDENTITY.set(self.identity)])
        return cursors

    def save_progress(self, cursors: Mapping[str, int] | None, notes: Sequence[NoteUpdate]) -> None:
        """Store how far each sink has got, if that is given, and notes that no result needs."""
        self._journal.save_progress(self.cursors() if cursors is None else cursors, notes)

    def count_unpublished(self, cursor: int) -> int:
        return self._journal.count_to_publish(cursor)

    def unpublished(self, cursor: int, enough: int) -> Stored:
        """Give what is to be published of the journal's next rows, about `enough` of them."""
        return next_to_publish(self._journal.entries(cursor), cursor, self.position, enough)

    def _begin_taking(self, bars: Bars, policy: Policy) -> None:
        """Recall the parts that history needs. If they cannot be read, nothing has changed."""
        if needs := self.parts_needed_for(bars) if policy.is_history else []:
            self._recall(needs)
        self.is_ahead = True

    def _recall(self, needs: Sequence[Need]) -> None:
        self._engine.builder.recall(needs, self.read_parts(needs), self._parts.lost_until)

    def _build_under(self, options: Options) -> list[StageKey]:
        """Carry the open bars over to other options, and return the stages that must be dropped."""
        builder = self._engine.builder
        if needs := builder.needs_for_options(options):
            with suppress(DamagedFileError):  # It has been reported, and the bar will be partial.
                self._recall(needs)
        return builder.use(options)

    def _rebuild(self, restart: Restart, forced: bool, dropped: Sequence[StageKey]) -> None:
        engine, checkpointer = self._engine, self._checkpointer
        job = restart.rebuild(engine, forced, self._held)
        adopted = Adopted(job, (), restart.last_results(), engine, checkpointer.latest())
        checkpointer.end_file()
        notes = []
        if forced or restart.is_behind:  # Series may have lost bars that files or vendors have.
            notes = [VENDOR_PROGRESS.of(name).set(None) for name, _ in self.notes(VENDOR_PROGRESS)]
            notes.append(HISTORY_FILES.set(None))
        every = range(len(engine.keys)), adopted.files(), adopted.announced
        checkpointer.rewrite(Rewrite(*every, self._wanted, dropped, notes=notes))

    def _append(self, change: NewResults) -> Stored:
        start, nothing = self.position, self._checkpointer.unarchived.view()[:0]
        entries = change.entries(start, time.time_ns() // 1000, nothing)
        if entries or change.notes:
            self._journal.append(self._engine, entries, change.notes)
        for entry in entries:
            self._checkpointer.add(entry)
        new = [entry.results for entry in entries if entry.kind != Kind.ANNOUNCEMENT]
        if self._backlog is not None:
            self._backlog += [results.rows for results in new]
        to_publish = [entry.to_publish for entry in entries]
        return Stored(start, self.position, to_publish, new, books=change.books)

    def _begin(
        self, options: Options, keys: Collection[SeriesKey], given: Iterable[Bars], policy: Policy
    ) -> Recomputation:
        spans = {key: span for key in keys if (span := self.span(key))}
        request = Request(self.look_back(spans, False) if spans else (), spans, given, policy)
        if options is not self.options:
            request = request._replace(restated=self._held)
        engine = Engine(options, threads=1, revise_bars=self._engine.revise_bars)
        self._backlog = []
        files = self._archive.pending(options.describe())
        return Recomputation(engine, request, files, self.folder, is_beside=True)

    def _adopt(self, job: Recomputation) -> Stored:
        """Take over its series, once their results so far are archived under the old settings."""
        start, options = self.position, job.engine.options
        self._checkpointer.end_file()
        if self._adopted is None:  # After a failed write, only the writing is done again.
            fingerprint, latest = self._fingerprint_of(options), self._checkpointer.latest()
            newcomers = touched_series(self._wanted, fingerprint, self.slots.keys() - job.keys)
            dropped = self._build_under(options) if options is not self.options else []
            adopted = adopted_beside(job, self._engine, latest, self._backlog or (), newcomers)
            self._adopted, self.options, self._wanted = (adopted, dropped), options, fingerprint
        adopted, dropped = self._adopted
        changed = adopted.slots, adopted.files(), adopted.announced
        self._checkpointer.rewrite(Rewrite(*changed, self._wanted, dropped))
        return Stored(
            start, self.position, [adopted.announced], adopted.results, recomputed=list(job.keys)
        )

    def _remove(self, keys: Collection[SeriesKey]) -> Stored:
        assert isinstance(self._archive, Archive)
        start, removed = self.position, {key: self.slots.get(key, -1) for key in keys}
        slots = [slot for slot in removed.values() if slot >= 0]
        self._checkpointer.end_file()
        last = self._checkpointer.latest().of(slots)
        last = last[last.rows["seq"] > 0]
        last.rows["flags"] |= REMOVED
        stages = [key for key in self._engine.builder.stages if key.series in removed]
        file = self._archive.removal(keys, self.options.layout, self._wanted["settings"])
        try:
            self._checkpointer.rewrite(Rewrite(slots, file, last, self._wanted, stages, True))
        finally:
            file.discard()
        return Stored(start, self.position, [last], removed=removed)

    def _fingerprint_of(self, options: Options) -> dict[str, object]:
        if options is self.options:
            return self._wanted
        return fingerprint_of(options, self._engine.revise_bars)
