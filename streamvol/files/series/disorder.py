"""Rows that are out of order because their times were garbled. Sorting them would hide it."""

import numpy as np

from streamvol.common.errors import InputError
from streamvol.data.bars import format_time
from streamvol.data.intervals import DAY, HOUR
from streamvol.files.arrays import Floats, Integers
from streamvol.files.series.timeline import grouping_order
from streamvol.files.values.dates import days_from_fields

_ROWS = 200_000  # Either fault shows within days.
_APART = 0.005  # Two instruments' prices are further apart than this, in logs.
_MANY = 10


def check_disorder(series: Integers, time: Integers) -> None:
    order = grouping_order(series[:_ROWS])
    within, time = np.diff(series[order]) == 0, time[order]
    steps = np.diff(time) * within
    if (steps < 0).sum() > (steps > 0).sum():
        within, time, steps = within[::-1], time[::-1], -steps[::-1]
    if not (back := np.flatnonzero(steps < 0)).size:
        return
    where = " is followed by ".join(format_time(int(t)) for t in time[back[0] : back[0] + 2])
    usual = np.median(steps[steps > 0])
    if usual <= HOUR and 2 * (steps[back] + 12 * HOUR == usual).sum() > len(back):
        raise InputError(
            f"{where}, as on a 12-hour clock with no AM or PM; save the times with 24 hours"
        )
    if len(back) > 1 and 4 * ((np.diff(_swapped(time)) < 0) & within).sum() < len(back):
        raise InputError(
            f"{where}: days up to the 12th have changed places with their months, as they do "
            "when a program has misread the dates; use the file as it was downloaded"
        )


def check_not_mixed(series: Integers, prices: Floats, order: Integers) -> None:
    """Instruments that follow one another in a file leap to and fro once put in time order."""
    with np.errstate(all="ignore"):
        logs = np.log(prices)
    before, after = (
        np.nan_to_num(np.abs(np.diff(logs[rows])) * (np.diff(series[rows]) == 0), posinf=0)
        for rows in (grouping_order(series), order)
    )
    leaps = np.count_nonzero(after > _APART)
    if leaps > _MANY * max(1, int(np.count_nonzero(before > _APART))):
        raise InputError(
            f"its prices leap {leaps:,} times once they are put in time order, so it holds several "
            "instruments; name the column that tells them apart with --symbol-column NAME"
        )


def _swapped(time: Integers) -> Integers:
    """With day and month exchanged, wherever that gives a date."""
    days = time // DAY
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    day = days - months.astype("datetime64[D]").astype(np.int64) + 1
    years, month = np.divmod(months.astype(np.int64), 12)
    swapped, exists = days_from_fields(years + 1970, day, month + 1)
    return np.where(exists, swapped * DAY + time % DAY, time)
