import asyncio
import json
from http import HTTPStatus

import pytest

from streamvol import StreamvolError, subscribe
from streamvol.bus.links import endpoint
from streamvol.client import inbox
from tests.support.certificates import Certificates
from tests.support.subscribers import made_up, stream_server, take
from tests.support.waiting import eventually


def answering(*statuses):
    """Refuses the first requests with these statuses."""
    left = list(statuses)
    return lambda client, _: client.respond(HTTPStatus(left.pop(0)), "no") if left else None


async def test_a_busy_server_is_waited_for():
    async with (
        stream_server([made_up()], process_request=answering(503, 429)) as server,
        subscribe(server.url) as results,
    ):
        assert (await take(results, 1))[0].to_dict() == made_up()


@pytest.mark.parametrize(
    ("status", "advice"),
    [(401, "token"), (403, "allowed_hosts"), (404, "daemon's address"), (302, "redirects")],
)
async def test_a_refusal_raises_with_advice(status, advice):
    async with stream_server(process_request=answering(status)) as server:
        with pytest.raises(StreamvolError, match=f"HTTP {status}.*{advice}"):
            await take(subscribe(server.url), 1)


@pytest.mark.parametrize("frame", ["hello", {"event": "welcome"}, "[" * 100_000], ids=len)
async def test_some_other_websocket_raises(frame):
    async with stream_server(frame) as server:
        with pytest.raises(StreamvolError, match="sends no results"):
            await take(subscribe(server.url), 1)


async def test_tls_is_verified(tmp_path):
    pem = Certificates(tmp_path)
    async with stream_server([made_up()], ssl=pem.server_context()) as server:
        with pytest.raises(StreamvolError, match="not trusted"):
            await take(subscribe(server.url), 1)
        async with subscribe(server.url, ca=pem.ca) as results:
            assert (await take(results, 1))[0].seq == 1


async def test_a_list_too_long_for_a_request_is_filtered_here():
    symbols = [f"SYMBOL{number}" for number in range(5000)]
    async with (
        stream_server([made_up(1, "OTHER"), made_up(1, "SYMBOL7")]) as server,
        subscribe(server.url, symbols) as results,
    ):
        assert (await take(results, 1))[0].symbol == "SYMBOL7"


async def test_a_server_that_stops_answering_is_left_and_a_quiet_one_is_not(monkeypatch, caplog):
    monkeypatch.setattr(endpoint, "DEFAULT_KEEPALIVE", 0.1)
    async with stream_server([made_up()]) as server, subscribe(server.url) as results:
        await take(results, 1)
        (client,), pings = server.clients, []
        receive = client.data_received
        client.data_received = lambda data: (pings.append(data), receive(data))
        await eventually(lambda: len(pings) >= 3)
        assert len(server.clients) == 1
        client.transport.pause_reading()
        await eventually(lambda: len(server.clients) == 2)
        assert "stopped answering pings" in caplog.text


async def test_a_slow_subscriber_holds_the_server_back_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(inbox, "MOST_BYTES", 5000)
    frames = [json.dumps([made_up(seq)]) for seq in range(1, 201)]
    async with stream_server(*frames) as server, subscribe(server.url) as results:
        seen, held = await take(results, 1), results._receiver._inbox
        await asyncio.wait_for(held.full.wait(), 30)
        assert len(held) < 20
        seen += await take(results, 199)
    assert [result.seq for result in seen] == list(range(1, 201))
