"""Saving a little after every few bars, so that no bar waits for all of it."""

from collections.abc import Collection, Iterable, Iterator

# However few the series, saving them all once is spread over this many bars.
LEAST_ROUND = 50_000
_STEP = 4_000  # Bars between two savings, so that each is worth its sync.


class Unsaved[K]:
    """What has changed since it was saved, the longest unsaved first.

    Each bar adds 1 to the `budget`, and saving spends it.
    """

    def __init__(self) -> None:
        self.budget = 0.0
        self._since: dict[K, int] = {}

    @property
    def is_due(self) -> bool:
        return self.budget >= _STEP

    def add(self, keys: Iterable[K], since: int) -> None:
        for key in keys:
            self._since.setdefault(key, since)

    def in_turn(self, everything: bool = False) -> Iterator[K]:
        """Yield keys until the budget is spent. After a flood, keep some of it for later turns."""
        floor = max(0, self.budget - 8 * _STEP)
        for key in self._since:
            if self.budget <= floor and not everything:
                return
            yield key

    def oldest(self, default: int, without: Collection[K]) -> int:
        return next((since for key, since in self._since.items() if key not in without), default)

    def saved(self, keys: Iterable[K]) -> None:
        for key in keys:
            self._since.pop(key, None)
        if not self._since:
            self.budget = max(min(self.budget, 0), -LEAST_ROUND)
