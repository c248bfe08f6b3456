"""Plain statistics of arrays. NaN marks a missing value."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from streamvol.model.models import Floats

MEAN_ABS_NORMAL = math.sqrt(2 / math.pi)
MEAN_LOG_ABS_NORMAL = -(np.euler_gamma + math.log(2)) / 2
VARIANCE_LOG_ABS_NORMAL = math.pi**2 / 8

# A relative difference below this may be rounding, which differs between processors. A return is
# the small difference of two large logarithms, so it keeps only some of a float's 16 digits.
ROUNDING = 1e-8


def varies(logarithms: Floats) -> bool:
    """Say whether the known values differ by more than rounding."""
    known = logarithms[np.isfinite(logarithms)]
    return len(known) > 0 and bool(np.ptp(known) > ROUNDING)


class Bins(NamedTuple):
    """The medians of x and of y, and the quartiles of y, in bins of x with equal counts."""

    x: Floats
    median: Floats
    low: Floats
    high: Floats

    def line(self) -> tuple[float, float]:
        """Fit a line to the medians by least squares, and return its slope and intercept."""
        if not varies(self.x):
            return math.nan, math.nan
        if not varies(self.median):
            return 0.0, float(self.median.mean())
        slope, intercept = np.polyfit(self.x, self.median, 1)
        return float(slope), float(intercept)


def binned(x: Floats, y: Floats, bins: int = 20) -> Bins:
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    groups = np.array_split(np.argsort(x, kind="stable"), bins)
    low, median, high = np.array([np.percentile(y[group], (25, 50, 75)) for group in groups]).T
    return Bins(np.array([np.median(x[group]) for group in groups]), median, low, high)


def autocovariance(values: Floats, longest: int) -> Floats:
    """Average the products at lags 0 to `longest`, each over the pairs that are both known."""
    if not varies(values):
        return np.zeros(longest + 1)
    known = np.isfinite(values)
    centred = np.where(known, values - values[known].mean(), 0.0)

    def lagged_sums(z: Floats) -> Floats:
        size = 1 << (len(z) + longest).bit_length()
        return np.fft.irfft(np.abs(np.fft.rfft(z, size)) ** 2, size)[: longest + 1]

    return np.asarray(lagged_sums(centred) / np.maximum(lagged_sums(known.astype(float)), 1))


def trailing_mean(values: Floats, bars: int) -> Floats:
    return pd.Series(values).rolling(bars).mean().to_numpy()


def trailing_median(values: Floats, bars: int) -> Floats:
    return pd.Series(values).rolling(bars).median().to_numpy()


def ahead(values: Floats, bars: int) -> Floats:
    """At each place, the value that many bars later."""
    return np.concatenate([values[bars:], np.full(min(bars, len(values)), np.nan)])


def sum_ahead(values: Floats, bars: int) -> Floats:
    """At each place, the sum of that many bars after it."""
    return ahead(trailing_mean(values, bars) * bars, bars)


def skew_and_kurtosis(values: Floats) -> tuple[float, float]:
    """Measure the skew and excess kurtosis: zero for a Gaussian, and NaN for a constant."""
    if not varies(values):
        return math.nan, math.nan
    z = (values - np.nanmean(values)) / np.nanstd(values)
    return float(np.nanmean(z**3)), float(np.nanmean(z**4) - 3)


def bias_and_rmse(estimates: Floats, truth: Floats) -> tuple[float, float]:
    errors = estimates - truth
    return float(np.nanmean(errors)), math.sqrt(np.nanmean(errors**2))


def error_of_mean(values: Floats, blocks: int) -> float:
    """A standard error that allows for neighbours being alike, from the means of long blocks."""
    means = np.array([block.mean() for block in np.array_split(values, blocks)])
    return float(means.std(ddof=1) / math.sqrt(blocks))
