"""SIGHUP, in the real daemon."""

import json
import signal
import threading
import time
from contextlib import contextmanager

import pytest
from websockets.exceptions import ConnectionClosed

from streamvol.engine.options.options import SeriesRule
from tests.support.certificates import Certificates
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto
from tests.support.published import from_broker
from tests.support.series import as_json, as_message, expected_results, identity, market
from tests.support.waiting import PATIENCE


def table(kind, **keys):
    return f"[[{kind}]]\n" + "".join(f"{key} = {json.dumps(v)}\n" for key, v in keys.items())


@contextmanager
def flowing(send, bars, each):
    """Sends a few bars at a time until the block ends, and gives the list of those sent."""
    sent, done = [], threading.Event()

    def work():
        for start in range(0, len(bars), each):
            if done.wait(0.005):
                return
            send(bars[start : start + each])
            sent.extend(bars[start : start + each])

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield sent
    finally:
        done.set()
        thread.join()


def test_under_load_no_bar_is_lost_or_changed_and_no_unchanged_link_is_cut(
    broker, feed, config, tmp_path
):
    def socket(*symbols):
        steps = '[[sources.steps]]\nsend = "[${symbols}]"\n'
        return table("sources", name="socket", url=feed.url, symbols=symbols) + steps

    def source(name, *topics):
        return table("sources", name=name, url=broker.url, topics=topics)

    def sink(prefix, **more):
        return table("sinks", name=prefix, url=broker.url, prefix=prefix, **more)

    def publish(bars):
        for bar in bars:
            publisher.publish(f"{bar.key.symbol}/bars", as_message(bar))

    def reload(text, outcome="applied"):
        config(steady + text)
        daemon.reload(outcome)
        daemon.ready().reaches(daemon.metric("bars_total") + 40, "bars_total")

    steady = source("steady", "S/#") + sink("all")
    flags = config(steady + socket("A", "B") + source("moving", "M/#", "old/#") + sink("edited"))
    with (
        broker.client() as publisher,
        broker.client("all/#") as everything,
        broker.client("edited/#") as edited,
        broker.client("streamvol/status") as status,
        Daemon(*flags, "--state", tmp_path / "state", "--iterations", 50) as daemon,
    ):
        daemon.ready()
        with (
            flowing(lambda bars: feed.broadcast(as_json(bars)), market(30_000, "AB"), 2) as pushed,
            flowing(publish, market(30_000, "SM", seed=1), 2) as published,
        ):
            same = sink("edited", keepalive=30)
            reload(socket("A", "B", "C") + source("moving", "M/#") + same + sink("extra"))
            publisher.publish("old/bars", as_message(market(1, "O")[0]))
            reload(table("sinks", url=broker.url, password={}), "failed")
            assert daemon.metric("last_reload_successful") == 0
            assert daemon.metric("link_up") == 6
            reload(socket("B", "A") + source("renamed", "M/#") + source("new", "N/#") + same)
            assert daemon.metric("last_reload_successful") == 1
        publisher.publish("N/bars", as_message(late := market(1, "N")[0]))

        expected = expected_results([*pushed, *published, late], iterations=50)
        for client in (everything, edited):
            heard = from_broker(client, len(expected))
            assert sorted(heard, key=identity) == sorted(expected, key=identity)
        assert len(everything.messages) == len(expected)
        assert daemon.metric("rejected_total") == 0

        config(steady)
        daemon.reload()
        daemon.until(lambda: not feed.clients and status.payloads()[-1] == b"online")
        report = daemon.json("/api/status")
        links = [
            (link["name"], link["connections"]) for link in report["sources"] + report["sinks"]
        ]
        assert links == [("steady", 1), ("all", 1)]
        assert 'link="socket"' not in (text := daemon.get("/metrics")[1])
        assert '"extra"' not in text
        assert daemon.stop() == 0
    with broker.client("extra/#") as client:
        assert daemon.log.count("sink extra is added") == 1
        assert len(from_broker(client, 4)) == 4


def test_new_series_tables_and_a_new_limit_count_at_once(feed, config, tmp_path):
    bars, tables = market(80, "ABC"), table("series", match=["A"], tick=0.5)
    with Daemon(*config("limits.series = 2"), "--source", feed.url, "--state", tmp_path / "s") as d:
        d.ready()
        feed.send(as_json(bars[:150]))
        d.reaches(50, "rejected_total", reason="too_many_series")
        config(tables)
        d.reload()
        feed.send(as_json(bars[150:]))
        d.reaches(190, "bars_total")
        latest = d.json("/api/series")
    taken = [bar for place, bar in enumerate(bars) if place >= 150 or bar.key.symbol != "C"]
    assert latest == expected_results(taken, series=(SeriesRule(("A",), {"tick": 0.5}),))[-3:]
    assert latest != expected_results(taken)[-3:]


def test_secrets_limits_and_logging_change_in_place_and_the_rest_is_named(config, tmp_path):
    def settings(more=""):
        link = f"url = '{broker.url}'\nreconnect_delay = 0.02\nusername = 'us'\n"
        link += f"password.file = '{password}'\ntls.ca = '{tls.ca}'\n"
        return config(f"{more}\nhttp.token.file = '{token}'\n[[sources]]\n{link}[[sinks]]\n{link}")

    password, token, tls = tmp_path / "password", tmp_path / "token", Certificates(tmp_path)
    password.write_text("first-word")
    token.write_text("first-token")
    with (
        Mosquitto(tmp_path, passwords={"us": "first-word"}, tls=tls) as broker,
        Daemon(*settings(), "--log-level", "info", token="first-token") as daemon,
    ):
        daemon.until(lambda: "is listening" in daemon.log)
        daemon.process.send_signal(signal.SIGHUP)  # While it starts.
        daemon.ready().reaches(1, "reloads_total")

        password.write_text("second-word")
        Certificates(tmp_path)  # Another authority, in the same files.
        changes = "threads = 1\nestimation.window = 5\nlog = { level = 'error', format = 'json' }\n"
        settings(changes + "limits = { revise_bars = 3, labelled_series = 1 }")
        daemon.reload("needs_restart")
        assert daemon.metric("link_connections_total") == 2
        daemon.until(lambda: '"reloaded the settings"' in daemon.log)
        warning = "changes wait for a restart: threads, estimation.window, limits.revise_bars"
        assert daemon.json("/api/status")["warnings"] == [warning]
        assert daemon.json("/api/status")["warnings_by_kind"] == {"restart": [warning]}

        broker.passwords = {"us": "second-word"}
        broker.restart()
        daemon.reaches(4, "link_connections_total")
        daemon.ready()
        with broker.client() as client:
            client.publish("bars/x", as_json(market(1, "ABC")))
        daemon.reaches(3, "bars_total")
        assert daemon.get("/metrics")[1].count("streamvol_series_last_bar_age_seconds{") == 1

        with daemon.stream() as stream:
            stream.recv(PATIENCE)
            token.write_text("second-token")
            daemon.process.send_signal(signal.SIGHUP)
            with pytest.raises(ConnectionClosed):
                stream.recv(PATIENCE)
        assert daemon.get("/api/status")[0] == 401
        assert daemon.get("/api/status", Authorization="Bearer second-token")[0] == 200

        daemon.process.send_signal(signal.SIGTERM)
        while daemon.process.poll() is None:  # To the very end.
            daemon.process.send_signal(signal.SIGHUP)
            time.sleep(0.002)
        assert daemon.wait() == 0
    assert "-word" not in daemon.log
