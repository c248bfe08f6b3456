import json
import signal
from collections import Counter

import pytest

from tests.support.daemon import Daemon
from tests.support.published import from_stream
from tests.support.series import as_json, as_message, expected_results, market

BARS = market(40)
GOOD = as_message(BARS[20])


def spoiled(**fields):
    return json.dumps(GOOD | fields).encode()


BAD = [
    (b"", "not_json"),
    (spoiled()[:30], "not_json"),
    (b"\x80\x81 not text", "not_json"),
    (spoiled().replace(b'"A"', b'"\xff"'), "bad_symbol"),
    (b"[" * 5000 + b"]" * 5000, "too_deep"),
    (b" " * 20_001, "too_large"),
    (b"42", "not_a_bar"),
    (spoiled(close=True), "bad_number"),
    (spoiled(close=float("nan")), "bad_number"),
    (spoiled(close=-1), "bad_price"),
    (spoiled(time="yesterday"), "bad_time"),
    (spoiled(time="2999-01-01"), "future"),
    (spoiled(time="1980-01-01"), "late"),
    (spoiled(symbol="\x1b[2J\nforged"), "bad_symbol"),
    (spoiled(interval="fortnight"), "bad_interval"),
]
ROUNDS = 250


@pytest.mark.parametrize("protocol", ["ws", "mqtt"])
def test_thousands_of_bad_messages_change_nothing(tmp_path, broker, feed, config, protocol):
    url = feed.url if protocol == "ws" else broker.url
    flags = config(f"[[sources]]\nurl = '{url}'\nmax_message_bytes = 20000")
    mixed = [*map(as_message, BARS[20:30]), GOOD | {"close": None}, *map(as_message, BARS[30:])]
    messages = [as_json(BARS[:20]), *[message for message, _ in BAD] * ROUNDS, json.dumps(mixed)]

    with Daemon(*flags, "--state", tmp_path / "state") as daemon, broker.client() as client:
        with daemon.ready().stream() as stream:
            feed.send(*messages) if protocol == "ws" else client.publish("bars/x", *messages)
            assert from_stream(stream, 40) == expected_results(BARS)

        wanted = Counter([reason for _, reason in BAD] * ROUNDS + ["missing_field"])
        daemon.reaches(wanted.total(), "rejected_total")
        assert daemon.json("/api/status")["rejected"] == wanted
        assert len(daemon.log.splitlines()) < 80
        assert "\x1b" not in daemon.log
        assert "\nforged" not in daemon.log

        kept = daemon.json("/api/rejections")
        assert {item["reason"] for item in kept} == set(wanted)
        assert any("2999-01-01" in item["detail"] for item in kept)
        assert daemon.stop(signal.SIGTERM) == 0
        assert daemon.start().ready().json("/api/rejections") == kept
        # Every one was acknowledged, so none comes again.
        assert daemon.metric("rejected_total") == 0
