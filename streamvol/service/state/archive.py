"""Accepted bars and their results, as Arrow files named by the journal positions they cover."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from streamvol.common.errors import InputError, StreamvolError
from streamvol.engine.bars import SeriesKey
from streamvol.engine.results import Results
from streamvol.files.results.output import TableWriter
from streamvol.files.results.result_table import result_schema, result_table
from streamvol.files.results.stored_results import read_results
from streamvol.service.state.buffers import ResultBuffer, ranks_from_last
from streamvol.service.state.database import CannotWriteError

FOLDER_NAME = "archive"

_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")
_MOST_IN_MEMORY = 100_000
_MOST_IN_MEMORY_OF_A_SERIES = 5_000


class Segment(NamedTuple):
    start: int
    stop: int
    path: Path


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
        path = self.folder / f"{start:014d}-{stop:014d}.arrow"
        schema = result_schema(results.layout, settings, archive=True)
        try:
            with TableWriter(path, schema) as writer:
                writer.write(result_table(results, schema))
        except StreamvolError as error:
            raise CannotWriteError(str(error)) from None
        self.segments = [*self.segments, Segment(start, stop, path)]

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

    def everything(self) -> Iterator[Results]:
        for segment in self.segments:
            yield read_results(segment.path)

    def newest_first(self, key: SeriesKey | None) -> Iterator[Results]:
        for segment in reversed(self.segments):
            try:
                yield read_results(segment.path, key)
            except (InputError, pa.ArrowException):  # Expired or moved away since it was listed.
                return


class MemoryArchive:
    """For a daemon with no state folder: each series' last results, so that it has a history."""

    stop = 0

    def __init__(self) -> None:
        self._kept: Results | None = None

    def add(self, results: Results, start: int, stop: int, settings: Mapping[str, object]) -> None:
        joined = ResultBuffer(results.keys, results.layout)
        for part in filter(None, (self._kept, results)):
            joined.add(part)
        each = min(_MOST_IN_MEMORY_OF_A_SERIES, max(1, _MOST_IN_MEMORY // len(results.keys)))
        everything = joined.view()
        self._kept = everything[ranks_from_last(everything.rows["series"]) < each]

    def expire(self) -> None:
        """It is bounded by count."""

    def newest_first(self, key: SeriesKey | None) -> Iterator[Results]:
        if self._kept:
            yield self._kept.of_series(key) if key else self._kept
