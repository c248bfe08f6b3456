"""A book's numbers, through `estimate_book`."""

import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamvol import estimate, estimate_book
from streamvol.books import risk
from tests.support.book_twin import book_row
from tests.support.books import correlated

PRICES = correlated(coins=("X",))
BOOK = {"A": 1e6, "B": -7e5, "C": 2e5, "X": 3e5}


def only(*symbols):
    return PRICES[PRICES.symbol.isin(symbols)].reset_index(drop=True)


def twinned(table, symbol="TWIN"):
    return pd.concat([table, table.assign(symbol=symbol)], ignore_index=True)


@pytest.mark.parametrize("h", [1, 2, 5, 20])
@pytest.mark.parametrize("day", [60, 67, 68, 69, 419])  # With a Friday, a Saturday and a Sunday.
def test_the_kernel_matches_its_slow_twin(h, day):
    options = {"horizons": [20, 1, 2, 5], "levels": [0.99], "iterations": 1}
    results = estimate(PRICES, **options)
    assert "ignored" not in "".join(results["flags"])
    row = estimate_book(PRICES, BOOK, shares=True, **options).iloc[day]
    wanted = book_row(results, BOOK, row.time, h, lambda s, t: s == "X" or t.day_of_week < 5)
    assert dict(row[list(wanted)]) == pytest.approx(wanted, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(("size", "side"), [(2e6, "long"), (-2e6, "short")])
def test_one_position_has_its_series_own_risk(size, side):
    own = estimate(only("A"), levels=[0.99, 0.95], iterations=1)[20:]
    plain, book = (estimate_book(only("A"), {"A": size}, levels=each)[20:] for each in ([], [0.95]))

    def in_money(column):
        return size * (1 - np.exp(-np.sign(size) * own[column]))

    for h in 1, 100:
        assert np.allclose(plain[f"variance_h{h}"], size**2 * own[f"filter_variance_h{h}"], 1e-12)
        for name in "value_at_risk", "expected_shortfall":
            assert np.allclose(plain[f"{name}_h{h}"], in_money(f"filter_{name}_h{h}_{side}_99"))
            assert np.allclose(book[f"{name}_h{h}_95"], in_money(f"filter_{name}_h{h}_{side}_95"))
    assert np.allclose(plain.pnl, size * np.expm1(own.change))
    assert (plain.time == own.time).all()
    if side == "long":
        assert plain.breach[1:].equals(own.breach[1:])
        assert plain.breach.sum() > 0


def test_a_perfect_hedge_has_no_risk_and_is_no_test():
    book = estimate_book(twinned(only("A")), {"A": 1e6, "TWIN": -1e6}, shares=True)[20:]
    assert (book.filter(regex="^(variance|value_at_risk|expected|share|pnl)") == 0).all(axis=None)
    assert (book.undiversified_value_at_risk_h1 > 1e4).all()
    assert book.breach.isna().all()


@settings(max_examples=10)
@given(st.lists(st.floats(1, 1e9) | st.floats(-1e9, -1), min_size=4, max_size=4))
def test_shares_sum_to_one_and_diversification_never_costs(sizes):
    book = estimate_book(PRICES, dict(zip(BOOK, sizes, strict=True)), shares=True)
    book = book[book.status == "ok"]
    assert len(book) > 380
    for h in 1, 5, 20, 100:
        assert np.allclose(book.filter(like=f"share_h{h}_").sum(axis=1), 1)
        assert (book[f"value_at_risk_h{h}"] <= book[f"undiversified_value_at_risk_h{h}"]).all()


def with_a_bad_price(prices, symbol, day):
    prices = prices.copy()
    prices.loc[prices.index[prices.symbol == symbol][day], "close"] *= 1.18
    return prices


@pytest.mark.parametrize("day", [30, 140, 141, 142, 300])  # The bad price is on day 140.
def test_no_row_looks_ahead(day):
    prices = with_a_bad_price(PRICES, "B", 100)
    changes = pd.DataFrame([BOOK, {"A": 0, "B": 5e5, "C": 0, "X": -1e5}], PRICES.time[[0, 700]])
    whole = estimate_book(prices, changes, shares=True)
    cut = estimate_book(prices[prices.time <= whole.time[day]], changes, shares=True)
    pd.testing.assert_frame_equal(cut, whole[: day + 1], rtol=1e-12)


def test_rows_do_not_depend_on_the_portions_that_they_are_made_in(monkeypatch):
    prices = with_a_bad_price(PRICES, "B", 100)
    whole = estimate_book(prices, BOOK, shares=True)
    monkeypatch.setattr(risk, "_CELLS_AT_ONCE", 4 * 47)
    pd.testing.assert_frame_equal(estimate_book(prices, BOOK, shares=True), whole, rtol=1e-12)


def test_a_bad_price_that_is_undone_leaves_a_hedge_whole():
    prices = with_a_bad_price(twinned(only("A")), "TWIN", 100)
    assert estimate(prices, symbol="TWIN")["flags"][101] == "suspect,ignored"
    book = estimate_book(prices, {"A": 1e6, "TWIN": -1e6})
    part = book.value_at_risk_h1 / book.undiversified_value_at_risk_h1
    assert part[100] > 0.2
    assert part[101:].max() < 0.05
    assert book.pnl[100] < -1e5  # What was quoted is what the position made.


def test_a_split_is_no_loss_and_flags_a_quantity_until_it_is_given_again():
    raw = only("A").assign(split=np.nan)
    raw.loc[200:, "close"] /= 2
    raw.loc[200, "split"] = 2
    money, adjusted = (estimate_book(prices, {"A": 1e6}) for prices in (raw, only("A")))
    assert np.allclose(money.pnl, adjusted.pnl)
    assert "split" not in set(money["flags"])
    held = pd.DataFrame({"A": [100, 200]}, raw.time[[0, 203]])
    units = estimate_book(raw, quantities=held)
    assert list(np.flatnonzero(units["flags"] == "split")) == [200, 201, 202]
    assert units.pnl[200] == pytest.approx(100 * (2 * raw.close[200] - raw.close[199]))


def test_quantities_are_valued_at_each_close():
    closes = only("A", "B").pivot(index="time", columns="symbol", values="close")
    book = estimate_book(PRICES, quantities={"A": 300, "B": -200}).set_index("time")
    assert np.allclose(book.pnl[1:], (closes.diff() @ [300, -200])[1:])
    assert np.allclose(book.gross, closes @ [300, 200])
    assert np.allclose(book.net, closes @ [300, -200])
    in_money = estimate_book(PRICES, dict(closes.iloc[-1] * [300, -200]))
    assert book.value_at_risk_h20.iloc[-1] == pytest.approx(in_money.value_at_risk_h20.iloc[-1])


def test_dated_positions_are_held_from_their_close_and_the_window_follows_them():
    times = pd.to_datetime(["2021-03-01", "2022-01-05", "2022-02-05"])  # The last is a Saturday.
    changes = pd.DataFrame({"A": [1e6, 2e6, 3e6], "X": [5e5, 0, 0]}, times)
    book = estimate_book(PRICES, changes).set_index("time")
    before, after = (
        estimate_book(PRICES, each).set_index("time") for each in ({"A": 1e6, "X": 5e5}, {"A": 2e6})
    )
    assert (book[:"2021-02-28"].filter(regex="gross|pnl|variance") == 0).all(axis=None)
    assert book.pnl["2021-03-01"] == 0
    assert book.pnl["2022-01-05"] == before.pnl["2022-01-05"]
    assert book.value_at_risk_h1["2022-01-04"] == before.value_at_risk_h1["2022-01-04"]
    assert book.value_at_risk_h20["2022-01-05"] == pytest.approx(
        after.value_at_risk_h20["2022-01-05"]
    )
    assert book.pnl["2022-01-06"] == after.pnl["2022-01-06"]
    assert book.pnl["2022-02-07"] == pytest.approx(1.5 * after.pnl["2022-02-07"])


def test_holdings_dated_between_two_rows_make_the_second_no_test():
    changes = pd.DataFrame({"A": [1e6, 9e6]}, ["2021-01-01", "2022-02-05"])
    breach = estimate_book(only("A"), changes).set_index("time").breach
    assert list(breach["2022-02-04":"2022-02-08"].isna()) == [False, True, False]


def test_a_member_that_warms_or_stops_is_flagged():
    days = PRICES.time.unique()
    is_absent = (PRICES.symbol == "B") & ((PRICES.time < days[100]) | (PRICES.time > days[400]))
    book = estimate_book(PRICES[~is_absent], {"A": 1e6, "B": -1e6}, shares=True).set_index("time")
    alone = estimate_book(PRICES, {"A": 1e6}).set_index("time")
    early, late = book[days[40] : days[112]], book[days[401] :]
    assert set(early["flags"]) == set(late["flags"]) == {"incomplete"}
    assert set(book["flags"][days[115] : days[400]]) == {""}
    assert early.share_h1_B.isna().all()
    assert np.allclose(early.value_at_risk_h1, alone.value_at_risk_h1[early.index])
    assert late.share_h1_B.notna().all()
    assert early.breach.isna().all()
    assert late.breach.isna().all()


def test_a_book_warms_for_ten_rows_after_its_members():
    book = estimate_book(only("A", "B"), {"A": 1, "B": 1})
    assert list(book.status) == ["warming"] * 20 + ["ok"] * (len(book) - 20)
    assert book[:20].filter(regex="_h").isna().all(axis=None)


def test_the_next_bar_need_not_be_a_horizon():
    usual, other = (estimate_book(PRICES, BOOK, horizons=each) for each in ([1, 20], [20]))
    pd.testing.assert_frame_equal(other, usual[other.columns])
    assert not other.filter(regex="_h1$").shape[1]


def test_a_book_of_absolute_changes_is_linear_in_points_and_may_cross_zero():
    rates = only("A", "B").assign(close=lambda table: np.log(table.close / 100))
    assert rates.close.min() < 0 < rates.close.max()
    own = estimate(rates, changes="absolute", symbol="A", levels=[0.99])[20:]
    short = estimate_book(rates, {"A": -800}, changes="absolute")[20:]
    assert np.allclose(short.pnl, -800 * own.change)
    assert np.allclose(short.value_at_risk_h5, 800 * own.filter_value_at_risk_h5_short_99)
    curve = {"A": 800, "B": -800}
    money = estimate_book(rates, curve, changes="absolute")
    units = estimate_book(rates.assign(close=rates.close + 7), quantities=curve, changes="absolute")
    pd.testing.assert_frame_equal(units, money, rtol=1e-6)


def test_books_beat_fitted_rivals_on_real_markets(market_data):
    scorer = runpy.run_path(str(market_data.parent / "tools" / "score_books.py"))
    books = list(scorer["books"](scorer["read"](market_data / "markets")))
    ours = scorer["score"](books, partial(estimate_book, horizons=[1, 20], threads=1))
    rivals = pd.read_csv(market_data / "markets" / "book_rivals.csv", dtype={"book": str})
    margins = {
        model: 100 * (ours - rows.set_index(["kind", "book"]).drop(columns="model").loc[ours.index])
        for model, rows in rivals.groupby("model")
    }
    by_kind = {model: each.groupby("kind").mean() for model, each in margins.items()}
    assert by_kind["gjr_book"].day.mean() <= -5
    assert by_kind["gjr_book"].fz.mean() <= -4
    assert margins["gjr_book"].month.median() <= -1.3
    assert all((each.day.drop("basket") < 0).all() for each in by_kind.values())
    assert 0.8 <= ours.breach_99.groupby("kind").mean().mean() <= 1.3
