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
from streamvol.engine.sessions.calendar import calendar_named
from streamvol.model.filter.digest import digest_of
from streamvol.model.filter.tuned import TUNED, TUNED_READINGS
from streamvol.store.database import CannotWriteError, Database
from tests.support.daemon import Daemon, streamvol
from tests.support.durable import SMALL, as_dicts, opened, take
from tests.support.series import expected_results, market

BARS = market(60, "AB")
KEY = BARS[0].key
OTHER = replace(SMALL, window=4, horizons=(2, 3))


@pytest.fixture
def folder(tmp_path):
    """Two archive files of 40 bars each, and 20 more bars in the journal."""
    with closing(opened(tmp_path, sinks=["sink"])) as durable:
        for start in (0, 40):
            take(durable, BARS[start : start + 40])
            durable.seal()
        take(durable, BARS[80:90])
        take(durable, BARS[90:100])
    return tmp_path


def goes_on(folder, options=SMALL, **how):
    with closing(opened(folder, options, **how)) as durable:
        return take(durable, BARS[100:])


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
    with closing(opened(folder)):
        with pytest.raises(StreamvolError, match="in use by another streamvol"):
            opened(folder)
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
        (sql("DROP TABLE checkpoints"), "is damaged"),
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
        opened(folder)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before


def test_with_its_database_moved_away_the_state_is_rebuilt_from_the_archive(folder):
    (folder / "state.db").unlink()
    with closing(opened(folder)) as durable:
        assert take(durable, BARS[80:]) == expected_results(BARS, SMALL)[80:]
        durable.seal()
    assert len(pd.concat(map(pd.read_feather, (folder / "archive").iterdir()))) == len(BARS)


def test_an_old_backup_of_the_database_catches_up_from_the_archive(folder, tmp_path_factory):
    backup = shutil.copy(folder / "state.db", tmp_path_factory.mktemp("backup"))
    with closing(opened(folder)) as durable:
        take(durable, BARS[100:110])
        durable.seal()
    shutil.copy(backup, folder)
    assert goes_on(folder) == expected_results(BARS, SMALL)[110:]


def test_new_settings_rebuild_the_state_and_keep_what_a_sink_is_owed(folder, caplog):
    with closing(opened(folder, OTHER, ["renamed sink"])) as durable:
        assert "window was 10 and is now 4" in caplog.text
        new = take(durable, BARS[100:])
        assert new == expected_results(BARS, OTHER)[100:]
        owed = as_dicts(*durable.news(durable.journal.cursors()["renamed sink"], 1000)[1])
        assert owed == expected_results(BARS[:100], SMALL) + new
        assert [result.to_dict() for result in durable.recent(KEY, 100)] == owed[::2]
    caplog.clear()
    opened(folder, OTHER).close()
    assert "rebuilding" not in caplog.text
    assert "renamed sink is gone from the settings" in caplog.text


def test_a_version_with_other_numbers_rebuilds(folder, monkeypatch, caplog):
    monkeypatch.setattr("streamvol.store.fingerprint.NUMBERS_VERSION", -1)
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]
    assert "computes other numbers" in caplog.text


def test_a_change_of_a_tuned_constant_rebuilds(folder, monkeypatch, caplog):
    *members, last = TUNED["daily closes"]
    tuned = TUNED | {"daily closes": (*members, last._replace(nu=last.nu * 1.000001))}
    digest = digest_of(tuned, TUNED_READINGS)
    monkeypatch.setattr("streamvol.store.fingerprint.TUNED_DIGEST", digest)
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
        with closing(opened(tmp_path, options)) as durable:
            take(durable, BARS[:40])
            durable.seal()
            take(durable, BARS[40:100])
    assert goes_on(tmp_path, options) == expected_results(BARS, options)[100:]
    assert ("past sessions of XNYS have changed for 1 series" in caplog.text) == is_noticed
    caplog.clear()
    opened(tmp_path, options).close()
    assert "rebuilding" not in caplog.text


def test_a_past_that_is_missing_is_damage(tmp_path):
    with closing(opened(tmp_path, revise_bars=0)) as durable:
        take(durable, BARS)
        durable.seal()
    sql("DELETE FROM pasts WHERE slot = 1")(tmp_path / "state.db")
    with pytest.raises(InputError, match="part of a checkpoint is missing"):
        opened(tmp_path, revise_bars=0)


def test_with_bars_expired_new_settings_need_consent(folder):
    oldest, newer = sorted((folder / "archive").iterdir())
    os.utime(oldest, (0, 0))
    with closing(opened(folder, retention_days=30)) as durable:
        durable.expire()
    assert list((folder / "archive").iterdir()) == [newer]
    with pytest.raises(InputError, match=r"window was 10 and is now 4.*--rebuild"):
        opened(folder, OTHER)
    assert goes_on(folder, OTHER, rebuild=True) == expected_results(BARS[40:], OTHER)[60:]


def test_a_damaged_archive_file_stops_a_rebuild_and_spoils_nothing(folder):
    damaged = max((folder / "archive").iterdir())
    os.truncate(damaged, 500)
    with pytest.raises(InputError, match=damaged.name):
        opened(folder, OTHER)
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]


def test_a_seal_that_finds_no_room_leaves_nothing_and_can_be_tried_again(folder, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (folder / "archive/.left-by-a-crash.tmp").write_bytes(b"ARROW1")
    with closing(opened(folder)) as durable:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", no_room)
            with pytest.raises(CannotWriteError):
                durable.seal()
        assert len(list((folder / "archive").iterdir())) == 2
        durable.seal()
    rows = pd.concat(map(pd.read_feather, sorted((folder / "archive").iterdir())))
    assert rows.close.tolist() == [bar.close for bar in BARS[:100]]


def test_the_journal_keeps_only_what_a_restart_or_a_sink_needs(folder):
    with closing(opened(folder, sinks=["sink"])) as durable:
        for published, stops in [(40, [80, 90, 100]), (100, [90, 100])]:
            durable.journal.save_progress({"sink": published}, {})
            assert [entry.stop for entry in durable.journal.entries(0)] == stops
        durable.seal()
        assert not list(durable.journal.entries(0))
    assert goes_on(folder) == expected_results(BARS, SMALL)[100:]


def test_without_a_folder_history_outlives_a_seal():
    with closing(opened(None)) as durable:
        for start in (0, 40, 80):
            durable.seal()
            take(durable, BARS[start : start + 40])
        recent = [result.to_dict() for result in durable.recent(KEY, 50)]
    assert recent == expected_results(BARS, SMALL)[20::2]


def test_an_idle_daemon_archives_in_time(tmp_path, feed, config):
    flags = config("[archive]\nroll_seconds = 0.2")
    with Daemon(*flags, "--source", feed.url, "--state", tmp_path / "state") as daemon:
        feed.send('{"symbol": "A", "interval": "1d", "time": 0, "close": 2, "volume": 7}')
        (file,) = daemon.until(lambda: list(tmp_path.glob("state/archive/*.arrow")))
    assert pd.read_feather(file)[["close", "volume"]].values.tolist() == [[2, 7]]


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize("touched", ["A", "B", "none"])
def test_a_change_of_settings_lets_no_redelivery_undo_a_correction(tmp_path, touched, sealed):
    bars = market(15, "AB")
    with closing(opened(tmp_path)) as durable:
        take(durable, [*bars, bars[-2]._replace(close=101.0)])
        if sealed:
            durable.seal()
    changed = replace(SMALL, series=(SeriesRule((touched,), {"tick": 0.5}),))
    with closing(opened(tmp_path, changed)) as durable:
        assert take(durable, bars[-2:]) == []
