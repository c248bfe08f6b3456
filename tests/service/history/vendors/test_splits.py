"""The real daemon, beside a loopback Alpaca that adjusts its past and streams raw bars."""

import asyncio
import contextlib
import json
import signal
import time

import numpy as np
import pandas as pd
import pytest

from streamvol.data.bars import Bar, SeriesKey, format_time
from streamvol.data.intervals import DAY, MINUTE, SECOND
from streamvol.engine.sessions.calendar import calendar_named
from tests.support.building import whole
from tests.support.daemon import STREAMVOL, Daemon
from tests.support.frames import candles
from tests.support.history_vendors import HistoryVendor
from tests.support.series import expected_results, in_new_shares
from tests.support.vendors import KEY, SECRET, Alpaca
from tests.support.waiting import eventually

SPLITS = {"THREEFORTWO": 1.5, "TWOFORONE": 2.0, "ONEFORTEN": 0.1}
SESSION = 390  # Bars.
# The daemon, with less patience for a vendor that is slow to adjust.
HASTY = (
    *STREAMVOL[:1],
    "-c",
    "import runpy, streamvol.service.history.vendors.jumps as jumps; jumps._WAITS = (0.3,) * 200;"
    "runpy.run_module('streamvol', run_name='__main__')",
)


def last_sessions(count):
    sessions = calendar_named("XNYS").sessions
    return sessions[sessions["close"] < time.time() * SECOND - DAY][-count:]


def made(symbol, interval, times, sigma, last_close=None):
    prices = candles(np.full(len(times), sigma), seed=len(symbol))
    prices[["open", "high", "low", "close"]] *= (last_close or 100) / prices.close.iloc[-1]
    rows = zip(times, prices.to_dict("records"), strict=True)
    return [Bar(SeriesKey(symbol, interval), int(start), **row) for start, row in rows]


class Market:
    """Stocks that move 2% a day, over four sessions. `bars` has them as if none had a split."""

    def __init__(self, history, symbols):
        self.live, self.history, self.sessions = Alpaca(), history, last_sessions(304)
        self.times = [
            int(session["open"]) + minute * MINUTE
            for session in self.sessions[-4:]
            for minute in range(SESSION)
            if session["open"] + minute * MINUTE < session["close"]
        ]
        self.opens = [self.times.index(session["open"]) for session in self.sessions[-4:]]
        self.bars = {s: made(s, "1m", self.times, 0.02 / SESSION**0.5) for s in symbols}
        self.days = {symbol: self.days_of(symbol) for symbol in symbols}
        self.shares, self.count = dict.fromkeys(symbols, 1.0), 0
        self.adjust()
        self.pass_to(self.opens[1] - 10)

    def days_of(self, symbol):
        bars, dates = self.bars[symbol], self.sessions["day"] * DAY
        spans = zip(self.opens, [*self.opens[1:], None], dates[-4:], strict=True)
        built = [whole(bars[a:b], pd.Timestamp(date, unit="us")) for a, b, date in spans]
        return made(symbol, "1d", dates[:-4], 0.02, bars[0].open) + built

    def adjust(self):
        """Serve the whole past in today's shares, rounded as a vendor does."""
        for symbol, shares in self.shares.items():
            for interval, bars in (("1m", self.bars[symbol]), ("1d", self.days[symbol])):
                adjusted = in_new_shares(bars, shares)
                self.history.add(symbol, interval, [rounded(bar) for bar in adjusted])

    def split(self, splits, is_adjusted=True):
        for symbol, split in splits.items():
            self.shares[symbol] *= split
        if is_adjusted:
            self.adjust()

    def pass_to(self, count):
        self.count, self.history.now = count, self.times[count - 1] + MINUTE + SECOND

    async def send_to(self, count):
        def message(symbol, place):
            bar = rounded(*in_new_shares([self.bars[symbol][place]], self.shares[symbol]))
            prices = zip("cohlv", bar[2:7], strict=True)
            return {"T": "b", "S": symbol, "t": format_time(bar.time), **dict(prices)}

        for place in range(self.count, count):
            self.pass_to(place + 1)
            await self.live.send([message(symbol, place) for symbol in self.shares])

    async def subscribed(self, connections):
        await eventually(lambda: self.live.connections == connections and self.live.subscribed)


def rounded(bar):
    return Bar(bar.key, bar.time, *(round(value, 4) for value in bar[2:7]))


@contextlib.asynccontextmanager
async def running(folder, symbols, settings="", warm_bars=2000, **options):
    with HistoryVendor("alpaca", rate=(10**6, 1)) as history:
        market = Market(history, symbols)
        async with market.live.serving() as url:
            (folder / "settings.toml").write_text(
                f"[estimation]\niterations = 64\ncalendar = 'XNYS'\n{settings}\n"
                f"[[sources]]\nfeed = 'alpaca'\nurl = '{url}'\nhistory_url = '{history.url}'\n"
                f"symbols = {list(symbols)}\nhistory = {{ requests = 10000 }}\n"
                f"warm_bars = {warm_bars}\n"
            )
            flags = "--config", folder / "settings.toml", "--state", folder / "state"
            keys = {"APCA_API_KEY_ID": KEY, "APCA_API_SECRET_KEY": SECRET}
            with Daemon(*flags, env=keys, **options) as daemon:
                await market.subscribed(1)
                yield market, daemon
    assert not market.live.faults


def served(daemon, key):
    status, body = daemon.get(f"/api/history?symbol={key[0]}&interval={key[1]}&limit=10000")
    return json.loads(body) if status == 200 else []


