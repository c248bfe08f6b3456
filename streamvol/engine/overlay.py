"""Laying bars over a long run of one series' bars or parts, by the rules of a revision window."""

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import BAR, Records, as_records
from streamvol.data.intervals import interval_length
from streamvol.data.verdicts import Verdict, Verdicts
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.engine.series.admission import locate
from streamvol.engine.series.revision_window import HEAD, HELD
from streamvol.engine.series.rewind import overlaid
from streamvol.engine.sessions.calendar import calendar_named

__all__ = ["changes_to", "overlaid"]

_ONE_SLOT: NDArray[np.int64] = np.zeros(1, np.int64)


def changes_to(
    held: Records, given: Records, interval: str, options: Options, policy: Policy
) -> tuple[Records, Verdicts]:
    """Pick the given rows that are new, or that correct a held one and so take its time.

    Both are in time order, and `options` are the series' own. It also returns a verdict for each
    row given.
    """
    days, head = calendar_named(options.calendar).days, np.zeros(1, HEAD)
    head["seq"], head["length"], head["days_end"] = len(held), interval_length(interval), len(days)
    head["absolute"] = options.is_absolute
    window = np.zeros((1, 2 * len(held) + 2), HELD)  # So long that no bar is too old for it.
    window[0, : len(held)] = as_records(held, HELD)
    bars = as_records(given, BAR)
    bars["series"] = 0
    seqs, verdicts = locate(bars, _ONE_SLOT, (head, window, days), policy)
    changes, corrects = given.copy(), verdicts == Verdict.CORRECTED
    changes["time"][corrects] = held["time"][seqs[corrects] - 1]
    return changes[verdicts <= Verdict.CORRECTED], verdicts
