import uuid
from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamvol.common.errors import InputError
from streamvol.data.trades import id_number, unpacked
from streamvol.files import streaming
from streamvol.files.frames import read_frame
from streamvol.files.options import ReadOptions
from streamvol.files.prices import find_inputs, read_prices, stream_prices
from tests.support.trades import as_read, listed, made_trades

OPTIONS = ReadOptions(trades=True)
TRADES = made_trades(3000, ["A1", "B2", "C3"])
ALL = ("symbol", "time", "price", "size")


def by_symbol(trades):
    return listed(trades.sort_values("symbol", kind="stable"), *ALL)


def from_frame(frame):
    return by_symbol(as_read(read_frame(frame, OPTIONS).bars))


@pytest.mark.parametrize("kind", ["int64", "uint64", "float64", "str"])
def test_numeric_ids_order_the_trades_of_one_time(kind):
    assert from_frame(TRADES.sample(frac=1, random_state=1).astype({"id": kind})) == by_symbol(
        TRADES
    )


def test_ids_too_long_for_a_float_are_exact():
    trades = TRADES.assign(id=TRADES["id"] + 2**62)
    read = as_read(read_frame(trades[::-1].astype({"id": str}), OPTIONS).bars)
    assert sorted(read["id"]) == trades["id"].tolist()


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("ids", [None, "uuid", "hex"])
def test_without_numeric_ids_the_order_of_arrival_is_kept(ids, step):
    texts = [str(uuid.uuid5(uuid.NAMESPACE_OID, str(n))) for n in range(len(TRADES))]
    if ids == "hex":  # Each trade that starts a time has an id that is all digits.
        is_first = ~TRADES.duplicated(["symbol", "time"])
        texts = TRADES["id"].astype(str).where(is_first, texts)
    trades = TRADES.assign(id=texts) if ids else TRADES.drop(columns="id")
    assert from_frame(trades[::step]) == by_symbol(TRADES)


def test_a_text_id_has_the_number_that_a_feed_would_give_it():
    frame = TRADES[:3].assign(symbol="A", id=["x-1", "-5", "99999999999999999999"])
    rows = read_frame(frame, OPTIONS).bars.rows
    assert unpacked(rows).id.tolist() == list(map(id_number, frame["id"]))


def write(folder, pieces, suffix):
    for number, piece in enumerate(pieces):
        path = folder / f"part-{number}.{suffix}"
        piece = piece.reset_index(drop=True)
        piece.to_feather(path) if suffix == "arrow" else piece.to_parquet(path)
    return [str(folder)]


def streamed(inputs):
    stream = stream_prices(inputs, OPTIONS, 700)
    read = pd.concat(map(as_read, stream))
    assert stream.total == len(read)
    assert stream.summaries == read_prices(inputs, OPTIONS).summaries
    return by_symbol(read)


@settings(max_examples=12)
@given(st.sets(st.integers(1, 2999), max_size=2), st.sampled_from(["arrow", "pq"]), st.booleans())
def test_ordered_files_are_streamed_with_every_trade(tmp_path_factory, cuts, suffix, has_ids):
    trades = TRADES if has_ids else TRADES.drop(columns="id")
    edges = [0, *sorted(cuts), len(trades)]
    pieces = [trades[a:b] for a, b in pairwise(edges)]
    inputs = write(tmp_path_factory.mktemp("trades"), pieces, suffix)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "_ROWS", 1024)
        assert streaming.scan(find_inputs(inputs), OPTIONS)
        assert streamed(inputs) == by_symbol(TRADES)


@pytest.mark.parametrize("cut", [None, 1024], ids=["across batches", "across files"])
def test_ids_that_go_back_at_an_edge_are_put_right(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(streaming, "_ROWS", 1024)
    trades = made_trades(2048)
    trades.loc[1024, "time"] = trades.loc[1023, "time"]
    swapped = trades.iloc[[*range(1023), 1024, 1023, *range(1025, 2048)]]
    inputs = write(tmp_path, [swapped[:cut], swapped[cut:]] if cut else [swapped], "arrow")
    assert streamed(inputs) == by_symbol(trades)


@pytest.mark.parametrize("has_ids", [True, False])
def test_overlapping_files_keep_every_row_and_warn_if_nothing_tells_repeats(tmp_path, has_ids):
    trades = TRADES if has_ids else TRADES.drop(columns="id")
    prices = read_prices(write(tmp_path, [trades[1000:], trades[:2000]], "arrow"), OPTIONS)
    assert len(prices.bars) == 4000
    assert ("counts twice" in prices.summaries[0]) != has_ids
    if has_ids:
        assert by_symbol(as_read(prices.bars).drop_duplicates()) == by_symbol(TRADES)


def test_two_instruments_are_not_joined_by_a_name(folder):
    for name, trades in {"AAA": made_trades(), "BBB": made_trades(seed=2, start=50)}.items():
        folder.write(trades.drop(columns="symbol").to_csv(index=False), f"{name}.csv")
    with pytest.raises(InputError, match="not one series"):
        folder.read_all(trades=True, symbol="AAA")


def test_python_callers_are_told_the_keywords():
    with pytest.raises(InputError, match=r"give trades=True and resample=\.\.\."):
        read_frame(TRADES, ReadOptions())
