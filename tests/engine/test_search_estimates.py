"""The paper's estimate as the engine gives it."""

import math

import numpy as np
import pytest

from streamvol.analysis.simulated_bars import bar_times
from streamvol.data.bars import Bars, SeriesKey
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import PAPER_PARAMS, Options, ParamChoice
from streamvol.model.models import EXPOU, MODELS, PAPER, Model, Params
from streamvol.model.search.candidates import draw_candidates
from streamvol.model.simulation import sample_path
from tests.support.literal import FUNCTIONS, literal_estimate

KEY = SeriesKey("A", "1d")


def results_of(closes, **options):
    bars = Bars.from_columns([KEY], time=bar_times(len(closes), "1d"), close=closes)
    return Engine(Options(**options)).process(bars).results


def rmse(errors):
    return math.sqrt(np.nanmean(errors**2))


def test_bias_and_error_are_the_papers_on_its_own_model():
    path = sample_path(EXPOU, PAPER, 50_000, 0)
    errors = results_of(path.closes(), params=PAPER_PARAMS).column("y_hat") - path.y
    assert np.nanmean(errors) == pytest.approx(-0.06, abs=0.02)
    assert rmse(errors) == pytest.approx(0.66, abs=0.02)


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_each_field_follows_its_formula(name, fresh):
    model, params = MODELS[name], Params(0.008, 0.03, 0.06, drift=2e-4)
    closes = sample_path(model, params, 24, 1).closes()
    returns = np.diff(np.log(closes)) - params.drift
    options = {"window": 6, "iterations": 700, "seed": 5, "horizons": (30, 1), "tick": 1e-9}
    results = results_of(
        closes, model=model, params=ParamChoice(params), fresh_draws=fresh, **options
    ).messages()
    assert [r.status for r in results] == ["warming"] * 6 + ["ok"] * 18
    assert {(r.m, r.y_hat, r.forecasts[0].sigma, r.filter.sigma) for r in results[:6]} == {
        (None,) * 4
    }

    y_hats, rest = [], model.f_inverse(params.m, params)
    for result in results[6:]:
        draws = draw_candidates(5, 700, 6, result.seq if fresh else 0)
        window = returns[result.seq - 7 : result.seq - 1]
        y_hats.append(literal_estimate(window, draws, params, FUNCTIONS[name]))
        assert (result.m, result.y_hat) == pytest.approx((params.m, y_hats[-1]), rel=1e-8)
        assert result.sigma_hat == pytest.approx(model.f(y_hats[-1], params), rel=1e-8)
        assert result.y_smooth == pytest.approx(np.mean(y_hats[-5:]), rel=1e-8)
        for forecast, h in zip(result.forecasts, (30, 1), strict=True):
            y = rest + (result.y_smooth - rest) * math.exp(-params.alpha * h)
            assert (forecast.h, forecast.sigma) == pytest.approx((h, model.f(y, params)))
            assert forecast.abs_return == pytest.approx(0.67449 * forecast.sigma)


def test_a_users_copy_of_expou_gives_expous_numbers():
    copy = Model(EXPOU.f, EXPOU.g, EXPOU.h, EXPOU.f_inverse)
    closes = sample_path(EXPOU, PAPER, 40, 2).closes()
    options = {"iterations": 2000, "horizons": (1, 100_000)}
    ours, theirs = results_of(closes, **options), results_of(closes, model=copy, **options)
    np.testing.assert_allclose(theirs.values, ours.values, rtol=1e-6)


def test_auto_learns_the_level_and_is_not_fooled_by_a_drift():
    params = Params(m=0.002, alpha=0.05, k=0.1, drift=0.003)
    path = sample_path(EXPOU, params, 20_000, 3)
    results = results_of(path.closes())
    assert results.column("m")[-1] == pytest.approx(params.m, rel=0.06)
    assert abs(np.log(results.column("sigma_hat") / path.sigma)[10_000:].mean()) < 0.12


@pytest.mark.parametrize("tick_given", [False, True])
@pytest.mark.parametrize("params", [PAPER_PARAMS, ParamChoice()], ids=["paper", "auto"])
def test_zero_returns_do_not_wreck_the_window(params, tick_given):
    path = sample_path(EXPOU, Params(0.0075, 0.01, 0.05), 4000, 4)
    tick = 0.006 * np.median(path.closes())
    closes = np.round(path.closes() / tick) * tick
    assert 0.25 < np.mean(np.diff(closes) == 0) < 0.45
    results = results_of(closes, params=params, tick=tick if tick_given else None)
    assert rmse(np.log(results.column("sigma_hat") / path.sigma)) < 0.75
