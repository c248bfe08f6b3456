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

from streamvol.data.bars import Records
from streamvol.model.jit import inner, kernel
from streamvol.model.models import Floats

type Integers = NDArray[np.int64]

WINDOW = 250
LEAST_ROWS = 10

# Sources for all constants: docs/background/book-method.md.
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


# A row of the window. `plain` is 1 / (u max(1, √g / 3)), and `scale` is that times c³.
_ROW = np.dtype(
    [
        *((name, "<i8") for name in ("place", "absent")),
        *((name, "<f8") for name in ("profit", "plain", "scale")),
    ]
)


class _Scratch(NamedTuple):
    window: Records  # Of `_ROW`, by age.
    counted: Floats  # By member: w, or 0 for one that is left out,
    own: Floats  # d²,
    joint: Floats  # and Σ k Y X.


def diversify(
    past: Past, lasts: Integers, exposures: Floats, risks: Floats, horizons: Integers
) -> Diversification:
    """Replay the windows that end at `lasts`, which count along `past.places`.

    `exposures` is by row and member, and `risks` by row, horizon and member.
    """
    members = exposures.shape[1]
    found = Diversification(np.empty(risks.shape[:2]), np.empty(risks.shape))
    scratch = _Scratch(np.zeros(WINDOW, _ROW), *np.zeros((3, members)))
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
    """Work out for each horizon only what differs from the one before. Often that is little."""
    for row in range(len(lasts)):
        window = scratch.window[: _choose_window(past, lasts[row], exposures[row], scratch.window)]
        used, replayed_span, variance = 0, 0, 0.0
        for at in range(len(horizons)):
            own_risks, shares = risks[row, at], found.shares[row, at]
            span = min(horizons[at], _LONGEST_SUM)
            if _count_members(exposures[row], own_risks, scratch.counted) or not at:
                used, replayed_span = _measure_rows(past, window, scratch.counted), 0
            if used < LEAST_ROWS:
                found.ratios[row, at] = math.nan
                shares[:] = math.nan
                continue
            if _scale_rows(past, window, own_risks) or span != replayed_span:
                variance, replayed_span = _replay(past, window, span, weights, scratch), span
            found.ratios[row, at] = _share_out(variance, scratch, own_risks, shares)


@inner
def _choose_window(past: Past, last: int, exposures: Floats, window: Records) -> int:
    """Take the last rows in which a member that is held now has a bar, and count them."""
    depth = 0
    while last >= 0 and depth < len(window):
        has_bar = past.has_bar[past.places[last]]
        for i in range(len(exposures)):
            if has_bar[i] and exposures[i]:
                window[depth]["place"], depth = past.places[last], depth + 1
                break
        last -= 1
    return depth


@inner
def _count_members(exposures: Floats, risks: Floats, counted: Floats) -> bool:
    """Keep the exposures of the members that have any risk, and say whether they have changed."""
    has_changed = False
    for i in range(len(counted)):
        exposure = exposures[i] if risks[i] > 0 else 0.0
        has_changed |= exposure != counted[i]
        counted[i] = exposure
    return has_changed


@inner
def _measure_rows(past: Past, window: Records, counted: Floats) -> int:
    """Find what each row shows of these members, and count the rows that have any of them."""
    used = 0
    for row in window:
        returns, deviations = past.returns[row["place"]], past.deviations[row["place"]]
        size = squares = profit = 0.0
        absent = 0
        for i in range(len(counted)):
            if deviations[i] > 0:
                size += abs(counted[i]) * deviations[i]
                squares += abs(counted[i]) * returns[i] * returns[i] / deviations[i]
                profit += counted[i] * returns[i]
            elif counted[i]:
                absent += 1
        row["absent"], row["profit"], row["plain"] = absent, profit, 0.0
        if size > 0:
            row["plain"] = 1 / (size * max(1.0, math.sqrt(squares / size) / _CLIP))
            used += 1
    return used


@inner
def _scale_rows(past: Past, window: Records, risks: Floats) -> bool:
    """Weigh down the rows that lack some of today's risk, and say whether any scale has changed."""
    gross, has_changed = _sum(risks), False
    for row in window:
        scale = row["plain"]
        if row["absent"] and scale:
            deviations, present = past.deviations[row["place"]], 0.0
            for i in range(len(risks)):
                present += risks[i] * (deviations[i] > 0)
            scale *= (present / gross) ** 3
        has_changed |= scale != row["scale"]
        row["scale"] = scale
    return has_changed


@inner
def _replay(past: Past, window: Records, span: int, weights: Floats, scratch: _Scratch) -> float:
    """Fill each member's d² and Σ k Y X, and give Q."""
    _, counted, own, joint = scratch
    own[:] = 0.0
    joint[:] = 0.0
    variance = 0.0
    for age in range(len(window) - span + 1):
        # A shorter sum takes its last row again with no weight, so that one loop serves all.
        first, second, third = window[age], window[age + min(1, span - 1)], window[age + span - 1]
        a, b, c = first["scale"], second["scale"] * (span > 1), third["scale"] * (span > 2)
        ra, rb = past.returns[first["place"]], past.returns[second["place"]]
        rc = past.returns[third["place"]]
        book = a * first["profit"] + b * second["profit"] + c * third["profit"]
        weight = weights[age]
        variance += weight * book * book
        for i in range(len(counted)):
            moved = a * ra[i] + b * rb[i] + c * rc[i]
            own[i] += weight * moved * moved
            joint[i] += weight * book * moved
    for i in range(len(counted)):
        own[i] *= counted[i] * counted[i]
        joint[i] *= counted[i]
    return variance


@inner
def _share_out(variance: float, scratch: _Scratch, risks: Floats, shares: Floats) -> float:
    """Fill each member's share, and give D."""
    _, _, own, joint = scratch
    gross, apart = _sum(risks), 0.0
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
        shares[i] = joint[i] / variance + risks[i] / gross - math.sqrt(own[i]) / apart
    return ratio


@inner
def _sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total
