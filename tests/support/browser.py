"""The dashboard in the real Chromium found on PATH."""

import select
import shutil
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

from playwright.sync_api import expect, sync_playwright

from tests.support.marks import needs
from tests.support.waiting import PATIENCE

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "reduced_motion": "reduce"}

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # It can reach no other host.
)


@needs("browser")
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


@contextmanager
def behind_proxy(port, prefix):
    """A reverse proxy that serves the daemon on this port under a path. Yields its address."""

    class Relay(socketserver.StreamRequestHandler):
        rbufsize = 0

        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as daemon:
                other = {daemon: self.connection, self.connection: daemon}
                while data := (end := select.select(other, [], [])[0][0]).recv(65536):
                    if end is self.connection and data.startswith(b"GET "):
                        if not data.startswith(f"GET {prefix}/".encode()):
                            return
                        data = data.replace(prefix.encode(), b"", 1)
                    other[end].sendall(data)

    class Proxy(socketserver.ThreadingTCPServer):
        daemon_threads, request_queue_size = True, 64

    with Proxy(("127.0.0.1", 0), Relay) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_address[1]}{prefix}/"
        finally:
            proxy.shutdown()


class Dashboard:
    """One tab. It notes what the console complains of, and every address that is asked for."""

    def __init__(self, browser, **options):
        self.context = browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options)
        self.page = self.context.new_page()
        self.page.set_default_timeout(PATIENCE * 1000)
        self.requests, self._errors, self._excuses = [], [], []
        self.page.on("console", self._on_console)
        self.page.on("pageerror", lambda error: self._errors.append(error.stack or str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("websocket", lambda socket: self.requests.append(socket.url))

    def __call__(self, selector):
        return self.page.locator(selector)

    @property
    def errors(self):
        return [e for e in self._errors if not any(excuse in e for excuse in self._excuses)]

    def excuse(self, text):
        """Errors with this text are the test's own doing."""
        self._excuses.append(text)

    def open(self, address):
        self.page.goto(address)
        return self

    def reaches(self, state):
        expect(self("body")).to_have_attribute("data-state", state)

    def shows(self, symbol):
        """Wait until this series' own charts are up."""
        expect(self("#symbol")).to_have_text(symbol)
        expect(self("#about")).to_contain_text("· bar")

    def row(self, symbol):
        return self("#rows .row").filter(has=self.page.get_by_title(symbol, exact=True))

    def figure(self, name, of="#chosen"):
        """A headline figure's name, value and glosses."""
        return self(f"{of} [data-figure={name}] > *")

    def note(self, label, of="#chosen"):
        return self(f"{of} [data-note={label}]")

    def is_uncovered(self, selector):
        """Whether a click on the middle of it would reach it."""
        return self(selector).evaluate("""(target) => {
          const { x, y, width, height } = target.getBoundingClientRect();
          return target.contains(document.elementFromPoint(x + width / 2, y + height / 2));
        }""")

    def out_of_keyboards_reach(self):
        """The controls in sight on which the tab key never stops."""
        controls = "a:not([tabindex='-1']), button, input, select, summary, [tabindex='0']"
        self.page.evaluate("""() => {
          window.reached = new Set([document.activeElement]);
          addEventListener("focusin", ({ target }) => reached.add(target));
        }""")
        for _ in range(self(controls).count() + 1):
            self.page.keyboard.press("Tab")
        # Arrow keys move among a group of radio buttons.
        return self(controls).evaluate_all("""(controls) => controls
          .filter((each) => each.checkVisibility({ visibilityProperty: true }))
          .filter((each) => !reached.has(each) && (each.type !== "radio" || each.checked))
          .map((each) => each.outerHTML)""")

    def picture(self, chart):
        """What a chart's canvas holds now."""
        return self(f"#{chart}-chart canvas").evaluate("canvas => canvas.toDataURL()")

    def _on_console(self, message):
        if message.type in ("error", "warning"):
            self._errors.append(message.text)
