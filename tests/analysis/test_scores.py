from dataclasses import replace

import numpy as np
import pytest

from streamvol.analysis import rivals, scores
from streamvol.analysis.sample import sample_of
from streamvol.data.intervals import DAY
from streamvol.data.results import BREACH, CHECKED
from streamvol.model.models import Params
from tests.support.paths import QUICK, closes_of, daily_bars, daily_sample, session_bars


@pytest.fixture
def without_garch(monkeypatch):
    monkeypatch.setattr(rivals, "has_garch", lambda: False)


def test_one_bar_breaches_are_those_that_the_engine_counts():
    closes = closes_of(5000)
    closes[[1000, 2000]] *= [0.01, 100]
    closes[3000:3020] = closes[3000]
    sample = daily_sample(closes)
    marks, found = sample.results.rows["flags"], scores.coverage(sample, 1)
    assert found.forecasts == np.count_nonzero(marks & CHECKED)
    assert found.breached * found.forecasts == pytest.approx(np.count_nonzero(marks & BREACH))


def test_a_long_forecast_is_held_against_the_price_that_many_bars_later():
    closes = closes_of(5000)
    sample = daily_sample(closes)
    risk, shortfall, variance = (
        sample.results.column(f"filter_{name}_h20")[10:-20]
        for name in ("value_at_risk", "expected_shortfall", "variance")
    )
    loss = np.log(closes[10:-20] / closes[30:])
    found, breach = scores.coverage(sample, 20), loss > risk
    assert found.breached == pytest.approx(breach.mean())
    assert found.shortfall == pytest.approx(loss[breach].mean() / shortfall[breach].mean())
    assert found.variance == pytest.approx(np.mean(loss**2 / variance))


def test_a_stray_price_is_a_loss_at_a_long_horizon_too_but_spares_the_variance():
    closes = closes_of(3000)
    clean = scores.coverage(daily_sample(closes), 5)
    closes[2000] /= 100
    found = scores.coverage(daily_sample(closes), 5)
    assert found.forecasts == clean.forecasts
    assert found.shortfall > 2 * clean.shortfall
    assert found.variance == pytest.approx(clean.variance, abs=0.02)


def test_the_first_bar_after_a_start_is_held_against_the_forecast_before_it():
    closes = closes_of(400)
    closes[300:] *= 0.8
    sample = sample_of(daily_bars(closes), replace(QUICK, levels=(0.999,)), start=300 * DAY)
    found = scores.coverage(sample, 1, 0.999)
    assert (len(sample), sample.refused, found.forecasts, found.breached) == (100, 0, 100, 0.01)


@pytest.mark.parametrize(("tail", "z"), [(0.01, 2.3263), (0.05, 1.6449)])
@pytest.mark.parametrize("horizon", [1, 5, 20])
def test_a_true_value_at_risk_is_in_the_usual_range_95_times_in_100(horizon, tail, z):
    walks = np.random.default_rng(0).standard_normal((500, 5000 + horizon)).cumsum(axis=1)
    shares = (walks[:, horizon:] - walks[:, :-horizon] < -z * horizon**0.5).mean(axis=1)
    low, high = scores._usual_share(5000, horizon, tail)
    assert np.mean((low <= shares) & (shares <= high)) == pytest.approx(0.95, abs=0.03)


def test_all_are_scored_on_the_same_bars_and_a_stray_price_ruins_none():
    closes = closes_of(1000)
    closes[700] *= 100
    losses = scores.contest(daily_sample(closes), [1, 5])
    assert list(losses) == ["Filter", "EWMA", "GARCH", "GJR"]
    for one in losses.values():
        assert np.flatnonzero(np.isfinite(one.variance[1]))[0] == 10 + scores.RUN_IN
        assert (np.isnan(one.variance[5]) == np.isnan(losses["Filter"].variance[5])).all()
        assert np.nanmean(one.variance[1]) == pytest.approx(1.35, abs=0.25)


def test_ewma_losses_follow_their_definition(without_garch):
    sample = daily_sample(closes_of(800))
    loss, r, t = scores.contest(sample, [1])["EWMA"], sample.returns, 700
    variance = np.average(r[10 : t + 1] ** 2, weights=0.94 ** np.arange(t - 9)[::-1])
    ratio = (r[t + 1] - sample.drift) ** 2 / variance
    margin = r[t + 1] + 2.32635 * variance**0.5
    assert loss.variance[1][t] == pytest.approx(ratio - np.log(ratio) - 1)
    assert loss.tail[t] == pytest.approx(0.01 * margin, rel=1e-4)


def test_intraday_rivals_are_given_the_pattern_and_so_come_close(without_garch):
    losses = scores.contest(sample_of(session_bars(80, Params(0.001, 0.005, 0.04)), QUICK), [1])
    ratio, error = scores.loss_ratio(losses["Filter"].variance[1], losses["EWMA"].variance[1])
    assert ratio == pytest.approx(1, abs=0.03)
    assert 0 < error < 0.02
