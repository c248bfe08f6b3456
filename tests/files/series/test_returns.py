import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol.common.errors import InputError
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import DAILY, expected, pairs, symbols, text

CLOSES = pd.Series([bar.c for bar in DAILY], [bar.t.date() for bar in DAILY], name="ACME")
GAINS = CLOSES.pct_change().dropna().rename_axis("Date")
RETURNS = {"fraction": GAINS, "percent": 100 * GAINS, "log": np.log1p(GAINS)}
INDEX = pytest.approx((100 * CLOSES / CLOSES.iloc[0]).tolist()[1:])


def closes(prices, symbol=None):
    return [close for _, close in pairs(prices, symbol)]


@pytest.mark.parametrize("unit", RETURNS)
@pytest.mark.parametrize("name", ["ACME", "Close", "Return", "ACME_ret"])
def test_returns_are_refused_until_their_unit_is_given(folder, unit, name):
    content = RETURNS[unit].rename(name)[::-1].to_csv()
    assert f"--returns {unit}" in folder.refusal(content)
    assert closes(folder.read(content, returns=unit)) == INDEX


def test_each_column_of_a_wide_table_is_compounded(folder):
    frame = pd.DataFrame({"Mkt-RF": 100 * GAINS, "Acme Value": -100 * GAINS, "RF": 0.02})
    assert "look like returns" in folder.refusal(frame.to_csv())
    prices = folder.read(frame.to_csv(), returns="percent")
    assert (symbols(prices), closes(prices, "Mkt-RF")) == (list(frame), INDEX)
    assert closes(prices, "RF")[1] == pytest.approx(100 * 1.0002**2)


def test_the_index_runs_on_through_overlapping_files(folder):
    folder.write(GAINS[:30].to_csv(), "a.csv")
    folder.write(GAINS[20:].to_csv(), "b.csv")
    assert closes(folder.read_all(returns="fraction")) == INDEX


def test_a_long_table_gives_its_returns_without_the_codes_for_none(folder):
    rows = [f"90001,{day},{CLOSES[day]},{gain}" for day, gain in GAINS.items()]
    codes = [f"90001,2023-12-0{n + 4},5,{code}" for n, code in enumerate(["C", "B", "B", "-99"])]
    prices = folder.read(["PERMNO,date,PRC,RET", *codes, *rows], returns="fraction")
    assert (symbols(prices), closes(prices)) == (["90001"], INDEX)


def test_percent_signs(folder):
    content = (100 * GAINS).map("{:.9f}%".format).to_csv()
    assert "--returns percent" in folder.refusal(content)
    assert closes(folder.read(content, returns="percent")) == INDEX


@pytest.mark.parametrize("unit", ["fraction", "log"])
def test_percent_is_not_taken_for_another_unit(folder, unit):
    assert "try --returns percent" in folder.refusal(RETURNS["percent"].to_csv(), returns=unit)


def test_prices_are_not_taken_for_returns(folder):
    assert "leave out --returns" in folder.refusal(text(), returns="percent")


def test_returns_beside_prices_are_named_as_unread(folder):
    prices = folder.read(pd.DataFrame({"SPX": CLOSES, "gain": GAINS}).to_csv())
    assert pairs(prices) == expected(DAILY)
    assert "did not read 'gain'" in prices.summaries[0]


@pytest.mark.parametrize(
    "levels",
    [
        CLOSES / 1e6,
        CLOSES - CLOSES.median(),
        CLOSES / 1000 - 2,
        CLOSES.where(np.arange(len(CLOSES)) != 20, -37.0),
    ],
    ids=["penny stock", "spread", "negative yield", "oil"],
)
def test_small_and_negative_levels_are_not_returns(folder, levels):
    assert closes(folder.read(levels.to_csv())) == levels.tolist()


def test_a_stream_of_returns(folder):
    path = folder.write(GAINS.to_frame().to_parquet(), "gains.parquet")
    with pytest.raises(InputError, match="look like returns"):
        stream_prices([path], ReadOptions())
    [bars] = stream_prices([path], ReadOptions(returns="fraction"))
    assert bars.rows["close"].tolist() == INDEX


def test_in_python():
    with pytest.raises(InputError, match='returns="percent"'):
        streamvol.estimate(RETURNS["percent"])
    frame = pd.DataFrame({"A": RETURNS["percent"], "B": RETURNS["percent"]})
    results = streamvol.estimate(frame, returns="percent", params="paper")
    assert results.query("symbol == 'B'")["close"].tolist() == INDEX


def test_a_loss_is_not_taken_for_a_midpoint(folder):
    content = pd.DataFrame({"PERMNO": 90001, "RET": GAINS}).to_csv()
    assert "look like returns" in folder.refusal(content)
    assert "look like returns" in folder.refusal(content, close_column="RET")
