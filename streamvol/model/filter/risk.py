"""The variance, value at risk and expected shortfall of the sum of the next h returns.

Each is worked out at horizons that double, and interpolated between them.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.model.filter.members import FACTORS, Members
from streamvol.model.filter.mixture import GAIN, LEVEL
from streamvol.model.jit import Record, inner

HorizonGrid = NDArray[Any]

TAIL = 0.01

# A row for each number of bars ahead, in rising order. The caller fills `weight`: the sum of those
# bars' variances, in ordinary bars. A knot has the next bar's outlook, or that 2ⁿ bars after it.
HORIZON = np.dtype(
    [
        *((name, "<i8") for name in ("bars", "is_knot")),
        *((name, "<f8") for name in ("weight", "last_weight", "rate", "y_variance", "skew")),
        *((name, "<f8") for name in ("variance", "value_at_risk", "expected_shortfall")),
    ]
)

# What the series' own losses have taught, and the last one-bar value at risk.
LOSSES = np.dtype(
    [
        (name, "<f8")
        for name in ("checks", "breaches", "quantile", "shortfall_ratio", "limit", "shortfall")
    ]
)

_NORMAL_QUANTILE = 2.3263
_NORMAL_SHORTFALL = 1.1457  # Expected shortfall over value at risk.
_SKEW_SHIFT = (_NORMAL_QUANTILE**2 - 1) / 6  # Cornish and Fisher's first term.
_MAX_SKEW = 1.0
_LEAST_WEIGHT = 1e-3

_DENSITY = 0.022  # Of standardised returns at their 1% point.
_PRIOR_CHECKS, _MOST_CHECKS = 2000, 3000
_PRIOR_BREACHES, _MOST_BREACHES = 15, 100
_MAX_SHORTFALL_RATIO = 4.0


def horizon_grid_for(horizons: Iterable[int]) -> HorizonGrid:
    knots = [1, 2]
    while knots[-1] < max(horizons):
        knots.append(2 * knots[-1] - 1)
    bars = sorted({*knots, *horizons})
    horizon_grid = np.zeros(len(bars), HORIZON)
    horizon_grid["bars"], horizon_grid["is_knot"] = bars, np.isin(bars, knots)
    return horizon_grid


@inner
def learn_from_loss(losses: Record, loss: float) -> None:
    """Move value at risk toward the series' own 1% point, by stochastic approximation."""
    breached = loss > losses["limit"]
    losses["checks"] = min(losses["checks"] + 1, _MOST_CHECKS)
    step = (breached - TAIL) / (_DENSITY * (losses["checks"] + _PRIOR_CHECKS))
    losses["quantile"] = min(max(losses["quantile"] + step, -1.0), 2.0)
    if breached:
        losses["breaches"] = min(losses["breaches"] + 1, _MOST_BREACHES)
        surprise = (
            min(loss / losses["limit"], _MAX_SHORTFALL_RATIO)
            - losses["shortfall"] / losses["limit"]
        )
        losses["shortfall_ratio"] += surprise / (losses["breaches"] + _PRIOR_BREACHES)


@inner
def fill_horizon_grid(
    horizon_grid: HorizonGrid, state: Record, members: Members, losses: Record
) -> None:
    mixture = state["mixture"]
    for at in range(len(horizon_grid)):
        horizon = horizon_grid[at]
        horizon["rate"] = horizon["y_variance"] = horizon["skew"] = 0.0
    total, heavy = 0.0, 0.0
    for m in range(len(members)):
        # A faint member fades out, and then costs nothing.
        weight = mixture["weight"][m] - _LEAST_WEIGHT
        if weight > 0:
            _add_outlook(horizon_grid, mixture, m, weight)
            total += weight
            heavy += weight * members[m]["heavy_losses"]
    heavy /= total

    low, high, summed, weighed = 0, 0, 0.0, 0.0
    for at in range(len(horizon_grid)):
        while high < at or not horizon_grid[high]["is_knot"]:
            high += 1
        horizon, below, above = horizon_grid[at], horizon_grid[low], horizon_grid[high]
        apart = max(above["bars"] - below["bars"], 1)
        along = (horizon["bars"] - below["bars"]) / apart
        # The bars since the last knot have, on average, the variance of their middle one.
        rate = below["rate"] + (above["rate"] - below["rate"]) * (along + 1 / apart) / 2
        horizon["variance"] = (
            summed + (horizon["weight"] - weighed) * rate * state["correction"] / total
        )
        y_variance = (
            below["y_variance"] + (above["y_variance"] - below["y_variance"]) * along
        ) / total
        skew = (below["skew"] + (above["skew"] - below["skew"]) * along) / total
        _set_tail(horizon, y_variance, skew, heavy, losses)
        if at == high:
            low, summed, weighed = at, horizon["variance"], horizon["weight"]
    losses["limit"] = horizon_grid[0]["value_at_risk"]
    losses["shortfall"] = horizon_grid[0]["expected_shortfall"]


