import math
import pickle
import sys

import pandas as pd

from streamvol.analysis.backfill import estimate_batches
from streamvol.analysis.backfill_latest import table_lines
from streamvol.analysis.backfill_totals import BackfillTotals
from streamvol.cli.main import main
from streamvol.data.bars import Bars
from streamvol.engine.options.options import Options
from streamvol.files.prices import in_batches
from tests.support.series import expected_results, market, write_csv

QUICK = Options(iterations=100)


def totals_of(bars):
    return estimate_batches(in_batches(Bars.of(bars), 37), lambda results: None, QUICK, 1)


def test_only_a_terminal_gets_the_table_and_it_has_the_files_last_numbers(
    tmp_path, capsys, monkeypatch
):
    prices = write_csv(tmp_path / "p.csv", [*market(30, ["B"]), *market(3, ["A"], "5m")])
    words = ["backfill", str(prices), "--out", str(out := tmp_path / "out.csv"), "--horizons=5,2"]
    assert main(words) == 0
    assert capsys.readouterr().err.splitlines()[-1].startswith("wrote 33 results")

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(words) == 0
    printed, last = capsys.readouterr(), pd.read_csv(out).query("symbol == 'B'").iloc[-1]
    heads, young, old = printed.err.splitlines()[-3:]
    assert heads.endswith("Vol/year  99% VaR h2")
    assert young.split()[:4] + young.split()[-1:] == [
        "A",
        "5m",
        "1997-05-19",
        "00:10:00",
        "warming",
    ]
    assert old.split()[-2:] == [
        f"{last.filter_sigma_annual:.1%}",
        f"{1 - math.exp(-last.filter_value_at_risk_h2):.3%}",
    ]
    assert not printed.out


def test_the_table_is_capped_and_the_same_from_the_parts_of_a_cluster():
    bars = market(15, [f"S{number:02}" for number in reversed(range(25))])
    whole, summed = totals_of(bars), BackfillTotals()
    for digits in ("02468", "13579"):
        part = totals_of([bar for bar in bars if bar.key.symbol[-1] in digits])
        summed.add(pickle.loads(pickle.dumps(part)))
    assert [result.to_dict() for result in whole.latest] == expected_results(bars, QUICK)[:-11:-1]
    assert summed.latest == whole.latest
    lines = list(table_lines(summed.latest, summed.series))
    assert (len(lines), lines[-1]) == (12, "and 15 more series")


def test_a_symbol_cannot_drive_the_terminal_or_widen_the_table():
    _, line = table_lines(totals_of(market(15, ["\x1b[2J" + "x" * 100])).latest, 1)
    assert line.startswith(r"\x1b[2Jxxxxxxxxxx...  1d")
    assert len(line) < 80
