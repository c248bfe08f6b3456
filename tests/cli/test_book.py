"""`streamvol book`, beside `estimate_book`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamvol
from streamvol.cli.main import main
from tests.support.book_files import POSITIONS, related_closes, related_yields, write_positions


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def book(capsys):
    """Runs the command, and gives what it printed with each run of spaces as one."""

    def run(closes, positions=POSITIONS, flags=""):
        closes.to_csv("p.csv")
        if positions is not None:
            write_positions("held.csv", positions)
        assert main(["book", "p.csv", "--positions", "held.csv", *flags.split()]) == 0
        return " ".join(capsys.readouterr().out.split())

    return run


def test_it_prints_the_last_row_of_estimate_book_and_who_contributes(book):
    printed = book(related_closes(300), flags="--levels 0.975,0.99 --horizons 1,10")
    rows = streamvol.estimate_book(
        "p.csv", POSITIONS, shares=True, levels=[0.975], horizons=[1, 10]
    )
    last = rows.iloc[-1]
    risk, summed = last.value_at_risk_h1, last.undiversified_value_at_risk_h1
    assert "2001-10-27, the book holds 3 positions: gross 2,100,000 and net 900,000" in printed
    assert f"It {'made' if last.pnl > 0 else 'lost'} {abs(last.pnl):,.0f} in that bar" in printed
    assert f"Value at risk {risk:,.0f} " in printed
    assert f"Expected shortfall {last.expected_shortfall_h1:,.0f} " in printed
    assert f"saves {summed - risk:,.0f} {1 - risk / summed:.0%} of {summed:,.0f}," in printed
    assert f"10 {last.variance_h10**0.5:,.0f} 97.5% {last.value_at_risk_h10_97_5:,.0f} " in printed
    assert printed.count(f" 99% {risk:,.0f} ") == 1
    shares = {symbol: last[f"share_h1_{symbol}"] for symbol in POSITIONS}
    assert shares["ACME"] > shares["BOLT"] > 0 > shares["INDEX"]
    assert (
        " ".join(f"{s} {POSITIONS[s]:,} {n:.1%} {n * risk:,.0f}" for s, n in shares.items())
        in printed
    )
    assert "Warning" not in printed
    for limit in ("Currencies are not converted", "Positions are linear", "look too safe"):
        assert limit in printed


def test_the_verdict_counts_the_breaches_of_estimate_book(book):
    closes = related_closes(600)
    for fall in [200, 201, *range(370, 600, 20)]:
        closes.iloc[fall:, 0] *= 0.5 if fall == 200 else 0.8
    printed = book(closes)
    rows = streamvol.estimate_book("p.csv", POSITIONS)
    before, tests = rows.shift(), rows.breach.dropna().astype(bool)
    breached = tests.index[tests]
    assert f"light Red Breached on {tests[-250:].sum()} of the last 250 bars" in printed
    assert f"Too many breaches Breached on {tests.mean():.2%} of {len(tests)} bars" in printed
    ratio = -rows.pnl[breached].sum() / before.expected_shortfall_h1[breached].sum()
    assert f"expected shortfall {ratio:.2f} " in printed
    pairs = pd.crosstab(tests[:-1].to_numpy(), tests[1:].to_numpy())
    in_runs = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood").pvalue
    assert f"independence {in_runs:.3f} " in printed
    worst = f"{-rows.pnl[200]:,.0f} against {before.value_at_risk_h1[200]:,.0f}"
    assert f"The worst, on {closes.index[200].date()} {worst}" in printed


def test_the_file_is_estimate_book_under_the_same_settings(book):
    Path("s.toml").write_text(
        '[estimation]\nhorizons = [5]\n[[series]]\nmatch = ["BOLT"]\ntick = 4.0\n'
    )
    Path("held.csv").write_text(
        'Date,Ticker,Shares\n2001-01-20,ACME,"1,200"\n2001-01-20,BOLT,(300)\n'
        "2001-03-01,ACME,50\n2001-03-01,BOLT,70\n"
    )
    book(related_closes(90), None, "--config s.toml --levels 0.95 --shares --out b.parquet")
    dates = pd.to_datetime(["2001-01-20", "2001-03-01"])
    wanted = streamvol.estimate_book(
        "p.csv",
        quantities=pd.DataFrame({"ACME": [1200, 50], "BOLT": [-300, 70]}, dates),
        shares=True,
        horizons=[5],
        levels=[0.95],
        series=[{"match": ["BOLT"], "tick": 4.0}],
    )
    written = pd.read_parquet("b.parquet").astype({"breach": "boolean"})
    pd.testing.assert_frame_equal(written, wanted)
    assert wanted.value_at_risk_h5_95.iloc[-1] > 0


def test_a_member_that_is_warming_or_missing_is_named(book):
    closes = related_closes(200)
    closes.iloc[:-4, 1] = closes.iloc[-3:, 2] = np.nan
    printed = book(closes)
    assert "Warning: Left out of the risk: BOLT (warming)." in printed
    assert "counted at the last known risk: INDEX (last bar 2001-07-16)." in printed
    assert "BOLT 500,000 – –" in printed
    assert re.search(r"earlier bars, \d+ lacked a member .*: BOLT \(\d+\), INDEX \(2\)", printed)


def test_stale_members_come_with_the_last_date_that_had_them_all(book):
    closes = related_closes(200)
    whole = streamvol.estimate_book(closes[:-30], POSITIONS).value_at_risk_h1
    closes.iloc[-30:, :2] = np.nan
    assert "ACME, BOLT (last bar 2001-06-19). None was missing on 2001-06-19" in book(closes)
    printed = book(closes, flags="--end 2001-06-19 --out b.csv")
    assert f"Value at risk {whole.iloc[-1]:,.0f} " in printed
    assert "Warning" not in printed
    assert pd.read_csv("b.csv").value_at_risk_h1.to_numpy() == pytest.approx(whole, nan_ok=True)


def test_a_fridays_risk_says_that_it_is_only_that_of_the_weekends_markets(book):
    closes = related_closes(201)
    closes.loc[closes.index.day_of_week > 4, ["ACME", "INDEX"]] = np.nan
    assert closes.index[-1].day_name() == "Friday"
    assert "next bar, and so no part of its risk: ACME, INDEX." in book(closes)
    assert "Warning" not in book(closes[:-1])


def test_a_large_book_shows_its_extremes_and_every_missing_member(book):
    symbols = [f"S{number:02}" for number in range(40)]
    closes = related_closes(60, symbols)
    closes.iloc[:-2, 28:] = np.nan
    positions = {name: 1000 * (number - 7.5) for number, name in enumerate(symbols)}
    printed = book(closes, positions)
    shown = printed.partition("Contribution ")[2].partition(" Missing members")[0]
    rows = re.findall(r"(S\d\d|\d+ others) (\S+) (\S+)% \S+", shown)
    names, exposures, shares = zip(*rows, strict=True)
    assert (len(names), names[10]) == (16, "25 others")
    assert all(float(share) < 0 for share in shares[11:])
    assert sum(map(float, shares)) == pytest.approx(100, abs=0.8)
    assert sum(int(each.replace(",", "")) for each in exposures) == sum(positions.values())
    assert "and 4 more, listed below" in printed
    assert re.findall(r"(S\d\d) \S+ warming", printed) == symbols[28:]


def test_positions_dated_after_the_prices_are_not_passed_over_in_silence(book):
    Path("held.csv").write_text("date,ACME\n2001-01-01,1000\n2001-06-01,9000\n")
    printed = book(related_closes(60), None)
    assert "gross 1,000" in printed
    assert "Warning: The positions dated 2001-06-01 or later are not in these figures" in printed


def test_a_curve_trade_is_in_money_a_point_beside_a_stock_in_money(book):
    closes = related_yields(200).assign(ACME=related_closes(200).ACME)
    positions = {"Y2": 800_000, "Y10": -800_000, "ACME": 100_000}
    rule = {"match": ["Y*"], "changes": "absolute"}
    Path("s.toml").write_text('[[series]]\nmatch = ["Y*"]\nchanges = "absolute"\n')
    printed = book(closes, positions, "--config s.toml")
    last = streamvol.estimate_book(closes, positions, series=[rule]).iloc[-1]
    assert f"Value at risk {last.value_at_risk_h1:,.0f} " in printed
    assert "Y10 -800,000 a point " in printed
    assert re.search(r"ACME 100,000 -?\d", printed)
    assert "In absolute changes: Y2, Y10." in printed
    assert "Warning" not in printed
    assert re.search(r"Warning: Refused \d+ bars.*--changes absolute", book(closes, positions))


def test_a_warming_book_gives_no_risk_and_no_verdict(book):
    printed = book(related_closes(8))
    assert "Warning: The book is warming" in printed
    assert "Warning: The value at risk is not yet tested" in printed
    assert "Risk now" not in printed


def test_a_perfect_hedge_saves_all_and_small_weights_keep_their_digits(book):
    closes = related_closes(60).assign(BOLT=lambda frame: frame.ACME)
    assert re.search(
        r"at risk 0\.0+ .* saves (0\.0\d\d+) 100% of \1,", book(closes, {"ACME": 0.5, "BOLT": -0.5})
    )


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("", "required: --positions"),
        ("--positions typo.csv", "no symbol 'ACNE' (did you mean 'ACME'?)"),
        ("--positions nowhere.csv", "nowhere.csv"),
        ("--positions flat.csv", "flat.csv: the book holds nothing"),
        ("--positions held.csv --out held.csv", "is also an input"),
        ("--positions held.csv --out no/b.csv", "there is no folder"),
        ("--positions held.csv --end 2000-01-01", "no bars in the period"),
        ("--positions held.csv --shares", "--shares adds columns to the file that --out names"),
    ],
)
def test_wrong_usage_gets_one_line_and_prints_no_figure(capsys, flags, complaint):
    related_closes(30).to_csv("p.csv")
    for name, held in {"held": POSITIONS, "typo": {"ACNE": 1}, "flat": {"ACME": 0}}.items():
        write_positions(f"{name}.csv", held)
    assert main(["book", "p.csv", *flags.split()]) == 2
    printed = capsys.readouterr()
    assert complaint in printed.err.splitlines()[-1]
    assert not printed.out
