"""One series' jumps that may be splits, and when to ask the vendor about them again."""

import math
import time
from typing import Any

import numpy as np

from streamvol.data.bars import EARLIEST_TIME, NO_SPLIT, Records
from streamvol.data.intervals import DAY, interval_length
from streamvol.service.history.vendors.coverage import Hole

_LEAST_JUMP = 1.1  # As a ratio of closes. A split of 5-for-4 on a good day is still more.
# A vendor may adjust its past some hours after a split. These are the seconds between tries.
_WAITS = tuple(15.0 * 4**tries for tries in range(7))
_MOST_OPEN = 3  # A price of a few ticks jumps all the time.


class Jumps:
    def __init__(self, interval: str) -> None:
        self._recent = DAY + 3 * interval_length(interval)  # History that may be unadjusted.
        self._last_time, self._last_close = EARLIEST_TIME, math.nan
        self.times: set[int] = set()  # Of the bars whose jumps no split explains.
        self.due = math.inf  # When to ask again, by the monotonic clock.
        self._tries = 0

    @property
    def are_many(self) -> bool:
        return len(self.times) == _MOST_OPEN

    def saw(self, start: int, close: float, split: float) -> bool:
        """Take a live bar, and say whether it has jumped."""
        if start < self._last_time:
            return False
        is_jump = split == NO_SPLIT and _is_jump(self._last_close, close)
        self._last_time, self._last_close = start, close
        if is_jump:
            self._keep(self.times | {start})
        return is_jump

    def look_at(self, bars: Records, span: Hole) -> None:
        """Take the series' bars in and around a span, in place of what was known of it."""
        if not len(bars):
            return
        if bars["time"][-1] > self._last_time:
            self._last_time, self._last_close = bars[["time", "close"]][-1].item()
        closes, later = bars["close"], bars[1:]
        jumps = later["time"][_is_jump(closes[:-1], closes[1:]) & (later["split"] == NO_SPLIT)]
        is_open = (jumps > self._last_time - self._recent) | np.isin(jumps, list(self.times))
        found = set(jumps[is_open & (jumps >= span.start) & (jumps < span.end)].tolist())
        elsewhere = {each for each in self.times if not span.start <= each < span.end}
        self._keep(found | elsewhere)
        if self._tries == len(_WAITS):  # Then they were true moves.
            self._keep(elsewhere)

    def try_again(self) -> Hole:
        """Count a try, and give the span to ask for."""
        self._tries, self.due = min(self._tries + 1, len(_WAITS)), math.inf
        return Hole(min(self.times), max(self.times) + 1)

    def _keep(self, times: set[int]) -> None:
        """Make the latest of these the open jumps. A new one starts the tries again."""
        times = set(sorted(times)[-_MOST_OPEN:])
        self._tries, self.times = 0 if times - self.times else self._tries, times
        wait = _WAITS[min(self._tries, len(_WAITS) - 1)]
        self.due = min(self.due, time.monotonic() + wait) if times else math.inf


def _is_jump(last: Any, close: Any) -> Any:
    return (close > last * _LEAST_JUMP) | (close * _LEAST_JUMP < last)
