"""Websocket servers on loopback that behave as the vendors' documentation says theirs do."""

import asyncio
import contextlib
import json
import time
from datetime import UTC, datetime

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

KEY, SECRET = "PK0TEST0KEY", "very/secret+word"
UNKNOWN = "NOSUCH"


@contextlib.asynccontextmanager
async def websocket_server(handler, **options):
    """Yields the URL of a server that runs `handler` for each client."""

    async def quietly(socket):
        with contextlib.suppress(ConnectionClosed):
            await handler(socket)

    async with serve(quietly, "127.0.0.1", 0, close_timeout=0.1, **options) as server:
        scheme = "wss" if options.get("ssl") else "ws"
        yield f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"


def _stamp(seconds, decimals=""):
    return datetime.fromtimestamp(seconds, UTC).strftime(f"%Y-%m-%dT%H:%M:%S{decimals}Z")


def _prices(close, names, kind=float):
    """Each field has a value of its own, so that a swap of two shows."""
    values = (close - 0.5, close + 1, close - 1, close, 10 * close)
    return dict(zip(names.split(), map(kind, values), strict=True))


class Vendor:
    """`candle(symbol, start, close, final)` is the message for one; `answer` is the protocol."""

    interval, seconds = "1m", 60
    symbols = ("AAA", "BBB")
    closing = "flag"
    heartbeat = None
    idle_limit = None  # Seconds without a message from the client before it is cut off.
    server_options = ()

    def __init__(self):
        self.subscribed, self.requests, self.faults = set(), [], []
        self.connections = 0
        self.socket = None

    def serving(self):
        return websocket_server(self._attend, **dict(self.server_options))

    async def send(self, message):
        await self.socket.send(message if isinstance(message, str) else json.dumps(message))

    async def greet(self):
        pass

    async def _attend(self, socket):
        self.socket, self.subscribed, self.logged_in = socket, set(), False
        self.connections += 1
        await self.greet()
        beating = asyncio.create_task(self._beat(socket))
        try:
            while True:
                text = await asyncio.wait_for(socket.recv(), self.idle_limit)
                assert isinstance(text, str), "requests are text frames"
                self.requests.append((time.monotonic(), text))
                await self.answer(text if text == "ping" else json.loads(text))
        except (AssertionError, LookupError, ValueError, TimeoutError) as fault:
            self.faults.append(fault)
        finally:
            beating.cancel()

    async def _beat(self, socket):
        with contextlib.suppress(ConnectionClosed):
            while True:
                await asyncio.sleep(0.02)
                if self.heartbeat and self.subscribed:
                    await socket.send(json.dumps(self.heartbeat))


class Binance(Vendor):
    server_options = (("ping_interval", 0.05), ("ping_timeout", 5))

    async def answer(self, request):
        assert request["method"] == "SUBSCRIBE"
        assert isinstance(request["id"], int)
        names = [stream.removesuffix("@kline_1m") for stream in request["params"]]
        assert all(name.isalnum() and name == name.lower() for name in names)
        if UNKNOWN.lower() in names:
            await self.send(
                {"error": {"code": 2, "msg": f"Invalid {UNKNOWN}"}, "id": request["id"]}
            )
            return
        self.subscribed |= {name.upper() for name in names}
        await self.send({"result": None, "id": request["id"]})

    def candle(self, symbol, start, close, final):
        decoys = {"T": start * 1000 + 59_999, "L": 77, "V": "1", "Q": "2"}
        kline = {"t": start * 1000, "s": symbol, "i": "1m", "x": final} | decoys
        return {"e": "kline", "s": symbol, "k": kline | _prices(close, "o h l c v", str)}

    chatter = ({"e": "serverShutdown", "E": 1}, {"result": None, "id": 9})


class Kraken(Vendor):
    symbols, closing = ("AAA/USD", "BBB/USD"), "next"
    chatter = ({"channel": "heartbeat"}, {"method": "pong"})
    heartbeat = chatter[0]

    async def greet(self):
        await self.send({"channel": "status", "type": "update", "data": [{"system": "online"}]})

    async def answer(self, request):
        params = request["params"]
        assert (request["method"], params["channel"], params["interval"]) == (
            "subscribe",
            "ohlc",
            1,
        )
        for symbol in params["symbol"]:
            if symbol == UNKNOWN:
                reply = {"success": False, "error": f"Currency pair not supported {symbol}"}
            else:
                self.subscribed.add(symbol)
                reply = {"success": True, "result": {"channel": "ohlc", "symbol": symbol}}
            await self.send({"method": "subscribe"} | reply)

    def candle(self, symbol, start, close, final):
        return self.snapshot(symbol, [(start, close)]) | {"type": "update"}

    def snapshot(self, symbol, candles):
        data = [
            {"symbol": symbol, "interval": 1, "interval_begin": _stamp(start, ".000000000")}
            | {"timestamp": _stamp(start + 60)}
            | _prices(close, "open high low close volume")
            for start, close in candles
        ]
        return {"channel": "ohlc", "type": "snapshot", "data": data}


