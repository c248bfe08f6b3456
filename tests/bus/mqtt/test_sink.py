import asyncio

import pytest

from streamvol.bus.links.link import Outgoing
from streamvol.bus.settings.topics import books_prefix
from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey
from tests.support.bus import running_sink
from tests.support.certificates import Certificates
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import eventually


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, persistence=True) as broker:
        yield broker


def results(numbers, symbol="A"):
    return [Outgoing(SeriesKey(symbol, "1m"), number, 0, b"%d" % number) for number in numbers]


def numbers(client):
    return [int(payload) for payload in client.payloads()]


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_results_arrive_in_order_and_without_the_status(broker, version):
    with broker.client("volatility/#") as client:
        async with running_sink(url=broker.url, mqtt_version=version) as sink:
            await sink.part.publish(results(range(1500)))
            await sink.part.publish([])
            await sink.part.publish(results([1500]))
        await eventually(lambda: len(client.messages) >= 1501)
    assert numbers(client) == list(range(1501))


async def test_the_latest_result_is_retained_at_qos_1_under_an_encoded_symbol(broker):
    async with running_sink(url=f"{broker.url}/risk/vol") as sink:
        await sink.part.publish(results([1, 2], "A/B+#% é"))
    with broker.client("risk/#") as client:
        (message,) = await eventually(lambda: client.messages)
    assert message.topic == "risk/vol/1m/A%2FB%2B%23%25 é"
    assert (message.payload, message.retain, message.qos) == (b"2", True, 1)


@pytest.mark.parametrize(
    ("prefixes", "topic"),
    [
        ({"prefix": "desk/vol"}, "risk/a%2Fb %23"),
        ({"books_prefix": "desk/risk/"}, "desk/risk/a%2Fb %23"),
        ({"prefix": "risk"}, "risk-books/a%2Fb %23"),
        ({"prefix": "risk/vol"}, "risk-books/a%2Fb %23"),
    ],
)
async def test_a_books_result_is_retained_beside_the_prefix_and_never_under_it(
    broker, prefixes, topic
):
    async with running_sink(url=broker.url, **prefixes) as sink:
        await sink.part.publish([Outgoing(BookKey("a/b #"), 0, n, b"%d" % n) for n in (1, 2)])
    with broker.client("#") as client:
        await eventually(lambda: len(client.messages) == 2)
    retained = {each.topic: each.payload for each in client.messages}
    assert retained == {topic: b"2", "streamvol/status": b"offline"}


async def test_books_are_recalled_put_back_and_cleared(tmp_path):
    kept, recalled, removed = (Outgoing(BookKey(name), 0, 0, b"1") for name in "abc")
    with Mosquitto(tmp_path) as broker:
        async with running_sink(url=broker.url) as sink:
            await sink.part.publish([kept, removed, removed._replace(payload=b"")])
            sink.part.recall([recalled])
            broker.restart()
            await eventually(lambda: sink.link.connections == 2)
            with broker.client("risk/#") as client:
                await eventually(lambda: len({each.topic for each in client.messages}) == 2)
                await sink.part.publish(results([1]))
    assert {each.topic for each in client.messages} == {"risk/a", "risk/b"}


async def test_the_status_is_online_then_offline_and_retained(broker):
    with broker.client("streamvol/status") as client:
        async with running_sink(url=broker.url) as sink:
            await sink.state("up")
        await eventually(lambda: client.payloads() == [b"online", b"offline"])
    with broker.client("streamvol/status") as later:
        await eventually(lambda: later.payloads() == [b"offline"])


async def test_the_will_says_offline_when_the_connection_dies(broker):
    settings = {"url": broker.url, "status_topic": "ops/vol", "client_id": "twin"}
    with broker.client("ops/vol") as client:
        async with running_sink(**settings, reconnect_delay=60) as first:
            await first.state("up")
            async with running_sink(url=broker.url, client_id="twin"):  # The broker evicts one.
                await first.state("down")
                await eventually(lambda: client.payloads() == [b"online", b"offline"])


async def test_publishing_waits_out_an_outage_in_the_middle_of_a_batch(broker):
    with broker.client("volatility/#") as client:
        async with running_sink(url=broker.url) as sink:
            publishing = asyncio.create_task(sink.part.publish(results(range(3000))))
            while not client.messages:
                await asyncio.sleep(0)
            broker.stop()
            await sink.state("down")
            assert not publishing.done()
            broker.start()
            await publishing
        await eventually(lambda: b"2999" in client.payloads())
    assert list(dict.fromkeys(numbers(client))) == list(range(3000))


async def test_a_result_that_the_acl_refuses_is_not_taken_for_published(tmp_path):
    with Mosquitto(tmp_path, acl="topic read #\ntopic write streamvol/#\n") as broker:
        async with running_sink(url=broker.url) as sink:
            publishing = asyncio.create_task(sink.part.publish(results(range(5))))
            await sink.state("refused", "volatility/1m/A: Not authorized")
            assert not publishing.done()
            broker.acl = None
            broker.restart()
            with broker.client("volatility/#") as client:
                await publishing
                await eventually(lambda: numbers(client) == list(range(5)))
            assert sink.link.state == "up"


