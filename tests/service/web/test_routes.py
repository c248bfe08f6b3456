"""The routes, and who may use them."""

import gzip
import json
from contextlib import closing
from http.client import HTTPConnection

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from tests.support.daemon import Daemon, streamvol
from tests.support.feed import Feed
from tests.support.published import from_stream
from tests.support.series import as_json, expected_results, market
from tests.support.waiting import PATIENCE

ODD = 'a,b "c"\\<d>'
BARS = market(30, ["A", "B", ODD]) + market(3, "B", "1h")
WANTED = expected_results(BARS)
SETTINGS = """
[http]
allowed_hosts = ["vol.example"]
allowed_origins = ["https://desk.example"]
[limits]
labelled_series = 3
clients = 2
series = 4
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    settings = tmp_path_factory.mktemp("web") / "settings.toml"
    settings.write_text(SETTINGS)
    with Feed() as feed, Daemon("--source", feed.url, "--config", settings) as running:
        feed.send(as_json(BARS), as_json(market(1, ["one too many"])))
        running.ready().reaches(1, "rejected_total", reason="too_many_series")
        yield running


def test_the_latest_result_of_each_series(daemon):
    assert daemon.json("/api/series") == [*WANTED[87:90], WANTED[-1]]


@pytest.mark.parametrize(
    ("query", "symbols"),
    [
        ("A,B", ["A", "B", "B"]),
        ("A%2CB", ["A", "B", "B"]),
        ("A,a%2Cb%20%22c%22%5C%3Cd%3E", ["A", ODD]),
        ("nothing", []),
    ],
)
def test_symbols_filter_the_stream_and_the_list(daemon, query, symbols):
    with daemon.stream(f"?symbols={query}") as stream:
        first = json.loads(stream.recv())
    assert [result["symbol"] for result in first] == symbols
    assert daemon.json(f"/api/series?symbols={query}") == first


def test_history_is_the_last_results_oldest_first(daemon):
    assert daemon.json("/api/history?symbol=A") == WANTED[0:90:3]
    assert daemon.json("/api/history?symbol=B&interval=60m&limit=2") == WANTED[-2:]


def test_history_between_two_times(daemon):
    wanted = WANTED[0:90:3][5:9]
    query = f"/api/history?symbol=A&start={wanted[0]['time']}&end={wanted[-1]['time'][:10]}"
    assert daemon.json(query) == wanted
    assert daemon.json(f"{query}&limit=2") == wanted[2:]
    assert daemon.json("/api/history?symbol=A&end=1980-01-01") == []


@pytest.mark.parametrize(
    ("query", "status", "complaint"),
    [
        ("", 400, "name a series"),
        ("symbol=B", 400, "one of 1d, 1h"),
        ("symbol=A&limit=0", 400, "limit must be"),
        ("symbol=A&limit=%C2%B2", 400, "limit must be"),
        ("symbol=A&interval=x", 400, "interval 'x'"),
        ("symbol=A&start=2024", 400, "start '2024' is not a date"),
        ("symbol=A&start=2024-02-01&end=2024-01-01", 400, "is before start"),
        ("symbol=Z", 404, "no such series"),
    ],
)
def test_a_wrong_question_about_history(daemon, query, status, complaint):
    answer, body = daemon.get(f"/api/history?{query}")
    assert answer == status
    assert complaint in json.loads(body)["error"]


def test_metrics_label_only_so_many_series_and_keep_a_symbol_as_text(daemon):
    assert daemon.metric("series") == 4
    assert daemon.metric("sigma_hat", symbol=ODD) == WANTED[89]["sigma_hat"]
    assert daemon.metric("series_last_bar_age_seconds", interval="1h") is None
    assert daemon.metric("latency_seconds_count", to="stream") >= 1


def test_metrics_count_breaches_of_the_value_at_risk(feed):
    bars = market(50)
    bars[40:] = [bar._replace(close=bar.close * 0.9) for bar in bars[40:]]
    results = expected_results(bars)
    risks = [result["filter"]["forecasts"][0]["value_at_risk"] for result in results]
    breaches = sum(
        later.close < earlier.close * 2.718281828459045**-risk
        for earlier, later, risk in zip(bars[10:], bars[11:], risks[10:], strict=False)
    )
    with Daemon("--source", feed.url) as daemon:
        with daemon.ready().stream("?symbols=A") as stream:
            feed.send(as_json([*market(5, "B"), *bars, bars[-1]._replace(close=1.0)]))
            assert from_stream(stream, 51)[:50] == results
        daemon.reaches(1, "corrections_total")
        assert daemon.metric("value_at_risk_checks_total") == 39
        assert daemon.metric("value_at_risk_breaches_total") == breaches >= 1
        # The correction has made a breach of the last bar, which only the series' own count shows.
        assert not results[-1]["breach"]
        assert daemon.metric("backtest_tests", symbol="A") == 39
        assert daemon.metric("backtest_breaches", symbol="A") == breaches + 1


def test_metrics_give_each_level_and_side(feed):
    bars = market(30)
    wanted = expected_results(bars, levels=(0.975,))[-1]["filter"]["forecasts"][0]
    with Daemon("--source", feed.url, "--levels", "0.975") as daemon:
        daemon.ready()
        feed.send(as_json(bars))
        daemon.reaches(len(bars), "bars_total")
        for name in ("value_at_risk", "expected_shortfall"):
            assert daemon.metric(f"filter_{name}", horizon="1") == wanted[name]
            for risk in wanted["risk"]:
                found = daemon.metric(f"filter_level_{name}", level="0.975", side=risk["side"])
                assert found == risk[name]


def test_one_connection_serves_many_requests_and_compresses_for_those_who_ask(daemon):
    with closing(HTTPConnection("127.0.0.1", daemon.port)) as connection:
        connection.connect()
        first = connection.sock
        for accepted, encoding in [("deflate, gzip", "gzip"), ("gzip;q=0", None), ("br", None)]:
            connection.request("GET", "/api/series", headers={"Accept-Encoding": accepted})
            reply = connection.getresponse()
            body = gzip.decompress(reply.read()) if encoding else reply.read()
            assert json.loads(body)[-1] == WANTED[-1]
            assert reply.headers["Content-Encoding"] == encoding
            assert (reply.headers["Cache-Control"], reply.headers["Server"]) == ("no-store", None)
            assert connection.sock is first


def test_the_stream_answers_pings_and_refuses_long_input(daemon):
    with daemon.stream("?symbols=nothing") as stream:
        assert stream.recv() == "[]"
        assert stream.ping().wait(PATIENCE)
        stream.send("x" * 5000)
        with pytest.raises(ConnectionClosedError, match="1009"):
            stream.recv(PATIENCE)


def test_methods_and_unknown_paths(daemon):
    assert daemon.get("/metrics", "HEAD") == (200, "")
    assert daemon.get("/api/series", "DELETE")[0] == 405
    assert daemon.get("/../state.db")[0] == 404
    assert daemon.get("/stream")[0] == 426


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:8750"}, 200),
        ({"Host": "VOL.example"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "vol.example", "Origin": "https://vol.example"}, 200),
        ({"Origin": "https://desk.example"}, 200),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_host_and_origin_are_checked(daemon, headers, status):
    assert daemon.get("/api/series", **headers)[0] == status


def test_a_page_of_another_site_cannot_open_the_stream(daemon):
    with pytest.raises(InvalidStatus, match="403"), daemon.stream(origin="https://other.example"):
        pass


def test_clients_are_limited(daemon):
    daemon.until(lambda: daemon.metric("stream_clients") == 0)
    with daemon.stream() as first, daemon.stream() as second:
        assert first.recv() == second.recv()
        with pytest.raises(InvalidStatus, match="503"), daemon.stream():
            pass


def test_a_token_guards_all_but_the_probes(feed, config):
    flags = config("[http]\ntoken = { env = 'TOKEN' }")
    with Daemon("--source", feed.url, *flags, env={"TOKEN": "open-sesame"}) as daemon:
        daemon.ready()
        for path in ("/metrics", "/api/series", "/api/status", "/api/rejections", "/stream"):
            assert daemon.get(path)[0] == daemon.get(f"{path}?token=open")[0] == 401
        assert daemon.get("/metrics", Authorization="Bearer open-sesame")[0] == 200
        with daemon.stream("?token=open-sesame") as stream:
            assert stream.recv() == "[]"
        feed.stop()
        daemon.unready("source is down")
        assert "127.0.0.1" not in daemon.get("/readyz")[1]
    assert "sesame" not in daemon.log


def test_a_port_in_use_is_one_line(daemon):
    address = f"127.0.0.1:{daemon.port}"
    done = streamvol("run", "--source", "ws://127.0.0.1:1", "--listen", address, status=1)
    assert done.stderr.splitlines() == [
        f"streamvol: cannot listen on {address}: Address already in use; choose another by --listen"
    ]


def test_it_warns_when_opened_wide_without_a_token_and_can_log_json(feed):
    with Daemon("--source", feed.url, "--listen", "0.0.0.0:0", "--log-format", "json") as daemon:
        daemon.until(lambda: "is listening" in daemon.log)
        assert daemon.stop() == 0
    first = json.loads(daemon.log.splitlines()[0])
    assert first["level"] == "warning"
    assert "no http.token" in first["message"]
