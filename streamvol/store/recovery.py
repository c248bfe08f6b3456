"""What a state folder holds, and bringing an engine back to it."""

import logging
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results, joined
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.series.saving import load_past, load_presents, note_saved
from streamvol.store.archive import Archive
from streamvol.store.buffers import LatestResults
from streamvol.store.checkpoints import BLOCK, Checkpoints
from streamvol.store.database import Database
from streamvol.store.finals import Finals
from streamvol.store.fingerprint import (
    Fingerprint,
    changed_sessions,
    changed_settings,
    touched_by_sessions,
    touched_series,
)
from streamvol.store.journal import SEALED_NOTE, Entry, Journal, Kind
from streamvol.store.rebuild import Rebuild, Run
from streamvol.store.unsaved import Unsaved
from streamvol.store.upgrade import first_time_of, resumption_of, stored_layout

log = logging.getLogger("streamvol")

_REDONE_AT_ONCE = 400_000  # Rows. A series' bars cost less together, and all take memory.


class Span(NamedTuple):
    bars: int
    first_time: int
    last_time: int


class StoredSeries:
    """The series as the database has them: checkpoints, and the journal's rows since."""

    def __init__(self, database: Database, journal: Journal, fingerprint: Fingerprint) -> None:
        """Refuses a database that is not whole."""
        self.checkpoints, self.fingerprint = Checkpoints(database, journal), fingerprint
        self.period: int = fingerprint.get("period", 0)  # Format 1 had none.
        self.sealed: int = journal.note(SEALED_NOTE, 0)
        self.keys, self.slots = journal.keys, journal.slots()
        self._saved_at, is_known = self.checkpoints.positions(otherwise=self.sealed)
        self.entries: list[Entry] = []  # Those of bars.
        reached = self.sealed
        for entry in journal.entries(reached):
            if entry.start != reached:
                raise database.damaged("part of the journal is missing")
            reached, rows = entry.stop, entry.results.rows
            if entry.kind != Kind.ANNOUNCEMENT:
                self.entries.append(entry)
                is_known[rows["series"][rows["seq"] == 1]] = True
        # Format 1 could name a series that had no bar.
        if self.period and not is_known[list(self.slots.values())].all():
            raise database.damaged("part of a checkpoint is missing")

    def unsaved(self, entry: Entry) -> Results:
        """Its rows that their series' checkpoints lack."""
        is_new = self._saved_at[entry.results.rows["series"]] < entry.stop
        return entry.results if is_new.all() else entry.results[is_new]

    @cached_property
    def spans(self) -> dict[SeriesKey, Span]:
        layout = stored_layout(self.fingerprint)
        bars, last = np.zeros((2, len(self.keys)), np.int64)
        first = np.full(len(self.keys), np.iinfo(np.int64).max)
        for checkpoint in self.checkpoints.each(self.period, with_pasts=False):
            slot, row = checkpoint.slot, checkpoint.latest.rows[0]
            bars[slot], last[slot] = row["seq"], row["time"]
            first[slot] = first_time_of(checkpoint, layout)
        for entry in self.entries:
            rows = self.unsaved(entry).rows
            bars[rows["series"]], last[rows["series"]] = rows["seq"], rows["time"]
            np.minimum.at(first, rows["series"], rows["time"])
        spans = list(map(Span, bars.tolist(), first.tolist(), last.tolist()))
        return {key: spans[slot] for key, slot in self.slots.items() if spans[slot].bars}

    def load(self, engine: Engine, latest: LatestResults, unsaved: Unsaved[int]) -> None:
        """Into an engine of the same numbers and period, whose table has the series' slots."""
        table = engine.table
        for slots, presents, pasts, results in self.checkpoints.blocks(table.period):
            load_presents(table, slots, presents)
            for slot, past in pasts.items():
                load_past(table, slot, past)
            note_saved(table, slots)
            latest.update(results)
        last_saved = max(self.sealed, self._saved_at.max(initial=0))
        unsaved.credit = sum(len(e.results) for e in self.entries if e.stop > last_saved)
        for start, is_history, results in self._to_redo():
            results = Results(table.keys, results.layout, results.rows, results.values)
            engine.redo(results, is_history)
            blocks = np.unique(latest.update(results) // BLOCK)
            # Those saved longest ago take the first turns again.
            unsaved.add(blocks[np.argsort(self._saved_at[blocks * BLOCK])].tolist(), start)

    def _to_redo(self) -> Iterator[tuple[int, bool, Results]]:
        """Each history revised the later bars once, so those stay apart. The rest are joined."""
        waiting, count, start = list[Results](), 0, 0
        for entry in self.entries:
            if not (results := self.unsaved(entry)):
                continue
            if waiting and (entry.kind == Kind.HISTORY or count >= _REDONE_AT_ONCE):
                yield start, False, joined(waiting)
                waiting, count = [], 0
            if entry.kind == Kind.HISTORY:
                yield entry.start, True, results
            else:
                start = start if waiting else entry.start
                waiting.append(results)
                count += len(results)
        if waiting:
            yield start, False, joined(waiting)


class Restart:
    """Whether stored series can go on under the settings of this start, and if not, the rebuild."""

    def __init__(
        self,
        stored: StoredSeries,
        archive: Archive,
        positions: tuple[int, int],
        options: Options,
        wanted: Fingerprint,
    ) -> None:
        """`positions` are those up to which the archive, and the journal, have results."""
        self._stored, self._archive, self._wanted = stored, archive, wanted
        self._archived, position = positions
        self._is_upgrade = stored.fingerprint["engine"] != wanted["engine"]
        self._is_behind = archive.stop > position
        # Why some checkpoints are of no use, if any are, and whose. None stands for all.
        self.why, self._touched = self._changes(options)

    @property
    def needs_rebuild(self) -> bool:
        before, after = self._stored.fingerprint.get("revise_bars"), self._wanted["revise_bars"]
        return bool(self.why) or self._is_upgrade or before != after

    def would_lose_bars(self) -> bool:
        """Whether the archive and the journal lack some bars of the series that start again."""
        if not self.why or self._archive.covers(self._archived):
            return False
        if self._touched is None:
            return True
        finals, spans = Finals(), self._stored.spans
        if recent := self._recent_rows():
            finals.among(recent)
        for results in self._archive.newest_first(self._touched):
            finals.among(results)
        return not all(_holds(finals, key, spans[key]) for key in self._touched & spans.keys())

    def rebuild(self, engine: Engine, latest: LatestResults, forced: bool) -> None:
        """The touched series start again. In an upgrade, so does each that has all its bars."""
        stored, archive, folder = self._stored, self._archive, self._archive.folder.parent
        why, touched = ("--rebuild was given", None) if forced else (self.why, self._touched)
        if self._is_upgrade and not why:
            why = "the state was made by a version that computes other numbers"
        if why:
            log.warning("%s: %s; rebuilding from the archive", folder, why)
        segments = [each for each in archive.segments if why or each.stop > stored.sealed]
        runs: list[Run] = [partial(archive.read, each, values=False) for each in segments]
        if not self._is_behind and (recent := self._recent_rows()):
            runs.append(lambda: recent)
        rebuild, resumptions = Rebuild(engine, runs), {}
        for checkpoint in () if touched is None else stored.checkpoints.each(stored.period):
            key = stored.keys[checkpoint.slot]
            is_whole = self._is_upgrade and _holds(rebuild.finals, key, stored.spans[key])
            if not is_whole and key not in (touched or ()):
                resumptions[key] = resumption_of(checkpoint, stored.fingerprint)
        if self._is_upgrade and resumptions:
            log.warning(
                "%s series have bars that the archive no longer holds; they go on from their "
                "checkpoints, so the filter's numbers will differ a little from a backfill's",
                f"{len(resumptions):,}",
            )
        old_layout = stored_layout(stored.fingerprint) if self._is_upgrade else None
        for results in rebuild.run(resumptions, old_layout):
            latest.update(results)

    def _recent_rows(self) -> Results | None:
        """Those of the journal that the archive may lack. They are the last of their series."""
        stored, archived = self._stored, max(self._archived, self._archive.stop)
        has_expired = not self._archive.covers(archived, since=stored.sealed)
        parts = [
            entry.results if entry.stop > archived else stored.unsaved(entry)
            for entry in stored.entries
            if entry.stop > archived or has_expired
        ]
        return joined(parts) if parts else None

    def _changes(self, options: Options) -> tuple[str, set[SeriesKey] | None]:
        if self._is_behind:
            return "the database is older than the archive", None
        stored, before, reasons = self._stored, self._stored.fingerprint, []
        if touched := touched_series(before, self._wanted, stored.slots):
            some = "" if len(touched) == len(stored.slots) else f" for {len(touched):,} series"
            changes = ", ".join(changed_settings(before, self._wanted).values())
            reasons.append(f"the settings have changed{some}: {changes}")
        changed = changed_sessions(before, self._wanted)
        ends = {key: span[1:] for key, span in stored.spans.items()} if changed else {}
        if calendars := touched_by_sessions(changed, options, ends):
            names = ", ".join(sorted(set(calendars.values())))
            reasons.append(f"past sessions of {names} have changed for {len(calendars):,} series")
        return ", and ".join(reasons), touched | calendars.keys()


def _holds(finals: Finals, key: SeriesKey, span: Span) -> bool:
    return finals.hold_all(key, span.first_time, span.bars)
