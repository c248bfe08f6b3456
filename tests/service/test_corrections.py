"""Corrections, imports and history, where they meet redeliveries, restarts and retention."""

import asyncio
import json
import shutil
import signal
from collections.abc import Callable
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import pandas as pd
import pytest

from streamvol.cli.main import main
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.final_bars import (
    ITERATIONS,
    SETTLING_SECONDS,
    apply_settings,
    archived_rows,
    as_file,
    as_payload,
    as_rows,
    assert_archives,
    assert_same_rows,
    assert_serves,
    backfill_of,
    deliver,
    last_versions,
    latest_result,
    random_bars,
    scaled,
    served_results,
    settings_table,
    times_between,
)
from tests.support.history_vendors import HistoryVendor
from tests.support.lossy_link import LossyLink
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.published import from_broker
from tests.support.vendor_source import offer, source_with_history

QUICK = "--iterations", ITERATIONS
DAYS = pd.bdate_range("2023-01-02", periods=200, tz="UTC")


def command(*words):
    assert main([*map(str, words)]) == 0


def closing_at(close, bar):
    return bar.assign(close=float(close), high=110.0, low=80.0)


BARS = random_bars("A", "1d", DAYS[:30])
AT_98, AT_85 = closing_at(98, BARS[-1:]), closing_at(85, BARS[-1:])
ENDING_AT_98, ENDING_AT_85 = last_versions(BARS, AT_98), last_versions(BARS, AT_85)


@contextmanager
def websocket_source(_):
    with Feed() as feed:
        yield feed, feed.send


@contextmanager
def mqtt_source(folder):
    with Mosquitto(folder) as broker, broker.client() as client:
        yield broker, partial(client.publish, "bars/1d/A")


@contextmanager
def nats_source(folder):
    def send(*payloads):
        asyncio.run(server.send("bars.1d.A", *map(str.encode, payloads)))

    with NatsServer(folder / "nats", partitions=1) as server:
        asyncio.run(server.create_streams())
        yield server, send


def assert_latest(daemon, bars, revision):
    latest = latest_result(daemon, "A", "1d")
    assert (latest["close"], latest["revision"]) == (bars.close.iloc[-1], revision)
    assert_serves(daemon, backfill_of(bars))


@pytest.mark.parametrize("source", [websocket_source, mqtt_source, nats_source])
def test_a_source_may_return_to_a_close_that_it_corrected(tmp_path, source):
    state = tmp_path / "state"
    with (
        source(tmp_path) as (server, send),
        Daemon("--source", server.url, "--state", state, *QUICK) as daemon,
    ):
        deliver(daemon, send, *map(as_payload, [ENDING_AT_98, AT_85, AT_98]))
        assert_latest(daemon, ENDING_AT_98, revision=2)
        deliver(daemon.restart(signal.SIGKILL), send, as_payload(AT_85))
        assert_latest(daemon, ENDING_AT_85, revision=3)
        deliver(daemon.restart(), send, as_payload(AT_98))
        assert_latest(daemon, ENDING_AT_98, revision=4)
        assert_archives(daemon.restart(signal.SIGKILL).ready(), state, backfill_of(ENDING_AT_98))


def test_a_source_may_return_to_an_earlier_bar_or_a_part(tmp_path, feed, config):
    parts = random_bars("B", "5m", times_between("2024-04-01", "2024-04-01 14:00", "5min"))
    finals = [last_versions(bars, closing_at(98, bars[-5:-4])) for bars in (BARS, parts)]
    wanted = pd.concat([backfill_of(finals[0]), backfill_of(finals[1], resample="5m,1h")])
    state, settings = tmp_path / "state", settings_table("[[series]]", match="B", resample="5m,1h")
    with Daemon("--source", feed.url, *config(settings), "--state", state, *QUICK) as daemon:
        for bars in finals:
            dropped = bars[-5:-4].assign(close=85.0, low=70.0)
            deliver(daemon, feed.send, *map(as_payload, [bars, dropped, bars[-5:-4]]))
        assert_archives(daemon, state, wanted)


