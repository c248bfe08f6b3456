"""Joining a vendor's bars to a series' own, through any split.

A vendor adjusts its whole past after a split, and the bars that we hold stay as they traded. So a
held close over the vendor's, its *scale*, is the product of the splits since. New bars take the
scale of their neighbours, and where the scale steps there was a split.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.data.bars import NO_SPLIT, PARTIAL, Records
from streamvol.data.splits import in_new_shares, is_split, shrinks_move

Floats = NDArray[np.float64]
Places = NDArray[np.int64]

# Two sources of one market can differ by several percent, so a smaller step shows no split.
_LEAST_STEP = math.log(1.15)
_AGREEMENT = 0.03  # Between the logs of two neighbours' scales.
_ROUNDING, _LARGEST_TERM = 0.01, 5  # A scale this near a simple fraction is that fraction.
_NEVER = np.iinfo(np.int64).max


class Joined(NamedTuple):
    bars: Records  # To merge as history. Among them is each bar that has a split, even if held.
    found: Records  # The bars whose split is news.


def joined(held: Records, theirs: Records, is_wanted: NDArray[np.bool_], length: int) -> Joined:
    """Put the wanted ones of a vendor's bars on the held bars' scale. Both are in time order."""
    bars = theirs[is_wanted]
    if not (len(held) and len(theirs)):
        return Joined(bars, bars[:0])
    # The vendor's bar will take the place of a partial one.
    held = held[(held["tags"] & PARTIAL == 0) | (_same_bars(held, bars, length) < 0)]
    points, scales = _scales(held, theirs, length)
    if not np.any(np.abs(np.log(scales)) >= _LEAST_STEP):
        return Joined(bars, bars[:0])

    new = bars[_same_bars(bars, held, length) < 0]
    # Each scale holds from a time on. After the last comes today's, which is that of live bars.
    since, marked, found = np.append(held["time"][points], _NEVER), [new[:0]], [new[:0]]
    points, scales = np.append(points, len(held)), np.append(scales, 1.0)
    for at in np.flatnonzero(np.abs(np.diff(np.log(scales))) >= _LEAST_STEP).tolist():
        split = _simplest(scales[at] / scales[at + 1])
        between, is_measured = held[points[at] : points[at + 1] + 1], points[at + 1] < len(held)
        if len(bar := _first_in_new_shares(between, new, split, is_measured)):
            since[at + 1] = bar["time"][0]
            if bar["split"][0] == NO_SPLIT:
                bar["split"] = split
                found.append(bar)
            marked.append(bar)

    marks = np.concatenate(marked)
    is_new_mark = np.isin(marks["time"], new["time"])
    new["split"][np.isin(new["time"], marks["time"])] = marks["split"][is_new_mark]
    own = scales[(np.searchsorted(since, new["time"], "right") - 1).clip(0)]
    bars = np.concatenate([_at_scales(new, own), marks[~is_new_mark]])
    return Joined(bars[np.argsort(bars["time"])], np.concatenate(found))


def _at_scales(bars: Records, scales: Floats) -> Records:
    """Take a vendor's bars back to the shares in which they traded."""
    distinct, which = np.unique(scales, return_inverse=True)
    splits = [_simplest(each) if abs(math.log(each)) >= _LEAST_STEP else 1.0 for each in distinct]
    return in_new_shares(bars, 1 / np.array(splits)[which])


def _same_bars(ones: Records, others: Records, length: int) -> Places:
    """Give each bar's place among the others, or -1. Sources stamp one bar in different ways."""
    times = np.append(others["time"], _NEVER)
    places = np.searchsorted(times, ones["time"] - length // 2, "right")
    return np.where(times[places] < ones["time"] + length // 2, places, -1)


def _scales(held: Records, theirs: Records, length: int) -> tuple[Places, Floats]:
    """Give the places of the held bars whose scale is sure, and those scales.

    One close that differs alone is a bad price that the vendor has mended.
    """
    twins = _same_bars(held, theirs, length)
    points = np.flatnonzero((twins >= 0) & (held["tags"] & PARTIAL == 0))
    points = points[theirs["close"][twins[points]] > 0]
    scales = held["close"][points] / theirs["close"][twins[points]]
    logs, splits = np.log(scales), np.where(is_split(held["split"]), held["split"], 1.0)
    agrees = _agree(logs) | _agree(logs + np.cumsum(np.log(splits))[points])
    is_sure = (np.abs(logs) < _AGREEMENT) | agrees[:-1] | agrees[1:]
    return points[is_sure], scales[is_sure]


def _agree(logs: Floats) -> NDArray[np.bool_]:
    """Compare each scale's log with the next. The answers begin and end with a false one."""
    return np.abs(np.diff(logs, prepend=np.inf, append=np.inf)) < _AGREEMENT


def _first_in_new_shares(held: Records, new: Records, split: float, is_measured: bool) -> Records:
    """Pick the bar for a split that lies after the first of these held bars, if there is one.

    If it `is_measured`, the last of them is known to be in the new shares.
    """
    given: Records = held[1:][is_split(held["split"][1:])]
    if len(given):
        return given[:1]
    closes, last_old = held["close"], len(held) - 1
    if last_old:
        likeliest = int(np.argmin(np.abs(np.log(closes[1:] * split / closes[:-1]))))
        if is_measured or shrinks_move(closes[likeliest], closes[likeliest + 1], split):
            last_old = likeliest
    later = np.concatenate([held[last_old + 1 :], new[new["time"] > held["time"][last_old]]])
    first: Records = later[np.argsort(later["time"])[:1]]
    return first


def _simplest(ratio: float) -> float:
    """Take a ratio of rounded prices for the simplest fraction that it is near, if any."""
    larger = max(ratio, 1 / ratio)
    for term in range(1, _LARGEST_TERM + 1):
        if abs((near := Fraction(round(larger * term), term)) / larger - 1) < _ROUNDING:
            return float(near if ratio >= 1 else 1 / near)
    return float(ratio)
