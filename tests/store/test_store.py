"""State that is in use, damaged, newer, made under other settings, or old."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pandas as pd
import pytest

from streamvol.common.errors import InputError, StreamvolError
from streamvol.data.intervals import DAY, HOUR
from streamvol.engine.options.options import SeriesRule
from streamvol.engine.series_state import ENGINE_ID
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.model.filter.digest import digest_of
from streamvol.model.filter.tuned import TUNED, TUNED_READINGS
from streamvol.store.database import CannotWriteError, Database
from tests.support.daemon import Daemon, streamvol
from tests.support.series import expected_results, market
from tests.support.writer import SMALL, Core

BARS = market(60, "AB")
KEY = BARS[0].key
OTHER = replace(SMALL, window=4, horizons=(2, 3))


@pytest.fixture
def folder(tmp_path):
    """Two archive files of 40 bars each, and 20 more bars in the journal."""
    with Core(tmp_path, sinks=["sink"]) as core:
        for start in (0, 40):
            core.take(BARS[start : start + 40])
            core.store.write_everything()
        core.take(BARS[80:90])
        core.take(BARS[90:100])
    return tmp_path


def goes_on(folder, options=SMALL, **how):
    with Core(folder, options, **how) as core:
        return core.take(BARS[100:])


def sql(statement):
    def run(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return run


def overwrite(offset, junk):
    def run(path):
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(junk)

    return run


def test_each_commit_is_synced(tmp_path):
    """No kill can show this, since the kernel outlives the process. Only a power cut would."""
    with closing(Database(tmp_path)) as database:
        assert database.sql.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL


def test_a_second_daemon_is_refused(folder):
    with Core(folder):
        with pytest.raises(StreamvolError, match="in use by another streamvol"):
            Core(folder)
        done = streamvol("run", "--source", "ws://127.0.0.1:1", "--state", folder, status=1)
    assert str(folder) in done.stderr


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: os.truncate(path, path.stat().st_size // 2), "is damaged"),
        (overwrite(0, b"not a database at all"), "is damaged"),
        (overwrite(3 * 4096, b"\xff" * 8192), "is damaged"),
        (sql("PRAGMA application_id = 7"), "not a streamvol database"),
        (sql("PRAGMA user_version = 99"), "format 99, from a newer streamvol"),
        (sql("DROP TABLE pasts"), "is damaged"),
        (sql("DELETE FROM blocks"), "part of a checkpoint is missing"),
        (sql("DELETE FROM series WHERE slot = 1"), "series are missing"),
        (sql("DELETE FROM journal WHERE stop = 90"), "part of the journal is missing"),
        (sql("UPDATE blocks SET state = zeroblob(900)"), "checksum"),
        (sql("UPDATE journal SET results = substr(results, 1, 99) WHERE stop = 100"), "checksum"),
    ],
)
def test_bad_state_is_refused_by_name_and_left_alone(folder, spoil, complaint):
    path = folder / "state.db"
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=complaint) as caught:
        Core(folder)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before


def test_with_its_database_moved_away_the_state_is_rebuilt_from_the_archive(folder):
    (folder / "state.db").unlink()
    with Core(folder) as core:
        assert core.take(BARS[80:]) == expected_results(BARS, SMALL)[80:]
        core.store.write_everything()
    assert len(pd.concat(map(pd.read_feather, (folder / "archive").iterdir()))) == len(BARS)


def test_an_old_backup_of_the_database_catches_up_from_the_archive(folder, tmp_path_factory):
    backup = shutil.copy(folder / "state.db", tmp_path_factory.mktemp("backup"))
    with Core(folder) as core:
        core.take(BARS[100:110])
        core.store.write_everything()
    shutil.copy(backup, folder)
    assert goes_on(folder) == expected_results(BARS, SMALL)[110:]


def test_new_settings_rebuild_the_state_and_keep_what_a_sink_is_owed(folder, caplog):
    with Core(folder, OTHER, ["renamed sink"]) as core:
        assert "window was 10 and is now 4" in caplog.text
        new = core.take(BARS[100:])
        assert new == expected_results(BARS, OTHER)[100:]
        owed = core.owed("renamed sink")
        revised = [result | {"revision": 1} for result in expected_results(BARS, OTHER)[98:100]]
        assert owed == expected_results(BARS[:100], SMALL) + revised + new
        assert core.recent(KEY, 100) == (owed[:98] + revised + new)[::2]
    caplog.clear()
    Core(folder, OTHER).close()
    assert "rebuilding" not in caplog.text
    assert "renamed sink is gone from the settings" in caplog.text


def test_a_version_with_other_numbers_rebuilds(folder, monkeypatch, caplog):
    monkeypatch.setattr("streamvol.store.fingerprint.ENGINE_ID", [-1, *ENGINE_ID[1:]])
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]
    assert "computes other numbers" in caplog.text


def test_a_change_of_a_tuned_constant_rebuilds(folder, monkeypatch, caplog):
    *members, last = TUNED["daily closes"]
    tuned = TUNED | {"daily closes": (*members, last._replace(nu=last.nu * 1.000001))}
    digest = digest_of(tuned, TUNED_READINGS)
    monkeypatch.setattr("streamvol.store.fingerprint.ENGINE_ID", [*ENGINE_ID[:2], digest])
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]
    assert "computes other numbers" in caplog.text


@pytest.mark.parametrize(("day", "is_noticed"), [(-500, False), (30, True), (55, False)])
def test_a_change_in_a_calendar_rebuilds_the_series_whose_past_it_is_in(
    tmp_path, monkeypatch, caplog, day, is_noticed
):
    options = replace(SMALL, series=(SeriesRule(("A",), {"calendar": "XNYS"}),))
    real = calendar_named("XNYS")
    closures = real.closures.copy()
    closures["end"][closures["end"].searchsorted(BARS[0].time + day * DAY)] += HOUR
    with monkeypatch.context() as patch:
        older = real._replace(closures=closures)
        patch.setattr("streamvol.store.fingerprint.calendar_named", lambda _: older)
        with Core(tmp_path, options) as core:
            core.take(BARS[:40])
            core.store.write_everything()
            core.take(BARS[40:100])
    assert goes_on(tmp_path, options) == expected_results(BARS, options)[100:]
    assert ("past sessions of XNYS have changed for 1 series" in caplog.text) == is_noticed
    caplog.clear()
    Core(tmp_path, options).close()
    assert "rebuilding" not in caplog.text


def test_a_past_that_is_missing_is_damage(tmp_path):
    with Core(tmp_path, revise_bars=0) as core:
        core.take(BARS)
        core.store.write_everything()
    sql("DELETE FROM pasts WHERE slot = 1")(tmp_path / "state.db")
    with pytest.raises(InputError, match="part of a checkpoint is missing"):
        Core(tmp_path, revise_bars=0)


def test_with_bars_expired_new_settings_need_consent(folder):
    oldest, newer = sorted((folder / "archive").iterdir())
    os.utime(oldest, (0, 0))
    with Core(folder, retention_days=30) as core:
        core.store.expire()
    assert list((folder / "archive").iterdir()) == [newer]
    with pytest.raises(InputError, match=r"window was 10 and is now 4.*--rebuild"):
        Core(folder, OTHER)
    assert goes_on(folder, OTHER, rebuild=True) == expected_results(BARS[40:], OTHER)[60:]


def test_a_damaged_archive_file_stops_a_rebuild_and_spoils_nothing(folder):
    damaged = max((folder / "archive").iterdir())
    os.truncate(damaged, 500)
    with pytest.raises(InputError, match=damaged.name):
        Core(folder, OTHER)
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]


def test_a_file_that_finds_no_room_leaves_nothing_and_can_be_tried_again(folder, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (folder / "archive/.left-by-a-crash.tmp").write_bytes(b"ARROW1")
    with Core(folder) as core:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", no_room)
            with pytest.raises(CannotWriteError):
                core.store.write_everything()
        assert len(list((folder / "archive").iterdir())) == 2
        core.store.write_everything()
    rows = pd.concat(map(pd.read_feather, sorted((folder / "archive").iterdir())))
    assert rows.close.tolist() == [bar.close for bar in BARS[:100]]


def test_the_journal_keeps_only_what_a_restart_or_a_sink_needs(folder):
    with Core(folder, sinks=["sink"]) as core:
        for published, stops in [(40, [80, 90, 100]), (100, [90, 100])]:
            core.store.save_progress({"sink": published}, ())
            assert [entry.stop for entry in core.store._journal.entries(0)] == stops
        core.store.write_everything()
        assert not list(core.store._journal.entries(0))
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]


def test_without_a_folder_history_outlives_a_checkpoint():
    with Core(None) as core:
        for start in (0, 40, 80):
            core.store.write_everything()
            core.take(BARS[start : start + 40])
        recent = core.recent(KEY, 50)
    assert recent == expected_results(BARS, SMALL)[20::2]


def test_an_idle_daemon_archives_in_time(tmp_path, feed, config):
    flags = config("[archive]\nroll_seconds = 0.2")
    with Daemon(*flags, "--source", feed.url, "--state", tmp_path / "state") as daemon:
        feed.send('{"symbol": "A", "interval": "1d", "time": 0, "close": 2, "volume": 7}')
        (file,) = daemon.until(lambda: list(tmp_path.glob("state/archive/*.arrow")))
    assert pd.read_feather(file)[["close", "volume"]].values.tolist() == [[2, 7]]


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("touched", ["A", "B", "none"])
def test_a_change_of_settings_lets_no_redelivery_undo_a_correction(tmp_path, touched, saved):
    bars = market(15, "AB")
    with Core(tmp_path) as core:
        core.take([*bars, bars[-2]._replace(close=101.0)])
        if saved:
            core.store.write_everything()
    changed = replace(SMALL, series=(SeriesRule((touched,), {"tick": 0.5}),))
    with Core(tmp_path, changed) as core:
        assert core.take(bars[-2:], again=True) == []