def test_a_slower_twin_feed_undoes_no_correction(tmp_path):
    with Feed() as fast, Feed() as slow:
        flags = "--source", fast.url, "--source", slow.url, "--state", tmp_path / "state", *QUICK
        with Daemon(*flags) as daemon:
            deliver(daemon, fast.send, as_payload(ENDING_AT_98), as_payload(AT_85))
            deliver(daemon, slow.send, as_payload(ENDING_AT_98))
            assert_latest(daemon, ENDING_AT_85, revision=1)
            deliver(daemon.restart(signal.SIGKILL), slow.send, as_payload(AT_98))
            assert_latest(daemon, ENDING_AT_85, revision=1)

            deliver(daemon, fast.send, as_payload(AT_98))
            deliver(daemon, slow.send, as_payload(AT_85))
            assert_latest(daemon, ENDING_AT_98, revision=2)


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("source", [mqtt_source, nats_source])
def test_a_redelivery_undoes_no_correction(tmp_path, config, source, is_killed):
    with source(tmp_path) as (server, send), LossyLink(server) as link:
        settings = settings_table("[[sources]]", url=link.url, reconnect_delay=0.05)
        with Daemon(*config(settings), "--state", tmp_path / "state", *QUICK) as daemon:
            deliver(daemon, send, as_payload(BARS[:-1]))
            link.loses_replies = True
            send(as_payload(AT_98), as_payload(AT_85))
            daemon.reaches(1, "corrections_total")
            if is_killed:
                daemon.stop(signal.SIGKILL)
            link.cut()
            if is_killed:
                daemon.start()
            # A new bar, which the broker sends after all that it repeats.
            send(as_payload(following := AT_85.assign(time=DAYS[30])))
            daemon.until(lambda: len(served_results(daemon, "A", "1d")) == 31, "the next bar")
            corrected = served_results(daemon, "A", "1d")[-2]
            assert (corrected["close"], corrected["revision"]) == (85, 1)
            if source is mqtt_source:  # On NATS the daemon may know its place, and get no repeat.
                assert daemon.metric("rejected_total", reason="superseded") >= 1
            assert_serves(daemon, backfill_of(last_versions(ENDING_AT_85, following)))


def test_a_retained_bar_undoes_no_correction(tmp_path, broker, config):
    def source(*topics):
        return config(settings_table("[[sources]]", name="desk", url=broker.url, topics=topics))

    flags = *source("bars/1d/#"), "--state", tmp_path / "state", *QUICK
    with Daemon(*flags) as daemon, broker.client() as client:
        send = partial(client.publish, "bars/1d/A")
        deliver(daemon, send, as_payload(BARS[:-1]))
        send(as_payload(AT_98), retain=True)
        deliver(daemon, send, as_payload(AT_85))
        source("bars/1d/#", "bars/+/A")  # A new subscription is sent what the broker retains.
        daemon.reload()
        daemon.reaches(1, "rejected_total", reason="superseded")
        assert_latest(daemon, ENDING_AT_85, revision=1)


@pytest.mark.parametrize(
    ("how", "table", "change"),
    [
        pytest.param(signal.SIGTERM, {}, {"horizons": [1, 10]}, id="restart-horizons"),
        pytest.param(signal.SIGKILL, {}, {"horizons": [1, 10]}, id="kill-horizons"),
        pytest.param(signal.SIGHUP, {"match": "A"}, {"calendar": "24/7"}, id="reload-calendar"),
    ],
)
def test_settings_that_change_the_latest_result_publish_a_new_revision(
    tmp_path, broker, config, how, table, change
):
    state, links = tmp_path / "state", ("--source", broker.url, "--sink", broker.url)
    with (
        broker.client("volatility/#") as client,
        Daemon(*links, *config(""), "--state", state, *QUICK) as daemon,
    ):
        deliver(daemon, partial(client.publish, "bars/1d/A"), as_payload(BARS))
        first = from_broker(client, len(BARS))[-1]
        config(settings_table("[[series]]" if table else "[estimation]", **table, **change))
        apply_settings(daemon, how)

        is_revised = lambda: latest_result(daemon, "A", "1d")["revision"]  # noqa: E731
        daemon.until(is_revised, "a new revision", SETTLING_SECONDS)
        latest = latest_result(daemon, "A", "1d")
        assert latest["revision"] == 1
        assert_same_rows(as_rows([latest]), backfill_of(BARS, **change)[-1:])
        assert latest["filter"] != first["filter"]
        is_published = lambda: latest in map(json.loads, client.payloads())  # noqa: E731
        daemon.until(is_published, "its publication", SETTLING_SECONDS)
        assert served_results(daemon, "A", "1d")[-1] == latest

        assert latest_result(daemon.restart(signal.SIGKILL).ready(), "A", "1d") == latest
        assert daemon.stop() == 0
        assert from_broker(client, 0)[len(BARS) :] == [latest]
    stored = archived_rows(state)[-1:]
    assert stored.revision.tolist() == [1]
    assert_same_rows(stored, as_rows([latest]))


@pytest.mark.parametrize(
    "stop", [None, signal.SIGTERM, signal.SIGKILL], ids=["running", "stopped", "killed"]
)
def test_an_import_of_recent_bars_makes_one_revision_and_one_row_for_each(tmp_path, broker, stop):
    replaced, filled = (random_bars(symbol, "1d", DAYS) for symbol in ("REPLACED", "FILLED"))
    adjusted, missing = scaled(replaced[-60:], 1 + 1 / 64), filled[-60::2]
    live, state = pd.concat([replaced, filled.drop(missing.index)]), tmp_path / "state"
    flags = "--source", broker.url, "--sink", broker.url, "--state", state, *QUICK
    with broker.client("volatility/#") as client, Daemon(*flags) as daemon:
        deliver(daemon, partial(client.publish, "bars/all"), as_payload(live))
        if stop:
            daemon.stop(stop)
        imports = "series", "import", "--state", state
        command(*imports, as_file(tmp_path / "adjusted.csv", adjusted), "--replace")
        command(*imports, as_file(tmp_path / "missing.csv", missing))
        if stop:
            daemon.start().ready()
        latest = {result["symbol"]: result for result in daemon.json("/api/series")}
        assert_archives(daemon, state, backfill_of(last_versions(live, adjusted, missing)))
        stored = archived_rows(state)[len(live) :].symbol.value_counts().to_dict()
        counts = {symbol: (result["revision"], stored[symbol]) for symbol, result in latest.items()}
        assert counts == {"REPLACED": (1, 60), "FILLED": (1, 60)}
        published = from_broker(client, len(live) + 2)[len(live) :]
        assert published == [latest["REPLACED"], latest["FILLED"]]


