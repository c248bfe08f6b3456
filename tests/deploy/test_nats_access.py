import json
import os
import shutil
from contextlib import asynccontextmanager
from unittest.mock import patch

import nats
import pytest

from streamvol import StreamvolError, subscribe
from streamvol.bus.links.link import Outgoing
from streamvol.data.bars import SeriesKey
from streamvol.data.book_message import BookKey
from tests.support.bus import running_sink, running_source
from tests.support.daemon import streamvol
from tests.support.nats import NatsServer
from tests.support.subscribers import made_up, made_up_book, take
from tests.support.waiting import eventually
from tests.support.walks import write_walks

USERS = ("streamvol", "feed", "reader", "positions", "risk")


def url(server, user):
    return server.url.replace("//", f"//{user}:word-of-{user}@")


@pytest.fixture(scope="module")
def server(deploy, tmp_path_factory):
    server = NatsServer(tmp_path_factory.mktemp("nats"))
    shutil.copy(deploy / "nats" / "access.conf", server.folder)
    settings = server.folder / "server.conf"
    settings.write_text(settings.read_text().replace("# include", "include"))
    passwords = {f"NATS_{user.upper()}_PASSWORD": f"word-of-{user}" for user in USERS}
    with patch.dict(os.environ, passwords), server:
        streamvol("streams", url(server, "streamvol"))
        yield server


@asynccontextmanager
async def client_of(server, user):
    """Give a plain client, and the errors that the server sends it."""
    errors = []

    async def note(error):
        errors.append(str(error))

    client = await nats.connect(url(server, user), error_cb=note, inbox_prefix=f"_INBOX.{user}")
    try:
        yield client, errors
    finally:
        await client.close()


async def test_each_user_can_do_its_own_work(server, tmp_path):
    daemon = url(server, "streamvol")
    prices = write_walks(tmp_path / "p.arrow", "ABCD", 5)
    streamvol("replay", prices, "--to", url(server, "feed"))
    async with client_of(server, "positions") as (client, _):
        await client.jetstream().publish("positions.main", b'{"positions": {"A": 1}}')
    async with (
        running_source(url=daemon) as bars,
        running_source(url=daemon, positions=True) as oms,
    ):
        await bars.has_bars(20)
        await oms.until(lambda: oms.holdings)

    # Enough for the server to ask whether it has been read, which needs an answer.
    wide = [{"symbol": f"S{n}", "exposure": 1, "share": 0} for n in range(20_000)]
    book = json.dumps(made_up_book(book="NAME", positions=wide, flags=["x" * 10**6]))
    results = [Outgoing(BookKey(n), 0, 0, book.replace("NAME", n).encode()) for n in "abcd"]
    async with running_sink(url=daemon) as sink:
        of_series = Outgoing(SeriesKey("A", "1d"), 0, 0, json.dumps(made_up()).encode())
        await sink.part.publish([*results, of_series])
    async with subscribe(url(server, "reader")) as series:
        assert (await take(series, 1))[0].symbol == "A"
    async with subscribe(url(server, "risk"), books=["a", "b", "c", "d"]) as books:
        assert len(await take(books, 4)) == 4


@pytest.mark.parametrize("user", ["feed", "reader", "positions"])
async def test_no_other_user_can_read_a_book(server, user):
    with pytest.raises(StreamvolError, match="permissions violation"):
        await take(subscribe(url(server, user), books="main"), 1)
    async with client_of(server, user) as (client, errors):
        for subject in ("risk.>", "positions.>", "_INBOX.>", ">"):
            await client.subscribe(subject)
        await client.publish("$JS.API.STREAM.MSG.GET.STREAMVOL_POSITIONS", b'{"seq": 1}')
        await eventually(lambda: len(errors) == 5)
    assert all("permissions violation" in error for error in errors)


@pytest.mark.parametrize("user", ["feed", "reader", "risk", "streamvol"])
async def test_no_other_user_can_send_positions(server, user):
    async with client_of(server, user) as (client, errors):
        await client.publish("positions.main", b"{}")
        assert "permissions violation" in (await eventually(lambda: errors))[0]
