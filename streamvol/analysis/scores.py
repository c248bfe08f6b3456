"""The filter's forecasts, held against what then happened and against its rivals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis import rivals
from streamvol.analysis.coverage_tests import TAIL
from streamvol.analysis.rivals import Forecasts
from streamvol.analysis.sample import Sample
from streamvol.analysis.statistics import ROUNDING, ahead, error_of_mean, sum_ahead
from streamvol.common.progress import progress
from streamvol.data.layout import LEVEL_FIELDS
from streamvol.data.message import level_column
from streamvol.data.results import BREACH, CHECKED
from streamvol.model.models import Floats

RUN_IN = 500  # Returns that every forecaster sees before it is scored.
MOST_SCORED = 30_000

_BLOCKS = 20


class Coverage(NamedTuple):
    forecasts: int
    breached: float  # The share of losses past the value at risk.
    usual: tuple[float, float]  # The range of that share in 95% of series, if the level is true.
    shortfall: float  # The mean loss in a breach, over the mean expected shortfall then.
    variance: float  # The mean of the squared return over its forecast variance.


class Losses(NamedTuple):
    """One forecaster's loss at each bar, or NaN where that bar is not scored."""

    variance: dict[int, Floats]  # QLIKE, by horizon.
    tail: Floats  # The quantile loss of the one-bar value at risk.
    breaches: Floats  # 1 or 0.


def _usable_returns(sample: Sample) -> Floats:
    """Give the returns, with NaN for a gap and for a stray or stale price."""
    return np.where(np.isfinite(sample.sizes), sample.returns, np.nan)


def coverage(
    sample: Sample, horizon: int, level: float | None = None, side: str = "long"
) -> Coverage | None:
    """Test one of the `levels`, or else the 99% forecasts. Give None if none can be tested.

    A forecast is tested if the engine made a test of each bar in its span, so nothing is excused
    with hindsight. Only the variance leaves out stray prices, one of which would swamp it.
    """
    rows = sample.results.rows
    changes = np.where(rows["flags"] & CHECKED, rows["change"], np.nan)
    loss = _span_sums(changes, horizon) * (-1 if side == "long" else 1)
    risk, shortfall = (
        sample.published_before(
            level_column(name, horizon, side, level) if level else f"{name}_h{horizon}"
        )
        for name in LEVEL_FIELDS
    )
    is_test = np.isfinite(loss) & np.isfinite(risk)
    if not (count := int(is_test.sum())):
        return None
    is_the_engines = (horizon, level) == (1, None)
    breach = rows["flags"] & BREACH != 0 if is_the_engines else loss > risk
    return Coverage(
        count,
        float(breach.sum() / count),
        _usual_share(count, horizon, 1 - level if level else TAIL),
        float(loss[breach].sum() / shortfall[breach].sum()) if breach.any() else math.nan,
        _variance_ratio(sample, horizon),
    )


def _span_sums(values: Floats, horizon: int) -> Floats:
    """Sum each value with those that follow it, `horizon` in all."""
    return sum_ahead(np.append(np.nan, values), horizon)[:-1]


def _variance_ratio(sample: Sample, horizon: int) -> float:
    summed = _span_sums(_usable_returns(sample), horizon)
    variance = sample.published_before(f"filter_variance_h{horizon}")
    known = np.isfinite(summed) & (variance > 0)
    return float(np.mean(summed[known] ** 2 / variance[known])) if known.any() else math.nan


def _usual_share(count: int, horizon: int, tail: float) -> tuple[float, float]:
    # Overlapping windows breach in runs. For a random walk, that multiplies the variance of the
    # share by about 0.35 h at 1%, and by a little more at wider tails.
    trials = count / (1 + 0.35 * (tail / TAIL) ** 0.18 * (horizon - 1))
    # The square root of a Poisson count has a deviation of one half.
    root = math.sqrt(trials * tail)
    return max(root - 0.98, 0) ** 2 / trials, (root + 0.98) ** 2 / trials


def contest(sample: Sample, horizons: list[int]) -> dict[str, Losses]:
    """The losses of the filter, then of each rival, on the same bars.

    The rivals are fitted with the engine's time-of-day pattern taken out, and it is put back
    into their forecasts. Without it they would lose every intraday contest by default.
    """
    places = np.flatnonzero(np.isfinite(sample.sizes))[-(MOST_SCORED + rivals.FIT_ON) :]
    # Many exact zeros would lead a Student t fit to a variance of nothing.
    returns = np.where(sample.returns == 0, sample.sizes, sample.returns / sample.scales)[places]
    first = max(RUN_IN, len(places) - MOST_SCORED)
    made = {"EWMA": rivals.ewma(returns, horizons)}
    if rivals.has_garch():
        fits = 2 * len(range(first, len(places), rivals.REFIT_EVERY))
        with progress("GARCH fits", fits) as advance:
            for name, leverage in (("GARCH", False), ("GJR", True)):
                made[name] = rivals.garch(returns, horizons, first, leverage, advance)

    column = sample.results.column
    forecasts = {
        "Filter": Forecasts(
            {h: column(f"filter_variance_h{h}") / h for h in horizons},
            column("filter_value_at_risk_h1"),
        )
    }
    forecasts |= {name: _in_place(one, sample, places, first) for name, one in made.items()}
    scored = np.all([one.value_at_risk > 0 for one in forecasts.values()], axis=0)
    return {
        name: _losses(one, sample, np.where(scored, 1, np.nan)) for name, one in forecasts.items()
    }


def _in_place(made: Forecasts, sample: Sample, places: NDArray[np.intp], first: int) -> Forecasts:
    def spread(values: Floats) -> Floats:
        full = np.full(len(sample), np.nan)
        full[places[first:]] = values[first:]
        return full

    return Forecasts(
        {h: spread(v) * sum_ahead(sample.scales**2, h) / h for h, v in made.variance.items()},
        spread(made.value_at_risk) * ahead(sample.scales, 1),
    )


def _losses(forecasts: Forecasts, sample: Sample, scored: Floats) -> Losses:
    qlike = {}
    for horizon, variance in forecasts.variance.items():
        realized = sum_ahead((sample.sizes * sample.scales) ** 2, horizon) / horizon
        ratio = realized / (scored * variance)
        qlike[horizon] = ratio - np.log(ratio) - 1
    margin = scored * (ahead(_usable_returns(sample), 1) + forecasts.value_at_risk)
    breaches = np.where(np.isnan(margin), np.nan, margin < 0)
    return Losses(qlike, margin * (TAIL - breaches), breaches)


def loss_ratio(ours: Floats, theirs: Floats) -> tuple[float, float]:
    """Divide our mean loss by theirs, with a standard error. NaN if they lose nothing."""
    known = np.isfinite(ours) & np.isfinite(theirs)
    if known.sum() < _BLOCKS or not theirs[known].mean() > ROUNDING * ours[known].mean():
        return math.nan, math.nan
    ours, theirs = ours[known], theirs[known]
    ratio = float(ours.mean() / theirs.mean())
    return ratio, error_of_mean(ours - ratio * theirs, _BLOCKS) / float(theirs.mean())
