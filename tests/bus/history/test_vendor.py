import asyncio
import gzip
import json
import time
from urllib.parse import parse_qsl

import pytest

from streamvol.bus.history.errors import HistoryError
from streamvol.bus.history.vendor import open_history
from streamvol.bus.settings.history import masked_history
from streamvol.bus.settings.resolve import resolve_source
from streamvol.bus.settings.tables import SourceSettings
from streamvol.common.errors import InputError
from streamvol.common.typed_toml import convert
from streamvol.data.intervals import DAY, HOUR, MINUTE, SECOND
from streamvol.data.times import parse_time
from tests.support.certificates import Certificates
from tests.support.history_vendors import FEEDS, KEY, SECRET, HistoryVendor, made_bars

OPEN = parse_time("2026-12-10T15:00:00Z")  # The start of the bar that is still open.
NOW = OPEN + 40 * SECOND
LATER = OPEN + 30 * DAY
FAST = (10**6, 1)


@pytest.fixture(autouse=True)
def _our_clock_is_fast(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: (NOW + 3 * MINUTE) / SECOND)


def source(**table):
    return convert(table, SourceSettings, "test")


def history_of(vendor, **keys):
    table = {
        "feed": vendor.feed,
        "url": "ws://127.0.0.1:1/ws",
        "history_url": vendor.url,
        "symbols": ["X"],
        "interval": "5m" if vendor.feed == "coinbase" else "1m",
        "secrets": {"key": KEY, "secret": SECRET},
        "history": {"requests": 10_000},
    }
    return open_history(source(**table | keys))


async def fetched(vendor, interval="1m", start=None, end=LATER, most=None, symbol="X", **keys):
    async with history_of(vendor, **keys) as history:
        return await history.bars(symbol, interval, start, end, most)


def minutes(vendor, count, last=OPEN):
    bars = made_bars("X", "1m", range(last - count * MINUTE, last + 1, MINUTE))
    vendor.add("X", "1m", bars)
    return bars[:-1]


@pytest.mark.parametrize("feed", FEEDS)
async def test_the_newest_finished_bars_come_in_few_requests(feed):
    with HistoryVendor(feed, now=NOW, rate=FAST) as vendor:
        bars = minutes(vendor, 2100)
        got = await fetched(vendor, most=2000)
    kraken = feed == "kraken"
    assert got == (bars[-720 if kraken else -2000 :], OPEN, kraken)
    assert len(vendor.requests) <= {"okx": 8, "coinbase": 8, "binance": 3, "bybit": 3}.get(feed, 1)


@pytest.mark.parametrize("feed", [feed for feed in FEEDS if feed != "kraken"])
async def test_short_pages_holes_and_a_listing_date_lose_nothing(feed):
    with HistoryVendor(feed, now=NOW, page=70, rate=FAST) as vendor:
        bars = minutes(vendor, 200, OPEN - 3 * DAY)
        vendor.withhold("X", "1m", [OPEN - 3 * DAY])
        bars += minutes(vendor, 200)
        vendor.withhold("X", "1m", [bars.pop(place).time for place in (-1, 300, 5)])
        assert await fetched(vendor, most=2000) == (bars, OPEN, True)
        assert len(vendor.requests) < (50 if feed == "coinbase" else 25)
        got = await fetched(vendor, start=bars[10].time, end=bars[350].time)
        assert got == (bars[10:350], bars[350].time, False)


@pytest.mark.parametrize("feed", FEEDS)
async def test_a_daily_bar_is_its_date(feed):
    today = OPEN // DAY * DAY  # The span holds a clock change, and both of Massive's stamps.
    bars = made_bars("X", "1d", range(today - 60 * DAY, today + 1, DAY))
    with HistoryVendor(feed, now=NOW, rate=FAST) as vendor:
        vendor.add("X", "1d", bars)
        assert await fetched(vendor, "1d", most=100) == (bars[:-1], today, True)
        assert (await fetched(vendor, "1d", bars[3].time, bars[58].time)).bars == bars[3:58]


