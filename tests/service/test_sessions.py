"""Each market's own sessions in the daemon: live, through kills, imports and reloads."""

import json
import signal

import numpy as np
import pandas as pd
import pytest

from streamvol.cli.main import main
from streamvol.data.bars import Bars, SeriesKey
from streamvol.data.intervals import DAY
from streamvol.engine.engine import Engine
from streamvol.engine.options.options import Options, SeriesRule
from tests.support.building import moment, parts
from tests.support.daemon import Daemon
from tests.support.final_bars import (
    apply_settings,
    as_file,
    as_payload,
    deliver,
    random_bars,
    settings_table,
    times_between,
)
from tests.support.trades import trade
from tests.support.writer import Core, as_dicts

DAYS, WEEKS = SeriesKey("A", "1d"), SeriesKey("A", "1w")


def options_with(**values):
    return Options(iterations=10, series=(SeriesRule(("*",), values),))


def on_dates(dates, spans, interval, zone):
    return [
        bar
        for date in dates.strftime("%F")
        for first, end in spans
        for bar in parts(f"{date} {first}", f"{date} {end}", interval, zone)
    ]


def london():
    sent = on_dates(
        pd.bdate_range("2024-07-01", periods=15), [("07:30", "17:00")], "5m", "Europe/London"
    )
    return sent, {"calendar": "XLON", "closing_auction": "6m", "resample": ("1d", "1w")}


def riyadh():
    dates = pd.bdate_range("2023-10-01", periods=15, freq="C", weekmask="Sun Mon Tue Wed Thu")
    sent = on_dates(dates, [("10:00", "15:00")], "5m", "Asia/Riyadh")
    return sent, {"calendar": "XSAU", "resample": ("1d", "1w")}


def shanghai():
    spans = ("09:00", "11:30"), ("13:30", "15:00"), ("21:00", "23:00")
    sent = on_dates(pd.bdate_range("2023-08-07", periods=15), spans, "5m", "Asia/Shanghai")
    hours = {"calendar": "24/5", "day_ends": "15:00 Asia/Shanghai"}
    return sent[:-24], {**hours, "resample": ("1d", "1w")}


def assert_holds_backfill(core, sent):
    runs = Engine(core.store.options, threads=1).backfill([Bars.of(sent)])
    wanted = [result for _, outcome in runs for result in as_dicts(outcome.results)]
    for key in (DAYS, WEEKS):
        found = [result | {"revision": 0} for result in core.recent(key)]
        assert found == [result for result in wanted if result["interval"] == key.interval]
        assert len(found) == (15 if key == DAYS else 3)


@pytest.mark.parametrize("market", [london, riyadh, shanghai])
def test_kills_and_an_old_import_leave_the_bars_of_a_backfill(tmp_path, market):
    sent, settings = market()
    options, third = options_with(**settings), len(sent) // 3
    # They end the first week, so in Shanghai they are of a night, and in London of an auction.
    missed = sent[third - 12 : third]
    live = [bar for bar in sent if bar not in missed]
    for number, some in enumerate(np.array_split(np.arange(len(live)), 7)):
        with Core(tmp_path, options, revise_bars=5) as core:
            core.take([live[at] for at in some])
            if number % 2:
                core.store.write_everything()
    with Core(tmp_path, options, revise_bars=5) as core:
        core.merge(missed)
        assert_holds_backfill(core, sent)


def test_an_auctions_trade_counts_after_a_kill_at_the_close(tmp_path):
    options, close = options_with(calendar="XTKS", resample=("1d",)), moment("2025-06-10 06:30")
    times = range(close - 30 * 10**6, close + 4 * 10**6, 10**6)
    sent = [trade("A", time, 100.0 + at, 1.0, at) for at, time in enumerate(times)]
    for some in (sent[:31], sent[30:], [trade("A", close + DAY - 10**9, 1.0, 1.0, 99)]):
        with Core(tmp_path, options) as core:
            core.take(some)
            days = core.recent(DAYS)
    assert [day["close"] for day in days] == [132.0]


@pytest.mark.parametrize("by_reload", [True, False])
@pytest.mark.parametrize("market", [london, shanghai])
def test_an_open_bar_takes_new_hours(tmp_path, market, by_reload):
    sent, settings = market()
    before = settings | ({"closing_auction": None} if market is london else {"calendar": None})
    with Core(tmp_path, options_with(**before)) as core:
        core.take(sent[:20])
        if by_reload:
            core.reconfigure(options_with(**settings))
    with Core(tmp_path, options_with(**settings)) as core:
        core.take(sent[20:])
        assert_holds_backfill(core, sent)


