"""Value at risk and expected shortfall, in deviations of the sum that they are for.

Each side has three anchors: its 5% and 1% points, and its mean loss past the second. They come from
the model, and are corrected by the series' own returns. Other levels lie on a curve through them.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.model.jit import Record, inlined, inner

Levels = NDArray[Any]

LONG, SHORT = range(2)
TAIL, INNER_TAIL = 0.01, 0.05

# By side: the last one-bar anchors, and the corrections learned from the series' own losses.
LOSSES = np.dtype(
    [
        (name, "<f8", (2,))
        for name in (
            *("limit", "shortfall", "inner_limit"),
            *("checks", "breaches", "quantile", "shortfall_ratio", "inner_quantile"),
        )
    ]
)

# From 1% inward, a level's quantile and its losses short of the 1% point are sums of the anchors.
LEVEL = np.dtype(
    [(name, "<f8") for name in ("tail", "by_inner", "by_outer", "area_by_inner", "area_by_outer")]
)

# Sources for all constants: docs/background/filter.md, "Constants".
_NORMAL = NormalDist()
_OUTER_Z, _INNER_Z = _NORMAL.inv_cdf(1 - TAIL), _NORMAL.inv_cdf(1 - INNER_TAIL)
_NORMAL_RATIO = _NORMAL.pdf(_OUTER_Z) / TAIL / _OUTER_Z  # Expected shortfall over value at risk.
_OUTER_SKEW, _INNER_SKEW = (_OUTER_Z**2 - 1) / 6, (_INNER_Z**2 - 1) / 6  # Cornish and Fisher.
_SKEW_RANGE = (-1.0, 0.5)

# Curves through the exact anchors of a normal whose log deviation is normal. A test checks them.
_OUTER_RISE, _OUTER_RATE = 0.62, 4.7
_INNER_LINEAR, _INNER_SQUARE = 0.11, 0.35
_RATIO_BEND = 1.5
_RATIO_BY_SKEW, _RATIO_BY_HEAVY = 0.1, 0.5
_RATIO_RANGE = (1.05, 4.0)
_INNER_RANGE = (0.4, 0.8)  # Of the 5% point over the 1% point, so that the curve rises.
_SHAPE_SLOPE, _EXPONENTIAL_RATIO, _SHAPE_RANGE = 1.7, 1.22, (-0.13, 0.35)

_LEAP_SLOPE, _MAX_LEAP_DEVIATION = 6.0, 0.025

_OUTER_DENSITY, _INNER_DENSITY = 0.022, 0.09  # Of returns in deviations, at the two points.
_OUTER_PRIOR, _INNER_PRIOR, _MOST_CHECKS = 1500, 200, 1500
_PRIOR_BREACHES, _MOST_BREACHES = 15, 100
_CORRECTION_RANGE = (-1.0, 2.0)


def level_table(levels: Iterable[float]) -> Levels:
    """Weigh the anchors for each level.

    The quantile at the normal score z is a z + b z³, through the 5% and 1% points.
    """
    through = np.linalg.inv([[_INNER_Z, _INNER_Z**3], [_OUTER_Z, _OUTER_Z**3]])

    def area(z: float) -> NDArray[np.float64]:
        return np.array([_NORMAL.pdf(z), _NORMAL.pdf(z) * (z * z + 2)])

    rows = []
    for level in levels:
        z, tail = _NORMAL.inv_cdf(level), round(1 - level, 12)
        rows.append((tail, *[z, z**3] @ through, *(area(z) - area(_OUTER_Z)) @ through))
    return np.array(rows, LEVEL)


@inlined
def outer_anchors(horizon: Record, losses: Record, side: int) -> tuple[float, float]:
    """Compute the 1% point, and the mean loss past it."""
    own = 1 / math.sqrt(horizon["bars"])  # One bar's own skew fades so in a sum.
    y_variance, heavy = horizon["y_variance"], horizon["heavy"][side]
    skewed = -_OUTER_SKEW * _skew(horizon, side)
    quantile = _OUTER_Z - _OUTER_RISE * math.expm1(-_OUTER_RATE * y_variance) + skewed
    quantile += own * (heavy + losses["quantile"][side])
    ratio = _NORMAL_RATIO + y_variance / (1 + _RATIO_BEND * y_variance) + _RATIO_BY_SKEW * skewed
    ratio += own * (_RATIO_BY_HEAVY * heavy + losses["shortfall_ratio"][side])
    return quantile, quantile * max(ratio, _RATIO_RANGE[0])


@inner
def with_leaps(horizon: Record, move: Record, risk: float, shortfall: float) -> float:
    """Widen a short position's 99% expected shortfall, given its value at risk.

    The more volatile an asset, the further its rare rises go. They are too rare to be learned.
    """
    if move["absolute"]:  # Its deviation is in any unit, and so says nothing of that.
        return shortfall
    deviation = min(math.sqrt(horizon["variance"] / horizon["bars"]), _MAX_LEAP_DEVIATION)
    return shortfall + risk * _LEAP_SLOPE * deviation / math.sqrt(horizon["bars"])


@inner
def inner_anchor(horizon: Record, losses: Record, side: int, outer: float) -> float:
    """Compute the 5% point."""
    y_variance = horizon["y_variance"]
    quantile = _INNER_Z / (1 + y_variance * (_INNER_LINEAR + _INNER_SQUARE * y_variance))
    quantile += losses["inner_quantile"][side] / math.sqrt(horizon["bars"])
    quantile -= _INNER_SKEW * _skew(horizon, side)
    return float(min(max(quantile, _INNER_RANGE[0] * outer), _INNER_RANGE[1] * outer))


@inlined
def _skew(horizon: Record, side: int) -> float:
    skew = horizon["skew"] if side == LONG else -horizon["skew"]
    return float(min(max(skew, _SKEW_RANGE[0]), _SKEW_RANGE[1]))


@inner
def at_level(level: Record, inner: float, outer: float, shortfall: float) -> tuple[float, float]:
    """Compute a level's value at risk and expected shortfall, from a side's anchors."""
    if level["tail"] == TAIL:
        return outer, shortfall
    if level["tail"] > TAIL:
        area = level["area_by_inner"] * inner + level["area_by_outer"] * outer
        quantile = level["by_inner"] * inner + level["by_outer"] * outer
        return quantile, (area + TAIL * shortfall) / level["tail"]
    # Further out, a generalised Pareto tail with the anchors' mean excess.
    shape = _SHAPE_SLOPE * (shortfall / outer - _EXPONENTIAL_RATIO)
    shape = min(max(shape, _SHAPE_RANGE[0]), _SHAPE_RANGE[1])
    depth, excess = math.log(TAIL / level["tail"]), shortfall - outer
    growth = math.expm1(shape * depth)
    quantile = outer + excess * (1 - shape) * (growth / shape if shape else depth)
    return quantile, quantile + excess * (1 + growth)


@inner
def learn_from_return(losses: Record, change: float) -> None:
    """Move each anchor that is in use toward the series' own, by stochastic approximation."""
    low, high = _CORRECTION_RANGE
    for side in range(2):
        loss, limit = -change if side == LONG else change, losses["limit"][side]
        if not limit:
            continue
        checks = losses["checks"][side] = min(losses["checks"][side] + 1, _MOST_CHECKS)
        step = ((loss > limit) - TAIL) / (_OUTER_DENSITY * (checks + _OUTER_PRIOR))
        losses["quantile"][side] = min(max(losses["quantile"][side] + step, low), high)
        if loss > limit:
            breaches = losses["breaches"][side] = min(losses["breaches"][side] + 1, _MOST_BREACHES)
            surprise = min(loss / limit, _RATIO_RANGE[1]) - losses["shortfall"][side] / limit
            losses["shortfall_ratio"][side] += surprise / (breaches + _PRIOR_BREACHES)
        if losses["inner_limit"][side]:
            miss = (loss > losses["inner_limit"][side]) - INNER_TAIL
            moved = losses["inner_quantile"][side] + miss / (
                _INNER_DENSITY * (checks + _INNER_PRIOR)
            )
            losses["inner_quantile"][side] = min(max(moved, low), high)
