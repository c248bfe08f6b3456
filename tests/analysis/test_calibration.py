import numpy as np
import pytest

from streamvol.analysis.calibration import TooLittleError, calibrate
from streamvol.model.models import HESTON, OU, PAPER, Params
from tests.support.paths import MILD, QUICK, closes_of, daily_bars, session_bars

NAMES = ("m", "alpha", "k")


def calibrated(closes):
    return calibrate(daily_bars(closes), QUICK)


@pytest.fixture(scope="module")
def twenty_fits():
    return [calibrated(closes_of(29_038, PAPER, seed=seed)).fits.expou for seed in range(20)]


@pytest.mark.parametrize(("name", "tolerance"), [("m", 0.1), ("alpha", 0.15), ("k", 0.04)])
def test_twenty_dow_jones_lengths_recover_the_truth_with_honest_errors(
    twenty_fits, name, tolerance
):
    value, error, low, high = (
        np.array([getattr(fit, name + end) for fit in twenty_fits])
        for end in ("", "_error", "_low", "_high")
    )
    truth = getattr(PAPER, name)
    assert value.mean() == pytest.approx(truth, rel=tolerance)
    assert ((low < truth) & (truth < high)).sum() >= 17
    assert 0.6 < np.sqrt(np.mean(((value - truth) / error) ** 2)) < 1.5


def test_m_is_the_papers_formula_and_beta_ties_k_to_alpha():
    closes = closes_of(5000)
    fit, returns = calibrated(closes).fits.expou, np.diff(np.log(closes))[9:]
    log_m = (np.euler_gamma + np.log(2)) / 2 + np.log(np.abs(returns - returns.mean())).mean()
    assert fit.m == pytest.approx(np.exp(log_m), rel=0.003)
    assert fit.drift == pytest.approx(returns.mean(), rel=1e-4)
    assert fit.beta == pytest.approx(fit.k**2 / (2 * fit.alpha), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "params"),
    [(OU, MILD), (HESTON, MILD), (OU, Params(0.002, 0.01, 0.1))],
    ids=["ou", "heston", "ou often reflected at zero"],
)
def test_the_other_models_are_recovered_from_their_own_paths(model, params):
    fit = getattr(calibrated(closes_of(150_000, params, model)).fits, model.name)
    assert fit.params()[:3] == pytest.approx(params[:3], rel=0.12)


def _stray_price(closes):
    return np.where(np.arange(len(closes)) == 3000, 100, 1) * closes


@pytest.mark.parametrize(
    ("roughen", "tolerance"),
    [
        pytest.param(_stray_price, 0.02, id="stray price"),
        pytest.param(lambda c: np.r_[c[:3000], c[3000] * 1.15, c[3001:]], 0.08, id="small typo"),
        pytest.param(lambda c: np.r_[c[:3000], c[3000:] / 4], 0.02, id="split"),
        pytest.param(lambda c: np.r_[c[:3000], np.full(500, c[2999]), c[3000:]], 0.02, id="halt"),
        pytest.param(lambda c: np.repeat(c, 1 + (np.arange(6000) % 20 == 19)), 0.02, id="holidays"),
        pytest.param(lambda c: np.round(c * 3) / 3, 0.25, id="coarse tick"),
        pytest.param(lambda c: c * 1e-9, 0.001, id="another unit"),
    ],
)
def test_rough_prices_give_nearly_the_clean_fit_in_every_model(roughen, tolerance):
    closes = closes_of(6000)
    clean, rough = calibrated(closes).fits, calibrated(roughen(closes)).fits
    for model in ("expou", "ou", "heston"):
        expected = getattr(clean, model).params()[:3]
        assert getattr(rough, model).params()[:3] == pytest.approx(expected, rel=tolerance)


def test_the_trading_day_is_not_taken_for_fast_volatility():
    params = Params(m=0.001, alpha=0.005, k=0.04)
    fit = calibrate(session_bars(300, params), QUICK).fits.expou
    for name in NAMES:
        assert getattr(fit, f"{name}_low") < getattr(params, name) < getattr(fit, f"{name}_high")


@pytest.mark.parametrize(
    ("closes", "reason"),
    [
        (closes_of(100), "too short to calibrate: it needs 200 .* and has 90$"),
        (np.ones(1), "has 0$"),
        (np.ones(1000), "has 0; left out bars at a halted"),
        (-np.ones(1000), "has 0; left out bars refused"),
        (1.001 ** np.arange(1000), "of one size"),
    ],
)
def test_a_series_that_can_say_nothing_is_refused(closes, reason):
    with pytest.raises(TooLittleError, match=reason):
        calibrated(closes)


@pytest.mark.parametrize(
    ("count", "params", "doubts"),
    [
        (5000, Params(0.01, 0.1, 1e-6), ["no clustering"]),
        (3000, Params(0.01, 1e-4, 0.03), ["long beside the series"]),
        (5000, MILD, []),
    ],
)
def test_a_doubtful_fit_says_why(count, params, doubts):
    notes = calibrated(closes_of(count, params)).notes
    assert all(doubt in note for doubt, note in zip(doubts, notes, strict=True))
