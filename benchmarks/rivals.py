"""The forecasts that the filter is measured beside. Each is refitted on all the days before it.

They read a frame with a row for each day: its log `return`, and its `variance` as it is scored.
The HAR also reads the variance of the `night` and of the `session`, as far as the bars show them.
Each gives, for the second half of the days, the forecasts made at that day's close: the variance of
the next `day` and `month`, and the next day's `value_at_risk`.
"""

import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from scipy.optimize import minimize
from scipy.stats import norm, t

from benchmarks.market import LONG, TAIL, ahead

FORECASTS = ["day", "month", "value_at_risk"]
GARCH_FAMILY = {"GARCH": {}, "GJR": {"o": 1}, "EGARCH": {"o": 1, "vol": "EGARCH"}}

_REFIT_DAYS = 250
_RUN_IN_DAYS = 30  # The HAR's averages are too short to learn from before this.
_MAX_RATIO = 100  # Of a variance to its fit. Past this, one crash would set the HAR's slopes.


def _blocks(days: pd.DataFrame) -> list[slice]:
    starts = range(len(days) // 2, len(days) - 1, _REFIT_DAYS)
    return [slice(start, start + _REFIT_DAYS) for start in starts]


def ewma(days: pd.DataFrame) -> pd.DataFrame:
    day = (days["return"] ** 2).ewm(alpha=1 - 0.94).mean()
    risk = norm.isf(TAIL) * np.sqrt(day)
    return pd.DataFrame({"day": day, "month": LONG * day, "value_at_risk": risk})


def garch(days: pd.DataFrame, kind: str) -> pd.DataFrame:
    """With Student t shocks. EGARCH has no formula past one day, so it gives no month."""
    percent = 100 * days["return"].to_numpy()
    forecasts = pd.DataFrame(np.nan, days.index, FORECASTS)
    for block in _blocks(days):
        known = percent[: block.stop]
        model = arch_model(known, mean="Zero", dist="t", rescale=False, **GARCH_FAMILY[kind])
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(last_obs=block.start + 1, disp="off", show_warning=False)
        day = fit.forecast(start=block.start).variance.to_numpy()[:, 0]
        month = np.full(len(day), np.nan) if kind == "EGARCH" else _month(fit.params, day)
        nu = fit.params["nu"]
        risk = t.isf(TAIL, nu) * np.sqrt(day * (nu - 2) / nu)
        forecasts.iloc[block] = np.column_stack([day / 100**2, month / 100**2, risk / 100])
    return forecasts


def _month(params: pd.Series, day: np.ndarray) -> np.ndarray:
    """arch gives the same sum, but slowly."""
    persistence = params["alpha[1]"] + params.get("gamma[1]", 0) / 2 + params["beta[1]"]
    total = np.zeros(len(day))
    for _ in range(LONG):
        total, day = total + day, params["omega"] + persistence * day
    return total


def har(days: pd.DataFrame) -> pd.DataFrame:
    """Log-variance regressed on its averages over a day to a year, and on recent falls."""
    # A day with next to no range would have a wild logarithm.
    floor = 0.02 * _average(days["session"].clip(lower=0), 22) + 1e-10
    session = days["session"].clip(lower=floor)
    whole = session + days["night"]
    deviation = np.sqrt(_average(whole, 22))
    regressors = np.column_stack(
        [np.ones(len(days))]
        + [np.log(_average(session, span)) for span in (1, 5, 22, 66)]
        + [np.log(_average(whole, span)) for span in (22, 250)]
        + [(_average(days["return"], n) * np.sqrt(n) / deviation).clip(-5, 0) for n in (1, 5, 22)]
    )
    next_return = ahead(days["return"].to_numpy(), 1)
    forecasts = pd.DataFrame(np.nan, days.index, FORECASTS)
    for block in _blocks(days):
        made = {}
        for horizon in (1, LONG):
            past = slice(_RUN_IN_DAYS, block.start - horizon)
            seen, scored = (ahead(v.to_numpy(), horizon)[past] for v in (whole, days["variance"]))
            shape = np.exp(regressors @ _least_qlike(regressors[past], seen))
            made[horizon] = shape * np.mean(scored / shape[past])
        shocks = (next_return / np.sqrt(made[1]))[_RUN_IN_DAYS : block.start - 1]
        risk = -np.quantile(shocks, TAIL) * np.sqrt(made[1])
        forecasts.iloc[block] = np.column_stack([made[1], made[LONG], risk])[block]
    return forecasts


def _average(values: pd.Series, days: int) -> pd.Series:
    return values.rolling(days, min_periods=1).mean()


def _least_qlike(regressors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A gamma regression with a log link, whose likelihood is QLIKE."""

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logs = regressors @ slopes
        surprises = np.log(variances) - logs
        capped = np.minimum(surprises, np.log(_MAX_RATIO))
        ratios = np.exp(capped)
        losses = ratios * (1 + surprises - capped) + logs
        return losses.mean(), regressors.T @ (1 - ratios) / len(logs)

    start = np.linalg.lstsq(regressors, np.log(variances), rcond=None)[0]
    return minimize(loss, start, jac=True, method="BFGS").x