async def test_a_refused_status_does_not_stop_results(tmp_path, caplog):
    with Mosquitto(tmp_path, acl="topic readwrite volatility/#\n") as broker:
        async with running_sink(url=broker.url) as sink:
            await sink.part.publish(results([1]))
    assert "cannot announce its status" in caplog.text


async def test_a_broker_that_confirms_nothing_is_left_and_results_are_sent_again(broker):
    async with running_sink(url=broker.url, keepalive=0.2) as sink:
        await sink.state("up")
        broker.freeze()
        publishing = asyncio.create_task(sink.part.publish(results([7])))
        await sink.state("silent", "confirmed nothing")
        assert not publishing.done()
        broker.thaw()
        await publishing
    assert sink.link.connections >= 2


async def test_tls_with_a_password_from_a_file(tmp_path):
    pems = Certificates(tmp_path / "pems")
    (tmp_path / "word").write_text("s3cret-word\n")
    login = {"username": "quant", "tls": {"ca": pems.ca}}
    with Mosquitto(tmp_path, tls=pems, passwords={"quant": "s3cret-word"}) as broker:
        async with running_sink(url=broker.url, password="guess", **login) as sink:
            await sink.state("refused", "refused the login")
        right = {"file": str(tmp_path / "word")}
        async with running_sink(url=broker.url, password=right, **login) as sink:
            await sink.part.publish(results(range(100)))
            assert sink.link.state == "up"


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize(
    ("limits", "given_up"),
    [
        ("retain_available false", ["retain"]),
        ("max_qos 0", ["QoS 0"]),
        ("retain_available false\nmax_qos 0", ["QoS 0", "retain"]),
    ],
)
async def test_results_flow_on_the_brokers_terms(tmp_path, caplog, limits, given_up, version):
    with Mosquitto(tmp_path, extra=limits) as broker, broker.client("volatility/#") as client:
        async with running_sink(url=broker.url, mqtt_version=version) as sink:
            await sink.state("up")
            await sink.part.publish(results(range(1200)))
            await eventually(lambda: numbers(client) == list(range(1200)))
    (warning,) = caplog.messages
    assert [term for term in ("QoS 0", "retain") if term in warning] == given_up


async def test_terms_that_were_chosen_bring_no_warning(broker, caplog):
    with broker.client("volatility/#") as client:
        async with running_sink(url=broker.url, qos=0, retain=False) as sink:
            await sink.part.publish(results([1]))
        assert (await eventually(lambda: client.messages))[0].qos == 0
    with broker.client("#") as later:
        later.publish("end", b"2")
        assert await eventually(later.payloads) == [b"2"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("limit", "version", "named"),
    [
        ("max_packet_size 300", "5", "size of 300 bytes"),
        ("message_size_limit 300", "5", "message_size_limit"),
        ("max_packet_size 300", "3.1.1", "size limit"),
    ],
)
async def test_a_result_over_the_size_limit_is_refused_and_kept(tmp_path, limit, version, named):
    small, large = results([1, 2])
    large = large._replace(payload=b"2".ljust(400))
    with Mosquitto(tmp_path, extra=limit) as broker:
        async with running_sink(url=broker.url, mqtt_version=version) as sink:
            publishing = asyncio.create_task(sink.part.publish([small, large]))
            await sink.state("refused", named)
            assert "horizons" in sink.link.detail
            assert version == "3.1.1" or sink.link.connections == 1
            broker.extra = ""
            broker.restart()
            await publishing
        with broker.client("volatility/#") as client:
            await eventually(lambda: numbers(client) == [2])


async def test_retained_results_are_put_back_after_a_broker_forgets_them(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with running_sink(url=broker.url) as sink:
            await sink.part.publish([r for n in range(300) for r in results([0, n + 1], f"S{n}")])
            broker.restart()
            with broker.client("volatility/#") as client:
                await sink.until(lambda: sorted(numbers(client)) == list(range(1, 301)))


@pytest.mark.parametrize("retain", [True, False])
async def test_a_removal_clears_what_is_retained_and_is_not_put_back(tmp_path, retain):
    removal = Outgoing(SeriesKey("A", "1m"), 0, 0, b"")
    with Mosquitto(tmp_path) as broker:
        async with running_sink(url=broker.url, retain=retain) as sink:
            with broker.client("volatility/#") as client:
                await sink.part.publish([*results([1]), removal, *results([2], "B")])
                await sink.part.publish([removal])
                await sink.part.publish(results([3], "B"))
                await eventually(lambda: b"3" in client.payloads())
            assert client.payloads() == (
                [b"1", b"", b"2", b"", b"3"] if retain else [b"1", b"2", b"3"]
            )
            broker.restart()
            await sink.until(lambda: sink.link.connections == 2)
            with broker.client("volatility/#") as client:
                await sink.part.publish(results([4], "C"))
                wanted = {b"3", b"4"} if retain else {b"4"}
                await eventually(lambda: wanted <= set(client.payloads()))
            assert set(client.payloads()) == wanted


@pytest.mark.parametrize("given", ["volatility/books", "volatility", "a/#"])
def test_a_prefix_for_books_that_cannot_serve_is_refused(given):
    with pytest.raises(InputError, match="books_prefix: "):
        books_prefix(given, "volatility")
