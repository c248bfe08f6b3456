"""Bars from the future. One would make every true bar late, and so freeze its series."""

import time

import numpy as np
from numpy.typing import NDArray

from streamvol.engine.bars import Bars
from streamvol.engine.intervals import SECOND, interval_length

REASON = "future"


def too_far_ahead(bars: Bars, allowed_seconds: float) -> NDArray[np.bool_] | None:
    """Which bars to refuse, if any. A bar may also be its own length ahead: some bear their end."""
    limit = int((time.time() + allowed_seconds) * SECOND)
    if not len(bars) or max(bars.rows["time"].tolist()) <= limit:
        return None
    lengths = np.array([interval_length(key.interval) for key in bars.keys])
    ahead: NDArray[np.bool_] = bars.rows["time"] > limit + lengths[bars.rows["series"]]
    return ahead if ahead.any() else None
