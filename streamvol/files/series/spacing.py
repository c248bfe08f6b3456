"""A series' interval, from the steps between its times."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from streamvol.data.intervals import DAY, MONTH, SECOND

_DAY = DAY // SECOND
_MONTH = MONTH // SECOND
_USUAL_MINUTES = (1, 5, 15, 30, 60, 240)
_JITTER = 0.04
# The days that a step of so many months can take, between trading days.
_MONTHS_IN = {
    days: months
    for months, low, high in ((1, 26, 35), (2, 57, 65), (3, 86, 97), (6, 177, 188), (12, 360, 371))
    for days in range(low, high + 1)
}
_ENOUGH = 5


class Spacing(NamedTuple):
    length: int | None  # In microseconds. None if the steps show no interval.
    firm: bool = False  # Enough steps agree on it that other series and files need not be asked.


def read_spacing(steps: Mapping[int, int]) -> Spacing:
    """From how often each step, in seconds, was taken."""
    counts: Counter[int] = Counter()
    for seconds, count in steps.items():
        counts[_nominal(seconds)] += count
    if not (total := counts.total()):
        return Spacing(None)
    within_days = Counter({step: count for step, count in counts.items() if step < _DAY})
    if within_days.total() >= 0.3 * total:
        step = _intraday_step(within_days)
    else:
        step = _daily_step(counts - within_days)
    if not step:
        return Spacing(None)
    return Spacing(step * SECOND, total >= _ENOUGH and counts[step] >= 0.45 * total)


def _nominal(seconds: int) -> int:
    if seconds >= _DAY:
        return _MONTH * _MONTHS_IN.get(seconds // _DAY, 0) or seconds
    usual = (60 * minutes for minutes in _USUAL_MINUTES)
    return next((step for step in usual if abs(seconds - step) <= _JITTER * step), seconds)


def _commonest(counts: Counter[int]) -> int:
    return min(counts, key=lambda step: (-counts[step], step))


def _intraday_step(counts: Counter[int]) -> int | None:
    if not (commonest := _commonest(counts)):
        return None
    # In a thin market most bars are missing, and a longer step may happen to be commoner.
    rivals = [step for step in counts if step and 2 * counts[step] >= counts[commonest]]
    for step in (min(rivals), commonest):
        if (
            2 * sum(count for other, count in counts.items() if other and other % step == 0)
            > counts.total()
        ):
            return step
    return None


def _daily_step(counts: Counter[int]) -> int:
    step = _commonest(counts)
    share = counts[step] / counts.total()
    if step % _MONTH == 0 or (step % (7 * _DAY) == 0 and step < _MONTH):
        return step if share > 0.4 else _DAY
    # A few steps of three days are weekends.
    regular = share >= 0.9 and counts.total() >= _ENOUGH and step < _MONTH
    return step if regular else _DAY
