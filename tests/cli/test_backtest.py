"""`streamvol backtest`, on price files and on state folders, beside a slow twin."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamvol
from streamvol.analysis.backtest import Scoreboard
from streamvol.analysis.backtest_table import score_table
from streamvol.cli.main import main
from tests.support.backtest_twin import assert_same, backtest_of
from tests.support.paths import closes_of, write_closes
from tests.support.series import market, write_csv
from tests.support.writer import SMALL, Core

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEVELS = (0.9, 0.975, 0.99)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prices():
    """A calm series, and one with a gap, a halt, a wild price and a late run of crashes."""
    rough = closes_of(900, seed=1)
    rough[300:320] = rough[300]
    rough[400] *= 0.1
    for day in range(700, 880, 15):
        rough[day:] *= 0.8
    frame = pd.read_csv(write_closes("p.csv", ROUGH=rough, CALM=closes_of(600)))
    frame.drop(range(100, 130)).sort_values("time").to_csv("p.csv", index=False)
    return "p.csv"


def backtest(*words):
    assert main(["backtest", *map(str, words), "--out", "out.parquet"]) == 0
    return pd.read_parquet("out.parquet")


def test_every_series_level_and_side_agrees_with_the_twin_and_the_engine(prices):
    found = backtest(prices, "--levels", "0.9,0.975,0.99", "--horizons", "5")
    results = streamvol.estimate(prices, levels=LEVELS, iterations=500)
    assert len(found) == 12
    assert_same(found, backtest_of(results, LEVELS))

    usual, own = found.query("level == 0.99 and side == 'long'"), results.groupby("symbol")
    assert list(usual.tests) == list(own.breach.count())
    assert list(usual.breaches) == list(own.breach.sum())
    assert list(usual.zone) == list(own.backtest_zone.last()) == ["green", "red"]


@pytest.mark.parametrize("rows", [7, 400])
def test_the_scores_do_not_depend_on_how_the_results_are_cut(prices, rows):
    results = streamvol.estimate(prices, levels=[0.9], iterations=1).sort_values("time")
    table, board = pa.Table.from_pandas(results), Scoreboard()
    for start in range(0, len(table), rows):
        board.take(table.slice(start, rows))
    assert_same(score_table(list(board.scores())).to_pandas(), backtest_of(results, [0.9]))


def test_the_settings_file_gives_the_options_and_flags_override_it(prices):
    Path("s.toml").write_text(
        "estimation = {levels = [0.9], window = 30}\nreading = {symbol = 'CALM'}\n"
        "series = [{match = 'C*', resample = ['1w']}]\n"
    )
    found = backtest(prices, "--config", "s.toml", "--window", 20)
    options = {"levels": [0.9], "window": 20, "symbol": "CALM", "resample": "1w", "iterations": 1}
    assert_same(found, backtest_of(streamvol.estimate(prices, **options), [0.9]))


def test_a_printed_table_keeps_symbols_as_text_and_claims_nothing_without_tests(capsys):
    write_closes("p.csv", **{"=A": closes_of(5), "B": closes_of(40)})
    assert main(["backtest", "p.csv"]) == 0
    heads, young, old = map(str.split, capsys.readouterr().out.splitlines())
    assert young == ["=A", "1d", "99%", "long", "0", "0", *"-----"]
    assert old[:6] == ["B", "1d", "99%", "long", "29", "0"]
    assert main(["backtest", "p.csv", "--out", "out.csv"]) == 0
    saved = pd.read_csv("out.csv")
    assert (list(saved), saved.symbol[0]) == (heads, "'=A")
    assert saved.iloc[0, 6:].isna().all()


def test_a_folder_in_use_is_scored_with_its_corrections_and_without_removed_series():
    bars, options = market(400, ["A", "B", "GONE"]), replace(SMALL, levels=(0.9,))
    final = [bar for bar in bars if bar.key.symbol != "GONE"]
    bad_tick = final[-20]._replace(close=0.9 * final[-20].close)
    wanted = backtest(write_csv(Path("p.csv"), final), "--levels", "0.9")
    Path("s.toml").write_text("state = 'state'")
    with Core(Path("state"), options) as core:
        core.take(bars[:600])
        core.store.write_everything()
        core.take([bad_tick if bar is final[-20] else bar for bar in bars[600:]])
        core.remove("GONE")
        assert backtest("--state", "state").breaches[2] == wanted.breaches[2] + 1
        core.take([final[-20]])
        assert_same(backtest("--state", "state"), wanted)
        assert_same(backtest("--config", "s.toml", "--symbol", "A"), wanted[:3])


def test_a_folder_with_no_horizon_of_one_still_has_the_engines_tests(capsys):
    bars = market(400)
    with Core(Path("state"), replace(SMALL, horizons=(5,), levels=(0.9,))) as core:
        core.take(bars)
    found = backtest("--state", "state")
    assert "no horizon of 1" in capsys.readouterr().err
    wanted = backtest(write_csv(Path("p.csv"), bars)).iloc[0]
    assert list(found.tests) == [0, 0, wanted.tests]
    assert found.breaches[2] == wanted.breaches > 0
    assert found.shortfall_ratio.isna().all()


def test_with_its_oldest_results_expired_a_series_keeps_the_engines_zone(prices):
    results = streamvol.estimate(prices, symbol="ROUGH", levels=[0.9], iterations=1).tail(10)
    board = Scoreboard()
    board.take(pa.Table.from_pandas(results))
    *others, usual = board.scores()
    assert (usual.tests, usual.breaches, usual.zone) == (10, 0, "red")
    assert [score.tests for score in others] == [9, 9]


def test_results_of_an_old_release_are_left_out_aloud_and_the_advice_works(capsys):
    shutil.copytree(FIXTURES / "release-0.2" / "state", "state")
    assert not backtest("--state", "state").tests.any()
    assert "of release 0.1 or 0.2, which kept no breaches" in capsys.readouterr().err
    assert main(["export", "--state", "state", "--out", "bars.parquet"]) == 0
    assert backtest("bars.parquet").tests.any()


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "name a price file, or give --state"),
        ("p.csv --state state", "and not both"),
        ("--state nowhere", "nowhere"),
        ("--state state --levels 0.9", "--levels needs price files"),
        ("--state state --timezone UTC", "--timezone needs price files"),
        ("--state state --symbol AA", "has no series of 'AA'"),
        ("--state state --out state/state.db", "own files"),
        ("--config empty.toml", "empty.toml names no state folder"),
        ("--config empty.toml --state state --out empty.toml", "is also an input"),
        ("p.csv --out p.csv", "is also an input"),
        ("p.csv --out out.json", "cannot write .json"),
        ("p.csv --levels 99", "level"),
    ],
)
def test_wrong_usage_gets_one_line(words, complaint, capsys):
    Path("empty.toml").touch()
    write_closes("p.csv", A=np.arange(1.0, 20))
    with Core(Path("state")) as core:
        core.take(market(3))
    assert main(["backtest", *words.split()]) == 2
    printed = capsys.readouterr()
    assert (complaint in printed.err.splitlines()[-1], printed.out) == (True, "")


def test_a_century_of_the_dow_jones_agrees_with_the_twin(market_data):
    prices = market_data / "daily/djia_1900_2006.arrow"
    results = streamvol.estimate(prices, levels=[0.95, 0.999], iterations=1)
    assert_same(backtest(prices, "--levels", "0.95,0.999"), backtest_of(results, [0.95, 0.999]))
