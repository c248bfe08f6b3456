"""The filter on real prices, judged where that can be by the scorers that come with the data."""

import runpy

import pandas as pd
import pytest
from arch.data import nasdaq, sp500

import streamvol
from streamvol.cli.main import main
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.frames import NEW_YORK, bars_of, frame_of

SPY = "intraday/spy_5min_tradingview.csv.gz"
BITCOIN = "intraday/BTCUSDT-5m-*.csv.gz"
OIL = "daily/wti_eia_spot.csv"


def backfill(path, folder, *flags):
    out = folder / "result.arrow"
    assert not main(["backfill", str(path), "--out", str(out), "--iterations", "64", *flags])
    return out


def scorer(market_data, name):
    return runpy.run_path(str(market_data.parent / "tools" / name))


def frame_from(path, **options):
    return frame_of(read_prices([str(path)], ReadOptions(symbol="A")).bars, **options)


def test_forecasts_beat_the_best_garch_on_stock_indices(market_data, tmp_path):
    indices = market_data / "realized/indices.csv.gz"
    compare = scorer(market_data, "score_forecasts.py")["compare"]
    means = compare(indices, backfill(indices, tmp_path)).mean(skipna=False)

    assert means.qlike_1 <= 0.95
    assert means.qlike_20 <= 0.97
    assert means.tail_loss < 1
    assert 0.008 <= means.breaches <= 0.013


def test_forecasts_beat_the_release_and_the_best_rival_on_stocks_and_coins(market_data):
    def run_in_process(_, bars):
        made = streamvol.estimate(bars.drop(columns="rv", errors="ignore"), iterations=1)
        made = made.astype({"symbol": str}).drop(columns="close")
        for name, h in (("day", 1), ("month", 20)):
            made[name] = made[f"filter_variance_h{h}"]
            made[f"{name}_risk"] = made[f"filter_value_at_risk_h{h}"]
        return bars.merge(made, on=["symbol", "time"], validate="1:1")

    score = scorer(market_data, "score_markets.py")["score"]
    score.__globals__["run_product"] = run_in_process
    table = score(market_data / "markets", ["large_stocks", "coins"])

    assert table.day_release["large_stocks"] < -4
    assert table.day_har_rv["large_stocks"] < 0
    assert (table[["day_rival", "month_rival", "month_release"]] < 0).all(axis=None)
    assert table.breach_day.between(0.6, 1.4).all()
    assert table.weekday_spread["coins"] < 1.25
    assert table.after_jump["large_stocks"] > 0.85


def test_each_level_and_side_is_breached_at_its_rate_on_stocks_and_funds(market_data):
    files = (market_data / "markets" / f"{name}.parquet" for name in ("small_stocks", "funds"))
    bars = pd.concat(map(pd.read_parquet, files))
    made = streamvol.estimate(bars, iterations=1, horizons=[1], levels=[0.95, 0.975, 0.99])
    change = made.close.apply("log").groupby(made.symbol).diff().groupby(made.symbol).shift(-1)
    for level, tail in (("95", 0.05), ("97_5", 0.025), ("99", 0.01)):
        for side, loss in (("long", -change), ("short", change)):
            breached = loss > made[f"filter_value_at_risk_h1_{side}_{level}"]
            assert breached.mean() == pytest.approx(tail, rel=0.2)


@pytest.mark.parametrize("name", ["small_stocks", "coins", "currencies"])
def test_a_short_positions_shortfall_holds(market_data, name):
    file = market_data / "markets" / f"{name}.parquet"
    made = streamvol.estimate(file, iterations=1, horizons=[1], levels=[0.99])
    by_symbol = made.groupby("symbol")
    rise, is_late = by_symbol.change.shift(-1), made.seq > by_symbol.seq.transform("max") / 2
    breached = is_late & (rise > made.filter_value_at_risk_h1_short_99)
    assert 0.93 < (rise / made.filter_expected_shortfall_h1_short_99)[breached].mean() < 1.08


@pytest.mark.parametrize("flags", [("--calendar", "XNYS"), ()])
def test_little_of_the_days_rhythm_is_left_in_the_errors(market_data, tmp_path, flags):
    by_half_hour = scorer(market_data, "score_intraday.py")["sizes_by_half_hour"]
    sizes = by_half_hour(backfill(market_data / SPY, tmp_path, *flags), NEW_YORK)
    assert sizes.max(skipna=False) / sizes.min() <= 1.5


@pytest.mark.parametrize(
    ("name", "calendar"),
    [
        (SPY, "XNYS"),
        (SPY, None),
        (BITCOIN, None),
        (OIL, None),
        ("exports/mt4_EURUSD1440.csv", None),
    ],
)
def test_value_at_risk_is_breached_about_once_in_a_hundred_bars(market_data, name, calendar):
    frame = frame_from(market_data / name, calendar=calendar)
    breached = -frame.change > frame.filter_value_at_risk_h1.shift()
    assert 0.007 <= breached[11:].mean() <= 0.015
    assert 0.007 <= breached[len(frame) // 2 :].mean() <= 0.015


@pytest.mark.parametrize(
    ("name", "day"), [("daily/djia_1900_2006.arrow", "1987-10-19"), (BITCOIN, "2025-10-10")]
)
def test_volatility_jumps_in_a_real_crash(market_data, name, day):
    frame = frame_from(market_data / name)
    crash = frame.index.get_loc(frame.change[day:day].idxmin())
    sigma, usual = frame.filter_sigma.to_numpy(), frame.filter_sigma[crash - 60 : crash].median()
    assert sigma[crash] > sigma[crash - 1]
    assert sigma[crash] > 3 * sigma[crash - 6]  # Both crashes took a few bars to build.
    assert sigma[crash : crash + 5].min() > 3 * usual


def test_oil_goes_on_after_its_negative_price(market_data):
    frame = frame_from(market_data / OIL)
    assert frame["2020-04-17":"2020-04-21"].index.day.tolist() == [17, 21]
    assert frame.filter_sigma["2020-04-22"] > 2 * frame.filter_sigma["2020-02-20"]
    assert frame.filter_sigma["2020-08-03"] < 0.04


def test_a_low_priced_share_is_flagged_coarse(market_data):
    assert frame_from(market_data / "daily/bumi_jk_low_priced.csv").coarse.any()


@pytest.mark.parametrize("source", [sp500, nasdaq])
def test_forecasts_beat_an_ewma_on_the_indices_that_come_with_arch(source):
    prices = source.load()
    frame = frame_of(bars_of(prices.index, prices.Close, high=prices.High, low=prices.Low))
    squares = frame.change**2
    forecasts = pd.DataFrame(
        {"ours": frame.filter_variance_h1, "ewma": squares.ewm(alpha=0.06).mean()}
    )
    ratios = forecasts.shift().rdiv(squares, axis=0)[250:].query("ours > 0")
    losses = (ratios - ratios.apply("log")).mean()

    assert losses.ours < losses.ewma - 0.05
    assert 0.007 <= frame.breach.sum() / frame.checked.sum() <= 0.015
