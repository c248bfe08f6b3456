"""Through the real daemon: late bars, history of any depth, and bars that are not as they claim."""

import json
import os
import random
import signal
import time

import pandas as pd
import pytest

from streamvol import estimate
from streamvol.data.intervals import HOUR, MINUTE, SECOND
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.published import from_broker, from_stream
from tests.support.series import as_json, as_message, expected_results, market, unrevised, write_csv


def ending_now(bars, minutes_ahead=-1):
    shift = (int(time.time()) // 60 + minutes_ahead) * MINUTE - bars[-1].time
    return [bar._replace(time=bar.time + shift) for bar in bars]


def history_of(daemon, symbol):
    status, body = daemon.get(f"/api/history?symbol={symbol}&limit=10000")
    return unrevised(json.loads(body)) if status == 200 else []


def becomes(daemon, symbol, bars):
    wanted = expected_results(bars)
    daemon.until(lambda: history_of(daemon, symbol) == wanted, f"{symbol} to equal a backfill")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A daemon with no state, warmed by files of which one is in local time."""
    folder = tmp_path_factory.mktemp("history")
    write_csv(folder / "coin.csv", market(200, ["BTC-USD"]))
    write_csv(folder / "dates.csv", market(30, ["SPY"]))
    write_csv(folder / "local.csv", ending_now(market(300, ["LOCAL"], "1m"), 119))
    with Feed() as feed, Daemon("--source", feed.url, "--history", folder) as daemon:
        yield feed, daemon.ready()


def test_a_late_bar_and_a_new_range_each_publish_the_latest_bar_again(live):
    feed, daemon = live
    bars = [b._replace(high=b.close * 1.01, low=b.close * 0.99) for b in market(100, ["LATE"])]
    wider = bars[95]._replace(low=bars[95].close * 0.9)
    with daemon.stream("?symbols=LATE") as stream:
        feed.send(*map(as_json, ([*bars[:70], *bars[71:]], bars[70:71], [wider], [wider])))
        results = from_stream(stream, 101)
    final = [*bars[:95], wider, *bars[96:]]
    assert [(r["seq"], r["revision"]) for r in results[-3:]] == [(99, 0), (100, 1), (100, 2)]
    assert len({r["time"] for r in results[-3:]}) == 1
    in_python = estimate(pd.DataFrame(map(as_message, [*bars, wider])))
    risk = results[-1]["filter"]["forecasts"][0]["value_at_risk"]
    assert risk == in_python.filter_value_at_risk_h1.iloc[-1]
    daemon.reaches(1, "rejected_total", reason="duplicate")
    becomes(daemon, "LATE", final)


def test_a_newest_first_array_loses_nothing(live):
    feed, daemon = live
    bars = market(300, ["NEWEST"])
    with daemon.stream("?symbols=NEWEST") as stream:
        feed.send(as_json(bars[::-1]))
        assert from_stream(stream, 300) == expected_results(bars)


def test_a_history_file_that_ends_in_the_future_names_the_flag(live):
    _, daemon = live
    (warning,) = [
        line for line in daemon.log.splitlines() if "--timezone" in line and "future" in line
    ]
    assert "LOCAL 1m" in warning
    last = pd.Timestamp(history_of(daemon, "LOCAL")[-1]["time"]).timestamp()
    assert last <= time.time() + 60


def test_a_daily_bar_at_new_yorks_midnight_is_that_of_its_date(live):
    feed, daemon = live
    bars = market(32, ["SPY"])
    live_bars = [bar._replace(time=bar.time + 4 * HOUR) for bar in bars[28:]]
    feed.send(json.dumps([as_message(b) | {"time": b.time // 1000} for b in live_bars]))
    becomes(daemon, "SPY", [*bars[:30], *live_bars[2:]])


def test_a_wrong_interval_is_named(live):
    feed, daemon = live
    minutes, hours = market(30, ["WRONG"], "1m"), market(3, ["HOURS"], "1h")
    feed.send(json.dumps([as_message(bar) | {"interval": "5m"} for bar in minutes]))
    feed.send(json.dumps([as_message(bar) | {"interval": "1d"} for bar in hours]))
    daemon.until(lambda: "WRONG 5m: its bars come every 1m" in daemon.log)
    daemon.until(lambda: "HOURS 1d: the bar at" in daemon.log)
    assert daemon.metric("flagged_total", flag="overlap") == 27


def test_a_cold_series_beside_an_unused_near_match_gets_a_hint(live):
    feed, daemon = live
    feed.send(as_json(market(1, ["ETH/USD", "BTC/USD"])))
    daemon.until(lambda: 'rename = { "BTC/USD" = "BTC-USD" }' in daemon.log)
    assert "ETH/USD" not in daemon.log


def test_a_bar_stamped_ahead_costs_no_true_bar_even_after_a_kill(tmp_path, feed):
    bars, slow = ending_now(market(40, "A", "1m")), ending_now(market(3, "B", "1m"), 10)
    wrong = bars[-1]._replace(time=bars[-1].time + 60 * MINUTE - SECOND)
    with Daemon("--source", feed.url, "--state", tmp_path) as daemon:
        feed.send(as_json([*bars[:20], wrong, slow[0]]))
        becomes(daemon, "A", bars[:20])
        daemon.restart(signal.SIGKILL).ready()
        with daemon.stream("?symbols=A") as stream:
            stream.recv()
            feed.send(as_json(bars[20:]), as_json(slow[1:]))
            assert from_stream(stream, 20) == expected_results(bars)[20:]
        becomes(daemon, "B", slow)
        daemon.until(lambda: "The clock is slow" in daemon.log)
        assert daemon.json("/api/status")["rejected"] == {"future": 1}


def test_history_of_any_depth_goes_in_whenever_it_is_given(tmp_path, broker):
    bars, state, file = market(900, "AB", "1h"), tmp_path / "state", tmp_path / "history.csv"
    withheld = set(random.Random(0).sample(range(600, 1800), 100))
    fed = [bar for at, bar in enumerate(bars) if at >= 600 and at not in withheld]
    write_csv(file, [bar._replace(close=1.0) if bar in fed else bar for bar in bars])
    flags = "--source", broker.url, "--sink", broker.url, "--state", state
    with broker.client("volatility/#") as client, Daemon(*flags) as daemon:
        daemon.ready()
        client.publish("bars/all", as_json(fed))
        from_broker(client, len(fed))
        daemon.arguments += ["--history", str(file)]
        daemon.restart(signal.SIGKILL).ready()
        for symbol in "AB":
            assert history_of(daemon, symbol) == expected_results(
                b for b in bars if b.key[0] == symbol
            )
        latest = daemon.json("/api/series")
        daemon.until(lambda: all(r in from_broker(client, 0) for r in latest), "the announcements")
        for symbol in "AB":
            places = [
                (r["time"], r["revision"]) for r in from_broker(client, 0) if r["symbol"] == symbol
            ]
            assert places == sorted(places)

        assert daemon.stop() == 0
        files = sorted(state.glob("archive/*.arrow"))
        os.utime(file)
        assert daemon.start().ready().json("/api/series") == latest
        assert daemon.stop() == 0
        assert sorted(state.glob("archive/*")) == files
    archive = pd.concat(map(pd.read_feather, files)).drop_duplicates(
        ["symbol", "time"], keep="last"
    )
    final = archive.sort_values(["time", "symbol"]).y_smooth.dropna().tolist()
    assert final == [r["y_smooth"] for r in expected_results(bars) if r["status"] == "ok"]


def test_history_that_needs_expired_bars_says_so_and_changes_nothing(tmp_path, feed):
    bars, state = market(400), tmp_path / "state"
    with Daemon("--source", feed.url, "--state", state) as daemon:
        feed.send(as_json(bars[100:]))
        daemon.reaches(300, "bars_total")
        latest = daemon.json("/api/series")
        assert daemon.stop() == 0
        next(state.glob("archive/*.arrow")).unlink()
        daemon.arguments += ["--history", str(write_csv(tmp_path / "old.csv", bars[:100]))]
        assert daemon.start().ready().json("/api/series") == latest
        daemon.until(lambda: "left out 100 older bars of A 1d" in daemon.log)
        assert "retention_days" in daemon.log


def test_a_state_rebuilt_from_its_archive_owes_a_sink_only_what_is_new(tmp_path, feed):
    bars = market(1001)
    with Daemon(
        "--source", feed.url, "--sink", "mqtt://127.0.0.1:1", "--state", tmp_path
    ) as daemon:
        feed.send(as_json(bars[:1000]))
        daemon.reaches(1000, "backlog")
        assert daemon.stop() == 0
        (tmp_path / "state.db").unlink()
        daemon.start().until(lambda: daemon.metric("series") == 1)
        feed.send(as_json(bars[1000:]))
        daemon.reaches(1, "bars_total")
        assert daemon.metric("backlog") == 1
