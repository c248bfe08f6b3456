"""Laying bars over a series' whole run of stored rows, by the rules of its revision window."""

import numpy as np

from streamvol.data.bars import Bars, Records, SeriesKey
from streamvol.data.intervals import interval_length
from streamvol.data.results import as_rows
from streamvol.data.verdicts import Verdict
from streamvol.engine.options.options import Options
from streamvol.engine.policy import Policy
from streamvol.engine.series.admission import locate
from streamvol.engine.series.revision_window import HEAD, HELD, HELD_FIELDS
from streamvol.engine.series.rewind import overlaid
from streamvol.engine.sessions.calendar import calendar_named

__all__ = ["changes_to", "overlaid"]


def changes_to(
    held: Records, given: Records, key: SeriesKey, options: Options, policy: Policy
) -> Records:
    """Pick the given rows that are new, or that correct a held one and so take its time.

    Both are in time order. A correction is told from a new bar by its revision, which is 1.
    """
    days = calendar_named(options.of(key.symbol).calendar).days
    head = np.zeros(1, HEAD)
    head["seq"], head["length"] = len(held), interval_length(key.interval)
    head["days_end"] = len(days)
    window = np.zeros((1, 2 * len(held) + 2), HELD)  # So long that no bar is too old for it.
    for name in HELD_FIELDS:
        window[name][0, : len(held)] = held[name]
    bars = Bars.from_rows([key], given).rows
    bars["series"] = 0
    seqs, verdicts = locate(bars, np.zeros(1, np.int64), (head, window, days), policy, False)
    changes, corrects = as_rows(bars), verdicts == Verdict.CORRECTED
    changes["time"][corrects], changes["revision"] = held["time"][seqs[corrects] - 1], corrects
    return changes[verdicts <= Verdict.CORRECTED]
