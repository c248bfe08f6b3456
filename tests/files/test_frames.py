import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from streamvol.common.errors import InputError
from streamvol.files.frames import read_frame
from streamvol.files.options import ReadOptions
from tests.support.price_files import DAILY, INTRADAY, expected, pairs, symbols

INDEX = pd.DatetimeIndex([bar.t for bar in DAILY]).tz_localize(None)
CLOSES = pd.Series([bar.c for bar in DAILY], INDEX)
FRAME = pd.DataFrame({"Open": 1.0, "Close": CLOSES})
BY_SYMBOL = pd.concat({"A": FRAME, "LOW": FRAME * 2}, axis=1)
LONG = pd.concat({"A": FRAME, "LOW": FRAME * 2})


def read(data, **options):
    return read_frame(data, ReadOptions(**options))


ONE = {
    "series": CLOSES,
    "series named for another field": CLOSES.rename("Open"),
    "frame": FRAME,
    "unnamed column": CLOSES.to_frame(),
    "newest first": FRAME[::-1],
    "local midnights": FRAME.tz_localize("Asia/Tokyo"),
    "periods": FRAME.to_period("D"),
    "dates": FRAME.set_axis(INDEX.date),
    "text": FRAME.set_axis(INDEX.strftime("%d/%m/%Y")).astype(str),
    "epochs": FRAME.set_axis(INDEX.as_unit("s").asi8),
    "time column": FRAME.reset_index(),
    "shuffled time column": FRAME.reset_index(names="when").sample(frac=1, random_state=1),
    "nullable": FRAME.reindex(pd.date_range(INDEX[0], INDEX[-1])).convert_dtypes(),
    "decimals": CLOSES.map(lambda close: Decimal(str(close))),
    "arrow table": pa.Table.from_pandas(FRAME),
    "arrow batch": pa.RecordBatch.from_pandas(FRAME),
}
TWO = {
    "symbols over fields": BY_SYMBOL,
    "fields over symbols": BY_SYMBOL.swaplevel(axis=1),
    "two levels with the index reset": BY_SYMBOL.swaplevel(axis=1).reset_index(names="Date"),
    "two levels through arrow": pa.Table.from_pandas(BY_SYMBOL),
    "wide": BY_SYMBOL.xs("Close", axis=1, level=1),
    "symbol and time index": LONG,
    "time and symbol index": LONG.swaplevel().sort_index(),
    "series with two levels": LONG["Close"],
    "long": LONG.reset_index(names=["ticker", "date"]).astype({"ticker": "category"}),
}


@pytest.mark.parametrize("kind", ONE)
def test_each_form_of_one_series_gives_the_clean_result(kind):
    prices = read(ONE[kind])
    assert (prices.bars.keys, pairs(prices)) == ([("series", "1d")], expected(DAILY))


@pytest.mark.parametrize("kind", TWO)
def test_each_form_of_two_series_gives_both(kind):
    prices = read(TWO[kind])
    assert symbols(prices) == ["A", "LOW"]
    assert pairs(prices, "A") == expected(DAILY)
    assert pairs(prices, "LOW") == expected(bar._replace(c=2 * bar.c) for bar in DAILY)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("SPY", "SPY"),
        ("C", "C"),
        (("Close", "SPY"), "SPY"),
        ("Adj Close", "series"),
        (7203, "7203"),
    ],
)
def test_the_name_of_a_series_is_its_symbol(name, symbol):
    assert symbols(read(CLOSES.rename(name))) == [symbol]


def test_intraday_times_keep_their_zone_or_take_the_one_given():
    times = pd.DatetimeIndex([bar.t for bar in INTRADAY]).tz_convert("America/New_York")
    series = pd.Series([bar.c for bar in INTRADAY], times)
    assert pairs(read(series, timezone="Asia/Tokyo")) == expected(INTRADAY)
    assert pairs(read(series.tz_localize(None), timezone="America/New_York")) == expected(INTRADAY)


def test_the_data_is_left_as_it_was():
    frame = FRAME.copy()
    read(frame).bars.rows["close"] = 0
    assert frame.equals(FRAME)


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (CLOSES.reset_index(drop=True), "DatetimeIndex"),
        (pd.Series(np.linspace(30_000.0, 31_000, 41)), "DatetimeIndex"),
        (CLOSES.to_numpy(), "pd.Series(prices, index=times)"),
        (CLOSES[:0], "no rows"),
        (FRAME[["Open"]], "close_column=..."),
        (
            pd.Series([1.5, 2.5], ["01/02/2024", "01/03/2024"]),
            'date_order="dmy" or date_order="mdy"',
        ),
    ],
    ids=range(6),
)
def test_refusals_give_advice_in_the_terms_of_python(data, advice):
    with pytest.raises(InputError, match=re.escape(advice)) as caught:
        read(data)
    assert "--" not in str(caught.value)
