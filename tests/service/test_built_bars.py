"""Built bars through the real daemon."""

import asyncio
import json
import os
import random
import signal
import time
import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from streamvol import estimate
from streamvol.bus.nats.layout import RESULT_STREAM
from streamvol.bus.replay import broker_endpoint, play_to_broker
from streamvol.bus.settings.tables import SinkSettings
from streamvol.cli.main import main
from streamvol.data.bars import Bars
from streamvol.data.intervals import DAY, MINUTE, SECOND
from streamvol.engine.sessions.calendar import calendar_named
from tests.support.building import parts, whole
from tests.support.daemon import Daemon, streamvol
from tests.support.history_vendors import HistoryVendor, made_bars
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.published import from_stream
from tests.support.series import as_json, as_message, expected_results, market, roughened, unrevised
from tests.support.trades import made_trades
from tests.support.vendors import KEY, SECRET, Alpaca
from tests.support.waiting import eventually, wait_until

MARKETS = """
[estimation]
resample = ["1h", "1d"]
iterations = 300

[[series]]
match = ["US.*"]
calendar = "XNYS"
regular_hours = true

[[series]]
match = ["EURUSD"]
day_ends = "17:00 America/New_York"
resample = ["1d", "1w"]
"""
SYMBOLS = ["US.A", "EURUSD", "BTC"]
COMPARED = ["symbol", "interval", "time", "seq", "close", "high", "low", "volume", "filter_sigma"]


def history_of(daemon, symbol, interval):
    status, body = daemon.get(f"/api/history?symbol={symbol}&interval={interval}&limit=10000")
    return unrevised(json.loads(body)) if status == 200 else []


def final_rows(results):
    rows = results.drop_duplicates(COMPARED[:3], keep="last").sort_values(COMPARED[:3])
    return rows[COMPARED].reset_index(drop=True)


def archived(state):
    return pd.concat(map(pd.read_feather, sorted(state.glob("archive/*.arrow"))))


