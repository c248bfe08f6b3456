import json
import signal
import subprocess

import pytest
from pyarrow import csv, feather, parquet

from streamvol.cli.main import main
from tests.support.daemon import STREAMVOL
from tests.support.waiting import PATIENCE, wait_until
from tests.support.walks import write_walks

QUICK = ("--iterations", "2000")


def backfill(*words):
    return main(["backfill", *map(str, words), *QUICK])


def write_closes(path, closes):
    rows = (f"2020-04-{day:02},{close}\n" for day, close in enumerate(closes, 1))
    path.write_text("date,close\n" + "".join(rows))
    return path


@pytest.mark.parametrize(
    ("suffix", "read"),
    [("arrow", feather.read_table), ("parquet", parquet.read_table), ("csv", csv.read_csv)],
)
def test_the_suffix_picks_the_format_and_a_closing_line_counts(tmp_path, capsys, suffix, read):
    out = tmp_path / f"out.{suffix}"
    assert backfill(write_walks(tmp_path / "p.arrow", "AB", 50), "--out", out) == 0
    assert read(out)["status"].to_pylist().count("ok") == 80
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.splitlines()[-1].startswith(f"wrote 100 results of 2 series to {out} in ")


def test_the_file_records_its_settings(tmp_path):
    out = tmp_path / "out.arrow"
    assert backfill(write_walks(tmp_path / "p.arrow", "A", 20), "--out", out, "--window", 5) == 0
    settings = json.loads(feather.read_table(out).schema.metadata[b"streamvol"])["settings"]
    assert (settings["window"], settings["iterations"]) == (5, 2000)


def test_refused_bars_are_counted_and_the_first_few_named(tmp_path, capsys):
    prices = write_closes(tmp_path / "oil.csv", [*range(20, 39), -37.63, 9, -1, -2, -3, -4, 12])
    assert backfill(prices, "--out", tmp_path / "out.arrow") == 0
    lines = capsys.readouterr().err.splitlines()[-6:]
    assert lines[0] == "refused 5 bars (bad_price):"
    assert "2020-04-20T00:00:00Z has the close -37.63" in lines[1]
    assert lines[4] == "  and 2 more"
    assert feather.read_table(tmp_path / "out.arrow")["seq"].to_pylist() == list(range(1, 22))


def test_with_no_usable_bar_an_earlier_output_is_left_as_it_was(tmp_path, capsys):
    prices, out = write_closes(tmp_path / "p.csv", [-1.5, -2.5, -3.5]), tmp_path / "out.arrow"
    out.write_text("earlier")
    assert backfill(prices, "--out", out) == 2
    assert "no bar could be used" in capsys.readouterr().err
    assert out.read_text() == "earlier"
    assert sorted(tmp_path.iterdir()) == [out, prices]


def test_series_missing_from_a_params_file_are_named(tmp_path, capsys):
    params = tmp_path / "params.toml"
    params.write_text('[[series]]\nsymbol="A"\ninterval="1d"\nexpou={m=0.01, alpha=0.01, k=0.1}')
    prices = write_walks(tmp_path / "p.arrow", "AB", 20)
    assert backfill(prices, "--out", tmp_path / "out.arrow", "--params", params) == 0
    assert "leaves out 1 series, estimated as with --params auto: B 1d\n" in capsys.readouterr().err


def test_an_input_is_never_the_output(tmp_path, capsys):
    prices = write_walks(tmp_path / "p.arrow", "A", 20)
    assert backfill(tmp_path, "--out", prices) == 2
    assert "is also an input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("out", "complaint"),
    [("no/x.arrow", "no folder"), ("x.json", "cannot write .json"), ("s.toml", "also an input")],
)
def test_a_bad_destination_is_refused_before_any_reading(tmp_path, capsys, out, complaint):
    (prices := tmp_path / "p.csv").write_text("not prices")
    (settings := tmp_path / "s.toml").write_text("")
    assert backfill(prices, "--config", settings, "--out", tmp_path / out) == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize("threads", [0, -1, 100_000])
def test_an_impossible_number_of_threads_is_refused(tmp_path, capsys, threads):
    assert backfill("p.arrow", "--out", tmp_path / "out.arrow", "--threads", threads) == 2
    assert "--threads must be from 1" in capsys.readouterr().err


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_nothing_behind(tmp_path, how):
    prices = write_walks(tmp_path / "p.arrow", "AB", 20_000)
    command = [*STREAMVOL, "backfill", prices, "--out", tmp_path / "out.parquet", "--fresh-draws"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: len(list(tmp_path.iterdir())) == 2, "the unfinished output")
            process.send_signal(how)
            _, errors = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert (process.returncode, errors.splitlines()[-1]) == (130, "streamvol: interrupted")
    assert list(tmp_path.iterdir()) == [prices]


def test_the_day_that_oil_fell_below_zero_is_named(market_data, tmp_path, capsys):
    assert backfill(market_data / "daily/wti_eia_spot.csv", "--out", tmp_path / "out.arrow") == 0
    assert "2020-04-20T00:00:00Z has the close -36.98" in capsys.readouterr().err
