import numpy as np
import pandas as pd
import pytest

from tests.support.price_files import symbols, text
from tests.support.trades import as_read, listed, made_trades

TRADES = made_trades().assign(
    iso=lambda t: pd.to_datetime(t["time"], unit="ms").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    value=lambda t: t["price"] * t["size"],
    bid=lambda t: (t["price"] - 0.25).round(2),
    ask=lambda t: (t["price"] + 0.25).round(2),
    later=lambda t: t["time"] * 1000 + 1234,
    total=lambda t: t["size"].cumsum(),
    signed=lambda t: t["size"].where(t["side"] == "buy", -t["size"]),
    maker=lambda t: t["side"] == "buy",
    first=lambda t: t["id"] * 2,
    order=lambda t: t.index // 7,
    seconds=lambda t: t["time"] / 1000,
    serial=lambda t: t["time"] / 86_400_000 + 25_569,
    zero=0,
)
# The header, the columns under it, and what is read beside the time and the price.
LAYOUTS = [
    ("timestamp,id,side,price,amount", "time id side price size", "size id"),
    ("id,price,qty,quote_qty,time,is_buyer_maker", "id price size value time maker", "size id"),
    ("tid,date,price,amount", "id time price signed", "size id"),
    ("S,s,t,p,q,T", "side symbol id price size time", "size"),
    ("t,S,p,s,i", "iso symbol price size id", "size id"),
    ("timestamp,local_timestamp,price,amount", "time later price size", "size"),
    ("time,bid,ask,price,size", "iso ask ask price size", "size"),
    ("Date,VALUE,VOLUME", "iso price size", "size"),
    ("time,ACME,qty", "iso price size", "size"),
    ("time,id,price,size", "time order price size", "size"),
    ("time,last,volume", "iso price total", ""),
    ("Gmt time,Ask,Bid,AskVolume,BidVolume", "iso ask bid size size", ""),
    ("time,bid,ask,last,volume", "iso bid ask zero zero", ""),
    ("ts_event,bid_px_00,ask_px_00,size", "time bid ask size", ""),
    (None, "id price size value time maker", "size id"),
    (None, "id price size first first time maker", "size id"),
    (None, "time price size", "size"),
    (None, "id seconds price size", "size id"),
    ("time,price", "serial price", ""),
    ("timestamp,SYM_ROOT,PRICE,TR_ID", "iso symbol price id", "id"),
    (None, "time side size price", "size"),
    (None, "iso price size side", "size"),
    (None, "iso bid ask zero", ""),
    (None, "symbol iso ask bid", ""),
    (None, "iso price", ""),
]


def written(header, columns, trades=TRADES):
    return trades[columns.split()].to_csv(
        index=False, header=header.split(",") if header else False
    )


@pytest.mark.parametrize(("header", "columns", "has"), LAYOUTS)
def test_layouts(folder, header, columns, has):
    prices = folder.read(written(header, columns), "ACME.csv", trades=True)
    read = as_read(prices.bars)
    assert prices.bars.keys == [("ACME", "trades")]
    assert listed(read, "time", *has.split()) == listed(TRADES, "time", *has.split())
    np.testing.assert_allclose(read["price"], TRADES["price"], rtol=1e-15)
    assert read[list({"size", "id"} - set(has.split()))].isna().all(axis=None)


@pytest.mark.parametrize("header", ["time,bid,ask", None])
def test_quotes_point_to_the_flag_and_one_side_can_be_picked(folder, header):
    content = written(header, "iso bid ask")
    assert "--trades and --resample" in folder.refusal(content)
    read = as_read(folder.read(content, trades=True, close_column="2").bars)
    assert read["price"].tolist() == TRADES["bid"].tolist()
    assert read["size"].isna().all()


def test_a_quote_with_an_empty_side_has_no_mid(folder):
    quotes = TRADES.copy()
    quotes.loc[5, "bid"], quotes.loc[9, "ask"] = 0, np.nan
    prices = folder.read(written("time,bid,ask", "iso bid ask", quotes), trades=True)
    assert as_read(prices.bars)["time"].tolist() == TRADES["time"].drop([5, 9]).tolist()
    assert "298 quotes" in prices.summaries[0]
    assert "skipped 2 rows with no price" in prices.summaries[0]


def test_a_price_beside_its_quote_with_no_names_must_be_picked(folder):
    content = written(None, "iso price bid ask size")
    assert "--close-column NUMBER" in folder.refusal(content, trades=True)
    assert listed(as_read(folder.read(content, trades=True, close_column="2").bars)) == listed(
        TRADES
    )


@pytest.mark.parametrize("name", ["contract_no", "id"])
def test_instruments_under_an_unknown_name_are_not_mixed(folder, name):
    both = pd.concat([made_trades(symbols=[118]), made_trades(symbols=[119], seed=2, start=102)])
    content = written(f"time,{name},price", "time symbol price", both.sort_values("time"))
    assert folder.refusal(content, trades=True).endswith(f"--symbol-column {name}")
    assert sorted(symbols(folder.read(content, trades=True, symbol_column=name))) == ["118", "119"]


def test_instruments_that_follow_one_another_are_not_mixed(folder):
    both = pd.concat([made_trades(2100, ["H4"]), made_trades(2100, ["M4"], seed=2, start=110)])
    content = written("time,expiry_code,price", "time symbol price", both)
    assert "several instruments" in folder.refusal(content, trades=True)
    assert symbols(folder.read(content, trades=True, symbol_column="expiry_code")) == ["H4", "M4"]


def test_venues_and_a_wide_spread_are_one_instrument(folder):
    trades = TRADES.assign(price=np.where(TRADES["maker"], 0.11, 0.10), venue=TRADES.index % 3)
    content = written("time,price,side,venue", "time price side venue", trades)
    assert symbols(folder.read(content, trades=True)) == ["prices"]


def test_bars_and_returns_are_not_trades(folder):
    assert "leave out --trades" in folder.refusal(text(), trades=True)
    with pytest.raises(ValueError, match="both trades and returns"):
        folder.read(text(), trades=True, returns="log")
