import asyncio
import json

import psutil
import pytest

from streamvol import StreamvolError, subscribe
from streamvol.bus.links.link import Outgoing
from streamvol.bus.settings.topics import encode_level
from streamvol.client import broker as broker_module
from streamvol.client import inbox
from streamvol.data.bars import SeriesKey
from tests.support.bus import running_sink
from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto
from tests.support.subscribers import made_up, take
from tests.support.waiting import eventually


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, persistence=True) as running:
        yield running


def publish(broker, *results, prefix="volatility", symbol="A"):
    with broker.client() as client:
        client.publish(f"{prefix}/1d/{encode_level(symbol)}", *results, retain=True)


def numbered(first, last):
    return [made_up(seq) for seq in range(first, last + 1)]


def seqs(results):
    return [result.seq for result in results]


def connections_to(broker):
    return [c for c in psutil.Process().net_connections() if c.raddr[1:] == (broker.port,)]


async def test_a_symbol_is_never_a_wildcard(broker):
    for symbol in ("OTHER", "#", "BTC/USD"):
        publish(broker, made_up(1, symbol), prefix="desk", symbol=symbol)
    async with subscribe(f"{broker.url}/desk", ["BTC/USD", "#"]) as results:
        assert {result.symbol for result in await take(results, 2)} == {"BTC/USD", "#"}


async def test_what_was_published_while_it_was_away_arrives_once_and_in_order(broker):
    publish(broker, made_up(1))
    async with subscribe(broker.url) as results:
        seen = await take(results, 1)
        # These block the loop, so the subscriber cannot come back before they are done.
        broker.restart()
        publish(broker, *numbered(2, 50), *numbered(40, 60))
        seen += await take(results, 59)
        publish(broker, made_up(60, revision=1), made_up(61))
        seen += await take(results, 2)
    assert seqs(seen) == [*range(1, 61), 60, 61]
    assert not connections_to(broker)


async def test_a_broker_that_is_absent_at_first_is_waited_for(broker, caplog):
    publish(broker, made_up(1))
    broker.stop()
    async with subscribe(broker.url) as results:
        first = asyncio.create_task(take(results, 1))
        await eventually(lambda: "nothing is listening" in caplog.text)
        broker.start()
        assert seqs(await first) == [1]


async def test_timeouts_around_anext_lose_nothing(broker):
    publish(broker, made_up(1))
    async with subscribe(broker.url) as results:
        seen, timeouts = await take(results, 1), 0
        sending = asyncio.create_task(asyncio.to_thread(publish, broker, *numbered(2, 500)))
        while seen[-1].seq < 500:
            try:
                async with asyncio.timeout(0):
                    seen.append(await anext(results))
            except TimeoutError:
                timeouts += 1
        await sending
    assert timeouts
    assert seqs(seen) == list(range(1, 501))


async def test_a_slow_subscriber_leaves_its_backlog_with_the_broker(broker, monkeypatch, caplog):
    monkeypatch.setattr(inbox, "MOST_BYTES", 50_000)
    publish(broker, made_up(1))
    async with subscribe(broker.url) as results:
        seen = await take(results, 1)
        publish(broker, *numbered(2, 400))
        await eventually(lambda: "until the results so far are read" in caplog.text)
        assert len(results._receiver._inbox) < 200
        monkeypatch.undo()
        seen += await take(results, 399)
    assert seqs(seen) == list(range(1, 401))


async def test_a_wrong_password_raises_and_leaves_nothing_open(tmp_path):
    with Mosquitto(tmp_path, passwords={"reader": "right"}) as broker:
        publish(broker, made_up(1))
        with pytest.raises(StreamvolError, match="refused the login") as refusal:
            await take(subscribe(broker.url.replace("//", "//reader:hunter2@")), 1)
        assert "hunter2" not in str(refusal.value)
        assert not connections_to(broker)
        async with subscribe(broker.url, username="reader", password="right") as results:
            assert seqs(await take(results, 1)) == [1]


async def test_a_refused_subscription_raises(tmp_path):
    with (
        Mosquitto(tmp_path, deny_subscriptions=True) as broker,
        pytest.raises(StreamvolError, match=r"refused the subscription to volatility/\+/\+"),
    ):
        await take(subscribe(broker.url), 1)


async def test_tls_with_a_private_authority_and_a_client_certificate(tmp_path):
    pem = Certificates(tmp_path)
    with Mosquitto(tmp_path, tls=pem, require_certificate=True) as broker:
        publish(broker, made_up(1))
        with pytest.raises(StreamvolError, match="not trusted"):
            await take(subscribe(broker.url), 1)
        ours = {"certificate": pem.client_certificate, "key": pem.client_key}
        async with subscribe(broker.url, ca=pem.ca, **ours) as results:
            assert seqs(await take(results, 1)) == [1]


async def test_tls_to_a_plain_port_gets_a_hint(broker, caplog):
    async with subscribe(broker.url.replace("mqtt", "mqtts")) as results:
        waiting = asyncio.create_task(anext(results, None))
        await eventually(lambda: "does it want mqtt://?" in caplog.text)
    assert await waiting is None


async def test_logins_that_get_no_answer_leave_no_sockets_behind(broker, monkeypatch, caplog):
    monkeypatch.setattr(broker_module, "CONNECT_TIMEOUT", 0.1)
    broker.freeze()
    async with subscribe(broker.url) as results:
        waiting = asyncio.create_task(anext(results, None))
        await eventually(lambda: "no answer in time" in caplog.text)
    assert await waiting is None
    await eventually(lambda: not connections_to(broker), timeout=10)


async def test_a_broker_without_mqtt_5_is_asked_again_in_3_1_1():
    versions = []

    async def refuse(reader, writer):
        connect = await reader.read(1000)
        versions.append(connect[connect.index(b"MQTT") + 4])
        writer.write(b"\x20\x02\x00" + (b"\x01" if versions[-1] == 5 else b"\x05"))
        await reader.read()
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        with pytest.raises(StreamvolError, match="Not authorized"):
            await take(subscribe(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"), 1)
    assert versions == [5, 4]


async def test_every_retained_result_arrives_from_a_stock_broker(tmp_path):
    latest = [
        Outgoing(SeriesKey(f"S{n}", "1d"), 0, 0, json.dumps(made_up(1, f"S{n}")).encode())
        for n in range(3000)
    ]
    with Mosquitto(tmp_path, tuned=False) as stock:
        async with running_sink(url=stock.url) as sink:
            await sink.part.publish(latest)
        async with subscribe(stock.url) as results:
            assert len({result.symbol for result in await take(results, 3000)}) == 3000
