import math
import re
import signal
import time

from playwright.sync_api import expect

from streamvol.data.intervals import DAY, MINUTE, SECOND
from streamvol.engine.sessions.calendar import calendar_named
from tests.support.series import START, as_json, expected_results, market, write_csv
from tests.support.waiting import wait_until

MARKUP = """<img src=x onerror="alert(1)">, </div>&amp;'#?%2C+"""


def test_a_series_goes_from_empty_through_warming_to_estimates_and_is_corrected(
    feed, start_daemon, open_tab
):
    bars = market(40)
    daemon = start_daemon()
    tab = open_tab(daemon.url)
    tab.reaches("empty")
    expect(tab("#no-detail")).to_contain_text("Waiting for the first bar")
    expect(tab("#links")).to_contain_text(f"{feed.url}up")

    feed.send(as_json(bars[:1]))
    tab.shows("A")
    expect(tab("#rows .flags")).to_have_text("warming")
    expect(tab("#volatility-chart .plot")).to_have_attribute("data-blank", "No estimates yet")
    assert not re.search("NaN|null|undefined", tab("body").inner_text())

    bars.append(bars[-1]._replace(close=97.25))
    feed.send(as_json(bars[1:-1]))
    expect(tab("#about")).to_contain_text("bar 40")
    feed.send(as_json(bars[-1:]))
    expect(tab("#about")).to_contain_text("bar 40 · corrected 1 time")

    last = expected_results(bars)[-1]["filter"]
    nearest, furthest = last["forecasts"][0], last["forecasts"][-1]
    sigma, risk = f"{last['sigma_annual']:.1%}", f"{1 - math.exp(-nearest['value_at_risk']):.2%}"
    losses = [
        f"{1 - math.exp(-furthest[of]):.2%}" for of in ("value_at_risk", "expected_shortfall")
    ]
    expect(tab("#risks [data-measure='99-long'] td:last-child")).to_have_text(losses)
    expect(tab("#no-levels")).to_be_visible()
    move = f"{97.25 / bars[-3].close - 1:+.2%}".replace("-", "−")
    expect(tab("#figures .value")).to_contain_text([sigma, risk, "97.25"])
    expect(tab("#figures")).to_contain_text(f"{move} on the bar")
    expect(tab("#returns-chart .legend")).to_contain_text(move)
    expect(tab("#rows [role=gridcell]")).to_contain_text(["97.25", sigma, risk])

    feed.stop()
    tab.reaches("unready")
    expect(tab("#banner")).to_contain_text(f"Source {feed.url} is")


def test_breaches_are_the_daemons_own_over_a_gap_and_from_1900(feed, start_daemon, open_tab):
    bars = [bar._replace(time=bar.time - START - 25_567 * DAY) for bar in market(520)]
    # A crash across a gap, which tests no forecast.
    bars = bars[:200] + [bar._replace(close=0.9 * bar.close) for bar in bars[230:]]
    daemon = start_daemon()
    feed.send(as_json(bars))
    daemon.reaches(len(bars), "bars_total")
    breaches = daemon.metric("backtest_breaches", symbol="A")
    assert breaches == expected_results(bars)[-1]["backtest"]["breaches"] > 0

    tab = open_tab(daemon.url, timezone_id="America/New_York")
    expect(tab("#figures")).to_contain_text(re.compile(f"{breaches:.0f} breach(es)? in 250 tests"))
    expect(tab("#flag-meanings")).to_contain_text("gap")
    tab("#timeline").press("Home")
    expect(tab("#price-chart .moment")).to_have_text("1900-01-01")


def test_with_no_one_bar_horizon_the_backtest_is_still_of_one_bar(feed, start_daemon, open_tab):
    bars = market(400)
    breaches = expected_results(bars)[-1]["backtest"]["breaches"]
    assert breaches
    daemon = start_daemon("--horizons", "20,5")
    feed.send(as_json(bars))
    tab = open_tab(daemon.url)
    expect(tab("#risk-unit")).to_have_text("VaR, 5 bars")
    expect(tab("#figures")).to_contain_text(re.compile(f"{breaches} breach(es)? in 250 tests"))
    expect(tab("#risks thead th")).to_have_text(["Over", "5 bars", "20 bars"])


def test_it_rides_out_a_restart_and_keeps_the_history(feed, start_daemon, open_tab, tmp_path):
    bars = market(60, "AB")
    daemon = start_daemon("--state", tmp_path)
    feed.send(as_json(bars[:100]))
    tab = open_tab(f"{daemon.url}/#symbol=B")
    expect(tab("#about")).to_contain_text("bar 50")
    assert tab.errors == []

    daemon.stop(signal.SIGKILL)
    tab.reaches("disconnected")
    expect(tab("#banner")).to_contain_text("reconnects by itself")
    before = tab.picture("price")
    daemon.start().ready()
    # Its last bar is decades old, and none has come since the restart.
    tab.reaches("stale")
    expect(tab("#rows .flags")).to_contain_text(["stale", "stale"])

    feed.send(as_json(bars[100:]))
    tab.reaches("live")
    expect(tab("#about")).to_contain_text("bar 60")
    expect(tab("#figures")).to_contain_text("in 49 tests")
    wait_until(lambda: tab.picture("price") != before, "the chart to change")
    # No page can keep the browser from noting that a connection failed.
    tab.excuse("net::ERR_")


