"""Series that cross zero, as a user of Python or of files meets them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol.cli.main import main
from tests.support.frames import candles, walk, weekdays

PRICES = ["open", "high", "low", "close"]
SIZES = ["m", "sigma_hat", "sigma_h5", "filter_sigma_annual", "filter_expected_shortfall_h20"]
ADVICE = 'changes = "absolute"'


def absolute(data, **options):
    return streamvol.estimate(data, **{"changes": "absolute", "iterations": 200, **options})


def spread(count=400, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.05, count)
    levels = steps.cumsum()
    return pd.Series((levels - np.median(levels)).round(3), weekdays(count), name="S")


def test_the_sizes_are_in_the_series_own_units():
    closes = spread(1500)
    made = absolute(closes)
    assert len(made) == len(closes)
    assert set(made.changes) == {"absolute"}
    np.testing.assert_allclose(made.change[1:], closes.diff()[1:], atol=1e-12)
    assert made.filter_variance_h1[500:].mean() ** 0.5 == pytest.approx(0.05, rel=0.1)
    assert made.m.iloc[-1] == pytest.approx(0.05, rel=0.1)
    assert made.breach.mean() == pytest.approx(0.01, abs=0.006)


@pytest.mark.parametrize("options", [{}, {"model": "ou"}, {"model": "heston"}, {"params": "paper"}])
@pytest.mark.parametrize(("factor", "shift"), [(1, -100), (1e6, 0), (1e-6, 0)])
def test_a_shift_changes_nothing_and_a_factor_scales(factor, shift, options):
    prices = candles(np.full(200, 0.01)).set_axis(weekdays(200))
    prices.iloc[:14] = [*[prices.close.iloc[14]] * 4, 5.0]  # Nothing yet says how large a move is.
    prices.iloc[100:, :4] /= 2
    moved = prices.copy()
    moved[PRICES] = factor * prices[PRICES] + shift
    one, other = absolute(prices, **options), absolute(moved, **options)
    assert one[["status", "flags", "breach"]].equals(other[["status", "flags", "breach"]])
    assert (one.status[:19] == "warming").all()
    np.testing.assert_allclose(other[SIZES] / factor, one[SIZES], rtol=1e-6)


def test_a_fall_by_half_is_no_split_and_a_dive_that_comes_back_was_a_breach():
    closes = pd.Series(walk(np.full(300, 0.002)), weekdays(300))
    closes.iloc[100:] /= 2
    closes.iloc[200] = -37.0
    made = absolute(closes)
    assert made["flags"][[100, 200, 201]].tolist() == ["suspect", "suspect", "suspect,ignored"]
    assert made.breach[[100, 200]].all()


def test_spikes_that_recur_are_learned_as_risk():
    chance, hours = np.random.default_rng(0), pd.date_range("2024", periods=12_000, freq="h")
    spikes = (chance.random(12_000) < 0.02) * chance.exponential(80, 12_000)
    made = absolute(pd.Series(chance.normal(10, 4, 12_000) + spikes, hours), iterations=1)[4000:]
    assert made["flags"].str.contains("ignored").sum() < 5
    assert made.breach.mean() < 0.014


@pytest.mark.parametrize("first_move", [1e-9, 1e7])
def test_a_freak_first_move_is_forgotten(first_move):
    usual, freak = spread(), spread()
    freak.iloc[0] = freak.iloc[1] + first_move
    made, wanted = (absolute(each).filter_sigma[200:] for each in (freak, usual))
    assert (made / wanted).between(0.7, 1.4).all()


def test_a_spreads_rounding_errors_are_no_moves():
    leg = pd.Series(80 + 0.01 * np.arange(60), weekdays(60)).round(2)
    closes = (leg + 0.02).round(2) - leg
    assert closes.nunique() > 1
    assert (absolute(closes).change[1:] == 0).all()


def test_a_table_makes_only_its_own_symbols_absolute():
    noise = pd.Series(np.random.default_rng(1).normal(size=400), weekdays(400))  # Like returns.
    data = pd.DataFrame({"STOCK": walk(np.full(400, 0.01)), "NOISE": noise}, weekdays(400))
    made = streamvol.estimate(data, iterations=200, series=[{"match": "N*", "changes": "absolute"}])
    alone = streamvol.estimate(data.STOCK, symbol="STOCK", iterations=200)
    assert made[made.symbol == "STOCK"].reset_index(drop=True).equals(alone)
    assert made[made.symbol == "NOISE"].changes.tolist() == ["absolute"] * 400
    with pytest.raises(streamvol.InputError, match=f"look like returns.*{ADVICE}"):
        streamvol.estimate(noise)


def test_an_estimator_goes_on_from_a_pickle_and_shows_points():
    closes = spread()
    estimator = streamvol.Estimator(changes="absolute", iterations=200)
    estimator.extend(closes[:-1])
    estimator = pickle.loads(pickle.dumps(estimator))
    result, wanted = estimator.update(closes.index[-1], closes.iloc[-1]), absolute(closes).iloc[-1]
    assert (result.changes, result.sigma_hat) == ("absolute", wanted.sigma_hat)
    assert estimator.forecast(5).value_at_risk == pytest.approx(wanted.filter_value_at_risk_h5)
    for shown in (repr(result), result._repr_html_()):
        assert f"{wanted.filter_value_at_risk_h1:.4g} pts" in shown
        assert "%" not in shown.replace("99%", "")


def test_quotes_at_and_below_zero_make_bars_only_where_they_are_prices():
    times = pd.date_range("2024-03-08 10:00", periods=5, freq="min")
    sides = {"bid": [2.0, 0.0, -1.0, -3.0, 2.0], "ask": [3.0, 1.0, 2.0, -2.0, 0.0]}
    quotes = pd.concat(pd.DataFrame({"time": times, "symbol": s, **sides}) for s in ("A", "LOG"))
    table = {"match": "LOG", "changes": "log"}
    with pytest.warns(UserWarning, match="3 bad_number"):
        made = absolute(quotes, trades=True, resample="1m", series=[table])
    assert made.groupby("symbol").close.agg(list).to_dict() == {
        "A": [2.5, 0.5, 0.5, -2.5],
        "LOG": [2.5],
    }
    assert made.volume.isna().all()


def test_longer_bars_are_built_across_zero():
    minutes = spread(600).set_axis(pd.date_range("2024-03-08", periods=600, freq="min"))
    made = absolute(minutes, resample="10m")
    assert made.close.tolist() == minutes[9::10].tolist()


def test_a_minus_sign_is_no_midpoint_and_a_short_row_no_leap(tmp_path):
    rows = [f"1,{day:%Y%m%d},{close},9" for day, close in spread().items()]
    rows[1::3] = [row.removesuffix(",9") for row in rows[1::3]]
    (file := tmp_path / "s.csv").write_text("\n".join(["PERMNO,date,PRC,note", *rows]))
    assert absolute(file).close.tolist() == spread().tolist()


@pytest.mark.parametrize(("name", "sign"), [("Yield (%)", ""), ("yield", "%"), ("10Y %", " %")])
def test_a_yield_may_be_written_in_percent(tmp_path, name, sign):
    rows = (f"{day:%F},{close}{sign},1.5%" for day, close in spread(40).items())
    (file := tmp_path / "y.csv").write_text("\n".join([f"date,{name},Change %", *rows]))
    assert absolute(file).close.tolist() == spread(40).tolist()
    assert absolute(file, close_column=name).close.tolist() == spread(40).tolist()
    with pytest.raises(streamvol.InputError, match="no column of closing prices"):
        streamvol.estimate(file)


def test_a_fit_in_large_units_can_be_used(tmp_path):
    (1000 * spread(1500)).rename_axis("date").rename("close").to_csv(file := tmp_path / "s.csv")
    params = tmp_path / "params.toml"
    assert main(["calibrate", str(file), "--changes", "absolute", "--out", str(params)]) == 0
    assert absolute(file, params=params).m.iloc[-1] == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("floor", [-1.0, 0.002], ids=["negative", "near zero"])
def test_a_backfill_of_log_returns_names_the_option(tmp_path, capsys, floor):
    noise = np.random.default_rng(2).normal(0, 0.02, 400)
    closes = np.abs(np.maximum(np.linspace(1, -0.5, 400), 0) + noise) if floor > 0 else spread()
    closes = pd.Series(closes, weekdays(400), name="close").clip(lower=floor).rename_axis("date")
    closes.to_csv(file := tmp_path / "yield.csv")
    assert main(["backfill", str(file), "--iterations", "9", "--out", str(tmp_path / "r.csv")]) == 0
    assert ADVICE in capsys.readouterr().err
    with pytest.warns(UserWarning, match=ADVICE):
        streamvol.estimate(closes, iterations=9)


def test_a_wild_coin_at_a_tiny_price_is_not_near_zero():
    sigmas = np.r_[np.full(300, 0.05), np.full(3, 0.3), np.full(100, 0.08)]
    with warnings.catch_warnings(action="error"):
        streamvol.estimate(pd.Series(1e-9 * walk(sigmas), weekdays(403)), iterations=9)


def test_a_wrong_value_or_a_close_past_the_limit_is_refused():
    with pytest.raises(streamvol.InputError, match="changes must be log or absolute, not 'points'"):
        streamvol.Estimator(changes="points")
    with pytest.raises(streamvol.RejectedError, match="size that can be used"):
        streamvol.Estimator(changes="absolute").update("2024-03-08", -1e200)


def test_japans_yields_beat_ewma_and_negative_oil_is_a_breach(market_data):
    made = absolute(market_data / "daily" / "jgb_yields_mof.csv", iterations=1)
    assert made.close.min() < 0
    yields = made.pivot(index="time", columns="symbol", values="close")["2000":]
    gains, breaches = [], []
    for years in ("2Y", "5Y", "10Y", "20Y"):
        own = absolute(yields[years].dropna(), iterations=1)
        square, late = own.change**2, slice(len(own) // 2, None)
        ewma, ours = (
            100 * (square.shift(-1) / forecast + np.log(forecast))[late].mean()
            for forecast in (square.ewm(alpha=0.06).mean(), own.filter_variance_h1)
        )
        gains.append(ewma - ours)
        breaches.append(own.breach[late].mean())
    assert np.mean(gains) > 5
    assert 0.006 < min(breaches) < max(breaches) < 0.014
    oil = absolute(market_data / "daily" / "wti_eia_spot.csv", iterations=1)
    assert oil.breach[oil.close == -36.98].tolist() == [True]
