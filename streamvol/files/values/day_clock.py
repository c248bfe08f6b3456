"""Times of day with no date, in a file that holds one day."""

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.intervals import DAY, HOUR, MINUTE, SECOND
from streamvol.files.arrays import Column, Floats, Integers, Mask, neighbours
from streamvol.files.values.numbers import read_numbers
from streamvol.files.values.stamps import Place, Stamps

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FEWEST_SECONDS = 10_000  # A count that stays below this could be minutes, or hhmm.
_ENOUGH = 20  # Different minutes or seconds under 60, which a count would not give by chance.


def from_midnight(column: Column) -> Stamps | None:
    """Bare numbers as times on 1 January 1970, or None if they show no one way to read them."""
    numbers = read_numbers(column)
    valid = np.isfinite(numbers)
    known = numbers[valid]
    if not known.size or known.min() < 0 or known.max() < _FEWEST_SECONDS:
        return None
    if len(known) > 1 and (np.abs(np.diff(known)) == 1).all():
        return None  # Row numbers.
    numbers = np.where(valid, numbers, known[0])
    for unit, scale in _PER_SECOND.items():
        seconds = known // scale
        is_count = seconds.max() < DAY // SECOND
        if not is_count and seconds.max() >= 240_000:
            continue
        ticks = np.rint(numbers * (SECOND / scale)).astype(np.int64)
        if seconds.max() < _FEWEST_SECONDS or not _could_be_clocks(seconds):
            return Stamps(ticks, valid, f"{unit} from midnight") if is_count else None
        if is_count and not _are_surely_clocks(seconds):
            return None
        whole, rest = np.divmod(ticks, SECOND)
        wall = whole // 10_000 * HOUR + whole // 100 % 100 * MINUTE + whole % 100 * SECOND + rest
        return Stamps(wall, valid, "hhmmss" + f" and {unit}" * (scale > 1))
    return None


def _could_be_clocks(seconds: Floats) -> bool:
    return bool(((seconds % 100 < 60) & (seconds // 100 % 100 < 60)).all())


def _are_surely_clocks(seconds: Floats) -> bool:
    return len(np.unique(seconds // 100)) > 2 and len(np.unique(seconds % 100)) >= _ENOUGH


def check_one_day(wall: Integers, valid: Mask, series: Integers, place: Place) -> None:
    """A series whose clock starts again has passed midnight, and one date does not fit it."""
    earlier, later = neighbours(series, valid)
    steps = wall[later] - wall[earlier]
    if (steps < 0).sum() > (steps > 0).sum():
        steps = -steps
    if (back := np.flatnonzero(steps < -HOUR)).size:
        raise InputError(
            f"{place(int(later[back[0]]))}: the times of day start again, so the date in the "
            "file's name is not that of every row; write each time with its date"
        )
