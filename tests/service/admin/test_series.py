"""`streamvol series`, on a running daemon and a stopped one, through kills."""

import json
import os
import shutil
import signal
import socket
import stat
from pathlib import Path

import pandas as pd
import pytest

from streamvol.cli.main import main
from streamvol.data.bars import format_time
from streamvol.data.intervals import DAY
from streamvol.engine.options.options import Options
from streamvol.service.admin.protocol import SOCKET_NAME, Import, address_in, framed
from streamvol.service.flow.clock_guard import now
from tests.support.daemon import Daemon
from tests.support.series import as_json, expected_results, market, unrevised, write_csv
from tests.support.writer import SMALL, Core, as_dicts

BARS = market(200, ["A", "TYPO"])
A, TYPO = BARS[::2], BARS[1::2]
SPLIT = [bar._replace(close=bar.close / 4) for bar in A]


@pytest.fixture
def state(tmp_path):
    return tmp_path / ("too long for the name of a socket " * 4) / "state"


@pytest.fixture
def series(state, tmp_path, capsys):
    """Runs the command, with bars given as a file, and returns what it printed."""

    def run(*words, status=0):
        words = [write_csv(tmp_path / "in.csv", w) if isinstance(w, list) else w for w in words]
        ended = main(["series", *map(str, words), "--state", str(state)])
        out, err = capsys.readouterr()
        assert ended == status, err
        return err if status else out

    return run


def listed(series):
    return {row[0]: int(row[2]) for row in map(str.split, series("list").splitlines()[1:])}


def retained(broker):
    """The broker sends them before a message that is published after subscribing."""
    with broker.client("volatility/#", "mark") as client:
        client.publish("mark", "")
        while not any(message.topic == "mark" for message in client.messages):
            client.publish("mark", "")
        payloads = [m.payload for m in client.messages if m.retain and m.payload.startswith(b"{")]
    return {result["symbol"]: result for result in map(json.loads, payloads)}


def test_series_are_removed_and_imported_running_and_stopped_through_kills(
    broker, feed, config, state, series
):
    def history(symbol):
        return unrevised(daemon.json(f"/api/history?symbol={symbol}&limit=1000"))

    def symbols():
        return {result["symbol"] for result in daemon.json("/api/series")}

    flags = "--source", feed.url, "--sink", broker.url, "--state", state, "--iterations", 300
    other = market(30, ["OTHER"])
    with Daemon(*config("limits.labelled_series = 2"), *flags) as daemon:
        daemon.ready()
        feed.send(as_json([*A[20:150], *TYPO[:150]]), as_json(other[:20]))
        daemon.reaches(300, "published_total")
        assert stat.S_IMODE((state / SOCKET_NAME).stat().st_mode) == 0o600
        assert listed(series) == {"A": 130, "OTHER": 20, "TYPO": 150}
        assert "did you mean 'TYPO'" in series("remove", "A", "typo", status=2)

        with socket.socket(socket.AF_UNIX) as cut_short, address_in(state) as address:
            cut_short.connect(address)
            cut_short.sendall(framed(Import(replace=True)))
        assert series("remove", "TYPO") == "removed TYPO 1d, of 150 bars\n"
        assert symbols() == {"A", "OTHER"}
        metrics = daemon.get("/metrics")[1]
        assert ("TYPO" in metrics, 'symbol="OTHER"' in metrics) == (False, True)
        assert "added 20 bars and replaced 130" in series("import", SPLIT[:150], "--replace")
        archived = set(state.glob("archive/*"))
        daemon.restart(signal.SIGKILL).ready()
        assert history("A") == expected_results(SPLIT[:150], SMALL)
        daemon.until(lambda: retained(broker)["A"]["close"] == SPLIT[149].close)
        assert set(retained(broker)) == symbols() == {"A", "OTHER"}

        daemon.stop(signal.SIGKILL)
        assert series("remove", "OTHER", "--interval", "1D") == "removed OTHER 1d, of 20 bars\n"
        assert "added 10 bars, and kept" in series("import", [*A[140:150], *SPLIT[150:160]])
        assert listed(series) == {"A": 160}
        daemon.arguments.append("--rebuild")
        daemon.start().ready()
        daemon.until(lambda: [(s, r["seq"]) for s, r in retained(broker).items()] == [("A", 160)])
        assert symbols() == {"A"}

        feed.send(as_json([*SPLIT[160:], *TYPO[100:]]))
        daemon.reaches(140, "bars_total")
        assert history("A") == expected_results(SPLIT, SMALL)
        assert history("TYPO") == expected_results(TYPO[100:], SMALL)
        assert daemon.stop() == 0
    assert archived <= set(state.glob("archive/*"))
    assert not (state / SOCKET_NAME).exists()


