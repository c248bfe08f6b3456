import numpy as np
import pytest

from streamvol.model.models import EXPOU, MODELS, PAPER, Params
from streamvol.model.simulation import sample_path
from tests.support.literal import FUNCTIONS

QUICK = Params(m=0.01, alpha=0.05, k=0.05, drift=3e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_path_follows_its_models_equations(name):
    f_inverse, g, h = FUNCTIONS[name]
    y, sigma, returns = sample_path(MODELS[name], QUICK, 200_000, 1)
    assert f_inverse(sigma, QUICK) == pytest.approx(y, abs=1e-12)
    volatility_shocks = (np.diff(y) + g(y[:-1], QUICK)) / h(y[:-1], QUICK)
    price_shocks = (returns - QUICK.drift) / sigma
    for shocks in (volatility_shocks, price_shocks):
        assert (shocks.mean(), shocks.std()) == pytest.approx((0, 1), abs=0.01)
        assert abs(np.corrcoef(shocks[1:], shocks[:-1])[0, 1]) < 0.01
    assert abs(np.corrcoef(volatility_shocks, price_shocks[1:])[0, 1]) < 0.01


@pytest.mark.parametrize("name", MODELS)
def test_volatility_stays_above_zero(name):
    assert sample_path(MODELS[name], PAPER, 100_000, 2).sigma.min() > 0


def test_a_path_begins_in_the_stationary_distribution():
    firsts = [sample_path(EXPOU, PAPER, 1, seed).y[0] for seed in range(1000)]
    assert np.var(firsts) == pytest.approx(PAPER.k**2 / (2 * PAPER.alpha), rel=0.15)


def test_rescaling_to_a_shorter_bar_keeps_the_variances():
    hourly = PAPER.over(1 / 24)
    assert 24 * hourly.m**2 == pytest.approx(PAPER.m**2)
    assert (1 - hourly.alpha) ** 24 == pytest.approx(1 - PAPER.alpha)
    assert hourly.k**2 / hourly.alpha == pytest.approx(PAPER.k**2 / PAPER.alpha, rel=0.01)
    assert PAPER.over(1) == PAPER
