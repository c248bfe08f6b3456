"""The page says what is so when the daemon fails, restarts, reloads or hears nothing new."""

import signal
import time

from playwright.sync_api import expect

from streamvol.data.intervals import SECOND
from tests.support.browser import PHONE
from tests.support.daemon import streamvol
from tests.support.series import as_json, market, write_csv


def test_one_series_figures_never_stand_under_anothers_name(feed, start_daemon, open_tab):
    daemon = start_daemon()
    feed.send(as_json(market(30, "ABC")))
    tab = open_tab(daemon.url)
    tab.shows("A")

    def choose(symbol, reason):
        tab.row(symbol).click()
        expect(tab("#symbol")).to_have_text(symbol)
        assert not tab("#figures, #timeline, #risks").filter(visible=True).count()
        expect(tab("#chosen .lack")).to_contain_text(f"could not be loaded: {reason}.")
        expect(tab("#about")).to_have_text("1-day bars")

    failure = {"status": 500, "json": {"error": "a file is cut short"}}
    tab.page.route("**/api/history?*", lambda request: request.fulfill(**failure))
    choose("B", "a file is cut short")
    tab.page.unroute_all()
    tab.shows("B")
    sigma = daemon.json("/api/series?symbols=B")[0]["filter"]["sigma_annual"]
    expect(tab.figure("volatility")).to_contain_text([f"{sigma:.1%}"])

    daemon.stop(signal.SIGKILL)
    tab.reaches("disconnected")
    choose("C", "the daemon cannot be reached")

    def still_starting(request):
        """A real start is too short to be seen for certain."""
        request.fulfill(json=request.fetch().json() | {"starting": True})

    tab.page.route("**/dashboard/table*", still_starting)
    daemon.start()
    expect(tab("#no-detail")).to_contain_text("It has not yet loaded C 1d.")
    tab.page.unroute_all(behavior="wait")
    expect(tab("#no-detail")).to_contain_text("The daemon has restarted, and no longer holds it.")
    tab.excuse("net::ERR_")
    tab.excuse("500")


def test_a_dead_series_stays_dead_through_corrections_and_repeats(
    feed, start_daemon, open_tab, tmp_path
):
    dead = market(40, ["DEAD"], "1s")
    stuck = market(1, ["STUCK"], "1s")[0]._replace(time=int(time.time()) * SECOND)
    daemon = start_daemon("--history", write_csv(tmp_path / "dead.csv", dead))
    feed.send(as_json([stuck]))
    tab = open_tab(f"{daemon.url}/#symbol=DEAD")
    tab.shows("DEAD")
    age = tab.row("DEAD").locator(".age").inner_text()
    assert age.endswith("y")

    def repeat():
        feed.send(as_json([stuck, dead[-1]]))
        tab.page.wait_for_timeout(500)  # The feed's pace.
        return daemon.metric("silent_series") == 2

    daemon.until(repeat, "both series to be silent")
    feed.send(as_json([dead[-9]._replace(close=99.0)]))
    expect(tab("#about")).to_contain_text("bar 40 · an earlier bar was corrected or added")
    assert "time" not in tab("#about").inner_text()
    expect(tab.row("DEAD").locator(".age")).to_have_text(age)
    expect(tab("#rows .flags")).to_contain_text(["stale", "stale"])
    expect(tab("[data-kind=silent]")).to_contain_text("2 series are silent.")
    for symbol in ("DEAD", "STUCK"):
        assert daemon.metric("series_silent", symbol=symbol) == 1
        assert daemon.metric("series_last_bar_age_seconds", symbol=symbol) > 10
    assert daemon.metric("last_bar_age_seconds") > 10


def test_each_warning_has_its_own_banner_which_covers_nothing_on_a_phone(
    feed, config, start_daemon, open_tab, tmp_path
):
    state = tmp_path / "state"
    daemon = start_daemon(*config(""), "--state", state)
    feed.send(as_json(market(30, "AB")))
    config("threads = 1")
    daemon.reload("needs_restart")
    config("no_such_key = 1")
    daemon.reload("failed")
    warnings = daemon.json("/api/status")["warnings_by_kind"]

    tab = open_tab(daemon.url, **PHONE)
    expect(tab("#banner strong")).to_have_text(
        ["The old settings are still in force.", "The daemon needs a restart."]
    )
    for kind, (text,) in warnings.items():
        expect(tab(f"[data-kind={kind}]")).to_contain_text(text, ignore_case=True)
    tab.row("B").tap()
    tab.shows("B")
    for selector in ("#symbol", "#search"):
        tab(selector).evaluate("target => target.scrollIntoView()")
        assert tab.is_uncovered(selector)

    streamvol("series", "remove", "B", "--state", state)
    expect(tab("#no-detail h2")).to_have_text("B 1d was removed")
    expect(tab("#rows a")).to_have_text(["A"])
