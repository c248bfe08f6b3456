"""Brokers, feeds, disks and clients that fail, and the daemon's account of each."""

import json
import resource
import signal
import socket
import sys
from contextlib import suppress
from functools import partial

import pytest
from websockets.exceptions import ConnectionClosed

from tests.support.certificates import Certificates
from tests.support.daemon import Daemon
from tests.support.feed import Feed
from tests.support.mosquitto import Mosquitto
from tests.support.published import from_broker, from_stream
from tests.support.series import as_json, as_message, expected_results, market
from tests.support.waiting import wait_until

BARS = market(60)
QUICK = "reconnect_delay = 0.05"


def links(source, sink, more=""):
    return "".join(
        f"[[{role}]]\nurl = '{url}'\n{QUICK}\n{more}\n"
        for role, url in (("sources", source), ("sinks", sink))
        if url
    )


def shows(daemon, role, state):
    daemon.unready(f"is {state}")
    daemon.reaches(1, "link_state", role=role, state=state)
    assert daemon.metric("link_up", role=role) == daemon.metric("ready") == 0
    daemon.until(lambda: f"is {state}" in daemon.log, "the log")
    assert daemon.get("/healthz")[0] == 200


def test_a_broker_that_is_absent_then_restarts_then_freezes(tmp_path, config):
    broker = Mosquitto(tmp_path, persistence=True)
    flags = config(links(broker.url, broker.url, "keepalive = 2"))
    with Daemon(*flags, "--state", tmp_path / "state") as daemon:
        shows(daemon, "source", "down")
        with broker, broker.client("volatility/#") as client:
            daemon.ready()
            client.publish("bars/1d/A", *map(as_message, BARS[:20]))
            broker.stop()
            shows(daemon, "sink", "down")
            broker.start()
            with broker.client() as publisher:
                publisher.publish("bars/1d/A", *map(as_message, BARS[20:40]))
                daemon.ready()
                broker.freeze()
                daemon.unready("source")
                broker.thaw()
                publisher.publish("bars/1d/A", *map(as_message, BARS[40:]))
            assert from_broker(client, 60) == expected_results(BARS)


def test_a_feed_that_is_absent_then_restarts_then_says_nothing(config):
    feed, pulse = Feed(), iter(market(10_000, ["PULSE"]))

    def sent(count):
        """Again and again, since the daemon hangs up on a feed that says nothing new."""
        for client in list(feed.clients):
            with suppress(ConnectionClosed):
                client.send(as_json([*BARS[count - 20 : count], next(pulse)]))
        seqs = [result["seq"] for result in daemon.json("/api/series?symbols=A")]
        return seqs == [count] and daemon.get("/readyz")[0] == 200

    with Daemon(*config(links(feed.url, None, "silence = 1.5"))) as daemon:
        shows(daemon, "source", "down")
        for count in (20, 40):
            with feed:
                daemon.until(partial(sent, count))
            daemon.unready("source")
        with feed:
            shows(daemon, "source", "silent")
            daemon.until(partial(sent, 60))
        assert daemon.json("/api/history?symbol=A") == expected_results(BARS)


def test_a_refused_subscription_shows_and_heals(tmp_path, config):
    broker = Mosquitto(tmp_path, deny_subscriptions=True)
    with broker, Daemon(*config(links(broker.url, None))) as daemon:
        shows(daemon, "source", "refused")
        broker.deny_subscriptions = False
        broker.restart()
        daemon.ready()


def test_over_tls_a_wrong_password_shows_heals_and_is_never_printed(tmp_path, config):
    tls, secret = Certificates(tmp_path / "tls"), "correct-horse-battery"
    login = (
        "username = 'desk'\npassword = { env = 'PASSWORD' }\n"
        f"tls = {{ ca = '{tls.ca}', certificate = '{tls.client_certificate}', "
        f"key = '{tls.client_key}' }}"
    )
    with Mosquitto(tmp_path, tls=tls, require_certificate=True, passwords={"desk": "x"}) as broker:
        flags = (*config(links(broker.url, broker.url, login)), "--log-level", "debug")
        with Daemon(*flags, env={"PASSWORD": secret}) as daemon:
            shows(daemon, "sink", "refused")
            said = [daemon.get(path)[1] for path in ("/readyz", "/metrics", "/api/status")]
            broker.passwords = {"desk": secret}
            broker.restart()
            daemon.ready()
            with broker.client("volatility/#") as client:
                client.publish("bars/1d/A", as_json(BARS))
                assert from_broker(client, 60) == expected_results(BARS)
        assert secret not in "".join([*said, daemon.log])


