"""Files on their way into a folder of segments, under names that no reader takes."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from streamvol.files.locations import reason_of
from streamvol.files.results.checksums import ChecksumWriter
from streamvol.store.database import CannotWriteError
from streamvol.store.segments import Segment, SegmentFolder


class Draft:
    """A file that is being written, a table at a time. A failure discards it."""

    def __init__(self, folder: SegmentFolder, schema: pa.Schema) -> None:
        self.path, self.schema, self.rows = folder.path / f".{secrets.token_hex(8)}.tmp", schema, 0
        self._folder = folder
        self._file: BinaryIO | None = None
        with self._writing():
            folder.make()
            self._file = self.path.open("x+b")
            self._writer = ChecksumWriter(self._file, schema)

    def write(self, table: pa.Table) -> None:
        """Add rows, and sync them, so that finishing has little left to wait for."""
        with self._writing():
            self._writer.write(table)
            self._sync()
        self.rows += len(table)

    def finish(self) -> None:
        """Make the file whole and durable, still under its hidden name."""
        with self._writing():
            self._writer.close()
            self._sync().close()

    def enter(self, start: int, stop: int) -> None:
        """Finish the file, and add it to its folder as the one that covers these positions."""
        self.finish()
        try:
            self._folder.enter([self.path], [self._folder.segment(start, stop)])
        except CannotWriteError:
            self.discard()
            raise

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()
        with suppress(OSError):
            if self._file:
                self._file.close()

    def _sync(self) -> BinaryIO:
        assert self._file
        self._file.flush()
        os.fsync(self._file.fileno())
        return self._file

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.discard()
            raise CannotWriteError(f"cannot write {self.path.parent}: {reason_of(error)}") from None


class DraftFiles:
    """Finished drafts that will join their folder all at once, or not at all."""

    def __init__(self, folder: SegmentFolder) -> None:
        self._folder = folder
        self._drafts: list[Path] = []
        self._lengths: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._drafts)

    def add_table(self, table: pa.Table) -> None:
        """Draft a file. It takes a position for each row, or one if it has none."""
        draft = Draft(self._folder, table.schema)
        draft.write(table)
        draft.finish()
        self._drafts.append(draft.path)
        self._lengths.append(max(len(table), 1))

    def names(self, start: int) -> list[str]:
        """List the files that they will be, from this position on."""
        return [segment.path.name for segment in self._segments(start)]

    def enter(self, start: int) -> int:
        """Join the folder, and return the position after them. It may be called again."""
        segments = self._segments(start)
        self._folder.enter(self._drafts, segments)
        return segments[-1].stop

    def discard(self) -> None:
        """Drop whatever has not entered."""
        for draft in self._drafts:
            with suppress(OSError):
                draft.unlink()

    def _segments(self, start: int) -> list[Segment]:
        ends = pairwise(accumulate(self._lengths, initial=start))
        return [self._folder.segment(*each) for each in ends]
