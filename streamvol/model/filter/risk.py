"""The variance, value at risk and expected shortfall of the sum of the next h returns.

Each is worked out at horizons that double, and interpolated between them.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.model.filter.echo import echo_gain, echoes_until, has_echoes
from streamvol.model.filter.members import FACTORS, MAX_MEMBERS, Members
from streamvol.model.filter.mixture import GAIN, LEVEL
from streamvol.model.filter.quads import Quad, exp, quads, same, where
from streamvol.model.filter.rounding import flicker_variance, passing_share
from streamvol.model.filter.tails import LONG, SHORT, outer_anchors
from streamvol.model.jit import Record, inlined, inner

HorizonGrid = NDArray[Any]

# A row for each number of bars ahead, in rising order. The caller fills `weight`, the sum of those
# bars' variances in ordinary bars, and `day`, that of the last. A knot has the next bar's forecast,
# or that 2ⁿ bars after it. Only the next bar and the horizons are wanted, and get their losses.
HORIZON = np.dtype(
    [
        *((name, "<i8") for name in ("bars", "is_knot", "is_wanted", "day")),
        *((name, "<f8") for name in ("weight", "last_weight", "rate")),
        *((name, "<f8") for name in ("knot_y_variance", "knot_skew", "y_variance", "skew")),
        ("heavy", "<f8", (2,)),
        ("flicker", "<f8"),  # The part of the variance that later bars' rounding adds.
        *((name, "<f8") for name in ("variance", "value_at_risk", "expected_shortfall")),
    ]
)

_LEAST_WEIGHT = 1e-3  # A member fainter than this fades out.


def horizon_grid_for(horizons: Collection[int]) -> HorizonGrid:
    """Make a grid with a row for each horizon, and for each knot that they need."""
    knots = [1, 2]
    while knots[-1] < max(horizons):
        knots.append(2 * knots[-1] - 1)
    bars = sorted({*knots, *horizons})
    horizon_grid = np.zeros(len(bars), HORIZON)
    horizon_grid["bars"], horizon_grid["is_knot"] = bars, np.isin(bars, knots)
    horizon_grid["is_wanted"] = np.isin(bars, [1, *horizons])
    return horizon_grid


@inner
def add_echoes(
    horizon_grid: HorizonGrid, echo: Record, first_gain: float, today: int, day_weight: float
) -> None:
    """Add the jumps that are due to each horizon's weight."""
    if has_echoes(echo, today):
        past, gain = echoes_until(echo, today), day_weight * echo_gain(echo, first_gain)
        for at in range(len(horizon_grid)):
            horizon = horizon_grid[at]
            horizon["weight"] += gain * (echoes_until(echo, horizon["day"]) - past)


@inner
def lasting_share(state: Record) -> float:
    """Give the share of one bar's variance that is neither bounce nor rounding, and so adds up."""
    variance = state["variance"] * state["correction"]
    return 1 - passing_share(state["rounding"], state["bounce"]["share"], variance)


