"""Books on folders that other runs left. To make the fixture again, run this file."""

import json
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from streamvol import estimate_book
from streamvol.books.live import Progress
from streamvol.data.bars import LATEST_TIME
from streamvol.data.periods import ALL_TIME
from streamvol.store.book_results import BookRecord
from streamvol.store.changes import NewResults
from streamvol.store.database import FORMAT
from streamvol.store.notes import BOOK_PROGRESS
from streamvol.store.retention import Retention
from tests.support.books import bars_of, correlated, differences
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.series import as_json, as_message, market
from tests.support.writer import Core

FIXTURES = Path(__file__).parents[2] / "fixtures"
PRICES = correlated(["A", "B"], days=45)
SETTINGS = """
estimation.iterations = 300
sources = [{{ url = "{bars}" }}, {{ url = "{positions}", positions = true }}]
books = [{{ name = "main", interval = "1d", positions = {{ A = 5 }} }}]
"""
SENT = {"positions": {"A": 1e6}, "quantities": {"B": -4e3}}


def daemon_on(folder, state, bars, positions):
    (folder / "settings.toml").write_text(SETTINGS.format(bars=bars.url, positions=positions.url))
    return Daemon("--config", folder / "settings.toml", "--state", state)


def only_book(daemon, condition=lambda _: True):
    return daemon.until(lambda: next(filter(condition, daemon.json("/api/books")), None))


def make_fixture(state):
    """It has a book whose positions came in a message, before the last day."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Feed() as bars,
        Feed() as positions,
        daemon_on(Path(folder), state, bars, positions) as daemon,
    ):
        daemon.ready()
        positions.send(json.dumps({"book": "main", **SENT}))
        only_book(daemon, lambda result: result["missing"] == ["A", "B"])
        bars.send(as_json(bars_of(PRICES[:-2])))
        only_book(daemon, lambda result: result["time"] == f"{PRICES.time.iloc[-3]:%FT%TZ}")
        daemon.stop()


@pytest.mark.parametrize("version", range(3, FORMAT + 1))
def test_a_stored_book_keeps_its_holdings_history_and_backtest(tmp_path, feed, version):
    state = shutil.copytree(FIXTURES / f"books-{version}", tmp_path / "state")
    wanted = estimate_book(PRICES, shares=True, **SENT)
    with Feed() as positions, daemon_on(tmp_path, state, feed, positions) as daemon:
        daemon.ready()
        feed.send(as_json(bars_of(PRICES[-2:])))
        last = only_book(daemon, lambda result: pd.Timestamp(result["time"]) == wanted.time.max())
        history = daemon.json("/api/books/history?book=main")
    assert not differences(last, wanted.iloc[-1])
    assert [pd.Timestamp(each["time"]) for each in history[1:]] == list(wanted.time)
    assert last["backtest"]["tests"] == wanted.breach.count() > 5


@pytest.mark.parametrize("is_held", [True, False])
def test_the_series_of_0_2_make_a_book_at_once(tmp_path, config, feed, is_held):
    """Those that a book holds are stored again. The others lack what 0.2 did not keep."""
    state = shutil.copytree(FIXTURES / "long-2", tmp_path / "state")
    table = "[[books]]\nname = 'main'\ninterval = '1d'\npositions = { DAILY = -1e6 }"
    flags = "--source", feed.url, "--state", state, "--iterations", 300
    with Daemon(*config(table * is_held), *flags) as daemon:
        result = daemon.ready().json("/api/risk?interval=1d&positions=DAILY:-1e6")
    prices = pd.DataFrame(map(as_message, market(200, ["DAILY"])))
    wanted = estimate_book(prices, {"DAILY": -1e6}, shares=True).iloc[-1]
    # The test of the last row needs the short side of the row before.
    assert differences(result, wanted).keys() == (set() if is_held else {"breach"})


def test_a_book_whose_members_past_has_expired_says_so(tmp_path, config, feed):
    prices = correlated(["A", "B"], days=200)
    settings = config("[[books]]\nname = 'main'\ninterval = '1d'\npositions = { A = 5, B = 4 }")
    flags = "--source", feed.url, "--state", tmp_path / "state", "--iterations", 50
    with Daemon(*settings, *flags) as daemon:
        for part in prices[:200], prices[200:]:
            daemon.ready()
            feed.send(as_json(bars_of(part)))
            daemon.reaches(len(part), "bars_total")
            daemon.restart()
        assert only_book(daemon.ready())["flags"] == []
        daemon.stop()
        min((tmp_path / "state/archive").glob("*.arrow")).unlink()
        result = only_book(daemon.start().ready())
    assert (result["status"], result["flags"], result["revision"]) == ("ok", ["short_history"], 1)


def test_old_results_expire_but_never_a_books_latest(tmp_path, monkeypatch):
    records = [BookRecord(book, key, key, 0, b"{}") for book in "ab" for key in range(3)]
    notes = [BOOK_PROGRESS.of("a").set(Progress("1d", key=2))]
    with Core(tmp_path / "state", retention_days=1) as core:
        store = core.store

        def kept():
            store.expire()
            return [[each.key for each in store.book_results.page(b, 9, 9, ALL_TIME)] for b in "ab"]

        store.commit(NewResults(notes=notes, books=records))
        assert kept() == [[2, 1, 0], [2, 1, 0]]
        monkeypatch.setattr(Retention, "oldest_kept", lambda *_: LATEST_TIME)
        assert kept() == [[2], []]


if __name__ == "__main__":
    make_fixture(FIXTURES / f"books-{FORMAT}")
