import asyncio

import msgspec

from streamvol.bus.links.link import Outgoing
from streamvol.bus.nats.layout import RESULT_STREAM, RISK_STREAM
from streamvol.data.bars import EARLIEST_TIME, SeriesKey, format_time
from streamvol.data.book_message import BookKey
from streamvol.data.intervals import DAY
from tests.support.bus import running_sink
from tests.support.nats import NatsServer

OF_A_SERIES = Outgoing(SeriesKey("A", "1d"), 0, 0, b"{}")
REMOVAL = Outgoing(BookKey("main"), 0, 0, b"")


def result(day, revision=0, gross=1, book="main"):
    time = EARLIEST_TIME if day is None else day * DAY
    fields = {"time": day and format_time(time), "revision": revision, "gross": gross}
    return Outgoing(BookKey(book), time, revision, msgspec.json.encode(fields))


async def grosses(server):
    return [value and value["gross"] for _, value in await server.stored(RISK_STREAM)]


async def test_a_book_has_a_subject_and_a_stream_apart_from_series(server):
    async with running_sink(url=server.url) as sink:
        await sink.part.publish([result(1, book="a.b *"), OF_A_SERIES])
    assert [subject for subject, _ in await server.stored(RISK_STREAM)] == ["risk.a%2Eb%20%2A"]
    assert await server.count(RESULT_STREAM) == 1


async def test_what_is_sent_again_after_a_crash_is_stored_once_even_with_no_bar(server):
    results = [result(None, 0, 1), result(None, 1, 2), result(1, 0, 3), result(1, 1, 4)]
    for count in (2, 1, 4, 3, 4):
        async with running_sink("folder", url=server.url) as sink:
            await sink.part.publish(results[:count])
    assert await grosses(server) == [1, 2, 3, 4]


async def test_a_book_that_was_removed_starts_again(server):
    async with running_sink(url=server.url) as sink:
        await sink.part.publish([result(5, 3, 1), REMOVAL, result(None, 0, 2)])
    assert await grosses(server) == [1, None, 2]


async def test_a_new_folders_news_is_not_lost_to_the_old_folders_higher_revision(server):
    async with running_sink("old", url=server.url) as sink:
        await sink.part.publish([result(2, 7, gross=5)])
    async with running_sink("new", url=server.url) as sink:
        await sink.part.publish([result(1, 0, gross=3)])
        await sink.part.publish([result(2, 0, gross=4), result(2, 1, gross=5)])
        assert await grosses(server) == [5]
        await sink.part.publish([result(2, 2, gross=6)])
        await sink.part.publish([result(2, 3, gross=7)])
    assert await grosses(server) == [5, None, 6, 7]


async def test_the_stream_is_made_for_the_first_book_and_not_before(tmp_path):
    with NatsServer(tmp_path) as server:
        await server.create_streams_of_release_0_2()
        async with running_sink(url=server.url) as sink, server.client() as client:
            await sink.part.publish([OF_A_SERIES])
            assert RISK_STREAM not in [s.config.name for s in await client.jsm().streams_info()]
            await sink.part.publish([result(1)])
        assert await grosses(server) == [1]


async def test_a_daemon_that_may_not_make_the_stream_says_what_to_run_and_then_goes_on(tmp_path):
    users = """
        no_auth_user: admin
        authorization { users = [
          {user: admin, password: a}
          {user: daemon, password: d, permissions: {publish: {deny: "$JS.API.STREAM.CREATE.*"}}}
        ]}
    """
    with NatsServer(tmp_path, extra=users) as server:
        await server.create_streams_of_release_0_2()
        async with running_sink(url=server.url, username="daemon", password="d") as sink:
            publishing = asyncio.create_task(sink.part.publish([result(1), OF_A_SERIES]))
            await sink.state("refused", f"run `streamvol streams {server.url} --books`")
            assert await server.count(RESULT_STREAM) == 1
            assert not publishing.done()
            await server.create_streams(books=True)
            await publishing
        assert await grosses(server) == [1]


async def test_a_result_over_the_servers_limit_names_the_setting(server):
    async with running_sink(url=server.url) as sink:
        publishing = asyncio.create_task(sink.part.publish([result(1, gross="x" * 2**24)]))
        await sink.state("refused", "max_payload")
        publishing.cancel()
