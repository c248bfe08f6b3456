"""Prices whose tick is large beside their moves, where the true volatility is known."""

import numpy as np
import pandas as pd
import pytest

from tests.support.frames import run_candles

SIGMA, BARS, A_YEAR = 0.002, 3000, 365 * 288
TIMES = pd.date_range("2024-01-01", periods=BARS, freq="5min", tz="UTC")


def rounded_market(tick, bounces=False, sigmas=SIGMA, price=3e-6, seed=0):
    """Trade eight times a bar, at the nearest tick, or else at the bid or the ask around it."""
    chance = np.random.default_rng(seed)
    steps = chance.normal(size=(BARS, 8)) * np.reshape(sigmas, (-1, 1)) / 8**0.5
    ticks = np.exp(steps.cumsum()).reshape(BARS, 8) / tick
    ticks = np.floor(ticks) + chance.integers(2, size=ticks.shape) if bounces else ticks.round()
    trades = ticks * tick * price
    prices = {"open": trades[:, 0], "high": trades.max(axis=1), "low": trades.min(axis=1)}
    return pd.DataFrame(prices | {"close": trades[:, -1], "volume": chance.lognormal(9, 0.5, BARS)})


@pytest.mark.parametrize("bounces", [False, True], ids=["rounded", "bouncing"])
@pytest.mark.parametrize("tick", [0.003, 0.01, 0.03])
def test_rounding_is_not_summed_over_a_horizon(tick, bounces):
    frame = run_candles(TIMES, rounded_market(tick, bounces), "5m")
    late = frame[BARS // 2 :]
    true_variance = 100 * SIGMA**2 + tick**2 * (2 / 3 if bounces else 1 / 6)

    assert not frame.flat.any()
    assert late.filter_variance_h100.median() ** 0.5 == pytest.approx(true_variance**0.5, rel=0.25)
    assert late.filter_variance_h1.mean() == pytest.approx((late.change**2).mean(), rel=0.35)
    annual = late.filter_sigma_annual / (SIGMA * A_YEAR**0.5)
    assert 0.6 < annual.quantile(0.05) < annual.quantile(0.95) < 1.7


def test_closes_alone_give_nearly_the_same():
    prices = rounded_market(0.01)
    whole, closes = (run_candles(TIMES, each, "5m") for each in (prices, prices[["close"]]))
    ratio = closes.filter_value_at_risk_h100 / whole.filter_value_at_risk_h100
    assert ratio[BARS // 2 :].between(0.85, 1.15).all()


def test_a_storm_is_not_taken_for_rounding():
    sigmas = np.where(np.arange(BARS) < BARS - 60, SIGMA, 10 * SIGMA)
    frame = run_candles(TIMES, rounded_market(0.01, sigmas=sigmas), "5m")
    assert frame.filter_sigma_annual.iloc[-1] == pytest.approx(10 * SIGMA * A_YEAR**0.5, rel=0.4)


def test_ranges_before_the_first_move_do_not_wreck_the_filter():
    prices = rounded_market(0.03)
    start = prices.close[0]
    prices.loc[:40, ["open", "high", "low", "close"]] = start, 1.03 * start, start, start
    frame = run_candles(TIMES, prices, "5m")
    assert frame.filter_value_at_risk_h100[200:].max() < 0.2
