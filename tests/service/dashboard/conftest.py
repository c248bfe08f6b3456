from contextlib import ExitStack

import pytest

from tests.support.browser import Dashboard, chromium
from tests.support.daemon import Daemon


# No wider: while Playwright runs, no test can start an event loop.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def start_daemon(feed):
    with ExitStack() as running:
        yield lambda *flags: running.enter_context(Daemon("--source", feed.url, *flags)).ready()


@pytest.fixture
def open_tab(browser, start_daemon):
    """Opens tabs, and closes them before the daemon stops. A console error fails the test."""
    tabs = []

    def open_at(address, **options):
        tabs.append(Dashboard(browser, **options))
        return tabs[-1].open(address)

    yield open_at
    errors = [error for tab in tabs for error in tab.errors]
    for tab in tabs:
        tab.context.close()
    assert errors == []
