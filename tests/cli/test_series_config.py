"""`streamvol series` with the daemon's settings file in the place of flags."""

from pathlib import Path

import pytest

from streamvol.cli.main import main
from streamvol.store.stored_series import stored_fingerprint

SETTINGS = """
state = "kept"
estimation = {iterations = 100, levels = [0.95]}
reading = {date_order = "dmy", symbol = "ACME"}
limits = {revise_bars = 10}
# No secret is needed, since nothing is connected.
sinks = [{url = "mqtt://127.0.0.1", username = "a", password = {env = "NOT_SET_ANYWHERE"}}]
"""


@pytest.fixture
def series(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(SETTINGS)
    Path("p.csv").write_text("date,close\n01/02/2024,10\n02/02/2024,11\n03/02/2024,10.5\n")

    def run(words, status=0):
        ended = main(["series", *words.split()])
        out, err = capsys.readouterr()
        assert ended == status, err
        return err if status else [line.split()[:4] for line in out.splitlines()[1:]]

    return run


def test_the_file_names_the_folder_and_says_how_to_read_and_flags_override_it(series):
    series("import p.csv --config s.toml")
    series("import p.csv --config s.toml --symbol B")
    assert series("list --config s.toml") == series("list --state kept")
    assert series("list --state kept")[0] == ["ACME", "1d", "3", "2024-02-01T00:00:00Z"]
    series("remove ACME --config s.toml")
    assert [row[0] for row in series("list --config s.toml")] == ["B"]
    assert "elsewhere" in series("list --config s.toml --state elsewhere", 2)


def test_only_a_new_folder_takes_the_files_estimation_and_limits(series):
    series("import p.csv --config s.toml")
    first = stored_fingerprint(Path("kept"))
    assert (list(first["settings"]["levels"]), first["revise_bars"]) == ([0.95], 10)
    Path("s.toml").write_text(SETTINGS.replace("0.95", "0.9").replace("= 10}", "= 20}"))
    series("import p.csv --config s.toml --symbol B")
    assert stored_fingerprint(Path("kept")) == first


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("list", "give --state DIR, or --config FILE"),
        ("list --config empty.toml", "empty.toml names no state folder"),
        ("import p.csv --config missing.toml --state new", "missing.toml"),
        ("import p.csv --config p.csv --state new", "p.csv"),
    ],
)
def test_wrong_usage_is_named_and_makes_no_folder(series, words, complaint):
    Path("empty.toml").touch()
    assert complaint in series(words, 2)
    assert not Path("new").exists()