@pytest.mark.parametrize(("bus", "seed"), [(Mosquitto, 0), (NatsServer, 1)])
def test_live_equals_backfill_through_late_parts_and_kills(tmp_path, bus, seed):
    chance = random.Random(seed)
    # From a Monday to the end of a Sunday, so that no timer has to be waited for.
    clean = market(28 * 48, SYMBOLS, "30m", seed)
    clean = [b._replace(high=b.close * 1.001, low=b.close * 0.999, volume=1.0) for b in clean]
    after = [b._replace(time=b.time + 28 * DAY) for b in clean[: 48 * len(SYMBOLS)]]
    sent = [*roughened(clean, chance, delay=50 * len(SYMBOLS)), *after]
    (tmp_path / "settings.toml").write_text(MARKETS)
    config = "--config", tmp_path / "settings.toml"
    final = {(bar.key, bar.time): bar for bar in sent}
    pd.DataFrame(map(as_message, final.values())).to_csv(tmp_path / "parts.csv", index=False)
    words = "backfill", tmp_path / "parts.csv", "--out", tmp_path / "out.arrow", *config
    assert main([*map(str, words)]) == 0
    wanted = pd.read_feather(tmp_path / "out.arrow")
    wanted = final_rows(wanted[wanted.time < pd.Timestamp(after[0].time, unit="us", tz="UTC")])
    last = wanted.groupby(["symbol", "interval"]).last()

    with bus(tmp_path) as server:
        if bus is NatsServer:
            asyncio.run(server.create_streams())
        endpoint = broker_endpoint(SinkSettings(url=server.url))
        links = "--source", server.url, "--sink", server.url, "--state", tmp_path / "state"
        with Daemon(*links, *config) as daemon:
            cuts = [0, *sorted(chance.sample(range(1, len(sent)), 2)), len(sent)]
            for start, stop in pairwise(cuts):
                if start:
                    daemon.restart(chance.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
                daemon.ready()
                asyncio.run(play_to_broker(Bars.of(sent[start:stop]), endpoint, None))
            daemon.until(lambda: len(history_of(daemon, "BTC", "1d")) == 29)
            daemon.until(lambda: len(history_of(daemon, "US.A", "1d")) > last.seq["US.A", "1d"])
            daemon.until(lambda: len(history_of(daemon, "EURUSD", "1d")) == 29)
            daemon.until(lambda: daemon.metric("backlog") == 0)
            assert daemon.stop() == 0
        if bus is NatsServer:
            published = [result for _, result in asyncio.run(server.stored(RESULT_STREAM))]
        else:
            with server.client("volatility/#") as client:
                wait_until(lambda: len(client.messages) >= len(last))
                published = [json.loads(message.payload) for message in client.messages]

    held = final_rows(archived(tmp_path / "state"))
    pd.testing.assert_frame_equal(
        held[held.time <= wanted.time.max()].reset_index(drop=True), wanted
    )
    newest = {(r["symbol"], r["interval"]): r["filter"] and r["filter"]["sigma"] for r in published}
    sigmas = held.groupby(["symbol", "interval"]).filter_sigma.last().replace(np.nan, None)
    assert newest == sigmas.to_dict()
    assert len(newest) == 6


def test_acknowledged_trades_survive_a_kill_and_a_repeated_id_counts_once(tmp_path, broker, config):
    trades = made_trades(3000)
    wanted = estimate(trades, trades=True, resample="1m")[:-1]
    source = config(f"[[sources]]\nurl = '{broker.url}'\ntrades = true\n")
    flags = *source, "--resample", "1m", "--state", tmp_path / "state"
    messages = trades.to_dict("records")
    with Daemon(*flags) as daemon, broker.client() as client:
        daemon.ready()
        client.publish("bars/ACME", *messages[:1500])
        daemon.reaches(1500, "parts_total")
        daemon.restart(signal.SIGKILL).ready()
        client.publish("bars/ACME", *messages[1400:])
        daemon.reaches(1500, "parts_total")
        assert daemon.stop() == 0
    held = final_rows(archived(tmp_path / "state"))[: len(wanted)]
    pd.testing.assert_frame_equal(held, final_rows(wanted))


async def test_one_command_gives_a_warm_daily_result_at_the_close_of_alpacas_session(tmp_path):
    sessions = calendar_named("XNYS").sessions
    *before, today = sessions[sessions["close"] < time.time() * SECOND - DAY][-301:]
    days = made_bars("AAPL", "1d", [int(session["day"]) * DAY for session in before])
    times = range(int(today["open"]) - 60 * MINUTE, int(today["close"]) + 3 * MINUTE, MINUTE)
    minutes = [
        bar._replace(
            open=bar.close - 0.5, high=bar.close + 1, low=bar.close - 1, volume=10 * bar.close
        )
        for bar in made_bars("AAPL", "1m", times)
    ]
    keys, live = {"APCA_API_KEY_ID": KEY, "APCA_API_SECRET_KEY": SECRET}, Alpaca()
    with HistoryVendor("alpaca", now=minutes[200].time) as history:
        history.add("AAPL", "1d", days)
        history.add("AAPL", "1m", minutes[:200])
        async with live.serving() as url:
            command = "--feed alpaca --symbol AAPL --calendar XNYS --resample 1d"
            command += " --closing-auction 1m --state"
            loopback = "--source", url, "--history-url", history.url
            with Daemon(*command.split(), tmp_path, *loopback, env=keys) as daemon:

                async def holds(bars):
                    wanted = expected_results(bars, calendar="XNYS")
                    is_held = lambda: history_of(daemon, "AAPL", "1d") == wanted  # noqa: E731
                    await asyncio.to_thread(daemon.until, is_held, f"{len(bars)} days")
                    assert wanted[-1]["status"] == "ok"

                await holds(days)
                await eventually(lambda: "AAPL" in live.subscribed)
                for bar in minutes[200:]:
                    await live.send(live.candle("AAPL", bar.time // SECOND, bar.close, True))
                date = pd.Timestamp(int(today["day"]), unit="D")
                await holds([*days, whole(minutes[60:-2], date)])
                assert [each["interval"] for each in daemon.json("/api/series")] == ["1d"]
    assert not live.faults


def test_a_changed_table_rebuilds_only_the_series_that_it_touches(tmp_path, feed, config):
    def tables(tick):
        return config(f"[[series]]\nmatch = ['B*']\ntick = {tick}\n")

    bars = market(80, ["A", "B1", "B2"])
    with Daemon("--source", feed.url, "--state", tmp_path / "state", *tables(0.01)) as daemon:
        feed.send(as_json(bars))
        daemon.reaches(len(bars), "bars_total")
        tables(2.0)
        daemon.restart().ready()
        assert "2 series" in daemon.log
        latest = {result["symbol"]: result for result in daemon.json("/api/series")}
    assert latest["A"] == expected_results(bars[::3])[-1]
    assert latest["B1"] == expected_results(bars[1::3], tick=2.0)[-1] | {"revision": 1}
    assert latest["B1"] != expected_results(bars[1::3], tick=0.01)[-1] | {"revision": 1}


def test_parts_are_counted_or_refused_and_a_bar_that_stays_open_is_published_by_the_clock(
    feed, config
):
    hours = "[[series]]\nmatch = 'A'\ncalendar = 'XNYS'\nregular_hours = true\nresample = '1h'"
    lone = market(1, "B", "1s")[0]
    flags = "--source", feed.url, "--resample", "2s", *config(hours)
    with Daemon(*flags) as daemon, daemon.ready().stream("?symbols=B") as got:
        feed.send(as_json([lone]))
        feed.send(as_json(parts("2024-03-08 14:00", "2024-03-08 15:00")))
        feed.send(as_json(parts("2024-03-08 15:00", "2024-03-08 15:07", "7m")))
        daemon.reaches(1, "rejected_total", reason="bad_interval")
        (result,) = from_stream(got, 1)
        daemon.reaches(2, "bars_total")
        counts = [daemon.metric(f"{name}_total") for name in ("outside_session", "parts", "bars")]
    assert (result["interval"], result["close"]) == ("2s", lone.close)
    assert counts == [30, 31, 2]


def test_check_shows_each_symbols_table_and_refuses_what_cannot_be_built(config, capsys):
    source = "[[sources]]\nurl = 'ws://127.0.0.1:1'\nsymbols = ['US.A', 'BTC']\n"
    source += "feed = 'binance'\ninterval = '{}'\n"
    assert main(["check", *map(str, config(MARKETS + source.format("5m")))]) == 0
    assert "# 'US.A' gets series[0]\n# 'BTC' gets [estimation] alone" in capsys.readouterr().out
    unbuildable = MARKETS.replace("1h", "7m") + source.format("5m")
    assert main(["check", *map(str, config(unbuildable))]) == 2
    assert "sources[0]: resample: 7m bars cannot be built from 5m" in capsys.readouterr().err


def test_check_prints_any_symbol_in_an_ascii_locale(config):
    tables = config("[[series]]\nmatch = '\\u65e5'\ntick = 1.0\n".replace("'", '"'))
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    shown = streamvol("check", *tables, "--source", "ws://127.0.0.1:1", env=env).stdout
    assert tomllib.loads(shown)["series"][0]["match"] == "\u65e5"
