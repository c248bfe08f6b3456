"""The diversification ratio D, from replaying today's positions over the last rows.

With w the exposures, r the returns, σ the deviations that were forecast for them, and S the
positions' own risks over the horizon, whose sum is G, each row s of the window has

    u = Σ |w| σ               the gross risk then
    g = Σ |w| r² / σ / u      the mean squared surprise
    c = Σ S / G               the share of today's risk that was present
    y = w r c³ / (u max(1, √g / 3))

over the members with a bar and a σ in it. Y sums y over up to three rows, so that leads and lags
between markets count, and X = Σ Y. With weights k that fade with a row's age,

    d = √(Σₛ k Y²)      Q = Σₛ k X²      D = √Q / Σ d
    share = Σₛ k Y X / Q + S / G - d / Σ d

A row is scaled as a whole, since scaling members apart would break their hedges.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import inner, kernel
from streamvol.model.models import Floats

type Integers = NDArray[np.int64]

WINDOW = 250
LEAST_ROWS = 10

# Sources for all constants: docs/books.md, "The method".
_WEIGHTS = (np.arange(WINDOW) + 20.0) ** -1.5  # By age.
_CLIP = 3.0
_LONGEST_SUM = 3
_PERFECT_HEDGE = 1e-10  # A ratio below this is rounding.


class Past(NamedTuple):
    """Tables with a column for each member. `places` has their rows in the order of time."""

    returns: Floats  # 0 wherever the deviation is.
    deviations: Floats  # 0 with no bar, or for one that is not believed.
    has_bar: NDArray[np.bool_]
    places: Integers


class Diversification(NamedTuple):
    ratios: Floats  # By row and horizon. NaN with too few rows.
    shares: Floats  # By row, horizon and member.


class _Scratch(NamedTuple):
    window: Integers  # The places of its rows, by age.
    scales: Floats  # By age: what turns w r into y,
    sums: Floats  # and Σ y.
    counted: Floats  # By member: w, or 0 for one that is left out,
    own: Floats  # and d².


def diversify(
    past: Past, lasts: Integers, exposures: Floats, risks: Floats, horizons: Integers
) -> Diversification:
    """Replay the windows that end at `lasts`, which count along `past.places`.

    `exposures` is by row and member, and `risks` by row, horizon and member.
    """
    members = exposures.shape[1]
    found = Diversification(np.empty(risks.shape[:2]), np.empty(risks.shape))
    scratch = _Scratch(np.empty(WINDOW, np.int64), *np.empty((2, WINDOW)), *np.empty((2, members)))
    _diversify(past, lasts, exposures, risks, horizons, _WEIGHTS, scratch, found)
    return found


@kernel
def _diversify(
    past: Past,
    lasts: Integers,
    exposures: Floats,
    risks: Floats,
    horizons: Integers,
    weights: Floats,
    scratch: _Scratch,
    found: Diversification,
) -> None:
    for row in range(len(lasts)):
        depth = _choose_window(past, lasts[row], exposures[row], scratch.window)
        for at in range(len(horizons)):
            own_risks, shares, gross = risks[row, at], found.shares[row, at], 0.0
            for i in range(len(own_risks)):
                scratch.counted[i] = exposures[row, i] if own_risks[i] > 0 else 0.0
                gross += own_risks[i]
            span = min(horizons[at], _LONGEST_SUM)
            if _scale_rows(past, depth, own_risks, gross, scratch) < LEAST_ROWS:
                found.ratios[row, at] = math.nan
                shares[:] = math.nan
            else:
                variance = _replay(past, depth, span, weights, scratch, shares)
                found.ratios[row, at] = _share_out(variance, scratch.own, own_risks, gross, shares)


@inner
def _choose_window(past: Past, last: int, exposures: Floats, window: Integers) -> int:
    """Take the last rows in which a member that is held now has a bar, and count them."""
    depth = 0
    while last >= 0 and depth < len(window):
        has_bar = past.has_bar[past.places[last]]
        for i in range(len(exposures)):
            if has_bar[i] and exposures[i]:
                window[depth], depth = past.places[last], depth + 1
                break
        last -= 1
    return depth


@inner
def _scale_rows(past: Past, depth: int, risks: Floats, gross: float, scratch: _Scratch) -> int:
    """Find each row's scale and its Σ y, and count the rows that have any risk."""
    counted, used = scratch.counted, 0
    for age in range(depth):
        returns = past.returns[scratch.window[age]]
        deviations = past.deviations[scratch.window[age]]
        size = squares = present = made = 0.0
        for i in range(len(counted)):
            if deviations[i] > 0:
                size += abs(counted[i]) * deviations[i]
                squares += abs(counted[i]) * returns[i] * returns[i] / deviations[i]
                present += risks[i]
                made += counted[i] * returns[i]
        scale = 0.0
        if size > 0:
            scale = (present / gross) ** 3 / (size * max(1.0, math.sqrt(squares / size) / _CLIP))
            used += 1
        scratch.scales[age], scratch.sums[age] = scale, scale * made
    return used


@inner
def _replay(
    past: Past, depth: int, span: int, weights: Floats, scratch: _Scratch, joint: Floats
) -> float:
    """Fill each member's d² and Σ k Y X, and give Q."""
    window, scales, sums, counted, own = scratch
    own[:] = 0.0
    joint[:] = 0.0
    variance = 0.0
    for age in range(depth - span + 1):
        # A shorter sum takes its last row again with no weight, so that one loop serves all.
        second, third = age + min(1, span - 1), age + min(2, span - 1)
        a, b, c = scales[age], scales[second] * (span > 1), scales[third] * (span > 2)
        ra, rb = past.returns[window[age]], past.returns[window[second]]
        rc = past.returns[window[third]]
        book = sums[age] + sums[second] * (span > 1) + sums[third] * (span > 2)
        weight = weights[age]
        variance += weight * book * book
        for i in range(len(counted)):
            moved = counted[i] * (a * ra[i] + b * rb[i] + c * rc[i])
            own[i] += weight * moved * moved
            joint[i] += weight * moved * book
    return variance


@inner
def _share_out(variance: float, own: Floats, risks: Floats, gross: float, shares: Floats) -> float:
    """Turn each member's Σ k Y X into its share, and give D."""
    apart = 0.0
    for i in range(len(own)):
        apart += math.sqrt(own[i])
    if apart == 0:  # Nothing has moved, so no hedge is believed.
        for i in range(len(own)):
            shares[i] = risks[i] / gross
        return 1.0
    ratio = min(math.sqrt(variance) / apart, 1.0)
    if ratio < _PERFECT_HEDGE:
        shares[:] = 0.0
        return 0.0
    for i in range(len(own)):
        shares[i] = shares[i] / variance + risks[i] / gross - math.sqrt(own[i]) / apart
    return ratio
