"""The settings files of every release, which every later version must accept."""

from pathlib import Path

import pytest

from streamvol.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
FILES = sorted(FIXTURES.glob("release-*/config/**/*.toml"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(FIXTURES)))
def test_the_settings_files_are_accepted(file, monkeypatch, capsys):
    for name in ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY", "MASSIVE_API_KEY", "FEED_TOKEN"):
        monkeypatch.setenv(name, "made-up")
    assert main(["check", "--config", str(file)]) == 0
    assert "[[sources]]" in capsys.readouterr().out
