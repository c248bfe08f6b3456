"""How a series' volatility and losses are shown: as percentages, or in its own points."""

from typing import NamedTuple

import numpy as np

from streamvol.analysis.report.document import Cell, cell
from streamvol.data.message import Side, share_lost, shown_size


class Units(NamedTuple):
    factor: int  # From a result's number to a plot's.
    name: str
    change: str  # What one bar's change is called.

    def size(self, size: float | None) -> Cell:
        """Show a volatility, or a loss that is already a share."""
        if size is None or not np.isfinite(size):
            return cell(np.nan if size is None else size)
        if self is POINTS:
            return Cell(float(size), shown_size(size, "absolute"))
        # Two decimals would show a minute's risk in a currency as 0.01%.
        return cell(size, ".1%" if abs(size) >= 0.1 else ".2%" if abs(size) >= 0.001 else ".4%")

    def loss(self, loss: float | None, side: Side = "long") -> Cell:
        """Show points, or a share of the position. The cell's value is the result's own."""
        if self is POINTS:
            return self.size(loss)
        shown = self.size(share_lost(loss, side))
        return Cell(np.nan if loss is None else float(loss), shown.text, share=shown.value)


PERCENT = Units(100, "%", "log return")
POINTS = Units(1, "points", "change")
