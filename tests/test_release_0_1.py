"""What release 0.1 stored and computed, which every later version must open and keep to."""

import gzip
import json
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import streamvol
from streamvol.cli.main import main
from tests.fixtures.comparison import with_later_fields
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto
from tests.support.published import flat, from_broker, from_stream

RELEASE = Path(__file__).parent / "fixtures" / "release-0.1"
RECORD = json.loads(gzip.decompress((RELEASE / "state.json.gz").read_bytes()))


def test_the_search_on_clean_daily_bars_comes_out_bit_for_bit(tmp_path):
    out = tmp_path / "results.parquet"
    assert main(["backfill", str(RELEASE / "prices.parquet"), "--out", str(out)]) == 0
    recorded, made = pd.read_parquet(RELEASE / "results.parquet"), pd.read_parquet(out)
    assert list(made)[: recorded.shape[1]] == list(recorded)
    rough = recorded["flags"].str.contains("suspect|flat").groupby(recorded.symbol).cummax()
    clean = (recorded.interval == "1d") & ~rough
    assert clean.sum() > 1000
    search = [name for name in recorded if not name.startswith("filter_")]
    assert_frame_equal(made[clean][search], recorded[clean][search], check_exact=True)


@pytest.mark.parametrize("prices", ["few-prices.csv", "few-results.arrow"])
def test_a_params_file_gives_its_numbers_and_a_result_file_is_read_as_prices(tmp_path, prices):
    out = tmp_path / "results.arrow"
    flags = ["--params", str(RELEASE / "params.toml"), "--horizons", "1,20", "--out", str(out)]
    assert main(["backfill", str(RELEASE / prices), *flags]) == 0
    recorded = pd.read_feather(RELEASE / "few-results.arrow")
    columns = [name for name in recorded if not name.startswith("filter_")]
    assert_frame_equal(pd.read_feather(out)[columns], recorded[columns], check_exact=True)


def test_a_crashed_state_folder_delivers_its_backlog_and_goes_on(tmp_path):
    state = shutil.copytree(RELEASE / "state", tmp_path / "state")
    with Mosquitto(tmp_path) as broker, broker.client("volatility/#") as client, Feed() as feed:
        settings = tmp_path / "settings.toml"
        text = (RELEASE / "settings.toml").read_text()
        settings.write_text(text.replace("mqtt://127.0.0.1:1", broker.url))
        with Daemon("--config", settings, "--state", state, "--source", feed.url) as daemon:
            daemon.ready()
            owed = list(map(with_later_fields, RECORD["results"]))
            delivered = from_broker(client, len(owed) + 4)  # And each series' latest, revised.
            assert delivered[: len(owed)] == owed
            assert all(each in daemon.json("/api/series") for each in delivered[len(owed) :])
            assert "not_json" in {each["reason"] for each in daemon.json("/api/rejections")}
            young = {r["time"]: r for r in owed if r["symbol"] == "YOUNG"}
            *earlier, latest = daemon.json("/api/history?symbol=YOUNG")
            *recorded, recorded_latest = young.values()
            assert earlier == recorded
            assert latest["revision"] == recorded_latest["revision"] + 1  # It has other numbers.
            daemon.restart(signal.SIGKILL).ready()
            with daemon.stream() as stream:
                assert len(from_stream(stream, 4)) == 4
                feed.send(*map(json.dumps, RECORD["next"]))
                later = pd.DataFrame(map(flat, from_stream(stream, len(RECORD["next"]))))

    bars = pd.DataFrame(RECORD["sent"] + RECORD["next"])
    unbroken = streamvol.estimate(bars, calendar="XNYS", horizons=[1, 20])
    wanted = later[["symbol", "seq"]].merge(unbroken)
    by_filter = ("filter_", "surprise", "breach", "backtest_")
    search = [name for name in later if not name.startswith(("time", "end", *by_filter))]
    daily = later.interval == "1d"
    assert_frame_equal(
        later[daily][search], wanted[daily][search], check_exact=True, check_dtype=False
    )
    # DORMANT has no bar left in the archive, and DAILY and MINUTES only their last few.
    assert (later.status == "ok").all()
    assert later.seq.tolist() == wanted.seq.tolist()
    errors = (later.filter_sigma / wanted.filter_sigma - 1).abs().groupby(later.symbol).max()
    assert errors["YOUNG"] == 0
    assert errors.max() < 0.25
    assert pd.to_datetime(later.end).tolist() == wanted.end.tolist()
    assert later.surprise.notna().all()
    young = later.symbol == "YOUNG"
    assert later.backtest_tests[young].tolist() == wanted.backtest_tests[young].tolist()
    assert (later.m / wanted.m - 1).abs().max() < 0.05
