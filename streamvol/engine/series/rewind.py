"""Changing a series in its revision window: back to a snapshot, and a step for each bar since."""

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.results import REPLAYED, joined_rows, last_versions
from streamvol.data.splits import keep_splits
from streamvol.engine.series.revision_window import SEARCH_MARGIN, snapshot_seqs
from streamvol.engine.series.table import SeriesTable
from streamvol.engine.step.steps import NO_RESULT, NO_SEARCH, RESTORES, Steps


def overlaid(held: Records, changes: Records, since: int) -> Records:
    """Put changes among one series' rows, or in place of those that have their times.

    Each held bar from the time `since` on gets its next revision. The seqs are left to the caller.
    A correction that gives no split keeps that of the bar it replaces.
    """
    held = held.copy()
    is_revised = held["time"] >= since
    held["revision"] += is_revised
    held["flags"] = REPLAYED
    versions = joined_rows([held, changes])
    rows = keep_splits(last_versions(versions), versions)
    rows["revision"][np.searchsorted(rows["time"], held["time"])] = held["revision"]
    return rows


def rewind_for(table: SeriesTable, slot: int, seq: int, changes: Records) -> Steps:
    """Take new and corrected bars, the first of which has or takes this seq."""
    held = table.bars_from(slot, seq)
    _keep_versions(table, slot, held[np.isin(held["time"], changes["time"])])
    return _rewind(table, slot, seq, overlaid(held, changes, since=int(changes["time"].min())))


def rewind_as_stored(table: SeriesTable, slot: int, rows: Records) -> Steps:
    """End a series with the last revisions of rows that it has given before, in their order."""
    seq = int(rows["seq"].min())
    corrected = rows["time"][(rows["flags"] & REPLAYED == 0) & (rows["revision"] > 0)]
    every = joined_rows([table.bars_from(slot, seq), rows])
    final = last_versions(every)
    is_replaced = every["revision"] < final["revision"][final["time"].searchsorted(every["time"])]
    _keep_versions(table, slot, every[is_replaced & np.isin(every["time"], corrected)])
    final["flags"] = 0
    return _rewind(table, slot, seq, final)


def _keep_versions(table: SeriesTable, slot: int, replaced: Records) -> None:
    if len(replaced):
        table.versions.drop_before(slot, table.settled_time(slot))
    for row in replaced:
        table.versions.add(slot, row)


def _rewind(table: SeriesTable, slot: int, seq: int, rows: Records) -> Steps:
    """Make these rows the series' bars from `seq` on."""
    last, origin, *_ = table.heads[slot].item()
    # The estimates before the latest bar's are still there. Earlier ones must be made again.
    first_searched = seq if seq == last else seq - SEARCH_MARGIN
    older, newer = snapshot_seqs(last, origin, table.period)
    start = newer if newer < first_searched else older
    unchanged = table.bars_from(slot, start + 1)[: seq - start - 1]
    rows["series"], rows["seq"] = slot, seq + np.arange(len(rows))
    table.hold(slot, rows)

    instructions = np.zeros(len(unchanged) + len(rows), np.uint8)
    instructions[: len(unchanged)] = NO_RESULT
    instructions[: max(first_searched - start - 1, 0)] |= NO_SEARCH
    instructions[0] |= RESTORES
    return Steps(joined_rows([unchanged, rows]), instructions)
