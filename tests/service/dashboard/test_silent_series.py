import json
import time

from playwright.sync_api import expect

from tests.support.bus import bar
from tests.support.daemon import Daemon
from tests.support.feed import Feed


def test_a_symbol_that_never_comes_and_a_rival_source_are_named(feed, config, open_tab):
    with Feed() as rival:
        flags = config(f"""
            [[sources]]
            url = "{feed.url}"
            symbols = ["A", "<b>TYPO"]
            interval = "1s"
            steps = [{{ send = "[${{symbols}}]" }}]
            [[sources]]
            url = "{rival.url}"
        """)
        with Daemon(*flags) as daemon:
            tab = open_tab(daemon.ready().url)

            def silent():
                second = {"interval": "1s", "time": int(time.time())}
                feed.send(json.dumps(bar(0, **second)))
                rival.send(json.dumps(bar(1, **second)))
                tab.page.wait_for_timeout(500)  # The feeds' pace.
                return daemon.json("/api/status")["silent"]

            (named,) = daemon.until(silent, "a silent series")
            assert (named["symbol"], named["source"]) == ("<b>TYPO", feed.url)
            assert daemon.metric("series_silent", symbol="<b>TYPO") == 1
            assert daemon.metric("silent_series") == 1
            expect(tab("#banner")).to_contain_text("Bars are overdue for <b>TYPO 1s.")
            expect(tab("#links")).to_contain_text("<b>TYPO 1ssilent")
            assert f"<b>TYPO 1s of {feed.url} is silent" in daemon.log
            assert daemon.log.count("both send A 1s") == 1
            tab.page.goto("about:blank")
