"""What the page says of books, beside what the API says."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, market

MEMBERS = [f"S{number}" for number in range(9)]
MARKUP = "<b>desk</b> & co"
SETTINGS = f"""
estimation.levels = [0.975]
[[books]]
name = "main"
interval = "1d"
positions = {{ {", ".join(f"{s} = {n + 1}e5" for n, s in enumerate(MEMBERS))}, INDEX = -1.5e6 }}
limit = 200_000
[[books]]
name = "{MARKUP}"
interval = "1d"
positions = {{ S0 = 1e6, S1 = 1e6, TYPO = 1e6, NEW = 1e6 }}
limit = 1_000
[[books]]
name = "empty"
interval = "1h"
"""


@pytest.fixture(scope="module")
def market_feed():
    with Feed() as feed:
        yield feed


@pytest.fixture(scope="module")
def daemon(market_feed, tmp_path_factory):
    settings = tmp_path_factory.mktemp("books") / "settings.toml"
    settings.write_text(SETTINGS)
    symbols = ["INDEX", *MEMBERS]
    bars = market(80, symbols)
    index = {bar.time: bar.close for bar in bars[:: len(symbols)]}
    # Each member moves with the index, so that a short position in that is a hedge.
    bars = [
        bar if bar.key.symbol == "INDEX" else bar._replace(close=bar.close * index[bar.time] / 100)
        for bar in bars
    ]
    with Daemon("--source", market_feed.url, "--config", settings) as running:
        running.ready()
        market_feed.send(as_json([*bars, *market(80, ["NEW"])[-3:]]))
        running.reaches(len(bars), "bars_total")
        last = running.json("/api/series")[0]["time"]
        running.until(lambda: sum(b["time"] == last for b in running.json("/api/books")) == 2)
        yield running


def money(amount, sign=""):
    return f"{amount:{sign},.0f}".replace("-", "−")


def risk_of(result):
    return result["forecasts"][0]["value_at_risk"]


def test_a_books_figures_contributors_and_past_are_the_apis(daemon, open_tab):
    *_, before, past, previous, book = daemon.json("/api/books/history?book=main")
    ahead, risk = book["forecasts"][0], risk_of(book)
    tab = open_tab(f"{daemon.url}/#book=MAIN")
    saved = ahead["undiversified_value_at_risk"] - risk
    figures = [money(risk), f"{risk / 200_000:.0%}", money(saved), money(book["pnl"], "+")]
    figures += [book["backtest"]["zone"], money(book["gross"])]
    expect(tab("#book-figures .value")).to_have_text(figures)
    assert tab("#books").bounding_box()["y"] < tab("#series").bounding_box()["y"]
    names = ("value_at_risk", "expected_shortfall")
    at_level = [money(each["risk"][0][name]) for name in names for each in book["forecasts"]]
    expect(tab("#book-risks tbody:has-text('97.5%') td")).to_have_text(at_level)

    *others, hedge = ranked = sorted(book["positions"], key=lambda each: -each["share"])
    assert (hedge["symbol"], hedge["share"] < 0) == ("INDEX", True)
    for part, positions in (("contributors", ranked[:6]), ("hedges", [hedge])):
        expect(tab(f"#{part} a")).to_have_text([each["symbol"] for each in positions])
        contributions = [money(each["share"] * risk) for each in positions]
        expect(tab(f"#{part} td:last-child")).to_have_text(contributions)
    rest = money(risk * sum(each["share"] for each in others[6:]))
    expect(tab("#others :is(th, td:last-child)")).to_have_text(["3 others", rest])

    legend = tab("#profit-chart .legend b:not(:empty)")
    expect(legend).to_have_text([money(-risk_of(previous)), "−200,000", money(book["pnl"], "+")])
    tab("#book [name=date]").fill(past["time"][:10])
    tab("#book [name=date]").press("Enter")
    expect(legend).to_have_text([money(-risk_of(before)), "−200,000", money(past["pnl"], "+")])
    expect(tab.figure("risk", "#book")).to_contain_text([money(risk_of(past))])

    tab("#hedges a").click()
    tab.shows("INDEX")
    expect(tab("#symbol")).to_be_in_viewport()


def test_a_book_in_trouble_comes_first_and_names_who_is_missing(daemon, open_tab):
    books = {each["book"]: each for each in daemon.json("/api/books")}
    tab = open_tab(daemon.url, **PHONE)
    expect(tab("#book-cards strong")).to_have_text([MARKUP, "empty", "main"])
    expect(tab("#book-census")).to_have_text("3 in all · 1 over the limit")
    excess = money(risk_of(books[MARKUP]) - 1000)
    expect(tab.note("over_limit", "#book")).to_contain_text(f"{excess} over the limit of 1,000.")
    assert books[MARKUP]["missing"] == ["TYPO", "NEW"]
    expect(tab.note("incomplete", "#book")).to_contain_text(
        "Left out of the risk: TYPO (no such series), NEW (warming)."
    )
    for width in (900, 1440, 390):
        tab.page.set_viewport_size({"width": width, "height": 3000})
        assert tab.page.evaluate("document.documentElement.scrollWidth") == width
        assert all(map(tab.is_uncovered, ("#shares-title", "#trade-title", "#book-risk-title")))

    tab("[data-book=empty]").press("Enter")
    expect(tab.note("warming", "#book")).to_contain_text("It has no positions yet.")
    expect(tab("[data-book=empty]")).to_be_focused()
    assert not re.search("NaN|null|undefined", tab("#books").inner_text())

    # One book's figures never stand under another's name.
    tab.page.route("**/books/history?*", lambda request: request.fulfill(status=502))
    tab("[data-book=main]").tap()
    expect(tab("#book .lack")).to_contain_text("the answer was HTTP 502")
    expect(tab("#book-figures")).to_be_hidden()
    tab.excuse("502")
    tab.open(f"{daemon.url}/#book=gone")
    expect(tab("#no-book")).to_have_text("The daemon has no book named gone.")


def test_a_trade_is_tried_leg_by_leg_and_stays_out_of_the_link(daemon, open_tab):
    now = risk_of(daemon.json("/api/books?books=main")[0])
    tab = open_tab(f"{daemon.url}/#book=main")

    def try_trade(symbol, amount, kind="money"):
        tab("#trade [name=symbol]").fill(symbol)
        tab("#trade [name=kind]").select_option(label=kind)
        tab("#trade [name=amount]").fill(amount)
        tab("#trade [name=amount]").press("Enter")

    def answers(query):
        after = risk_of(daemon.json(f"/api/risk?book=main&{query}"))
        figures = [money(now), money(after), money(after - now, "+")]
        expect(tab("#trade-figures tr:first-child td")).to_have_text(figures)
        return money(abs(after - 200_000))

    try_trade("inde", "1m")
    expect(tab("#trade-refusal")).to_have_text("The daemon has no inde 1d. It has INDEX.")
    try_trade("index", "1,5")
    expect(tab("#trade-refusal")).to_contain_text("Give an amount like")

    try_trade("index", "−1.5m")
    room = answers("positions=INDEX:-1.5e6")
    expect(tab("#trade-verdict")).to_have_text(f"within the limit With {room} to spare.")
    try_trade("S3", "90,000", "units")
    excess = answers("positions=INDEX:-1.5e6&quantities=S3:9e4")
    expect(tab("#trade-verdict")).to_have_text(f"over the limit By {excess}.")
    expect(tab("#legs span")).to_have_text(["Sell 1,500,000 of INDEX", "Buy 90,000 units of S3"])
    assert tab.out_of_keyboards_reach() == []

    # A leg that cannot be counted gives no pass.
    tab.page.get_by_label("Drop S3").press("Enter")
    try_trade("NEW", "5e6")
    expect(tab("#trade-verdict")).to_have_text("incomplete This leaves out NEW.")
    assert tab.page.url == f"{daemon.url}/#book=main"


def test_a_revision_reaches_the_figures_and_the_trade_being_tried(daemon, market_feed, open_tab):
    tab = open_tab(f"{daemon.url}/#book=main")
    tab("#trade [name=symbol]").fill("S1")
    tab("#trade [name=amount]").fill("250k")
    tab("#trade [name=amount]").press("Enter")
    expect(tab("#trade-answer")).to_be_visible()

    last = daemon.json("/api/series?symbols=S8")[0]
    market_feed.send(as_json([market(80, ["S8"])[-1]._replace(close=0.95 * last["close"])]))
    expect(tab("#book-about")).to_contain_text("revised 1 time")
    now = money(risk_of(daemon.json("/api/books?books=main")[0]))
    after = money(risk_of(daemon.json("/api/risk?book=main&positions=S1:250000")))
    expect(tab.figure("risk", "#book")).to_contain_text([now])
    expect(tab("[data-book=main]")).to_contain_text(now)
    expect(tab("#trade-figures tr:first-child td")).to_contain_text([now, after])
