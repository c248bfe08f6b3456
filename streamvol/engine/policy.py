"""How bars are to be taken."""

from enum import IntEnum


class Policy(IntEnum):
    # In order of arrival. Each may fill a hole or correct a bar, and gives a revision of its own.
    LIVE = 0
    # Each series' in time order. They fill holes, mend partial bars, and give one revision in all.
    HISTORY = 1
    # The same, but they win over the bars that are held.
    REPLACE = 2
    # Each series' in time order, and only one that is later than the latest counts.
    FINAL = 3

    @property
    def is_history(self) -> bool:
        return self is Policy.HISTORY or self is Policy.REPLACE
