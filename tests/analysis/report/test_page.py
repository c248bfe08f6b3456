import io
import json

import numpy as np
import pytest
from PIL import Image

import streamvol
from streamvol.analysis import rivals
from streamvol.analysis.report import page as report_page
from streamvol.analysis.report.page import to_html
from streamvol.analysis.report.series import series_report
from streamvol.cli.main import main
from tests.support.book_files import POSITIONS, related_closes, related_yields, write_positions
from tests.support.browser import chromium
from tests.support.paths import QUICK, closes_of, daily_bars, write_closes

SYMBOL = """</title><img src=x onerror="alert(1)"> $\\bad$ & 日経"""


@pytest.fixture(scope="module")
def report():
    return series_report(daily_bars(closes_of(800), SYMBOL), QUICK)


@pytest.fixture(scope="module")
def address(report, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    path.write_bytes(to_html(report))
    return path.as_uri()


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_stands_alone_and_fits_the_screen(browser, report, address, width):
    page, requests, complaints = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address)

    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []
    assert page.title() == page.inner_text("h1") == f"{SYMBOL}: volatility of 1d bars"
    assert page.locator("h2").all_inner_texts()[:3] == [
        "Volatility and risk now",
        "How the value at risk has held",
        "The analyses",
    ]
    assert "Volume: the series has no volume." in page.inner_text("#left-out")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    zooms = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
    assert len(zooms) == len(report.plots())
    assert 0.75 < min(zooms) <= max(zooms) < 1.25
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")


@pytest.mark.parametrize(("width", "height"), [(360, 600), (390, 664), (1280, 620)])
def test_the_verdict_and_the_risk_are_on_the_first_screen(browser, address, width, height):
    page = browser.new_page(viewport={"width": width, "height": height})
    page.goto(address)
    cards = page.locator("#headlines dl > div").all()
    assert [card.locator("dt").inner_text() for card in cards] == [
        *("Basel traffic light", "Coverage test"),
        *("Volatility a year", "Value at risk", "Expected shortfall"),
    ]
    for box in (card.bounding_box() for card in cards):
        assert box["y"] + box["height"] < height
        assert box["x"] + box["width"] < width


@pytest.mark.parametrize(("scheme", "shade"), [("light", 255), ("dark", 20)])
def test_a_plot_has_the_colour_of_the_page_around_it(browser, address, scheme, shade):
    page = browser.new_page(color_scheme=scheme)
    page.goto(address)
    for part in ("h1", "#annual_volatility img"):
        picture = Image.open(io.BytesIO(page.locator(part).screenshot())).convert("L")
        assert np.median(picture) == pytest.approx(shade, abs=2)


@pytest.fixture
def opened(browser, tmp_path, monkeypatch):
    """Runs the command, and opens its page. Plots and GARCH are slow, and tested elsewhere."""
    monkeypatch.setattr(report_page, "draw", lambda plot, size: b"")
    monkeypatch.setattr(rivals, "has_garch", lambda: False)

    def run(*words):
        out, page = tmp_path / "r.html", browser.new_page()
        assert main(["report", *map(str, words), "--iterations", "50", "--out", str(out)]) == 0
        page.goto(out.as_uri())
        return page

    return run


def rows_of(page, table):
    return [row.split("\t") for row in page.locator(f"#table-{table} tbody tr").all_inner_texts()]


def test_a_late_start_shows_what_a_backfill_of_the_whole_file_has(opened, tmp_path):
    closes = closes_of(700)
    for fall in (450, 480, 510, 540, 570, 640):  # The last is on the report's first bar.
        closes[fall:] *= 0.85
    prices = write_closes(tmp_path / "p.csv", A=closes)
    backfill = streamvol.estimate(prices, iterations=1)
    shown, last = backfill[640:], backfill.iloc[-1]
    page = opened(prices, "--start", shown.time.iloc[0].date())

    assert page.inner_text("#headline-volatility b") == f"{last.filter_sigma_annual:.1%}"
    risk = -np.expm1(-last.filter_value_at_risk_h1)
    assert page.inner_text("#headline-value_at_risk b") == f"{risk:.2%}"
    assert page.inner_text("#headline-basel_zone b") == last.backtest_zone.title() != "Green"
    assert page.inner_text("#headline-coverage_test b") == "Too few tests"
    assert [row[:2] for row in rows_of(page, "backtest")] == [
        ["Last 250", str(last.backtest_breaches)],
        ["All", str(shown.breach.sum())],
    ]
    assert "also counts 190 bars from before" in page.inner_text("main")
    assert "learned from 640 earlier bars" in page.inner_text("main")


def test_a_level_of_99_adds_only_the_short_side(opened, tmp_path):
    prices = write_closes(tmp_path / "p.csv", A=closes_of(300))
    numbers = tmp_path / "r.json"
    page = opened(prices, "--levels", "0.99", "--horizons", "1,5", "--json", numbers)
    assert [(row[0], row[2]) for row in rows_of(page, "risk_ahead")] == [
        *(("1", "99% long"), ("1", "99% short")),
        *(("5", "99% long"), ("5", "99% short")),
    ]
    assert [row[:3] for row in rows_of(page, "levels")] == [[h, "99%", "short"] for h in "15"]
    released = json.loads(numbers.read_bytes())["tables"]["levels"]
    assert [row["Side"] for row in released] == ["long", "short"] * 2


