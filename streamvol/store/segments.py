"""A folder of Arrow files, each named by the positions that it covers."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamvol.common.errors import InputError
from streamvol.files.results.output import sync_folder
from streamvol.store.database import CannotWriteError

_NAME = re.compile(r"(\d{14})-(\d{14})\.arrow")


class Segment(NamedTuple):
    start: int
    stop: int
    path: Path


class SegmentFolder:
    """Files are only added and expired, never changed. One thread may do that, and any may read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.mkdir(exist_ok=True)
            names = sorted(file.name for file in path.iterdir())
            for draft in path.glob(".*.tmp"):  # What a crash left half written.
                draft.unlink()
        except OSError as error:
            raise InputError(f"cannot keep files in {path}: {error.strerror}") from None
        found = filter(None, map(_NAME.fullmatch, names))
        # Oldest first. The list is replaced and never changed, so a reader may keep it.
        self.segments = [self.segment(int(name[1]), int(name[2])) for name in found]

    @property
    def stop(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def segment(self, start: int, stop: int) -> Segment:
        """Name the file that covers these positions."""
        return Segment(start, stop, self.path / f"{start:014d}-{stop:014d}.arrow")

    def covers(self, position: int, since: int = 0) -> bool:
        """Tell whether it reaches up to this position, from the very first or from `since`."""
        for start, stop, _ in self.segments:
            since = max(since, stop) if start <= since else since
        return since >= position

    def enter(self, drafts: Sequence[Path], segments: Sequence[Segment]) -> None:
        """Give finished drafts their names. After a failure it may be called again."""
        try:
            for draft, segment in zip(drafts, segments, strict=True):
                if draft.exists() or not segment.path.exists():
                    draft.replace(segment.path)
        except OSError as error:
            raise CannotWriteError(f"cannot write {self.path}: {error.strerror}") from None
        sync_folder(self.path)
        earlier = [each for each in self.segments if each.stop <= segments[0].start]
        self.segments = [*earlier, *segments]

    def take_back(self, names: Sequence[str]) -> None:
        """Remove staged files whose entry a crash cut short, unless other files have followed."""
        while self.segments and self.segments[-1].path.name in names:
            self.segments[-1].path.unlink(missing_ok=True)
            self.segments = self.segments[:-1]

    def expire(self, days: float) -> None:
        oldest_kept = time.time() - days * 86_400
        while self.segments:
            with suppress(FileNotFoundError):
                if self.segments[0].path.stat().st_mtime >= oldest_kept:
                    return
                self.segments[0].path.unlink()
            self.segments = self.segments[1:]
