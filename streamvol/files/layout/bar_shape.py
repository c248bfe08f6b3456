"""Telling a bar's prices apart by how they lie, where their names do not say."""

from itertools import permutations

import numpy as np

from streamvol.files.arrays import Floats
from streamvol.files.options import ReadOptions
from streamvol.files.parsers.raw_table import SAMPLE_ROWS, RawTable
from streamvol.files.values.numbers import decimal_mark, is_missing, read_numbers, sample_numbers
from streamvol.files.values.times import TimeColumns, read_times

OHLC = ("open", "high", "low", "close")

_NEARLY_ALL = 0.95


def fields_by_shape(
    raw_table: RawTable, numeric: list[int], time: TimeColumns, options: ReadOptions, strict: bool
) -> dict[str, int] | None:
    """A bar's fields, known by how they lie. With `strict`, they might be separate series."""
    mark = options.decimal or decimal_mark(raw_table, numeric[:4])[0]
    values = np.array([read_numbers(raw_table.sample(index), mark) for index in numeric[:7]])
    whole = np.isfinite(values[:5]).all(axis=0)
    if not whole.any():
        return None
    if len(numeric) == 2 and not strict:
        close, volume = values[:, whole]
        is_volume = (volume % 1 == 0).all() and roughness(volume) > 5 * roughness(close)
        # Between commas, 877,10 may be one number.
        is_split = raw_table.separator == "," and (close % 1 == 0).all()
        return {"close": numeric[0], "volume": numeric[1]} if is_volume and not is_split else None
    for start in range(min(2, len(values) - 3)):  # A bar's length may stand before its prices.
        if order := _bar_order(values[start : start + 4, whole], strict):
            break
    else:
        return None
    fields = {role: numeric[start + place] for role, place in zip(OHLC, order, strict=True)}
    priced = ~is_missing(raw_table.values(fields["close"]))
    series = np.zeros(len(raw_table), np.int64)
    times = read_times(raw_table, time, series, options, priced).utc[:SAMPLE_ROWS]
    rows = np.flatnonzero(whole)[np.argsort(times[whole], kind="stable")]
    first, second = values[start + order[0], rows], values[start + order[3], rows]
    # An open is near the close before it, and a close is not so near the open before it.
    if len(rows) > 10 and _distance(second[1:], first[:-1]) < 0.7 * _distance(
        first[1:], second[:-1]
    ):
        fields["open"], fields["close"] = fields["close"], fields["open"]
    for place in range(start + 4, min(start + 6, len(values))):
        if not roughness(values[place, rows] / np.where(second, second, 1)) < 0.02:
            return fields | {"volume": numeric[place]}
    return fields


def is_in_range(
    raw_table: RawTable, index: int, fields: dict[str, int], options: ReadOptions
) -> bool:
    """Say whether a column's numbers lie between the lows and the highs of these fields."""
    if not fields.keys() >= {"low", "high"}:
        return False
    columns = index, fields["low"], fields["high"]
    return lies_between(*(sample_numbers(raw_table, own, options.decimal) for own in columns))


def lies_between(values: Floats, low: Floats | float, high: Floats | float) -> bool:
    """Say whether nearly all do, of the rows that have numbers."""
    inside = np.count_nonzero((low <= values) & (values <= high))
    outside = np.count_nonzero((values < low) | (values > high))
    return bool(inside and inside >= _NEARLY_ALL * (inside + outside))


def _bar_order(values: Floats, strict: bool) -> tuple[int, ...] | None:
    """Where the open, high, low and close are among four columns, open and close either way."""
    for order in permutations(range(4)):
        one, high, low, other = values[list(order)]
        inside = (high >= np.maximum(one, other)) & (low <= np.minimum(one, other))
        if order[0] > order[3] or inside.mean() < _NEARLY_ALL:
            continue
        # Four series may keep their ranks too, but they do not keep so close, nor keep crossing.
        near = np.mean(np.abs(high - low) <= 0.25 * np.abs(high)) >= 0.5
        crossings = np.count_nonzero(np.diff(np.sign(one - other))) > 0.25 * len(one)
        if near and (crossings or not strict):
            return order
    return None


def _distance(one: Floats, other: Floats) -> float:
    return float(np.abs(one - other).mean())


def roughness(values: Floats) -> float:
    """The typical step, as a share of the typical size."""
    if len(values) < 2 or not (size := np.median(np.abs(values))):
        return np.inf
    return float(np.median(np.abs(np.diff(values))) / size)
