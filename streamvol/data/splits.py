"""A bar's split: when it counts, what it does to bars, and the words for one that is ignored."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamvol.common.errors import RejectedError
from streamvol.data.bars import NO_SPLIT, Records, SeriesKey, format_time
from streamvol.data.results import ABSOLUTE, REPLAYED, SPLIT, Results

SPLIT_MEANING = "the new shares for each old one, such as 2 or 0.1"


def is_valid_split(split: Any) -> Any:
    """Say whether a bar may have this for its `split`, or each of an array."""
    return (split >= NO_SPLIT) & (split < math.inf)


def checked_split(split: float) -> float:
    """Give a bar's `split` for a number that is NaN if there was none, or reject the bar."""
    if math.isnan(split):
        return NO_SPLIT
    if not is_valid_split(split):
        raise RejectedError("bad_number", f"split {split:g} must be {SPLIT_MEANING}")
    return split


def is_split(split: Any) -> Any:
    """Say whether a valid `split` changes the shares, or each of an array."""
    return (split != NO_SPLIT) & (split != 1)


def shrinks_move(last: float, close: float, split: float) -> bool:
    """Say whether a split counts. If not, the prices are adjusted already, or it is upside down."""
    move = math.log(close) - math.log(last)
    return abs(move + math.log(split)) <= abs(move)


def in_new_shares(bars: Records, split: Any) -> Records:
    """Copy bars as they would be after a split, or each after its own."""
    bars = bars.copy()
    for name in ("open", "high", "low", "close"):
        bars[name] /= split
    bars["volume"] *= split
    return bars


def keep_splits(final: Records, versions: Records, jitter: int = 0) -> Records:
    """Give each final bar the last split that any of its versions had. These are oldest first."""
    given = versions[versions["split"] != NO_SPLIT]
    final["split"][final["time"].searchsorted(given["time"] - jitter)] = given["split"]
    return final


def ignored_splits(results: Results) -> Iterator[tuple[SeriesKey, int, str]]:
    """Yield the series, the time and the reason of each new bar whose split did not count."""
    rows = results.rows
    if not np.count_nonzero(rows["split"]):  # Far quicker than `any` for a lone bar.
        return
    is_given = is_split(rows["split"]) & (rows["seq"] > 1)
    ignored = rows[is_given & (rows["flags"] & (SPLIT | REPLAYED) == 0)]
    for series, time, split, flags in ignored[["series", "time", "split", "flags"]].tolist():
        why = f"the split of {split:g} at {format_time(time)} is ignored, since "
        if flags & ABSOLUTE:
            why += "a series of absolute changes has none"
        else:
            why += (
                f"it would make the move larger. It must be {SPLIT_MEANING}, beside prices that "
                "are not adjusted"
            )
        yield results.keys[series], time, why
