"""What the page says of one daemon's series, beside what its API says."""

import math
import re

import pytest
from playwright.sync_api import expect

from streamvol.data.bars import format_time
from tests.support.browser import PHONE
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, market

CALL, PUT = "BTC-27DEC26-100000-C", "BTC-27DEC26-100000-P"
LONG_CALL, LONG_PUT = (f"deribit-testnet:options:{symbol}" for symbol in (CALL, PUT))
SETTINGS = """
estimation.levels = [0.975, 0.99]
[[series]]
match = "YIELD"
changes = "absolute"
"""
CRASH, HOLE = 300, 310  # Places among BA's bars.


def scaled(bars, factor):
    return [bar._replace(close=bar.close * factor(place)) for place, bar in enumerate(bars)]


BA = scaled(market(1200, ["BA"]), lambda place: 0.85 if place >= CRASH else 1)


def day_of(place):
    return format_time(BA[place].time)[:10]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    settings = tmp_path_factory.mktemp("page") / "settings.toml"
    settings.write_text(SETTINGS)
    rates = market(60, ["YIELD"], seed=2)
    tiny = [bar._replace(close=round(1.3e-7 * bar.close, 10)) for bar in market(30, ["PEPE"], "1h")]
    bars = [
        *BA[:HOLE],
        *BA[HOLE + 1 :],
        # It falls hard every 20 bars, the last of them among those.
        *scaled(market(401, ["FALLS"], seed=1), lambda place: 0.88 ** (place // 20)),
        *market(30, [CALL, PUT, LONG_CALL, LONG_PUT]),
        *(bar._replace(close=round((bar.close - rates[-2].close) / 20, 3)) for bar in rates[:-1]),
        rates[-1]._replace(close=-0.035),
        *tiny[:-1],
        tiny[-1]._replace(close=0.0000133111),
    ]
    with Feed() as feed, Daemon("--source", feed.url, "--config", settings) as running:
        running.ready()
        feed.send(as_json(bars))
        running.reaches(len(bars), "bars_total")
        yield running


def percent(fraction, decimals=2, sign=""):
    return f"{fraction:{sign}.{decimals}%}".replace("-", "−")


def lost(loss, side="long"):
    return percent(math.expm1(loss) if side == "short" else -math.expm1(-loss))


def result_on(daemon, symbol, day):
    return daemon.json(f"/api/history?symbol={symbol}&end={day}&limit=1")[0]


def test_every_level_and_side_is_labelled_and_has_the_apis_losses(daemon, open_tab):
    previous, latest = daemon.json("/api/history?symbol=BA&limit=2")
    forecasts = latest["filter"]["forecasts"]
    tab = open_tab(f"{daemon.url}/#symbol=BA")
    expect(tab("#risks [scope=rowgroup]")).to_have_text(
        ["99% long", "99% short", "97.5% long", "97.5% short"]
    )
    for place, risk in enumerate(forecasts[0]["risk"]):
        level, side = f"{100 * risk['level']:g}", risk["side"]
        names = ("value_at_risk", "expected_shortfall")
        losses = [lost(each["risk"][place][name], side) for name in names for each in forecasts]
        expect(tab(f"#risks [data-measure='{level}-{side}'] td")).to_have_text(losses)

        tab("#measure").select_option(label=f"{level}% {side} VaR")
        at_risk, shortfall = (lost(risk[name], side) for name in names)
        expect(tab.figure("risk")).to_have_text(
            [f"{level}% {side} VaR", at_risk, "loss in the next bar", f"shortfall {shortfall}"]
        )
        expect(tab("#risk-name")).to_have_text(f"{level}% {side}")
        expect(tab.row("BA").locator(".risk")).to_have_text(at_risk)
        before = lost(previous["filter"]["forecasts"][0]["risk"][place]["value_at_risk"], side)
        sign = "+" if side == "short" else "−"
        expect(tab("#returns-chart .legend")).to_contain_text(f"{level}% {side} VaR{sign}{before}")


def test_zones_are_sorted_and_searched_and_a_reload_keeps_both(daemon, open_tab):
    zones = {each["symbol"]: each["backtest"] for each in daemon.json("/api/series")}
    assert [symbol for symbol, each in zones.items() if each["zone"] == "red"] == ["FALLS"]
    tab = open_tab(daemon.url)
    for symbol, backtest in zones.items():
        expect(tab.row(symbol).locator(".backtest")).to_have_text(backtest["zone"])
    expect(tab("#census")).to_contain_text("1 red")

    tab("[data-sort=zone]").click()
    tab("#search").fill("24H a")
    expect(tab("#rows a")).to_have_text(["FALLS", "BA"])
    tab.page.reload()
    expect(tab("#search")).to_have_value("24H a")
    expect(tab(".headings .backtest")).to_have_attribute("aria-sort", "descending")
    expect(tab("#rows a")).to_have_text(["FALLS", "BA"])

    tab("#search").fill("red")
    tab("#search").press("Enter")
    tab.shows("FALLS")
    expect(tab("#rows a")).to_have_text(["FALLS"])
    tally = f"{zones['FALLS']['breaches']} breaches in 250 tests"
    expect(tab.figure("backtest")).to_contain_text(["red", tally])
    expect(tab.note("red")).to_contain_text(f"{tally}, where 2.5 are expected")
    expect(tab("#rows .flags")).to_have_attribute("title", re.compile("breach"))


def test_a_date_leads_to_its_bar_which_is_explained_in_words(daemon, open_tab):
    before, crash = daemon.json(f"/api/history?symbol=BA&end={day_of(CRASH)}&limit=2")
    fall = percent(-math.expm1(crash["change"]))
    words = f"a fall of {fall}, {-crash['surprise']:.1f} times the deviation forecast for it"
    tab = open_tab(f"{daemon.url}/#symbol=BA")
    date = tab("#chosen [name=date]")

    date.fill(day_of(CRASH))
    date.press("Enter")
    expect(tab("#about")).to_contain_text(f"{day_of(CRASH)} · bar {CRASH + 1}")
    expect(tab("#price-chart .moment")).to_have_text(day_of(CRASH))
    expect(tab.figure("volatility")).to_contain_text([percent(crash["filter"]["sigma_annual"], 1)])
    risk = lost(before["filter"]["forecasts"][0]["value_at_risk"])
    expect(tab.note("breach")).to_contain_text(f"{words}. That passed the 99% long VaR of {risk}.")
    expect(tab.note("suspect")).to_contain_text("may be a bad price")

    # A later bar is calm, and names the one that raised its volatility.
    for _ in range(2):
        tab("#timeline").press("ArrowRight")
    expect(tab.note("rising")).to_contain_text(f"{day_of(CRASH)}: {words}, flagged suspect.")
    tab.page.reload()
    tab.note("rising").get_by_role("link").click()
    expect(date).to_have_value(day_of(CRASH))

    date.fill(day_of(HOLE))
    date.press("Enter")
    expect(tab.note("past")).to_contain_text(
        f"There is no bar at {day_of(HOLE)}. These are the figures as of {day_of(HOLE - 1)}."
    )
    date.fill("1998-02-30")
    date.press("Enter")
    assert "like 2020-03-16" in date.evaluate("box => box.validationMessage")
    date.fill("1980/1/1")
    date.press("Enter")
    expect(tab("#chosen .lack")).to_contain_text("no bar from that early")
    expect(tab("#figures")).to_be_hidden()
    tab.page.get_by_role("link", name="Back to the latest").click()
    expect(tab("#about")).to_contain_text(day_of(-1))


def test_a_drag_zooms_in_and_a_click_chooses_the_bar_under_it(daemon, open_tab):
    tab = open_tab(f"{daemon.url}/#symbol=BA&bars=2000")
    tab.shows("BA")
    mouse, moment = tab.page.mouse, tab("#volatility-chart .moment")

    def point_at(share):
        box = tab("#volatility-chart .u-over").bounding_box()
        mouse.move(box["x"] + share * box["width"], box["y"] + 20)
        return moment.inner_text()

    first = point_at(0.24)
    mouse.down()
    last = point_at(0.26)
    mouse.up()
    assert first < day_of(CRASH) < last
    assert (point_at(0.001), point_at(0.999)) == (first, last)

    day = point_at(0.5)
    mouse.down()
    mouse.up()
    expect(tab.note("past")).to_contain_text(day)
    expect(tab.figure("close")).to_contain_text(
        [f"{result_on(daemon, 'BA', day)['close']:.3f}"[:-1]]
    )

    tab("#timeline").press("+")
    assert first < point_at(0.001) < day < point_at(0.999) < last
    tab("#timeline").press("Escape")
    expect(tab("#about")).to_contain_text(day_of(-1))
    assert point_at(0) <= day_of(2)
    assert tab.out_of_keyboards_reach() == []


def test_a_yield_is_in_its_own_points_and_sorts_apart(daemon, open_tab):
    (latest,) = daemon.json("/api/series?symbols=YIELD")
    ahead = latest["filter"]["forecasts"][0]
    (short,) = (each for each in ahead["risk"] if (each["level"], each["side"]) == (0.99, "short"))
    sigma, risk = (
        f"{latest['filter']['sigma_annual']:#.3g} pts",
        f"{short['value_at_risk']:#.3g} pts",
    )
    tab = open_tab(f"{daemon.url}/#symbol=YIELD&risk=99-short")
    expect(tab("#figures .value")).to_contain_text([sigma, risk, "−0.035"])
    expect(tab.figure("close")).to_contain_text([re.compile(r"−0\.0350*\spts on the bar")])
    expect(tab("#risks [data-measure='99-short'] td").first).to_have_text(risk.split()[0])
    expect(tab.row("YIELD").locator("> *")).to_contain_text(["−0.035", sigma, risk])
    assert set(re.findall(r"[\d.]+%", tab("#chosen").inner_text())) == {"90%", "97.5%", "99%"}

    for sort in ("sigma", "-sigma", "risk", "-risk"):
        tab.open(f"{daemon.url}/#sort={sort}")
        order = "descending" if sort.startswith("-") else "ascending"
        expect(tab(f".headings .{sort.lstrip('-')}")).to_have_attribute("aria-sort", order)
        expect(tab("#rows a").last).to_have_text("YIELD")
        expect(tab("#sorted-apart")).to_be_visible()


def test_links_are_forgiving_and_say_what_there_is_instead(daemon, open_tab):
    tab = open_tab(daemon.url)
    for link, symbol in [
        ("symbol=falls", "FALLS"),
        ("symbol=ba&interval=1D", "BA"),
        ("symbol=PEPE&interval=60min&sort=toString&risk=1&bars=7", "PEPE"),
        ("symbol=BA&interval=24h", "BA"),
        ("pepe", "PEPE"),
    ]:
        tab.open(f"{daemon.url}/#{link}").shows(symbol)
    tab.open(f"{daemon.url}/#symbol=BA&interval=1M")
    expect(tab("#no-detail h2")).to_have_text("The daemon has no BA 1M")
    tab("#no-detail").get_by_role("link", name="BA 1d").click()
    tab.shows("BA")


@pytest.mark.parametrize("screen", [{}, PHONE], ids=["desktop", "phone"])
def test_long_symbols_and_small_closes_are_told_apart(daemon, open_tab, screen):
    tab = open_tab(f"{daemon.url}/#symbol=PEPE", **screen)
    tab.shows("PEPE")
    is_whole = """(target) => {
      const text = new Range();
      text.selectNodeContents(target);
      const [inner, outer] = [text, target.closest("[role=gridcell], dd")]
        .map((each) => each.getBoundingClientRect());
      const isCut = [target, ...target.children].some((e) => e.scrollWidth > e.clientWidth);
      return !isCut && inner.left > outer.left - 1 && inner.right < outer.right + 1;
    }"""
    closes = [tab.row("PEPE").locator(".close"), tab.figure("close").nth(1)]
    for close in closes:
        expect(close).to_have_text("0.0000133111")
    names = [tab.row(symbol).locator("a") for symbol in (CALL, PUT)]
    endings = [tab.row(symbol).locator("a > :last-child") for symbol in (LONG_CALL, LONG_PUT)]
    assert [each.evaluate(is_whole) for each in closes + names + endings] == [True] * 6
    assert [each.inner_text() for each in endings] == ["-100000-C", "-100000-P"]
    assert not re.search("NaN|null|undefined", tab("body").inner_text())
