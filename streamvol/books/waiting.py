"""When a live book's row is ready: once all who are due have a bar, or soon after its end."""

import math

import numpy as np

from streamvol.books.diversification import Integers
from streamvol.books.members import Members
from streamvol.books.panel import Mask, Panel
from streamvol.data.bars import EARLIEST_TIME
from streamvol.data.intervals import MINUTE, SECOND, interval_length

_QUIET = 2 * SECOND  # A row whose bars are still coming is waited for, however long ago it ended.
_MOST_GRACE = MINUTE


class Waiting:
    def __init__(self) -> None:
        self._heard: dict[int, int] = {}  # When each unpublished row last gained a bar.
        self.until = math.inf  # When the first row that is waited for will be given up on.

    def copy(self) -> Waiting:
        other = Waiting()
        other._heard = dict(self._heard)
        return other

    def hear(self, keys: Integers, now: int) -> None:
        self._heard |= dict.fromkeys(np.unique(keys).tolist(), now)

    def forget_up_to(self, key: int) -> None:
        self._heard = {row: time for row, time in self._heard.items() if row > key}

    def ready(self, panel: Panel, members: Mask, rows: Integers, now: float) -> Integers:
        """Give these rows up to the last that need not be waited for any more."""
        self.until = math.inf
        if not len(rows):
            return rows
        last_keys = np.full(len(panel.symbols), EARLIEST_TIME)
        np.maximum.at(last_keys, panel.results.rows["series"], panel.result_keys)
        # A member that has gone past a row will not have a bar in it.
        is_awaited = members & (last_keys < rows[:, None])
        if is_awaited[-1].any():
            is_awaited &= Members.of(panel, panel.hours(), panel.latest(rows), rows).is_overdue
        grace = min(max(interval_length(panel.interval) // 10, _QUIET), _MOST_GRACE)
        for at in reversed(range(len(rows))):
            key, awaited = int(rows[at]), np.flatnonzero(is_awaited[at])
            if not len(awaited):
                return rows[: at + 1]
            ended = _end_of(panel, key, awaited)
            deadline = max(ended + grace, self._heard.get(key, EARLIEST_TIME) + _QUIET)
            if deadline <= now:
                return rows[: at + 1]
            self.until = min(self.until, deadline)
        return rows[:0]


def _end_of(panel: Panel, key: int, members: Integers) -> int:
    """Give when these members' bars in a row will have ended.

    One that has no calendar may end its days at an hour of its own, which its last bar shows.
    """
    (latest,) = panel.latest(np.array([key]))[:, members]
    results, end = panel.results.rows[latest], panel.timetable.end_of(key, members)
    usual_ends = key + results["end"] - panel.result_keys[latest]
    return int(usual_ends[results["schedule"]["by_calendar"] == 0].max(initial=end))
