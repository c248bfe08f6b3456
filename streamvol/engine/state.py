"""What the engine remembers of each series, as arrays with a row for each."""

import numpy as np

from streamvol.engine.bars import Records, SeriesKey
from streamvol.engine.intervals import interval_length
from streamvol.engine.options import Options
from streamvol.engine.ordering import LATEST, Revisions
from streamvol.engine.search_input import SEARCH_INPUT
from streamvol.engine.sessions.clock import CLOCK, start_clock
from streamvol.model.filter.risk import LOSSES
from streamvol.model.filter.track import BAR_MOVE, FILTER
from streamvol.model.forecast import SMOOTHING
from streamvol.model.models import PAPER

SERIES = np.dtype(
    [
        ("close", "<f8"),
        ("published", "<i8"),  # Whether the last bar's result had estimates.
        ("mixture", "<i8"),  # The row of MIXTURES that the filter is rescaled for.
        ("ranges", "<i8"),  # Above zero while most bars have a high and a low.
        ("move", BAR_MOVE),
        ("search", SEARCH_INPUT),
        ("losses", LOSSES),
        ("filter", FILTER),
        ("clock", CLOCK),
    ],
    align=True,
)


def start_series(state: np.void, key: SeriesKey, options: Options) -> None:
    start_clock(state["clock"], interval_length(key.interval))
    search, per_day = state["search"], options.params.per_day
    search["fixed_tick"] = options.tick or 0
    if given := options.params.per_bar.get(key):
        search["m"], search["alpha"], search["k"], search["drift"] = given
    else:
        search["per_day"], search["learns"] = per_day or PAPER, per_day is None


class SeriesTable:
    """A series' slot is its row in every array, and never changes."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.keys: list[SeriesKey] = []
        self.slots: dict[SeriesKey, int] = {}
        self.revisions: dict[int, Revisions] = {}
        self.latest: Records = np.zeros(1, LATEST)
        self.now: Records = np.zeros(1, SERIES)
        self.before: Records = np.zeros(1, SERIES)  # As it was before the latest bar.
        self.returns: Records = np.zeros((1, options.window))  # A ring, by seq.
        self.y_hats: Records = np.zeros((1, SMOOTHING))

    @property
    def _arrays(self) -> tuple[Records, ...]:
        return self.latest, self.now, self.before, self.returns, self.y_hats

    def add(self, key: SeriesKey) -> int:
        slot = len(self.keys)
        if slot == len(self.latest):
            grown = map(_doubled, self._arrays)
            self.latest, self.now, self.before, self.returns, self.y_hats = grown
        start_series(self.now[slot], key, self._options)
        self.keys.append(key)
        self.slots[key] = slot
        return slot

    def save(self, slot: int) -> bytes:
        """All of one series' state."""
        revised = self.revisions.get(slot)
        closes = revised.closes if revised and revised.time == self.latest["time"][slot] else []
        parts = [array[slot : slot + 1].tobytes() for array in self._arrays]
        return b"".join(parts) + np.array(closes, "<f8").tobytes()

    def load(self, slot: int, saved: bytes) -> None:
        offset = 0
        for array in self._arrays:
            row = array[slot : slot + 1].view(np.uint8).reshape(-1)
            row[:] = np.frombuffer(saved, np.uint8, len(row), offset)
            offset += len(row)
        if closes := np.frombuffer(saved[offset:], "<f8").tolist():
            self.revisions[slot] = Revisions(int(self.latest["time"][slot]), closes)


def _doubled(array: Records) -> Records:
    # The new half is untouched zero pages, which cost no memory until they are used.
    grown = np.zeros((2 * len(array), *array.shape[1:]), array.dtype)
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown
