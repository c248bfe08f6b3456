import pytest
from scipy import stats

from streamvol.analysis.backtest import Backtest


def test_the_zones_over_250_bars_are_basels():
    zones = [Backtest(250, breaches).zone() for breaches in range(251)]
    assert zones == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 241


@pytest.mark.parametrize("counts", [(250, 0), (250, 7), (100, 1), (100, 100), (10**6, 10_200)])
def test_kupiecs_test_is_the_binomial_likelihood_ratio(counts):
    forecasts, breaches = counts
    best, claimed = stats.binom.logpmf(breaches, forecasts, [breaches / forecasts, 0.01])
    assert Backtest(*counts).p_value() == pytest.approx(stats.chi2.sf(2 * (best - claimed), 1))
