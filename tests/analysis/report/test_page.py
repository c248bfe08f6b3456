import pytest

from streamvol.analysis.report.page import to_html
from streamvol.analysis.report.series import series_report
from tests.support.browser import chromium
from tests.support.paths import QUICK, closes_of, daily_bars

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
    assert page.locator("#annual_volatility").bounding_box()["y"] < 800
    assert "Volume: the series has no volume." in page.inner_text("#left-out")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    zooms = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
    assert len(zooms) == len(report.plots())
    assert 0.75 < min(zooms) <= max(zooms) < 1.25
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
