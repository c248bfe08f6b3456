import gzip
import json
import math
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from streamvol.bus.decoding.receiver import make_decoder
from streamvol.bus.settings.resolve import resolve_source
from streamvol.common.errors import InputError
from streamvol.data.bars import Bars
from streamvol.data.trades import id_number
from tests.support.bus import source_settings
from tests.support.trades import as_read, listed, made_trades, trade

ROOT = Path(__file__).parents[3]
SCHEMA = json.loads((ROOT / "docs" / "schemas" / "trade.schema.json").read_text())
PLAIN = {"symbol": "A", "time": 1_704_205_800_125, "price": 101.25, "size": 4, "id": 2**62 + 1}
TRADES = made_trades(60, ["A", "B"]).drop(columns="side")
BYBIT = {"ignore": "!topic || !starts_with(topic, 'publicTrade')", "bars": "data"} | {
    "symbol": "s", "time": "T", "price": "p", "size": "v", "id": "i"
}  # fmt: skip


def decoder(**settings):
    table = {"url": "mqtt://127.0.0.1", "trades": True} | settings
    return make_decoder(resolve_source(source_settings(**table)))


def decode(message, topic="", **settings):
    return decoder(**settings).decode(json.dumps(message).encode(), topic)


def assert_same(bars, expected):
    assert [each.key for each in bars] == [each.key for each in expected]
    assert Bars.of(bars).rows.tobytes() == Bars.of(expected).rows.tobytes()


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"time": "2024-01-02T14:30:00.125000999Z"},
        {"time": 1_704_205_800.125},
        {"time": 1_704_205_800_125_000_000},
        {"price": "101.25", "size": "4", "id": str(2**62 + 1)},
        {"side": "sell", "size": -4},
        {"size": -4},
    ],
)
@pytest.mark.parametrize("form", [None, {}])
def test_each_spelling_gives_the_same_trade(change, form):
    decoded = decode(PLAIN | change, **{} if form is None else {"format": form})
    assert_same(decoded.bars, [trade("A", 1_704_205_800_125_000, 101.25, 4, 2**62 + 1)])


@pytest.mark.parametrize("given", ["a9188a0a", -7, 2**63])
def test_other_ids_are_digested(given):
    expected = trade("A", 1_704_205_800_125_000, 101.25, 4, id_number(given))
    assert_same(decode(PLAIN | {"id": given}).bars, [expected])


def test_a_quote_gives_its_mid_and_the_topic_its_symbol():
    quote = {"time": 1_704_205_800, "bid": 10, "ask": 11, "size": 5}
    expected = [trade("EUR/USD", 1_704_205_800_000_000, 10.5)]
    assert_same(decode(quote, "bars/trades/EUR%2FUSD").bars, expected)
    ticker = {"time": 1_704_205_800, "price": 99, "b": 10, "a": 11}
    assert_same(decode(ticker, symbols=["EUR/USD"], format={"bid": "b", "ask": "a"}).bars, expected)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"price": None}, "missing_field"),
        ({"price": None, "bid": 3}, "missing_field"),
        ({"price": None, "bid": 3, "ask": 0}, "bad_number"),
        ({"price": math.inf}, "bad_number"),
        ({"size": "many"}, "bad_number"),
        ({"id": [1]}, "bad_number"),
        ({"id": True}, "bad_number"),
        ({"time": "noon"}, "bad_time"),
        ({"symbol": None}, "missing_field"),
        ({"symbol": ""}, "bad_symbol"),
    ],
)
def test_a_bad_trade_does_not_cost_its_neighbour(change, reason):
    decoded = decode([PLAIN | change, PLAIN])
    assert ([r.reason for r in decoded.rejections], len(decoded.bars)) == ([reason], 1)


def test_a_source_of_bars_says_what_a_trade_needs():
    assert "trades = true" in decode(PLAIN, trades=False).rejections[0].detail


@pytest.mark.parametrize("form", [{}, {"format": {"price": "price"}}])
@pytest.mark.parametrize(
    "frame",
    [
        TRADES.sample(frac=1, random_state=1),
        TRADES.drop(columns="id"),
        TRADES.drop(columns="id")[::-1],
        TRADES.assign(id=lambda t: "x" + (-t["id"]).astype(str))[::-1],
    ],
    ids=["shuffled", "no ids", "newest first", "newest first with text ids"],
)
def test_a_frame_is_put_in_its_true_order(frame, form):
    read = as_read(Bars.of(decode(frame.to_dict("records"), **form).bars))
    assert listed(read.sort_values("symbol", kind="stable")) == listed(
        TRADES.sort_values("symbol", kind="stable")
    )


@pytest.mark.parametrize("message", SCHEMA["examples"])
def test_the_schemas_examples_fit_it_and_are_read(message):
    Draft202012Validator(SCHEMA).validate(message)
    assert decode(message).bars
    assert not decode(message).rejections


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": "ws://127.0.0.1", "feed": "kraken", "symbols": ["A"]}, "trades: a feed's preset"),
        ({"interval": "1m"}, "interval: trades have none"),
        ({"format": {"close": "p"}}, "format.close: is for bars"),
        ({"format": {"closed_by_next": True}}, "format.closed_by_next: is for bars"),
        ({"format": {"price": "p", "bid": "b"}}, "or bid and ask"),
        ({"format": {"price": "p"}, "trades": False}, "needs trades = true"),
    ],
)
def test_a_wrong_combination_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        decoder(**settings)


def recorded(market_data, name):
    lines = gzip.decompress((market_data / "trades" / f"{name}.jsonl.gz").read_bytes()).splitlines()
    return [record["data"] for record in map(json.loads, lines) if record["t"] == "recv"]


def decode_all(reader, frames):
    decoded = [reader.decode(frame.encode()) for frame in frames]
    assert not any(each.rejections or each.error for each in decoded)
    return as_read(Bars.of(bar for each in decoded for bar in each.bars))


def test_coinbases_recorded_trades_come_in_the_order_of_their_ids(market_data):
    example = tomllib.loads((ROOT / "config" / "feeds" / "coinbase-trades.toml").read_text())
    frames = recorded(market_data, "coinbase_ws_trades_candles")
    read = decode_all(decoder(**example["sources"][0] | {"url": "ws://127.0.0.1"}), frames)
    sent = [
        [int(each["trade_id"]), float(each["price"]), float(each["size"])]
        for frame in map(json.loads, frames)
        if frame["channel"] == "market_trades"
        for event in frame["events"]
        for each in event["trades"]
    ]
    assert len(sent) > 200
    assert sorted(listed(read, "id", "price", "size")) == sorted(sent)
    assert all(own["id"].is_monotonic_increasing for _, own in read.groupby("symbol"))


def test_bybits_recorded_trades_keep_their_order(market_data):
    frames = recorded(market_data, "bybit_ws_trades_klines")
    sent = [
        [each["s"], each["T"], float(each["p"]), float(each["v"])]
        for frame in map(json.loads, frames)
        if frame.get("topic", "").startswith("publicTrade")
        for each in frame["data"]
    ]
    assert len(sent) > 50
    assert (
        listed(decode_all(decoder(format=BYBIT), frames), "symbol", "time", "price", "size") == sent
    )
