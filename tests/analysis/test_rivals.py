import numpy as np
import pytest
from arch import arch_model
from arch.data import sp500
from numpy.testing import assert_allclose, assert_array_equal

from streamvol.analysis import rivals


@pytest.fixture(scope="module")
def returns():
    return np.diff(np.log(sp500.load()["Close"].to_numpy()))[:900]


@pytest.mark.parametrize("leverage", [False, True])
def test_garch_forecasts_are_those_that_arch_makes(returns, leverage):
    made = rivals.garch(returns[:750], [1, 20], 500, leverage)
    model = arch_model(100 * returns[:750], mean="zero", o=int(leverage), dist="t")
    fit = model.fit(last_obs=500, disp="off")
    variance = fit.forecast(horizon=20, start=500).variance.to_numpy() / 1e4
    assert_allclose(made.variance[1][500:], variance[:, 0], rtol=0.01)
    assert_allclose(made.variance[20][500:], variance.mean(axis=1), rtol=0.01)
    quantile = model.distribution.ppf(0.01, [fit.params["nu"]])
    assert_allclose(made.value_at_risk[500:], -quantile * np.sqrt(variance[:, 0]), rtol=0.01)
    assert np.isnan(made.value_at_risk[:500]).all()


@pytest.mark.parametrize(
    "forecast", [lambda r: rivals.ewma(r, [1]), lambda r: rivals.garch(r, [1], 500, True)]
)
def test_a_forecast_sees_its_own_bar_and_no_later_one(returns, forecast):
    shocked = returns.copy()
    shocked[760] = -0.2
    calm, shaken = forecast(returns).variance[1], forecast(shocked).variance[1]
    assert_array_equal(shaken[:760], calm[:760])
    assert shaken[760] > 2 * calm[760]
