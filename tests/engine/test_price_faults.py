"""Thin markets, bounce, crashes and bad ticks, each in several sizes."""

import numpy as np
import pandas as pd
import pytest

from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.frames import (
    candles,
    frame_of,
    rhythm,
    run,
    run_candles,
    session_times,
    walk,
    weekdays,
)

MINUTE_SIGMA = 0.8 / np.sqrt(365.2425 * 1440)
PRICES = ["open", "high", "low", "close"]
ALL = [*PRICES, "volume"]


def minutes(count):
    return pd.date_range("2026-03-02", periods=count, freq="min")


def filter_of(frame):
    return frame.filter(like="filter_")


def case(market_data, name, **options):
    path = market_data.parent / "cases" / "prices" / name
    return read_prices([str(path)], ReadOptions(symbol="A", **options)).bars


def assert_near_eighty_percent(frame):
    low, high = frame.filter_sigma_annual[len(frame) // 2 :].quantile([0.05, 0.95])
    assert 0.6 < low < high < 1.05


def test_the_thin_pair(market_data):
    bars = case(market_data, "thin_pair.csv.gz")
    assert_near_eighty_percent(frame_of(bars))
    bars.rows["volume"] = np.nan
    assert_near_eighty_percent(frame_of(bars))


@pytest.mark.parametrize("with_volume", [True, False])
@pytest.mark.parametrize("traded", [0.03, 0.1, 0.3, 0.6])
def test_a_bar_with_no_trade_says_nothing_of_the_price(traded, with_volume):
    count = int(1500 / traded)
    volume = (np.random.default_rng(1).random(count) < traded) * 1.0
    closes = pd.Series(walk(np.full(count, MINUTE_SIGMA))).where(volume > 0).ffill().bfill()
    prices = pd.DataFrame({"close": closes.round(3), "volume": volume if with_volume else np.nan})
    frame = run_candles(minutes(count), prices, "1m")

    assert_near_eighty_percent(frame)
    assert frame.flat[volume == 0].mean() > 0.97
    assert not (frame.checked & frame.flat).any()


@pytest.mark.parametrize("calendar", [None, "24/5"])
@pytest.mark.parametrize("fill", ["close", "whole bar", "no volume"])
def test_weekends_that_a_vendor_filled_in_change_nothing(fill, calendar):
    times = weekdays(400, "2020-01-06")
    prices = candles(np.full(400, 0.01))[["close"] if fill == "close" else ALL].set_index(times)
    filled = prices.resample("D").ffill()
    weekend = filled.index.day_of_week > 4
    if fill == "no volume":
        filled.loc[weekend] = filled.close[weekend].to_numpy()[:, None] * [1, 1, 1, 1, 0]
    clean, rough = (run_candles(p.index, p, calendar=calendar) for p in (prices, filled))

    assert rough.flat.tolist() == weekend.tolist()
    assert not rough.gap.any()
    ratios = filter_of(rough) / filter_of(clean).reindex(rough.index).ffill()
    assert ratios[100:].stack().between(0.97, 1.03).all()


@pytest.mark.parametrize("calendar", [None, "24/5"])
def test_filled_nights_and_weekends_are_learned_to_be_closures(calendar):
    spans = (("00:00", "24:00"),) if calendar else (("09:00", "16:00"),)
    times = session_times(weekdays(200, "2020-01-06"), spans, "1h", "UTC")
    closes = pd.Series(walk(rhythm(times, night=2)), times)
    filled = closes.resample("h").ffill()
    clean, rough = (run(c.index, c, "1h", calendar=calendar) for c in (closes, filled))
    ratios = (filter_of(rough) / filter_of(clean)).dropna()[len(times) // 2 :]
    assert ratios.median().between(0.85, 1.15).all()
    assert not rough.gap[len(rough) // 2 :].any()


def test_a_long_halt_is_no_change_in_the_trading_week():
    closes = walk(np.full(400, 0.01))
    closes[200:300] = closes[199]
    frame = run(weekdays(400), closes)
    assert not frame.gap.any()
    assert frame.flat[201:300].all()
    assert frame.filter_sigma_annual[201:300].std() < 1e-3


def test_a_feed_whose_volume_is_always_zero_has_no_volume():
    closes = walk(np.full(500, 0.01)).round(1)
    zero = run_candles(weekdays(500), pd.DataFrame({"close": closes, "volume": 0.0}))
    assert zero.equals(run(weekdays(500), closes))


def test_the_bid_ask_bounce(market_data):
    frame = frame_of(case(market_data, "bid_ask_bounce.csv.gz"))
    ratios = frame.filter_variance_h20[len(frame) // 2 :] / (22 * MINUTE_SIGMA**2)
    assert ratios.median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("bounce", [0, 0.5, 1, 3])
def test_bounce_is_in_a_sum_only_once(bounce):
    sides = np.random.default_rng(1).choice([-1, 1], 8000)
    closes = walk(np.full(8000, MINUTE_SIGMA)) * np.exp(bounce * MINUTE_SIGMA * sides)
    late = run(minutes(8000), closes, "1m")[4000:].median()
    for h in (1, 20, 100):
        truth = (h + 2 * bounce**2) * MINUTE_SIGMA**2
        assert late[f"filter_variance_h{h}"] == pytest.approx(truth, rel=0.2)
    assert late.filter_sigma_annual == pytest.approx(0.8, rel=0.12)


def test_the_crash_in_one_bar(market_data):
    risk = frame_of(case(market_data, "crash_in_one_bar.csv.gz")).filter_value_at_risk_h1
    assert risk.iloc[1200] > 4 * risk.iloc[1199]


@pytest.mark.parametrize("interval", ["1m", "1d"])
@pytest.mark.parametrize(
    ("columns", "gap"),
    [
        (ALL, False),
        (ALL, True),
        (["high", "low", "close"], False),
        (["open", "close"], False),
        (["close", "volume"], False),
    ],
    ids=["whole bar", "gap on volume", "range", "open", "volume"],
)
def test_a_bigger_fall_that_was_traded_never_gives_less_risk(columns, gap, interval):
    times, sigma = (minutes(301), 1e-3) if interval == "1m" else (weekdays(301), 1e-2)
    prices, risks = candles(np.full(301, sigma)), []
    last, usual = prices.close[299], prices.volume.median()
    for fall in (0.03, 0.05, 0.07, 0.1, 0.14, 0.26, 1 / 3, 0.5, 0.9):
        close = last * (1 - fall)
        top = close * (1 + sigma) if gap else last
        prices.loc[300] = top, top, close * (1 - sigma / 2), close, 500 * usual
        risks.append(run_candles(times, prices[columns], interval).filter_value_at_risk_h1)

    after = np.array([risk.iloc[300] for risk in risks])
    assert (after > 0.99 * np.maximum.accumulate(after)).all()
    assert after[-1] > 1.5 * risks[0].iloc[299]


def test_from_closes_alone_only_a_fall_by_a_splits_ratio_is_left_out():
    def rise(ratio):
        closes = walk(np.full(301, 1e-3))
        closes[300] /= ratio
        risk = run(minutes(301), closes, "1m").filter_value_at_risk_h1
        return risk.iloc[300] / risk.iloc[299]

    assert min(rise(1.35), rise(1.7)) >= rise(1.16) > 2
    assert [rise(1.5), rise(2), rise(7)] == pytest.approx([1, 1, 1], abs=0.02)


@pytest.mark.parametrize("ratio", [2, 10, 0.1])
def test_a_split_is_no_crash_though_its_volume_changes_with_it(ratio):
    prices = candles(np.full(400, 0.01))
    clean = run_candles(weekdays(400), prices)
    prices.loc[300:] *= [*[1 / ratio] * 4, ratio]
    ratios = filter_of(run_candles(weekdays(400), prices)) / filter_of(clean)
    assert ratios[300:].filter_value_at_risk_h1.between(0.8, 1.2).all()


@pytest.mark.parametrize("columns", [ALL, PRICES, ["close", "volume"]])
def test_a_fall_and_rebound_that_the_bars_show_is_no_bad_tick(columns):
    prices = candles(np.full(302, 0.005))
    last, usual = prices.close[299], prices.volume.median()
    prices.loc[300] = last, last, 0.89 * last, 0.9 * last, 30 * usual
    prices.loc[301] = 0.9 * last, 0.99 * last, 0.9 * last, 0.981 * last, 20 * usual
    risk = run_candles(weekdays(302), prices[columns]).filter_value_at_risk_h1
    assert risk.iloc[301] > 2 * risk.iloc[299]


def assert_undone(rough, clean, at):
    ratios = filter_of(rough).join(rough.m) / clean[[*filter_of(rough), "m"]]
    assert rough.suspect.iloc[at : at + 2].all()
    assert ratios.iloc[at + 1].between(0.9, 1.1).all()
    assert ratios.iloc[at + 21].between(0.97, 1.03).all()


def test_the_bad_tick(market_data):
    bars = case(market_data, "bad_tick.csv")
    rough = frame_of(bars)
    bars.rows["close"][300] = 90.956
    assert_undone(rough, frame_of(bars), 300)


@pytest.mark.parametrize("columns", [ALL, ["close"]], ids=["bars", "closes"])
@pytest.mark.parametrize("factor", [0.9, 0.85, 1.3, 0.01, 100])
def test_undoing_a_bad_tick_undoes_all_that_it_taught(factor, columns):
    def spoiled(factor):
        prices = candles(np.full(600, 0.01))
        close = prices.loc[300, "close"] = factor * prices.close[300]
        prices.loc[300, ["low", "high"]] = min(prices.low[300], close), max(prices.high[300], close)
        return run_candles(weekdays(600), prices[columns], levels=(0.95,))

    rough = spoiled(factor)
    # No filter can know the two true returns, which move a variance twice as far as a deviation.
    assert_undone(rough.drop(columns=rough.filter(like="variance")), spoiled(1), 300)
    # Nothing is left of the tick's size, in either estimator.
    later = [*filter_of(rough), "m", "sigma_hat"]
    np.testing.assert_allclose(rough[later][301:], spoiled(0.5)[later][301:], rtol=1e-9)
