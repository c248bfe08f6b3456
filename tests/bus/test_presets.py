import contextlib
import json
from itertools import pairwise

import pytest

from streamvol.bus.decoding.receiver import make_decoder
from streamvol.bus.settings.address import parse_address
from streamvol.bus.settings.resolve import preset_names, resolve_source
from tests.support.bus import running_source, source_settings
from tests.support.vendors import KEY, SECRET, UNKNOWN, VENDORS

START = 1_700_000_100

every_feed = pytest.mark.parametrize("feed", VENDORS)


@pytest.fixture(autouse=True)
def keys(monkeypatch):
    monkeypatch.setenv("APCA_API_KEY_ID", KEY)
    monkeypatch.setenv("APCA_API_SECRET_KEY", SECRET)
    monkeypatch.setenv("MASSIVE_API_KEY", KEY)


@contextlib.asynccontextmanager
async def connected(feed, vendor=None, **settings):
    vendor = vendor or VENDORS[feed]()
    settings = {"symbols": list(vendor.symbols), "interval": vendor.interval} | settings
    async with vendor.serving() as url, running_source(feed=feed, url=url, **settings) as source:
        yield vendor, source
    assert not vendor.faults


async def play_bar(vendor, symbol, number, close):
    """One bar's life: some unfinished states, if the vendor shows them, and then the last."""
    start = START + number * vendor.seconds
    if vendor.closing != "arrival":
        await vendor.send(vendor.candle(symbol, start, 999, False))
    await vendor.send(vendor.candle(symbol, start, close, True))


def test_every_preset_has_a_server_to_test_it():
    assert preset_names() == sorted(VENDORS)


@every_feed
async def test_only_finished_bars_count_and_chatter_is_no_fault(feed):
    async with connected(feed) as (vendor, source):
        await source.state("up")
        await source.until(lambda: vendor.subscribed == set(vendor.symbols))
        for number in range(3):
            for place, symbol in enumerate(vendor.symbols):
                await play_bar(vendor, symbol, number, 100 * (place + 1) + number)
            for message in vendor.chatter:
                await vendor.send(message)
        for symbol in vendor.symbols if vendor.closing != "arrival" else ():
            await vendor.send(vendor.candle(symbol, START + 3 * vendor.seconds, 999, False))
        await vendor.send("the end")
        await source.until(lambda: source.rejections)
        assert source.link.state == "up"
    assert [rejection.excerpt for rejection in source.rejections] == ["the end"]
    assert source.closes == [100, 200, 101, 201, 102, 202]
    key, time = (vendor.symbols[1], vendor.interval), (START + 2 * vendor.seconds) * 10**6
    assert source.bars[-1] == (key, time, 202, 201.5, 203, 201, 2020, 0)


@every_feed
async def test_it_subscribes_again_and_drops_the_candle_that_an_outage_cut_short(feed):
    async with connected(feed) as (vendor, source):
        await source.state("up")
        symbol = vendor.symbols[0]
        if vendor.closing != "arrival":
            await vendor.send(vendor.candle(symbol, START, 999, False))
        await vendor.socket.close()
        await source.until(lambda: vendor.connections == 2 and symbol in vendor.subscribed)
        await play_bar(vendor, symbol, 1, 101)
        await play_bar(vendor, symbol, 2, 102)
        await source.has_bars(1)
        await source.state("up")
    assert source.closes[0] == 101


@every_feed
async def test_a_refused_subscription_is_shown_in_the_vendors_words_and_tried_again(feed):
    async with connected(feed, symbols=[UNKNOWN]) as (vendor, source):
        await source.state("refused", UNKNOWN)
        if feed != "coinbase":  # Its heartbeats were accepted, so the connection is kept.
            await source.until(lambda: vendor.connections > 1)
        await source.state("refused", UNKNOWN)
    assert not source.rejections


@pytest.mark.parametrize("feed", ["kraken", "okx", "massive"])
async def test_one_refused_symbol_is_shown_while_the_others_flow(feed):
    symbol = VENDORS[feed].symbols[0]
    async with connected(feed, symbols=[UNKNOWN, symbol]) as (vendor, source):
        await source.until(lambda: vendor.subscribed)
        for number in range(3):
            await play_bar(vendor, symbol, number, 100 + number)
        await source.has_bars(2)
        assert (source.link.state, vendor.connections) == ("refused", 1)


