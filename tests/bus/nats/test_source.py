import asyncio
import socket

import msgspec
import pytest
from nats.js import api

from streamvol.bus.connect import open_sources, prepare_sources
from streamvol.bus.nats.consumer import Claimant
from streamvol.common.errors import InputError
from tests.support.bus import bar, running_source, source_settings
from tests.support.nats import NatsServer

A = "bars.1m.A"
A_STREAM = "STREAMVOL_BARS_0"  # Where the server's hash puts the symbol A.


async def test_the_unacknowledged_come_back_before_those_sent_meanwhile(server):
    await server.send(A, *map(bar, range(50)))
    async with running_source("folder", url=server.url) as first:
        first.acknowledging = False
        await first.has_bars(50)
        for delivery in first.deliveries[:30]:
            delivery.acknowledge()  # With no turn of the loop before the source is cancelled.
    await server.send(A, bar(50))
    for _ in range(2):  # The second finds a consumer that has acknowledged nothing of its own.
        async with running_source("folder", url=server.url) as later:
            later.acknowledging = False
            await later.has_bars(21)
            await later.state("up")
        assert later.closes == list(range(130, 151))
    async with server.client() as client:
        assert len(await client.jetstream().consumers_info(A_STREAM)) == 1


@pytest.mark.parametrize("identity", ["another folder", None])
async def test_an_empty_disk_gets_all_that_the_stream_holds(server, identity):
    await server.send(A, *map(bar, range(5)))
    for name in ("folder", identity):
        async with running_source(name, url=server.url) as source:
            await source.has_bars(5)
        assert source.closes == [100, 101, 102, 103, 104]


@pytest.mark.parametrize("ending", [NatsServer.stop, NatsServer.kill])
async def test_a_restart_of_the_server_loses_nothing_and_keeps_the_order(server, ending):
    async with running_source("folder", url=server.url) as source:
        source.acknowledging = False
        await server.send(A, *map(bar, range(10)))
        await source.has_bars(10)
        ending(server)
        await source.state("down")
        source.deliveries[-1].acknowledge()  # Its connection is gone.
        source.deliveries.clear()
        server.start()
        await server.send(A, bar(10))
        await source.has_bars(11)
    assert source.closes == list(range(100, 111))


async def test_daemons_with_their_own_partitions_share_the_symbols_whole(server):
    symbols = [f"S{number}" for number in range(12)]
    async with (
        running_source("one", url=f"{server.url}/0/2") as one,
        running_source("two", url=server.url, partitions="1,3") as two,
    ):
        for symbol in symbols:
            await server.send(f"bars.1m.{symbol}", *(bar(n, symbol=symbol) for n in range(3)))
        await one.until(lambda: len(one.bars + two.bars) == 36)
        await one.state("up")
        await two.state("up")
    first, second = ({bar.key.symbol for bar in source.bars} for source in (one, two))
    assert first
    assert second == set(symbols) - first


@pytest.mark.parametrize("identity", ["another folder", "folder"], ids=["other", "copied"])
async def test_a_second_daemon_says_so_and_stands_by_until_the_first_is_gone(server, identity):
    async with running_source("folder", url=f"{server.url}/0-1") as first:
        first.acknowledging = False
        await first.state("up")
        async with running_source(identity, url=f"{server.url}/0-2") as second:
            await second.state("refused", f"(on {socket.gethostname()}) holds partitions 0-1")
            await server.send(A, *map(bar, range(20)))
            await first.has_bars(20)
            assert not second.bars
            first.task.cancel()
            await second.state("up")
            await second.has_bars(20)
    assert first.closes == second.closes == list(range(100, 120))


async def test_a_daemon_that_stops_acknowledging_loses_its_partition_and_says_so(server):
    settings = {"url": f"{server.url}/0", "keepalive": 1}
    async with running_source("frozen", **settings) as frozen:
        await frozen.state("up")
        await server.send(A, bar(0))
        await frozen.has_bars(1)
        frozen.has_room.clear()
        await server.send(A, bar(1))
        async with running_source("standby", **settings) as standby:
            await standby.has_bars(2)
            await frozen.state("refused", "standing by")
    assert standby.closes == [100, 101]


def test_a_rival_that_is_idle_or_moving_is_never_stuck():
    def rival(acknowledged, pending):
        floor = api.SequenceInfo(acknowledged, acknowledged)
        config = api.ConsumerConfig()
        return api.ConsumerInfo("r", "s", config, None, ack_floor=floor, num_ack_pending=pending)

    claimant = Claimant("folder", patience=0)
    looks = [(5, 0), (5, 0), (5, 3), (6, 3), (7, 3), (7, 4)]
    assert [claimant.is_stuck(rival(*look)) for look in looks] == [False] * 5 + [True]


async def test_of_two_that_start_at_once_only_one_is_up(server):
    async with (
        running_source("one", url=f"{server.url}/0") as one,
        running_source("two", url=f"{server.url}/0") as two,
    ):
        await one.until(lambda: {one.link.state, two.link.state} == {"up", "refused"})


