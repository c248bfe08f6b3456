"""A write-ahead log that is damaged or merely torn, and records past SQLite's limit."""

import os
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streamvol.cli.main import main
from streamvol.common.errors import InputError
from streamvol.store.database import Database, pack
from streamvol.store.notes import Note
from streamvol.store.wal import fault_of_log
from tests.support.daemon import streamvol
from tests.support.series import expected_results, market, write_csv
from tests.support.writer import SMALL, Core

BARS = market(400)
HEADER, FRAME, SECTOR = 32, 24 + 4096, 512
LIMIT = 20_000


@pytest.fixture
def killed(tmp_path):
    """What a kill leaves after 40 commits, of ten bars each."""
    with Core(tmp_path / "running") as core:
        for start in range(0, 400, 10):
            core.take(BARS[start : start + 10])
        return shutil.copytree(tmp_path / "running", tmp_path / "state")


def spoil(log, place):
    with log.open("r+b") as file:
        file.seek(place)
        file.write(b"\xa5" * 16)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_log_is_named_and_left_as_it_is(killed, share, tmp_path, capsys):
    log = killed / "state.db-wal"
    spoil(log, int(share * log.stat().st_size))
    before = {file: file.read_bytes() for file in killed.glob("state.db*")}
    for words, status in [(["series", "list"], 2), (["backup", "--out", f"{tmp_path}/b"], 1)]:
        assert main([*words, "--state", str(killed)]) == status
        assert f"{log} is damaged" in capsys.readouterr().err
    done = streamvol("run", "--source", "ws://127.0.0.1:1", "--state", killed, status=2)
    assert f"{log} is damaged" in done.stderr
    assert {file: file.read_bytes() for file in killed.glob("state.db*")} == before


def test_a_torn_end_loses_only_the_commit_that_was_not_synced(killed):
    log = killed / "state.db-wal"
    os.truncate(log, log.stat().st_size - 100)
    with Core(killed) as core:
        assert core.take(BARS[380:]) == expected_results(BARS, SMALL)[390:]


def test_damage_to_any_frame_before_the_last_commit_is_found(killed):
    log = killed / "state.db-wal"
    content = log.read_bytes()
    frames = range(HEADER, len(content), FRAME)
    *_, last_but_one, _ = (at for at in frames if any(content[at + 4 : at + 8]))
    for frame in random.Random(0).sample(range(HEADER, last_but_one, FRAME), 12):
        for within in (0, 8, 2000, FRAME - 8):
            log.write_bytes(content)
            spoil(log, frame + within)
            assert f"{frame:,}" in fault_of_log(log)


def test_no_power_cut_looks_like_damage(tmp_path):
    """Sectors of the last commit are lost, over frames from a rollback or from before a reset."""
    chance, log, cut = random.Random(0), tmp_path / "state.db-wal", tmp_path / "cut"
    with closing(Database(tmp_path)) as database:
        database.sql.execute("PRAGMA cache_size = 2")  # So that frames are written before the end.

        def commit(size, fails=False):
            with database.transaction() as sql:
                database.put("notes", "note", chance.randbytes(size))
                if fails:
                    sql.rollback()

        for _ in range(60):  # Their many ends lie under the commits that follow.
            commit(1)
        for turn in range(45):
            if turn % 9 == 0:
                database.sql.execute("PRAGMA wal_checkpoint")
                commit(1)
            if turn % 4 == 0:
                commit(60_000, fails=True)
            old = log.read_bytes()
            commit(chance.choice([1, 9_000, 30_000]))
            new = log.read_bytes()
            old = old.ljust(len(new), b"\0")
            for share in (0.05, 0.5, 0.95):
                sectors = range(0, len(new), SECTOR)
                kept = (chance.choices((old, new), (share, 1 - share))[0] for _ in sectors)
                cut.write_bytes(
                    b"".join(each[at : at + SECTOR] for each, at in zip(kept, sectors, strict=True))
                )
                assert fault_of_log(cut) == ""


