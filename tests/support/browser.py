"""The dashboard in the real Chromium found on PATH."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.waiting import PATIENCE

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # It can reach no other host.
)


@contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, _NAMES)), None)
    assert program, "these tests need chromium on PATH"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Dashboard:
    """One tab. It notes what the console complains of, and every address that is asked for."""

    def __init__(self, browser, **options):
        self.context = browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options)
        self.page = self.context.new_page()
        self.page.set_default_timeout(PATIENCE * 1000)
        self.errors, self.requests = [], []
        self.page.on("console", self._on_console)
        self.page.on("pageerror", lambda error: self.errors.append(error.stack or str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("websocket", lambda socket: self.requests.append(socket.url))

    def __call__(self, selector):
        return self.page.locator(selector)

    def open(self, address):
        self.page.goto(address)
        return self

    def reaches(self, state):
        expect(self("body")).to_have_attribute("data-state", state)

    def shows(self, symbol):
        """Wait until this series' own charts are up."""
        expect(self("#symbol")).to_have_text(symbol)
        expect(self("#about")).to_contain_text("· bar ")

    def row(self, symbol):
        return self("#rows .row").filter(has=self.page.get_by_title(symbol, exact=True))

    def picture(self, chart):
        """What a chart's canvas holds now."""
        return self(f"#{chart}-chart canvas").evaluate("canvas => canvas.toDataURL()")

    def _on_console(self, message):
        if message.type in ("error", "warning"):
            self.errors.append(message.text)
