"""Estimators of log-volatility, ln(σ / m), to set beside each other or beside a known truth."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamvol.analysis.rivals import ewma_variance
from streamvol.analysis.statistics import (
    MEAN_ABS_NORMAL,
    ahead,
    trailing_mean,
    trailing_median,
    varies,
)
from streamvol.engine.options.options import Options
from streamvol.model.forecast import MEDIAN_ABS_NORMAL
from streamvol.model.models import Floats, Params
from streamvol.model.search.search import search_for

# Keeps the null model's draws apart from those of a path simulated with the same seed.
_NULL_STREAM = 1


def searched(sizes: Floats, params: Params, options: Options, every: int = 1) -> Floats:
    """The search's estimate from absolute returns, at every so many bars, and NaN between."""
    bars = np.arange(options.window - 1, len(sizes), every)
    windows = sliding_window_view(sizes, options.window)[::every].copy()
    search = search_for(
        options.model, options.window, options.iterations, options.seed, options.fresh_draws
    )
    noises = search.last_sizes(windows, np.tile(params[:3], (len(bars), 1)), bars)
    estimates = np.full(len(sizes), np.nan)
    estimates[bars] = np.log(sizes[bars] / noises / params.m)
    return estimates


def deconvolved(sizes: Floats, m: float, seed: int) -> Floats:
    """The paper's null model: each return over one random draw, with no search."""
    noises = np.random.default_rng((seed, _NULL_STREAM)).standard_normal(len(sizes))
    return np.asarray(np.log(sizes / np.abs(noises) / m))


def from_absolute_return(sizes: Floats, m: float) -> Floats:
    return np.asarray(np.log(sizes / MEAN_ABS_NORMAL / m))


def from_mean_square(sizes: Floats, m: float, bars: int) -> Floats:
    return np.asarray(np.log(trailing_mean((sizes / m) ** 2, bars)) / 2)


def from_ewma(sizes: Floats, m: float) -> Floats:
    return np.asarray(np.log(ewma_variance(sizes / m)) / 2)


def median_errors(sizes: Floats, bars: int, horizons: list[int]) -> Floats:
    """E(h) for the median of the last few absolute returns."""
    medians = trailing_median(sizes, bars)
    return np.array([_relative_error(medians, ahead(sizes, h)) for h in horizons])


def model_errors(sizes: Floats, y: Floats, params: Params, horizons: list[int]) -> Floats:
    """E(h) for the paper's forecast from an estimate of Y, which fades at the rate α."""
    scale = MEDIAN_ABS_NORMAL * params.m
    return np.array(
        [
            _relative_error(scale * np.exp(y * np.exp(-params.alpha * h)), ahead(sizes, h))
            for h in horizons
        ]
    )


def _relative_error(forecasts: Floats, outcomes: Floats) -> float:
    """The mean absolute error, over that of the best constant for the same bars."""
    known = np.isfinite(forecasts) & np.isfinite(outcomes)
    forecasts, outcomes = forecasts[known], outcomes[known]
    if not varies(np.log(outcomes)):  # The best constant then makes no error.
        return np.nan
    return float(np.abs(forecasts - outcomes).sum() / np.abs(np.median(outcomes) - outcomes).sum())
