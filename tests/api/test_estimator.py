from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol import Estimator, InputError
from tests.fixtures.record_estimators import closes

QUICK = {"iterations": 500}
DAYS = closes("B", 40).rename("ACME")


@pytest.mark.parametrize("spacing", ["B", "5min"])
@pytest.mark.parametrize("cuts", [(0, 40), (0, 3, 25, 26, 40), (0, 2, 4, 40)])
def test_extending_in_pieces_gives_the_frame_of_estimate(spacing, cuts):
    prices = closes(spacing, 40).rename("ACME")
    estimator = Estimator(timezone="Asia/Tokyo", **QUICK)
    found = pd.concat([estimator.extend(prices[a:b]) for a, b in pairwise(cuts)], ignore_index=True)
    wanted = streamvol.estimate(prices, timezone="Asia/Tokyo", **QUICK)
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)


@pytest.mark.parametrize("spacing", ["B", "5min"])
@pytest.mark.parametrize(("first", "last"), [(1, 30), (0, 4), (3, 5)])
def test_single_bars_and_history_mix_while_the_interval_is_unknown(spacing, first, last):
    prices, estimator = closes(spacing, 40).tz_localize("Europe/Paris"), Estimator(**QUICK)
    for bar in prices[:first].items():
        estimator.update(*bar)
    estimator.extend(prices[first:last])
    *_, result = (estimator.update(*bar) for bar in prices[last:].items())
    wanted = streamvol.estimate(prices, **QUICK).iloc[-1]
    assert (result.interval, result.time, result.seq) == (wanted.interval, wanted.time, 40)
    assert (result.y_smooth, result.filter.sigma) == (wanted.y_smooth, wanted.filter_sigma)


def test_history_that_overlaps_corrects_the_latest_bar_and_warns_of_the_rest():
    estimator = Estimator(**QUICK)
    estimator.extend(DAYS[:19])
    estimator.update(DAYS.index[19], 90.0)
    with pytest.warns(UserWarning, match=r"bars left out \(19 late\)"):
        found = estimator.extend(DAYS)
    assert (
        found.filter_sigma.tolist() == streamvol.estimate(DAYS, **QUICK).filter_sigma[19:].tolist()
    )
    with pytest.warns(UserWarning, match="1 duplicate"):
        assert estimator.extend(DAYS[-1:]).empty


def test_the_symbol_picks_from_a_file_of_several_series(tmp_path):
    path = tmp_path / "wide.csv"
    pd.DataFrame({"A": DAYS, "B": 2 * DAYS}).to_csv(path, index_label="date")
    assert Estimator(symbol="B", **QUICK).extend(path).close.tolist() == (2 * DAYS).tolist()
    with pytest.raises(InputError, match=r"holds 2 \(A 1d, B 1d\); pick one with symbol="):
        Estimator(**QUICK).extend(path)
    renamed = Estimator(symbol="Mine", **QUICK).extend(path, symbol="A")
    assert (set(renamed.symbol), renamed.close.tolist()) == ({"Mine"}, DAYS.tolist())


def test_a_lone_row_needs_an_interval_which_then_stays():
    prices, estimator = closes("5min", 3), Estimator(**QUICK)
    estimator.update(prices.index[0], prices.iloc[0])
    with pytest.raises(InputError, match="give their length with interval="):
        estimator.extend(prices[1:2])
    assert estimator.extend(prices[1:2], interval="5m").seq.tolist() == [2]
    with pytest.raises(InputError, match="has 5m bars, not '1m'"):
        estimator.extend(prices[2:], interval="1m")
    assert estimator.extend(prices[2:]).interval.tolist() == ["5m"]


def test_returns_can_start_a_series_and_not_follow_one():
    returns, estimator = DAYS.pct_change()[1:], Estimator(**QUICK)
    assert len(estimator.extend(returns[:20], returns="fraction")) == 20
    with pytest.raises(InputError, match="cannot follow"):
        estimator.extend(returns[20:], returns="fraction")


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: Estimator(horizon=[1]), "did you mean 'horizons'"),
        (lambda: Estimator(resample="1d"), "cannot take resample"),
        (lambda: Estimator(regular_hours=True, calendar="24/5"), "cannot take resample"),
        (lambda: Estimator(**QUICK).extend(DAYS, close_colum="A"), "did you mean 'close_column'"),
        (lambda: Estimator(**QUICK).extend(DAYS * 0), "no bar can be used"),
    ],
)
def test_wrong_use_is_named(call, complaint):
    with pytest.raises(InputError, match=complaint):
        call()


def test_it_and_its_results_print_their_numbers_and_keep_a_symbol_as_text():
    estimator = Estimator(symbol="<b>&", levels=[0.975], **QUICK)
    assert repr(estimator) == "<Estimator <b>&, iterations=500, levels=[0.975]: no bars>"
    estimator.extend(DAYS[:-1])
    result = estimator.update(DAYS.index[-1], 101.5)
    ahead = result.filter.forecasts[0]
    numbers = (
        f"bar 40 at 2024-02-23, close 101.5, volatility {100 * result.filter.sigma_annual:.4g}% "
        f"a year, 1-bar 99% VaR {100 * (1 - np.exp(-ahead.value_at_risk)):.4g}%"
    )
    assert repr(result).startswith(f"<Result <b>& 1d: {numbers}")
    assert numbers in repr(estimator)
    for page in (result._repr_html_(), estimator._repr_html_()):
        assert "&lt;b&gt;&amp;" in page
        assert "<b>" not in page
        long, short = (risk.value_at_risk for risk in ahead.risk)
        assert f"97.5% long</td><td>{100 * (1 - np.exp(-long)):.4g}%" in page
        assert f"97.5% short</td><td>{100 * (np.exp(short) - 1):.4g}%" in page
