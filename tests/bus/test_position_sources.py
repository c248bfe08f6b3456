"""A source with `positions = true`: its settings, and each transport."""

import json

import pytest

from streamvol.bus.connect import open_sources, prepare_sources
from streamvol.bus.links.memory import Memory
from streamvol.bus.nats.layout import POSITION_STREAM
from streamvol.common.errors import InputError
from streamvol.data.bars import SeriesKey
from streamvol.service.settings.tables import load_settings
from streamvol.service.status.feed_watch import FeedWatch
from tests.support.bus import running_source, source_settings
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.vendors import websocket_server


def holding(size, **fields):
    return {"positions": {"A": size}} | fields


def sizes(source):
    return [(each.book, each.holdings.positions["A"]) for each in source.holdings]


@pytest.fixture
async def server(tmp_path):
    with NatsServer(tmp_path) as server:
        await server.create_streams()
        yield server


@pytest.mark.parametrize("url", ["mqtt://localhost:1", "nats://localhost:1", "ws://localhost:1"])
def test_it_needs_no_name_beside_a_source_of_bars_and_leaves_that_its_own(url):
    both = prepare_sources([source_settings(url=url, positions=True), source_settings(url=url)])
    first, second = both
    assert first.startswith(f"{url}/positions")
    assert second == url


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        *(
            ({key: value}, f"{key}: has no effect on a source of positions")
            for key, value in {
                "feed": "binance",
                "symbols": ["A"],
                "interval": "1d",
                "trades": True,
                "rename": {"A": "B"},
                "symbol_prefix": "X:",
                "silence": 0,
                "format": {},
                "warm_bars": 0,
            }.items()
        ),
        ({"topics": ["p/${symbol}"]}, "has no effect on a source of positions"),
        ({"topics": ["p/${book}"], "positions": False}, "has no effect on a source of bars"),
        ({"url": "nats://localhost/0/2"}, "no partitions"),
    ],
)
def test_a_key_with_no_effect_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        prepare_sources([source_settings(**{"url": "mqtt://localhost", "positions": True} | table)])


def test_flags_about_bars_pass_it_by(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text('sources = [{url = "mqtt://a"}, {url = "mqtt://a", positions = true}]')
    settings = load_settings(str(file), {}, {"interval": "1d"})
    assert [source.interval for source in settings.sources] == ["1d", None]


def test_it_never_takes_up_a_session_in_which_bars_wait():
    memory, url = Memory(), "mqtt://localhost"
    open_sources(prepare_sources([source_settings(url=url, name="old")]), "folder", memory)
    (of_bars,) = memory.sessions
    tables = [{"name": "new", "topics": ["moved/#"]}, {"name": "oms", "positions": True}]
    open_sources(prepare_sources([source_settings(url=url, **t) for t in tables]), "folder", memory)
    assert [each.name for each in memory.sessions if each.client_id == of_bars.client_id] == ["new"]


def test_it_is_never_silent_and_no_series_is_awaited_from_it(monkeypatch):
    settings = source_settings(url="ws://localhost", positions=True)
    (source,) = open_sources(prepare_sources([settings]), None)
    source.receiver.connected()
    source.receiver.subscribed()
    watch = FeedWatch([(source.link, settings)], [SeriesKey("A", "1m")], lambda _: None)
    watch.look(1e9)
    watch.look(2e9)
    assert watch.silent == []
    monkeypatch.setattr("time.monotonic", lambda: 1e12)
    assert not source.receiver.check_silence()


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_mqtt_marks_what_was_retained_and_repeats_what_was_not_acknowledged(
    tmp_path, version
):
    with Mosquitto(tmp_path) as broker, broker.client() as client:
        table = {"url": broker.url, "positions": True, "mqtt_version": version}
        client.publish("positions/main", holding(1), retain=True)
        async with running_source("folder", **table) as first:
            await first.until(lambda: first.holdings)
            first.acknowledging = False
            client.publish("positions/main", holding(2), holding("x"), holding(3))
            await first.until(lambda: len(first.holdings) == 3)
        async with running_source("folder", **table) as second:
            await second.until(lambda: len(second.holdings) == 3)
    assert sizes(first) == [("main", 1), ("main", 2), ("main", 3)]
    assert [each.is_retained for each in first.deliveries] == [True, False, False, False]
    assert sizes(second) == [("main", 2), ("main", 3), ("main", 1)]
    assert [each.is_retained for each in second.deliveries] == [False, False, False, True]


async def test_a_websockets_first_positions_may_be_the_reply_to_its_login():
    async def handler(socket):
        await socket.recv()
        for size in (1, "x", 2):
            await socket.send(json.dumps(holding(size, book="main")))
        await socket.wait_closed()

    steps = [{"send": "hello", "expect": "book == 'main'"}]
    async with (
        websocket_server(handler) as url,
        running_source(url=url, positions=True, steps=steps) as source,
    ):
        await source.until(lambda: len(source.holdings) == 2)
        await source.state("up")
    assert (sizes(source), len(source.rejections)) == ([("main", 1), ("main", 2)], 1)


async def test_on_nats_each_daemon_starts_from_each_books_last_good_and_then_sees_all(server):
    await server.send("positions.main", holding(1), holding(2), b"{")
    await server.send("positions.a%2Eb/c", holding(3))
    table = {"url": server.url, "positions": True}
    async with running_source(**table) as one, running_source(**table) as two:
        for source in (one, two):
            await source.state("up")
        await server.send("positions.main", *map(holding, range(4, 60)))
        for source in (one, two):
            await source.until(lambda source=source: ("main", 59) in sizes(source))
            assert sizes(source) == [
                ("main", 2),
                ("a.b/c", 3),
                *(("main", n) for n in range(4, 60)),
            ]
            assert len(source.rejections) == 1


async def test_on_nats_a_reconnection_gives_the_same_places_and_no_old_rejection(server):
    async with running_source(url=server.url, positions=True) as source:
        await source.state("up")
        await server.send("positions.main", holding(1), holding(2), b"{")
        await source.until(lambda: source.rejections)
        server.stop()
        server.start()
        await source.until(lambda: len(source.holdings) == 3)
    first, last, again = (each.ends_at[1] for each in source.deliveries if each.holdings)
    assert again == last
    assert not first.covers(last)
    assert len(source.rejections) == 1


async def test_on_nats_long_messages_outlast_a_daemon_that_is_slow(server):
    wide = {f"SYMBOL{n}": 1 for n in range(10_000)}
    async with running_source(url=server.url, positions=True, keepalive=2) as source:
        await source.state("up")
        source.has_room.clear()
        await server.send("positions.main", *({"positions": wide | {"A": n}} for n in range(1, 41)))
        source.has_room.set()
        await source.until(lambda: len(source.holdings) >= 40)
    assert sizes(source) == [("main", n) for n in range(1, 41)]


async def test_on_nats_the_stream_is_made_if_it_is_missing_or_deleted(tmp_path):
    with NatsServer(tmp_path) as server:
        async with running_source(url=server.url, positions=True, keepalive=0.4) as source:
            await source.state("up")
            async with server.client() as client:
                await client.jsm().delete_stream(POSITION_STREAM)
            await source.until(lambda: source.link.connections > 1)
            await server.send("positions.main", holding(1))
            await source.until(lambda: source.holdings)
