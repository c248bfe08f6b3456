"""Books in the real daemon: its settings, its routes, and what it keeps."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from streamvol import estimate_book
from streamvol.cli.main import main
from tests.support.books import as_row, bars_of, correlated, differences
from tests.support.daemon import Daemon, streamvol
from tests.support.series import as_json, as_message
from tests.support.walks import walks

PRICES = correlated(["A", "B", "C:D"], days=420)
DAYS = pd.DatetimeIndex(PRICES.time.unique())
HELD = {"A": 1_234_567, "B": -765_432}
BOOK = """
[[books]]
name = "main"
interval = "1D"
positions = { A = 1_234_567, B = -765_432 }
limit = 5_000
"""


def days(start, stop, symbols=("A", "B", "C:D")):
    is_chosen = PRICES.time.isin(DAYS[start:stop]) & PRICES.symbol.isin(symbols)
    return bars_of(PRICES[is_chosen])


def wanted(day, positions=HELD, **options):
    return estimate_book(PRICES, positions, shares=True, **options).iloc[day]


def latest(daemon, condition=lambda _: True):
    def find():
        return next(filter(condition, daemon.json("/api/books")), None)

    return daemon.until(find, "a book's result")


def on(day):
    return lambda result: result["time"] and pd.Timestamp(result["time"]) == DAYS[day]


@pytest.fixture
def start(tmp_path, config):
    """Gives a daemon whose history is the first 280 days, from settings that may be rewritten."""
    PRICES[PRICES.time < DAYS[280]].to_csv(tmp_path / "old.csv", index=False)
    flags = "--history", tmp_path / "old.csv", "--iterations", 50, "--state", tmp_path / "state"
    return lambda settings, *more: Daemon(*config(settings), *flags, *more)


def test_each_row_is_published_streamed_kept_and_exported(start, feed, tmp_path):
    with start(BOOK, "--source", feed.url) as daemon:
        (first,) = daemon.ready().json("/api/books")
        assert not differences(first, wanted(279))
        assert (first["limit"], first["flags"], first["revision"]) == (5000, ["over_limit"], 0)
        with daemon.stream("/books?books=main") as books, daemon.stream() as series:
            assert json.loads(books.recv(30)) == [first]
            feed.send(as_json(days(280, 300)))
            streamed = []
            while len(streamed) < 20:
                streamed += json.loads(books.recv(30))
            assert "book" not in series.recv(30) + series.recv(30)
        assert not any(differences(r, wanted(day)) for day, r in enumerate(streamed, 280))

        feed.send(as_json([days(298, 299, ["B"])[0]._replace(close=90.0)]))
        revised = latest(daemon, lambda result: result["revision"] == 1)
        history = [first, *streamed[:-1], revised]
        assert daemon.json("/api/books/history?book=main") == history
        assert daemon.json("/api/books/history?book=main&limit=2") == history[-2:]
        period = f"start={DAYS[281].date()}&end={DAYS[283].date()}"
        assert daemon.json(f"/api/books/history?book=main&{period}") == history[2:5]
        assert daemon.get("/api/books/history?book=mian")[0] == 404

        out = "export", "--state", tmp_path / "state", "--out", tmp_path / "book.parquet"
        assert main([*map(str, out), "--book", "main"]) == 0
        table = pd.read_parquet(tmp_path / "book.parquet")
        assert list(table.value_at_risk_h5) == [as_row(r)["value_at_risk_h5"] for r in history]
        assert json.loads(table.positions.iloc[-1]) == revised["positions"]
        before = table.published_at.iloc[-1] - pd.Timedelta(microseconds=1)
        assert main([*map(str, out), "--book", "main", "--latest", "--as-of", str(before)]) == 0
        assert pd.read_parquet(tmp_path / "book.parquet").revision.tolist() == [0]
        assert "did you mean 'main'" in streamvol(*out, "--book", "mian", status=2).stderr

        daemon.restart(signal.SIGKILL).ready()
        assert daemon.json("/api/books/history?book=main") == history
    assert "1234567" not in daemon.log


def test_a_what_if_changes_nothing(start, feed):
    with start(BOOK, "--source", feed.url) as daemon:
        book = daemon.ready().json("/api/books")
        alone = daemon.json("/api/risk?interval=24h&positions=C:D:1e+6,%20A:-2_000.5")
        assert not differences(alone, wanted(279, {"C:D": 1e6, "A": -2000.5}))
        assert (alone["book"], alone["limit"]) == (None, None)

        added = daemon.json("/api/risk?book=main&positions=A:-1234567&quantities=C:D:10")
        after = wanted(279, {"B": HELD["B"]}, quantities={"C:D": 10})
        assert differences(added, after).keys() == {"pnl"}
        assert (added["pnl"], added["limit"]) == (book[0]["pnl"], 5000)
        assert daemon.json("/api/risk?book=main") == book[0]
        assert daemon.json("/api/risk?book=main&positions=AA:5")["missing"] == ["AA"]

        for query, status, error in [
            ("positions=A:1", 400, "an interval or a book"),
            ("interval=1d&positions=A:1,000", 400, "no thousands separators"),
            ("interval=1d&positions=A:nan", 400, "is not like AAPL:1e6"),
            ("interval=1d&positions=A:1e99", 400, "at most 1e+18"),
            ("interval=1d&positions=A:1&positions=A:2", 400, "given twice"),
            (f"interval=1d&positions={','.join(f'{n}:1' for n in range(1001))}", 400, "1,000"),
            ("book=main&interval=5m", 400, "is of 1d bars"),
            ("book=other", 404, "no such book"),
        ]:
            found, body = daemon.get(f"/api/risk?{query}")
            assert (found, error in body) == (status, True), body
        with ThreadPoolExecutor(40) as pool:
            replies = list(pool.map(daemon.get, ["/api/risk?book=main&positions=C:D:5"] * 80))
        assert {status for status, _ in replies} <= {200, 503}
        assert len({body for status, body in replies if status == 200}) == 1
        assert daemon.json("/api/books") == book


def test_a_missing_or_removed_member_is_named_until_its_bar_comes(start, feed, tmp_path):
    with start(BOOK, "--source", feed.url) as daemon:
        daemon.ready()
        feed.send(as_json(days(280, 281, ["A"])))
        late = latest(daemon, on(280))
        assert (late["missing"], "incomplete" in late["flags"]) == (["B"], True)
        feed.send(as_json(days(280, 281, ["B"])))
        assert not differences(latest(daemon, lambda result: not result["missing"]), wanted(280))
        streamvol("series", "remove", "B", "--state", tmp_path / "state")
        alone = as_row(latest(daemon, lambda result: result["missing"] == ["B"]))
        assert alone["variance_h1"] == pytest.approx(wanted(280, {"A": HELD["A"]}).variance_h1)


def test_the_last_word_on_positions_stands_and_a_removed_book_is_cleared(start, broker, config):
    links = f"""
        sources = [{{ url = "{broker.url}" }}, {{ url = "{broker.url}", positions = true }}]
        sinks = [{{ url = "{broker.url}" }}]
    """
    with start(links + BOOK) as daemon, broker.client("risk/#") as client:
        daemon.ready()
        client.publish("positions/main", {"positions": {"B": 1}}, retain=True)
        burst = [{"book": "main", "positions": {"A": n}} for n in range(1, 301)]
        client.publish("positions/main", *burst)
        client.publish("positions/mian", {"positions": {"A": 98_765}})
        assert latest(daemon, lambda result: result["gross"] == 300)["revision"] < 30
        daemon.reaches(1, "rejected_total", reason="bad_positions")
        assert "did you mean 'main'" in daemon.json("/api/rejections")[0]["detail"]

        daemon.reload()
        before = daemon.restart(signal.SIGKILL).ready().json("/api/books")
        assert before[0]["gross"] == 300
        config(links + BOOK.replace("positions = ", "# "))
        daemon.reload()
        assert daemon.json("/api/risk?book=main") == before[0]
        config(links + BOOK.replace("1_234_567", "7"))
        daemon.reload()
        latest(daemon, lambda result: result["gross"] == 765_439)
        config(links + BOOK.replace("positions = ", "# "))
        daemon.reload()
        latest(daemon, lambda result: result["gross"] == 0)

        config(links)
        daemon.reload()
        assert daemon.json("/api/books") == []
        daemon.until(lambda: client.payloads()[-1] == b"")
    assert not any(size in daemon.log for size in ("98765", "765432"))


def test_results_wait_for_a_sink_that_is_down_through_a_kill(start, feed, broker):
    with start(BOOK, "--source", feed.url, "--sink", broker.url) as daemon:
        with broker.client("risk/main") as client:
            daemon.ready().until(client.payloads)
            broker.stop()
            feed.send(as_json(days(280, 290)))
            latest(daemon, on(289))
            daemon.stop(signal.SIGKILL)
            broker.start()
            daemon.start().ready().until(lambda: on(289)(json.loads(client.payloads()[-1])))
            published = list(map(json.loads, dict.fromkeys(client.payloads())))
        assert published == daemon.json("/api/books/history?book=main")
        assert len(published) == 11


@pytest.mark.server
def test_a_pipe_ends_with_the_books_last_row(config):
    bars = [*days(0, 60), *days(60, 61, ["A"])]
    lines = "".join(json.dumps(as_message(bar)) + "\n" for bar in bars)
    flags = "--source", "-", "--sink", "-", "--listen", "127.0.0.1:0", "--iterations", 50
    output = streamvol("run", *config(BOOK), *flags, input=lines).stdout
    rows = [each for each in map(json.loads, output.splitlines()) if "book" in each]
    assert (on(60)(rows[-1]), rows[-1]["missing"]) == (True, ["B"])
    assert not differences(rows[-2], wanted(59))


def test_a_flood_of_one_member_gives_a_wide_book_few_results(start, feed):
    unknown = ", ".join(f"S{number} = 1" for number in range(2000))
    with start(BOOK.replace("B = -765_432", unknown), "--source", feed.url) as daemon:
        prices = correlated(["A"], days=2000)
        prices = pd.concat([PRICES[PRICES.time < DAYS[280]], prices[prices.time >= DAYS[280]]])
        daemon.ready()
        feed.send(as_json(bars_of(prices[prices.time >= DAYS[280]])))
        last = latest(daemon, lambda result: pd.Timestamp(result["time"]) == prices.time.max())
        assert len(daemon.json("/api/books/history?book=main")) <= 4
    row = estimate_book(prices, {"A": HELD["A"]}).iloc[-1]
    assert as_row(last)["variance_h20"] == pytest.approx(row.variance_h20)


def test_a_large_book_has_its_whole_window_with_no_state_folder(tmp_path, config, feed):
    symbols = [f"S{number}" for number in range(600)]
    prices = walks(symbols, 290).to_pandas()
    prices.to_feather(tmp_path / "old.arrow")
    positions = dict(zip(symbols, [5.0, -4.0] * 300, strict=True))
    table = ", ".join(f"{symbol} = {size}" for symbol, size in positions.items())
    settings = config(f"[[books]]\nname = 'main'\ninterval = '1d'\npositions = {{ {table} }}")
    with Daemon(*settings, "--history", tmp_path / "old.arrow", "--iterations", 1) as daemon:
        daemon.ready()
        # A what-if reads the members anew.
        result = daemon.json(
            f"/api/risk?interval=1d&positions={table.replace(' = ', ':').replace(' ', '')}"
        )
        (book,) = daemon.json("/api/books")
    row = estimate_book(prices, positions, shares=True).iloc[-1]
    assert differences(result, row) == differences(book, row) == {}


@pytest.mark.parametrize(
    ("table", "error"),
    [
        ("positions = { BRK.B = 5 }", "put a symbol with a dot in quotes: 'BRK.B'"),
        ("positions = { A = '1,000' }", "positions: 'A' must be a number"),
        ("quantities = { A = nan }", "quantities: 'A' must be a number"),
        ("limit = -1", "books[0].limit"),
        ("position = { A = 1 }", "did you mean 'positions'"),
        ("[[books]]\nname = 'main'\ninterval = '1h'", "2 are named 'main'"),
    ],
)
def test_a_wrong_table_is_refused(config, capsys, table, error):
    settings = config(f"[[books]]\nname = 'main'\ninterval = '1d'\n{table}")
    assert main(["check", *map(str, settings), "--source", "mqtt://127.0.0.1"]) == 2
    assert error in capsys.readouterr().err


def test_check_shows_no_size(config, capsys):
    assert main(["check", *map(str, config(BOOK)), "--source", "mqtt://127.0.0.1"]) == 0
    assert 'positions = "2 symbols"' in capsys.readouterr().out
