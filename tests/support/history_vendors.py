"""The seven vendors' history on loopback, paging, limiting and erring as they are documented to.

    with HistoryVendor("binance") as vendor:
        vendor.add("BTCUSDT", "1m", bars)
        settings = {"feed": "binance", "url": ..., "history_url": vendor.url}

Times are microseconds. A daily bar is added under its date, and served with the vendor's stamp.
"""

import json
import threading
import time
from collections import defaultdict, deque
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit
from zoneinfo import ZoneInfo

from streamvol.data.bars import Bar, SeriesKey, format_time, to_datetime
from streamvol.data.intervals import DAY, MINUTE, SECOND, interval_length, normalise_interval
from streamvol.data.times import parse_time

FEEDS = ("alpaca", "binance", "bybit", "coinbase", "kraken", "massive", "okx")
KEY, SECRET = "history-key-1234", "history-secret-5678"

# Rows a page; requests, and the seconds in which they are allowed.
_LIMITS = {
    "alpaca": (10_000, 200, 60),
    "binance": (1000, 3000, 60),
    "bybit": (1000, 600, 5),
    "coinbase": (350, 10, 1),
    "kraken": (720, 1, 1),
    "massive": (50_000, 100, 1),
    "okx": (300, 20, 2),
}
_UNKNOWN = {
    "alpaca": (400, {"message": "invalid symbol"}),
    "binance": (400, {"code": -1121, "msg": "Invalid symbol."}),
    "bybit": (200, {"retCode": 10001, "retMsg": "Not supported symbols", "result": {}}),
    "coinbase": (400, {"error": "INVALID_ARGUMENT", "message": "ProductID is invalid"}),
    "kraken": (200, {"error": ["EQuery:Unknown asset pair"]}),
    "massive": (400, {"status": "ERROR", "error": "Ticker was incorrectly formatted"}),
    "okx": (200, {"code": "51001", "msg": "Instrument ID does not exist", "data": []}),
}
_TOO_FAST = {
    "alpaca": (429, {"message": "too many requests."}),
    "binance": (429, {"code": -1003, "msg": "Too many requests."}),
    "bybit": (200, {"retCode": 10006, "retMsg": "Too many visits!", "result": {}}),
    "coinbase": (429, {"error": "rate limit exceeded"}),
    "kraken": (200, {"error": ["EGeneral:Too many requests"]}),
    "massive": (429, {"status": "ERROR", "error": "maximum requests per minute"}),
    "okx": (200, {"code": "50011", "msg": "Too Many Requests", "data": []}),
}
_COUNTS = {"ONE": 1, "TWO": 2, "FOUR": 4, "FIVE": 5, "SIX": 6, "FIFTEEN": 15, "THIRTY": 30}


class Request(NamedTuple):
    at: float  # time.monotonic()
    path: str
    query: dict
    headers: dict


