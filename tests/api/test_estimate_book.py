import numpy as np
import pandas as pd
import pytest

from streamvol import InputError, estimate_book
from tests.support.books import correlated

PRICES = correlated(["AAPL", "MSFT", "SPY"], days=90)
DAYS = pd.to_datetime(["2021-01-04", "2021-02-01"])


def test_the_columns_are_those_of_the_manual():
    book = estimate_book(PRICES, {"SPY": -1, "AAPL": 2}, horizons=1, levels=0.975, shares=True)
    assert list(book) == [
        *("time", "end", "status", "flags", "gross", "net", "pnl", "breach", "variance_h1"),
        *("value_at_risk_h1", "expected_shortfall_h1", "undiversified_value_at_risk_h1"),
        *("value_at_risk_h1_97_5", "expected_shortfall_h1_97_5", "share_h1_SPY", "share_h1_AAPL"),
    ]
    assert (book.breach.dtype, book.gross[0], book.net[0]) == ("boolean", 3, 1)


def test_positions_may_be_a_series_or_a_table_with_a_column_of_dates():
    plain = estimate_book(PRICES, {"AAPL": 5, "SPY": -3, "UNKNOWN": 0})
    series = estimate_book(PRICES, pd.Series({"AAPL": 5, "SPY": -3}))
    table = estimate_book(PRICES, pd.DataFrame({"date": ["2020-12-31"], "AAPL": 5, "SPY": -3}))
    pd.testing.assert_frame_equal(series, plain)
    pd.testing.assert_frame_equal(table, plain)


def test_money_and_units_add_up():
    book = estimate_book(PRICES, {"AAPL": 500}, quantities={"AAPL": 2})
    assert np.allclose(book.net, 500 + 2 * PRICES.close[PRICES.symbol == "AAPL"])


def test_a_local_midnight_is_its_date():
    changes = pd.DataFrame({"AAPL": [1, 2]}, DAYS)
    local = estimate_book(PRICES, changes.tz_localize("Asia/Tokyo"))
    pd.testing.assert_frame_equal(local, estimate_book(PRICES, changes))


def test_an_empty_cell_after_a_position_is_warned_of():
    changes = pd.DataFrame([{"AAPL": 1}, {"SPY": 2}], DAYS)
    with pytest.warns(UserWarning, match="AAPL has no size at 2021-02-01") as told:
        assert estimate_book(PRICES, changes).gross.iloc[-1] == 2
    assert [each.filename for each in told] == [__file__]


def test_bars_are_built_first_where_intervals_differ():
    hours = pd.date_range("2021-01-04", periods=24 * 60, freq="h", tz="UTC")
    coin = pd.DataFrame({"symbol": "X", "time": hours, "close": 9 + np.sin(np.arange(len(hours)))})
    prices = pd.concat([PRICES.assign(interval="1d"), coin.assign(interval="1h")])
    with pytest.raises(
        InputError, match=r"one interval, but 'SPY' has 1d and 'X' has 1h; resample"
    ):
        estimate_book(prices, {"SPY": 1, "X": 1})
    assert estimate_book(prices, {"SPY": 1, "X": 1}, resample="1d").status[50] == "ok"


@pytest.mark.parametrize(
    ("positions", "options", "error"),
    [
        (None, {}, "give positions in money, or quantities"),
        ({"APPL": 1, "spy": 1}, {}, r"no symbol 'APPL' \(did you mean 'AAPL'\?\); 'spy' \(did"),
        ({"AAPL": 0}, {}, "holds nothing"),
        ({"AAPL": "1,000"}, {}, "positions: 'AAPL' must be a number"),
        ({"AAPL": float("nan")}, {}, "must be a number"),
        ({"AAPL": True}, {}, "must be a number"),
        ({"AAPL": 10**400}, {}, "must be a number"),
        ({"AAPL": 1, " AAPL": 2}, {}, "'AAPL' is given twice"),
        ({7203: 1}, {}, "the symbol 7203 is not text"),
        ([("AAPL", 1)], {}, "must map each symbol to a number"),
        (dict.fromkeys(map(str, range(20_001)), 1), {}, "may hold 20,000 symbols"),
        (pd.DataFrame({"symbol": ["AAPL"], "value": [1]}), {}, "a row for each time"),
        (pd.DataFrame({"AAPL": [1]}, ["01/02/2021"]), {}, "dates like 2024-01-31"),
        (pd.DataFrame({"AAPL": [1, 2]}, DAYS[[0, 0]]), {}, "more than one row"),
        (pd.DataFrame({"AAPL": ["1", "2"]}, DAYS), {}, "'AAPL' must hold numbers"),
        (pd.DataFrame({"AAPL": [1, np.inf]}, DAYS), {}, "'AAPL' must hold numbers"),
        ({"AAPL": 1}, {"horizon": 5}, "did you mean 'horizons'"),
        ({"AAPL": 1}, {"shares": "yes"}, "shares must be True or False"),
        ({"AAPL": 1}, {"threads": 0}, "threads must be"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_mistake_is_named(positions, options, error):
    with pytest.raises(InputError, match=error):
        estimate_book(PRICES, positions, **options)
