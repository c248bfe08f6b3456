"""`report` and `calibrate` study the bars that a backfill builds."""

import json
import tomllib

import pandas as pd
import pytest

from streamvol.analysis import rivals
from streamvol.analysis.report import page
from streamvol.cli.main import main
from tests.support.paths import closes_of

TIMES = pd.date_range("2023-01-02", periods=24 * 330, freq="h")
HOURS = pd.DataFrame({"time": TIMES, "price": closes_of(len(TIMES))})


@pytest.fixture(autouse=True)
def _with_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "draw", lambda plot, size: b"")
    monkeypatch.setattr(rivals, "has_garch", lambda: False)
    HOURS.to_csv("A.csv", index=False)


@pytest.mark.parametrize(
    "flags",
    [
        ["--trades"],
        ["--day-ends", "17:00 America/New_York"],
        ["--regular-hours", "--calendar", "XNYS"],
    ],
)
def test_both_commands_see_the_days_of_a_backfill(tmp_path, flags):
    built, quick = ["A.csv", "--resample", "1d", *flags], ["--iterations", "100"]
    assert main(["backfill", *built, *quick, "--out", "days.parquet"]) == 0
    days = pd.read_parquet("days.parquet")
    days[["symbol", "time", "open", "high", "low", "close"]].to_parquet("bars.parquet")
    assert 200 < len(days) < 332

    assert main(["report", *built, *quick, "--out", "r.html", "--json", "r.json"]) == 0
    found = json.loads((tmp_path / "r.json").read_bytes())
    assert found["title"] == "A: volatility of 1d bars"
    assert found["plots"]["price"]["layers"][0]["y"] == days.close.tolist()

    calendar = flags[1:] if "--calendar" in flags else []
    assert main(["calibrate", *built, "--out", "built.toml"]) == 0
    assert main(["calibrate", "bars.parquet", *calendar, "--out", "given.toml"]) == 0
    fits = [tomllib.loads((tmp_path / f"{name}.toml").read_text()) for name in ("built", "given")]
    assert fits[0]["series"] == fits[1]["series"]