async def test_a_day_in_new_york_is_not_over_at_midnight_utc():
    day = OPEN // DAY * DAY - DAY
    with HistoryVendor("alpaca", now=day + DAY + HOUR // 2) as vendor:
        vendor.add("X", "1d", bars := made_bars("X", "1d", [day - DAY, day]))
        assert await fetched(vendor, "1d", most=1) == (bars[:1], day, False)


@pytest.mark.parametrize("feed", ["alpaca", "massive"])
async def test_a_plan_that_lags_claims_no_more_than_it_has(feed):
    with HistoryVendor(feed, now=NOW) as vendor:
        bars, vendor.lag = minutes(vendor, 100), 15 * MINUTE
        got = await fetched(vendor, start=bars[0].time)
    assert OPEN - 17 * MINUTE <= got.finished_until <= OPEN - 15 * MINUTE
    assert got.bars == [bar for bar in bars if bar.time < got.finished_until]


@pytest.mark.parametrize("feed", FEEDS)
async def test_an_error_is_never_an_empty_page(feed):
    with HistoryVendor(feed, now=NOW, rate=FAST) as vendor:
        minutes(vendor, 5)
        with pytest.raises(HistoryError) as unknown:
            await fetched(vendor, symbol="Y", most=5)
        assert unknown.value.symbol_only
        for reply in [(503, b""), (200, b"<html>"), (200, {}), (302, b"", {"Location": "/"})]:
            vendor.answer(*reply)
            with pytest.raises(HistoryError) as error:
                await fetched(vendor, most=5)
            assert not error.value.symbol_only
        assert len(vendor.requests) == 5


@pytest.mark.parametrize("feed", FEEDS)
async def test_a_short_wait_is_sat_out_and_a_long_one_binds_every_caller(feed):
    with HistoryVendor(feed, now=NOW, rate=FAST) as vendor:
        bars = minutes(vendor, 5)
        async with history_of(vendor) as one, history_of(vendor) as other:
            vendor.limit({"Retry-After": "0.1"})
            assert (await one.bars("X", "1m", None, OPEN, 3)).bars == bars[-3:]
            assert vendor.requests[1].at - vendor.requests[0].at >= 0.1
            vendor.limit({"X-RateLimit-Reset": NOW // SECOND + 90})
            vendor.requests.clear()
            for history in (one, other):
                with pytest.raises(HistoryError) as error:
                    await history.bars("X", "1m", None, OPEN, 3)
                assert error.value.retry_after == pytest.approx(90, abs=5)
            assert len(vendor.requests) == 1


async def test_concurrent_calls_keep_within_the_rate():
    with HistoryVendor("binance", now=NOW) as vendor:
        minutes(vendor, 5)
        async with history_of(vendor, history={"requests": 2, "per_seconds": 0.1}) as history:
            began = time.monotonic()
            await asyncio.gather(*(history.bars("x", "1m", None, OPEN, 2) for _ in range(6)))
    assert [request.at - began >= n // 2 * 0.1 for n, request in enumerate(vendor.requests)] == [
        True
    ] * 6


async def test_a_key_stays_on_its_host_and_out_of_errors():
    with HistoryVendor("massive", now=NOW) as vendor, HistoryVendor("massive") as elsewhere:
        vendor.answer(200, {"status": "OK", "next_url": f"{elsewhere.url}/more?cursor=1"}, times=2)
        with pytest.raises(HistoryError, match="do not come to an end"):
            await fetched(vendor, most=5)
        assert (vendor.requests[1].path, elsewhere.requests) == ("/more", [])
        vendor.keys = ("another", "")
        with pytest.raises(HistoryError, match=r"401 .*Unknown API Key \*\*\*$"):
            await fetched(vendor, most=5)


async def test_the_server_is_verified_and_loopback_takes_no_proxy(tmp_path, monkeypatch):
    files = Certificates(tmp_path)
    monkeypatch.setenv("https_proxy", "socks5://127.0.0.1:1")
    with HistoryVendor("binance", now=NOW, tls=files.server_context()) as vendor:
        bars = minutes(vendor, 5)
        with pytest.raises(HistoryError, match="certificate is not trusted"):
            await fetched(vendor, most=5)
        assert (await fetched(vendor, most=5, tls={"ca": files.ca})).bars == bars


@pytest.mark.parametrize(
    ("stream", "feed"), [("iex",) * 2, ("sip",) * 2, ("delayed_sip", "sip"), ("boats",) * 2]
)
async def test_alpaca_is_asked_for_the_feed_that_is_streamed(stream, feed):
    with HistoryVendor("alpaca", now=NOW) as vendor:
        minutes(vendor, 5)
        await fetched(vendor, most=5, url=f"ws://127.0.0.1:1/v2/{stream}")
    assert vendor.requests[0].query["feed"] == feed


async def test_an_unknown_stream_is_not_filled_from_another():
    url = "ws://127.0.0.1:1/v1beta1/overnight"
    with HistoryVendor("alpaca", now=NOW) as vendor:
        bars = minutes(vendor, 5)
        with pytest.raises(HistoryError, match=r"stream 'overnight'.* history\.streams"):
            await fetched(vendor, most=5, url=url)
        assert not vendor.requests
        named = {"streams": {"overnight": "boats"}}
        assert (await fetched(vendor, most=5, url=url, history=named)).bars == bars
    assert vendor.requests[0].query["feed"] == "boats"


@pytest.mark.parametrize(("interval", "length"), [("5m", 5 * MINUTE), ("1h", HOUR)])
async def test_bars_keep_to_the_clock_wherever_a_span_starts(interval, length):
    bars = made_bars("X", interval, range(OPEN - 500 * length, OPEN, length))
    with HistoryVendor("massive", now=NOW + 2 * MINUTE, page=70, rate=FAST) as vendor:
        vendor.add("X", interval, bars)
        assert (await fetched(vendor, interval, most=300)).bars == bars[-300:]
        got = await fetched(vendor, interval, bars[9].time + MINUTE, bars[99].time + MINUTE)
    assert got.bars == bars[10:100]
    assert int(vendor.requests[-1].path.rpartition("/")[2]) == bars[100].time // 1000 - 1


@pytest.mark.parametrize(
    ("feed", "status", "body", "cause", "is_blocked"),
    [
        ("binance", 451, {"code": 0, "msg": "Not available"}, "refused", True),
        ("bybit", 403, b"<html>The request could not be satisfied</html>", "refused", True),
        ("bybit", 403, b"{\n  error: Blocked\n}", "refused", True),
        ("okx", 200, {"code": "50121", "msg": "No access"}, "refused", True),
        ("massive", 403, b"<html>No access from your country</html>", "refused", True),
        ("bybit", 403, {"retCode": 10018, "retMsg": "Over the limit"}, "rate", False),
        ("bybit", 403, b"access too frequent", "rate", False),
        ("alpaca", 403, b"<html>Forbidden</html>", "refused", False),
    ],
)
async def test_a_blocked_region_is_neither_a_ban_nor_a_bad_key(
    feed, status, body, cause, is_blocked
):
    with HistoryVendor(feed, now=NOW) as vendor:
        vendor.answer(status, body)
        with pytest.raises(HistoryError) as error:
            await fetched(vendor, most=5)
    assert (error.value.cause, "region" in error.value.detail) == (cause, is_blocked)
    assert error.value.retry_after == (600 if cause == "rate" else 0)


def test_binance_is_reached_at_hosts_that_serve_the_us():
    table = {"feed": "binance", "symbols": ["X"], "interval": "1m"}
    assert resolve_source(source(**table)).url == "wss://data-stream.binance.vision/ws"
    for given in (source(**table), source(**table, url="wss://stream.binance.com:9443/ws")):
        assert open_history(given).origin == "https://data-api.binance.vision:443"


def test_a_preset_pointed_elsewhere_has_no_history():
    table = {"feed": "okx", "symbols": ["X"], "interval": "1m"}
    assert open_history(source(**table)).origin == "https://www.okx.com:443"
    assert open_history(source(**table, url="ws://127.0.0.1:1")) is None
    assert open_history(source(url="mqtt://127.0.0.1:1")) is None


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({}, "history.url: must start with http"),
        ({"url": "http://127.0.0.1:0/${end}"}, "history.url: the host or the port"),
        ({"url": "http://127.0.0.1:1/"}, "needs .{start}"),
        ({"url": "http://127.0.0.1:1/${end}/${symbl}"}, "did you mean 'symbol'"),
        ({"url": "http://127.0.0.1:1/${end}", "bars": "a b"}, "history.bars: .* not JMESPath"),
    ],
)
def test_wrong_settings_are_refused_at_once(history, message):
    with pytest.raises(InputError, match=message):
        open_history(source(url="mqtt://127.0.0.1:1", interval="1m", history=history))


def test_literal_secrets_are_masked():
    url = "https://me:hush@127.0.0.1/hush0123456789abcdefghij/bars?k=hush&to=${end}&hush"
    given = source(feed="okx", history={"url": url, "headers": {"X-Key": "hush"}})
    shown = masked_history(given.history, "http://me:hush@127.0.0.1")
    assert shown["history"]["url"] == "https://***@127.0.0.1/***/bars?k=***&to=${end}&***"
    assert "hush" not in str(shown)


@pytest.mark.parametrize(
    ("feed", "interval", "count", "last", "close"),
    [
        ("alpaca", "1d", 2, "2022-02-02", 175.84),
        ("massive", "1d", 2, "2005-04-04", 1.4675),
        ("kraken", "1m", 720, 1762820160, 105899.4),
        ("bybit", "1h", 3, 1670608800, 17055.5),
        ("okx", "1m", 2, 1747094040, 102820.4),
        ("coinbase", "1h", 2, 1712192400, 66181.6),
    ],
)
async def test_recorded_replies(market_data, feed, interval, count, last, close):
    (file,) = (market_data / "history").glob(f"{feed}_*")
    last = parse_time(last)
    with HistoryVendor(feed, now=NOW) as vendor:
        vendor.answer(200, file.read_bytes())
        if feed == "alpaca":
            vendor.answer(200, {"bars": {}, "next_page_token": None})
        end = LATER if feed == "kraken" else last + SECOND
        bars = (await fetched(vendor, interval, None, end, count + (feed == "kraken"))).bars
    assert (len(bars), bars[-1].time, bars[-1].close) == (count, last, close)
    assert all(bar.low <= min(bar.open, bar.close) <= bar.high for bar in bars)


async def test_recorded_binance_replies(market_data):
    file = market_data / "history" / "binance_klines_rest.json.gz"
    for record in json.loads(gzip.decompress(file.read_bytes())):
        rows, interval = record["reply"], dict(parse_qsl(record["query"]))["interval"]
        with HistoryVendor("binance", now=NOW) as vendor:
            vendor.answer(200, rows, times=5)
            got = await fetched(vendor, interval, rows[0][0] * 1000, rows[-1][0] * 1000 + 1)
        assert [(b.time // 1000, b.open, b.high, b.low, b.close, b.volume) for b in got.bars] == [
            (row[0], *map(float, row[1:6])) for row in rows
        ]
