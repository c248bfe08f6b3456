import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from streamvol.service.demo.market import INSTRUMENTS
from tests.support.browser import behind_proxy
from tests.support.daemon import Daemon
from tests.support.waiting import wait_until

SYMBOLS = [each.symbol for each in INSTRUMENTS]


@pytest.fixture(scope="module")
def demo():
    with Daemon(command="demo") as running:
        yield running.ready()


def test_it_opens_on_warm_series_whose_charts_move_and_asks_no_other_host(demo, open_tab):
    tab = open_tab(demo.url)
    tab.reaches("live")
    tab.shows(SYMBOLS[0])
    expect(tab("#rows a")).to_have_text(SYMBOLS)
    expect(tab("#rows .change")).to_have_text([re.compile(r"\d%")] * len(SYMBOLS))
    expect(tab("#volatility-chart .legend")).to_contain_text(re.compile(r"Truth\d+\.\d%"))

    expect(tab("#hedges a").first).to_have_text("INDEX")
    expect(tab.figure("backtest", "#book")).to_contain_text(["in 250 tests"])

    charts = ("profit", "volatility", "returns", "price", "forecast")
    before = {chart: tab.picture(chart) for chart in charts}
    wait_until(lambda: all(tab.picture(c) != before[c] for c in before), "the charts to change")
    assert {urlsplit(address).netloc for address in tab.requests} == {urlsplit(demo.url).netloc}


def test_a_series_is_picked_by_a_click_and_has_a_link_of_its_own(demo, open_tab):
    tab = open_tab(demo.url)
    tab.row("JUMPY").click()
    tab.shows("JUMPY")
    expect(tab("#flag-meanings")).to_contain_text("suspect")
    link = tab.page.url
    assert link == f"{demo.url}/#symbol=JUMPY&interval=1s"

    tab.page.go_back()
    tab.shows(SYMBOLS[0])
    tab.open(f"{demo.url}/#symbol=NOT+YET")
    expect(tab("#no-detail")).to_contain_text("The daemon has no NOT YET")
    open_tab(link).shows("JUMPY")


def test_the_keyboard_searches_sorts_picks_and_reads_the_charts(demo, open_tab):
    tab = open_tab(demo.url)
    tab.shows(SYMBOLS[0])
    keyboard = tab.page.keyboard
    keyboard.type("/ee")
    expect(tab("#rows a")).to_have_text(["SLEEPY"])
    keyboard.press("Backspace")
    keyboard.type("a")
    keyboard.press("Enter")
    tab.shows("STEADY")

    tab("#search").clear()
    for _ in range(2):
        tab("[data-sort=sigma]").press("Enter")
    expect(tab(".headings .sigma")).to_have_attribute("aria-sort", "ascending")
    tab("#grid").press("Home")
    tab.shows("SLEEPY")
    keyboard.press("ArrowDown")
    tab.shows("CALM")

    tab("#timeline").press("ArrowLeft")
    expect(tab("#price-chart .moment")).to_be_visible()
    time = tab("#price-chart .moment").inner_text().replace(" ", "T") + "Z"
    (result,) = (each for each in demo.json("/api/history?symbol=CALM") if each["time"] == time)
    expect(tab("#price-chart .legend b")).to_have_text(f"{result['close']:.6f}")


def test_it_fits_a_phone_and_keeps_the_theme_that_was_chosen(demo, open_tab):
    tab = open_tab(demo.url, viewport={"width": 360, "height": 740}, color_scheme="dark")
    tab.shows(SYMBOLS[0])
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 360
    tab.row("CALM").click()
    expect(tab("#volatility-chart")).to_be_in_viewport()

    expect(tab("body")).to_have_css("background-color", "rgb(13, 16, 21)")
    tab("#theme").select_option("light")
    tab.page.reload()
    expect(tab("body")).to_have_css("background-color", "rgb(243, 244, 247)")


def test_it_works_under_a_proxys_sub_path(demo, open_tab):
    with behind_proxy(demo.port, "/desk/vol") as address:
        tab = open_tab(address)
        tab.shows(SYMBOLS[0])
        expect(tab("#about")).not_to_have_text(tab("#about").inner_text())
        tab.page.close()
    assert all(urlsplit(each).path.startswith("/desk/vol/") for each in tab.requests)
    assert any("/stream" in each for each in tab.requests)


def test_labels_suit_bars_from_seconds_to_months_and_prices_of_any_size(demo, open_tab):
    page = open_tab(demo.url).page

    def ticks(starts, length, bars_of_each=1):
        """The labels for runs of bars that begin at these times."""
        script = """async ([starts, length, bars]) => {
          const { timeTicks } = await import("./dashboard/js/charts/time-axis.js");
          const run = (at) => Array.from({ length: bars }, (_, n) => Date.parse(at) + n * length);
          return [...timeTicks(starts.flatMap(run), length, 6).values()];
        }"""
        return page.evaluate(script, [starts, 1000 * length, bars_of_each])

    assert ticks(["2024-03-01T23:58:50Z"], 1, 100) == ["23:59:00", "23:59:30", "2 Mar"]
    sessions = [f"2024-03-0{day}T14:30Z" for day in (1, 4, 5, 6)]
    assert ticks(sessions, 300, 78) == ["4 Mar", "5 Mar", "6 Mar"]
    assert ticks(["1899-08-20"], 86_400, 300) == ["Nov", "1900", "Mar", "May"]
    decades = [f"{year}-{month:02}-01" for year in range(1925, 1975) for month in range(1, 13)]
    assert ticks(decades, 2_629_746) == ["1930", "1940", "1950", "1960", "1970"]

    prices = """async (prices) => {
      const { fixed, priceDecimals } = await import("./dashboard/js/format.js");
      return prices.map((price) => fixed(price, priceDecimals(price)));
    }"""
    shown = page.evaluate(prices, [11278.61, 5, 1.08432, 0.00001234, 1 / 3, 1e-300, 1e300])
    assert shown[:5] == ["11,278.61", "5.00", "1.08432", "0.00001234", "0.3333333"]
    assert shown[5:] == ["1e−300", "1e+300"]
