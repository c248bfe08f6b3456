"""Each preset in the real daemon, against a loopback vendor that has a feed and a history."""

import asyncio
import contextlib
import json
import signal
import time

import pytest

from streamvol.data.intervals import SECOND
from tests.support.daemon import Daemon, streamvol
from tests.support.history_vendors import HistoryVendor, made_bars
from tests.support.series import expected_results, unrevised
from tests.support.vendors import KEY, SECRET, VENDORS
from tests.support.waiting import eventually

KEYS = {"APCA_API_KEY_ID": KEY, "APCA_API_SECRET_KEY": SECRET, "MASSIVE_API_KEY": KEY}
WARM = 400


class Market:
    """One series, whose bars both halves of a vendor give out as its clock moves on."""

    def __init__(self, feed, history, count):
        self.live, self.history = VENDORS[feed](), history
        self.symbol, self.length = self.live.symbols[0], self.live.seconds * SECOND
        start = (int(time.time()) * SECOND // self.length - 1000) * self.length
        times = range(start, start + 1000 * self.length, self.length)
        made = made_bars(self.symbol, self.live.interval, times)
        # As the feed's candles have them.
        self.bars = [
            b._replace(open=b.close - 0.5, high=b.close + 1, low=b.close - 1, volume=10 * b.close)
            for b in made
        ]
        history.add(self.symbol, self.live.interval, self.bars)
        self.count = 0
        self.pass_bars(count)

    def pass_bars(self, count):
        """The next bar is then half over."""
        self.count += count
        self.history.now = self.bars[self.count].time + self.length // 2

    async def send_next(self):
        bar = self.bars[self.count]
        self.pass_bars(1)
        start = bar.time // SECOND
        await self.live.send(self.live.candle(self.symbol, start, bar.close, True))
        if self.live.closing == "next":
            await self.live.send(self.live.candle(self.symbol, start + self.live.seconds, 1, False))

    async def subscribed(self, connections):
        live = self.live
        await eventually(lambda: live.connections == connections and self.symbol in live.subscribed)

    async def is_whole_in(self, daemon, first, name=None):
        name = name or self.symbol
        bars = [
            b._replace(key=b.key._replace(symbol=name)) for b in self.bars[first : self.count] if b
        ]
        wanted = expected_results(bars)

        def is_whole():
            status, body = daemon.get(f"/api/history?symbol={name}&limit=10000")
            return status == 200 and unrevised(json.loads(body)) == wanted

        await asyncio.to_thread(daemon.until, is_whole, "the series to be whole", 30)


@contextlib.asynccontextmanager
async def running(feed, folder, more="", prepare=lambda market: None):
    with HistoryVendor(feed, page=150 if feed not in ("kraken", "coinbase") else None) as history:
        market = Market(feed, history, count=600)
        prepare(market)
        async with market.live.serving() as url:
            (folder / "settings.toml").write_text(
                f"[[sources]]\nfeed = '{feed}'\nurl = '{url}'\nhistory_url = '{history.url}'\n"
                f"interval = '{market.live.interval}'\nwarm_bars = {WARM}\nreconnect_delay = 0.01\n"
                + (more if "symbols" in more else f"symbols = ['{market.symbol}']\n{more}")
            )
            flags = "--config", folder / "settings.toml", "--state", folder / "state"
            with Daemon(*flags, env=KEYS) as daemon:
                yield market, daemon
    assert not market.live.faults
    assert KEY not in daemon.log


@pytest.mark.parametrize("feed", VENDORS)
async def test_warm_at_the_start_and_whole_after_a_disconnect_and_a_kill(feed, tmp_path):
    async with running(feed, tmp_path) as (market, daemon):
        await market.is_whole_in(daemon, 600 - WARM)
        await market.subscribed(1)
        await market.send_next()
        await market.is_whole_in(daemon, 600 - WARM)

        market.pass_bars(170)
        await market.live.socket.close()
        await market.is_whole_in(daemon, 600 - WARM)

        await asyncio.to_thread(daemon.stop, signal.SIGKILL)
        market.pass_bars(90)
        daemon.start()
        await market.is_whole_in(daemon, 600 - WARM)
        assert market.history.too_fast <= 1  # A new process cannot know of the last one's pace.


async def test_with_history_down_live_bars_go_on_and_the_past_comes_later(tmp_path):
    def break_history(market):
        market.history.down = True

    more = "symbols = ['aaa', 'MISSPELLED']\nsymbol_prefix = 'x:'\nrename = { AAA = 'A' }"
    async with running("binance", tmp_path, more, break_history) as (market, daemon):
        await market.subscribed(1)
        for _ in range(150):  # More than a series can go back by itself.
            await market.send_next()
        await market.is_whole_in(daemon, 600, "x:A")
        status = daemon.json("/api/status")
        assert status["ready"]
        assert "HTTP 503" in status["sources"][0]["warnings"][0]
        assert daemon.metric("history_lacking_series") == 2

        market.history.down = False
        await market.is_whole_in(daemon, market.count - WARM, "x:A")
        await eventually(lambda: "history of x:MISSPELLED 1m: it cannot be had" in daemon.log)
        (warning,) = daemon.json("/api/status")["sources"][0]["warnings"]
        assert warning.startswith("no history for x:MISSPELLED")


async def test_a_hole_is_filled_at_once_and_one_that_the_vendor_has_too_is_asked_for_once(tmp_path):
    async with running("binance", tmp_path) as (market, daemon):
        await market.is_whole_in(daemon, 600 - WARM)
        await market.subscribed(1)
        lost = market.bars[602]
        market.history.withhold(market.symbol, "1m", [lost.time])
        market.bars[602] = None
        market.pass_bars(5)
        await market.send_next()
        await market.is_whole_in(daemon, 600 - WARM)

        asked = len(market.history.requests)
        for _ in range(3):
            await market.send_next()
        await market.is_whole_in(daemon, 600 - WARM)
        assert await asyncio.to_thread(daemon.stop) == 0
        market.pass_bars(2)
        daemon.start()
        await market.is_whole_in(daemon, 600 - WARM)
        starts = [int(request.query["startTime"]) for request in market.history.requests[asked:]]
        assert min(starts) * 1000 > lost.time


async def test_a_series_added_by_a_reload_or_back_after_a_removal_is_warmed(tmp_path):
    settings, state = tmp_path / "settings.toml", tmp_path / "state"

    async def reload(old, new):
        settings.write_text(settings.read_text().replace(old, new))
        await asyncio.to_thread(daemon.reload)

    async def remove():
        await asyncio.to_thread(streamvol, "series", "remove", "AAA", "--state", state)

    async with running("binance", tmp_path, "symbols = ['BBB']") as (market, daemon):
        await eventually(lambda: market.live.subscribed)
        await reload("['BBB']", "['BBB', 'AAA']")
        await market.is_whole_in(daemon, 600 - WARM)
        await market.send_next()
        await market.is_whole_in(daemon, 600 - WARM)

        await remove()
        assert daemon.metric("series") == 0
        assert daemon.json("/dashboard/table")["columns"]["seq"] == []
        await market.send_next()
        # The vendor's clock jumped after its last reply, so the fetched bars end before this one.
        await market.is_whole_in(daemon, market.count - WARM - 1)

        # Removed while no daemon runs, it comes back with a live bar that nothing had announced.
        assert await asyncio.to_thread(daemon.stop) == 0
        await remove()
        settings.write_text(settings.read_text().replace("['BBB', 'AAA']", "['BBB']"))
        await asyncio.to_thread(lambda: daemon.start().ready())
        await market.send_next()
        await market.is_whole_in(daemon, market.count - WARM)
