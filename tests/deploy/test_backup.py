"""The steps of backing up and restoring that the operations page gives."""

import ast
import os
import runpy
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from streamvol.cli.main import main
from streamvol.service.admin import backup
from tests.support.daemon import STREAMVOL, Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, expected_results, market, unrevised, write_csv
from tests.support.writer import SMALL, Core

BARS = market(100, ("A", "B"))


@pytest.fixture
def back_up(deploy):
    def run(*folders):
        """From standard input, as into a container, and with streamvol out of reach."""
        command, script = [sys.executable, "-I", "-S", "-", *folders], deploy / "backup.py"
        return subprocess.run(command, input=script.read_text(), capture_output=True, text=True)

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


def test_a_copy_taken_as_each_file_joins_the_archive_carries_on(tmp_path, monkeypatch):
    """By a seal, and then by a deep rewind, whose files count only once it has committed."""
    state, copies, replace = tmp_path / "state", [], Path.replace

    def copy():
        copies.append(tmp_path / f"copy{len(copies)}")
        backup.back_up(state, copies[-1])

    def replace_between_copies(draft, name):
        copy()
        replace(draft, name)
        copy()

    bars = market(200)
    with Core(state) as core, socket.socket(socket.AF_UNIX) as control:
        monkeypatch.chdir(state)
        control.bind("control")
        core.take(bars[10:190])
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace_between_copies)
            core.store.write_everything()
            sealing = len(copies)
            core.merge(bars[:10])
        copy()
    assert 0 < sealing < len(copies) - 1
    for folder in copies:
        assert sorted(path.name for path in folder.iterdir()) == ["archive", "state.db"]
        assert not list(folder.glob("archive/.*"))
        held = bars if folder is copies[-1] else bars[10:]
        for rebuild in (False, True):
            trial = shutil.copytree(folder, tmp_path / f"{folder.name}{rebuild}")
            with Core(trial, rebuild=rebuild) as core:
                assert unrevised(core.take(bars[190:])) == expected_results(held, SMALL)[-10:]


def test_files_that_expire_during_the_copy_leave_no_hole(tmp_path, monkeypatch):
    with Core(tmp_path / "state") as core:
        for start in range(0, 30, 10):
            core.take(BARS[start : start + 10])
            core.store.write_everything()
    first, second, third = sorted((tmp_path / "state" / "archive").iterdir())

    def copy_then_expire(file, folder, copy=shutil.copy2):
        copy(file, folder)
        first.unlink(missing_ok=True)
        second.unlink(missing_ok=True)

    monkeypatch.setattr(shutil, "copy2", copy_then_expire)
    backup.back_up(tmp_path / "state", tmp_path / "copy")
    assert [file.name for file in (tmp_path / "copy" / "archive").iterdir()] == [third.name]


@pytest.mark.parametrize(
    ("out", "status", "cause"),
    [
        (".", 2, "exists already"),
        ("a.partial/archive/copy", 2, "inside the archive"),
        ("a", 2, "unfinished copy"),
        ("a.partial/state.db/copy", 1, "Not a directory"),
        ("copy", 1, "state.db is damaged"),
    ],
)
def test_the_command_names_the_cause(tmp_path, capsys, out, status, cause):
    (state := tmp_path / "a.partial").mkdir()
    (state / "state.db").touch()
    assert main(["backup", "--state", str(state), "--out", str(tmp_path / out)]) == status
    assert cause in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == [state, state / "state.db"]


def read_only(folder, *words):
    """Run a command that cannot write in the folder. Root must first give up its right to."""
    paths = [folder, *folder.rglob("*")]
    modes = [path.stat().st_mode for path in paths]
    humbled = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    prefix = [] if os.geteuid() else humbled
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root can write anywhere, and there is no setpriv")
    try:
        for path, mode in zip(paths, modes, strict=True):
            path.chmod(mode & ~0o222)
        assert subprocess.run([*prefix, "touch", folder / "new"], capture_output=True).returncode
        command = [*prefix, *STREAMVOL, *words, "--state", folder]
        done = subprocess.run(command, capture_output=True, text=True)
    finally:
        for path, mode in zip(paths, modes, strict=True):
            path.chmod(mode)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("left_by", ["a backup", "a kill", "a kill, without the index"])
def test_a_read_only_folder_is_listed_and_backed_up(tmp_path, left_by):
    running, state, copy = tmp_path / "running", tmp_path / "state", tmp_path / "copy"
    with Core(running) as core:
        core.take(BARS[:60])
        core.store.write_everything()
        core.take(BARS[60:120])
        (backup.back_up if left_by == "a backup" else shutil.copytree)(running, state)
    if "without" in left_by:
        (state / "state.db-shm").unlink()
    assert read_only(state, "series", "list").count(" 60 ") == 2
    read_only(state, "backup", "--out", copy)
    with Core(copy) as core:
        assert core.take(BARS[120:]) == expected_results(BARS, SMALL)[120:]


@pytest.mark.parametrize(
    ("original", "least"),
    [("files/archive_names.py", 1), ("files/results/checksums.py", 5), ("store/wal.py", 6)],
)
def test_the_script_checks_with_the_same_code_as_the_daemon(original, least):
    def definitions(path):
        nodes = ast.parse(path.read_text()).body
        functions = {n.name: ast.dump(n) for n in nodes if isinstance(n, ast.FunctionDef)}
        values = (n for n in nodes if isinstance(n, ast.Assign))
        return functions | {ast.unparse(n.targets[0]): ast.dump(n) for n in values}

    script = Path(backup.__file__)
    copies, originals = definitions(script), definitions(script.parents[2] / original)
    shared = copies.keys() & originals.keys()
    assert len(shared) >= least
    assert [name for name in shared if copies[name] != originals[name]] == []
