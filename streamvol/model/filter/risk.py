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

Ladder = NDArray[Any]

TAIL = 0.01

# A row for each number of bars ahead, in rising order. The caller fills `weight`: the sum of those
# bars' variances, in ordinary bars. A knot has the next bar's outlook, or that 2ⁿ bars after it.
RUNG = np.dtype(
    [
        *((name, "<i8") for name in ("bars", "is_knot")),
        *((name, "<f8") for name in ("weight", "last_weight", "rate", "doubt", "skew")),
        *((name, "<f8") for name in ("variance", "value_at_risk", "expected_shortfall")),
    ]
)

# What the series' own losses have taught, and the last one-bar value at risk.
LOSSES = np.dtype(
    [(name, "<f8") for name in ("checks", "breaches", "reach", "depth", "limit", "shortfall")]
)

_NORMAL_QUANTILE = 2.3263
_NORMAL_SHORTFALL = 1.1457  # Expected shortfall over value at risk.
_SKEW_REACH = (_NORMAL_QUANTILE**2 - 1) / 6  # Cornish and Fisher's first term.
_MAX_SKEW = 1.0
_LEAST_WEIGHT = 1e-3

_DENSITY = 0.022  # Of standardised returns at their 1% point.
_PRIOR_CHECKS, _MOST_CHECKS = 2000, 3000
_PRIOR_BREACHES, _MOST_BREACHES = 15, 100
_MAX_DEPTH = 4.0


def ladder_for(horizons: Iterable[int]) -> Ladder:
    knots = [1, 2]
    while knots[-1] < max(horizons):
        knots.append(2 * knots[-1] - 1)
    bars = sorted({*knots, *horizons})
    ladder = np.zeros(len(bars), RUNG)
    ladder["bars"], ladder["is_knot"] = bars, np.isin(bars, knots)
    return ladder


@inner
def learn_from_loss(losses: Record, loss: float) -> None:
    """Move value at risk toward the series' own 1% point, by stochastic approximation."""
    breached = loss > losses["limit"]
    losses["checks"] = min(losses["checks"] + 1, _MOST_CHECKS)
    step = (breached - TAIL) / (_DENSITY * (losses["checks"] + _PRIOR_CHECKS))
    losses["reach"] = min(max(losses["reach"] + step, -1.0), 2.0)
    if breached:
        losses["breaches"] = min(losses["breaches"] + 1, _MOST_BREACHES)
        surprise = min(loss / losses["limit"], _MAX_DEPTH) - losses["shortfall"] / losses["limit"]
        losses["depth"] += surprise / (losses["breaches"] + _PRIOR_BREACHES)


@inner
def fill_ladder(ladder: Ladder, state: Record, members: Members, losses: Record) -> None:
    bank = state["bank"]
    for at in range(len(ladder)):
        rung = ladder[at]
        rung["rate"] = rung["doubt"] = rung["skew"] = 0.0
    total, heavy = 0.0, 0.0
    for m in range(len(members)):
        # A faint member fades out, and then costs nothing.
        weight = bank["weight"][m] - _LEAST_WEIGHT
        if weight > 0:
            _add_outlook(ladder, bank, m, weight)
            total += weight
            heavy += weight * members[m]["heavy_losses"]
    heavy /= total

    low, high, summed, weighed = 0, 0, 0.0, 0.0
    for at in range(len(ladder)):
        while high < at or not ladder[high]["is_knot"]:
            high += 1
        rung, below, above = ladder[at], ladder[low], ladder[high]
        apart = max(above["bars"] - below["bars"], 1)
        along = (rung["bars"] - below["bars"]) / apart
        # The bars since the last knot have, on average, the variance of their middle one.
        rate = below["rate"] + (above["rate"] - below["rate"]) * (along + 1 / apart) / 2
        rung["variance"] = summed + (rung["weight"] - weighed) * rate * state["correction"] / total
        doubt = (below["doubt"] + (above["doubt"] - below["doubt"]) * along) / total
        skew = (below["skew"] + (above["skew"] - below["skew"]) * along) / total
        _set_tail(rung, doubt, skew, heavy, losses)
        if at == high:
            low, summed, weighed = at, rung["variance"], rung["weight"]
    losses["limit"] = ladder[0]["value_at_risk"]
    losses["shortfall"] = ladder[0]["expected_shortfall"]


@inner
def _set_tail(rung: Record, doubt: float, skew: float, heavy: float, losses: Record) -> None:
    """A normal whose log deviation has the variance `doubt`, with skew and one bar's excess."""
    own = 1 / math.sqrt(rung["bars"])  # One bar's own skew fades so in a sum.
    skewed = -_SKEW_REACH * min(max(skew, -_MAX_SKEW), _MAX_SKEW / 2)
    # The terms in `doubt` are curves through that mixture's exact values; a test checks them.
    reach = _NORMAL_QUANTILE - 0.62 * math.expm1(-4.7 * doubt) + skewed
    reach += own * (heavy + losses["reach"])
    depth = _NORMAL_SHORTFALL + doubt / (1 + 1.5 * doubt) + 0.1 * skewed
    depth += own * (heavy / 2 + losses["depth"])
    rung["value_at_risk"] = reach * math.sqrt(rung["variance"])
    rung["expected_shortfall"] = max(depth, 1.05) * rung["value_at_risk"]


@inner
def _add_outlook(ladder: Ladder, bank: Record, m: int, weight: float) -> None:
    """At each knot: the variance of that bar, and the doubt and skew of the sum up to it."""
    mean, covariance = bank["mean"][m], bank["covariance"][m]
    gain, decay = mean[GAIN], (bank["decay"][m, 0], bank["decay"][m, 1], bank["decay"][m, 2], 1.0)
    # What is left of each factor after `lag` bars, and the mean of that over those bars.
    left = kept = (1.0, 1.0, 1.0, 1.0)
    for at in range(len(ladder)):
        rung = ladder[at]
        if not rung["is_knot"]:
            continue
        lag = rung["bars"] - 1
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

        y = spread = doubt = skew = 0.0
        for i in range(LEVEL + 1):
            y += left[i] * mean[i]
            for j in range(LEVEL + 1):
                spread += left[i] * left[j] * covariance[i, j]
                doubt += kept[i] * kept[j] * covariance[i, j]
        for i in range(FACTORS):
            leverage = gain * bank["leverage"][m, i]
            noise = bank["noise"][m, i] + (gain * bank["trend_load"][m, i]) ** 2 / 2
            spread += noise * (1 - left[i] ** 2) / (1 - decay[i] ** 2)
            doubt += (noise + leverage**2) * lag * kept[i] ** 2 * (1 - 2 * kept[i] / 3)
            skew += leverage * (1 - kept[i] + kept[i] * (1 - decay[i])) / (1 - decay[i]) * (lag > 0)
            for j in range(FACTORS):
                shared = leverage * gain * bank["leverage"][m, j]
                spread += shared * (1 - left[i] * left[j]) / (1 - decay[i] * decay[j])
        rung["rate"] += weight * math.exp(2 * (y + spread))
        rung["doubt"] += weight * doubt
        rung["skew"] += weight * 6 * skew * lag / (rung["bars"] * math.sqrt(rung["bars"]))
