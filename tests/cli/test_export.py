"""`streamvol export`. Which rows it gives is tested through `read_state`."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import csv, feather, parquet

from streamvol import read_state
from streamvol.cli.main import main
from streamvol.files.results.result_table import as_frame
from streamvol.service.admin.backup import back_up
from tests.deploy.test_backup import read_only
from tests.support.daemon import Daemon
from tests.support.series import as_json, market
from tests.support.writer import Core

BARS = market(40, ["A", "B", "=C"])


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Core(tmp_path / "state") as core:
        core.take(BARS[:90])
        core.store.write_everything()
        core.take(BARS[90:])
    return tmp_path / "state"


def export(words):
    return main(["export", "--state", "state", *words.split()])


def test_each_format_has_the_rows_of_read_state_and_is_a_price_file(state, capsys):
    wanted = read_state(state)
    for name in ("x.parquet", "x.arrow", "x.csv"):
        assert export(f"--out {name}") == 0
        assert capsys.readouterr().err == f"wrote to {name}: 120 results of 3 series\n"
        assert main(["backfill", name, "--iterations", "300", "--out", "again.arrow"]) == 0
        again = pd.read_feather("again.arrow").sort_values(["symbol", "time"])
        assert again.close.tolist() == wanted.sort_values(["symbol", "time"]).close.tolist()
        assert "published_at" not in capsys.readouterr().err
    assert_frame_equal(as_frame(parquet.read_table("x.parquet")), wanted)
    assert_frame_equal(as_frame(feather.read_table("x.arrow")), wanted)
    text = csv.read_csv("x.csv").to_pandas()
    assert text.filter_sigma.equals(wanted.filter_sigma)
    assert set(text.symbol) == {"A", "B", "'=C"}


@pytest.mark.parametrize(
    ("flags", "seqs"),
    [
        ("--latest", [40, 40, 40]),
        ("--symbol A --symbol B --interval 1d --start 1997-05-20 --end 1997-05-21", [2, 2, 3, 3]),
        ("--as-of 2020-01-01T00:00:00Z", []),
    ],
)
def test_the_flags_choose_rows(state, flags, seqs):
    assert export(f"--out x.parquet {flags}") == 0
    assert pd.read_parquet("x.parquet").seq.tolist() == seqs


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--out x.csv --state .", "is not a state folder"),
        ("--out x.json", "cannot write .json"),
        ("--out x.csv --as-of noon", "--as-of 'noon' is not a date"),
        ("--out x.csv --symbol Z", "no series of 'Z'"),
        ("--out state/state.db", "the state folder's own files"),
        ("--out state/state.db-wal", "the state folder's own files"),
        ("--out state/archive/x.arrow", "the state folder's own files"),
    ],
)
def test_wrong_usage_is_refused(state, capsys, flags, complaint):
    assert export(flags) == 2
    assert complaint in capsys.readouterr().err


def test_damage_is_named_once_and_leaves_no_output(state, capsys, caplog):
    (file,) = state.glob("archive/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert export("--out x.csv") == 2
    assert (capsys.readouterr().err + caplog.text).count(f"{file.name} is cut short") == 1
    assert not list(state.parent.glob("*x.csv*"))


def test_a_read_only_backup_is_exported(state, tmp_path):
    back_up(state, tmp_path / "copy")
    read_only(tmp_path / "copy", "export", "--out", "x.parquet")
    assert_frame_equal(as_frame(parquet.read_table("x.parquet")), read_state(state))


def test_beside_a_running_daemon_every_stored_bar_is_there(tmp_path, feed, config):
    flags = config("[estimation]\niterations = 300\n[archive]\nroll_seconds = 0.05")
    with Daemon(*flags, "--source", feed.url, "--state", tmp_path / "state") as daemon:
        daemon.ready()
        for stop in range(6, len(BARS) + 1, 6):
            feed.send(as_json(BARS[stop - 6 : stop]))
            closes = read_state(tmp_path / "state").close.tolist()
            assert closes in ([bar.close for bar in BARS[:sent]] for sent in (stop - 6, stop))
            daemon.reaches(stop, "bars_total")
        assert len(read_state(tmp_path / "state")) == len(BARS)
        assert daemon.stop() == 0
