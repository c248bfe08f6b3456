"""The splits of parts, in the bars that are built from them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import Records
from streamvol.data.splits import in_new_shares, is_split, shrinks_move

Integers = NDArray[np.int64]


def in_last_shares(
    parts: Records, firsts: Integers, is_absolute: bool
) -> tuple[Records, NDArray[np.float64]]:
    """Put each bar's parts into the shares of its last, and give each bar's split.

    A first part's split is left for the engine to judge. So is one that does not count here, if
    its bar has no other, so that it gets its warning.
    """
    given = parts["split"]
    splits = np.maximum.reduceat(given, firsts).clip(max=1.0)  # A 1 withdraws an earlier split.
    if not len(places := np.flatnonzero(is_split(given))):
        return parts, splits
    closes, parts, counted = parts["close"], parts.copy(), dict[int, float]()
    for place in places.tolist():
        bar, split = int(firsts.searchsorted(place, "right")) - 1, float(given[place])
        splits[bar], before = split, slice(firsts[bar], place)
        if not is_absolute and (
            place == firsts[bar] or shrinks_move(closes[place - 1], closes[place], split)
        ):
            parts[before] = in_new_shares(parts[before], split)
            counted[bar] = counted.get(bar, 1.0) * split
    splits[list(counted)] = list(counted.values())
    return parts, splits


class OpeningSplits:
    """Those of parts that are in no bar, as before the open. Each counts in the next bar."""

    def __init__(self, saved: list[list[Any]] | None = None) -> None:
        self._by_time = {time: (label, split) for time, label, split in saved or ()}
        self.changed: list[int] = []  # The times of bars. It is for the owner to clear.

    def save(self) -> list[list[Any]]:
        return [[time, *rest] for time, rest in self._by_time.items()]

    def take(self, parts: Records, labels: Integers) -> None:
        """Take parts that are being dropped, each with the time of the bar that follows it."""
        for place in np.flatnonzero(parts["split"]).tolist():
            (time, split), label = parts[["time", "split"]][place].item(), int(labels[place])
            if split != self._by_time.get(time, (label, 1.0))[1]:
                self._by_time[time] = label, split
                self.changed.append(label)

    def put_on(self, parts: Records, firsts: Integers, labels: Integers) -> Records:
        """Give each to the first part of its bar, unless that part has its own."""
        parts = parts.copy() if self._by_time else parts
        for _, (label, split) in sorted(self._by_time.items()):
            for first in firsts[labels == label].tolist():
                if not is_split(parts["split"][first]):
                    parts["split"][first] = split
        return parts
