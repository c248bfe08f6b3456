"""What one series lacks. Times are the starts of bars, in microseconds."""

from typing import NamedTuple

from streamvol.bus.decoding.candles import shifted
from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.intervals import interval_length


class Hole(NamedTuple):
    """Bars that start in [start, end) may be missing. From `EARLIEST_TIME`, the series is cold."""

    start: int
    end: int


class TimeCoverage:
    def __init__(self, interval: str, latest: int | None) -> None:
        self._interval, self._length = interval, interval_length(interval)
        self.end = EARLIEST_TIME if latest is None else shifted(latest, interval, 1)
        self.holes: list[Hole] = []

    @property
    def is_cold(self) -> bool:
        return any(hole.start == EARLIEST_TIME for hole in self.holes)

    @property
    def whole_until(self) -> int:
        """A restart must look again from here, besides warming a series that is cold."""
        return min((h.start for h in self.holes if h.start > EARLIEST_TIME), default=self.end)

    def saw(self, time: int) -> bool:
        """Take a live bar, and say whether it has left a hole."""
        # Half a bar allows for a change of the clocks, and for stamps that differ by source.
        start, half = self.end, self._length // 2
        if time < start - half:
            return False
        self.end = shifted(time, self._interval, 1)
        if leaves_hole := time - start >= half:
            self.holes.append(Hole(start, time))
        return leaves_hole

    def look_from(self, start: int, now: int) -> None:
        """Want every bar from `start` that has ended by now."""
        if (end := now - self._length + 1) > start:
            self.holes.append(Hole(start, end))

    def span(self) -> Hole:
        """One request covers all the holes."""
        return Hole(min(h.start for h in self.holes), max(h.end for h in self.holes))

    def answered(self, count: int, start: int, end: int, last: int | None) -> None:
        """The vendor has given all it has in [start, end), when asked about the first holes.

        A hole that it has too is now forgotten. `last` is the last bar that it gave.
        """
        asked, left = self.holes[:count], []
        for hole in asked:
            if EARLIEST_TIME < hole.start < start:
                left.append(Hole(hole.start, min(hole.end, start)))
        if later := [hole for hole in asked if hole.end > end]:
            first = max(min(hole.start for hole in later), end)
            left.append(Hole(first, max(hole.end for hole in later)))
        since = self.holes[count:]
        if last is not None:
            reached = shifted(last, self._interval, 1)
            self.end = max(self.end, reached)
            since = [Hole(max(h.start, reached), h.end) for h in since if h.end > reached]
        self.holes = left + since
