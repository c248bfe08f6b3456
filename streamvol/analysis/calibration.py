"""Each model's m, α and k from a series' returns, with their uncertainties.

In expOU, ln|r| is the hidden Y plus white noise. Its mean gives m, and its autocorrelation gives
α and the variance β of Y, so that k² = 2αβ. The search plays no part: the variance of its Ŷ is
mostly its own noise. OU and Heston are fitted in the same way through |r|, which is σ plus noise.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from streamvol.analysis.decay import fit_decay
from streamvol.analysis.sample import NEIGHBOURS, Sample, sample_of
from streamvol.analysis.statistics import (
    MEAN_ABS_NORMAL,
    MEAN_LOG_ABS_NORMAL,
    trailing_mean,
    varies,
)
from streamvol.common.errors import InputError
from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options
from streamvol.files.params import Fit, SeriesFits
from streamvol.model.models import Floats

LEAST_RETURNS = 200

_CAP = 4.0  # Local deviations. Past it, one return would outweigh hundreds in |r|.
_LEAST_EVIDENCE = 4.0  # Constant volatility passes this about once in a hundred series.
_LEAST_SPREAD = 0.05  # Of ln|r|. Constant volatility gives 1.1.
_LEAST_RELAXATIONS = 10
_WIDEST_RANGE = 20  # From one end of α's 95% range to the other, as a factor.


class TooLittleError(InputError):
    """The series cannot say anything about the parameters."""


class Calibration(NamedTuple):
    fits: SeriesFits
    notes: list[str]  # Reasons for care.


class _Draws(NamedTuple):
    m: Floats
    alpha: Floats
    k: Floats


class _Volatility(NamedTuple):
    """Draws of what |r| shows of σ itself. The spread and shock are deviations over the mean."""

    mean: Floats
    spread: Floats
    shock: Floats
    alpha: Floats


def calibrate(bars: Bars, options: Options) -> Calibration:
    """Fit every shipped model to the bars of one series."""
    # Only the engine's time-of-day scales are wanted here, so its search is made trivial.
    sample = sample_of(bars, replace(options, iterations=1, horizons=(1,)))
    expou, notes = fit_expou(sample)
    sizes = _capped(_sizes_of(sample))
    volatility = _volatility_draws(sizes)
    fits = SeriesFits(
        *sample.key,
        returns=len(sizes),
        changes="absolute" if options.of(sample.key.symbol).is_absolute else None,
        expou=expou,
        ou=_fit(_ou_draws(volatility), sample.drift),
        heston=_fit(_heston_draws(volatility), sample.drift),
    )
    return Calibration(fits, sample.notes() + notes)


def fit_expou(sample: Sample) -> tuple[Fit, list[str]]:
    """The fit, and any reasons to doubt it."""
    logs = np.log(_sizes_of(sample))
    decay = fit_decay(logs)
    m = np.exp(logs.mean() - MEAN_LOG_ABS_NORMAL + decay.level)
    fit = _fit(_Draws(m, decay.alpha, decay.k), sample.drift)
    if decay.evidence < _LEAST_EVIDENCE:
        return fit, ["no clustering of volatility shows, so alpha and k are little but guesses"]
    if len(logs) * fit.alpha < _LEAST_RELAXATIONS:
        return fit, [
            f"volatility takes about {1 / fit.alpha:,.0f} bars to relax, which is long beside "
            "the series, so m and alpha are loosely known"
        ]
    if np.quantile(decay.alpha, 0.975) > _WIDEST_RANGE * np.quantile(decay.alpha, 0.025):
        return fit, ["the clustering of volatility is faint, so alpha and k are loosely known"]
    return fit, []


def _sizes_of(sample: Sample) -> Floats:
    if (moves := sample.moves()) < LEAST_RETURNS:
        raise TooLittleError(
            f"is too short to calibrate: it needs {LEAST_RETURNS} usable returns that are not "
            f"zero, and has {moves}" + "".join(f"; {note}" for note in sample.notes())
        )
    sizes = sample.sizes[np.isfinite(sample.sizes)]
    if np.log(np.abs(sample.returns[np.abs(sample.returns) > 0])).std() < _LEAST_SPREAD:
        raise TooLittleError("cannot be calibrated: all its returns are of one size")
    if not varies(np.log(sizes)):
        raise TooLittleError("cannot be calibrated: all its returns are equally far from the drift")
    return sizes


def _capped(sizes: Floats) -> Floats:
    window = pd.Series(sizes).rolling(NEIGHBOURS, center=True, min_periods=1)
    mean_of_others = (window.sum() - sizes) / (window.count() - 1)
    return np.asarray(np.minimum(sizes, _CAP * mean_of_others.to_numpy() / MEAN_ABS_NORMAL))


def _volatility_draws(sizes: Floats) -> _Volatility:
    relative = sizes / sizes.mean()
    # The noise in |r| grows with its level, so turbulent spells carry most of the weight.
    noise = trailing_mean(relative, NEIGHBOURS)[NEIGHBOURS - 1 :] ** 2
    decay = fit_decay(relative, information=float(noise.mean() ** 2 / np.mean(noise**2)))
    mean = sizes.mean() / MEAN_ABS_NORMAL * np.exp(decay.level)
    return _Volatility(mean, decay.k / np.sqrt(2 * decay.alpha), decay.k, decay.alpha)


def _ou_draws(sigma: _Volatility) -> _Draws:
    """σ is a Gaussian, cut off by its reflection at zero. Its centre and width are solved for."""
    # In units of the whole Gaussian's deviation: its centre, and the cut one's mean and variance.
    centres = np.geomspace(1e4, 0.5, 400)
    lifts = np.array([NormalDist().pdf(c) / NormalDist().cdf(c) for c in centres])
    means, variances = centres + lifts, 1 - lifts * (centres + lifts)
    shrink, narrowing = (
        np.interp(sigma.spread, np.sqrt(variances) / means, known)
        for known in (centres / means, variances)
    )
    return _Draws(sigma.mean * shrink, sigma.alpha * narrowing, sigma.shock / shrink)


def _heston_draws(sigma: _Volatility) -> _Draws:
    """σ² has a gamma distribution with mean m² and shape 1 / 4β, and σ has shocks of k m."""
    shapes = np.geomspace(1e4, 0.02, 400)
    log_means = np.array([math.lgamma(a + 0.5) - math.lgamma(a) - math.log(a) / 2 for a in shapes])
    # The ratio of β to σ's squared spread, which tends to 1 as both become small.
    squared_spreads = np.expm1(-2 * log_means)
    widening = np.interp(sigma.spread**2, squared_spreads, 1 / (4 * shapes * squared_spreads))
    growth = 1 + sigma.spread**2
    return _Draws(
        sigma.mean * np.sqrt(growth),
        sigma.alpha / (growth * widening),
        sigma.shock / np.sqrt(growth),
    )


def _fit(draws: _Draws, drift: float) -> Fit:
    fields = {"drift": drift}
    for name, values in draws._asdict().items():
        low, below, median, above, high = np.percentile(values, (2.5, 15.87, 50, 84.13, 97.5))
        fields |= {name: median, f"{name}_error": (above - below) / 2}
        fields |= {f"{name}_low": low, f"{name}_high": high}
    fields["beta"] = fields["k"] ** 2 / (2 * fields["alpha"])
    return Fit(**{name: float(f"{value:.5g}") for name, value in fields.items()})