def made_bars(symbol, interval, times):
    """Bars whose prices depend only on their times."""
    key, length = SeriesKey(symbol, interval), interval_length(interval)
    closes = ((time, 100 + time // length * 7919 % 101 / 64) for time in times)
    return [Bar(key, time, c, c - 0.25, c + 0.5, c - 0.5, 10.0) for time, c in closes]


class HistoryVendor:
    """`now` fixes the vendor's clock. `page` and `rate` replace the documented limits."""

    def __init__(self, feed, *, now=None, page=None, rate=None, tls=None):
        self.feed, self.now = feed, now
        self.page = page or _LIMITS[feed][0]
        self.rate = rate or _LIMITS[feed][1:]
        self.requests = []
        self.too_fast = 0  # Requests that broke the rate.
        self.down = False  # While true, every request gets 503.
        self.lag = 0  # Microseconds by which Alpaca's or Massive's plan is behind.
        self.keys = None  # (key, secret) to insist on. Otherwise any will do, but not none.
        self._bars = defaultdict(dict)
        self._scripted = deque()
        self._lock = threading.RLock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.vendor = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def add(self, symbol, interval, bars):
        """Add or replace `Bar`s. One is served from its start, unfinished until its end."""
        with self._lock:
            self._bars[symbol, interval].update((bar.time, bar) for bar in bars)

    def withhold(self, symbol, interval, times):
        with self._lock:
            for start in times:
                del self._bars[symbol, interval][start]

    def answer(self, status, body=b"", headers=None, times=1):
        """Give this reply to the next requests, whatever they ask."""
        self._scripted.extend([(status, body, headers or {})] * times)

    def limit(self, headers=None, times=1):
        """Tell the next requests, in the vendor's way, that they came too fast."""
        self.answer(*_TOO_FAST[self.feed], headers, times)

    def clock(self):
        return time.time_ns() // 1000 if self.now is None else self.now

    def reply(self, request):
        with self._lock:
            self.requests.append(request)
            count, seconds = self.rate
            if self._scripted:
                return self._scripted.popleft()
            if self.down:
                return 503, b"<html>Service Unavailable</html>", {}
            if len(self.requests) > count and request.at - self.requests[-count - 1].at < seconds:
                self.too_fast += 1
                reset = {"X-RateLimit-Reset": self.clock() // SECOND + seconds}
                headers = {"binance": {"Retry-After": seconds}, "alpaca": reset}
                return *_TOO_FAST[self.feed], headers.get(self.feed, {})
            try:
                return *getattr(self, f"_{self.feed}")(request, request.query), {}
            except KeyError:
                return *_UNKNOWN[self.feed], {}

    def _between(self, symbol, interval, first, last, stamp=lambda bar: bar.time):
        if not any(known == symbol for known, _ in self._bars):
            raise KeyError(symbol)
        last = min(last, self.clock() - self.lag)
        held = self._bars[symbol, normalise_interval(interval)].values()
        near = (bar for bar in held if first - DAY <= bar.time <= last + DAY)
        return sorted((bar for bar in near if first <= stamp(bar) <= last), key=lambda b: b.time)

    def _size(self, query, default):
        return min(int(query.get("limit", default)), self.page)

    def _binance(self, request, query):
        assert request.path == "/api/v3/klines"
        span = int(query["startTime"]) * 1000, int(query["endTime"]) * 1000
        bars = self._between(query["symbol"], query["interval"], *span)
        return 200, [[bar.time // 1000, *_texts(bar)] for bar in bars[: self._size(query, 500)]]

    def _bybit(self, request, query):
        assert (request.path, query["category"]) == ("/v5/market/kline", "spot")
        name = query["interval"]
        span = int(query["start"]) * 1000, int(query["end"]) * 1000
        bars = self._between(query["symbol"], f"{name}m" if name.isdigit() else f"1{name}", *span)
        rows = [[str(bar.time // 1000), *_texts(bar), "0"] for bar in reversed(bars)]
        return 200, {"retCode": 0, "result": {"list": rows[: self._size(query, 200)]}}

    def _okx(self, request, query):
        assert request.path == "/api/v5/market/history-candles"
        span = int(query["before"]) * 1000 + 1, int(query["after"]) * 1000 - 1
        bars = self._between(query["instId"], query["bar"].removesuffix("utc"), *span)
        rows = [
            [str(bar.time // 1000), *_texts(bar), "0", "0", str(int(self._has_ended(bar)))]
            for bar in bars[::-1][: self._size(query, 100)]
        ]
        return 200, {"code": "0", "msg": "", "data": rows}

    def _kraken(self, request, query):
        assert request.path == "/0/public/OHLC"
        bars = self._between(query["pair"], f"{query['interval']}m", 0, self.clock())
        if bars and self._has_ended(bars[-1]):  # The last row is always the open bar.
            step = int(query["interval"]) * MINUTE
            bars.append(bars[-1]._replace(time=bars[-1].time + step))
        since = int(query.get("since", 0)) * SECOND
        bars = [bar for bar in bars[-self.page - 1 : -1] if bar.time > since] + bars[-1:]
        rows = [[bar.time // SECOND, *_texts(bar)[:4], "0", str(bar.volume), 1] for bar in bars]
        last = rows[-2][0] if len(rows) > 1 else since // SECOND
        return 200, {"error": [], "result": {"last": last, "XXBTZUSD": rows}}

    def _coinbase(self, request, query):
        symbol = request.path.removeprefix("/api/v3/brokerage/market/products/")
        count, unit = query["granularity"].split("_")
        interval = normalise_interval(f"{_COUNTS[count]}{unit}")
        first, last = int(query["start"]) * SECOND, int(query["end"]) * SECOND
        if last - first > 350 * interval_length(interval):
            return 400, {"error": "INVALID_ARGUMENT", "message": "more than 350 candles"}
        bars = self._between(symbol.removesuffix("/candles"), interval, first, last)
        names = ("start", "open", "high", "low", "close", "volume")
        rows = [(str(bar.time // SECOND), *_texts(bar)) for bar in bars[::-1][: self.page]]
        return 200, {"candles": [dict(zip(names, row, strict=True)) for row in rows]}

    def _alpaca(self, request, query):
        assert request.path == "/v2/stocks/bars"
        keys = tuple(map(request.headers.get, ("apca-api-key-id", "apca-api-secret-key")))
        if not all(keys) or keys != (self.keys or keys):
            return 403, {"message": f"forbidden: {keys[0]}"}
        first, last = parse_time(query["start"]), parse_time(query["end"])
        if self.lag and last > self.clock() - self.lag:
            return 403, {"message": "subscription does not permit querying recent SIP data"}
        bars = self._between(query["symbols"], query["timeframe"], first, last, self._stamp)
        skip = int(query.get("page_token", "0+=").removesuffix("+="))
        stop = skip + self._size(query, 1000)
        rows = [_letters(bar, format_time(self._stamp(bar))) for bar in bars[skip:stop]]
        token = f"{stop}+=" if stop < len(bars) else None
        return 200, {"bars": {query["symbols"]: rows} if rows else {}, "next_page_token": token}

    def _massive(self, request, query):
        key = request.headers.get("authorization", "").removeprefix("Bearer ")
        if not key or (self.keys and key != self.keys[0]):
            return 401, {"status": "ERROR", "error": f"Unknown API Key {key}"}
        symbol, _, count, unit, *span = request.path.removeprefix("/v2/aggs/ticker/").split("/")
        first, last = (int(ms) * 1000 for ms in span)
        bars = self._between(symbol, count + unit, first, last, self._stamp)
        if unit in ("minute", "hour"):  # Such bars count from the minute that the request starts.
            shift = first // MINUTE * MINUTE % interval_length(normalise_interval(count + unit))
            bars = [bar._replace(time=bar.time + shift) for bar in bars]
        skip = int(query.get("cursor", 0))
        stop = skip + self._size(query, 5000)
        reply = {"status": "DELAYED" if self.lag else "OK"}
        if rows := [_letters(bar, self._stamp(bar) // 1000) for bar in bars[skip:stop]]:
            reply["results"] = rows
        if stop < len(bars):
            reply["next_url"] = f"{self.url}{request.path}?cursor={stop}&limit={stop - skip}"
        return 200, reply

    def _has_ended(self, bar):
        return bar.time + interval_length(bar.key.interval) <= self.clock()

    def _stamp(self, bar):
        if interval_length(bar.key.interval) < DAY:
            return bar.time
        day = to_datetime(bar.time)
        if self.feed == "massive" and day >= datetime(2026, 12, 7, tzinfo=UTC):
            day -= timedelta(hours=3)
        return int(day.replace(tzinfo=ZoneInfo("America/New_York")).timestamp()) * SECOND


def _texts(bar):
    return [repr(float(x)) for x in (bar.open, bar.high, bar.low, bar.close, bar.volume)]


def _letters(bar, stamp):
    return {"t": stamp} | dict(zip("ohlcv", map(float, _texts(bar)), strict=True))


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        vendor, parts = self.server.vendor, urlsplit(self.path)
        sent = {name.lower(): value for name, value in self.headers.items()}
        request = Request(time.monotonic(), unquote(parts.path), dict(parse_qsl(parts.query)), sent)
        status, body, headers = vendor.reply(request)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response_only(status)
        date = formatdate(vendor.clock() // SECOND, usegmt=True)
        for name, value in ({"Date": date, "Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