@inner
def fill_horizon_grid(horizon_grid: HorizonGrid, state: Record, members: Members) -> None:
    """Forecast each horizon's variance and 99% losses, and keep the next bar's to test them."""
    mixture, losses = state["mixture"], state["losses"]
    _forecast_knots(horizon_grid, mixture)
    total = heavy_losses = heavy_gains = 0.0
    for m in range(len(members)):
        weight = mixture["weight"][m] - _LEAST_WEIGHT
        if weight > 0:
            total += weight
            heavy_losses += weight * members[m]["heavy_losses"]
            heavy_gains += weight * members[m]["heavy_gains"]

    low, high, summed, weighed, lasting = 0, 0, 0.0, 0.0, lasting_share(state)
    for at in range(len(horizon_grid)):
        while high < at or not horizon_grid[high]["is_knot"]:
            high += 1
        horizon, below, above = horizon_grid[at], horizon_grid[low], horizon_grid[high]
        apart = max(above["bars"] - below["bars"], 1)
        along = (horizon["bars"] - below["bars"]) / apart
        # The bars since the last knot have, on average, the variance of their middle one.
        rate = below["rate"] + (above["rate"] - below["rate"]) * (along + 1 / apart) / 2
        # The bounce is in a sum only once, through its two ends.
        rate *= state["correction"] * (lasting if at else 1.0) / total
        horizon["variance"] = summed + (horizon["weight"] - weighed) * rate
        if at == high:
            low, summed, weighed = at, horizon["variance"], horizon["weight"]
        if not horizon["is_wanted"]:
            continue
        near, far = (1 - along) / total, along / total
        horizon["y_variance"] = near * below["knot_y_variance"] + far * above["knot_y_variance"]
        horizon["skew"] = near * below["knot_skew"] + far * above["knot_skew"]
        horizon["heavy"][LONG], horizon["heavy"][SHORT] = heavy_losses / total, heavy_gains / total
        horizon["flicker"] = flicker_variance(state["rounding"], horizon["bars"])
        horizon["variance"] += horizon["flicker"]
        quantile, shortfall = outer_anchors(horizon, losses, LONG)
        deviation = math.sqrt(horizon["variance"])
        horizon["value_at_risk"] = quantile * deviation
        horizon["expected_shortfall"] = shortfall * deviation
    losses["limit"][LONG] = horizon_grid[0]["value_at_risk"]
    losses["shortfall"][LONG] = horizon_grid[0]["expected_shortfall"]


@inner
def _forecast_knots(horizon_grid: HorizonGrid, mixture: Record) -> None:
    """Forecast at each knot the bar's variance, and the sum's spread and skew."""
    mean, covariance = quads(mixture["mean"]), quads(mixture["covariance"])
    leverages, trend_loads = quads(mixture["leverage"]), quads(mixture["trend_load"])
    noises, decays = quads(mixture["noise"]), quads(mixture["decay"])
    gain, weights, one = mean[GAIN], quads(mixture["weight"]) - _LEAST_WEIGHT, same(1.0)
    decay = (decays[0], decays[1], decays[2], one)
    # What is left of each factor after `lag` bars, and the mean of that over those bars.
    left = kept = (one, one, one, one)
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
                one,
            )
            left = (left[0] * left[0], left[1] * left[1], left[2] * left[2], one)

        y, spread, y_variance, skew = same(0.0), same(0.0), same(0.0), same(0.0)
        for i in range(LEVEL + 1):
            y += left[i] * mean[i]
            for j in range(LEVEL + 1):
                spread += left[i] * left[j] * covariance[i][j]
                y_variance += kept[i] * kept[j] * covariance[i][j]
        for i in range(FACTORS):
            leverage, trend = gain * leverages[i], gain * trend_loads[i]
            noise = noises[i] + trend * trend / 2
            spread += noise * (1 - left[i] * left[i]) / (1 - decay[i] * decay[i])
            news = (noise + leverage * leverage) * lag
            y_variance += news * (kept[i] * kept[i]) * (1 - 2 * kept[i] / 3)
            skew += leverage * (1 - kept[i] + kept[i] * (1 - decay[i])) / (1 - decay[i]) * (lag > 0)
            for j in range(FACTORS):
                shared = leverage * gain * leverages[j]
                spread += shared * (1 - left[i] * left[j]) / (1 - decay[i] * decay[j])
        skew *= 6 * lag / (horizon["bars"] * math.sqrt(horizon["bars"]))
        horizon["rate"] = _weighted_sum(weights, exp(2 * (y + spread)))
        horizon["knot_y_variance"] = _weighted_sum(weights, y_variance)
        horizon["knot_skew"] = _weighted_sum(weights, skew)


@inlined
def _weighted_sum(weights: Quad, values: Quad) -> float:
    """Sum over the members that have not faded out."""
    terms, total = where(same(0.0) < weights, weights * values, 0.0), 0.0
    for m in range(MAX_MEMBERS):
        total += terms[m]
    return total