@pytest.mark.parametrize("feed", ["alpaca", "massive"])
async def test_a_refused_login_is_shown_without_the_key_that_the_vendor_repeats(feed, caplog):
    caplog.set_level("DEBUG", "streamvol")
    wrong = {"key": "WRONG0KEY0123", "secret": 'wrong"secret'}
    async with connected(feed, secrets=wrong) as (vendor, source):
        await source.state("refused", "auth failed")
        await source.until(lambda: vendor.connections > 1)
    assert "***" in caplog.text
    assert "wrong" not in caplog.text.lower()
    assert not vendor.subscribed


@pytest.mark.parametrize("feed", ["kraken", "coinbase"])
async def test_snapshots_are_sorted_and_counted_once(feed):
    async with connected(feed) as (vendor, source):
        for connection, newest in ((1, 3), (2, 5)):
            await source.until(lambda n=connection: vendor.connections == n and vendor.subscribed)
            candles = [(START + n * vendor.seconds, 100 + n) for n in range(newest, -1, -1)]
            await vendor.send(vendor.snapshot(vendor.symbols[0], candles))
            await source.has_bars(newest)
            await vendor.socket.close()
    assert source.closes == [100, 101, 102, 103, 104]


@pytest.mark.parametrize("feed", ["okx", "bybit"])
async def test_the_vendors_own_ping_is_sent_and_its_answer_is_no_fault(feed):
    vendor = VENDORS[feed]()
    vendor.idle_limit = 5
    async with connected(feed, vendor, keepalive=0.25) as (vendor, source):
        await source.until(lambda: [text for _, text in vendor.requests].count(vendor.ping) >= 2)
    assert (source.rejections, vendor.connections) == ([], 1)


async def test_binance_gets_its_pongs():
    async with connected("binance") as (vendor, source):
        await source.until(lambda: vendor.socket and vendor.socket.latency > 0)


@pytest.mark.parametrize("feed", ["kraken", "coinbase"])
async def test_missing_heartbeats_bring_a_new_connection(feed, caplog):
    async with connected(feed, heartbeat=0.4) as (vendor, source):
        await source.until(lambda: vendor.heartbeat and source.link.state == "up")
        vendor.heartbeat = None
        await source.until(lambda: "silent: no heartbeat" in caplog.text and vendor.connections > 1)


@pytest.mark.parametrize(("feed", "count", "requests"), [("bybit", 25, 3), ("binance", 450, 3)])
async def test_many_symbols_are_sent_in_requests_that_the_vendor_allows(feed, count, requests):
    symbols = [f"S{number}" for number in range(count)]
    async with connected(feed, symbols=symbols) as (vendor, source):
        await source.state("up")
    assert (vendor.subscribed, len(vendor.requests)) == (set(symbols), requests)
    if feed == "binance":
        assert all(later - first > 0.2 for (first, _), (later, _) in pairwise(vendor.requests))


async def test_alpacas_revision_is_passed_on_as_a_correction():
    async with connected("alpaca") as (vendor, source):
        await source.state("up")
        await vendor.send(vendor.candle("AAA", START, 100, True))
        await vendor.send(vendor.candle("AAA", START, 101, True, kind="u"))
        await source.has_bars(2)
    assert [(bar.time, bar.close) for bar in source.bars] == [
        (START * 10**6, c) for c in (100, 101)
    ]


def preset_decoder(feed, interval):
    return make_decoder(
        resolve_source(source_settings(feed=feed, symbols=["X"], interval=interval))
    )


@pytest.mark.parametrize("name", ["futures_kline", "us_spot_mixed"])
async def test_the_binance_recordings_give_exactly_their_closed_bars(market_data, name):
    lines = (market_data / "feeds" / f"recorded_binance_{name}.txt").read_text().splitlines()
    frames = [line.partition(": ")[2] for line in lines if line[:1].isdigit()]
    klines = [json.loads(frame)["data"].get("k") for frame in frames]
    closed = [(k["s"], k["t"] * 1000, float(k["c"])) for k in klines if k and k["x"]]
    async with connected("binance") as (vendor, source):
        await source.state("up")
        for frame in [*frames, "the end"]:
            await vendor.send(frame)
        await source.until(lambda: source.rejections)
    assert [rejection.excerpt for rejection in source.rejections] == ["the end"]
    assert [(bar.key.symbol, bar.time, bar.close) for bar in source.bars] == closed
    assert any(klines)


