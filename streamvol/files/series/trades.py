"""Rows that are not bars: trades, quotes, and rows far closer than the interval given."""

from collections import Counter
from collections.abc import Mapping

from streamvol.common.errors import InputError
from streamvol.data.intervals import SECOND, interval_length, interval_name
from streamvol.files.layout.closes import TRADES_ADVICE
from streamvol.files.series.spacing import read_spacing

_RESAMPLE_ADVICE = "leave out --interval, and for longer bars give --resample LENGTH"

_FEWEST_STEPS = 5
_FAR_CLOSER = 4  # Times. A short session or a stamp that comes late explains less.
_SLOWEST_TRADES = 600  # Seconds.


def check_not_trades(steps: Mapping[int, int], has_signs: bool) -> None:
    """`has_signs` says that something other than the spacing points to trades."""
    usual = _median(steps)
    if usual is None or usual > _SLOWEST_TRADES:
        return
    if not usual or (has_signs and not read_spacing(steps).firm):
        how = "unevenly spaced" if usual else "less than a second apart"
        raise InputError(f"its rows look like trades or quotes, being {how}; {TRADES_ADVICE}")


def check_not_few_trades(steps: Mapping[int, int], has_conflicts: bool) -> None:
    """Refuse rows that are too few to judge by, where something else points to trades."""
    if not steps or _median(steps) is not None or min(steps) > _SLOWEST_TRADES:
        return
    if has_conflicts or any(not seconds or seconds % 60 for seconds in steps):
        raise InputError(f"its rows look like trades or quotes; {TRADES_ADVICE}")


def check_not_closer(steps: Mapping[int, int], interval: str, name: str) -> None:
    usual = _median(steps)
    if usual is None or _FAR_CLOSER * usual * SECOND > interval_length(interval):
        return
    length, firm = read_spacing(steps)
    apart = interval_name(length) if length and firm else f"about {usual:,} s"
    raise InputError(
        f"{name}: its rows are {apart} apart, so they are not {interval} bars; "
        + (_RESAMPLE_ADVICE if firm else TRADES_ADVICE)
    )


def _median(steps: Mapping[int, int]) -> int | None:
    """In seconds. None if the steps are too few to judge by."""
    total, passed = Counter(steps).total(), 0
    for seconds in sorted(steps) if total >= _FEWEST_STEPS else ():
        passed += steps[seconds]
        if 2 * passed > total:
            return seconds
    return None
