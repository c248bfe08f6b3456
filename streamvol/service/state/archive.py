"""Accepted bars and their results, as Arrow files named by the journal positions they cover."""

import re
import secrets
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from streamvol.common.errors import InputError, StreamvolError
from streamvol.engine.bars import SeriesKey
from streamvol.engine.results import Results, joined, ranks_from_last
from streamvol.files.results.output import TableWriter, sync_folder
from streamvol.files.results.result_table import result_schema, result_table
from streamvol.files.results.stored_results import read_results
from streamvol.service.state.database import CannotWriteError
from streamvol.service.state.finals import Finals

FOLDER_NAME = "archive"

_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")
_MOST_IN_MEMORY = 100_000
_MOST_IN_MEMORY_OF_A_SERIES = 5_000


class Segment(NamedTuple):
    start: int
    stop: int
    path: Path


class Staging(Protocol):
    """Results that will join the archive all at once, or not at all."""

    def add(self, results: Results) -> None: ...

    def names(self, start: int) -> list[str]:
        """The files that they will be, from this position on."""

    def enter(self, start: int) -> int:
        """Join the archive, and return the position after them. It may be called again."""

    def discard(self) -> None:
        """Drop whatever has not entered."""


class Archive:
    """Files are only added and expired, never changed. Any thread may read."""

    def __init__(self, folder: Path, retention_days: float | None) -> None:
        self.folder = folder
        self._retention_days = retention_days
        try:
            folder.mkdir(exist_ok=True)
            names = sorted(path.name for path in folder.iterdir())
            for draft in folder.glob(".*.tmp"):  # What a crash left half written.
                draft.unlink()
        except OSError as error:
            raise InputError(f"cannot keep the archive in {folder}: {error.strerror}") from None
        found = filter(None, map(_NAME.fullmatch, names))
        self.segments = [Segment(int(m[1]), int(m[2]), folder / m[0]) for m in found]

    @property
    def stop(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def covers(self, position: int) -> bool:
        """Whether it holds every bar from the very first up to this position."""
        stops = [0, *(segment.stop for segment in self.segments)]
        return [segment.start for segment in self.segments] == stops[:-1] and stops[-1] >= position

    def add(self, results: Results, start: int, stop: int, settings: Mapping[str, object]) -> None:
        path = self.folder / _name(start, stop)
        _write(path, results, settings)
        self.segments = [*self.segments, Segment(start, stop, path)]

    def staging(self, settings: Mapping[str, object]) -> Staging:
        return _Drafts(self, settings)

    def take_back(self, names: Sequence[str]) -> None:
        """Remove staged files whose entry a crash cut short, unless other files have followed."""
        while self.segments and self.segments[-1].path.name in names:
            self.segments.pop().path.unlink()

    def expire(self) -> None:
        if self._retention_days is None:
            return
        oldest_kept = time.time() - self._retention_days * 86_400
        while self.segments:
            with suppress(FileNotFoundError):
                if self.segments[0].path.stat().st_mtime >= oldest_kept:
                    return
                self.segments[0].path.unlink()
            self.segments = self.segments[1:]

    def newest_first(self, keys: Collection[SeriesKey] | None) -> Iterator[Results]:
        """The files that there are now, read as they are asked for."""
        return _read(self.segments[::-1], keys)


class _Drafts:
    def __init__(self, archive: Archive, settings: Mapping[str, object]) -> None:
        self._archive, self._settings = archive, settings
        self._drafts: list[tuple[Path, int]] = []

    def add(self, results: Results) -> None:
        path = self._archive.folder / f".{secrets.token_hex(8)}.tmp"
        _write(path, results, self._settings)
        self._drafts.append((path, len(results)))

    def names(self, start: int) -> list[str]:
        return [segment.path.name for segment in self._segments(start)]

    def enter(self, start: int) -> int:
        archive, segments = self._archive, self._segments(start)
        try:
            for (draft, _), segment in zip(self._drafts, segments, strict=True):
                if draft.exists():
                    draft.replace(segment.path)
        except OSError as error:
            raise CannotWriteError(f"cannot write {archive.folder}: {error.strerror}") from None
        sync_folder(archive.folder)
        archive.segments = [*(s for s in archive.segments if s.stop <= start), *segments]
        return segments[-1].stop

    def discard(self) -> None:
        for draft, _ in self._drafts:
            with suppress(OSError):
                draft.unlink()

    def _segments(self, start: int) -> list[Segment]:
        ends = pairwise(accumulate((rows for _, rows in self._drafts), initial=start))
        return [Segment(*each, self._archive.folder / _name(*each)) for each in ends]


class MemoryArchive:
    """For a daemon with no state folder: each series' last results, so that it has a history."""

    stop = 0

    def __init__(self) -> None:
        self._keys: list[SeriesKey] = []
        self._kept: Results | None = None

    def add(self, results: Results, start: int, stop: int, settings: Mapping[str, object]) -> None:
        slots = {key: slot for slot, key in enumerate(self._keys)}
        for key in list(results.keys):
            if slots.setdefault(key, len(slots)) == len(self._keys):
                self._keys.append(key)
        rows = results.rows.copy()
        rows["series"] = np.array([slots[key] for key in results.keys])[rows["series"]]
        added = Results(self._keys, results.layout, rows, results.values)
        self._kept = _last_few(joined([self._kept, added]) if self._kept else added)

    def staging(self, settings: Mapping[str, object]) -> Staging:
        return _Pending(self)

    def expire(self) -> None:
        """It is bounded by count."""

    def newest_first(self, keys: Collection[SeriesKey] | None) -> Iterator[Results]:
        runs = [self._kept] if self._kept else []
        return (run if keys is None else run.of_series(keys) for run in runs)


class _Pending:
    def __init__(self, archive: MemoryArchive) -> None:
        self._archive, self._kept, self._count = archive, list[Results](), 0

    def add(self, results: Results) -> None:
        self._kept = [_last_few(joined([*self._kept, results]))]
        self._count += len(results)

    def names(self, start: int) -> list[str]:
        return []

    def enter(self, start: int) -> int:
        while self._kept:
            self._archive.add(self._kept.pop(), start, start + self._count, {})
        return start + self._count

    def discard(self) -> None:
        self._kept.clear()


def _last_few(results: Results) -> Results:
    each = min(_MOST_IN_MEMORY_OF_A_SERIES, max(1, _MOST_IN_MEMORY // len(results.keys)))
    results = results[Finals().among(results)]
    return results[ranks_from_last(results.rows["series"]) < each]


def _name(start: int, stop: int) -> str:
    return f"{start:014d}-{stop:014d}.arrow"


def _write(path: Path, results: Results, settings: Mapping[str, object]) -> None:
    schema = result_schema(results.layout, settings, archive=True)
    try:
        with TableWriter(path, schema) as writer:
            writer.write(result_table(results, schema))
    except StreamvolError as error:
        raise CannotWriteError(str(error)) from None


def _read(segments: Sequence[Segment], keys: Collection[SeriesKey] | None) -> Iterator[Results]:
    for segment in segments:
        try:
            yield read_results(segment.path, keys)
        except (InputError, pa.ArrowException):  # Expired or moved away since it was listed.
            return