class Coinbase(Vendor):
    interval, seconds = "5m", 300
    symbols, closing = ("AAA-USD", "BBB-USD"), "next"
    chatter = ({"channel": "heartbeats", "events": [{"heartbeat_counter": 3}]},)

    async def answer(self, request):
        assert request["type"] == "subscribe"
        if request["channel"] == "heartbeats":
            self.heartbeat = self.chatter[0]
        else:
            assert request["channel"] == "candles"
            if UNKNOWN in request["product_ids"]:
                await self.send({"type": "error", "message": f"failure to subscribe to {UNKNOWN}"})
                return
            self.subscribed |= set(request["product_ids"])
        await self.send({"channel": "subscriptions", "events": [{"subscriptions": {}}]})

    def candle(self, symbol, start, close, final):
        return self.snapshot(symbol, [(start, close)], "update")

    def snapshot(self, symbol, candles, kind="snapshot"):
        listed = [
            {"start": str(start), "product_id": symbol}
            | _prices(close, "open high low close volume", str)
            for start, close in candles
        ]
        return {"channel": "candles", "events": [{"type": kind, "candles": listed}]}


class Alpaca(Vendor):
    closing = "arrival"
    # A daily bar is only the day so far.
    chatter = ([{"T": "d", "S": "AAA", "t": "2024-01-02T05:00:00Z", "c": 1.0}],)

    async def greet(self):
        await self.send([{"T": "success", "msg": "connected"}])

    async def answer(self, request):
        if request["action"] == "auth":
            self.logged_in = (request["key"], request["secret"]) == (KEY, SECRET)
            if self.logged_in:
                await self.send([{"T": "success", "msg": "authenticated"}])
            else:
                await self.send([{"T": "error", "code": 402, "msg": f"auth failed: {request}"}])
                await self.socket.close()
            return
        assert self.logged_in
        assert (request["action"], request["updatedBars"]) == ("subscribe", request["bars"])
        if UNKNOWN in request["bars"]:
            await self.send([{"T": "error", "code": 405, "msg": f"symbol limit: {UNKNOWN}"}])
            return
        self.subscribed |= set(request["bars"])
        await self.send([{"T": "subscription", "bars": request["bars"]}])

    def candle(self, symbol, start, close, final, kind="b"):
        return [{"T": kind, "S": symbol, "t": _stamp(start)} | _prices(close, "o h l c v")]


class Massive(Vendor):
    closing = "arrival"
    chatter = ([{"ev": "status", "status": "success", "message": "subscribed to: AM.AAA"}],)

    async def greet(self):
        await self._status("connected", "Connected Successfully")

    async def answer(self, request):
        if request["action"] == "auth":
            self.logged_in = request["params"] == KEY
            if self.logged_in:
                await self._status("auth_success", "authenticated")
            else:
                await self._status("auth_failed", f"auth failed: {request}")
            return
        assert self.logged_in
        assert request["action"] == "subscribe"
        for channel in request["params"].split(","):
            assert channel.startswith("AM.")
            if channel == f"AM.{UNKNOWN}":
                await self._status("error", f"not authorized: {channel}")
            else:
                self.subscribed.add(channel[3:])
                await self._status("success", f"subscribed to: {channel}")

    def candle(self, symbol, start, close, final):
        times = {"s": start * 1000, "e": start * 1000 + 60_000}
        return [{"ev": "AM", "sym": symbol, "op": 1, "av": 2} | times | _prices(close, "o h l c v")]

    async def _status(self, status, message):
        await self.send([{"ev": "status", "status": status, "message": message}])


class Okx(Vendor):
    symbols = ("AAA-USDT", "BBB-USDT")
    ping = "ping"
    chatter = ("pong", {"event": "notice", "code": "64008", "msg": "upgrade soon"})

    async def answer(self, request):
        if request == "ping":
            await self.send("pong")
            return
        assert request["op"] == "subscribe"
        for arg in request["args"]:
            assert arg["channel"] == "candle1m"
            if arg["instId"] == UNKNOWN:
                await self.send({"event": "error", "code": "60018", "msg": f"no {UNKNOWN}"})
            else:
                self.subscribed.add(arg["instId"])
                await self.send({"event": "subscribe", "arg": arg})

    def candle(self, symbol, start, close, final):
        prices = _prices(close, "o h l c v", str).values()
        row = [str(start * 1000), *prices, "3", "4", "1" if final else "0"]
        return {"arg": {"channel": "candle1m", "instId": symbol}, "data": [row]}


class Bybit(Vendor):
    ping = '{"op":"ping"}'
    chatter = ({"success": True, "ret_msg": "pong", "op": "ping"},)

    async def answer(self, request):
        if request["op"] == "ping":
            await self.send(self.chatter[0])
            return
        assert request["op"] == "subscribe"
        assert len(request["args"]) <= 10
        assert all(topic.startswith("kline.1.") for topic in request["args"])
        names = {topic.removeprefix("kline.1.") for topic in request["args"]}
        if UNKNOWN in names:
            await self.send({"success": False, "ret_msg": f"Invalid {UNKNOWN}", "op": "subscribe"})
            return
        self.subscribed |= names
        await self.send({"success": True, "ret_msg": "subscribe", "op": "subscribe"})

    def candle(self, symbol, start, close, final):
        times = {"start": start * 1000, "end": start * 1000 + 59_999, "timestamp": start * 1000 + 7}
        prices = _prices(close, "open high low close volume", str)
        data = [times | {"interval": "1", "confirm": final} | prices]
        return {"topic": f"kline.1.{symbol}", "type": "snapshot", "data": data}


VENDORS = {kind.__name__.lower(): kind for kind in Vendor.__subclasses__()}
