from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamvol.analysis import experiments
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import PAPER_PARAMS
from streamvol.model.models import EXPOU, PAPER
from streamvol.model.simulation import sample_path
from tests.support.paths import MILD, QUICK, daily_bars


def test_the_bare_search_gives_the_engines_estimates():
    path = sample_path(EXPOU, PAPER, 300, 0)
    options = replace(QUICK, params=PAPER_PARAMS, tick=1e-12)
    published = Engine(options).process(daily_bars(path.closes())).results.column("y_hat")
    sizes = np.abs(path.returns)
    assert_allclose(experiments.searched(sizes, PAPER, options)[10:], published[10:], atol=1e-6)
    sparse = experiments.searched(sizes, PAPER, options, every=7)
    assert_allclose(sparse[16::7], published[16::7], atol=1e-6)
    assert np.isnan(sparse[10:16]).all()


def test_deconvolution_is_unbiased_with_twice_the_noise_of_a_log_return():
    path = sample_path(EXPOU, MILD, 100_000, 0)
    errors = experiments.deconvolved(np.abs(path.returns), MILD.m, seed=0) - path.y
    assert errors.mean() == pytest.approx(0, abs=0.02)
    assert errors.var() == pytest.approx(np.pi**2 / 4, rel=0.03)


def test_forecast_errors_follow_their_definition():
    path, h = sample_path(EXPOU, MILD, 400, 0), 7
    sizes = np.abs(path.returns)

    def literal(forecast, first):
        bars = range(first, len(sizes) - h)
        constant = np.median([sizes[t + h] for t in bars])
        error = sum(abs(forecast(t) - sizes[t + h]) for t in bars)
        return [error / sum(abs(constant - sizes[t + h]) for t in bars)]

    by_median = literal(lambda t: np.median(sizes[t - 4 : t + 1]), 4)
    by_model = literal(lambda t: 0.67449 * 0.01 * np.exp(path.y[t] * np.exp(-0.02 * h)), 0)
    assert_allclose(experiments.median_errors(sizes, 5, [h]), by_median)
    assert_allclose(experiments.model_errors(sizes, path.y, MILD, [h]), by_model)
