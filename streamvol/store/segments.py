"""A folder of Arrow files, each named by the positions that it covers, and which are damaged."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import NamedTuple

from streamvol.common.errors import InputError
from streamvol.files.archive_names import FILE_NAME, file_name
from streamvol.files.locations import reason_of
from streamvol.files.results.checksums import (
    Stamp,
    fault_of_contents,
    fault_of_ends,
    stamp_of,
)
from streamvol.files.results.output import sync_folder
from streamvol.files.results.stored_results import UnreadableError, time_bounds
from streamvol.store.database import CannotWriteError

log = logging.getLogger("streamvol")


class Segment(NamedTuple):
    start: int
    stop: int
    path: Path


class DamagedFileError(InputError):
    """A file is cut short, spoilt, or missing while an older one is there."""

    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(
            f"{path} {fault}; copy it back from a backup, or give up the bars until its end by "
            "moving it and every older file out of the folder"
        )


class ExpiredError(InputError):
    """A file has gone since it was listed, and so have all before it."""


class _Finding(NamedTuple):
    stamp: Stamp | None  # The file's at the time, or None if it could not be opened.
    fault: str
    is_thorough: bool


class SegmentFolder:
    """Files are only added and expired, never changed. One thread may do that, and any may read.

    Positions that lie between two files are a segment too, so no reader can pass over them.
    """

    def __init__(self, path: Path, is_lazy: bool = False, is_ours: bool = True) -> None:
        """List the folder. One that `is_lazy` is made only with its first file.

        One that is not ours may be a running daemon's. Listing and reading it change nothing and
        log nothing.
        """
        self.path, self._is_ours = path, is_ours
        try:
            if is_ours and not is_lazy:
                self.make()
            names = sorted(file.name for file in path.iterdir()) if path.exists() else []
            for draft in path.glob(".*.tmp") if is_ours else ():  # A crash left it half written.
                draft.unlink()
        except OSError as error:
            verb = "keep" if is_ours else "read"
            raise InputError(f"cannot {verb} files in {path}: {error.strerror}") from None
        found = filter(None, map(FILE_NAME.fullmatch, names))
        # Oldest first. The list is replaced and never changed, so a reader may keep it.
        self.segments = self._with_holes(self.segment(int(m[1]), int(m[2])) for m in found)
        self._findings: dict[Segment, _Finding] = {}
        self._time_bounds: dict[Segment, tuple[int, int]] = {}

    @property
    def stop(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def make(self) -> None:
        if not self.path.is_dir():
            self.path.mkdir()
            sync_folder(self.path.parent)

    def overlapping(self, spans: Collection[tuple[int, int]]) -> Iterator[Segment]:
        """Yield the files that have times in any of these spans. Each is read for that once."""
        earliest, latest = min(start for start, _ in spans), max(stop for _, stop in spans)
        for segment in self.segments:
            with suppress(ExpiredError):
                if segment not in self._time_bounds:
                    self._time_bounds[segment] = self.read(segment, time_bounds)
                first, last = self._time_bounds[segment]
                if first < latest and last >= earliest:
                    yield segment

    def segment(self, start: int, stop: int) -> Segment:
        """Name the file that covers these positions."""
        return Segment(start, stop, self.path / file_name(start, stop))

    def covers(self, position: int, since: int = 0) -> bool:
        """Tell whether it reaches up to this position, from the very first or from `since`."""
        for start, stop, _ in self.segments:
            since = max(since, stop) if start <= since else since
        return since >= position

    def expect(self, stop: int) -> None:
        """Take note that files were written up to here, so that the newest is missed if gone."""
        if self.segments and self.stop < stop:
            self.segments = [*self.segments, self.segment(self.stop, stop)]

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
        self.segments = self._with_holes([*earlier, *segments])

    def take_back(self, names: Sequence[str]) -> None:
        """Remove pending files whose entry a crash cut short, unless other files have followed."""
        while self.segments and self.segments[-1].path.name in names:
            if self._is_ours:
                self.segments[-1].path.unlink(missing_ok=True)
            self.segments = self.segments[:-1]

    def forget_oldest(self) -> None:
        """Stop listing the oldest file, which has been deleted."""
        self._time_bounds.pop(self.segments[0], None)
        self.segments = self.segments[1:]

    def read[T](self, segment: Segment, reader: Callable[[Path], T]) -> T:
        """Give a sound file to `reader`, or raise `DamagedFileError` or `ExpiredError`.

        Its checksum is verified only the first time, and when the file has changed.
        """
        finding = self._examine(segment, thoroughly=True)
        if not finding.fault:
            try:
                return reader(segment.path)
            except UnreadableError as error:
                # A refusal by the system, such as for too many open files, may pass.
                stamp = None if getattr(error.__cause__, "errno", None) else finding.stamp
                finding = _Finding(stamp, error.fault, is_thorough=True)
        if self._has_expired(segment):
            raise ExpiredError(f"{segment.path} expired while the archive was being read")
        self._record(segment, finding)
        raise DamagedFileError(segment.path, finding.fault)

    def look_over(self) -> None:
        """Find, without reading them, the files that are missing or cut short, or are mended."""
        present = list(dropwhile(lambda each: not each.path.exists(), self.segments))
        for expired in self._findings.copy().keys() - present:
            self._findings.pop(expired, None)
        for segment in present:
            self._examine(segment, thoroughly=False)

    def unverified(self) -> list[Segment]:
        """List the files that have been looked over, and not verified since they last changed."""
        found = self._findings.copy().items()
        return sorted(each for each, last in found if not (last.is_thorough or last.fault))

    def verify(self, segment: Segment) -> None:
        """Verify a file's checksum, even if that was done before."""
        self._examine(segment, thoroughly=True, again=True)

    def damage(self) -> list[tuple[Path, str]]:
        """List each file that was last found damaged, with its fault in words."""
        found = self._findings.copy().items()
        return sorted((each.path, last.fault) for each, last in found if last.fault)

    def _examine(self, segment: Segment, thoroughly: bool, again: bool = False) -> _Finding:
        try:
            stamp, last = stamp_of(segment.path), self._findings.get(segment)
            if last and last.stamp == stamp:
                must_read = again or (thoroughly and not last.is_thorough)
                if last.fault or not must_read:
                    return last
            # A file that was damaged counts as mended only once all of it has been read.
            thoroughly = thoroughly or bool(last and last.fault)
            with segment.path.open("rb") as file:
                fault = fault_of_contents(file) if thoroughly else fault_of_ends(file)
            finding = _Finding(stamp, fault, thoroughly)
        except FileNotFoundError:
            finding = _Finding(None, "is missing", thoroughly)
        except OSError as error:
            finding = _Finding(None, f"cannot be read ({reason_of(error)})", thoroughly)
        if finding.stamp or not self._has_expired(segment):
            self._record(segment, finding)
        return finding

    def _record(self, segment: Segment, finding: _Finding) -> None:
        last, self._findings[segment] = self._findings.get(segment), finding
        if finding.fault == (last.fault if last else "") or not self._is_ours:
            return
        if finding.fault:
            log.error("%s", DamagedFileError(segment.path, finding.fault))
        else:
            log.info("%s is sound again", segment.path)

    def _has_expired(self, segment: Segment) -> bool:
        """Tell whether it has gone with all before it, which is how retention takes files."""
        older = takewhile(lambda each: each.start < segment.start, self.segments)
        return not any(each.path.exists() for each in older) and not segment.path.exists()

    def _with_holes(self, segments: Iterable[Segment]) -> list[Segment]:
        whole: list[Segment] = []
        for segment in segments:
            if whole and whole[-1].stop < segment.start:
                whole.append(self.segment(whole[-1].stop, segment.start))
            whole.append(segment)
        return whole
