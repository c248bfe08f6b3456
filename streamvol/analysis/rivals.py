"""The forecasts that a desk would otherwise use. Each sees only the returns before it."""

import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
lazy from arch import arch_model

from streamvol.analysis.coverage_tests import TAIL
from streamvol.common.progress import Advance, ignore_progress
from streamvol.model.models import Floats

EWMA_DECAY = 0.94
REFIT_EVERY = 250
FIT_ON = 2_500


class Forecasts(NamedTuple):
    """Made at the close of each bar."""

    variance: dict[int, Floats]  # The mean variance of a bar, over the next h bars.
    value_at_risk: Floats  # For the next bar.


def has_garch() -> bool:
    return find_spec("arch") is not None


def ewma_variance(returns: Floats) -> Floats:
    return pd.Series(returns**2).ewm(alpha=1 - EWMA_DECAY).mean().to_numpy()


def ewma(returns: Floats, horizons: Sequence[int]) -> Forecasts:
    variance = ewma_variance(returns)
    risk = -NormalDist().inv_cdf(TAIL) * np.sqrt(variance)
    return Forecasts(dict.fromkeys(horizons, variance), risk)


def garch(
    returns: Floats,
    horizons: Sequence[int],
    first: int,
    leverage: bool,
    advance: Advance = ignore_progress,
) -> Forecasts:
    """GARCH(1,1), or GJR with `leverage`, with Student t shocks, from the bar `first` on."""
    variance = {h: np.full(len(returns), np.nan) for h in horizons}
    risk = np.full(len(returns), np.nan)
    for start in range(first, len(returns), REFIT_EVERY):
        past, block = slice(max(0, start - FIT_ON), start), slice(start, start + REFIT_EVERY)
        unit = float(np.sqrt(np.mean(returns[past] ** 2)))  # The optimiser wants sizes near 1.
        if unit > 0:
            fit = _fitted(returns[past] / unit, leverage)
            following = _next_variances(fit, returns[past.stop - 1 : block.stop] / unit)
            for h in horizons:
                variance[h][block] = _mean_variance(fit.params, following, h) * unit**2
            quantile = fit.model.distribution.ppf(TAIL, [fit.params["nu"]])
            risk[block] = -quantile * np.sqrt(following) * unit
        advance(1)
    return Forecasts(variance, risk)


def _fitted(returns: Floats, leverage: bool) -> Any:
    model = arch_model(returns, mean="zero", o=int(leverage), dist="t", rescale=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A fit that stops early is still what a desk would get.
        return model.fit(disp="off", show_warning=False)


def _next_variances(fit: Any, returns: Floats) -> Floats:
    """Go on from the fit's last return, which leads `returns`: each later bar's forecast."""
    p = fit.params
    pushes = p["omega"] + (p["alpha[1]"] + p.get("gamma[1]", 0.0) * (returns < 0)) * returns**2
    variance, keep, variances = float(fit.conditional_volatility[-1]) ** 2, p["beta[1]"], []
    for push in pushes.tolist():
        variance = max(push + keep * variance, 1e-12)
        variances.append(variance)
    return np.array(variances[1:])


def _mean_variance(p: Any, following: Floats, horizon: int) -> Floats:
    persistence = min(p["alpha[1]"] + p.get("gamma[1]", 0.0) / 2 + p["beta[1]"], 1.0)
    kept = persistence ** np.arange(horizon)
    return np.asarray((following * kept.sum() + p["omega"] * kept.cumsum()[:-1].sum()) / horizon)