def test_results_wait_on_disk_for_a_sink_through_restarts(tmp_path, feed, config):
    bars, broker = market(2300, "ABCDEFGHIJ"), Mosquitto(tmp_path, persistence=True)
    with broker, broker.client("volatility/#") as client:
        broker.stop()
        flags = config(links(feed.url, broker.url))
        with Daemon(*flags, "--state", tmp_path / "state") as daemon:
            feed.send(*(as_json(bars[at : at + 1000]) for at in range(0, len(bars), 1000)))
            daemon.reaches(len(bars), "backlog")
            daemon.restart(signal.SIGKILL).reaches(10, "series")
            assert daemon.stop() == 0
            assert "23000 results for" in daemon.log
            daemon.start().reaches(len(bars), "backlog")
            broker.start()
            assert from_broker(client, len(bars)) == expected_results(bars)
            daemon.until(lambda: daemon.metric("backlog") == 0)


def test_a_full_backlog_holds_bars_back_until_the_sink_returns(tmp_path, feed, config):
    broker = Mosquitto(tmp_path)
    with Daemon(*config("[limits]\nbacklog = 30\n" + links(feed.url, broker.url))) as daemon:
        feed.send(as_json(BARS[:30]))
        daemon.unready("limits.backlog")
        feed.send(as_json(BARS[30:]), "junk")
        daemon.reaches(1, "rejected_total")
        assert daemon.metric("bars_total") == 30
        with broker:
            daemon.reaches(60, "published_total")


def test_the_status_topic_says_online_and_offline_however_it_ends(broker, feed):
    with broker.client("streamvol/status") as client:
        with Daemon("--source", feed.url, "--sink", broker.url) as daemon:
            assert daemon.ready().stop() == 0
            daemon.start().ready()
        wait_until(lambda: len(client.messages) == 4, "four announcements")
    assert client.payloads() == [b"online", b"offline"] * 2


def test_a_signal_drains_what_was_taken(broker, feed):
    bars = market(400, "ABCDEFGH")
    flags = ["--source", feed.url, "--sink", broker.url]
    with Daemon(*flags) as daemon, broker.client("volatility/#") as client:
        daemon.ready()
        feed.send(as_json(bars), "junk")
        daemon.reaches(1, "rejected_total")
        assert daemon.stop() == 0
        assert from_broker(client, len(bars)) == expected_results(bars)


def test_a_signal_does_not_wait_for_a_compilation(tmp_path, feed):
    cache = tmp_path / "cache"
    with Daemon("--source", feed.url, env={"NUMBA_CACHE_DIR": str(cache)}) as daemon:
        daemon.unready("compiling")
        assert daemon.stop() == 0
    assert not list(cache.rglob("advance.*.nbc"))


def test_on_a_full_disk_nothing_is_acknowledged_or_published_until_there_is_room(tmp_path, broker):
    def limit_files(size):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    flags = ["--source", broker.url, "--sink", broker.url, "--state", tmp_path / "state"]
    with Daemon(*flags) as daemon, broker.client("volatility/#") as client:
        daemon.ready()
        limit_files(1)
        client.publish("bars/1d/A", *map(as_message, BARS[:30]))
        daemon.unready("the disk refuses writes")
        assert (daemon.metric("disk_writable"), daemon.metric("bars_total")) == (0, 0)
        assert not client.messages
        limit_files(resource.RLIM_INFINITY)
        assert len(from_broker(client, 30)) == 30

        # Killed while it cannot write, it must get those bars from the broker again.
        daemon.ready()
        limit_files(1)
        client.publish("bars/1d/A", *map(as_message, BARS[30:]))
        daemon.until(lambda: daemon.metric("disk_writable") == 0)
        daemon.restart(signal.SIGKILL)
        assert from_broker(client, 60) == expected_results(BARS)


def test_a_client_that_never_reads_is_dropped_and_the_rest_go_on(feed):
    bars = market(450, [f"S{n}" for n in range(100)])
    with Daemon("--source", feed.url) as daemon, socket.socket() as stalled:
        daemon.ready()
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", daemon.port))
        stalled.sendall(
            b"GET /stream HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\n"
            b"Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
            b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        with daemon.stream() as stream:
            daemon.reaches(2, "stream_clients")
            for start in range(0, len(bars), 5000):
                feed.send(as_json(bars[start : start + 5000]))
                assert len(from_stream(stream, 5000)) == 5000
            daemon.reaches(1, "stream_clients_dropped_total")
            assert daemon.metric("stream_clients") == 1


@pytest.mark.parametrize(
    "fault",
    [
        "from streamvol.service.status.counters import Counters; Counters._count = None",
        "from streamvol.bus.websocket.source import WebsocketSource as S; import asyncio;"
        "S.run = lambda *_: asyncio.sleep(0)",
    ],
    ids=["raises", "returns"],
)
def test_a_task_that_dies_ends_the_process(feed, fault):
    code = f"{fault}; import sys; from streamvol.cli.main import main; sys.exit(main())"
    with Daemon("--source", feed.url, program=(sys.executable, "-c", code)) as daemon:
        if "Counters" in fault:
            feed.send(json.dumps(as_message(BARS[0])))
        assert daemon.wait() == 1
        assert "failed" in daemon.log.splitlines()[-1]