@inner
def _set_tail(
    horizon: Record, y_variance: float, skew: float, heavy: float, losses: Record
) -> None:
    """A normal whose log deviation has `y_variance`, with skew and one bar's excess."""
    own = 1 / math.sqrt(horizon["bars"])  # One bar's own skew fades so in a sum.
    skewed = -_SKEW_SHIFT * min(max(skew, -_MAX_SKEW), _MAX_SKEW / 2)
    # The terms in `y_variance` are curves through that mixture's exact values; a test checks them.
    quantile = _NORMAL_QUANTILE - 0.62 * math.expm1(-4.7 * y_variance) + skewed
    quantile += own * (heavy + losses["quantile"])
    shortfall_ratio = _NORMAL_SHORTFALL + y_variance / (1 + 1.5 * y_variance) + 0.1 * skewed
    shortfall_ratio += own * (heavy / 2 + losses["shortfall_ratio"])
    horizon["value_at_risk"] = quantile * math.sqrt(horizon["variance"])
    horizon["expected_shortfall"] = max(shortfall_ratio, 1.05) * horizon["value_at_risk"]


@inner
def _add_outlook(horizon_grid: HorizonGrid, mixture: Record, m: int, weight: float) -> None:
    """At each knot: that bar's variance, and the variance of y and skew of the sum up to it."""
    mean, covariance = mixture["mean"][m], mixture["covariance"][m]
    gain, decay = (
        mean[GAIN],
        (mixture["decay"][m, 0], mixture["decay"][m, 1], mixture["decay"][m, 2], 1.0),
    )
    # What is left of each factor after `lag` bars, and the mean of that over those bars.
    left = kept = (1.0, 1.0, 1.0, 1.0)
    for at in range(len(horizon_grid)):
        horizon = horizon_grid[at]
        if not horizon["is_knot"]:
            continue
        lag = horizon["bars"] - 1
        if lag == 1:
            left = decay
        elif lag > 1:
            kept = (
                kept[0] * (1 + left[0]) / 2,
                kept[1] * (1 + left[1]) / 2,
                kept[2] * (1 + left[2]) / 2,
                1.0,
            )
            left = (left[0] * left[0], left[1] * left[1], left[2] * left[2], 1.0)

        y = spread = y_variance = skew = 0.0
        for i in range(LEVEL + 1):
            y += left[i] * mean[i]
            for j in range(LEVEL + 1):
                spread += left[i] * left[j] * covariance[i, j]
                y_variance += kept[i] * kept[j] * covariance[i, j]
        for i in range(FACTORS):
            leverage = gain * mixture["leverage"][m, i]
            noise = mixture["noise"][m, i] + (gain * mixture["trend_load"][m, i]) ** 2 / 2
            spread += noise * (1 - left[i] ** 2) / (1 - decay[i] ** 2)
            y_variance += (noise + leverage**2) * lag * kept[i] ** 2 * (1 - 2 * kept[i] / 3)
            skew += leverage * (1 - kept[i] + kept[i] * (1 - decay[i])) / (1 - decay[i]) * (lag > 0)
            for j in range(FACTORS):
                shared = leverage * gain * mixture["leverage"][m, j]
                spread += shared * (1 - left[i] * left[j]) / (1 - decay[i] * decay[j])
        horizon["rate"] += weight * math.exp(2 * (y + spread))
        horizon["y_variance"] += weight * y_variance
        horizon["skew"] += weight * 6 * skew * lag / (horizon["bars"] * math.sqrt(horizon["bars"]))
