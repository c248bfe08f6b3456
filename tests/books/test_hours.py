"""Members that keep different hours."""

import numpy as np
import pandas as pd
import pytest

from streamvol import estimate, estimate_book
from tests.support.books import correlated

STOCK_AND_COIN = {"A": 1e6, "X": 1e6}


def walk(symbol, times, seed=0):
    returns = np.random.default_rng(seed).normal(0, 0.002, len(times))
    return pd.DataFrame({"symbol": symbol, "time": times, "close": 50 * np.exp(returns.cumsum())})


def test_a_stock_has_no_risk_over_a_weekend_and_is_not_missing_in_it():
    prices = correlated(["A"], ["X"])
    book = estimate_book(prices, STOCK_AND_COIN, shares=True).set_index("time")[40:]
    coin = estimate_book(prices, {"X": 1e6}).set_index("time")[40:]
    is_eve = book.index.day_of_week.isin([4, 5])
    assert set(book["flags"]) == {""}
    assert np.allclose(book.value_at_risk_h1[is_eve], coin.value_at_risk_h1[is_eve])
    assert (book.share_h1_A[~is_eve] > 0.2).all()
    assert (book.share_h5_A > 0.2).all()


def test_a_coin_that_has_stopped_takes_no_risk_from_a_friday_and_makes_no_false_breach():
    prices = correlated(["A"], ["X"])
    prices = prices[(prices.symbol == "A") | (prices.time <= "2021-10-01")]  # To a Friday.
    book = estimate_book(prices, {"A": 1e6, "X": 1e3}).set_index("time")["2021-10-04":]
    stock = estimate_book(prices, {"A": 1e6}).set_index("time")["2021-10-04":]
    assert np.allclose(book.value_at_risk_h1, stock.value_at_risk_h1, rtol=0.01)
    assert np.allclose(book.value_at_risk_h20, stock.value_at_risk_h20, rtol=0.01)
    assert list(book.breach.isna()) == list(book.index.day_of_week == 0)


def test_a_calendar_knows_a_holiday_that_learned_hours_take_for_a_missing_bar():
    prices = correlated(["A"], ["X"], days=200)
    holidays = ["2021-01-18", "2021-02-15", "2021-04-02", "2021-05-31", "2021-07-05"]
    prices = prices[(prices.symbol == "X") | ~prices.time.isin(pd.to_datetime(holidays, utc=True))]
    known, learned = (
        estimate_book(prices, STOCK_AND_COIN, shares=True, series=tables).set_index("time")
        for tables in ([{"match": "A", "calendar": "XNYS"}], [])
    )
    assert set(known["flags"][20:]) == {""}
    assert known.share_h1_A["2021-05-30"] == 0 < learned.share_h1_A["2021-05-30"]
    assert list(learned["flags"]["2021-05-30":"2021-06-01"]) == ["", "incomplete", ""]
    assert known.end["2021-06-01"] == pd.Timestamp("2021-06-02", tz="UTC")


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York", "Europe/London"])
def test_daily_bars_share_a_row_by_their_date_however_they_are_stamped(zone):
    prices = correlated(["A", "B"], ["X"])
    local, is_local = prices.copy(), prices.symbol == "B"
    midnights = prices.time[is_local].dt.tz_localize(None).dt.tz_localize(zone)
    local.loc[is_local, "time"] = midnights.dt.tz_convert("UTC")
    book = {"A": 1e6, "B": -1e6, "X": 1e5}
    plain, stamped = (estimate_book(each, book, interval="1d") for each in (prices, local))
    assert list(stamped["flags"]) == list(plain["flags"])
    assert np.allclose(stamped.pnl, plain.pnl)
    assert np.allclose(stamped.value_at_risk_h1[40:], plain.value_at_risk_h1[40:], rtol=0.02)


@pytest.mark.parametrize("calendar", ["XNYS", None])
def test_intraday_a_stock_counts_for_the_bars_left_before_its_close(calendar):
    clock = pd.date_range("2024-01-22", "2024-02-16", freq="15min", tz="UTC", inclusive="left")
    is_open = (clock.day_of_week < 5) & (clock.strftime("%H:%M") >= "14:30") & (clock.hour < 21)
    prices = pd.concat([walk("A", clock[is_open]), walk("X", clock, 1)])
    options = {"horizons": [1, 4, 8], "series": [{"match": "A", "calendar": calendar}]}
    book = estimate_book(prices, STOCK_AND_COIN, shares=True, **options).set_index("time")
    day = book.loc["2024-02-14"]
    counts = day.index[day.share_h1_A != 0].strftime("%H:%M")
    assert (counts[0], counts[-1]) == ("14:15", "20:30")
    assert set(book["flags"]["2024-02-06":]) == {""}

    # At 19:45, four of the next eight rows have a bar of the stock.
    at = pd.Timestamp("2024-02-14 19:45", tz="UTC")
    own = estimate(prices, levels=[0.99], iterations=1, **options).set_index(["time", "symbol"])
    stock, coin = own.loc[at, "A"], own.loc[at, "X"]
    part = np.sqrt(stock.filter_variance_h4 / stock.filter_variance_h8)
    losses = np.array([part * stock.filter_value_at_risk_h8, coin.filter_value_at_risk_h8])
    assert book.undiversified_value_at_risk_h8[at] == pytest.approx(-1e6 * np.expm1(-losses).sum())


def test_weeks_share_a_row_whether_they_begin_on_sunday_or_monday():
    mondays = pd.date_range("2020-01-06", periods=80, freq="7D", tz="UTC")
    prices = pd.concat([walk("A", mondays), walk("B", mondays - pd.Timedelta(days=1))])
    book = estimate_book(prices, {"A": 1e6, "B": -1e6}, interval="1w")
    assert list(book.time) == list(mondays)
    assert book.value_at_risk_h1.iloc[-1] == 0


def test_stamps_that_jitter_share_a_row():
    clock = pd.date_range("2024-01-22", periods=90, freq="min", tz="UTC")
    prices = pd.concat([walk("A", clock), walk("B", clock + pd.Timedelta(milliseconds=40))])
    book = estimate_book(prices, {"A": 1e6, "B": -1e6}, interval="1m")
    assert (len(book), book["flags"].iloc[-1], book.value_at_risk_h1.iloc[-1]) == (90, "", 0)