@pytest.mark.parametrize(
    ("feed", "name", "key", "close", "finished"),
    [
        ("bybit", "kline", ("BTCUSDT", "5m"), 16677, 0),
        ("coinbase", "candles", ("BTC-USD", "5m"), 68920.5, 0),
        ("okx", "candle", ("BTC-USDT", "1d"), 8548.26, 1),
    ],
)
def test_published_examples_are_understood(market_data, feed, name, key, close, finished):
    payload = (market_data / "feeds" / f"example_{feed}_{name}.json").read_bytes()
    decoded = preset_decoder(feed, key[1]).decode(payload)
    assert [(bar.key, bar.close) for bar in decoded.seen] == [(key, close)]
    assert (len(decoded.bars), decoded.rejections) == (finished, [])


def test_okx_is_dialled_on_port_443():
    url = resolve_source(source_settings(feed="okx", symbols=["X"], interval="1m")).url
    assert parse_address(url).port == 443


@pytest.mark.parametrize(
    ("feed", "count"), [("bybit", 11), ("binance", 3), ("alpaca", 3), ("coinbase", 1)]
)
async def test_a_symbol_that_costs_its_whole_request_does_not_cost_the_others(feed, count):
    good = [f"S{number}" for number in range(count)]
    async with connected(feed, symbols=[*good[:2], UNKNOWN, *good[2:]]) as (vendor, source):
        await source.until(lambda: vendor.subscribed == set(good) and source.link.warnings)
        for number in range(2):
            await play_bar(vendor, good[0], number, 100)
        await source.has_bars(1)
    assert list(source.link.warnings.values()) == [f"the feed refuses {UNKNOWN}"]
    assert vendor.connections == 1


async def test_a_symbol_that_the_vendor_hangs_up_on_is_left_out():
    vendor = VENDORS["bybit"]()
    answer = vendor.answer

    async def answer_and_hang_up(request):
        await answer(request)
        if UNKNOWN in str(request):
            await vendor.socket.close()

    vendor.answer, good = answer_and_hang_up, ["A", "B", "C"]
    async with connected("bybit", vendor, symbols=[UNKNOWN, *good]) as (vendor, source):
        await source.state("up")
    assert vendor.subscribed == set(good)
    assert list(source.link.warnings.values()) == [f"the feed refuses {UNKNOWN}"]


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"symbols": ["AAA-USDC"]}, ["AAA-USDC"]),
        ({"symbols": ["AAA-USD", "AAA-USDC"]}, ["AAA-USD", "AAA-USDC"]),
        ({"symbols": ["AAA-USDC"], "rename": {"AAA-USDC": "A"}}, ["A"]),
        ({"symbols": ["AAA-USDC"], "rename": {"AAA-USD": "A"}}, ["A"]),
        ({"symbols": ["USDT-USD", "USDT-USDC"]}, ["USDT-USD"]),
    ],
)
async def test_a_symbol_that_coinbase_sends_by_another_name_keeps_its_own(settings, names):
    sent = settings["symbols"][0].removesuffix("C")
    async with connected("coinbase", **settings) as (vendor, source):
        await source.until(lambda: vendor.subscribed == set(settings["symbols"]))
        await vendor.send(vendor.snapshot(sent, [(START, 100), (START + vendor.seconds, 101)]))
        await source.has_bars(len(names))
    assert [bar.key.symbol for bar in source.bars if bar.close == 100] == names


@pytest.mark.parametrize(
    ("feed", "status", "is_blocked"),
    [("binance", 451, True), ("bybit", 403, True), ("alpaca", 403, False)],
)
async def test_a_blocked_region_is_explained(feed, status, is_blocked):
    vendor = VENDORS[feed]()
    vendor.server_options = {"process_request": lambda socket, _: socket.respond(status, "<html>")}
    async with connected(feed, vendor) as (_, source):
        await source.state("refused", f"HTTP {status}")
        assert ("region" in source.link.detail) == is_blocked
