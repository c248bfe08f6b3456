from pathlib import Path

import pytest

from streamvol.cli.main import main
from streamvol.data.intervals import DAY, MINUTE
from streamvol.data.times import parse_time
from tests.support.history_vendors import HistoryVendor, made_bars

START = parse_time("2024-01-01")
EXAMPLE = Path(__file__).parents[2] / "config" / "feeds" / "own-history.toml"


def fetch(vendor, out, *flags, interval="1d", start="2024-01-01"):
    words = ["fetch", "--history-url", vendor.url, "--start", start, "--out", str(out), *flags]
    if "--config" not in flags:
        words += ["--feed", vendor.feed, "--symbol", "X", "--interval", interval]
    return main(words)


@pytest.mark.parametrize(("feed", "suffix"), [("alpaca", "csv"), ("okx", "parquet")])
def test_the_file_holds_the_days_asked_for_and_backfill_reads_it(
    tmp_path, monkeypatch, feed, suffix
):
    import pandas as pd

    monkeypatch.setenv("APCA_API_KEY_ID", "some-key")
    monkeypatch.setenv("APCA_API_SECRET_KEY", "some-secret")
    bars = made_bars("X", "1d", range(START - 5 * DAY, START + 400 * DAY, DAY))
    out, results = tmp_path / f"x.{suffix}", tmp_path / "results.parquet"
    with HistoryVendor(feed, page=100) as vendor:
        vendor.add("X", "1d", bars)
        assert fetch(vendor, out, "--end", "2024-12-31") == 0
    saved = getattr(pd, f"read_{suffix}")(out)
    assert list(saved.close) == [bar.close for bar in bars[5:371]]
    assert main(["backfill", str(out), "--out", str(results)]) == 0
    last = pd.read_parquet(results).iloc[-1]
    assert (last.symbol, last.interval, str(last.time)[:19]) == ("X", "1d", "2024-12-31 00:00:00")


def test_it_says_when_the_vendor_has_less(tmp_path, capsys):
    with HistoryVendor("kraken") as vendor:
        vendor.add("X", "1m", made_bars("X", "1m", range(START, START + 800 * MINUTE, MINUTE)))
        assert fetch(vendor, tmp_path / "x.csv", interval="1m") == 0
    said = capsys.readouterr().err
    assert "720 bars, from 2024-01-01T01:20:00Z" in said
    assert "none older" in said


def test_a_failure_leaves_no_file(tmp_path, capsys):
    with HistoryVendor("binance") as vendor:
        vendor.answer(200, [[(START + DAY) // 1000, "1", "1", "1", "1", "1"]])
        vendor.answer(451, {"code": 0, "msg": "restricted location"})
        assert fetch(vendor, tmp_path / "x.csv", "--end", "2024-01-02") == 1
        assert "restricted location" in capsys.readouterr().err
        assert fetch(vendor, tmp_path / "x.csv", start="2024") == 2
        assert fetch(vendor, tmp_path / "x.csv", interval="7m") == 2
    assert list(tmp_path.iterdir()) == []


def test_the_example_of_ones_own_vendor(tmp_path, monkeypatch):
    monkeypatch.setenv("FEED_TOKEN", "some-token")
    with HistoryVendor("binance") as vendor:
        vendor.answer(200, {"rows": [{"t": START // 1000, "c": 4.5}], "next": "a b"})
        vendor.answer(200, {"rows": [{"t": (START + MINUTE) // 1000, "c": 5.5}]})
        assert fetch(vendor, tmp_path / "x.csv", "--config", str(EXAMPLE), "--end", "20240101") == 0
    assert vendor.requests[1].query["cursor"] == "a b"
    assert vendor.requests[1].headers["authorization"] == "Bearer some-token"
    lines = (tmp_path / "x.csv").read_text().splitlines()
    assert [line.split(",")[6] for line in lines[1:]] == ["4.5", "5.5"]


def test_two_symbols_that_are_given_one_name_are_refused(tmp_path, capsys):
    (settings := tmp_path / "s.toml").write_text(
        "[[sources]]\nfeed = 'binance'\nurl = 'ws://127.0.0.1:1'\ninterval = '1d'\n"
        "symbols = ['OLD', 'NEW']\nrename = { OLD = 'NEW' }\n"
    )
    with HistoryVendor("binance") as vendor:
        assert fetch(vendor, tmp_path / "x.csv", "--config", str(settings)) == 2
    assert "OLD and NEW are both renamed NEW" in capsys.readouterr().err