async def test_the_subject_can_name_the_series(server):
    async with running_source(url=server.url) as source:
        await server.send("bars.5m.BRK%2EB%20%2A/é", {"time": "2024-01-02", "close": 1})
        await source.has_bars(1)
    assert source.bars[0].key == ("BRK.B */é", "5m")


@pytest.mark.parametrize("subject", ["bars.1m.A", "bars.1m.BRK.B", "bars.BRK%2EB"])
async def test_a_bar_that_may_be_in_the_wrong_partition_is_refused(server, subject):
    async with running_source(url=server.url) as source:
        await server.send(subject, bar(0, symbol="BRK.B"))
        await source.until(lambda: source.rejections)
    assert not source.bars
    assert "needs bars.1m.BRK%2EB" in source.rejections[0].detail


async def test_with_one_partition_any_subject_will_do(tmp_path):
    with NatsServer(tmp_path, partitions=None) as server:
        await server.create_streams()
        await server.send("bars.1m.BRK.B", {"time": "2024-01-02", "close": 1})
        await server.send("bars.all", [bar(0), bar(0, symbol="B")])
        async with running_source(url=server.url) as source:
            await source.has_bars(3)
    assert [bar.key.symbol for bar in source.bars] == ["BRK.B", "A", "B"]


async def test_messages_that_the_client_library_cannot_parse_do_not_stop_a_partition(tmp_path):
    good = msgspec.json.encode(bar(0))
    status = b"NATS/1.0 100 Idle Heartbeat\r\nNats-Last-Consumer: x\r\n\r\n"
    with NatsServer(tmp_path, partitions=1) as server:
        await server.create_streams()
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(b'CONNECT {"headers":true,"verbose":false}\r\nPUB bars.1m.\xff 1\r\nx\r\n')
        for header in (b"NATS/1.0", b"NATS/1.0 \xff\xff\xff\r\n\r\n", status):
            sizes = (len(header), len(header + good))
            writer.write(b"HPUB bars.1m.A %d %d\r\n%s%s\r\n" % (*sizes, header, good))
        writer.write(b"PING\r\n")
        await reader.readuntil(b"PONG")
        writer.close()
        await server.send(A, bar(1))
        async with running_source(url=server.url) as source:
            await source.has_bars(4)
    assert source.closes == [100, 100, 100, 101]
    assert [rejection.reason for rejection in source.rejections] == ["not_json"]


async def test_a_daemon_that_is_behind_holds_the_server_back_and_then_gets_everything(server):
    padding = b" " * 500_000  # Together they are well past the server's first flow window.
    await server.send(A, *(msgspec.json.encode(bar(number)) + padding for number in range(40)))
    async with running_source(url=server.url) as source, server.client() as client:
        source.has_room.clear()
        await source.state("up")
        (consumer,) = await client.jetstream().consumers_info(A_STREAM)
        assert consumer.num_pending > 20
        source.has_room.set()
        await source.has_bars(40)
    assert source.closes == list(range(100, 140))
    assert source.link.connections == 1


async def test_bars_that_expired_unread_are_reported(server, caplog):
    await server.send(A, *map(bar, range(5)))
    async with server.client() as client:
        await client.jetstream().purge_stream(A_STREAM, keep=2)
    async with running_source(url=server.url) as source:
        await source.has_bars(2)
    assert f"{A_STREAM} no longer holds 3 messages" in caplog.text


async def test_missing_streams_are_named_and_heal_when_they_are_made(server):
    async with running_source(url=server.url, keepalive=0.4) as source:
        await source.state("up")
        async with server.client() as client:
            await client.jetstream().delete_stream(A_STREAM)
        await source.state("refused", "streamvol streams")
        await server.create_streams()
        await server.send(A, bar(0))
        await source.has_bars(1)


async def test_a_partition_that_the_server_lacks_is_named(server):
    async with running_source(url=f"{server.url}/4") as source:
        await source.state("refused", "no partition 4: they run from 0 to 3")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"url": "nats://127.0.0.1/first"}, "partitions 'first' is not"),
        ({"url": "nats://127.0.0.1/0", "partitions": "1"}, "one place"),
        ({"url": "nats://127.0.0.1", "topics": ["a"]}, "topics: has no effect"),
        ({"url": "mqtt://127.0.0.1", "partitions": "1"}, "partitions: has no effect"),
        ({"url": "nats://127.0.0.1", "format": {"close_after": 1}}, "close_after"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_connecting(table, words):
    with pytest.raises(InputError, match=words):
        open_sources(prepare_sources([source_settings(**table)]), None)


async def test_a_renamed_symbol_is_checked_against_its_subject_by_the_feeds_name(server):
    await server.send(A, [bar(0), bar(1, symbol="B")])
    async with running_source(url=server.url, rename={"A": "B"}, symbol_prefix="x:") as source:
        await source.has_bars(1)
    assert [(each.key.symbol, each.close) for each in source.bars] == [("x:B", 100)]
    assert [rejection.reason for rejection in source.rejections] == ["bad_symbol"]