def volatilities_and_moves(results):
    return [(each["filter"]["sigma_annual"] or 0, np.exp(each["change"] or 0)) for each in results]


async def matches(daemon, bars):
    """Wait until each volatility and ratio of closes is within 2% of these bars'."""
    wanted = volatilities_and_moves(expected_results(bars, iterations=1, calendar="XNYS"))

    def results_if_alike():
        found = volatilities_and_moves(results := served(daemon, bars[0].key))
        return len(found) == len(wanted) and np.allclose(found, wanted, 0.02, 0) and results

    return await asyncio.to_thread(daemon.until, results_if_alike, f"{bars[0].key} to match")


def flagged(results):
    return [place for place, result in enumerate(results) if "split" in result["flags"]]


async def all_match(daemon, market, symbols=SPLITS, first=0):
    return [await matches(daemon, market.bars[s][first : market.count]) for s in symbols]


def fallen(bars, at):
    """The price halves within one bar, and the shares stay as they are."""
    first, *later = (b._replace(volume=b.volume / 2) for b in in_new_shares(bars[at:], 2.0))
    return [*bars[:at], first._replace(open=bars[at].open, high=bars[at].high), *later]


async def test_splits_leave_volatility_as_adjusted_and_a_true_fall_still_counts(tmp_path):
    """It publishes minutes and days, and of one stock only days."""
    settings = "resample = '1m,1d'\n[[series]]\nmatch = 'DAYS'\nresample = '1d'"
    splits = SPLITS | {"DAYS": 1.5}
    async with running(tmp_path, [*splits, "FALLS"], settings) as (market, daemon):
        await all_match(daemon, market, [*SPLITS, "FALLS"])
        for days in market.days.values():
            await matches(daemon, days[:-4])
        at = market.opens[1]
        market.bars["FALLS"] = fallen(market.bars["FALLS"], at)
        market.days["FALLS"] = market.days_of("FALLS")
        await market.send_to(at)
        market.split(splits)
        await market.send_to(market.opens[2])

        for symbol, results in zip(SPLITS, await all_match(daemon, market), strict=True):
            assert flagged(results) == [at]
            await eventually(lambda s=symbol: f"{s} 1m: a split of {SPLITS[s]:g} at" in daemon.log)
        for symbol in splits:
            assert flagged(await matches(daemon, market.days[symbol][:-2])) == [301]
        for bars, place in (
            (market.bars["FALLS"][: market.count], at),
            (market.days["FALLS"][:-2], 301),
        ):
            results = await matches(daemon, bars)
            before, after = (volatilities_and_moves(results)[n][0] for n in (place - 1, place))
            assert (flagged(results), results[place]["breach"]) == ([], True)
            assert after > 1.5 * before

        # Now days come from the vendor too, which has adjusted them for a second split.
        await asyncio.to_thread(daemon.stop, signal.SIGKILL)
        market.split(splits)
        market.pass_to(market.opens[3] + 300)
        daemon.start()
        await market.subscribed(2)
        await market.send_to(len(market.times))
        for symbol in splits:
            assert flagged(await matches(daemon, market.days[symbol])) == [301, 302]


async def test_history_joins_at_the_right_scale_through_kills(tmp_path):
    async with running(tmp_path, SPLITS, warm_bars=200) as (market, daemon):
        first = market.count - 200
        await all_match(daemon, market, first=first)

        # The vendor cannot be asked until after a kill, and by then the split is far back.
        market.history.down = True
        await market.send_to(market.opens[1])
        market.split(SPLITS)
        await market.send_to(market.opens[1] + 200)
        await eventually(lambda: len(served(daemon, ("ONEFORTEN", "1m"))) == market.count - first)
        await asyncio.to_thread(daemon.stop, signal.SIGKILL)
        market.history.down = False
        daemon.start()
        await all_match(daemon, market, first=first)

        # Another split falls while it is down, and then it is asked for a longer past.
        await asyncio.to_thread(daemon.stop, signal.SIGKILL)
        market.split(SPLITS)
        market.pass_to(market.opens[2] + 20)
        daemon.start()
        await all_match(daemon, market, first=first)
        await market.subscribed(3)
        await market.send_to(market.count + 5)
        settings = tmp_path / "settings.toml"
        settings.write_text(settings.read_text().replace("warm_bars = 200", "warm_bars = 2000"))
        await asyncio.to_thread(daemon.reload)

        for symbol, results in zip(SPLITS, await all_match(daemon, market), strict=True):
            bars = market.bars[symbol]
            assert len(flagged(results)) == 2
            assert results[0]["close"] == pytest.approx(bars[0].close, 1e-3)
            latest = bars[market.count - 1].close / market.shares[symbol]
            assert results[-1]["close"] == pytest.approx(latest, 1e-3)


async def test_a_vendor_that_adjusts_late_is_asked_again_even_after_a_restart(tmp_path):
    async with running(tmp_path, ["A"], program=HASTY) as (market, daemon):
        await all_match(daemon, market, ["A"])
        at, raw = market.count + 3, market.bars["A"]
        await market.send_to(at)
        market.split({"A": 2.0}, is_adjusted=False)
        market.history.add("A", "1m", map(rounded, in_new_shares(raw[at:], 2.0)))
        await market.send_to(at + 5)
        assert await asyncio.to_thread(daemon.stop) == 0
        asked = len(market.history.requests)
        daemon.start()
        await eventually(lambda: len(market.history.requests) >= asked + 3)
        assert not flagged(served(daemon, ("A", "1m")))

        market.adjust()
        assert list(map(flagged, await all_match(daemon, market, ["A"]))) == [[at]]