class History(NamedTuple):
    settings: str  # That name a source and the history.
    past: pd.DataFrame  # The history of two series.
    live: pd.DataFrame  # The bars that follow it.
    is_read: Callable[[], bool]  # Whether a ready daemon has asked for all of it.


@pytest.fixture(params=["files", "vendor"])
def history(request, tmp_path, feed):
    days = pd.date_range(end=pd.Timestamp.now("UTC").floor("D"), periods=46)[:-1]
    bars = pd.concat(random_bars(symbol, "1d", days) for symbol in "AB")
    past, live = bars[bars.time < days[40]], bars[bars.time >= days[40]]
    if request.param == "files":
        files = f"history = ['{as_file(tmp_path / 'history.csv', past)}']\n"
        yield History(files + settings_table("[[sources]]", url=feed.url), past, live, lambda: True)
    else:
        with HistoryVendor("binance") as vendor:
            offer(vendor, past)
            yield History(
                source_with_history(feed, vendor, ["A", "B"], "1d"),
                past,
                live,
                lambda: {each.query["symbol"] for each in vendor.requests} == {"A", "B"},
            )


@pytest.mark.parametrize("keeps_some", [False, True], ids=["no bars left", "some bars left"])
def test_history_loads_again_for_a_rebuild_after_retention(
    tmp_path, feed, config, history, keeps_some
):
    state, left = tmp_path / "state", history.live if keeps_some else history.live[:0]
    with Daemon(*config(history.settings), "--state", state, *QUICK) as daemon:
        assert_archives(daemon.ready(), state, backfill_of(history.past))
        config(history.settings + settings_table("[archive]", retention_days=1e-6))
        daemon.start().ready().until(lambda: not any(state.glob("archive/*.arrow")), "retention")
        config(history.settings)
        daemon.reload()
        if keeps_some:
            deliver(daemon, feed.send, as_payload(left))
        daemon.arguments.append("--rebuild")
        assert_serves(daemon.restart().ready(), backfill_of(last_versions(history.past, left)))


@pytest.mark.parametrize(
    ("history", "how"),
    [
        ("files", signal.SIGTERM),
        ("files", signal.SIGKILL),
        ("vendor", signal.SIGTERM),
        ("vendor", signal.SIGHUP),  # Files are read only at a start.
    ],
    ids=["files-restart", "files-kill", "vendor-restart", "vendor-reload"],
    indirect=["history"],
)
def test_history_loads_again_when_the_limit_on_series_is_raised(tmp_path, config, history, how):
    state, limited = tmp_path / "state", history.settings + settings_table("[limits]", series=1)
    with Daemon(*config(limited), "--state", state, *QUICK) as daemon:
        daemon.ready().reaches(40, "history_bars_total")
        daemon.until(history.is_read, "both series' history")
        config(history.settings)
        apply_settings(daemon, how)
        assert_archives(daemon, state, backfill_of(history.past))


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_a_restore_keeps_the_corrections_made_after_the_backup(tmp_path, feed, config, is_running):
    days = random_bars("DAYS", "1d", DAYS)
    parts = random_bars("BUILT", "5m", times_between("2024-04-01", "2024-04-02", "5min"))
    before = pd.concat([days[:100], parts[:186]])  # The backup is made in the middle of an hour.
    corrections = scaled(pd.concat([days[95:96], days[110:111], parts[170:171]]), 1 + 1 / 64)
    after = pd.concat([days[100:120], parts[186:204]]), corrections, days[120:190]
    later = pd.concat([days[190:], parts[204:]])
    final = last_versions(before, *after, later)
    wanted = pd.concat(
        [
            backfill_of(final[final.symbol == "DAYS"]),
            backfill_of(final[final.symbol == "BUILT"], resample="1h"),
        ]
    )

    state, old, backup = (tmp_path / name for name in ("state", "state.old", "backup"))
    settings = config(settings_table("[[series]]", match="BUILT", resample="1h"))
    with Daemon("--source", feed.url, *settings, "--state", state, *QUICK) as daemon:
        deliver(daemon, feed.send, as_payload(before))
        command("backup", "--state", state, "--out", backup)
        deliver(daemon, feed.send, *map(as_payload, after))
        assert daemon.stop() == 0

        state.rename(old)
        shutil.copytree(backup, state)
        if is_running:
            daemon.start().ready()
        command("series", "import", old / "archive", "--replace", "--state", state)
        if not is_running:
            daemon.start()
        deliver(daemon, feed.send, as_payload(later))
        assert_archives(daemon, state, wanted)
