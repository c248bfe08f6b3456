"""Looking for damaged files in the background, so that no reader has to find them."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from streamvol.store.segments import DamagedFileError, Segment, SegmentFolder

_LEAST_PAUSE_SECONDS = 2.0
_REST = 19  # Times as long as the work took, so that it has a twentieth of a core and of the disk.
_TURN_SECONDS = 10.0  # Of verifying and resting, between two looks over all the files.
_AGAIN_SECONDS = 86_400.0  # A disk can spoil a file without changing its size or its time.

MOST_NAMED = 20


class DamageWatch:
    """It changes no file, and takes no lock that bars need."""

    def __init__(self, folders: Sequence[SegmentFolder]) -> None:
        self._folders = folders

    def damaged_files(self) -> list[str]:
        """Name each as it lies in the state folder."""
        found = [path for folder in self._folders for path, _ in folder.damage()]
        return [f"{path.parent.name}/{path.name}" for path in found]

    def warnings(self) -> list[str]:
        """Say what is wrong with the first few, and what to do."""
        found = [each for folder in self._folders for each in folder.damage()]
        return [str(DamagedFileError(*each)) for each in found[:MOST_NAMED]]

    async def run(self) -> None:
        """Look over the files every few seconds. Verify new ones soon, and all once a day."""
        again, queued_at = deque[tuple[SegmentFolder, Segment]](), time.monotonic()
        while True:
            await _gently(self._look_over)
            if not again and time.monotonic() - queued_at > _AGAIN_SECONDS:
                again.extend((f, each) for f in self._folders for each in f.segments)
                queued_at = time.monotonic()
            new = [(folder, each) for folder in self._folders for each in folder.unverified()]
            turn_ends = time.monotonic() + _TURN_SECONDS
            while (new or again) and time.monotonic() < turn_ends:
                folder, segment = new.pop() if new else again.pop()
                await _gently(partial(folder.verify, segment))
            await asyncio.sleep(_LEAST_PAUSE_SECONDS)

    def _look_over(self) -> None:
        for folder in self._folders:
            folder.look_over()


async def _gently(work: Callable[[], None]) -> None:
    """Do the work on another thread, and then rest."""

    def timed() -> float:
        began = time.monotonic()
        work()
        return time.monotonic() - began

    await asyncio.sleep(_REST * await asyncio.to_thread(timed))
