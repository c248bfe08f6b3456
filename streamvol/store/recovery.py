"""Whether stored series can go on under the settings of this start, and if not, the rebuild."""

import logging
from collections.abc import Collection, Iterator
from itertools import chain, islice

from streamvol.data.bars import SeriesKey
from streamvol.data.results import Results, joined
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.series_state import can_go_on_from
from streamvol.store.archive import Archive
from streamvol.store.fingerprint import (
    changed_sessions,
    changed_settings,
    touched_by_sessions,
    touched_series,
)
from streamvol.store.notes import Fingerprint
from streamvol.store.recompute import Recomputation, Request
from streamvol.store.revisions import LatestRevisions
from streamvol.store.stored_series import StoredSeries

log = logging.getLogger("streamvol")


class Restart:
    def __init__(
        self,
        stored: StoredSeries,
        archive: Archive,
        positions: tuple[int, int],
        options: Options,
        wanted: Fingerprint,
    ) -> None:
        """`positions` are those up to which the archive, and the journal, have results."""
        self.stored, self._archive, self._wanted = stored, archive, wanted
        self._archived, position = positions
        self._is_upgrade = stored.fingerprint["engine"] != wanted["engine"]
        self._is_foreign = not can_go_on_from(stored.fingerprint["engine"], wanted["engine"])
        self.is_behind = archive.stop > position
        # Why some checkpoints are of no use, if any are, and whose. None stands for all.
        self.why, self._touched = self._changes(options)

    @property
    def needs_rebuild(self) -> bool:
        before, after = self.stored.fingerprint.get("revise_bars"), self._wanted["revise_bars"]
        return bool(self.why) or self._is_upgrade or before != after

    def would_lose_bars(self) -> bool:
        """Say whether the archive and the journal lack bars of the series that start again."""
        if not self.why or self._archive.covers(self._archived):
            return False
        if self._touched is None:
            return True
        seen, spans = LatestRevisions(), self.stored.spans
        for results in chain(self._unarchived(), self._archive.newest_first(self._touched, False)):
            seen.among(results)
        return not all(seen.cover(key, spans[key]) for key in self._touched & spans.keys())

    def rebuild(self, engine: Engine, forced: bool, held: Collection[SeriesKey]) -> Recomputation:
        """Start the touched series again. In an upgrade, so does each that has all its bars."""
        stored, archive, folder = self.stored, self._archive, self._archive.folder.parent
        why, touched = ("--rebuild was given", None) if forced else (self.why, self._touched)
        if self._is_foreign and not why:
            why = "the state was made by a version that computes other numbers"
        if why:
            log.warning("%s: %s; rebuilding from the archive", folder, why)
        elif self._is_upgrade:
            log.info("%s: reading the archive once, to count each series' backtest", folder)
        starts = {
            stored.keys[slot]: state._replace(is_foreign=self._is_foreign)
            for slot, state in (() if touched is None else stored.checkpoints.states())
            if stored.keys[slot] not in (touched or ())
        }
        reads_all = bool(why) or self._is_upgrade
        files = sum(reads_all or each.stop > stored.checkpointed for each in archive.segments)
        runs = chain(self._unarchived(), islice(archive.newest_first(None, False), files))
        request = Request(
            runs, {key: stored.spans[key] for key in starts}, starts=starts, restated=held
        )
        rebuild = Recomputation(engine, request, archive.pending(self._wanted["settings"]), folder)
        rebuild.compute()
        if self._is_foreign and rebuild.resumed:
            log.warning(
                "%s series have bars that the archive no longer holds; they go on from their "
                "checkpoints, so the filter's numbers will differ a little from a backfill's",
                f"{len(rebuild.resumed):,}",
            )
        return rebuild

    def last_results(self) -> Iterator[Results]:
        """Yield runs that end with each series' last stored result, from the newest back."""
        return self._archive.newest_first(None) if self.is_behind else self.stored.latest()

    def _unarchived(self) -> list[Results]:
        """Give the journal's rows that the archive may lack. They are the last of their series."""
        stored, archived = self.stored, max(self._archived, self._archive.stop)
        has_expired = not self._archive.covers(archived, since=stored.checkpointed)
        parts = [
            entry.results if entry.stop > archived else stored.unsaved(entry)
            for entry in stored.entries
            if entry.stop > archived or has_expired
        ]
        return [joined(parts)] if parts and not self.is_behind else []

    def _changes(self, options: Options) -> tuple[str, set[SeriesKey] | None]:
        if self.is_behind:
            return "the database is older than the archive", None
        stored, before, reasons = self.stored, self.stored.fingerprint, []
        if touched := touched_series(before, self._wanted, stored.slots):
            some = "" if len(touched) == len(stored.slots) else f" for {len(touched):,} series"
            changes = ", ".join(changed_settings(before, self._wanted).values())
            reasons.append(f"the settings have changed{some}: {changes}")
        changed = changed_sessions(before, self._wanted)
        ends = {key: span[1:3] for key, span in stored.spans.items()} if changed else {}
        if calendars := touched_by_sessions(changed, options, ends):
            names = ", ".join(sorted(set(calendars.values())))
            reasons.append(f"past sessions of {names} have changed for {len(calendars):,} series")
        return ", and ".join(reasons), touched | calendars.keys()
