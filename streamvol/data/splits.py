"""A bar's split: which values are one, and the words for one that did not count."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamvol.data.bars import NO_SPLIT, SeriesKey, format_time
from streamvol.data.results import ABSOLUTE, REPLAYED, SPLIT, Results

SPLIT_MEANING = "the new shares for each old one, such as 2 or 0.1"


def is_valid_split(split: Any) -> Any:
    """Say whether a bar may have this for its `split`, or each of an array."""
    return (split >= NO_SPLIT) & (split < math.inf)


def ignored_splits(results: Results) -> Iterator[tuple[SeriesKey, int, str]]:
    """Yield the series, the time and the reason of each new bar whose split did not count."""
    rows = results.rows
    if not np.count_nonzero(rows["split"]):  # Far quicker than `any` for a lone bar.
        return
    is_given = (rows["split"] != NO_SPLIT) & (rows["split"] != 1) & (rows["seq"] > 1)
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
