"""The steps of backing up and restoring that the operations page gives."""

import runpy
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, expected_results, market, write_csv

BARS = market(100, ("A", "B"))


@pytest.fixture
def back_up(deploy):
    def run(*folders):
        command = [sys.executable, "-I", "-S", deploy / "backup.py", *folders]
        return subprocess.run(command, capture_output=True, text=True)

    return run


@pytest.fixture
def feed():
    with Feed() as running:
        yield running


def assert_unbroken(daemon):
    for symbol in ("A", "B"):
        expected = [result for result in expected_results(BARS) if result["symbol"] == symbol]
        assert daemon.json(f"/api/history?symbol={symbol}") == expected


def test_a_running_daemons_backup_carries_on_as_if_unbroken(back_up, feed, tmp_path):
    state, copy = tmp_path / "state", tmp_path / "backups" / "monday"
    archived = write_csv(tmp_path / "first.csv", BARS[:60])
    with Daemon("--source", feed.url, "--state", state, "--history", archived) as daemon:
        daemon.ready()
        feed.send(as_json(BARS[60:120]))  # These are only in the write-ahead log.
        daemon.reaches(60, "bars_total")
        assert back_up(state, copy).returncode == 0
        feed.send(as_json(BARS[120:160]))
        daemon.reaches(100, "bars_total")
        assert daemon.stop() == 0

    since = state / "archive"
    with Daemon("--source", feed.url, "--state", copy, "--history", since) as daemon:
        assert daemon.ready().metric("history_bars_total") == 40
        feed.send(as_json(BARS[160:]))
        daemon.reaches(40, "bars_total")
        assert_unbroken(daemon)
        assert "rebuilding" not in daemon.log


def test_without_its_database_the_state_is_rebuilt_from_the_archive(feed, tmp_path):
    with Daemon("--source", feed.url, "--state", tmp_path) as daemon:
        daemon.ready()
        feed.send(as_json(BARS[:120]))
        daemon.reaches(120, "bars_total")
        assert daemon.stop(signal.SIGTERM) == 0
        for file in tmp_path.glob("state.db*"):
            file.unlink()
        daemon.start().ready()
        feed.send(as_json(BARS[120:]))
        daemon.reaches(80, "bars_total")
        assert_unbroken(daemon)
        assert "rebuilding from the archive" in daemon.log


def test_a_file_archived_as_the_snapshot_begins_makes_it_begin_again(deploy, tmp_path):
    hold_still = runpy.run_path(str(deploy / "backup.py"))["hold_still"]
    late, statements = tmp_path / "1-2.arrow", []
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.set_trace_callback(lambda sql: (statements.append(sql), late.touch()))
        assert hold_still(database, tmp_path) == [late]
        assert (statements.count("BEGIN"), database.in_transaction) == (2, True)


def test_a_failure_is_one_line_and_leaves_nothing_that_looks_like_a_backup(back_up, tmp_path):
    copy = tmp_path / "copy"
    assert "has no state.db" in back_up(tmp_path, copy).stderr
    (tmp_path / "state.db").write_text("not a database, though long enough to be read as one")
    failed = back_up(tmp_path, copy)
    assert (failed.returncode, failed.stderr.count("\n"), copy.exists()) == (1, 1, False)
    assert "exists already" in back_up(tmp_path, tmp_path).stderr
