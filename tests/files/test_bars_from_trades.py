"""Files of trades give their bars, by way of the advice that their refusals give."""

import re

import numpy as np
import pandas as pd
import pytest

import streamvol
from streamvol.cli.main import main
from streamvol.engine.building.builder import built_batches
from streamvol.files.estimation import resolve_options
from streamvol.files.options import ReadOptions
from streamvol.files.prices import stream_prices
from tests.support.price_files import INTRADAY, text
from tests.support.trades import made_trades

FIELDS = ["open", "high", "low", "close", "volume"]
QUICK = ("--iterations", "2000")


def minutes(path, **options):
    trades = stream_prices([str(path)], ReadOptions(trades=True, **options), 1000)
    built = built_batches(trades, resolve_options(resample="1m"))
    return pd.DataFrame(np.concatenate([each.bars.rows for _, each in built])).set_index("time")[
        FIELDS
    ]


def assert_same(built, expected, fields=FIELDS):
    assert built.index.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(built[fields], expected[fields])


def test_a_thin_markets_trades_give_all_its_bars(market_data):
    bars = pd.read_csv(market_data / "trades" / "xrpeth_1m.csv.gz", parse_dates=["date"])
    bars.index = bars["date"].dt.as_unit("us").astype("int64")
    assert len(bars) == 2469
    assert_same(minutes(market_data / "trades" / "xrpeth_trades.csv.gz"), bars)


def test_a_futures_trades_give_the_vendors_minutes_across_midnight(market_data):
    bars = pd.read_csv(market_data / "trades" / "databento_esu4_1m.csv")
    built = minutes(market_data / "trades" / "databento_esu4_trades.csv")
    assert len(built) == 4
    assert_same(built, bars.set_index(bars["start_ns"] // 1000).loc[built.index])


def test_quotes_give_the_vendors_bars_of_each_side_and_their_mid(market_data):
    stem = str(market_data / "trades" / "oanda_eurusd_20140501")
    bars = pd.read_csv(f"{stem}_1m.csv.gz", header=None, index_col=0)
    bars.index = pd.Timestamp("2014-05-01").value // 1000 + bars.index * 1000
    bid, ask = (bars.iloc[:, at : at + 5].set_axis(FIELDS, axis=1) for at in (0, 5))
    assert len(bars) == 1363
    assert_same(minutes(f"{stem}_quotes.csv.gz", close_column="2"), bid, FIELDS[:4])
    assert_same(minutes(f"{stem}_quotes.csv.gz", close_column="3"), ask, FIELDS[:4])
    mid = minutes(f"{stem}_quotes.csv.gz")
    assert_same(mid, (bid + ask) / 2, ["open", "close"])
    assert mid["volume"].isna().all()


def pandas_minutes(trades):
    timed = trades.set_index(pd.to_datetime(trades["time"], unit="ms"))
    bars = (
        timed["price"].resample("1min").ohlc().assign(volume=timed["size"].resample("1min").sum())
    )
    return bars.set_index(bars.index.as_unit("us").astype("int64")).dropna()


def test_overlapping_files_in_any_order_give_the_bars_of_pandas(tmp_path):
    trades = made_trades(9000)
    trades[3000:].to_parquet(tmp_path / "a.parquet")
    trades[:7000][::-1].to_csv(tmp_path / "b.csv", index=False)
    assert_same(minutes(tmp_path), pandas_minutes(trades))


def backfill_as_advised(path, capsys, *given, length):
    out = ["--out", str(path.with_suffix(".arrow")), *QUICK]
    assert main(["backfill", str(path), *given, *out]) == 2
    advice = re.search(r"give (--.*LENGTH)", capsys.readouterr().err)[1]
    words = advice.replace("LENGTH", length).replace(" and ", " ").split()
    assert main(["backfill", str(path), *words, *out]) == 0
    return pd.read_feather(out[1])


def test_the_advice_for_trades_leads_to_their_bars(tmp_path, capsys):
    trades = made_trades()
    trades.to_csv(tmp_path / "trades.csv", index=False)
    results = backfill_as_advised(tmp_path / "trades.csv", capsys, "--interval", "1m", length="1m")
    assert results["close"].tolist() == pandas_minutes(trades)["close"].tolist()
    in_python = streamvol.estimate(trades[::-1], trades=True, resample="1m", iterations=2000)
    pd.testing.assert_frame_equal(in_python, results.astype({"breach": "boolean"}))


def test_the_advice_for_short_bars_leads_to_longer_ones(tmp_path, capsys):
    (tmp_path / "bars.csv").write_text(text("time,close", "{s},{c}", INTRADAY))
    results = backfill_as_advised(tmp_path / "bars.csv", capsys, "--interval", "1d", length="1d")
    assert results["close"].tolist() == [INTRADAY[19].c, INTRADAY[39].c]


@pytest.mark.parametrize(("command", "suffix"), [("calibrate", "toml"), ("report", "html")])
def test_analyses_take_the_bars_that_trades_give(tmp_path, capsys, command, suffix):
    made_trades().to_csv(tmp_path / "trades.csv", index=False)
    words = [command, str(tmp_path / "trades.csv"), "--trades", "--out", f"{tmp_path}/out.{suffix}"]
    assert main(words) == 2
    assert "--resample" in capsys.readouterr().err
    assert main([*words, "--resample", "1m"]) == 2  # Seven minutes are too few for either.
    assert "ACME 1m" in capsys.readouterr().err
