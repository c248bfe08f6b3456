from datetime import datetime

import numpy as np
import pytest

from streamvol.bus.links.link import Link, Newest
from streamvol.data.bars import Bar, Bars, SeriesKey
from streamvol.data.intervals import SECOND
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options
from streamvol.engine.sessions.calendar import last_known_day
from streamvol.service.status.feed_watch import FeedWatch
from tests.support.bus import source_settings

A, B = SeriesKey("A", "1m"), SeriesKey("B", "1m")


def at(text):
    return datetime.fromisoformat(f"{text}Z").timestamp()


def bar_at(key, text):
    return Bar(key, int(at(text)) * SECOND, 100.0)


def hear(link, moment, *keys, of=None):
    """A bar of each series comes at a moment, and is of that time unless another is given."""
    link.newest |= {key: Newest(bar_at(key, of or moment), at(moment)) for key in keys}


def watching(start, calendars=None, held=(), built=(), stored=(), **settings):
    link = Link("feed", "source", "up")
    source = source_settings(**settings or {"url": "mqtt://127.0.0.1"})
    watch = FeedWatch(
        [(link, source)], held, lambda key: (calendars or {}).get(key.symbol), built.__contains__
    )
    if stored:
        watch.start_with(Engine(Options(), threads=1).process(Bars.of(stored)).results)
    watch.look(at(start))

    def silent(moment):
        watch.look(at(moment))
        return [each.key.symbol for each in watch.silent]

    return link, silent


def test_each_series_is_overdue_by_its_own_markets_hours():
    link, silent = watching("2024-03-28T19:00", {"A": "XNYS"})
    hear(link, "2024-03-28T20:00", A, B)  # The close before Good Friday.
    assert silent("2024-03-28T20:03") == []
    assert silent("2024-03-28T20:04") == silent("2024-04-01T13:33") == ["B"]
    assert silent("2024-04-01T13:34") == ["A", "B"]
    hear(link, "2024-04-01T13:35", A)
    assert silent("2024-04-01T13:36") == ["B"]


def test_a_daily_series_waits_out_a_long_holiday():
    link, silent = watching("2024-02-08T00:00", {"A": "XSHG"})
    hear(link, "2024-02-08T07:00", SeriesKey("A", "1d"), SeriesKey("B", "1d"))
    assert silent("2024-02-19T08:00") == ["B"]
    assert silent("2024-02-21T08:00") == ["A", "B"]


def test_a_misspelled_symbol_is_named_once_by_our_name(caplog):
    feed = {"feed": "binance", "url": "ws://127.0.0.1", "interval": "1d", "symbol_prefix": "b:"}
    link, silent = watching("2024-01-01T00:00", symbols=["btcusdt", "ETHUSTD"], **feed)
    hear(link, "2024-01-01T00:01", SeriesKey("BTCUSDT", "1d"))
    assert silent("2024-01-01T00:14") == []
    assert silent("2024-01-01T00:16") == silent("2024-01-01T05:00") == ["b:ETHUSTD"]
    (line,) = caplog.messages
    assert line.startswith("b:ETHUSTD 1d of feed is silent")


@pytest.mark.parametrize(("topic", "expected"), [("bars/#", ["B"]), ("bars/1m/C", ["C"])])
def test_a_stored_series_is_awaited_only_if_a_source_could_send_it(topic, expected):
    link, silent = watching("2024-01-01T00:00", held=[B], url="mqtt://127.0.0.1", topics=[topic])
    assert silent("2024-01-01T00:04") == expected
    link.state = "down"
    assert silent("2024-01-01T00:05") == []


def test_a_calendars_end_is_warned_of_a_month_ahead_and_its_nights_stay_shut(caplog):
    end, day = last_known_day("XSHG"), np.timedelta64(1, "D")
    link, silent = watching(f"{end - 40 * day}T00:00", {"A": "XSHG"})
    hear(link, f"{end + 100 * day}T07:00", A)
    assert silent(f"{end - 32 * day}T00:00") == caplog.messages == []
    silent(f"{end - 30 * day}T00:00")
    assert f"XSHG ends on {end}" in caplog.text
    assert silent(f"{end + 101 * day}T01:00") == []
    assert silent(f"{end + 104 * day}T02:00") == ["A"]


def test_trades_are_overdue_after_a_quarter_of_an_hour_and_stand_for_their_bars():
    topics = ["trades/${symbol}"]
    source = {"url": "mqtt://127.0.0.1", "trades": True, "topics": topics, "rename": {"a": "A"}}
    link, silent = watching("2024-01-01T00:00", held=[A], built=[A], **source)
    hear(link, "2024-01-01T00:10", SeriesKey("a", "trades"))
    assert silent("2024-01-01T00:24") == []
    assert silent("2024-01-01T00:26") == ["A"]


def test_a_bar_from_before_the_start_is_no_sign_of_life():
    stored = [bar_at(key, "2023-12-01T00:00") for key in (A, B)]
    link, silent = watching("2024-01-01T00:00", stored=stored)
    hear(link, "2024-01-01T00:10", A, of="2023-12-01T00:00")
    hear(link, "2024-01-01T00:10", B)
    assert silent("2024-01-01T00:11") == ["A"]
