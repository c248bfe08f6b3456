"""A book's members as of some rows: each one's latest result, and who is overdue."""

from typing import NamedTuple, Self

import numpy as np

from streamvol.books.diversification import Integers
from streamvol.books.panel import NO_RESULT, Mask, Panel
from streamvol.data.bars import Records
from streamvol.data.results import ABSOLUTE, RESULT
from streamvol.engine.timetable import NOBODY, Hours

_READ = ["close", "change", "flags", "split"]


class Members(NamedTuple):
    """All but `hours` is by row and member."""

    places: Integers  # In the panel's results. It is 0 where there is none.
    is_known: Mask
    bars: Records
    has_bar: Mask  # In this very row.
    hours: Hours
    hours_kept: Integers  # Its number among those.
    is_overdue: Mask  # A bar has been due since its last.

    @classmethod
    def of(cls, panel: Panel, hours: Hours, latest: Integers, keys: Integers) -> Self:
        """Take the `hours` of the panel's results, and its `latest` for these keys."""
        is_known = latest != NO_RESULT
        places = np.where(is_known, latest, 0)
        if not panel.results:
            no_bars, nobody = np.zeros(latest.shape, RESULT), np.full(latest.shape, NOBODY)
            return cls(places, is_known, no_bars, is_known, hours, nobody, is_known)
        last_keys, kept = (
            panel.result_keys[places],
            np.where(is_known, hours.numbers[places], NOBODY),
        )
        is_overdue = panel.timetable.overdue(hours, kept, last_keys, keys)
        bars, has_bar = panel.results.rows[_READ][places], is_known & (last_keys == keys[:, None])
        return cls(places, is_known, bars, has_bar, hours, kept, is_overdue)

    @property
    def is_absolute(self) -> Mask:
        found: Mask = self.bars["flags"] & ABSOLUTE != 0
        return found

    def hours_of(self, chosen: Mask) -> Integers:
        return np.where(chosen, self.hours_kept, NOBODY)
