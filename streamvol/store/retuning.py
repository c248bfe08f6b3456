"""Taking other `[[series]]` tables while bars go on.

The series that they change are computed again from the archive, in an engine of their own. As after
a restart with those tables, their stored results stay as they were published.
"""

from functools import partial

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.results import Results
from streamvol.engine.building.buckets import left_out
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.store.archive import Archive, MemoryArchive, Segment
from streamvol.store.buffers import LatestResults
from streamvol.store.fingerprint import Fingerprint, touched_series
from streamvol.store.journal import Kind
from streamvol.store.rebuild import Rebuild


class _CancelledError(Exception):
    pass


class Retuning:
    """Made on the worker's thread. `compute` runs on any other, and `catch_up` on the worker's."""

    def __init__(
        self,
        live: Engine,
        options: Options,
        fingerprints: tuple[Fingerprint, Fingerprint],
        archive: Archive | MemoryArchive,
    ) -> None:
        """The archive must have every result so far. `fingerprints` are the old and the new."""
        self._archive = archive
        self._why_bars_lack = (
            "the archive has lost its first; restart with --rebuild to go on from the rest"
            if isinstance(archive, Archive)
            else "without --state they are not kept; restart instead"
        )
        self.options, self.fingerprint = options, fingerprints[1]
        self._touched_among = partial(touched_series, *fingerprints)
        self._known = set(live.table.slots)
        self.touched = self._touched_among(self._known)
        self._extents = {
            key: (live.table.first_time(live.table.slots[key]), count)
            for key in self.touched
            if (count := live.table.count(key))
        }
        self._segments = list(archive.segments) if isinstance(archive, Archive) else []
        self.engine = Engine(options, threads=1, revise_bars=live.revise_bars)
        self.latest = LatestResults(self.engine.keys, options.layout)
        self.cancelled = False
        self._meanwhile: list[tuple[Kind, Results]] = []

    def note(self, kind: Kind, results: Results) -> None:
        """Take what the live engine has recorded."""
        slots = np.unique(results.rows["series"]).tolist()
        if new := {results.keys[slot] for slot in slots} - self._known:
            self._known |= new
            self.touched = self.touched | self._touched_among(new)
        if ours := [slot for slot in slots if results.keys[slot] in self.touched]:
            given = results.given()
            self._meanwhile.append((kind, given[np.isin(given.rows["series"], ours)]))

    def compute(self) -> None:
        """Raises `InputError` if a series that must be computed again has lost some bars."""
        runs = [partial(self._read, each) for each in self._segments if self._extents]
        try:
            rebuild = Rebuild(self.engine, runs)
            for key, extent in self._extents.items():
                if not rebuild.finals.hold_all(key, *extent):
                    raise InputError(
                        f"the new [[series]] tables change {key.symbol} {key.interval}, which "
                        f"takes all its bars, and {self._why_bars_lack}"
                    )
            for results in rebuild.run({}):
                self.latest.update(results)
        except _CancelledError:
            return

    def catch_up(self) -> None:
        while self._meanwhile:
            kind, results = self._meanwhile.pop(0)
            bars = results[~left_out(results.keys, results.rows, self.options)].bars()
            if kind == Kind.HISTORY:
                self.latest.update(self.engine.merge(bars).results)
            else:
                self.latest.update(self.engine.process(bars, trusted=True).results)

    def _read(self, segment: Segment) -> Results:
        if self.cancelled:
            raise _CancelledError
        assert isinstance(self._archive, Archive)
        return self._archive.read(segment, self._extents, values=False)
