"""Which stored rows still count.

A change to a series stores every bar from the changed one on. So a row is final unless a later
row of its series has its time, or an earlier one.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import LATEST_TIME, SeriesKey
from streamvol.data.results import Results
from streamvol.engine.engine import Span


class LatestRevisions:
    """Give it runs of results from the newest back."""

    def __init__(self) -> None:
        self.earliest: dict[SeriesKey, int] = {}
        self.counts: Counter[SeriesKey] = Counter()

    def among(self, results: Results) -> NDArray[np.bool_]:
        return self.among_bars(results.keys, results.rows["series"], results.rows["time"])

    def among_bars(
        self, keys: Sequence[SeriesKey], series: NDArray[np.int64], times: NDArray[np.int64]
    ) -> NDArray[np.bool_]:
        """Mark the final rows, given each one's place in `keys` and its time."""
        final = np.zeros(len(times), bool)
        if not len(times):
            return final
        order = np.argsort(series, kind="stable")
        times = times[order]
        used, starts, group = np.unique(series[order], return_index=True, return_inverse=True)
        keys = [keys[place] for place in used.tolist()]
        # One number sorts by series and then by time, so one running minimum serves all series.
        rank = group * len(times) + np.unique(times, return_inverse=True)[1]
        least_after = np.minimum.accumulate(np.append(rank, rank.max() + 1)[::-1])[::-1][1:]
        earliest = np.array([self.earliest.get(key, LATEST_TIME + 1) for key in keys])
        final[order] = kept = (rank < least_after) & (times < earliest[group])

        earliest = np.minimum(earliest, np.minimum.reduceat(times, starts))
        self.earliest.update(zip(keys, earliest.tolist(), strict=True))
        self.counts.update(dict(zip(keys, np.add.reduceat(kept, starts).tolist(), strict=True)))
        return final

    def cover(self, key: SeriesKey, span: Span) -> bool:
        """Say whether the rows seen so far have every bar of a series."""
        return self.counts[key] >= span.bars and self.earliest[key] <= span.first_time
