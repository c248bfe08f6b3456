"""What every stage of building has: bars out, and a timer for the one that is still open."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import BAR, BUILT, EARLIEST_TIME, PARTIAL, Records
from streamvol.data.verdicts import Verdicts
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy

NO_BARS: Records = np.zeros(0, BAR)


class Stage(ABC):
    """Builds one series. Its bars depend only on its final input, and not on batches or timers."""

    def __init__(self, options: Options, revise_bars: int) -> None:
        self.options, self.revise_bars = options, revise_bars  # The options are its symbol's own.
        self.latest_time: int | None = None  # Of its input.
        self.arrived = 0  # When input last came, by the caller's clock.
        self._given_until = EARLIEST_TIME - 1  # The time of the latest bar that it gave.

    @abstractmethod
    def take(
        self, rows: Records, policy: Policy, now: int, is_admitted: bool = False
    ) -> tuple[Records, Verdicts]:
        """Give the bars that these rows finish or correct, in time order.

        Live rows that another judge has admitted are refused only if their bar has been let go.
        """

    @abstractmethod
    def close(self, is_end: bool) -> Records:
        """Give the open bar as it stands, when its time is up or at the end of the input."""

    @abstractmethod
    def due(self) -> int | None:
        """Say when to close the open bar, if there is one that has not been given as it stands."""

    @abstractmethod
    def save(self) -> list[Any]: ...

    @abstractmethod
    def load(self, saved: list[Any]) -> None: ...

    def _emit(self, bars: Records) -> Records:
        if len(bars):
            # Sizes are decimal numbers, and so is their true sum.
            bars["volume"] = [float(f"{volume:.14g}") for volume in bars["volume"].tolist()]
            bars["tags"] |= BUILT
            self._given_until = max(self._given_until, int(bars["time"][-1]))
        return bars


def only_close(bars: Records, which: NDArray[np.bool_]) -> None:
    """Blank the rest of bars that were partly seen, whose range and volume would be too small."""
    for name in ("open", "high", "low", "volume"):
        bars[name][which] = np.nan
    bars["tags"][which] |= PARTIAL