def test_markup_in_a_symbol_or_a_rejected_message_stays_text(feed, start_daemon, open_tab):
    bars = market(30, ["A", MARKUP])
    daemon = start_daemon()
    feed.send(as_json(bars[:-2]), "<script>alert(2)</script>")
    tab = open_tab(daemon.url)
    tab.row(MARKUP).click()
    tab.page.reload()
    tab.shows(MARKUP)
    feed.send(as_json(bars[-2:]))
    expect(tab("#about")).to_contain_text("bar 30")

    expect(tab("#rejected code")).to_have_text("<script>alert(2)</script>")
    expect(tab("#reasons")).to_have_text("not json × 1")
    expect(tab("main img, main script")).to_have_count(0)
    assert tab.page.title().startswith(MARKUP)
    assert tab.errors == []

    # And were the page to slip, its policy would refuse.
    slip = "() => { try { document.body.innerHTML = '<b>' } catch (e) { return e.name } }"
    assert tab.page.evaluate(slip) == "TypeError"
    tab.excuse("TrustedHTML")


def test_a_token_is_asked_for_or_taken_from_the_address_and_not_shown(
    feed, config, start_daemon, open_tab
):
    token = "a+b/c="
    daemon = start_daemon(*config(f'http.token = "{token}"'))
    feed.send(as_json(market(20, "AB")))
    for given in (f"/?token={token}#symbol=B", f"/#symbol=B&token={token}"):
        tab = open_tab(daemon.url + given)
        tab.shows("B")
        assert tab.page.url == f"{daemon.url}/#symbol=B"
        tab.page.reload()
        tab.shows("B")
        assert token not in tab.page.content()

    tab = open_tab(daemon.url)
    tab.reaches("locked")
    tab("#token").fill("wrong")
    tab("#token").press("Enter")
    expect(tab("#refusal")).to_have_text("The daemon refused that token.")
    tab("#token").fill(token)
    tab("#token").press("Enter")
    tab.shows("A")
    tab.excuse("401")


def test_charts_go_on_when_the_stream_has_no_room_for_another_client(
    feed, config, start_daemon, open_tab
):
    bars = market(30)
    daemon = start_daemon(*config("limits.clients = 1"))
    feed.send(as_json(bars[:20]))
    with daemon.stream():
        tab = open_tab(daemon.url)
        expect(tab("#about")).to_contain_text("bar 20")
        feed.send(as_json(bars[20:]))
        expect(tab("#about")).to_contain_text("bar 30")
    tab.excuse("503")


def test_of_ten_thousand_series_only_the_rows_in_view_exist(feed, start_daemon, open_tab):
    bars = market(1, [f"S{number}" for number in range(10_000)])
    daemon = start_daemon()
    feed.send(as_json(bars))
    tab = open_tab(daemon.url)
    expect(tab("#census")).to_have_text("10,000 in all · 10,000 warming")
    tab("#grid").press("End")
    tab.shows("S9999")
    expect(tab.row("S9999")).to_be_in_viewport(ratio=0.9)
    assert tab("#rows .row").count() < 40

    tab("[data-sort=close]").click()
    expect(tab("#rows a").first).to_have_text(max(bars, key=lambda bar: bar.close).key.symbol)
    feed.send(as_json([bars[7]._replace(close=1000.0)]))
    expect(tab("#rows a").first).to_have_text("S7")
    tab("#search").fill("s123 warming")
    expect(tab("#census")).to_contain_text("11 of 10,000")


def test_a_series_is_not_stale_while_its_own_market_is_shut(
    start_daemon, open_tab, tmp_path, config
):
    closures = calendar_named("XNYS").closures
    shut, opened = closures[closures["end"] < time.time() * SECOND][["start", "end"]][-1].item()
    bars = market(20, ["US", "COIN"], "1m")
    bars = [bar._replace(time=bar.time - bars[-1].time + shut - MINUTE) for bar in bars]
    tables = config("[[series]]\nmatch = 'US'\ncalendar = 'XNYS'\n")
    daemon = start_daemon(*tables, "--history", write_csv(tmp_path / "old.csv", bars))
    tab = open_tab(daemon.url)
    for moment, flags in ((opened - MINUTE, ["stale", ""]), (opened + 5 * MINUTE, ["stale"] * 2)):
        tab.page.clock.set_fixed_time(moment / SECOND)
        expect(tab("#rows .flags")).to_have_text(flags)
