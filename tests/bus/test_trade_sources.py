import math
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest

from streamvol.bus.links.link import Delivery
from streamvol.bus.replay import broker_endpoint, in_time_order, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.bus.websocket.outages import OutageMarker
from streamvol.data.bars import EARLIEST_TIME, Bars
from streamvol.files.options import ReadOptions
from streamvol.files.prices import read_prices
from tests.support.bus import running_source
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.trades import as_read, listed, made_trades, trade
from tests.support.vendors import Coinbase, Kraken

FEEDS = Path(__file__).parents[2] / "config" / "feeds"


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class CoinbaseTrades(Coinbase):
    async def answer(self, request):
        assert request["channel"] in ("market_trades", "heartbeats")
        as_candles = {"channel": "candles"} if "product_ids" in request else {}
        await super().answer(request | as_candles)

    def frame(self, symbol, trades):
        rows = [
            {"product_id": symbol, "trade_id": str(n), "price": str(100 + n), "size": "0.5"}
            | {"time": stamp(moment), "side": "BUY"}
            for n, moment in reversed(trades)
        ]
        return {"channel": "market_trades", "events": [{"type": "update", "trades": rows}]}


class KrakenTrades(Kraken):
    async def answer(self, request):
        params = request["params"]
        assert (params["channel"], params["snapshot"]) == ("trade", False)
        await super().answer(request | {"params": params | {"channel": "ohlc", "interval": 1}})

    def frame(self, symbol, trades):
        rows = [
            {"symbol": symbol, "side": "buy", "price": 100 + n, "qty": 0.5, "ord_type": "market"}
            | {"trade_id": n, "timestamp": stamp(moment)}
            for n, moment in trades
        ]
        return {"channel": "trade", "type": "update", "data": rows}


@pytest.mark.parametrize(("name", "kind"), [("coinbase", CoinbaseTrades), ("kraken", KrakenTrades)])
async def test_the_examples_deliver_trades_and_mark_each_outage(name, kind):
    vendor, began = kind(), time.time()
    symbol = vendor.symbols[0]
    (table,) = tomllib.loads((FEEDS / f"{name}-trades.toml").read_text())["sources"]
    table |= {"symbols": [symbol], "reconnect_delay": 0.02, "send_pause": 0, "symbol_prefix": "x:"}
    async with vendor.serving() as url, running_source(**table | {"url": url}) as source:
        await source.state("up")
        first = time.time()
        await vendor.send(vendor.frame(symbol, [(1, began - 5), (2, first), (3, first)]))
        for message in vendor.chatter:
            await vendor.send(message)
        await source.has_bars(3)
        await vendor.socket.close()
        await source.until(lambda: vendor.connections == 2 and symbol in vendor.subscribed)
        second = time.time()
        await vendor.send(vendor.frame(symbol, [(1, began - 5), (7, second), (8, second)]))
        await source.has_bars(6)
    assert not vendor.faults
    assert not source.rejections
    assert {each.key for each in source.bars} == {(f"x:{symbol}", "trades")}
    assert listed(as_read(Bars.of(source.bars)), "id", "price", "size") == [
        [n, 100 + n, 0.5] for n in (1, 2, 3, 1, 7, 8)
    ]
    marked = [each for each in source.bars if not math.isnan(each.missed_since)]
    marks = {each.price: each.missed_since / 1e6 for each in marked}
    assert marks.keys() == {101, 107}
    assert marks[101] == EARLIEST_TIME / 1e6
    assert began <= marks[107] <= second


def test_a_symbol_that_is_quiet_for_a_whole_connection_keeps_the_earlier_time():
    marker = OutageMarker()

    def since(symbol, second):
        delivery = Delivery("feed", [trade(symbol, second * 10**6, 1.0)], [])
        marker.mark(delivery)
        return None if math.isnan(since := delivery.bars[0].missed_since) else since / 1e6

    marker.connected(100)
    ever = EARLIEST_TIME / 1e6
    firsts = [since("A", -90_000), since("A", 99), since("A", 101), since("B", 101)]
    assert firsts == [None, ever, None, ever]
    marker.connected(110)
    assert since("A", 115) == 110
    marker.connected(120)
    assert [since(symbol, 125) for symbol in "ABCA"] == [120, 110, ever, None]


async def assert_replayed(tmp_path, url):
    trades = made_trades(40, ["A", "B/C"])
    trades.to_csv(tmp_path / "trades.csv", index=False)
    async with running_source(url=url, trades=True, rename={"B/C": "D"}) as source:
        await source.state("up")
        prices = read_prices([str(tmp_path / "trades.csv")], ReadOptions(trades=True))
        await play_to_broker(
            in_time_order(prices.bars), broker_endpoint(SinkSettings(url=url)), None
        )
        await source.has_bars(40)
    read, names = as_read(Bars.of(source.bars)), ("symbol", "time", "id", "price", "size")
    assert listed(read.sort_values("symbol", kind="stable"), *names) == listed(
        trades.replace("B/C", "D").sort_values("symbol", kind="stable"), *names
    )
    assert all(math.isnan(each.missed_since) for each in source.bars)  # A broker keeps them.


async def test_a_replayed_file_comes_whole_through_mqtt(tmp_path):
    with Mosquitto(tmp_path) as broker:
        await assert_replayed(tmp_path, broker.url)


async def test_a_replayed_file_comes_whole_through_nats(tmp_path):
    with NatsServer(tmp_path) as server:
        await server.create_streams()
        await assert_replayed(tmp_path, server.url)
