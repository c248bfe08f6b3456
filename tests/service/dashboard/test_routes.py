import re
import signal

import pytest

from streamvol.data.results import FLAGS
from streamvol.service.dashboard.overview import CHANGE_BARS
from streamvol.service.dashboard.routes import STATIC
from tests.support.daemon import Daemon
from tests.support.series import as_json, expected_results, market, write_csv


def test_files_are_public_and_data_needs_the_token(feed, config):
    with Daemon(*config('http.token = "sesame"'), "--source", feed.url) as daemon:
        daemon.ready()
        status, page = daemon.get("/")
        linked = re.findall(r'(?:href|src)="([^"]+)"', page)
        scripts = [f"dashboard/{file.relative_to(STATIC)}" for file in STATIC.rglob("*.js")]

        assert status == 200
        assert "dashboard/uplot.js" in linked
        assert {daemon.get(f"/{path}")[0] for path in linked + scripts} == {200}
        assert daemon.get("/dashboard/../routes.py")[0] == 404
        assert daemon.get("/dashboard/table")[0] == 401
        assert daemon.get("/dashboard/table", Authorization="Bearer sesame")[0] == 200


def test_the_page_explains_every_flag():
    meanings = (STATIC / "js/terms.js").read_text().partition("};")[0]
    explained = re.findall(r'^  (\w+): "', meanings, re.MULTILINE)
    assert sorted(explained) == sorted(FLAGS)


def test_the_change_in_volatility_spans_history_live_bars_and_restarts(feed, tmp_path):
    bars = market(60)
    sigmas = [result["filter"]["sigma_annual"] for result in expected_results(bars)]
    history = write_csv(tmp_path / "history.csv", bars[:45])
    flags = ("--source", feed.url, "--history", history, "--state", tmp_path / "state")

    def check(count):
        change = sigmas[count - 1] / sigmas[count - 1 - CHANGE_BARS] - 1
        columns = daemon.json("/dashboard/table")["columns"]
        assert (columns["seq"], columns["change"]) == ([count], [pytest.approx(change, abs=1e-4)])

    with Daemon(*flags) as daemon:
        daemon.ready()
        check(45)
        feed.send(as_json(bars[45:55]))
        daemon.reaches(10, "bars_total")
        check(55)
        # The history is now in the archive, and the live bars only in the journal.
        daemon.restart(signal.SIGKILL).ready()
        check(55)
