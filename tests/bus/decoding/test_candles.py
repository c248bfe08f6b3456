import asyncio
import json
import time

import pytest

from streamvol.bus.decoding.candles import REMEMBERED, CandleCloser
from streamvol.data.bars import Bar, SeriesKey
from streamvol.data.intervals import MINUTE, SECOND
from tests.support.bus import bar, running_source
from tests.support.vendors import websocket_server

START = 28_000_000 * MINUTE


def candle(minute, close, symbol="A"):
    return Bar(SeriesKey(symbol, "1m"), START + minute * MINUTE, close)


def at(second):
    return START + second * SECOND


def heartbeats(closer, seconds):
    """The second at which the timer closed each bar, and its close."""
    return [(second, bar.close) for second in seconds for bar in closer.caught_up(at(second))]


@pytest.fixture
def closer():
    return CandleCloser(grace=5 * SECOND)


def test_only_a_later_candle_of_the_same_series_closes_one(closer):
    updates = [candle(0, 1), candle(0, 2), candle(1, 7, "B"), candle(3, 3)]
    assert [closer.update(update, at(200)) for update in updates] == [[]] * 3 + [[candle(0, 2)]]


def test_a_finished_bar_is_given_again_only_if_it_has_changed(closer):
    sent = [candle(0, 1), candle(1, 2), candle(0, 5), candle(1, 2), candle(1, 3)]
    assert [bar.close for one in sent for bar in closer.finished(one, at(200))] == [1, 2, 5, 3]


def test_late_and_revised_candles_pass_while_a_snapshot_of_those_given_stays_quiet(closer):
    def given(*candles):
        return [bar for one in candles for bar in closer.update(one, at(9000))]

    snapshot = [candle(minute, minute + 1) for minute in range(70)]
    assert given(*snapshot[:20], *snapshot[21:]) == snapshot[:20] + snapshot[21:-1]
    assert given(*snapshot) == [snapshot[20]]
    snapshot[9] = snapshot[9]._replace(high=99)
    assert given(*snapshot, *snapshot) == [snapshot[9]]


def test_a_candle_too_old_to_remember_passes_only_outside_a_snapshot(closer):
    for minute in range(REMEMBERED + 1):
        closer.finished(candle(minute, 1), at(10**6))
    assert closer.finished(candle(0, 2), at(10**6)) == []
    assert closer.finished(candle(0, 2), at(10**6), alone=True) == [candle(0, 2)]
    assert closer.finished(candle(1, 2), at(10**6)) == [candle(1, 2)]


def test_the_timer_closes_a_live_candle_once_and_a_late_trade_corrects_it(closer):
    closer.update(candle(0, 1), at(50))
    assert heartbeats(closer, range(51, 80)) == [(65, 1)]
    assert closer.update(candle(0, 2), at(80)) == [candle(0, 2)]
    assert closer.update(candle(1, 3), at(81)) == []


@pytest.mark.parametrize("before", [[], [51, 52]])
def test_the_timer_never_closes_across_a_stall_but_the_next_candle_does(closer, before):
    closer.update(candle(0, 1), at(50))
    assert heartbeats(closer, [*before, *range(62, 100)]) == []
    assert closer.update(candle(1, 2), at(100)) == [candle(0, 1)]


def test_nothing_closes_a_candle_from_before_a_reconnect(closer):
    closer.update(candle(0, 1), at(58))
    closer.interrupted()
    assert heartbeats(closer, range(59, 100)) == []
    assert closer.update(candle(1, 2), at(100)) == []


def test_the_timer_leaves_alone_a_candle_that_is_not_live_by_our_clock(closer):
    closer.update(candle(0, 1), at(1000))
    assert heartbeats(closer, range(1000, 1200)) == []


def test_a_wrong_time_a_little_ahead_does_not_freeze_the_series(closer):
    assert closer.finished(candle(30, 9), at(0))
    assert closer.finished(candle(0, 1), at(60))
    closer.update(candle(30, 9), at(61))
    closer.update(candle(1, 2), at(62))
    assert closer.update(candle(2, 3), at(120)) == [candle(1, 2)]


async def test_a_quiet_feeds_heartbeats_drive_the_timer():
    async def feed(socket):
        # One candle for each connection, so that only the timer can close it.
        start = int(time.time())
        await socket.send(json.dumps(bar(0, interval="1s", time=start)))
        while time.time() < start + 2:
            await socket.send('{"beat": true}')
            await asyncio.sleep(0.02)

    form = {"closed_by_next": True, "close_after": 0.5, "ignore": "beat"}
    async with websocket_server(feed) as url, running_source(url=url, format=form) as source:
        await source.has_bars(1)
        assert time.time() * SECOND >= source.bars[0].time + 1.5 * SECOND