def test_a_series_too_short_for_a_verdict_says_so_first(opened, tmp_path):
    page = opened(write_closes(tmp_path / "p.csv", A=closes_of(60)))
    assert page.inner_text("h1 + .lead + .warning").startswith("The value at risk is not yet")


def test_every_table_gives_the_breach_rates_of_the_backtest_command(opened, tmp_path, capsys):
    closes = closes_of(600)
    closes[[200, 300]] *= [0.01, 100]  # Stray prices, which hindsight would excuse.
    closes[400:410] = closes[400]
    prices = write_closes(tmp_path / "p.csv", A=closes)
    assert main(["backtest", str(prices), "--levels", "0.95"]) == 0
    long, short, usual = (line.split()[6] for line in capsys.readouterr().out.splitlines()[1:])
    page = opened(prices, "--levels", "0.95")
    assert rows_of(page, "coverage")[0][1] == rows_of(page, "backtest")[-1][3] == usual
    assert [row[3] for row in rows_of(page, "levels")[:2]] == [long, short]


def test_a_books_page_shows_estimate_book_as_of_the_end_and_draws_each_share(opened, tmp_path):
    closes = related_closes(500).rename(columns={"BOLT": "<b>日経"})
    positions = dict(zip(closes.columns, POSITIONS.values(), strict=True))
    closes.to_csv(prices := tmp_path / "p.csv")
    rows = streamvol.estimate_book(closes[:450], positions, shares=True)
    last, held = rows.iloc[-1], write_positions(tmp_path / "held.csv", positions)
    start, end = (closes.index[row].date() for row in (150, 449))
    page = opened(prices, "--positions", held, "--start", start, "--end", end)

    risk, summed = last.value_at_risk_h1, last.undiversified_value_at_risk_h1
    assert page.inner_text("#headline-value_at_risk b") == f"{risk:,.0f}"
    assert page.inner_text("#headline-diversification b") == f"{summed - risk:,.0f}"
    assert [row[:2] for row in rows_of(page, "backtest")] == [
        ["Last 250", str(rows.breach[-250:].sum())],
        ["All", str(rows.breach[150:].sum())],
    ]
    shares = np.array([last[f"share_h1_{symbol}"] for symbol in positions])
    assert [(row[0], row[2]) for row in rows_of(page, "contributors")] == [
        (symbol, f"{share:.1%}".replace("-", "−"))
        for symbol, share in zip(positions, shares, strict=True)
    ]
    largest, second, hedge = (bar.bounding_box() for bar in page.locator(".bar i").all())
    widths = np.array([box["width"] for box in (largest, second, hedge)])
    assert widths / widths[0] == pytest.approx(np.abs(shares / shares[0]), abs=0.01)
    assert hedge["x"] + hedge["width"] == pytest.approx(largest["x"], abs=1)
    for limit in ("Currencies are not converted", "Positions are linear", "look too safe"):
        assert limit in page.inner_text("#headlines + p")


@pytest.mark.parametrize(("width", "height"), [(390, 664), (1280, 620)])
def test_a_books_first_screen_has_its_verdict_and_who_is_missing(opened, tmp_path, width, height):
    closes = related_closes(200)
    closes.iloc[-1, 1] = np.nan
    closes.to_csv(prices := tmp_path / "p.csv")
    billions = {symbol: 10_000 * money for symbol, money in POSITIONS.items()}
    page = opened(prices, "--positions", write_positions(tmp_path / "held.csv", billions))
    page.set_viewport_size({"width": width, "height": height})
    assert "BOLT (last bar 2001-07-18)" in page.inner_text(".warning")
    for part in (".warning", "#headline-coverage_test", "#headline-value_at_risk"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] < height
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_a_yields_page_shows_points_and_no_percentage_of_them(opened, tmp_path):
    related_yields(300).to_csv(prices := tmp_path / "p.csv")
    last = streamvol.estimate(prices, symbol="Y2", changes="absolute", levels=[0.99]).iloc[-1]
    page = opened(prices, "--symbol", "Y2", "--changes", "absolute", "--levels", "0.99")
    assert page.inner_text("#headline-volatility b") == f"{last.filter_sigma_annual:.4g} pts"
    assert page.inner_text("#headline-value_at_risk b") == f"{last.filter_value_at_risk_h1:.4g} pts"
    rows = rows_of(page, "risk_ahead")
    assert rows[1][2:4] == ["99% short", f"{last.filter_value_at_risk_h1_short_99:.4g} pts"]
    assert all(row[column].endswith(" pts") for row in rows for column in (1, 3, 4))
    assert "log return" not in page.inner_text("main").lower()
