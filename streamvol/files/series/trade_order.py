"""The order of trades: by time, then by numeric id, and otherwise as they arrived."""

import numpy as np

from streamvol.data.bars import Records
from streamvol.data.trades import NO_ID, unpacked
from streamvol.files.arrays import Integers, Mask
from streamvol.files.series.adjustment import Columns
from streamvol.files.series.timeline import Timeline, grouping_order, time_order


class TradeTimeline(Timeline):
    """Only the ends of each series. Trades have no usual step, and none replaces another."""

    def take(self, columns: Columns) -> bool:
        """Take the next rows. False if a series' time goes back, or its id within one time."""
        series, time = columns["series"], columns["time"]
        if not len(series):
            return True
        order = None if (series[1:] >= series[:-1]).all() else grouping_order(series)
        if order is not None:
            series, time = series[order], time[order]
        starts, stops, ends = self._runs(series)

        def ids(places: Integers) -> Integers:
            return numeric_ids(columns, places if order is None else order[places])

        unsure = time[1:] < time[:-1]
        if "id" in columns:
            grouped = columns["id"] if order is None else columns["id"][order]
            unsure |= grouped[1:] < grouped[:-1]
        unsure[stops[:-1]] = False
        falls, first_ids, seen = np.flatnonzero(unsure), ids(starts), ends["rows"] > 0
        is_in_order = not (
            goes_back(time[falls], ids(falls), time[falls + 1], ids(falls + 1)).any()
            or goes_back(ends["last"], ends["last_id"], time[starts], first_ids)[seen].any()
        )
        ends["first"][~seen], ends["first_id"][~seen] = time[starts[~seen]], first_ids[~seen]
        ends["last"], ends["last_id"] = time[stops], ids(stops)
        ends["rows"] += stops + 1 - starts
        self.ends[series[starts]] = ends
        self.rows += len(series)
        return is_in_order


def goes_back(time: Integers, ids: Integers, then: Integers, then_ids: Integers) -> Mask:
    back: Mask = (then < time) | ((then == time) & (then_ids >= 0) & (then_ids < ids))
    return back


def numeric_ids(trades: Columns | Records, rows: Integers) -> Integers:
    """Give these rows' ids, with `NO_ID` for any that says nothing of order."""
    if isinstance(trades, dict):
        ids = trades["id"][rows] if "id" in trades else np.full(len(rows), NO_ID)
    else:
        ids = unpacked(trades.take(rows)).id
    return np.where(ids < 0, NO_ID, ids)


def arrival_order(series: Integers, time: Integers) -> Integers | None:
    """With each series that is newest first turned round. None if none is."""
    order = grouping_order(series)
    grouped = series[order]
    trend = np.sign(np.diff(time[order])) * (np.diff(grouped) == 0)
    falls = (np.bincount(grouped[1:], trend, series.max(initial=0) + 1) < 0)[series]
    return np.append(np.flatnonzero(~falls), np.flatnonzero(falls)[::-1]) if falls.any() else None


def trade_order(trades: Columns | Records) -> Integers | None:
    """The stable order by series, time and numeric id, or None if the rows are in it already."""
    series, time = trades["series"], trades["time"]
    if (order := time_order(series, time)) is not None:
        series, time = series[order], time[order]
    tied = np.append((time[1:] == time[:-1]) & (series[1:] == series[:-1]), False)
    places = np.flatnonzero(tied | np.roll(tied, 1)) if len(time) else np.empty(0, np.int64)
    rows = places if order is None else order[places]
    ids = numeric_ids(trades, rows)
    if not ((ids[1:] < ids[:-1]) & tied[places[:-1]]).any():
        return order
    moments = np.cumsum(~np.roll(tied, 1)[places])
    # Among ids that are not numbers, one that happens to be all digits says nothing.
    ids[np.isin(moments, moments[ids < 0])] = NO_ID
    order = np.arange(len(time)) if order is None else order
    order[places] = rows[np.lexsort((ids, moments))]
    return order
