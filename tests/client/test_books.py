"""Books, from each kind of server, and series from NATS."""

import json
from contextlib import asynccontextmanager

import pytest

from streamvol import BookResult, subscribe
from streamvol.bus.links.link import Outgoing
from streamvol.client.repeats import Repeats
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey
from tests.support.bus import running_sink
from tests.support.mosquitto import Mosquitto
from tests.support.nats import NatsServer
from tests.support.subscribers import made_up, made_up_book, stream_server, take, typed_book

ODD = "rates/EUR.#*"
DAY, FIRST_DAY = 86_400_000_000, 19_723


@asynccontextmanager
async def sink_to(kind, folder):
    """Give a broker, its URL for results, and a sink's `publish`."""
    with NatsServer(folder) if kind == "nats" else Mosquitto(folder) as server:
        if kind == "nats":
            await server.create_streams()
        prefix = "desk/risk" if kind == "prefix" else None
        url = f"{server.url}/{prefix}" if prefix else server.url
        async with running_sink(url=server.url, books_prefix=prefix) as sink:
            yield server, url, sink.part.publish


def of_book(day, book="main", **changes):
    payload = json.dumps(made_up_book(day, book, **changes)).encode()
    return Outgoing(BookKey(book), (FIRST_DAY + day) * DAY, changes.get("revision", 0), payload)


def of_series(day, symbol="main"):
    payload = json.dumps(made_up(day, symbol)).encode()
    return Outgoing(SeriesKey(symbol, "1d"), (FIRST_DAY + day) * DAY, 0, payload)


@pytest.mark.parametrize("kind", ["mqtt", "prefix", "nats"])
async def test_a_broker_gives_the_latest_of_each_book_asked_for_and_then_each_new(
    kind, tmp_path, caplog
):
    async with sink_to(kind, tmp_path) as (server, url, publish):
        await publish([of_book(4), of_book(5), of_book(5, ODD), of_book(5, "x"), of_series(9)])
        async with subscribe(url, books=["main", ODD]) as books, subscribe(server.url) as series:
            latest = await take(books, 2)
            await take(series, 1)
            removal = of_book(6)._replace(payload=b"")
            await publish([of_book(5, revision=1), of_book(6), removal, of_book(2), of_series(10)])
            later = await take(books, 3)
            assert (await take(series, 1))[0].seq == 10
    assert {each.book: each for each in latest} == {n: typed_book(5, n) for n in ("main", ODD)}
    assert later == [typed_book(5, revision=1), typed_book(6), typed_book(2)]
    assert "not a result" not in caplog.text


async def test_nats_gives_chosen_series_across_a_restart_and_a_removal(tmp_path):
    async with sink_to("nats", tmp_path) as (server, url, publish):
        await publish([of_series(1, ODD), of_series(2, ODD), of_series(2)])
        async with subscribe(url, [ODD]) as results:
            seen = await take(results, 1)
            server.stop()
            server.start()
            await publish([of_series(3), of_series(3, ODD)])
            seen += await take(results, 1)
            await publish([of_series(3, ODD)._replace(payload=b""), of_series(1, ODD)])
            seen += await take(results, 1)
    assert [(each.symbol, each.seq) for each in seen] == [(ODD, 2), (ODD, 3), (ODD, 1)]


async def test_a_daemon_is_asked_for_the_books_on_their_own_route():
    frames = [made_up_book(0, "a,b"), made_up_book(0, "other")], [made_up_book(1, "a,b")]
    async with (
        stream_server(*frames) as server,
        subscribe(f"{server.url}/stream", books=["c", "a,b"]) as books,
    ):
        first, second = await take(books, 2)
        assert server.clients[0].request.path == "/stream/books?books=a%2Cb,c"
    assert isinstance(first, BookResult)
    assert (first.time, second.time.day) == (None, 2)


def test_a_repeat_is_dropped_but_not_the_news_of_a_daemon_that_counts_afresh():
    first = [typed_book(0), typed_book(1), typed_book(2), typed_book(2, revision=1, risk=2)]
    afresh = [typed_book(2, risk=3), typed_book(2, revision=1, risk=4)]
    sent = [*first, *first, typed_book(1, risk=3), *afresh, *afresh]
    assert list(filter(Repeats().is_news, sent)) == first + afresh
