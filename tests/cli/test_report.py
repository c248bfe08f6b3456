import json
import sys
from functools import partial

import pytest

import streamvol
from streamvol.analysis import rivals
from streamvol.analysis.report import page, simulated
from streamvol.cli.main import main
from tests.support.book_files import POSITIONS, related_closes, write_positions
from tests.support.paths import closes_of, write_closes


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Runs the command for its numbers. The plots and GARCH are slow, and tested elsewhere."""
    monkeypatch.setattr(page, "draw", lambda plot, size: b"")
    monkeypatch.setattr(rivals, "has_garch", lambda: False)

    def run(*words):
        numbers = tmp_path / "r.json"
        outputs = ("--out", tmp_path / "r.html", "--json", numbers)
        assert main(["report", *map(str, (*words, *outputs))]) == 0
        document = json.loads(numbers.read_bytes())
        return document | {name: row["value"] for name, row in document["findings"].items()}

    return run


def test_a_short_file_gives_a_page_and_says_what_is_missing(tmp_path, capsys):
    prices, out = write_closes(tmp_path / "p.csv", A=closes_of(100)), tmp_path / "r.html"
    assert main(["report", str(prices), "--out", str(out)]) == 0
    assert out.read_text("utf-8").count("<figure") == 7
    printed = capsys.readouterr()
    assert "left out: Volume: the series has no volume" in printed.err
    assert printed.err.endswith(f"wrote {out}\n")
    assert not printed.out


def test_flags_pick_the_series_and_both_ends_of_its_span(report, tmp_path):
    prices = write_closes(tmp_path / "p.csv", A=closes_of(100), B=closes_of(200))
    found = report(prices, "--symbol", "B", "--start", "2001-02-01", "--end", "2001-05-31")
    times = found["plots"]["price"]["layers"][0]["x"]
    assert (times[0], times[-1]) == ("2001-02-01T00:00:00Z", "2001-05-31T00:00:00Z")
    assert found["title"].startswith("B:")


def test_a_daemons_settings_are_borrowed_but_for_the_model(report, tmp_path):
    prices, settings = (
        write_closes(tmp_path / "p.csv", A=closes_of(60), B=closes_of(60)),
        tmp_path / "s.toml",
    )
    settings.write_text(
        '[estimation]\nmodel = "ou"\nhorizons = [7]\n[reading]\nsymbol = "B"\n'
        '[[series]]\nmatch = ["B"]\ncalendar = "24/5"\n'
    )
    found = report(prices, "--config", settings)
    assert (found["settings"]["model"], found["settings"]["horizons"]) == ("expou", [1, 7])
    backfill = streamvol.estimate(prices, symbol="B", calendar="24/5", iterations=1)
    assert found["headlines"]["volatility"]["value"] == backfill.filter_sigma_annual.iloc[-1]


def test_a_books_plots_have_the_columns_of_estimate_book(report, tmp_path):
    related_closes(600).to_csv(prices := tmp_path / "p.csv")
    plots = report(prices, "--positions", write_positions(tmp_path / "h.csv", POSITIONS))["plots"]
    rows = streamvol.estimate_book(prices, POSITIONS)
    summed, own = (layer["y"] for layer in plots["book_risk"]["layers"])
    assert summed == rows.undiversified_value_at_risk_h1[-500:].tolist()
    assert own == rows.value_at_risk_h1[-500:].tolist()
    pnl, risk, breaches = (layer["y"] for layer in plots["breaches"]["layers"])
    assert pnl == rows.pnl[-250:].tolist()
    assert risk == (-rows.value_at_risk_h1[-251:-1]).tolist()
    assert breaches == rows[-250:].query("breach").pnl.tolist()
    assert max(plots["book_history"]["layers"][0]["y"]) == rows.value_at_risk_h1.max()


def test_the_simulated_report_needs_no_input_and_has_each_of_the_papers_plots(report, monkeypatch):
    shorter = partial(simulated.simulated_report, bars=20_000)
    monkeypatch.setattr(simulated, "simulated_report", shorter)
    found = report("--simulated", "--iterations", 100, "--seed", 3)
    papers = {"reconstruction", "path", "forecast_error", "wrong_parameters", "wrong_detrending"}
    assert papers <= set(found["plots"])
    assert (found["format"], found["settings"]["seed"], found["left_out"]) == (1, 3, {})


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "name a price file, or give --simulated"),
        ("p.csv --simulated", "takes no INPUT"),
        ("--simulated --symbol A", "--symbol does not go with --simulated"),
        ("--simulated --fresh-draws", "--fresh-draws does not go with --simulated"),
        ("--simulated --positions p.csv", "--positions does not go with --simulated"),
        ("p.csv --positions-as values", "--positions-as needs --positions FILE"),
        ("p.csv", "holds 2 (A 1d, B 1d); pick one with --symbol"),
        ("p.csv --json ./r.html", "name the same file"),
        ("p.csv --json p.csv", "is also an input"),
        ("p.csv --json nowhere/r.json", "there is no folder"),
        ("p.csv --start 1993", "--start '1993' is not a date"),
        ("p.csv --end yesterday", "--end 'yesterday' is not a date"),
        ("p.csv --symbol A --start 2030-01-01", "A 1d has no bars between"),
    ],
)
def test_wrong_usage_gets_one_line_and_leaves_no_file(
    tmp_path, monkeypatch, capsys, words, complaint
):
    monkeypatch.chdir(tmp_path)
    write_closes(tmp_path / "p.csv", A=closes_of(50), B=closes_of(50))
    assert main(["report", *words.split(), "--out", "r.html"]) == 2
    assert complaint in capsys.readouterr().err.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


def test_without_matplotlib_it_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["report", "--simulated", "--out", str(tmp_path / "r.html")]) == 2
    assert "needs the 'report' extra" in capsys.readouterr().err


def test_the_dow_jones_gives_the_papers_variance_and_slopes(report, market_data):
    found = report(market_data / "daily/djia_1900_2006.arrow")
    assert found["y_hat_variance"] == pytest.approx(0.65, abs=0.02)
    slopes = [found[f"gamma_{h}"] for h in (0, 5, 20, 100, 1000)]
    assert slopes == pytest.approx([0.87, 0.54, 0.45, 0.33, 0.10], abs=0.03)


def test_the_volume_exponent_over_the_papers_dates_is_not_the_papers(report, market_data):
    prices = market_data / "daily/djia_yahoo_volume_1985_2020.csv"
    found = report(prices, "--start", "1993-04-01", "--end", "2006-05-26")
    assert found["volume_exponent"] == pytest.approx(0.2, abs=0.03)
