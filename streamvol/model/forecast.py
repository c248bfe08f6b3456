"""From the search's winners to the paper's estimates and forecasts."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.model.models import MODELS, Floats, Model, Params, compile_for

SMOOTHING = 5  # Estimates in the mean.
MEDIAN_ABS_NORMAL = 0.67449

_STEPS = 64


class Queries(NamedTuple):
    """What the search is asked, a row for each bar."""

    windows: Floats  # The last s absolute returns, oldest first, all above zero.
    params: Floats  # m, α and k, for one bar.
    scales: Floats  # What was divided out of this bar's return, then out of each horizon's.


@cache
def estimates_for(model: Model) -> Callable[..., None]:
    """A kernel that writes m, Ŷ, σ̂, the mean of Ŷ, and each horizon's σ and absolute return.

    `counts` numbers each series' estimates from 1; a row with less has none yet. `recent` holds
    each series' last Ŷ by count, so a corrected bar overwrites its own and needs no undoing.
    `of_bar` and `of_horizons` hold each field's column of `out`.
    """
    f, g, f_inverse = model.f, model.g, model.f_inverse
    linear_pull = model in MODELS.values()

    def estimates(
        queries: Queries,
        last_sizes: Floats,
        series: NDArray[np.int64],
        counts: NDArray[np.int64],
        horizons: NDArray[np.int64],
        recent: Floats,
        of_bar: NDArray[Any],
        of_horizons: NDArray[Any],
        out: Floats,
    ) -> None:
        windows, params, scales = queries
        place = of_bar[0]
        for row in range(len(series)):
            if counts[row] < 1:
                continue
            p = Params(params[row, 0], params[row, 1], params[row, 2], 0.0)
            y_hat = f_inverse(windows[row, -1] / last_sizes[row], p)
            recent[series[row], (counts[row] - 1) % SMOOTHING] = y_hat
            held, y_smooth = min(counts[row], SMOOTHING), 0.0
            for i in range(held):
                y_smooth += recent[series[row], i]
            y_smooth /= held
            out[row, place["m"]], out[row, place["y_hat"]] = p.m, y_hat
            out[row, place["sigma_hat"]] = f(y_hat, p) * scales[row, 0]
            out[row, place["y_smooth"]] = y_smooth

            # The forecast follows dY = -g(Y) dt, the model without its noise.
            for i in range(len(horizons)):
                y = y_smooth
                if linear_pull:
                    rest = f_inverse(p.m, p)
                    y = rest + (y - rest) * math.exp(-p.alpha * horizons[i])
                else:
                    # Each step is exact for a straight g, so long horizons stay stable.
                    dt = horizons[i] / _STEPS
                    for _ in range(_STEPS):
                        pull, nudge = g(y, p), 1e-6 * (abs(y) + 1e-12)
                        rate = (g(y + nudge, p) - pull) / nudge
                        y -= pull * (-math.expm1(-rate * dt) / rate if rate > 0 else dt)
                sigma = f(y, p) * scales[row, 1 + i]
                out[row, of_horizons[i]["sigma"]] = sigma
                out[row, of_horizons[i]["abs_return"]] = MEDIAN_ABS_NORMAL * sigma

    return compile_for(model, estimates)
