import asyncio
import json

import pytest

from tests.support.bus import bar, running_source
from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto

both_versions = pytest.mark.parametrize("version", ["5", "3.1.1"])


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, persistence=True) as broker:
        yield broker


def send(broker, *payloads, topic="bars/1m/A", **options):
    with broker.client() as client:
        client.publish(topic, *payloads, **options)


@both_versions
async def test_exactly_the_unacknowledged_come_back_then_those_sent_meanwhile(broker, version):
    settings = {"url": broker.url, "mqtt_version": version}
    async with running_source("folder", **settings) as first:
        first.acknowledging = False
        await first.state("up")
        send(broker, *map(bar, range(30)))
        await first.has_bars(30)
        earlier = list(first.deliveries)
        send(broker, *map(bar, range(30, 50)))
        await first.has_bars(50)
        for delivery in earlier:
            delivery.acknowledge()  # With no turn of the loop before the source is cancelled.
    send(broker, bar(50))
    async with running_source("folder", **settings) as second:
        await second.until(lambda: 150 in second.closes)
    assert second.closes == list(range(130, 151))


async def test_without_an_identity_each_run_has_a_session_of_its_own(broker):
    async with running_source(url=broker.url) as first:
        await first.state("up")
    send(broker, bar(0))
    async with running_source(url=broker.url) as second:
        await second.state("up")
        send(broker, bar(1))
        await second.has_bars(1)
    assert second.closes == [101]