def test_a_late_part_counts_in_every_bar_or_in_none():
    """The day has no part from before the open, so it alone would count this one as near."""
    sent = parts("2024-03-07 20:50", "2024-03-07 21:20")
    options = options_with(calendar="XNYS", resample=("1m", "1d"))
    with Core(None, options, revise_bars=10) as core:
        core.take(sent)
        assert core.take([sent[9]._replace(close=90.0)]) == []
        assert [rejection.reason for _, rejection in core.rejected] == ["late"]
    with Core(None, options_with(calendar="XNYS", resample=("5m", "1d")), revise_bars=10) as core:
        core.take(sent)
        assert core.take([sent[9]._replace(close=90.0)]) == []
        assert [rejection.reason for _, rejection in core.rejected] == ["late"]


def test_a_part_that_is_too_old_for_one_bar_alone_is_reported(tmp_path):
    sent, options = (
        parts("2024-03-07 10:00", "2024-03-07 10:30"),
        options_with(resample=("1m", "5m")),
    )
    with Core(tmp_path, options, revise_bars=2) as core:
        core.take(sent)
        core.store.write_everything()
    with Core(tmp_path, options, revise_bars=60) as core:
        (result,) = core.take([sent[-10]._replace(close=90.0)])
        ((_, rejection),) = core.rejected
    assert (result["interval"], rejection.reason) == ("1m", "late")
    assert "10:20:00Z was taken, but is too far behind to count in its 5m bar" in rejection.detail


def test_the_log_names_each_session_that_the_calendar_lacks(tmp_path, feed):
    def evening(symbol, date):
        return random_bars(symbol, "15m", times_between(f"{date} 12:45", f"{date} 13:45", "15min"))

    state, flags = (
        tmp_path / "state",
        ("--resample", "1d", "--calendar", "XBOM", "--iterations", 10),
    )
    with Daemon("--source", feed.url, "--state", state, *flags) as daemon:
        live = [evening(symbol, "2023-11-12") for symbol in "AB"]
        deliver(daemon, feed.send, *map(as_payload, live))
        old = as_file(tmp_path / "old.csv", evening("A", "2020-11-14"))
        assert main(["series", "import", str(old), "--state", str(state)]) == 0
        assert daemon.stop() == 0
    for date in ("2023-11-12", "2020-11-14"):
        assert daemon.log.count(f"the calendar XBOM has no session on {date}") == 1


@pytest.mark.parametrize(
    ("words", "warns"),
    [
        ("--feed alpaca --symbol AAPL --resample 1d", True),
        ("--feed massive --symbol AAPL --resample 5m,1w", True),
        ("--feed alpaca --symbol AAPL --resample 1d --calendar XNYS --closing-auction 1m", False),
        ("--feed alpaca --symbol AAPL --resample 1h", False),
        ("--feed binance --symbol BTCUSDT --interval 1m --resample 1d", False),
    ],
)
def test_check_warns_of_us_stock_days_with_no_calendar(monkeypatch, capsys, words, warns):
    for name in ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY", "MASSIVE_API_KEY"):
        monkeypatch.setenv(name, "made-up")
    assert main(["check", *words.split()]) == 0
    assert ("days of AAPL are built with no calendar" in capsys.readouterr().err) == warns


@pytest.mark.parametrize(
    ("flag", "warns"),
    [("", True), ("--closing-auction 1m", False), ("--closing-auction 0s", False)],
)
def test_check_warns_of_us_stock_days_that_lack_their_auction(monkeypatch, capsys, flag, warns):
    monkeypatch.setenv("MASSIVE_API_KEY", "made-up")
    words = f"check --feed massive --symbol AAPL --resample 1d --calendar XNYS {flag}"
    assert main(words.split()) == 0
    assert ("built with no closing_auction" in capsys.readouterr().err) == warns


@pytest.mark.parametrize("how", [signal.SIGHUP, signal.SIGTERM], ids=["reload", "restart"])
def test_a_series_whose_latest_bar_is_left_out_starts_again(tmp_path, feed, broker, config, how):
    def settings(regular_hours):
        keys = {"match": "*", "calendar": "XNYS", "regular_hours": regular_hours}
        return config(settings_table("[[series]]", **keys))

    times = times_between("2024-04-01 14:00", "2024-04-01 23:00", "1h")
    sent = random_bars("A", "1h", times), random_bars("B", "1h", times[-2:])
    flags = "--source", feed.url, "--sink", broker.url, "--state", tmp_path / "state"
    with (
        broker.client("volatility/#") as client,
        Daemon(*flags, *settings(False), "--iterations", 10) as daemon,
    ):
        deliver(daemon, feed.send, *map(as_payload, sent))
        daemon.until(lambda: len(client.messages) >= 11, "the results")
        settings(True)
        apply_settings(daemon, how)
        daemon.until(lambda: b"" in client.payloads()[:-2] and client.payloads()[-1], "the news")
        (served,) = daemon.json("/api/series")
        assert (served["symbol"], served["time"]) == ("A", "2024-04-01T19:00:00Z")
        assert daemon.stop() == 0
        news = client.messages[client.payloads().index(b"") :]
    told = [(each.topic.split("/")[-1], json.loads(each.payload or "null")) for each in news]
    assert told[:3] == [("A", None), ("B", None), ("A", served)]
