import asyncio

import msgspec
import pytest

from streamvol.bus.links.link import Outgoing
from streamvol.bus.nats.layout import RESULT_STREAM
from streamvol.data.bars import SeriesKey, format_time
from streamvol.data.intervals import DAY
from tests.support.bus import running_sink
from tests.support.waiting import PATIENCE


def result(day, revision=0, symbol="A"):
    fields = {"time": format_time(day * DAY), "revision": revision, "day": day}
    return Outgoing(SeriesKey(symbol, "1d"), day * DAY, revision, msgspec.json.encode(fields))


async def days(server, symbol="A"):
    stored = await server.stored(RESULT_STREAM)
    return [value["day"] for subject, value in stored if subject == f"volatility.1d.{symbol}"]


async def test_each_series_is_stored_in_order_on_its_own_subject(server):
    async with running_sink(url=server.url) as sink:
        await sink.part.publish([result(n, 0, name) for n in range(-5, 5) for name in ("A", "B.*")])
    assert await days(server) == await days(server, "B%2E%2A") == list(range(-5, 5))


async def test_a_rebuild_publishes_only_what_is_newer_than_the_last_stored(server):
    async with running_sink(url=server.url) as first:
        await first.part.publish([result(day) for day in range(10)])
    async with running_sink(url=server.url) as second, server.client() as client:
        listener = await client.subscribe("volatility.>")
        await client.jsm().account_info()  # Once this is answered, the subscription is in place.
        await second.part.publish([result(day) for day in range(5)])
        assert await days(server) == list(range(10))
        await second.part.publish([result(9), result(9, revision=1), result(10)])
        assert (await listener.next_msg(PATIENCE)).data == result(9, revision=1).payload
    assert await days(server) == [*range(10), 9, 10]


async def test_two_daemons_publishing_one_series_store_each_result_once(server):
    results = [result(day) for day in range(100)]
    async with running_sink(url=server.url) as one, running_sink(url=server.url) as two:
        await asyncio.gather(one.part.publish(results), two.part.publish(results))
    assert await days(server) == list(range(100))


async def test_results_wait_out_a_server_that_is_killed_midway(server):
    async with running_sink(url=server.url) as sink:
        publishing = asyncio.create_task(sink.part.publish([result(day) for day in range(1000)]))
        while not await server.count(RESULT_STREAM):
            assert not publishing.done()
        server.kill()
        await sink.state("down")
        assert not publishing.done()
        server.start()
        await publishing
    assert await days(server) == list(range(1000))


@pytest.mark.parametrize("stray", [b"", b"\xff", b'{"time":"2099-01-01T00:00:00","revision":0}'])
async def test_a_stray_message_or_a_purge_does_not_hold_results_back(server, stray):
    async with running_sink(url=server.url) as sink, server.client() as client:
        await server.send("volatility.1d.A", stray)
        await sink.part.publish([result(1)])
        await client.jetstream().purge_stream(RESULT_STREAM)
        await sink.part.publish([result(2)])
    assert await days(server) == [2]


async def test_a_full_stream_is_reported_and_nothing_is_skipped(server):
    async with running_sink(url=server.url) as sink, server.client() as client:
        js = client.jetstream()
        config = (await js.stream_info(RESULT_STREAM)).config
        await js.update_stream(config.evolve(max_msgs=3, discard="new"))
        publishing = asyncio.create_task(sink.part.publish([result(day) for day in range(6)]))
        await sink.state("refused", "maximum messages")
        await js.update_stream(config)
        await publishing
        await sink.state("up")
    assert await days(server) == list(range(6))


async def test_after_a_removal_a_series_may_start_again_from_an_earlier_time(server):
    removal = result(0)._replace(payload=b"")
    async with running_sink(url=server.url) as sink, server.client() as client:
        listener = await client.subscribe("volatility.>")
        await client.jsm().account_info()
        await sink.part.publish([removal, result(9), removal, removal, result(2), result(1)])
        await sink.part.publish([result(3)])
        heard = [(await listener.next_msg(PATIENCE)).data for _ in range(4)]
    assert heard == [result(9).payload, b"", result(2).payload, result(3).payload]