async def test_an_acknowledgement_from_an_earlier_connection_is_not_sent(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with running_source("folder", url=broker.url) as source:
            source.acknowledging = False
            await source.state("up")
            send(broker, bar(0))
            await source.has_bars(1)
            broker.restart()  # It forgets the session, and numbers its packets from 1 again.
            await source.until(lambda: source.link.connections == 2 and source.link.state == "up")
            send(broker, bar(1))
            await source.has_bars(2)
            source.deliveries[0].acknowledge()
        async with running_source("folder", url=broker.url) as again:
            await again.has_bars(1)
    assert again.closes == [101]


@both_versions
async def test_a_broker_absent_at_first_and_then_restarted_loses_nothing(tmp_path, version):
    broker = Mosquitto(tmp_path, persistence=True)
    async with running_source("folder", url=broker.url, mqtt_version=version) as source:
        await source.state("down", "connection refused")
        with broker:
            await source.state("up")
            broker.stop()
            await source.state("down")
            broker.start()
            send(broker, bar(0), bar(1))  # Before the source has had a turn to reconnect.
            await source.has_bars(2)
            await source.state("up")
    assert (source.closes, source.link.connections) == ([100, 101], 2)


async def test_a_forgotten_session_is_warned_of(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker:
        async with running_source("folder", url=broker.url) as source:
            await source.state("up")
            assert "forgotten" not in caplog.text
            broker.restart()
            await source.until(lambda: "forgotten our session" in caplog.text)


async def test_a_burst_survives_a_broker_with_default_limits_and_a_stalled_daemon(tmp_path):
    with Mosquitto(tmp_path, tuned=False) as broker:
        async with running_source(url=broker.url) as source:
            await source.state("up")
            source.has_room.clear()
            await asyncio.to_thread(send, broker, *map(bar, range(2500)))
            source.has_room.set()
            await source.has_bars(2500)
    assert source.closes == list(range(100, 2600))


async def test_reading_pauses_and_resumes_when_too_much_waits(broker, monkeypatch):
    monkeypatch.setattr("streamvol.bus.mqtt.source._MAX_WAITING", 5)
    padded = [json.dumps(bar(number)).ljust(10_000) for number in range(100)]
    async with running_source(url=broker.url) as source:
        await source.state("up")
        source.has_room.clear()
        await asyncio.to_thread(send, broker, *padded, qos=0)
        source.has_room.set()
        await source.has_bars(100)
    assert source.closes == list(range(100, 200))


async def test_bad_and_oversized_messages_are_counted_and_acknowledged(broker):
    settings = {"url": broker.url, "max_message_bytes": 10_000}
    async with running_source("folder", **settings) as source:
        await source.state("up")
        send(broker, b"", b"\xff\xfd", b"[" * 5000, b" " * 2_000_000, b"[]", bar(0))
        await source.has_bars(1)
    reasons = [rejection.reason for rejection in source.rejections]
    assert reasons == ["not_json", "not_json", "too_deep", "too_large"]
    send(broker, bar(1))
    async with running_source("folder", **settings) as again:
        await again.has_bars(1)
    assert (again.closes, again.rejections) == ([101], [])


async def test_a_long_message_is_acknowledged_only_with_its_last_part(broker):
    async with running_source(url=broker.url) as source:
        await source.state("up")
        send(broker, [bar(number) for number in range(4500)])
        await source.has_bars(4500)
    assert [bool(part.acknowledge) for part in source.deliveries] == [False, False, True]


async def test_short_messages_that_wait_together_are_delivered_together_in_order(broker):
    async with running_source("folder", url=broker.url) as source:
        await source.state("up")
    send(broker, *map(bar, range(500, 0, -1)), b"{", [bar(number) for number in range(501, 3000)])
    async with running_source("folder", url=broker.url) as source:
        await source.has_bars(2999)
    assert source.closes == [*range(600, 100, -1), *range(601, 3100)]
    assert [rejection.reason for rejection in source.rejections] == ["not_json"]
    assert sum(each.messages for each in source.deliveries if each.acknowledge) == 502
    assert 1 < max(each.messages for each in source.deliveries) <= 200


async def test_a_retained_bar_takes_its_series_from_the_topic(broker):
    send(broker, {"time": "2024-01-02", "close": 5}, topic="bars/1d/BTC%2FUSD", retain=True)
    async with running_source(url=broker.url) as source:
        await source.has_bars(1)
    assert source.bars[0].key == ("BTC/USD", "1d")


async def test_a_resumed_session_is_not_sent_a_retained_bar_again(broker):
    send(broker, bar(0), retain=True)
    async with running_source("folder", url=broker.url) as first:
        await first.has_bars(1)
    async with running_source("folder", url=broker.url) as second:
        await second.state("up")
        send(broker, bar(1))
        await second.has_bars(1)
    assert second.closes == [101]


async def test_a_feed_with_its_own_topics_and_names_is_mapped(broker):
    settings = {
        "topics": ["md/${symbol}/ohlc"],
        "interval": "5m",
        "format": {"time": "ts", "close": "px.last"},
    }
    async with running_source(url=broker.url, **settings) as source:
        await source.state("up")
        send(broker, {"ts": 1_700_000_100_000, "px": {"last": "7.5"}}, topic="md/ESZ4/ohlc")
        await source.has_bars(1)
    assert source.bars[0][:3] == (("ESZ4", "5m"), 1_700_000_100_000_000, 7.5)


@both_versions
async def test_a_wrong_password_is_refused_until_the_broker_accepts_it(tmp_path, version, caplog):
    caplog.set_level("DEBUG")
    with Mosquitto(tmp_path, passwords={"quant": "the-old-word"}) as broker:
        url = broker.url.replace("://", "://quant:the%2Fnew-word@")
        async with running_source(url=url, mqtt_version=version) as source:
            await source.state("refused", "refused the login: Not authorized")
            broker.passwords = {"quant": "the/new-word"}
            broker.restart()
            await source.state("up")
    assert "refused the login" in caplog.text
    assert "new-word" not in caplog.text


@both_versions
async def test_a_refused_subscription_is_shown_and_heals(tmp_path, version):
    with Mosquitto(tmp_path, deny_subscriptions=True) as broker:
        async with running_source(url=broker.url, mqtt_version=version) as source:
            await source.state("refused", "refused the subscription to bars/#")
            broker.deny_subscriptions = False
            broker.restart()
            await source.state("up")


async def test_tls_needs_a_trusted_server_and_the_clients_certificate(tmp_path):
    pems = Certificates(tmp_path / "pems")
    mutual = {"ca": pems.ca, "certificate": pems.client_certificate, "key": pems.client_key}
    with Mosquitto(tmp_path, tls=pems, require_certificate=True) as broker:
        async with running_source(url=broker.url) as source:
            await source.state("refused", "certificate is not trusted")
        async with running_source(url=broker.url, tls={"ca": pems.ca}) as source:
            await source.until(lambda: "certificate" in source.link.detail)
            assert source.link.connections == 0
        async with running_source(url=broker.url.replace("mqtts", "mqtt")) as source:
            await source.state("down", "mqtts://")
        async with running_source(url=broker.url, tls=mutual) as source:
            await source.state("up")
            send(broker, [bar(number) for number in range(1000)])
            await source.has_bars(1000)


async def test_a_certificate_for_another_host_is_refused(tmp_path):
    pems = Certificates(tmp_path / "pems", hosts=["elsewhere.example"])
    with Mosquitto(tmp_path, tls=pems) as broker:
        async with running_source(url=broker.url, tls={"ca": pems.ca}) as source:
            await source.state("refused", "mismatch")


async def test_silence_is_shown_and_heals_with_the_next_bar(broker):
    async with running_source(url=broker.url, silence=0.3) as source:
        await source.state("silent", "no bar for over 0.3 s")
        send(broker, bar(0))
        await source.state("up")
    assert source.link.connections == 1


async def test_a_frozen_broker_is_found_by_pings_even_while_the_daemon_is_stalled(broker):
    async with running_source(url=broker.url, keepalive=1) as source:
        await source.state("up")
        source.has_room.clear()
        send(broker, bar(0))
        await source.until(lambda: source.link.last_message)
        broker.freeze()
        await source.state("down", "stopped answering pings")
        broker.thaw()
        source.has_room.set()
        await source.state("up")
    assert source.closes[0] == 100


async def test_a_server_that_is_no_broker_is_an_outage():
    async def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n" * 10)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        async with running_source(url=f"mqtt://127.0.0.1:{port}") as source:
            await source.state("down", "not MQTT")
