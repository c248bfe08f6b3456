"""Bars as they cross the socket, held to what the readers of files promise the engine."""

import numpy as np
from numpy.typing import NDArray

from streamvol.common.errors import InputError
from streamvol.data.bars import (
    BAR,
    EARLIEST_TIME,
    LATEST_TIME,
    PLAIN_BAR,
    Bars,
    Records,
    SeriesKey,
    as_records,
    by_series,
    check_symbol,
    compacted,
)
from streamvol.data.intervals import TRADES, normalise_interval
from streamvol.data.splits import is_valid_split
from streamvol.service.admin.protocol import Batch


def batch_of(bars: Bars) -> Batch:
    keys, rows = compacted(bars.keys, bars.rows)
    splits = rows["split"].tobytes() if rows["split"].any() else b""
    return Batch(list(keys), as_records(rows, PLAIN_BAR).tobytes(), splits)


def bars_of(batch: Batch) -> Bars:
    """Unpack a batch, or refuse one that is not whole rows of the series that it names."""
    keys = [
        SeriesKey(check_symbol(symbol), TRADES if each == TRADES else normalise_interval(each))
        for symbol, each in batch.keys
    ]
    if len(set(keys)) < len(keys):
        raise InputError("a command named one series twice in a batch")
    count, rest = divmod(len(batch.rows), PLAIN_BAR.itemsize)
    if rest or len(batch.splits) not in (0, count * BAR["split"].itemsize):
        raise InputError("a command sent part of a bar")
    rows = as_records(np.frombuffer(batch.rows, PLAIN_BAR), BAR)
    if batch.splits:
        rows["split"] = np.frombuffer(batch.splits, BAR["split"])
    if ((rows["series"] < 0) | (rows["series"] >= len(keys))).any():
        raise InputError("a command sent bars of a series that it did not name")
    return Bars(keys, rows)


class BatchCheck:
    """Give it one import's batches in order. A bad close is left for the engine to refuse."""

    def __init__(self) -> None:
        self._last_times: dict[SeriesKey, int] = {}

    def take(self, bars: Bars) -> None:
        """Refuse a batch that the engine or the archive could not take."""
        for key, rows in by_series(bars.keys, bars.rows):
            if fault := _fault_of(key, rows, self._last_times.get(key, EARLIEST_TIME)):
                raise InputError(f"a command sent {key.symbol} {key.interval} with {fault}")
            self._last_times[key] = int(rows["time"][-1])


def _fault_of(key: SeriesKey, rows: Records, last_time: int) -> str:
    times = rows["time"]
    if len(wrong := times[_is_out_of_range(times)]):
        return f"the time {wrong[0]}, which in microseconds is outside the years 1 to 9999"
    if (np.diff(times, prepend=last_time) < 0).any():
        return "its times out of order"
    for name in ("open", "high", "low", "volume"):
        if np.isinf(rows[name]).any():
            return f"an infinite {name}"
    if not is_valid_split(rows["split"]).all():
        return "a split that is negative or not finite"
    if key.interval == TRADES and not _are_trades(rows):
        return "a trade whose id, or whose time of an outage, is out of range"
    return ""


def _are_trades(rows: Records) -> bool:
    """Check the fields to which `data.trades` gives another meaning."""
    with_id = rows[~np.isnan(rows["open"])]
    upper, lower = with_id["open"], with_id["high"]
    is_id = (upper >= -(2**31)) & (upper < 2**31) & (lower >= 0) & (lower < 2**32)
    return bool(is_id.all() and not _is_out_of_range(rows["low"]).any())


def _is_out_of_range(times: Records) -> NDArray[np.bool_]:
    return (times < EARLIEST_TIME) | (times > LATEST_TIME)
