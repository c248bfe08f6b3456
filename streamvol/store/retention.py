"""Deleting old files, by a time that a jump of the clock does not move."""

import logging
import time
from contextlib import suppress

import msgspec

from streamvol.store.segments import Segment, SegmentFolder

log = logging.getLogger("streamvol")

CLOCK_NAME = "clock"

_TRIAL_SECONDS = 3_600.0  # The daemon must run this long under a later time to believe it.
_LONGEST_STEP = 60.0  # More than this between two readings is a pause, and proves nothing.
_SAVE_SECONDS = 60.0


class _Times(msgspec.Struct):
    """The first two are Unix times, which go on as the daemon runs and never pass the clock."""

    believed: float
    on_trial: float
    tried_seconds: float = 0.0


class Retention:
    """One serves all the folders of a state folder. Call `expire` every few seconds.

    To a starting daemon, a long stop looks just like a jump. So the time that it believes is kept
    in a file, and after either, files expire up to two trials late.
    """

    def __init__(self, archive: SegmentFolder) -> None:
        self._path = archive.path.parent / CLOCK_NAME
        self._read_at = self._saved_at = time.monotonic()
        try:
            self._times = msgspec.json.decode(self._path.read_bytes(), type=_Times)
        except OSError, ValueError:  # A new folder, a backup, or one from before format 3.
            newest = _written_at(archive.segments[-1]) if archive.segments else None
            self._times = _Times(believed=newest or time.time(), on_trial=time.time())
            self._save()

    def expire(self, folder: SegmentFolder, days: float | None) -> None:
        """Delete the files that are older than this, from the oldest on, and log each."""
        now = self._believed_time()
        if days is None:
            return
        for segment in _expired(folder.segments, now - days * 86_400):
            with suppress(FileNotFoundError):
                segment.path.unlink()
                log.info("deleted %s, as archive.retention_days is %g", segment.path, days)
            folder.forget_oldest()

    def oldest_kept(self, days: float) -> int:
        """Give the time before which anything else that was stored has expired."""
        return int((self._times.believed - days * 86_400) * 1_000_000)

    def _believed_time(self) -> float:
        """Move on to the earliest time that the clock has shown in the last trial or two."""
        times, clock, moment = self._times, time.time(), time.monotonic()
        step, self._read_at = min(moment - self._read_at, _LONGEST_STEP), moment
        times.believed = min(times.believed + step, clock)
        times.on_trial = min(times.on_trial + step, clock)
        times.tried_seconds += step
        if times.tried_seconds >= _TRIAL_SECONDS:
            self._times = _Times(believed=times.on_trial, on_trial=clock)
        if moment - self._saved_at >= _SAVE_SECONDS:
            self._save()
        return self._times.believed

    def _save(self) -> None:
        """Write the times if the disk lets us. Older ones only make files expire later."""
        self._saved_at, draft = time.monotonic(), self._path.with_name(f".{CLOCK_NAME}.new")
        with suppress(OSError):
            draft.write_bytes(msgspec.json.encode(self._times))
            draft.replace(self._path)


def _expired(segments: list[Segment], oldest_kept: float) -> list[Segment]:
    """Choose the files to delete. One dated in the future goes when a later one does."""
    clock, count = time.time(), 0
    for place, segment in enumerate(segments):
        written = _written_at(segment)
        if written is None:  # It is forgotten as soon as no file is left before it.
            count = place + 1 if count == place else count
        elif written < oldest_kept:
            count = place + 1
        elif written <= clock:
            break
    return segments[:count]


def _written_at(segment: Segment) -> float | None:
    try:
        return segment.path.stat().st_mtime
    except FileNotFoundError:
        return None
