"""Changing a websocket's symbols, with a stand-in for the pipeline."""

import asyncio
import contextlib
import json
import math
import time

from websockets.asyncio.server import broadcast

from streamvol.bus.connect import prepare_sources
from streamvol.bus.links.memory import Memory
from streamvol.service.committed import Committed
from streamvol.service.links.handover import Handover
from streamvol.service.links.sources import RunningSources
from streamvol.service.process.tasks import Tasks
from streamvol.service.status.rival_sources import RivalSources
from tests.support.bus import bar, source_settings
from tests.support.vendors import websocket_server
from tests.support.waiting import eventually

START = int(time.time()) - 10_000


class Desk:
    def __init__(self, table, most_clients):
        self.clients, self.logins, self.bars = [], [], []
        self._table, self._most_clients = table, most_clients
        self.tasks = Tasks()
        self.sources = RunningSources(self.tasks, None, Memory(), RivalSources(10))

    def prepared(self, *symbols):
        steps = [{"send": '["${key}", ${symbols}]'}]
        table = {"secrets": {"key": "k"}, "reconnect_delay": 0.02} | self._table
        return prepare_sources(
            [source_settings(url=self.url, symbols=symbols, steps=steps, **table)]
        )

    async def change(self, *symbols):
        await self.sources.change(self.prepared(*symbols), lambda: asyncio.sleep(0))

    def send(self, *messages):
        broadcast(self.clients, json.dumps(messages))

    async def deliver(self, delivery):
        self.bars += delivery.bars

    async def attend(self, client):
        self.logins.append(json.loads(await client.recv())[0])
        if len(self.clients) < self._most_clients:
            self.clients.append(client)
            await client.wait_closed()
            self.clients.remove(client)


@contextlib.asynccontextmanager
async def running(*symbols, most_clients=2, **table):
    desk = Desk(table, most_clients)
    async with websocket_server(desk.attend) as desk.url:
        desk.sources.open(desk.prepared(*symbols))
        desk.sources.start(desk.deliver)
        await eventually(lambda: desk.clients)
        yield desk
        await desk.tasks.cancel_all()


def trade(number):
    return {"symbol": "A", "time": START + number, "price": 100 + number, "size": 1}


async def test_an_open_candle_is_carried_over_only_for_a_symbol_that_stays():
    async with running("A", "B", format={"closed_by_next": True}) as desk:
        desk.send(bar(0), bar(0, symbol="B"))
        await desk.change("A", "C")
        desk.send(bar(1), bar(1, symbol="B"), bar(2))
        await eventually(lambda: len(desk.bars) >= 2)
    assert [(each.key.symbol, each.close) for each in desk.bars] == [("A", 100), ("A", 101)]


async def test_trades_in_the_overlap_count_once_and_show_no_outage():
    async with running("A", trades=True) as desk:
        changing, count = asyncio.create_task(desk.change("A", "B")), 0
        while not changing.done():
            desk.send(trade(count), trade(count))  # Two alike are two trades.
            count += 1
            await asyncio.sleep(0.002)
        desk.send(trade(count))
        await eventually(lambda: desk.bars[-1].price == 100 + count)
    assert [each.price for each in desk.bars] == [100 + n // 2 for n in range(2 * count + 1)]
    assert all(math.isnan(each.missed_since) for each in desk.bars[1:])


async def test_a_feed_that_allows_one_connection_is_rejoined_and_the_outage_is_marked():
    async with running("A", trades=True, most_clients=1) as desk:
        desk.send(trade(0))
        await eventually(lambda: desk.bars)
        (old,) = desk.clients
        await desk.change("A", "B")
        await eventually(lambda: desk.clients and old not in desk.clients)
        desk.send(trade(20_000))
        await eventually(lambda: desk.bars[1:])
    assert desk.bars[1].missed_since > desk.bars[0].time


async def test_a_rotated_secret_cuts_nothing_and_serves_the_next_connection(tmp_path):
    (key := tmp_path / "key").write_text("first")
    async with running("A", "B", secrets={"key": {"file": str(key)}}) as desk:
        key.write_text("second")
        await desk.change("B", "A")
        desk.send(bar(0))
        await eventually(lambda: desk.bars)
        assert desk.logins == ["first"]
        await desk.clients[0].close()
        await eventually(lambda: desk.logins == ["first", "second"])


async def test_a_series_is_forgotten_by_our_name_for_it():
    async with running("A", "B", symbol_prefix="x:", format={"closed_by_next": True}) as desk:
        desk.send(bar(0), bar(0, symbol="B"))
        ((link, _),) = desk.sources.links
        await eventually(lambda: link.heard)
        desk.sources.on_commit(Committed(None, [], is_gone=lambda key: key.symbol == "x:A"))
        assert [key.symbol for key in link.heard] == ["B"]
        desk.send(bar(1), bar(1, symbol="B"))
        await eventually(lambda: desk.bars)
    assert [each.key.symbol for each in desk.bars] == ["x:B"]


async def test_an_earlier_handover_may_end_while_new_sources_wait_to_start(monkeypatch):
    monkeypatch.setattr("streamvol.service.links.sources._REPEAT_SECONDS", 0)
    async with running("A") as desk:
        may_release, release = asyncio.Event(), Handover.release

        async def release_later(handover):
            await may_release.wait()
            await release(handover)

        monkeypatch.setattr(Handover, "release", release_later)
        await desk.change("A", "B")
        (earlier,) = (task for task in asyncio.all_tasks() if task.get_name() == "handing over")

        async def before_start():
            may_release.set()
            await earlier

        await desk.sources.change(desk.prepared("A", "B", "C"), before_start)
        assert earlier.exception() is None
        assert len(desk.logins) == 3