def test_a_removal_outlives_the_database_and_the_archive_still_reads(state, tmp_path, series):
    with Core(state) as core:
        core.take(BARS[:100])
    series("remove", "TYPO")
    (state / "state.db").unlink()
    with Core(state) as core:
        assert [result["symbol"] for result in as_dicts(core.store.latest())] == ["A"]
        assert core.recent(TYPO[0].key, 10) == []
    assert len(pd.concat(map(pd.read_feather, state.glob("archive/*")))) == 100
    out = tmp_path / "out.arrow"
    assert main(["backfill", str(state / "archive"), "--out", str(out), "--iterations=9"]) == 0


def test_a_removed_series_slot_is_reused_once_no_sink_is_owed_its_results(state):
    with Core(state, sinks=["sink"]) as core:
        owed = core.take(BARS[:300])
        owed += [result for result in owed if result["symbol"] == TYPO[0].key.symbol][-1:]
        core.remove(TYPO[0].key.symbol)
        owed += core.take(market(3, ["SECOND"]))
        core.store.write_everything()
        news = core.store.unpublished(0, 1000)
        assert as_dicts(*news.to_publish) == owed
        core.store.save_progress({"sink": news.stop}, ())
        core.store.write_everything()
        third = market(90, ["THIRD"], seed=3)
        core.take(third[:40])
        assert [key.symbol for key in core.store.latest().keys] == ["A", "THIRD", "SECOND"]
    with Core(state, sinks=["sink"]) as core:
        later = [third[5]._replace(close=99.0), *third[40:]]
        assert core.take(later) == expected_results(third[:40] + later, SMALL)[40:]


def test_with_bars_expired_only_recent_bars_or_a_whole_history_can_replace(state, series):
    with Core(state, retention_days=1) as core:
        for bars in (A[:30], A[30:190]):
            core.take(bars)
            core.store.write_everything()
        os.utime(min(state.glob("archive/*")), (0, 0))
        core.store.expire()
    assert "left out 150 bars of A 1d" in series("import", SPLIT[50:], "--replace", status=1)
    assert listed(series) == {"A": 190}

    mended = [*A[:180], *(bar._replace(close=bar.close * 1.01) for bar in A[180:183]), *A[183:190]]
    for bars, report in [(mended[170:], "replaced 3"), (A[170:190], "replaced 3")]:
        assert report in series("import", bars, "--replace")
    with Core(state) as core:
        assert unrevised(core.take(A[190:195])) == expected_results(A, SMALL)[190:195]
    series("import", SPLIT[:195], "--replace")
    with Core(state) as core:
        assert core.take([A[194]]) == []  # A redelivery undoes nothing.
        assert core.take(SPLIT[195:]) == expected_results(SPLIT, SMALL)[195:]


def test_an_import_builds_bars_and_a_removal_drops_the_open_one(state, series):
    options, minutes = Options(iterations=9, resample=("5m",)), market(103, "A", "1m")
    Core(state, options).close()
    series("import", minutes)
    assert listed(series) == {"A": 20}
    series("remove", "A")
    with Core(state, options) as core:
        assert core.store.series() == set()


def test_what_cannot_be_done_is_refused_and_changes_nothing(state, series):
    assert "is not a state folder" in series("list", status=2)
    assert "is not a state folder" in series("remove", "A", status=2)
    assert not state.exists()
    series("import", A)
    assert "only of 1d" in series("remove", "A", "--interval", "5m", status=2)
    ahead = [bar._replace(time=bar.time - A[0].time + now() // DAY * DAY) for bar in A[:9]]
    assert "ends in the future" in series("import", ahead, status=2)
    row = series("list").splitlines()[1].split()
    assert row[:5] == ["A", "1d", "200", format_time(A[0].time), format_time(A[-1].time)]
    assert row[5] == f"{(now() - A[-1].time) // DAY}d"


def test_a_folder_of_release_0_1_is_listed_as_it_stands_and_can_be_changed(state, series):
    shutil.copytree(Path(__file__).parents[2] / "fixtures/state-1", state)
    before = (state / "state.db").read_bytes()
    assert listed(series) == {"BTC/USD": 20, "DAILY": 15}
    assert (state / "state.db").read_bytes() == before
    series("remove", "DAILY")
    assert listed(series) == {"BTC/USD": 20}
