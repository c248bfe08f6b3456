"""The times of a report's bars, for its plots and its sentences."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import format_time
from streamvol.data.intervals import DAY, interval_length


class TimeAxis:
    def __init__(self, times: NDArray[np.int64], interval: str) -> None:
        self.times: NDArray[Any] = times.astype("datetime64[us]")
        self.intraday = interval_length(interval) < DAY

    def recent(self, bars: int) -> tuple[slice, NDArray[Any], str]:
        """Give the last bars, and an axis with its label. Nights would swamp intraday times."""
        last = slice(-bars, None)
        if self.intraday:
            return last, np.arange(1 - len(self.times[last]), 1), "Bars from the end"
        return last, self.times[last], ""

    def when(self, place: int) -> str:
        return self.worded(int(self.times[place].astype(np.int64)))

    def worded(self, time: int) -> str:
        text = format_time(time)
        return text.replace("T", " ").replace("Z", " UTC") if self.intraday else text[:10]