def test_half_of_an_old_header_does_not_end_a_commit(tmp_path):
    log = tmp_path / "state.db-wal"
    with closing(Database(tmp_path)) as database:
        database.put("notes", "note", bytes(100 * 4096))
        content = bytearray(log.read_bytes())
    split = next(at for at in range(HEADER, len(content), FRAME) if at % SECTOR == SECTOR - 8)
    content[split + 7] = 9
    log.write_bytes(content)
    assert fault_of_log(log) == ""


@pytest.fixture
def low_limit(monkeypatch):
    def connect(*arguments, real=sqlite3.connect, **options):
        connection = real(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, LIMIT)
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect)


@pytest.mark.usefixtures("low_limit")
def test_an_import_past_the_limit_is_stored_listed_and_backed_up(tmp_path, capsys):
    prices = write_csv(tmp_path / "prices.csv", market(400, "ABCDEFGH"))
    assert main(["series", "import", str(prices), "--state", f"{tmp_path}/state"]) == 0
    assert main(["backup", "--state", f"{tmp_path}/state", "--out", f"{tmp_path}/copy"]) == 0
    assert main(["series", "list", "--state", f"{tmp_path}/copy"]) == 0
    assert capsys.readouterr().out.count(" 400 ") == 8


@pytest.mark.usefixtures("low_limit")
def test_entries_notes_and_checkpoints_past_the_limit_outlive_a_crash(tmp_path):
    bars, note = market(400, "ABCD"), os.urandom(5 * LIMIT)
    expected = expected_results(bars, SMALL)
    with Core(tmp_path, sinks=["sink"]) as core:
        core.take(bars[:800])
        core.store.write_everything()
        core.take(bars[800:1200])
        core.store.save_progress(None, [Note("long", bytes).set(note)])
    with Core(tmp_path, sinks=["sink"]) as core:
        assert core.store.note(Note("long", bytes)) == note
        assert core.owed("sink") == expected[:1200]
        assert core.take(bars[1200:]) == expected[1200:]


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize("table", ["notes", "journal", "blocks", "pasts"])
def test_pieces_come_and_go_with_their_row(tmp_path, table):
    with closing(Database(tmp_path)) as database:

        def put(size, key=1):
            record = pack(bytes(size))
            database.put(table, *((key, 0, record, 0) if table == "journal" else (key, record)))

        def pieces():
            return database.sql.execute("SELECT count(*) FROM pieces").fetchone()[0]

        for size, count in [(2 * LIMIT, 5), (LIMIT, 3), (9, 0), (LIMIT, 3)]:
            put(size)
            assert pieces() == count
        with pytest.raises(sqlite3.ProgrammingError):
            put(LIMIT, key=object())
        assert pieces() == 3
        database.sql.execute(f"DELETE FROM {table}")
        assert pieces() == 0


@pytest.mark.usefixtures("low_limit")
def test_a_missing_piece_is_damage(tmp_path):
    with Core(tmp_path) as core:
        core.take(BARS)
    with closing(sqlite3.connect(tmp_path / "state.db")) as database, database:
        database.execute("DELETE FROM pieces WHERE place = 0")
    with pytest.raises(InputError, match="fails its checksum"):
        Core(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_database_gets_the_tables_of_a_new_one(tmp_path, version):
    shutil.copytree(Path(__file__).parents[1] / f"fixtures/state-{version}", tmp_path / "old")
    found = []
    for folder in (tmp_path / "old", tmp_path / "new"):
        Core(folder).close()
        with closing(Database(folder)) as database:
            schema = database.sql.execute("SELECT name, sql FROM sqlite_master")
            found.append((database.format, dict(schema)))
    assert found[0] == found[1]


def test_a_new_folder_is_synced_into_its_parents(tmp_path, monkeypatch):
    state, synced = tmp_path / "new" / "state", {}

    def fsync(descriptor, real=os.fsync):
        real(descriptor)
        for folder in (tmp_path, state.parent, state):
            if os.path.samestat(os.fstat(descriptor), folder.stat()):
                synced[folder] = {path.name for path in folder.iterdir()}

    monkeypatch.setattr(os, "fsync", fsync)
    Core(state).close()
    assert (synced[tmp_path], synced[state.parent]) == ({"new"}, {"state"})
    assert synced[state] >= {"state.db", "archive"}
